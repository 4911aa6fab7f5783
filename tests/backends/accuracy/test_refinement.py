"""The error estimate and refinement, against closed forms."""

import json

import numpy as np
import pytest
from solved import codes, messages, reasons, solve, solver_of

import modelc


def boundary_layers(draw):
    """der(x) = a x + u from x0 to x1, with cost x^2 + u^2: layers of width 1/s at both ends."""
    a, x0, x1 = draw.uniform(-3, 3), draw.uniform(0.5, 2), draw.uniform(-2, 2)
    s, T = np.hypot(a, 1), 10 ** draw.uniform(1.5, 3.5)
    text = f"""optimization M(objectiveIntegrand = x^2 + u^2, finalTime = {T})
        input Real u; Real x(start = {x0}, fixed = true);
        equation der(x) = ({a})*x + u; constraint x(finalTime) = {x1}; end M;"""
    cost = (s + a) * x0**2 + (s - a) * x1**2
    return text, cost, lambda t: x0 * np.exp(-s * t) + x1 * np.exp(s * (t - T))


def bang_bang(draw):
    """The least time to cover a distance, speeding up at `up` and braking at `down`."""
    up, down, length = draw.uniform(0.3, 3, 3)
    switch = np.sqrt(2 * length * down / up / (up + down))
    T = switch * (1 + up / down)
    text = f"""optimization M(objective = finalTime, finalTime(free = true, initialGuess = 3))
        input Real u(min = {-down}, max = {up}); Real x(start = 0, fixed = true), v(start = 0, fixed = true);
        equation der(x) = v; der(v) = u; constraint x(finalTime) = {length}; v(finalTime) = 0; end M;"""
    return text, T, lambda t: np.where(t < switch, up * t**2 / 2, length - down * (T - t) ** 2 / 2)


def active_bound(draw):
    """Bryson and Denham's problem, with a wall at `wall`."""
    wall = draw.uniform(0.005, 1 / 6)
    text = f"""optimization M(objectiveIntegrand = u^2/2)
        input Real u; Real x(start = 0, fixed = true, max = {wall}), v(start = 1, fixed = true);
        equation der(x) = v; der(v) = u; constraint x(finalTime) = 0; v(finalTime) = -1; end M;"""
    return (
        text,
        4 / (9 * wall),
        lambda t: wall * (1 - np.maximum(1 - np.minimum(t, 1 - t) / (3 * wall), 0) ** 3),
    )


def jump_in_target(draw):
    """Tracking a step: the state turns within a layer on both sides of it."""
    when, width = draw.uniform(0.3, 0.7), 10 ** draw.uniform(-3.5, -2)
    text = f"""optimization M(objectiveIntegrand = (x - (if time < {when} then 0 else 1))^2 + ({width}*u)^2)
        input Real u; Real x(start = 0, fixed = true); equation der(x) = u; end M;"""
    return (
        text,
        width / 2,
        lambda t: (t > when) + np.sign(when - t + 1e-300) * np.exp(-abs(t - when) / width) / 2,
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("make", [boundary_layers, bang_bang, active_bound, jump_in_target])
def test_the_true_error_is_within_ten_times_the_tolerance(saved, make, seed):
    text, cost, state = make(np.random.default_rng(seed))
    tolerance = (1e-3, 1e-4, 1e-6)[seed % 3]
    result = solver_of(saved, text, tolerance=tolerance).solve(samples=20_001)
    assert result.diagnostics == []
    assert result.mesh["error"] <= tolerance
    assert result.objective == pytest.approx(cost, rel=10 * tolerance)
    exact = state(result.time)
    assert np.abs(result["x"] - exact).max() <= 10 * tolerance * np.abs(exact).max()


def test_a_given_mesh_is_kept_and_its_error_is_told(saved):
    text, cost, _ = boundary_layers(np.random.default_rng(1))
    result = solve(saved, text, 10)
    assert (result.mesh["elements"], result.mesh["refinements"]) == (10, 0)
    assert abs(result.objective / cost - 1) > 0.1 < result.mesh["error"]
    assert codes(result) == ["mesh-error"] and "--tolerance" in messages(result)
    assert solve(saved, text, 10, estimate=False).mesh["error"] is None
    assert solve(saved, text, 10, tolerance=1e-4).objective == pytest.approx(cost, rel=1e-4)


def test_the_estimate_matches_the_error_of_one_element(saved):
    """One implicit Euler step gives 1/1.1 for exp(-0.1), and the state's size is ten ranges."""
    text = """optimization M(objective = 1, finalTime = 0.1) Real x(start = 1, fixed = true);
        equation der(x) = -x; end M;"""
    error = (1 / 1.1 - np.exp(-0.1)) / (10 * (1 - 1 / 1.1))
    assert solve(saved, text, 1, points=1).mesh["error"] == pytest.approx(error, rel=0.02)


def test_a_stiff_but_settled_model_needs_no_refinement(saved):
    text = """optimization M(objective = x(finalTime)) Real x(start = 0, fixed = true);
        equation der(x) = cos(time) + 1e7*(sin(time) - x); end M;"""
    assert solve(saved, text).mesh["refinements"] == 0


def test_a_smooth_solution_gets_more_nodes_rather_than_more_elements(saved):
    text = """optimization M(objective = x(finalTime), finalTime = 30)
        Real x(start = 0, fixed = true), v(start = 1, fixed = true);
        equation der(x) = v; der(v) = -x; end M;"""
    result = solve(saved, text, tolerance=1e-7)
    assert result.objective == pytest.approx(np.sin(30), abs=1e-6)
    assert result.mesh["points"] > 4 * result.mesh["elements"]


def test_a_pulse_between_all_points_is_found(saved):
    text = """optimization M(objective = x(finalTime), finalTime = 100) Real x(start = 0, fixed = true);
        equation der(x) = exp(-((time - 50.55)/0.02)^2); end M;"""
    assert solve(saved, text).objective == pytest.approx(0.02 * np.pi**0.5, rel=1e-4)


def test_an_eliminated_variable_keeps_its_bound_between_the_points(saved):
    text = """optimization M(objectiveIntegrand = (x - 1)^2 + 1e-4*u^2) input Real u;
        Real x(start = 1, fixed = true), y(max = 1.2) = x + exp(-((time - 0.507)/0.002)^2);
        equation der(x) = u; end M;"""
    result = solver_of(saved, text).solve(samples=5001)
    assert result["y"].max() == pytest.approx(1.2, abs=1e-3)


SINGULAR = """optimization M(objectiveIntegrand = x^2 + v^2, finalTime = 5)
    input Real u(min = -1, max = 1); Real x(start = 0, fixed = true), v(start = 1, fixed = true);
    equation der(x) = v; der(v) = u; end M;"""


def test_the_input_of_a_singular_arc_does_not_ring(saved):
    """On the arc, v = -x and u = x."""
    result = solver_of(saved, SINGULAR).solve(samples=2001)
    arc = (result.time > 2) & (result.time < 3.5)
    assert np.abs(result["u"] - result["x"])[arc].max() < 0.03
    assert np.abs(result["u"]).max() <= 1


@pytest.mark.parametrize("text", [SINGULAR, bang_bang(np.random.default_rng(1))[0]])
def test_simulating_with_the_samples_reproduces_the_states(saved, tmp_path, text):
    result = solver_of(saved, text).solve(samples=501)
    result.save(tmp_path / "plan.csv")
    run = modelc.simulate(
        saved(text), stop=result.final_time, inputs=tmp_path / "plan.csv", tolerance=1e-9
    )
    assert len(result.time) == 501 and np.diff(result.time) == pytest.approx(
        result.final_time / 500
    )
    assert np.abs(run["x"] - result["x"]).max() < 3e-4 * np.abs(result["x"]).max()


def test_held_intervals_stay_as_their_elements_divide(saved):
    text = """optimization M(objectiveIntegrand = (x - time)^2) input Real u;
        Real x(start = 1, fixed = true); equation der(x) = 2000*(u - x); end M;"""
    result = solve(saved, text, hold={"u": 10})
    assert result.mesh["refinements"] > 0
    assert result.time[:-1][np.diff(result["u"]) != 0] == pytest.approx([0.2, 0.4, 0.6, 0.8])


def test_a_second_solve_starts_on_the_refined_mesh(saved):
    text, cost, _ = boundary_layers(np.random.default_rng(2))
    problem = modelc.compile(saved(text))
    solver = problem.transcribe()
    first = solver.solve()
    for again in (
        solver.solve(),
        solver.solve(guess=first),
        problem.transcribe(mesh=first).solve(),
    ):
        assert (len(again.runs), again.mesh["elements"]) == (1, first.mesh["elements"])
        assert again.objective == pytest.approx(cost, rel=1e-4)


def test_a_sweep_and_an_emitted_nlp_can_use_the_refined_mesh(saved):
    text, cost, _ = boundary_layers(np.random.default_rng(2))
    (run,) = modelc.sweep(saved(text), instances=1, sigma=1e-9, tolerance=1e-4, workers=1).runs
    assert run.objective == pytest.approx(cost, rel=1e-4)
    mesh = json.loads(modelc.emit(saved(text), format="nlp", tolerance=1e-4).text)["mesh"]
    assert mesh["edges"] == pytest.approx(solve(saved, text).element_errors[0].tolist())
    assert mesh["elements"] > 50


def test_refinement_that_reaches_its_limit_warns(saved, monkeypatch):
    monkeypatch.setattr("modelc.solving.refine.MOST_ROUNDS", 1)
    result = solve(saved, jump_in_target(np.random.default_rng(3))[0], tolerance=1e-8)
    assert reasons(result).count("refine") == 1 and "reached its limits" in messages(result)


def test_verify_says_when_instability_makes_its_figure_meaningless(saved):
    text = """optimization M(objectiveIntegrand = x^2 + u^2, finalTime = 10) input Real u;
        Real x(start = 1, fixed = true); equation der(x) = 3*x + u; end M;"""
    solver = solver_of(saved, text)
    result = solver.solve()
    assert result.objective == pytest.approx(3 + 10**0.5, rel=1e-4) and result.diagnostics == []
    assert solver.verify(result)["growth"] == pytest.approx(np.exp(30), rel=0.6)


def test_a_sweep_on_a_kept_mesh_says_which_optima_miss_the_tolerance(saved):
    text = """optimization M(objectiveIntegrand = x^2 + u^2) parameter Real rate = 1; input Real u;
        Real x(start = 1, fixed = true); equation der(x) = rate*(u - x); end M;"""
    rates = saved("rate\n1\n3000\n", "rates.csv")
    found = modelc.sweep(saved(text), table=rates, workers=1)
    assert ["estimated error" in run.reason for run in found.runs] == [False, True]
    assert [d.code for d in found.diagnostics] == ["mesh-error"]
