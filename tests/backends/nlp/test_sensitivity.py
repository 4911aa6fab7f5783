"""Sensitivities, costates and multipliers, against the derivatives of closed-form costs."""

import pickle

import numpy as np
import pytest
from solved import solve, solver_of

MOVE = "input Real u{}; Real x(start = x0, fixed = true{}); equation der(x) = {};"
PROBLEMS = {
    "bound to others": (
        "objectiveIntegrand = u^2, finalTime = T) parameter Real T = 2, h = 1.5, x0 = 2*h, k = 0.5;"
        + MOVE.format("", "", "k*u")
        + "constraint x(finalTime) = 0;",
        lambda T=2, h=1.5, k=0.5: (2 * h / k) ** 2 / T,
    ),
    "bounds and a free horizon": (
        "objective = finalTime, finalTime(free = true)) parameter Real x0 = 1, most = 2, goal = 4;"
        + MOVE.format("(min = 0, max = most)", "", "u")
        + "constraint x(finalTime) = goal;",
        lambda x0=1, most=2, goal=4: (goal - x0) / most,
    ),
    "a switch": (
        "objectiveIntegrand = u^2, startTime = t0, finalTime = T) parameter Real t0 = 0.5, T = 3, x0 = 1, on = 1.23;"
        + MOVE.format("", "", "if time < on then u else 2*u")
        + "constraint x(finalTime) = 0;",
        lambda t0=0.5, T=3, x0=1, on=1.23: x0**2 / (on - t0 + 4 * (T - on)),
    ),
    "a switch in a free horizon": (
        "objective = finalTime, finalTime(free = true, initialGuess = 3)) parameter Real x0 = 1, on = 1.2;"
        + MOVE.format("(min = 0, max = 1)", "", "if time < on then u else 3*u")
        + "constraint x(finalTime) = 8;",
        lambda x0=1, on=1.2: on + (8 - x0 - on) / 3,
    ),
    "a waypoint": (
        "objectiveIntegrand = u^2, finalTime = T) parameter Real T = 2, x0 = 0, at = 0.77, way = 3;"
        + MOVE.format("", "", "u")
        + "constraint x(at) = way; x(finalTime) = 1;",
        lambda T=2, at=0.77, way=3: way**2 / at + (way - 1) ** 2 / (T - at),
    ),
    "a value and a rate inside an element": (
        "objective = x(at) + v(at), finalTime = T) parameter Real T = 2, x0 = 1, at = 0.77; Real v = der(x);"
        + MOVE.format("(min = 0, max = 0)", "", "cos(time) + u"),
        lambda T=2, x0=1, at=0.77: x0 + np.sin(at) + np.cos(at),
    ),
    "a state's bound": (
        "objectiveIntegrand = (x - 2)^2, finalTime = T) parameter Real T = 3, x0 = 0, top = 1;"
        + MOVE.format("(min = -1, max = 1)", ", max = top", "u"),
        lambda T=3, x0=0, top=1: (
            ((2 - x0) ** 3 - (2 - top) ** 3) / 3 + (2 - top) ** 2 * (T - top + x0)
        ),
    ),
}


def slopes_of(cost):
    names = cost.__code__.co_varnames[: cost.__code__.co_argcount]
    pairs = zip(names, cost.__defaults__, strict=True)
    return {n: (cost(**{n: x + 1e-6}) - cost(**{n: x - 1e-6})) / 2e-6 for n, x in pairs}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_sensitivity_is_the_derivative_of_the_optimal_cost(saved, name):
    text, cost = PROBLEMS[name]
    result = solver_of(saved, f"optimization M({text} end M;", tolerance=1e-6).solve(
        sensitivity=True
    )
    expected = slopes_of(cost)
    assert result.objective == pytest.approx(cost(), rel=1e-5)
    assert {n: result.sensitivity[n] for n in expected} == pytest.approx(
        expected, rel=1e-3, abs=1e-3
    )


def test_data_stay_in_time_as_the_horizon_changes(saved):
    """The cost is T^2/2 from the input, and 1 from the fit."""
    text = """optimization M(objective = x(finalTime), finalTime = 2) input Real w;
        Real x(start = 0, fixed = true); equation der(x) = w; end M;"""
    fit = {"fit": {"time": [0.9], "x": [1.405]}}
    solver = solver_of(saved, text, compiling=fit, inputs={"time": [-1, 5], "w": [-1, 5]})
    assert solver.solve(sensitivity=True).sensitivity["finalTime"] == pytest.approx(2)


def test_the_costate_of_a_regulator(saved):
    """The cost that is left at time t is tanh(T - t) x^2."""
    text = """optimization M(objectiveIntegrand = x^2 + u^2, finalTime = 2) input Real u;
        Real x(start = 300, fixed = true), minus = -x; equation der(x) = u; end M;"""
    for result in (solve(saved, text), solver_of(saved, text).solve(samples=7)):
        expected = 2 * np.tanh(2 - result.time) * result["x"]
        assert result.costates["x"] == pytest.approx(expected, abs=1e-2)
        assert pickle.loads(pickle.dumps(result)).costates["minus"] == pytest.approx(
            -expected, abs=1e-2
        )


def test_multipliers_are_in_the_models_units_under_its_names(saved):
    text = """optimization M(objective = (p - 5)^2, objectiveIntegrand = (u - 30)^2 + (w - 3)^2 + a^2, finalTime = 4)
        parameter Real p(free = true, max = 2); input Real u(max = 10), w, a;
        Real x(start = 0, fixed = true), y(min = -100) = 2*u; equation der(x) = a;
        constraint 2*w <= 2; x(finalTime) = 8; end M;"""
    found = solve(saved, text).multipliers
    assert found["u.max"] == pytest.approx(40, rel=1e-5)
    assert found["2*w <= 2"] == pytest.approx(2, rel=1e-5)
    assert (found["p.max"], found["x(finalTime) = 8"]) == pytest.approx((6, -4), rel=1e-5)
    assert not found["y.min"].any()
