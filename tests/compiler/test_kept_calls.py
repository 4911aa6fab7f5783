"""Which functions stay calls, and what then holds of them."""

import casadi as ca
import numpy as np
import pytest

import modelc
from modelc.backends.numerics.symbolic import Translator
from modelc.grammar.load import load_text
from modelc.ir.build import symbol
from modelc.ir.calculus import partial
from modelc.ir.calls.loops import Loop
from modelc.ir.evaluate import evaluate
from modelc.ir.expr import postorder
from modelc.ir.model_text import model_text
from modelc.passes.elimination.assignments import solve_for

X, Y = symbol("x"), symbol("y")
HEAD = "function f input Real a; output Real r;"
LARGE = f"""{HEAD} algorithm r := 0; assert(a < 10, "a is " + String(a));
  for k in 1:40 loop r := r + (if a > 0 then a^k/2^k else -(-a)^k/2^k); end for; end f;"""
NEWTON = (
    f"{HEAD} algorithm r := a; while abs(r*r - a) > 1e-13 loop r := (r + a/r)/2; end while; end f;"
)
HALVING = """protected Real low = 0, high = 10; algorithm for k in 1:50 loop r := (low + high)/2;
  if r*r > a then high := r; else low := r; end if; end for;"""
RATE = "function rate input Real a, da; output Real dr = da/(2*f(a)); end rate;"
BISECTION = f"{HEAD} {HALVING} annotation(derivative = rate); end f; {RATE}"
POWER = f"""{HEAD} algorithm r := if a <= 1 then a else 3*f(a/2); end f;"""


def model_of(functions, value="f(x)"):
    return load_text(f"{functions} model M input Real x; Real y = {value}; end M;", "M")


def value_of(functions, value="f(x)"):
    return model_of(functions, value).equations[0].rhs


def at(value, *points):
    return evaluate(value, {X: np.array(points, float)})


def slope(value):
    return partial(value, X, exact=True)


@pytest.mark.parametrize(
    ("text", "stays"),
    [
        (LARGE, True),
        (LARGE.replace("end f;", "annotation(Inline = true); end f;"), False),
        (f"{HEAD} algorithm r := a^2; end f;", False),
        (f"{HEAD} algorithm r := a^2; annotation(Inline = false); end f;", True),
        (
            f"{HEAD} algorithm r := a^2; annotation(Inline = false, LateInline = true); end f;",
            False,
        ),
        (f"{HEAD} algorithm r := sum(k*a for k in 1:500); end f;", False),
    ],
)
def test_size_and_annotations_decide(text, stays):
    assert (value_of(text).op == "call") is stays


def test_a_large_function_has_the_values_and_slopes_of_its_series():
    value = value_of(LARGE)
    assert at(value, -0.5, 0.5) == pytest.approx([-1 / 3, 1 / 3])
    assert at(slope(value), -0.5, 0.5) == pytest.approx([8 / 9, 8 / 9])


def test_an_assertion_in_a_call_names_the_functions_own_variable(saved):
    with pytest.raises(modelc.ModelcError, match=r"a is a\b(?!\$)"):
        modelc.simulate(saved(f"{LARGE} model M Real y = f(20*time); end M;"))


def test_a_call_is_optimized_and_has_its_index_reduced(saved):
    text = f"{LARGE} optimization P(objectiveIntegrand = (f(u) - 1/3)^2) input Real u(min = -1, max = 1); end P;"
    assert modelc.compile(saved(text)).transcribe(4).solve()["u"] == pytest.approx(0.5, abs=1e-4)
    text = f"{LARGE} model M Real x(start = 0.2), v; equation der(x) = v; f(x) = (1 + 2*time)/9; end M;"
    final = modelc.simulate(saved(text)).final
    assert (final["x"], final["v"]) == pytest.approx((0.5, 1 / 4))


def test_each_output_has_its_own_incidence():
    text = f"""{NEWTON} function g input Real a, b; output Real p, q, same;
      algorithm p := if a > 0 then f(a) else 0; q := if b > 0 then f(b) else 0; same := a; end g;
      model M input Real x, y; Real p, q, same; equation (p, q, same) = g(x, y); end M;"""
    p, q, same = (each.rhs for each in load_text(text).equations)
    assert (p.symbols, q.symbols, same) == ((X,), (Y,), X)
    assert p.op == "call" and at(p, -1, 9) == pytest.approx([0, 3])


def test_only_the_branch_that_is_taken_runs(monkeypatch):
    checked = NEWTON.replace("r := a;", 'assert(a > 0, "negative"); r := a;')
    value = value_of(
        f"{checked} function g input Real a; output Real r; algorithm if a > 0 then r := f(a); else r := 7; end if; end g;",
        "g(x)",
    )
    seen, run = [], Loop._computed
    monkeypatch.setattr(
        Loop, "_computed", lambda self, given: seen.extend(given[self.given[0]]) or run(self, given)
    )
    assert at(value, -2, 4, -3) == pytest.approx([7, 2, 7])
    assert seen == [4]


def test_a_range_that_varies():
    text = f"""{HEAD} algorithm r := 0;
      for k in 1:integer(a), j in k:-1:1 loop r := r + j*a; if r > 100 then return; end if; end for; end f;"""
    value = value_of(text)
    assert at(value, 0.5, 2.5, 3, 20) == pytest.approx([0, 10, 30, 140])
    assert at(slope(value), 2.5, 3.5) == pytest.approx([4, 10])


def test_a_recursion_that_variables_end():
    value = value_of(POWER)
    assert at(value, 0.5, 3, 1000) == pytest.approx([0.5, 9 * 0.75, 3**10 * 1000 / 1024])
    assert at(slope(value), 0.5, 3) == pytest.approx([1, 2.25])


def test_recursions_that_branch_and_alternate(saved):
    text = """function fib input Integer n; output Integer r; algorithm r := if n < 2 then n else fib(n - 1) + fib(n - 2); end fib;
      function even input Integer n; output Boolean b; algorithm b := if n == 0 then true else odd(n - 1); end even;
      function odd input Integer n; output Boolean b; algorithm b := if n == 0 then false else even(n - 1); end odd;
      model M Integer n = integer(2 + 8.5*time), f = fib(n); Boolean e = even(n); end M;"""
    final = modelc.simulate(saved(text), samples=3).final
    assert (final["f"], final["e"]) == (55, 1)


def test_a_recursion_has_a_limit(saved):
    with pytest.raises(modelc.ModelcError, match="f calls itself more than 50 levels deep"):
        modelc.simulate(saved(f"{POWER} model M Real y = f(2^(60*time)); end M;"))


def test_an_argument_without_a_rate_is_not_differentiated():
    text = f"""{HEAD} {HALVING} end f;
      function g input Real a, root; output Real r = root; annotation(LateInline = true, derivative(noDerivative = root) = dg); end g;
      function dg input Real a, root, da; output Real dr = da/(2*root); end dg;"""
    assert at(slope(value_of(text, "g(x, f(x))")), 4) == pytest.approx([0.25])


def test_a_second_derivative_from_its_annotation():
    text = """function f input Real a, b; output Real r; external "C"; annotation(derivative = df); end f;
      function df input Real a, b, da, db; output Real dr; external "C"; annotation(derivative(order = 2) = ddf); end df;
      function ddf input Real a, b, da, db, dda, ddb;
        output Real ddr = 2*b*da^2 + 4*a*da*db + 2*a*b*dda + a^2*ddb; end ddf;"""
    value = value_of(text, "df(x, 3*x, x^2, 5)")  # of a^2*b, so it is 6*x^4 + 5*x^2
    assert at(slope(value), 2) == pytest.approx([24 * 8 + 20])


def test_tearing_uses_the_inverse():
    text = """function f input Real a, k; output Real r = k*(a + abs(a)/2); annotation(Inline = false, inverse(a = g(r, k))); end f;
      function g input Real r, k; output Real a = if r/k > 0 then r/k/1.5 else 2*r/k; end g;"""
    found = solve_for(model_of(text, "1 + f(2*x, 4)").equations[0].residual, X, {})
    assert evaluate(found.value, {Y: np.array([13.0, -3.0])}) == pytest.approx([1, -1])


@pytest.mark.parametrize("text", [LARGE, NEWTON, BISECTION, POWER])
def test_emitted_text_holds_the_bodies(text):
    model = model_of(text)
    again = load_text(model_text(model))
    value, copy = model.equations[0].rhs, again.equations[0].rhs
    assert any(node.op == "call" for node in postorder([copy]))
    assert at(copy, 0.3, 1.7) == pytest.approx(at(value, 0.3, 1.7), rel=1e-12)
    assert at(slope(copy), 0.3, 1.7) == pytest.approx(at(slope(value), 0.3, 1.7), rel=1e-9)
    assert {a.message for a in model.assertions} <= {a.message for a in again.assertions}


def test_a_search_without_a_derivative_is_not_emitted():
    with pytest.raises(modelc.InputError, match="f cannot be written out"):
        model_text(model_of(f"{HEAD} {HALVING} end f;"))


def test_a_slice_that_varies(saved):
    text = """function part input Real v[:]; input Integer n; output Real r; algorithm r := sum(v[1:n]); end part;
      function f input Real a; output Real r; protected Real v[4] = {1, 2, 3, 4}; Integer n = integer(a);
      algorithm v[1:n] := v[1:n]*10; r := v[1:n]*v[2:n + 1] + part(v, n); end f;"""
    assert at(value_of(text), 0.5, 1.5, 3) == pytest.approx([0, 20 + 10, 200 + 600 + 120 + 60])
    with pytest.raises(modelc.ModelcError, match="a slice does not fit its array"):
        modelc.simulate(saved(f"{text} model M Real y = f(4.5*time); end M;"))


def test_casadi_skips_a_loop_in_a_branch_that_is_not_taken():
    translate = Translator()
    x, y = translate.declare("x", [X]), translate(value_of(NEWTON, "if x > 0 then f(x) else x^2"))
    compiled = ca.Function("f", [x], [ca.vertcat(y, *ca.hessian(y, x)[::-1])])
    assert (
        pytest.approx(np.array([[2, 1 / 4, -1 / 32], [9, -6, 2]]))
        == compiled(np.array([[4, -3]])).full().T
    )
    calls = [e.which_function() for e in compiled.instructions_sx().nonzeros() if e.is_call()]
    assert calls and all("gated" in [f.name() for f in each.find_functions()] for each in calls)


def test_a_subscript_among_many():
    value = value_of("", "({k^2 for k in 1:37})[integer(x)]")
    assert at(value, *range(1, 38)).tolist() == [k**2 for k in range(1, 38)]


def test_the_curvature_of_deeply_nested_calls():
    text = f"{NEWTON} function g input Real a; output Real r; algorithm r := if a > 0 then sum(f(k^2*a) for k in 1:24) else 0; end g;"
    translate = Translator()
    x, y = translate.declare("x", [X]), translate(value_of(text.replace("1e-13", "1e-11"), "g(x)"))
    compiled = ca.Function("f", [x], [ca.vertcat(y, *ca.hessian(y, x)[::-1])])
    assert compiled(4).full().ravel() == pytest.approx([600, 75, -300 / 32], rel=1e-7)
