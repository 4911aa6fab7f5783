// The SI of 2019 and CODATA 2018, as in version 4 of the library.
package Constants
  constant Real e = exp(1), pi = 2*asin(1), D2R = pi/180, R2D = 180/pi;
  constant Real gamma = 0.57721566490153286061;
  constant Real eps = 1e-15, small = 1e-60, inf = 1e60;
  constant Integer Integer_inf = 2147483647;
  constant Real c = 299792458, g_n = 9.80665, G = 6.67430e-11, T_zero = -273.15;
  constant Real q = 1.602176634e-19, h = 6.62607015e-34, k = 1.380649e-23, N_A = 6.02214076e23;
  constant Real F = q*N_A, R = k*N_A, sigma = 2*pi^5*k^4/(15*h^3*c^2);
  constant Real mu_0 = 4*pi*1.00000000055e-7, epsilon_0 = 1/(mu_0*c*c);
  constant Real mue_0 = mu_0;
end Constants;
