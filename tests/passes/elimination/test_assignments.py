import random
import subprocess
import sys
from math import inf

import numpy as np
import pytest

from modelc.grammar.load import load_text
from modelc.ir.build import add, call, const, div, mul, power, sub, symbol
from modelc.ir.evaluate import evaluate
from modelc.ir.operators import FUNCTIONS
from modelc.passes.elimination import rational_equations
from modelc.passes.elimination.assignments import Grade, is_proven, solve_for
from modelc.passes.intervals.enclosure import Interval

x, y, z = symbol("x"), symbol("y"), symbol("z")


def residual(equation):
    return load_text(f"model M Real x, y, z; equation {equation}; end M;").equations[0].residual


def box(**bounds):
    return {symbol(name): Interval(*map(float, ends)) for name, ends in bounds.items()}


def solve(equation, variable=x, **bounds):
    return solve_for(residual(equation), variable, box(**bounds))


def test_equations_8_and_9_of_the_paper():
    values = {x: 6.0, y: 2.0, z: 3.0}
    for variable, divisors in ((x, ()), (y, (z,)), (z, (y,))):
        found = solve("x - y*z = 0", variable)
        assert evaluate(found.value, values) == values[variable]
        assert found.divisors == divisors and found.linear
        assert found.grade is (Grade.UNPROVEN if divisors else Grade.CONSTANT)
    assert solve("x - y*z = 0", y, z=(1, inf)).grade is Grade.NONZERO


def test_equations_10_and_11_of_the_paper():
    equation = "x^2 + 2*x*y + 1 = 0"
    assert solve(equation) is None
    assert solve(equation, x=(-10, 10), y=(2, 3)) is None  # two roots
    assert solve(equation, x=(-1, 0), y=(0, 3)) is None  # none, for y < 1
    for bounds, sign in (((-1, 0), 1), ((-10, -2), -1)):
        found = solve(equation, x=bounds, y=(2, 3))
        assert evaluate(found.value, {y: 2.5}) == pytest.approx(-2.5 + sign * 5.25**0.5)
        assert found.grade is Grade.NONZERO and not found.linear


def test_the_small_root_of_a_quadratic_keeps_its_digits():
    found = solve("x^2 + 2*x*y + 1 = 0", x=(-1, 0), y=(1e8, 2e8))
    assert evaluate(found.value, {y: 1e8}) == pytest.approx(-0.5e-8, rel=1e-14, abs=0)


def test_the_papers_rule_for_safety():
    def proven(equation, **bounds):
        return is_proven(solve(equation, **bounds), box(**bounds))

    assert proven("x = (y - z)/(y + z)", y=(3, 9), z=(1, 2))  # Example 1
    assert not proven("x = 1/(y^2 - y + 1)", y=(0, 1))  # Example 2
    assert proven("x = 4/((2*y - 1)^2 + 3)", y=(0, 1))
    assert not proven("x = log(y)", y=(-1, 1))  # Example 3
    assert proven("log(x) = y", y=(0, 34))
    assert not proven("log(x) = y", y=(0, 35))  # above 1e15
    assert not proven("x = y")
    assert not proven("y*x = 0", y=(-1, 1))


@pytest.mark.parametrize(
    ("equation", "bounds", "at_y", "root"),
    [
        ("exp(2*x) = y", {"y": (1, 9)}, 4, np.log(2)),
        ("exp(x) = 1 + y^2", {}, 1, np.log(2)),
        ("3*exp(x) + y*exp(x) = 8", {"y": (0, 5)}, 1, np.log(2)),
        ("log(x - 1) = y", {}, 0, 2),
        ("log10(x) = y", {}, 2, 100),
        ("2^x = y", {"y": (1, 99)}, 8, 3),
        ("x^3 = y", {}, -8, -2),
        ("x^2 = y", {"x": (0, inf), "y": (1, 9)}, 4, 2),
        ("x*x = y", {"x": (-inf, 0), "y": (1, 9)}, 4, -2),
        ("(x - 1)^4 = y", {"x": (-5, 1), "y": (1, 99)}, 16, -1),
        ("x^1.5 = y", {"y": (0, inf)}, 8, 4),
        ("x^(-2) = y", {"x": (0, inf), "y": (1, 9)}, 4, 0.5),
        ("sqrt(x) = y", {"y": (0, inf)}, 3, 9),
        ("abs(x) = y", {"x": (-9, 0), "y": (0, 9)}, 3, -3),
        ("2/x = y", {"y": (1, 9)}, 4, 0.5),
        ("tanh(x) = y", {"y": (-0.9, 0.9)}, 0.5, np.arctanh(0.5)),
        ("sinh(x) = y", {}, -1e9, np.arcsinh(-1e9)),
        ("cosh(x) = y", {"x": (0, inf), "y": (2, 9)}, 3, np.arccosh(3)),
        ("sin(x) = y", {"x": (-1.5, 1.5), "y": (-0.9, 0.9)}, 0.5, np.pi / 6),
        ("x/(1 + x) = y", {"x": (0, 99), "y": (0, 0.9)}, 0.75, 3),
        ("exp(x) + 1/exp(x) = y", {"x": (0, 5), "y": (2.4, 2.6)}, 2.5, np.log(2)),
    ],
)
def test_unique_nonlinear_solutions(equation, bounds, at_y, root):
    found = solve(equation, **bounds)
    assert evaluate(found.value, {y: float(at_y)}) == pytest.approx(root, rel=1e-13)
    assert not found.linear
    assert solve_for(residual(equation), x, box(**bounds), nonlinear=False) is None


@pytest.mark.parametrize(
    ("equation", "bounds"),
    [
        ("y = z", {}),
        ("sqrt(x) = y", {}),
        ("exp(x) = y", {"y": (0, 1)}),
        ("x^2 = y", {"y": (1, 4)}),
        ("x^2 = y", {"x": (0, inf)}),
        ("x^0.5 = y", {"y": (-1, 1)}),
        ("1/x = y", {}),
        ("z/x = y", {"y": (1, 2)}),
        ("z*log(x) = y", {}),
        ("z^x = y", {"y": (1, 2), "z": (0.5, 2)}),
        ("tanh(x) = y", {"y": (0, 1)}),
        ("sin(x) = y", {"y": (0, 0.5)}),
        ("x + exp(x) = y", {"x": (0, 1), "y": (1, 2)}),
        ("1/(x*y - y*x) = 1", {"x": (0, 1), "y": (1, 2)}),
        ("sin(x) = y", {"x": (0, 9), "y": (0, 1)}),
        ("x^5 + x = y", {"x": (0, 1), "y": (1, 2)}),
        ("max(x, 0) = y", {}),
        ("y = if x > 0 then x else 2*x", {}),
        ("x/(1 + x) = y", {"x": (0, 9), "y": (0, 1)}),
        ("(x - y)/(x - y) = 2", {"x": (0, 9), "y": (0, 1)}),
        # Coefficients that are zero, or zero in a branch:
        ("x + y - x = 1", {}),
        ("0.1*x + 0.2*x - 0.3*x = y", {}),
        ("y*z*x - z*y*x = 1", {}),
        ("(y + 1)*z*x - y*z*x - z*x = 1", {}),
        ("(sin(y)^2 + cos(y)^2)*x - x = 1", {}),
        ("y = if z > 0 then x else 1", {}),
        ("y = 2*z*(if z > 0 then x else 0)", {}),
        ("y = x - (if z > 0 then x else 2*x)", {}),
        ("y*x = 1", {"y": (0, 0)}),
    ],
)
def test_refusals(equation, bounds):
    assert solve(equation, **bounds) is None


@pytest.mark.parametrize(
    ("equation", "grade"),
    [
        ("1e-30*x = y", Grade.CONSTANT),
        ("x*1e-15 + x*1e-16 = y", Grade.CONSTANT),
        ("(1 + z^2)*x = y", Grade.NONZERO),
        ("exp(z)*x = y", Grade.NONZERO),
        ("x/z = y", Grade.NONZERO),
        ("y = if z > 0 then x else -2*x", Grade.NONZERO),
        ("(z - y)*x = 1", Grade.UNPROVEN),
        ("y = if z > 0 then x else z*x", Grade.UNPROVEN),
        ("x^3 = y", Grade.UNPROVEN),  # no slope at y = 0
        ("x^3 = 1 + y^2", Grade.NONZERO),
    ],
)
def test_grades(equation, grade):
    assert solve(equation).grade is grade


def test_a_denominator_multiplies():
    found = solve("x/z = y")
    assert evaluate(found.value, {y: 2.0, z: 0.0}) == 0 and found.divisors == ()


def test_random_equations_lose_and_invent_no_solution():
    draw, solved = random.Random(0), 0
    unary = [name for name in FUNCTIONS if name not in ("min", "max", "atan2")]
    for _ in range(1500):
        side = x
        for _ in range(draw.randint(1, 2)):
            number = const(draw.choice([-3, -2, -1, -0.5, 0.5, 1.5, 2, 3, 4]))
            operands = draw.sample([side, draw.choice([number, number, z, x])], 2)
            combine = draw.choice([add, sub, mul, div, power, power, None, None, None])
            side = combine(*operands) if combine else call(draw.choice(unary), side)
        bounds = {name: sorted(draw.uniform(-2, 3) for _ in "ab") for name in "xyz"}
        found = solve_for(sub(side, y), x, box(**bounds))
        if found is None or found.linear:
            continue
        solved += 1
        points = {symbol(name): np.linspace(*ends, 9) for name, ends in bounds.items()}
        roots = evaluate(found.value, points)
        usable = (np.abs(roots) < 1e6) & (np.abs(roots) > 1e-6)
        assert not np.isnan(roots).any(), side
        assert evaluate(side, points | {x: roots})[usable] == pytest.approx(
            points[y][usable], abs=1e-5
        )
        images = evaluate(side, points)
        inside = (bounds["y"][0] <= images) & (images <= bounds["y"][1])
        again = evaluate(found.value, points | {y: images})
        assert again[inside] == pytest.approx(points[x][inside], abs=1e-5), side
    assert solved > 150


def test_sympy_solves_each_shape_once():
    rational_equations._numerator.cache_clear()
    for k in range(2, 6):
        assert solve(f"x/({k} + x) = y", x=(0, 99), y=(0, 0.5))
    assert rational_equations._numerator.cache_info().misses == 1


def test_common_equations_do_not_import_sympy():
    program = """
import sys
from modelc.ir.build import *
from modelc.passes.elimination.assignments import solve_for
from modelc.passes.intervals.enclosure import Interval
x, y = symbol("x"), symbol("y")
finite = {x: Interval(1, 2), y: Interval(1, 2)}
assert solve_for(sub(call("exp", x), y), x, finite)
assert not solve_for(sub(mul(x, call("exp", x)), y), x, finite)
assert not solve_for(sub(mul(x, add(x, y)), y), x, {})
assert "sympy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
