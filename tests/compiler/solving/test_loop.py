"""The solve loop: its answers and budgets, and that a solve leaves nothing behind."""

import math
import os
import signal
from pathlib import Path

import pytest
from solved import codes, failure, messages, reasons, solve, solver_of, warnings

import modelc
from modelc.solving import budget

CLASSIC = Path(__file__).parents[3] / "testmodels" / "classic"
LAYERS = """optimization M(objectiveIntegrand = x^2 + u^2, finalTime = 1000) input Real u;
    Real x(start = 1, fixed = true); equation der(x) = u; end M;"""
KINKED = """optimization M(objectiveIntegrand = u^2 + y^2) parameter Real goal = 0.5;
    input Real u(min = -2, max = 2); Real x(start = 0, fixed = true), y(max = 3) = 2*u;
    equation der(x) = min(u, 1); constraint x(finalTime) = goal; end M;"""


def test_a_solve_after_a_failed_one_is_as_before_it(saved):
    def trace(result):
        runs = [(run["reason"], run["iterations"]) for run in result.runs]
        return result.objective, result.nlp, result.dae, runs, result["u"].tolist()

    solver = solver_of(saved, KINKED)
    before, nlp = solver.solve(), solver.nlp
    failed = failure(solver, parameters={"goal": 1.9}).result
    assert "round" in reasons(failed) and solver.nlp is nlp
    assert trace(solver.solve()) == trace(before)
    assert before.objective == pytest.approx(5 * 0.5**2)


def test_the_same_problem_takes_the_same_runs_however_slow_the_clock(saved, monkeypatch):
    first, ticks = solve(saved, LAYERS), iter(range(0, 10**9, 1000))
    monkeypatch.setattr(budget.time, "monotonic", lambda: next(ticks))
    again = solve(saved, LAYERS)
    assert (again.objective, again.iterations) == (first.objective, first.iterations)


def test_a_broken_bound_keeps_its_variable(saved):
    text = """optimization M(objectiveIntegrand = (u - 3)^2) input Real u;
        Real y(max = 6); equation y = 3*u; end M;"""
    result = solve(saved, text, 5)
    assert (result.objective, result.dae["algebraic"]) == (pytest.approx(1), 1)
    assert "keeps y: its bound is active" in [run["detail"] for run in result.runs]
    assert result.iterations == sum(run["iterations"] for run in result.runs)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}, {"tol": 1e-6}, {"acceptable_tol": 1e-3}])
def test_a_tiny_cost_is_found_whatever_tolerance_ipopt_is_given(saved, options):
    text = """optimization M(objectiveIntegrand = u^2) input Real u(initialGuess = 1);
        Real x(start = 0, fixed = true, min = 0); equation der(x) = u; constraint x(finalTime) >= 1e-5; end M;"""
    result = solve(saved, text, ipopt=options)
    assert result.objective == pytest.approx(1e-10, rel=1e-4, abs=0)


def test_a_fit_sees_a_small_variation_on_a_large_value(saved):
    text = """optimization M(finalTime = 10) parameter Real rate(free = true, initialGuess = 2);
        Real p(start = 1e10 + 30, fixed = true); equation der(p) = -rate*(p - 1e10); end M;"""
    data = {"time": [*range(1, 11)], "p": [1e10 + 30 * math.exp(-0.4 * t) for t in range(1, 11)]}
    result = solve(saved, text, compiling={"fit": data})
    assert result.parameters["rate"] == pytest.approx(0.4, rel=1e-5)


@pytest.mark.parametrize("horizon", [10, 30, 45])
def test_a_state_may_grow_over_many_orders_of_magnitude(saved, horizon):
    """It pays to invest until one unit of time before the end."""
    text = f"""optimization M(objectiveIntegrand = -(1 - u)*x, finalTime = {horizon})
        input Real u(min = 0, max = 1); Real x(start = 1, fixed = true); equation der(x) = u*x; end M;"""
    result = solve(saved, text)
    assert result.objective == pytest.approx(-math.exp(horizon - 1), rel=2e-4)
    assert warnings(result) == [] and result.iterations < 400


def test_a_pendulum_in_cartesian_coordinates_passes_where_its_states_are_singular(saved):
    """Without gravity, turning by 2.5 rad from rest costs 3*2.5^2."""
    text = """optimization M(objectiveIntegrand = torque^2) input Real torque;
        Real x(start = 0, fixed = true), vx(start = 0, fixed = true), y(start = -1), vy, force;
        equation der(x) = vx; der(y) = vy; x^2 + y^2 = 1;
        der(vx) = -force*x - torque*y; der(vy) = -force*y + torque*x;
        constraint y(finalTime) = -cos(2.5); end M;"""
    result = solve(saved, text)
    assert (result.objective, warnings(result)) == (pytest.approx(3 * 2.5**2, rel=1e-4), [])
    assert result["x"] ** 2 + result["y"] ** 2 == pytest.approx(1, abs=1e-6)
    assert not any("$" in name for name in result)


def test_the_json_and_the_report_show_the_runs(saved, tmp_path):
    solver = solver_of(saved, KINKED, 5)
    again = solver.solve(guess=solver.solve())
    assert [run["reason"] for run in again.to_json()["runs"]] == ["warm"]
    modelc.report(tmp_path / "report.html", solver, again)
    assert "<td>an earlier result</td>" in (tmp_path / "report.html").read_text("utf-8")


@pytest.fixture
def clock(monkeypatch):
    """It stands still until a test moves it."""
    now = [0.0]
    monkeypatch.setattr(budget.time, "monotonic", lambda: now[0])
    return now


def test_the_time_limit_returns_the_last_verified_optimum(saved, clock):
    def watch(text):
        clock[0] += 100 * text.startswith("mesh refinement")

    result = solver_of(saved, LAYERS).solve(time_limit=10, status=watch)
    assert (result.status, result.mesh["elements"]) == ("optimal", 50)
    assert warnings(result) == ["time-limit", "mesh-error"]
    assert result.objective == solve(saved, LAYERS, 50).objective
    assert "may need more elements" in messages(result)


def test_the_time_limit_before_any_optimum_leaves_the_answer_unknown(saved, clock):
    def watch(iteration, cost):
        clock[0] += 4

    caught = failure(solver_of(saved, KINKED), time_limit=10, progress=watch)
    assert (caught.status, caught.exit_code, caught.result.iterations) == ("unknown", 3, 2)
    assert "time-limit" in codes(caught)


def test_ctrl_c_returns_the_last_verified_optimum(saved):
    def press(text):
        if text.startswith("mesh refinement") and "iteration 0" in text:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = solver_of(saved, LAYERS).solve(status=press)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, warnings(result)[0]) == ("optimal", "interrupted")


def test_the_status_tells_the_stage_the_mesh_and_the_best_cost(saved):
    said = []
    result = solver_of(saved, LAYERS).solve(status=said.append)
    assert said[0] == "starting points: 50 elements, iteration 0"
    assert said[-1].startswith(f"mesh refinement: {result.mesh['elements']} elements")
    assert float(said[-1].split("best cost")[1]) == pytest.approx(result.runs[-2]["objective"])


@pytest.mark.parametrize(
    "bad", [{"starts": 0}, {"starts": 1.5}, {"time_limit": 0}, {"time_limit": "1"}]
)
def test_a_budget_that_means_nothing_is_refused(saved, bad):
    with pytest.raises(modelc.InputError, match=next(iter(bad))):
        solver_of(saved, LAYERS, 3).solve(**bad)
