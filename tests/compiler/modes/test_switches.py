"""Switches that the state decides, against closed forms."""

import json
import math
from importlib.resources import files

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import modelc
from modelc.cli.main import main

MODELS = files("modelc.testmodels")


def optimum(saved, text, solve=None, **transcription):
    return modelc.compile(saved(text)).transcribe(**transcription).solve(**(solve or {}))


def times(result):
    return [each["time"] for each in result.switches]


def codes(result):
    return {d.code for d in result.diagnostics}


GAIN = """optimization P({cost})
  input Real u({bounds});
  Real x(start = 0, fixed = true);
equation
  der(x) = if x < 1 then u else 2*u;
constraint
  x(finalTime) = 2;
end P;"""
EFFORT = GAIN.format(cost="objectiveIntegrand = u^2", bounds="min = -5, max = 5")


def test_the_time_of_a_crossing_is_optimized(saved):
    result = optimum(saved, EFFORT)
    assert result.objective == pytest.approx(2.25, rel=1e-6)
    (switch,) = result.switches
    assert switch["time"] == pytest.approx(2 / 3, rel=1e-5)
    assert (switch["condition"], switch["line"], switch["sliding"]) == ("x < 1", 5, False)
    assert not codes(result) and not any("$" in name for name in (*result, *result.parameters))


def test_a_switch_under_a_free_horizon(saved):
    cost = "objective = finalTime, finalTime(free = true, min = 0.1)"
    result = optimum(saved, GAIN.format(cost=cost, bounds="min = -1, max = 1"))
    assert (result.objective, *times(result)) == pytest.approx((1.5, 1), rel=1e-5)


def test_a_switch_passes_the_edges_of_a_held_input(saved):
    # With u held at a in [0, 0.5] and at b after it, x passes 1 in the second half: a + 2*b = 3.
    result = optimum(saved, EFFORT, elements=20, hold={"u": 10})
    assert result.schedule()["u"] == pytest.approx([1.5, 1.5], rel=1e-5)
    assert result.objective == pytest.approx(2.25, rel=1e-6)


def test_new_parameters_start_from_the_order_of_an_earlier_answer(saved):
    text = EFFORT.replace("2*u", "gain*u").replace("  input", "  parameter Real gain = 2;\n  input")
    solver = modelc.compile(saved(text)).transcribe()
    first = solver.solve()
    again = solver.solve({"gain": 4}, guess=first, sensitivity=True)
    assert again.objective == pytest.approx((1 + 1 / 4) ** 2, rel=1e-6)
    assert again.sensitivity["gain"] == pytest.approx(-2 * 1.25 / 16, rel=1e-4)
    assert len(again.runs) < len(first.runs)
    assert solver.solve(initial={"x": 0.5}).objective == pytest.approx(1, rel=1e-6)
    assert solver.solve(initial={"x": 1.5}).switches == []


def test_a_boolean_variable_carries_the_condition(saved):
    text = EFFORT.replace("if x < 1", "if low").replace(
        "equation", "  Boolean low = x < 1;\nequation"
    )
    result = optimum(saved, text)
    assert result.objective == pytest.approx(2.25, rel=1e-6)
    away = np.abs(result["x"] - 1) > 1e-6
    assert (result["low"] == (result["x"] < 1))[away].all()


def test_a_cost_that_jumps_with_the_state(saved):
    # 1/t + 1/(2 - t) + 3*(2 - t) has its least where the state waits below 1.
    text = """optimization P(objectiveIntegrand = u^2 + (if x > 1 then 3 else 0), finalTime = 2)
      input Real u; Real x(start = 0, fixed = true);
    equation der(x) = u; constraint x(finalTime) = 2; end P;"""
    best = minimize_scalar(lambda t: 1 / t + 1 / (2 - t) + 3 * (2 - t), bounds=(0.1, 1.9))
    result = optimum(saved, text)
    assert (result.objective, *times(result)) == pytest.approx((best.fun, best.x), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "cost", "switches"),
    [
        ("bounce", 2.02561393, 1),
        ("dry_friction", 6, None),
        ("overflow", 4, 1),
        ("thermostat", 142.409144, None),
    ],
)
def test_simulating_the_optimal_inputs_gives_the_same_switches(name, cost, switches):
    solver = modelc.compile(MODELS / f"{name}.mop").transcribe()
    result = solver.solve()
    assert result.objective == pytest.approx(cost, rel=1e-5)
    assert switches in (None, len(result.switches))
    assert "switch-order" not in codes(result)
    assert solver.verify(result)["error"] < 1e-3


def test_dry_friction_sticks_for_half_of_the_time():
    result = modelc.compile(MODELS / "dry_friction.mop").transcribe().solve(samples=2001)
    assert np.mean(result["v"] > 1e-5) == pytest.approx(0.5, abs=0.01)


BALL = """optimization P(objectiveIntegrand = u^2, finalTime = {stop})
  input Real u; Real h(start = 1, fixed = true), v(start = 0, fixed = true);
equation
  der(h) = v; der(v) = u - 10;
  when h <= 0 then reinit(v, -0.8*pre(v)); end when;
constraint {goal}
end P;"""


def test_a_ball_that_is_left_alone_bounces_where_it_must(saved):
    result = optimum(saved, BALL.format(stop=2, goal="h(finalTime) >= -1;"))
    first = math.sqrt(0.2)
    assert times(result) == pytest.approx([first, 2.6 * first, 3.88 * first], rel=1e-4)
    assert result.objective == pytest.approx(0, abs=1e-8)


def test_a_fit_finds_the_restitution(saved):
    text = """optimization P(finalTime = 1)
      parameter Real e(free = true, min = 0.2, max = 1, initialGuess = 0.5);
      Real h(start = 1, fixed = true), v(start = 0, fixed = true);
    equation
      der(h) = v; der(v) = -10;
      when h <= 0 then reinit(v, -e*pre(v)); end when;
    end P;"""
    t, first = np.linspace(0, 1, 21), math.sqrt(0.2)
    h = np.where(t < first, 1 - 5 * t**2, 7 * first * (t - first) - 5 * (t - first) ** 2)
    result = modelc.compile(saved(text), fit={"time": t, "h": h}).transcribe().solve()
    assert result.parameters["e"] == pytest.approx(0.7, rel=1e-5)
    assert list(result.estimates) == ["e"]


def test_a_state_leaves_a_surface_where_the_data_jump(saved):
    # The tank is full at time 1, spills until the inflow ends at 2, and then drains.
    text = """optimization P(objectiveIntegrand = spill + (drain - 1)^2*1e3, finalTime = 2.5)
      parameter Real drain(free = true, min = 0, max = 1, initialGuess = 0.8);
      input Real inflow; Real level(start = 0, fixed = true);
      Real spill = if level > 1 then 5 else 0;
    equation der(level) = inflow - drain - spill; end P;"""
    data = {"time": [0, 2, 2, 2.5], "inflow": [2, 2, 0, 0]}
    result = optimum(saved, text, inputs=data)
    assert (result.objective, result.final["level"]) == pytest.approx((1, 0.5), rel=1e-4)
    assert times(result) == pytest.approx([1, 2], rel=1e-4)
    assert [each["sliding"] for each in result.switches] == [True, False]


def test_beside_a_delay_a_jump_is_left_to_the_plain_loop_and_an_event_is_refused(saved):
    text = EFFORT.replace("if x < 1 then u else 2*u", "if x < 3 then delay(u, 0.2) else 0")
    result = optimum(saved, text.replace("min = -5", "start = 0, fixed = true, min = -5"))
    assert result.objective == pytest.approx(4 / 0.8, rel=1e-4)
    ball = BALL.format(stop=0.9, goal="h(finalTime) = 0.9;").replace("u - 10", "delay(u, 0.1) - 10")
    with pytest.raises(modelc.InputError, match="a delay needs"):
        optimum(saved, ball)


def test_a_mode_that_ties_states_gets_its_own_index_reduction(saved):
    # The clutch passes 1 until the speeds meet. With a constant torque a, they meet at 2/(2 - a).
    text = """optimization P(objectiveIntegrand = a^2, finalTime = 3)
      input Real a;
      Real w1(start = 2, fixed = true), w2(start = 0, fixed = true), tau;
      Boolean locked(start = false, fixed = true);
    equation
      der(w1) = a - tau; der(w2) = tau;
      when w1 <= w2 then locked = true; end when;
      if locked then w1 = w2; else tau = 1; end if;
    constraint w2(finalTime) = 1.75; end P;"""
    result = optimum(saved, text)
    assert result.objective == pytest.approx(0.75, rel=1e-5)
    assert times(result) == pytest.approx([4 / 3], rel=1e-4)
    assert result.final["tau"] == pytest.approx(0.25, rel=1e-4)


def test_counters_and_sampled_values_follow_the_switches(saved):
    # The level is reset each time it reaches 1. Two resets fall in the horizon, at 1/r and 2/r.
    text = """optimization P(objective = (last(finalTime) - 0.8)^2 + 1e-3*n(finalTime))
      parameter Real r(free = true, min = 1.5, max = 2.9, initialGuess = 2.2);
      Real x(start = 0, fixed = true);
      Integer n(start = 0, fixed = true); discrete Real last(start = 0, fixed = true);
    equation
      der(x) = r;
      when x >= 1 then reinit(x, 0); n = pre(n) + 1; last = time; end when;
    constraint r >= 2.1; end P;"""
    result = optimum(saved, text)
    assert (result.parameters["r"], result.final["n"]) == pytest.approx((2.5, 2), rel=1e-4)


def test_two_switches_change_their_order(saved):
    # At the guess x passes its threshold first. Each alone is the problem of the gain.
    text = """optimization P(objectiveIntegrand = u^2 + w^2)
      input Real u(initialGuess = 3), w(initialGuess = 1.2);
      Real x(start = 0, fixed = true), y(start = 0, fixed = true);
    equation
      der(x) = if x < 1 then u else 4*u; der(y) = if y < 1 then w else w/2;
    constraint x(finalTime) = 2; y(finalTime) = 2; end P;"""
    result = optimum(saved, text, guess={"time": [0, 1], "u": [3, 3], "w": [1.2, 1.2]})
    assert result.objective == pytest.approx(1.25**2 + 9, rel=1e-6)
    assert times(result) == pytest.approx([1 / 3, 0.8], rel=1e-4)


def test_a_sampled_thermostat_switches_at_its_ticks(saved):
    # Heating at rate p from 0, it is switched off at the first whole time with x above 2.5.
    text = """optimization P(objective = (x(finalTime) - 3.3)^2, finalTime = 4.5)
      parameter Real p(free = true, min = 0.9, max = 1.2, initialGuess = 1);
      Real x(start = 0, fixed = true); Boolean on(start = true, fixed = true);
    equation
      when sample(0, 1) then on = x < 2.5; end when;
      der(x) = if on then p else 0;
    end P;"""
    result = optimum(saved, text)
    assert result.parameters["p"] == pytest.approx(1.1, rel=1e-4)


def test_an_unstable_model_is_solved_without_a_simulation_to_follow(saved):
    # Holding x at 0 costs nothing, and the last stretch is that of the linear problem.
    text = """optimization P(objectiveIntegrand = u^2 + x^2, finalTime = 30)
      input Real u; Real x(start = 2, fixed = true);
    equation der(x) = x + (if x > 1 then u else 2*u); end P;"""
    upper, lower = 1 + math.sqrt(2), (1 + math.sqrt(5)) / 4
    assert optimum(saved, text).objective == pytest.approx(3 * upper + lower, rel=2e-4)


def test_branches_that_meet_are_no_switch(saved):
    text = EFFORT.replace("if x < 1 then u else 2*u", "if x < 1 then u else x*u")
    solver = modelc.compile(saved(text)).transcribe()
    assert type(solver) is modelc.Solver and solver.solve().switches is None


def test_no_event_leaves_a_jump_to_the_plain_loop(saved):
    text = EFFORT.replace("if x < 1", "if noEvent(x < 1)")
    assert type(modelc.compile(saved(text)).transcribe()) is modelc.Solver


@pytest.mark.parametrize(
    ("equations", "code", "line"),
    [
        ("on = x < 0.5 or pre(on) and x < 0.5001;\n der(x) = if on then p else -p;", "limit", 5),
        (
            "when x > 0.5 then on = false; elsewhen x < 0.5 then on = true; end when;\n der(x) = if on then p else -p;",
            "chattering",
            5,
        ),
    ],
)
def test_chattering_and_too_many_switches_are_refused_with_their_line(saved, equations, code, line):
    text = f"""optimization P(objectiveIntegrand = x^2, finalTime = 2)
      parameter Real p(free = true, min = 1, max = 2);
      Real x(start = 0, fixed = true); Boolean on(start = true, fixed = true);
    equation
      {equations}
    end P;"""
    with pytest.raises(modelc.InputError) as refusal:
        optimum(saved, text)
    first = refusal.value.diagnostics[0]
    assert first.code in (code, "limit") and first.span.line == line and "0.5" in first.message


def test_a_goal_that_no_order_reaches_is_infeasible(saved):
    with pytest.raises(modelc.SolveError) as failure:
        optimum(saved, GAIN.format(cost="objectiveIntegrand = u^2", bounds="min = -1, max = 1"))
    assert failure.value.status == "infeasible"
    assert not any("$" in d.message for d in failure.value.diagnostics)


def test_the_command_lists_draws_and_reports_the_switches(saved, tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("a.svg", "a.html", "a.csv")]
    options = [
        x for pair in zip(("--plot", "--report", "--output"), files, strict=True) for x in pair
    ]
    assert main([saved(EFFORT), "--json", "--verify", *options]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["switches"][0]["time"] == pytest.approx(2 / 3, rel=1e-5)
    assert answer["verification"]["error"] < 1e-4
    assert "switch" in (tmp_path / "a.svg").read_text()
    assert "$" not in (tmp_path / "a.csv").read_text()
