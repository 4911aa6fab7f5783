import itertools
import math

import numpy as np
import pytest

from modelc.backends.roots.finder import find_roots
from modelc.backends.roots.search import Search
from modelc.grammar.load import load_text
from modelc.ir.diagnostics import InputError

X = "Real x(min = -10, max = 10);"
XY = X + "Real y(min = -10, max = 10);"
ROOT2, PI = math.sqrt(2), math.pi


def find(declarations, equations, **settings):
    model = load_text(f"model M {declarations} equation {equations}; end M;")
    return find_roots(model, Search(**settings))


def codes(found):
    return [d.code for d in found.diagnostics]


ISOLATED = [
    (X, "x^3 = x", [-1, 0, 1]),
    (X, "sin(20*x) = 0", [k * PI / 20 for k in range(-63, 64)]),
    (X, "(x - 1)*(x - 1.0001) = 0", [1, 1.0001]),
    (X, "x^2 - 2*x + 1 = 0", [1]),
    (X, "x^3 - 3*x^2 + 3*x - 1 = 0", [1]),
    (X, "(x - 1)^6*(x + 2)^2 = 0", [-2, 1]),
    (X, "x^2 = 100", [-10, 10]),
    (X, "tan(x) = 0", [k * PI for k in range(-3, 4)]),
    (X, "sqrt(x) = x", [0, 1]),
    (X, "x*log(x) = 0", [1]),
    (X, "abs(x - 1) + abs(x + 1) = 3", [-1.5, 1.5]),
    (X, "atan(1000*(x - 3)) = 1e-3*(3 - x)", [3]),
    (X, "1e-20*(x^2 - 2) = 0", [-ROOT2, ROOT2]),
    (X, "1e20*(x*x - 2)*(x + 11) = 0", [-ROOT2, ROOT2]),
    (X + "Boolean on;", "on = x > 0; x = if on then 2 else -3", [-3, 2]),
    ("Real x(min = -1e6, max = 1e6);", "(x - 1e-3)*(x - 2e-3)*(x - 1e5) = 0", [1e-3, 2e-3, 1e5]),
    ("Real x(min = -100, max = 100);", "(x - 1)*exp(-x^2) + x*exp(-2*x^2)*0 = 0", [1]),
    ("Real x(min = 2, max = 2);", "x^2 + x = 6", [2]),
    (
        XY,
        "x^2 + y^2 = 4; x*y = 1",
        sorted(s * math.sqrt(2 + t * 3**0.5) for s in (1, -1) for t in (1, -1)),
    ),
    (XY, "x^2 + y^2 = 2; x + y = 2", [1]),
    (XY, "x^2 + y^2 = 0", [0]),
    (XY, "x^2 = 4; y^2 = x", [2, 2]),
    (XY, "x^2 = 4; y = 10*x + 15", [-2]),
    (XY, "x^3 = x; x*y = 1", [-1, 1]),
    (X, "x^2 = 4; x^3 = 8", [2]),
    (X + "Real y(min = 0);", "x^2 = 4; y = x", [2]),
    (X + "parameter Real p(fixed = false), q = 2*p; initial equation 2*p = 9;", "x^2 = q", [-3, 3]),
    (X + "input Real u(start = 9);", "x^2 = u + der(u)", [-3, 3]),
    (X, 'x^2 = 4; assert(x > 0, "negative")', [2]),
    # Without bounds, or with bounds that the equations imply.
    ("Real x;", "x^2 = 2", [-ROOT2, ROOT2]),
    ("Real x;", "exp(x) = 3", [math.log(3)]),
    ("Real x;", "2*x = 6", [3]),
    ("Real x;", "der(x) = x*(1 - x)", [0, 1]),
    ("Real x;", "0 = if x > 0 then x - 1 else -x - 2", [-2, 1]),
    ("Real x, y;", "x + 2*y = 5; x - 3*y = 0", [3]),
    ("Real x, y;", "x^2 + y^2 = 1; y = x", [-ROOT2 / 2, ROOT2 / 2]),
    ("Real x; Real y(min = 1, max = 7);", "sin(x) = 0; y = 2*x", [PI]),
    (X + "Real a, b;", "a + b = x^3; a - b = x; a + 3*b = x", [-1, 0, 1]),
    ("Real x(min = 0), y(min = 0);", "x + y = 3; x*y = 2", [1, 2]),
]


@pytest.mark.parametrize("method", ["auto", "cloud"])
@pytest.mark.parametrize(("declarations", "equations", "expected"), ISOLATED)
def test_every_root_is_found_once(declarations, equations, expected, method):
    found = find(declarations, equations, method=method)
    assert found.status == "solved"
    assert [root["x"] for root in found.solutions] == pytest.approx(expected, rel=2e-5, abs=1e-9)
    assert max(root.residual for root in found.solutions) < 1e-12
    assert "not-a-proof" in codes(found)


@pytest.mark.parametrize(
    ("declarations", "equations"),
    [
        (X, "x^2 + 1 = 0"),
        (X, "x^2 - 2*x + 1.00000001 = 0"),
        (X, "x = 11"),
        (X, "sin(x) + cos(x) = 1.5"),
        (X, "1/(x - 1) = 0"),
        (X, "sign(x) + 0.01*x = 0.5"),
        (X, "der(x) = 1"),
        (X + "Real y;", "x^2 = 0; y = 1/x"),
        (XY, "x + y = 1; 2*x + 2*y = 3"),
        (XY, "x + y = 30; 2*x + 2*y = 60"),
        (XY, "x^2 + y^2 = 1; x + y = 1.5"),
        ("Real x;", "exp(x) = -1"),
        ("Real x(min = 0, max = 1000);", "exp(-x) + exp(-2*x) = 0"),
    ],
)
def test_no_solution(declarations, equations):
    found = find(declarations, equations)
    assert (found.status, found.count) == ("infeasible", 0)
    assert "no-solution" in codes(found)


@pytest.mark.parametrize(
    ("declarations", "equations", "isolated"),
    [
        (XY, "x^2 + y^2 = 1; 2*x^2 + 2*y^2 = 2", []),
        (XY, "x^2 + y^2 = 1", []),
        (XY, "(x^2 + y^2 - 1)*(x - 3) = 0; (x^2 + y^2 - 1)*(y - 2) = 0", [3]),
        (XY, "der(x) = y - x; der(y) = x - y", []),
        (XY, "der(x) = y^2 - 3*x; der(y) = 3*x - y^2", []),
        (XY, "x*(x - 1) = 0; x*y = 0", [1]),
        (XY, "x^2 = 2; (x^2 - 2)*y = 0", []),
        (X, "max(x, 0) = 0", []),
        (X, "sin(x)^2 + cos(x)^2 = 1", []),
        ("Real x, v;", "der(x) = v; der(v) = -v", []),
        ("Real x, y;", "der(x) = 0.1*y - 0.3*x; der(y) = 0.9*x - 0.3*y", []),
        ("Real x, v, h;", "der(x) = v; der(v) = -v; h = sin(x)", []),
        ("Real x[60](each min = 0, each max = 1);",
         "for i in 1:60 loop der(x[i]) = x[mod(i, 60) + 1]^2 - x[i]^2; end for", []),
    ],
)  # fmt: skip
def test_a_continuum_is_diagnosed_and_not_listed(declarations, equations, isolated):
    found = find(declarations, equations)
    assert found.status == "continuum"
    assert "continuum" in codes(found)
    assert [root["x"] for root in found.solutions] == pytest.approx(isolated)


@pytest.mark.parametrize(("size", "low", "power"), [(3, 0, 3), (7, -1, 2), (45, 0, 2), (61, 0, 3)])
def test_a_point_of_a_continuum_where_every_slope_vanishes_is_not_isolated(size, low, power):
    found = find(
        f"Real x[{size}](each min = {low}, each max = 1);",
        f"for i in 1:{size} loop x[mod(i, {size}) + 1]^{power} = x[i]^{power}; end for",
    )
    assert (found.status, list(found.solutions)) == ("continuum", [])


@pytest.mark.parametrize(
    ("declarations", "equations", "words"),
    [
        ("Real angle;", "sin(angle) = 0.5", "angle is unbounded.*min and max"),
        ("Real x(min = 0);", "cos(x) = 0", "x is unbounded.*needs its max"),
        ("Real x(min = -1e60, max = 1e60);", "cos(x) = 0", "x is unbounded"),
        ("Real x(min = 1, max = 0);", "x^2 = 1", "not below its max"),
        (X + "Real y;", "der(x) = y; when x > 1 then y = 2; end when", "does not support"),
        ("Real x[14];", "for i in 1:14 loop x[i]^2 = 1; end for", "more than 10000"),
    ],
)
def test_refusals_name_the_cause(declarations, equations, words):
    with pytest.raises(InputError, match=words):
        find(declarations, equations)


def test_independent_blocks_multiply():
    found = find("Real x[5];", "for i in 1:5 loop x[i]^2 = i; end for")
    assert len({tuple(np.sign(list(root.values.values()))) for root in found.solutions}) == 32


@pytest.mark.parametrize("seed", [0, 18])
def test_products_of_planes_meet_where_linear_algebra_says(seed):
    planes = np.random.default_rng(seed).normal(size=(3, 3, 4)).round(3)
    equations = "; ".join(
        "*".join(f"({{{a}, {b}, {c}}}*x - ({d}))" for a, b, c, d in row) + " = 0" for row in planes
    )
    corners = [np.array(chosen) for chosen in itertools.product(*planes)]
    points = [np.linalg.solve(corner[:, :3], corner[:, 3]) for corner in corners]
    expected = sorted(point[0] for point in points if abs(point).max() < 5)
    found = find("Real x[3](each min = -5, each max = 5);", equations)
    assert [root["x[1]"] for root in found.solutions] == pytest.approx(expected)


def test_the_two_solutions_of_bratus_problem():
    found = find(
        "constant Integer n = 49; Real u[n](each min = 0, each max = 8);",
        """for i in 1:n loop
          der(u[i]) = ((if i > 1 then u[i - 1] else 0) - 2*u[i] + (if i < n then u[i + 1] else 0))
            *(n + 1)^2 + exp(u[i]);
        end for""",
    )
    # u(1/2) = 2 log cosh(t/4), where t = sqrt(2) cosh(t/4)
    peaks = [2 * math.log(math.cosh(t / 4)) for t in (1.5171646, 10.9387028)]
    assert [root["u[25]"] for root in found.solutions] == pytest.approx(peaks, rel=1e-3)
    assert [root.stable for root in found.solutions] == [True, False]


def test_time_is_held_with_a_warning():
    found = find(X, "x = 2 + time")
    assert (found.solutions[0]["x"], codes(found)[0]) == (2, "time-held")


def test_a_parameter_that_depends_on_the_initial_state_is_held_with_a_warning():
    found = find(X + "parameter Real p(fixed = false, start = 2); initial equation p = x;", "x = p")
    assert (found.solutions[0]["x"], codes(found)[0]) == (2, "parameter-held")


def test_the_condition_is_that_of_the_scaled_jacobian():
    (root,) = find(XY, "x + 2*y = 3; x + 2.001*y = 3.001").solutions
    scaled = np.array([[1, 2], [1, 2.001]]) / [[3], [3.001]]
    assert root.condition == pytest.approx(np.linalg.cond(scaled, 1))
    assert root.stability is None


def test_the_time_limit_leaves_the_question_open():
    found = find(X, "x^3 = x", deadline=0)
    assert (found.status, found.count) == ("unknown", 3)


PENDULUM = "Real x(min = -2, max = 2), y(min = -2, max = 2), u, v, f(min = -99, max = 99);"
SWING = "der(x) = u; der(y) = v; der(u) = -f*x - {0}*u; der(v) = -f*y - 9 - {0}*v; x^2 + y^2 = 1"


@pytest.mark.parametrize(
    ("declarations", "equations", "verdicts"),
    [
        (X, "der(x) = x - x^3", ["stable", "unstable", "stable"]),
        (X, "der(x) = x^2 - 2*x + 1", ["marginal"]),
        (X, "der(x) = -x^3", ["marginal"]),
        (XY, "der(x) = y; der(y) = -x", ["marginal"]),
        (XY, "der(x) = y; der(y) = (1 - x^2)*y - x", ["unstable"]),
        (XY, "der(x) = 3*y - x; y = x/2", ["unstable"]),
        (XY, "1e-12*der(x) = y - x; der(y) = 1 - x", ["stable"]),
        (XY, "1e-12*der(x) = x - y; der(y) = 1 - y", ["unstable"]),
        (XY, "der(x) = y; x = 1", ["stable"]),
        (PENDULUM, SWING.format(0.5), ["stable", "unstable"]),
        (PENDULUM, SWING.format(0), ["marginal", "unstable"]),
    ],
)
def test_stability(declarations, equations, verdicts):
    assert [root.stability for root in find(declarations, equations).solutions] == verdicts


def test_an_index_3_pendulum_has_the_eigenvalues_of_its_angle():
    down, up = find(PENDULUM, SWING.format(0.5)).solutions
    assert sorted(down.eigenvalues, key=np.imag) == pytest.approx(
        sorted(np.roots([1, 0.5, 9]), key=np.imag)
    )
    assert up.eigenvalues == pytest.approx(sorted(np.roots([1, 0.5, -9]), reverse=True))
