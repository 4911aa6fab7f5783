"""Functions that iterate, against closed forms."""

import math

import casadi as ca
import numpy as np
import pytest

import modelc
from modelc.backends.numerics.symbolic import Translator
from modelc.grammar.load import load_text
from modelc.ir.build import symbol
from modelc.ir.calculus import partial
from modelc.ir.evaluate import evaluate

HEAD = "function f input Real a; output Real r;"
RATE = "function rate input Real a, da; output Real dr = da/(2*f(a)); end rate;"
ANNOTATED = f"annotation(derivative = rate); end f; {RATE}"
HALVING = "r := (low + high)/2; if r*r > a then high := r; else low := r; end if;"
BRACKET = f"{HEAD} protected Real low = 0, high = 10; algorithm"
SEARCHES = {
    "bisection": f"{BRACKET} while high - low > 1e-14 loop {HALVING} end while;",
    "counted bisection": f"{BRACKET} for k in 1:50 loop {HALVING} end for;",
    "false position": f"""{BRACKET} r := 10; high := 3; while abs(r*r - a) > 1e-13 loop
        r := low - (low^2 - a)*(high - low)/(high^2 - low^2);
        if r*r > a then high := r; else low := r; end if; end while;""",
}
ROOTS = {
    "Newton": f"""{HEAD} algorithm r := a;
        while abs(r*r - a) > 1e-13 loop r := (r + a/r)/2; end while; end f;""",
    "Newton by its step": f"""{HEAD} protected Real step = 1, slope; algorithm r := 1;
        while abs(step) > 1e-10 loop slope := 2*r; step := (r*r - a)/slope; r := r - step; end while; end f;""",
    "break": f"""{HEAD} algorithm r := a;
        while true loop if abs(r*r - a) < 1e-13 then break; end if; r := (r + a/r)/2; end while; end f;""",
    "return": f"""{HEAD} algorithm r := a;
        while true loop if abs(r*r - a) < 1e-13 then return; end if; r := (r + a/r)/2; end while; r := 0; end f;""",
    "flag": f"""{HEAD} protected Boolean found = false; Integer k = 0; algorithm r := 1;
        while not found loop r := r + (a - r*r)/5; k := k + 1; found := abs(r*r - a) < 1e-13;
        assert(k < 999, "slow"); end while; end f;""",
    "two unknowns": f"""{HEAD} protected Real z[2] = {{1, 2}}; algorithm
        while abs(z[1] - z[2]) > 1e-13 loop z := {{(z[1] + z[2])/2, 2*a/(z[1] + z[2])}}; end while; r := z[1]; end f;""",
    "series": f"""{HEAD} protected Real term = 1; Integer k = 0; algorithm r := 0;
        while abs(term) > 1e-16 loop r := r + term; k := k + 1; term := term*log(a)/2/k; end while; end f;""",
    "range reduction": f"""{HEAD} protected Real x = a, factor = 1; algorithm
        while x > 1.1 loop x := x/4; factor := 2*factor; end while; r := factor*sqrt(x); end f;""",
    "nested": f"""{HEAD} protected Real inverse; algorithm r := 1.5;
        while abs(r*r - a) > 1e-12 loop inverse := 0.1;
        while abs(inverse*r - 1) > 1e-15 loop inverse := inverse*(2 - r*inverse); end while;
        r := (r + a*inverse)/2; end while; end f;""",
    **{name: f"{text} {ANNOTATED}" for name, text in SEARCHES.items()},
}


@pytest.fixture
def simulated(saved):
    return lambda text, model="M": modelc.simulate(saved(text), model=model)


def test_a_loop_that_only_halves_is_not_taken_for_an_iteration():
    text = f"{HEAD} algorithm r := a; while abs(r) > 1 loop r := r/2; end while; end f;"
    value = load_text(f"{text} model M input Real x; Real y = f(x); end M;").equations[0].rhs
    slope = partial(value, symbol("x"), exact=True)
    assert evaluate(slope, {symbol("x"): np.array([0, 0.5, 3])}) == pytest.approx([1, 1, 0.25])


@pytest.mark.parametrize("name", ROOTS)
def test_a_square_root_and_two_derivatives_of_it(name):
    """At 1, some of the loops make no turn at all."""
    value = load_text(f"{ROOTS[name]} model M input Real x; Real y = f(x); end M;").equations[0].rhs
    x, points = symbol("x"), np.array([0.6, 1, 2, 4.5])
    expected = np.array([points**0.5, points**-0.5 / 2, -(points**-1.5) / 4])
    slope = partial(value, x, exact=True)
    found = [evaluate(each, {x: points}) for each in (value, slope, partial(slope, x, exact=True))]
    assert np.array(found) == pytest.approx(expected, rel=1e-8)

    translate = Translator()
    own, y = translate.declare("x", [x]), translate(value)
    compiled = ca.Function("f", [own], [ca.vertcat(y, *ca.hessian(y, own)[::-1])])
    assert compiled(points[None]).full() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("elements", [4, 50])
@pytest.mark.parametrize("name", ["Newton", "bisection"])
def test_a_call_is_optimized(saved, name, elements):
    text = f"""{ROOTS[name]} optimization P(objectiveIntegrand = power + 4, finalTime(free = true, min = 0.5))
        input Real power(min = 0.1, max = 50, initialGuess = 2); Real x(start = 0, fixed = true);
        equation der(x) = f(power); constraint x(finalTime) = 6; end P;"""
    result = modelc.compile(saved(text)).transcribe(elements).solve()
    assert (result.objective, result.time[-1]) == pytest.approx((24, 3), rel=1e-6)


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_without_an_annotation_has_values_but_no_derivative(saved, simulated, name):
    text = f"""{SEARCHES[name]} end f;
        model M Real x(start = 1, fixed = true), y, z(start = 2); equation der(x) = 3; y = f(x); f(z) = 1.5; end M;"""
    final = simulated(text).final
    assert (final["y"], final["z"]) == pytest.approx((2, 2.25))
    with pytest.raises(modelc.InputError, match="the derivative of f is needed"):
        simulated(text.replace("f(z) = 1.5", "z = der(y)"))
    problem = f"{SEARCHES[name]} end f; optimization P(objectiveIntegrand = (f(u) - 1)^2) input Real u; end P;"
    with pytest.raises(modelc.InputError, match="the derivative of f is needed"):
        modelc.compile(saved(problem))


def test_index_reduction_differentiates_a_call_twice(simulated):
    text = (
        f"""{ROOTS["bisection"]} model M Real y = f(1 + 3*time), v = der(y), a = der(v); end M;"""
    )
    assert simulated(text).final["a"] == pytest.approx(-9 / 32)


PACKAGES = """package Base constant Real n = 1; function root input Real a; output Real r; {} end root; end Base;
    package Square = Base(n = 2); package Cube = Base(n = 3);
    function applied input Base.root g; input Real a; output Real r = 0; algorithm
      while r < g(a) - 1e-9 loop r := r + 0.5; end while; end applied;
    model M Real x = 1 + 63*time, gap = {}; end M;"""
NEWTON = (
    "algorithm r := a; while abs(r^n - a) > 1e-10 loop r := r - (r^n - a)/(n*r^(n - 1)); end while;"
)


@pytest.mark.parametrize(
    "gap", ["Square.root(x) - Cube.root(x)", "applied(Square.root, x) - applied(Cube.root, x)"]
)
def test_each_package_has_its_own_function(simulated, gap):
    assert simulated(PACKAGES.format(NEWTON, gap), model="M").final["gap"] == pytest.approx(4)


def test_an_external_function_of_two_packages_does_not_cancel(simulated):
    text = PACKAGES.format('external "C" r = root(a, n);', "Square.root(x) - Cube.root(x)")
    with pytest.raises(modelc.InputError, match=r"the function Base\.root"):
        simulated(text, model="M")


def test_calls_with_other_arguments_share_a_routine():
    text = f"{ROOTS['Newton']} model M input Real u, w; Real y = f(u), z = f(2*w); end M;"
    first, second = (each.rhs for each in load_text(text).equations)
    assert first.op == "call" and first.value == second.value


def test_several_outputs_and_a_record(simulated):
    text = """record Parts Real rest; Integer count; end Parts;
        function split input Real a, b = 0.3; output Parts parts; output Boolean odd = false; algorithm
          parts := Parts(a, 0);
          while parts.rest >= b loop parts.rest := parts.rest - b; parts.count := parts.count + 1; odd := not odd; end while;
        end split;
        function summary input Real a; output Real y; protected Parts p; Boolean odd; algorithm
          (p, odd) := split(a); y := p.rest + 10*p.count + (if odd then 100 else 0); end summary;
        model M Real y = summary(time); end M;"""
    assert simulated(text, model="M").final["y"] == pytest.approx(130.1)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('r := r + 0.01; assert(r < 0.5, "too far");', "too far"),
        ("r := r + (if a < 0.5 then 1 else 0);", "does not end within 4,095 turns"),
    ],
)
def test_a_loop_that_fails_says_why(simulated, body, message):
    text = f"""{HEAD} algorithm r := 0; while r < a loop {body} end while; end f;
        model M Real y = f(time); end M;"""
    with pytest.raises(modelc.ModelcError, match=message):
        simulated(text)


def test_a_parameter_that_a_call_depends_on_has_a_sensitivity(saved):
    text = f"""{ROOTS["Newton"]} optimization P(objectiveIntegrand = (u - 3)^2 + f(k*(1 + time)))
        parameter Real k = 2; input Real u; end P;"""
    solver = modelc.compile(saved(text)).transcribe()
    mean = 2 / 3 * (2**1.5 - 1)
    result = solver.solve({"k": 3}, sensitivity=True)
    assert result.objective == pytest.approx(math.sqrt(3) * mean)
    assert result.sensitivity["k"] == pytest.approx(mean / 2 / math.sqrt(3))


@pytest.mark.parametrize("name", ["Newton", "bisection"])
def test_a_problem_with_calls_goes_to_the_workers_of_a_sweep(saved, name):
    text = f"""{ROOTS[name]} optimization P(objectiveIntegrand = power, finalTime = 2)
        parameter Real goal = 1; input Real power(min = 0.1, max = 50, initialGuess = 2);
        Real x(start = 0, fixed = true); equation der(x) = f(power); constraint x(finalTime) = goal; end P;"""
    table = saved("goal\n4\n6\n", "goals.csv")
    found = modelc.sweep(saved(text), table=table, elements=5, workers=1)
    assert sorted(run.objective for run in found.runs) == pytest.approx([8, 18], rel=1e-5)
