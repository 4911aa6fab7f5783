// CODATA 2014, as in version 3.2.2 of the library: for files that use Modelica.SIunits.
package Constants
  constant Real e = exp(1), pi = 2*asin(1), D2R = pi/180, R2D = 180/pi;
  constant Real gamma = 0.57721566490153286061;
  constant Real eps = 1e-15, small = 1e-60, inf = 1e60;
  constant Integer Integer_inf = 2147483647;
  constant Real c = 299792458, g_n = 9.80665, G = 6.67408e-11, T_zero = -273.15;
  constant Real q = 1.6021766208e-19, h = 6.626070040e-34, k = 1.38064852e-23, N_A = 6.022140857e23;
  constant Real F = 9.648533289e4, R = 8.3144598, sigma = 5.670367e-8;
  constant Real mue_0 = 4*pi*1e-7, epsilon_0 = 1/(mue_0*c*c);
  constant Real mu_0 = mue_0;
end Constants;
