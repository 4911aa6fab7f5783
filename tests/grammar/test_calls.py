"""Operator records, functions as arguments, external functions, and loops."""

import math

import pytest

import modelc
from modelc.grammar.load import load_text

COMPLEX = """
operator record Z Real re, im;
  operator 'constructor'
    function real input Real re, im = 0; output Z z = Z(re, im); end real;
  end 'constructor';
  operator function '+' input Z a, b; output Z c = Z(a.re + b.re, a.im + b.im); end '+';
  operator '-'
    function negate input Z a; output Z c = Z(-a.re, -a.im); end negate;
    function subtract input Z a, b; output Z c = a + (-b); end subtract;
  end '-';
  operator function '*' input Z a, b;
    output Z c = Z(a.re*b.re - a.im*b.im, a.re*b.im + a.im*b.re); end '*';
  operator function '==' input Z a, b; output Boolean same = a.re == b.re and a.im == b.im; end '==';
end Z;
operator record Volt = Z(re(unit = "V"));
"""
A, B = 1 + 2j, 3 - 1j


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("a*b - a", A * B - A),
        ("-a + 2", -A + 2),
        ("3*b", 3 * B),
        ("Z(4)", 4),
        ("sum({a, b} .* {b, b})", A * B + B * B),
        ("sum(k*a for k in 1:3)", 6 * A),
        ("sum({{a, b}, {b, b}}*{a, b})", A * A + B * B + B * A + B * B),
        ("if a == b then a else b", B),
    ],
)
def test_overloaded_operators(solution, expression, expected):
    text = f"model M parameter Z a = Z(1, 2); parameter Volt b(re = 3, im = -1); Z y = {expression}; end M;"
    found = solution(load_text(COMPLEX + text, "M"))
    assert complex(found["y.re"], found["y.im"]) == pytest.approx(expected)


def test_an_operator_that_is_missing_or_ambiguous_is_refused(refusal):
    assert "no operator `/`" in refusal(COMPLEX + "model M Z y = Z(1)/Z(2); end M;", "M").message
    twice = COMPLEX.replace(
        "end '-';", "function same input Z a; output Z c = a; end same; end '-';"
    )
    assert "ambiguous" in refusal(twice + "model M Z y = -Z(1); end M;", "M").message


SIMPSON = """
partial function F input Real x; output Real y; end F;
function simpson input F f; input Real a, b; output Real s = (b - a)*(f(a) + 4*f((a + b)/2) + f(b))/6;
end simpson;
function cube extends F; algorithm y := x^3; end cube;
function power input Real k, x, n; output Real y = k*x^n; end power;
function twice input F f; output Real s = 2*simpson(f, 0, 2); end twice;
function slope = der(power, x);
"""


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("Real y = simpson(cube, 0, 2);", 4),
        ("Real k = 3, y = twice(function power(k = k, n = 2));", 16),
        ("Real y = slope(2, 3, 2);", 12),
        ('function f input Real u; output Real y; external "builtin" y = asin(u); end f;'
         "Real y = f(1);", math.pi / 2),
        ('function exp input Real u; output Real y; external "builtin"; end exp;'
         "Real y = exp(1);", math.e),
        ("function 'abs' input Real x; output Real y = 10*abs(x); end 'abs';"
         "Real y = 'abs'(-2) + abs(-3);", 23),
        ("type E = enumeration(a, b); parameter E e = E.b;"
         'Real y = if String(e) == "b" then 1 else 2;', 1),
        ("Real x[3], y = sum(x[i]^2 for i); equation for i loop x[i] = i; end for;", 14),
        ("type E = enumeration(a, b); Real x[E], y = x[E.b];"
         "equation for e loop x[e] = if e == E.b then 5 else 0; end for;", 5),
        ("Real y; algorithm while y < 4 loop y := y + 1.5; end while;", 4.5),
        ("Integer y(start = 1); algorithm while y < 9 loop y := 2*y; end while;", 16),
        ("function root input Real a; output Real x = a;"
         "algorithm while true loop x := (x + a/x)/2;"
         "if abs(x*x - a) < 1e-12 then break; end if; end while; end root;"
         "parameter Real p = 2; Real y = root(p);", 2**0.5),
        ("Boolean b[0]; Real y = if min(b[i] for i in 1:0) and not max(time > i for i in 1:0)"
         "then 1 else 2;", 1),
        ('Real y = if String(2.5, format = "5.2f") + String(7, minimumLength = 2) == " 2.507 "'
         "then 1 else 2;", 1),
    ],
)  # fmt: skip
def test_values(solution, body, expected):
    model = load_text(f"{SIMPSON} model M {body} end M;", "M")
    assert solution(model)["y"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "body",
    [
        "Real x[2], z[3]; equation for i loop x[i] = z[i]; end for;",
        "Real x; equation for i loop x = i; end for;",
        "Real y = simpson(1, 0, 2);",
        "Real y = simpson(function power(m = 1), 0, 2);",
    ],
)
def test_faults(refusal, body):
    found = refusal(f"{SIMPSON} model M {body} end M;", "M")
    assert found.code in ("shape", "type", "unknown-name")


OPAQUE = """
function f input Real x, k; output Real y; external "C";
  annotation(derivative(zeroDerivative = k) = df, inverse(x = g(y, k))); end f;
function df input Real x, k, dx; output Real dy = 3*k*x^2*dx; end df;
function g input Real y, k; output Real x = (y/k)^(1/3); end g;
"""


def test_annotations_stand_in_for_an_opaque_function(simulated):
    text = "model M Real x, rate = der(f(2*time, 5)); equation f(x, 2) = 16*time; end M;"
    found = simulated(OPAQUE + text)
    assert (found["x"], found["rate"]) == pytest.approx((2, 120))


@pytest.mark.parametrize("value", ["p", "f(time, 1)"])
def test_an_assertion_without_a_value_is_refused_and_not_called_false(simulated, value):
    text = f'model M parameter Real p = f(1, 1); equation assert({value} > 0, "no"); end M;'
    with pytest.raises(modelc.InputError, match="the function f is external"):
        simulated(OPAQUE + text)


def test_a_function_with_a_size_that_varies_is_opaque():
    text = """function f input Integer n; output Real y = sum(1:n); end f;
      model M Real y = f(integer(time)); end M;"""
    model = load_text(text)
    assert model.equations[0].rhs.op == "external"
    assert [each.code for each in model.diagnostics] == ["not-inlined"]


def test_an_external_object_is_an_opaque_handle():
    text = """class Table extends ExternalObject;
        function constructor input Real a, b = 2; output Table t; external "C"; end constructor;
      end Table;
      model M parameter Table t[2] = Table(a = {3, 4}); end M;"""
    handle = load_text(text).variables["t[2]"].binding
    assert (handle.value.name, [each.number for each in handle.args]) == (
        "Table.constructor",
        [4, 2],
    )


LAPACK = """package Modelica package Math package Matrices package LAPACK
  function dgesv_vec input Real A[:, :], b[:]; output Real x[size(b, 1)]; output Integer info; external; end dgesv_vec;
  function dgelsy_vec input Real A[:, :], b[:], rcond = 0; output Real x[size(b, 1)]; output Integer info, rank; external; end dgelsy_vec;
  function dgetrf input Real A[:, :]; output Real LU[2, 2]; output Integer pivots[2], info; external; end dgetrf;
  function dgetri input Real LU[:, :]; input Integer pivots[:]; output Real inv[2, 2]; output Integer info; external; end dgetri;
  function dgeev input Real A[:, :]; output Real re[2], im[2], V[2, 2]; output Integer info; external; end dgeev;
  function dhseqr input Real H[:, :]; input Boolean only = true; input String compz = "N"; input Real Z[:, :] = H;
    output Real re[2], im[2]; external; end dhseqr;
  function inverse input Real A[2, 2]; output Real B[2, 2]; protected Integer pivots[2];
    algorithm (B, pivots) := dgetrf(A); B := dgetri(B, pivots); end inverse;
end LAPACK; end Matrices; end Math; end Modelica;"""


def test_the_library_solves_linear_systems_of_parameters(simulated):
    found = simulated(f"""{LAPACK} model M import Modelica.Math.Matrices.LAPACK.*; parameter Real k = 4;
        Real x[2] = dgesv_vec([1, 2; 3, k], {{5, 6}}), B[2, 2] = inverse([1, 2; 3, k]);
        Real line[3] = dgelsy_vec([1, 0; 1, 1; 1, 2], {{0, 0, 3}}); end M;""")
    names = "x[1]", "x[2]", "B[1,2]", "B[2,1]", "line[1]", "line[2]"
    assert [found[name] for name in names] == pytest.approx([-4, 4.5, 1, 1.5, -0.5, 1.5])


@pytest.mark.parametrize("function", ["dgeev", "dhseqr"])
def test_the_library_finds_eigenvalues_of_parameters(simulated, function):
    """Those of the companion matrix of x^2 - 2*x + 5."""
    found = simulated(f"""{LAPACK} model M Real re[2], im[2]; equation
        (re, im) = Modelica.Math.Matrices.LAPACK.{function}([2, -5; 1, 0]); end M;""")
    assert [found[name] for name in ("re[1]", "re[2]", "im[1]", "im[2]")] == pytest.approx(
        [1, 1, 2, -2]
    )


def test_a_size_that_is_bound_to_a_function_argument_stays_known(simulated):
    found = simulated("""partial function F input Real x; output Real y; end F;
        function series extends F; input Integer n; algorithm y := sum(fill(x, n)); end series;
        function beyond input F f; input Real a; output Real x = 1;
        algorithm while f(x) < a loop x := x + 1; end while; end beyond;
        model M Real y = beyond(function series(n = 3), 20*time); end M;""")
    assert found["y"] == 7


def test_an_instance_is_named_after_the_model_without_its_package():
    text = """package P model Part parameter String name = getInstanceName(); end Part;
        model Whole extends Part; Part inside; end Whole; end P;"""
    variables = load_text(text, "P.Whole").variables
    assert [variables[n].binding.value for n in ("name", "inside.name")] == [
        "Whole",
        "Whole.inside",
    ]


TEXTS = """function readLine input String file; input Integer k; output String line; output Boolean ended;
    external "C" line = ModelicaInternal_readLine(file, k, ended); end readLine;
  function scanReal input String text; input Integer start; input Boolean unsigned; output Integer next; output Real x;
    external "C" ModelicaStrings_scanReal(text, start, unsigned, next, x); end scanReal;
  function getTimeSpanTMY3 input String file, name; output Real span[2];
    external "C" getTimeSpan(file, name, span); end getTimeSpanTMY3;
  function total input String file; output Real y = 0; protected Boolean ended = false; String line; Integer k = 0, next; Real x;
    algorithm while not ended loop k := k + 1; (line, ended) := readLine(file, k);
    (next, x) := scanReal(line, 1, false); y := y + x; end while; end total;"""


def test_the_lines_of_a_weather_file_are_read_and_scanned(simulated, saved):
    file = saved("#1\r\ndouble tab1(3,2)\r\n -1.5e2 7\r\n0 8\r\n+30. 9\r\n", "weather.mos")
    found = simulated(
        f'{TEXTS} model M Real y = total("{file}"), s[2] = getTimeSpanTMY3("{file}", "tab1"); end M;'
    )
    assert [found["y"], found["s[1]"], found["s[2]"]] == [-120, -150, 120]


@pytest.mark.parametrize(
    ("text", "unsigned", "expected"),
    [("x 2.5e-1,", "false", [9, 0.25]), ("x -2", "true", [2, 0]), ("x 2e", "false", [2, 0])],
)
def test_a_scan_that_fails_stays_at_its_start(simulated, text, unsigned, expected):
    found = simulated(f"""{TEXTS} model M Integer next; Real x;
        equation (next, x) = scanReal("{text}", 2, {unsigned}); end M;""")
    assert [found["next"], found["x"]] == expected


def test_a_file_that_a_function_cannot_read_is_named():
    model = load_text(f'{TEXTS} model M Real s[2] = getTimeSpanTMY3("absent.mos", "tab1"); end M;')
    assert ["absent.mos" in each.message for each in model.diagnostics] == [True]
