"""Warm steps, against cold solves by IPOPT with MUMPS."""

import numpy as np
import pytest
from solved import solver_of

import modelc
from modelc.solver import _warm_step

CART = """optimization M(objectiveIntegrand = x^2 + v^2 + 0.1*u^2, finalTime = 4)
    parameter Real x0 = 2, v0 = 0; input Real u(min = -1, max = 1);
    Real x(start = x0, fixed = true), v(start = v0, fixed = true);
    equation der(x) = v; der(v) = u - 0.1*sin(x); constraint u + v >= -1.3; end M;"""
MUMPS = {"linear_solver": "mumps"}


def needed_ipopt(result):
    return result.runs[0]["ipopt"] != "Not_Needed"


@pytest.mark.parametrize("shift", [0, 0.25, 0.1])
@pytest.mark.parametrize("hold", [{}, {"u": 1}])
def test_a_controller_gets_the_optima_of_cold_solves(saved, hold, shift):
    """The bound and the constraint are active at first, and are let go on the way."""
    warm, cold = (
        solver_of(saved, CART, 16, hold=hold, estimate=False, ipopt=o) for o in ({}, MUMPS)
    )
    plan, draw, skipped = warm.solve(), np.random.default_rng(0), 0
    for _ in range(14):
        state = {"x0": plan["x"][3] + draw.normal(0, 1e-3), "v0": plan["v"][3]}
        plan, expected = warm.solve(state, guess=plan, shift=shift), cold.solve(state)
        assert plan.objective == pytest.approx(expected.objective, rel=1e-6)
        assert plan["u"] == pytest.approx(expected["u"], abs=2e-3)
        assert plan.costates["x"] == pytest.approx(expected.costates["x"], abs=2e-3)
        skipped += not needed_ipopt(plan)
    assert skipped > 3


def test_a_shifted_start_is_the_rest_of_the_last_plan(saved):
    solver = solver_of(saved, CART, 16, hold={"u": 1}, estimate=False)
    plan = solver.solve()
    request = solver._default
    start = _warm_step(solver._builder, request, plan, 0.5).start
    moved = start.transcription.collocation.unpack(start.x, start.values, start.scaling).values
    for s, values in moved.items():
        if s.label in ("x", "u"):
            assert values[1:-6] == pytest.approx(plan[s.name][7:], abs=1e-8)


def test_newtons_method_does_not_settle_on_a_maximum(saved):
    text = """optimization M(objectiveIntegrand = a*u^2 + u^4 + 1e-3*u) parameter Real a = 1; input Real u; end M;"""
    solver = solver_of(saved, text, 2)
    result = solver.solve({"a": -1}, guess=solver.solve())
    assert needed_ipopt(result)
    assert result.objective == pytest.approx(-0.25, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "needed"),
    [
        ({"print_level": 0}, False),
        ({"max_iter": 200}, False),
        ({"tol": 1e-9}, False),
        ({"mu_target": 1e-6}, True),
        (MUMPS, True),
    ],
)
def test_an_option_changes_only_what_it_names(saved, options, needed):
    solver = solver_of(saved, CART, 16, ipopt=options)
    assert needed_ipopt(solver.solve({"x0": 2.001}, guess=solver.solve())) == needed


@pytest.mark.parametrize(
    ("guess", "shift", "complaint"),
    [
        (None, -1, "negative"),
        (None, np.nan, "shift"),
        ({"time": [0], "x": [1]}, 1, "earlier result"),
    ],
)
def test_a_shift_that_means_nothing_is_refused(saved, guess, shift, complaint):
    with pytest.raises(modelc.InputError, match=complaint):
        solver_of(saved, CART, 4).solve(guess=guess, shift=shift)


def test_a_refined_mesh_needs_no_ipopt_where_the_bounds_stay_as_they_are(saved):
    """By Riccati's equation the cost is sqrt(q) tanh(10 sqrt(q))."""
    text = """optimization M(objectiveIntegrand = q*x^2 + u^2, finalTime = 10)
        parameter Real q = 900; input Real u(max = 5); Real x(start = 1, fixed = true);
        equation der(x) = u; end M;"""
    result = solver_of(saved, text).solve(sensitivity=True)
    assert {run["ipopt"] for run in result.runs if run["reason"] == "refine"} == {"Not_Needed"}
    assert result.objective == pytest.approx(30, rel=1e-5)
    assert result["u"] == pytest.approx(solver_of(saved, text, ipopt=MUMPS).solve()["u"], abs=1e-5)
    assert result.sensitivity["q"] == pytest.approx(1 / 60, rel=1e-4)


def test_a_bound_that_is_let_go_is_not_exchanged_for_the_other(saved):
    text = """optimization M(objectiveIntegrand = (u - r)^2, finalTime = 1)
        parameter Real r = 1.05; input Real u(min = 0, max = 1); Real x(start = 0, fixed = true);
        equation der(x) = u; end M;"""
    solver = solver_of(saved, text, 2, hold={"u": 1})
    result = solver.solve({"r": 0.8}, guess=solver.solve())
    assert result["u"] == pytest.approx(0.8) and not needed_ipopt(result)
