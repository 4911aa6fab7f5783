package Math
  function sin input Real u; output Real y = .sin(u); end sin;
  function cos input Real u; output Real y = .cos(u); end cos;
  function tan input Real u; output Real y = .tan(u); end tan;
  function asin input Real u; output Real y = .asin(u); end asin;
  function acos input Real u; output Real y = .acos(u); end acos;
  function atan input Real u; output Real y = .atan(u); end atan;
  function sinh input Real u; output Real y = .sinh(u); end sinh;
  function cosh input Real u; output Real y = .cosh(u); end cosh;
  function tanh input Real u; output Real y = .tanh(u); end tanh;
  function asinh input Real u; output Real y = .asinh(u); end asinh;
  function acosh input Real u; output Real y = .acosh(u); end acosh;
  function atanh input Real u; output Real y = .atanh(u); end atanh;
  function exp input Real u; output Real y = .exp(u); end exp;
  function log input Real u; output Real y = .log(u); end log;
  function log10 input Real u; output Real y = .log10(u); end log10;
  function atan2 input Real u1, u2; output Real y = .atan2(u1, u2); end atan2;

  function atan3 "The angle of atan2 that is nearest to y0"
    input Real u1, u2, y0 = 0;
    output Real y = .atan2(u1, u2) + turn*floor((y0 - .atan2(u1, u2))/turn + 0.5);
  protected
    constant Real turn = 2*Constants.pi;
  end atan3;

  package Vectors
    function length input Real v[:]; output Real result = sqrt(v*v); end length;

    function norm
      input Real v[:], p = 2;
      output Real result = if p == 2 then sqrt(v*v) elseif p == 1 then sum(abs(v))
        elseif p >= Constants.inf then max(abs(v)) else sum(abs(v).^p)^(1/p);
    end norm;

    function normalize
      input Real v[:], eps = 100*Constants.eps;
      output Real result[size(v, 1)] = if length(v) >= eps then v/length(v) else v/eps;
    end normalize;

    function normalizeWithAssert
      input Real v[:];
      output Real result[size(v, 1)] = v/length(v);
    algorithm
      assert(length(v) > 0, "a vector of length zero cannot be normalized");
    end normalizeWithAssert;

    function reverse
      input Real v[:];
      output Real result[size(v, 1)] = v[end:-1:1];
    end reverse;

    function isEqual
      input Real v1[:], v2[:], eps = 0;
      output Boolean result = if size(v1, 1) == size(v2, 1) then max(abs(v1 - v2)) <= eps else false;
    end isEqual;

    function interpolate "Piecewise linear; the first and last pieces go on beyond the ends"
      input Real x[:], y[size(x, 1)], xi;
      input Integer iLast = 1;
      output Real yi = y[1];
      output Integer iNew = 1;
    algorithm
      for i in 1:size(x, 1) - 1 loop
        if i == 1 or xi >= x[i] then
          yi := y[i] + (y[i + 1] - y[i])*(xi - x[i])/(x[i + 1] - x[i]);
          iNew := i;
        end if;
      end for;
    end interpolate;
  end Vectors;

  package Matrices
    function trace
      input Real A[:, size(A, 1)];
      output Real result = sum(A[i, i] for i in 1:size(A, 1));
    end trace;
  end Matrices;

  package Polynomials
    function evaluate "The highest power comes first"
      input Real p[:], u;
      output Real y = 0;
    algorithm
      for coefficient in p loop
        y := y*u + coefficient;
      end for;
    end evaluate;
  end Polynomials;
end Math;
