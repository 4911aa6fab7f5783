"""The controller, against closed forms, and in the loop that it is made for."""

import gc
import json
import math
import weakref
from importlib.resources import files

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import modelc
from modelc.cli.main import main

MODELS = files("modelc.testmodels")
REACTOR = MODELS / "unstable_reactor.mop"
LAG = """optimization P(objectiveIntegrand = (x - wanted)^2 + {weight}*u^2, finalTime = {stop})
  parameter Real wanted = 0; input Real u({bounds}); Real x(start = 1, fixed = true);
  {declarations}
equation {equations} constraint {constraints} end P;"""


def problem(
    saved, equations="der(x) = u;", weight=1, stop=8, bounds="", declarations="", constraints=""
):
    return modelc.compile(saved(LAG.format(**locals())))


@pytest.fixture(scope="module")
def reactor():
    return modelc.compile(REACTOR, "Control")


def test_the_reactor_is_held_at_its_unstable_point_from_a_noisy_temperature(reactor):
    controller = reactor.controller(period=0.05)
    plant = modelc.plant(REACTOR, "Reactor", parameters={"UA": 4.7e4})
    estimator = modelc.estimator(
        REACTOR, "Reactor", period=0.05, noise={"T": 0.2}, drift={"Tf": 0.5}
    )
    state, statuses = estimator.state, set()
    for k, noise in enumerate(np.random.default_rng(1).normal(0, 0.2, 300)):
        move = controller.step(state)
        true = plant.step(move.inputs, 0.05, parameters={"Tf": 353 if k >= 100 else 350})
        state = estimator.step(move.inputs, {"T": true["T"] + noise})
        statuses.add(move.status)
        assert 280 <= move.inputs["Tc"] <= 320
    assert true["c"] == pytest.approx(0.5, abs=0.02) and "fallback" not in statuses
    assert move.plan.status == "optimal" and move.plan.time[0] == pytest.approx(14.95)


def sampled_gain(period):
    """Of the regulator of an integrator, with the exact cost of a held input."""
    Q, R, S = period, period + period**3 / 3, period**2 / 2
    P = solve_discrete_are([[1]], [[period]], [[Q]], [[R]], s=[[S]])[0, 0]
    return (period * P + S) / (R + period**2 * P)


@pytest.mark.parametrize("iterations", [None, 1])
def test_it_is_the_sampled_regulator_and_follows_its_set_point(saved, iterations):
    controller, gain = problem(saved).controller(0.25, iterations=iterations), sampled_gain(0.25)
    assert controller.step({"x": 2}).inputs["u"] == pytest.approx(-2 * gain, rel=1e-5)
    controller.prepare()
    assert controller.step({"x": 1}, {"wanted": 4}).inputs["u"] == pytest.approx(3 * gain, rel=1e-5)
    assert controller.step({"x": 5}).inputs["u"] == pytest.approx(-gain, rel=1e-5)


def test_a_limit_gives_way_only_as_far_as_it_must(saved):
    compiled = problem(
        saved, weight=0.01, stop=2, bounds="min = -1, max = 1", constraints="x <= 1.5;"
    )
    controller = compiled.controller(0.1)
    pressing = controller.step({"x": 1.45}, {"wanted": 100})
    assert pressing.status == "optimal" and pressing.inputs["u"] == pytest.approx(0.5, abs=1e-5)
    beyond = controller.step({"x": 2})
    assert beyond.status == "softened" and beyond.inputs["u"] == pytest.approx(-1)
    assert beyond.softened == pytest.approx({"x <= 1.5": 0.5}, rel=1e-5)
    assert beyond.plan.final["x"] == pytest.approx(1.5, abs=1e-5)
    assert not any("$" in name for name in (*beyond.plan, *beyond.plan.parameters))


def test_bounds_of_algebraic_variables_and_final_constraints_give_way_too(saved):
    declarations = "Real y(max = 3) = 2*x;"
    compiled = problem(
        saved,
        stop=1,
        bounds="min = -1, max = 1",
        declarations=declarations,
        constraints="x(finalTime) = 0;",
    )
    move = compiled.controller(0.1).step({"x": 2})
    assert move.softened == pytest.approx({"y <= 3": 1, "x(finalTime) = 0": 1}, rel=1e-5)


def test_one_of_many_eliminated_bounds_is_found_when_it_matters(saved):
    declarations = "Real y[20](each max = 30) = {k*x for k in 1:20};"
    controller = problem(saved, weight=0.01, stop=2, declarations=declarations).controller(0.1)
    move = controller.step({"x": 1}, {"wanted": 5})
    assert move.status == "optimal" and move.plan["y[20]"].max() == pytest.approx(30, rel=1e-5)


def test_lost_measurements_and_a_passed_deadline_fall_back_on_the_plan(saved):
    controller = problem(saved, bounds="min = -5, max = 5").controller(0.25)
    planned = controller.step({"x": 2}).plan.schedule()["u"]
    for k, state in enumerate(({"x": math.nan}, {}, {"x": None}), 1):
        move = controller.step(state, {"wanted": math.nan})
        assert move.status == "fallback" and "x is not measured" in move.reason
        assert move.inputs["u"] == pytest.approx(planned[k], rel=1e-4)
    late = controller.step({"x": -3}, deadline=0)
    assert (late.status, late.reason) == ("fallback", "the deadline has passed")
    assert late.inputs["u"] == pytest.approx(planned[4], rel=1e-4)
    assert controller.step({"x": -3}).status == "optimal"
    with pytest.raises(modelc.InputError, match="no state y"):
        controller.step({"y": 1})


def test_a_state_without_a_solution_falls_back_and_the_next_recovers(saved):
    controller = problem(
        saved, "der(x) = u - sqrt(x);", stop=1, bounds="min = 0.5, max = 2"
    ).controller(0.1)
    move = controller.step({"x": -1})
    assert move.status == "fallback" and 0.5 <= move.inputs["u"] <= 2
    assert controller.step({"x": 1}).status == "optimal"


def test_moves_are_limited_and_priced_against_the_input_that_was_applied(saved):
    limited = problem(saved, weight=0.01, stop=4).controller(0.5, move_limit={"u": 0.25})
    assert [limited.step({"x": 50}).inputs["u"] for _ in range(2)] == pytest.approx([-0.25, -0.5])
    assert limited.step({"x": 50}, applied={"u": 1}).inputs["u"] == pytest.approx(0.75)
    # One period: the integral of (1 + u*t)^2 + u^2, plus 2*(u - 3)^2, is least at u = 1.65.
    priced = problem(saved, stop=1, bounds="start = 3").controller(1, move_cost={"u": 2})
    assert priced.step({"x": 1}).inputs["u"] == pytest.approx(11 / (20 / 3), rel=1e-6)


TRACKING = """optimization P(objectiveIntegrand = (u - price - sin(time))^2 + 0*x, finalTime = 2)
  input Real u, price; Real x(start = 0, fixed = true);
equation der(x) = u - x; end P;"""


def test_a_forecast_moves_on_and_is_replaced_without_a_rebuild(saved):
    forecast = {"time": np.arange(50), "price": np.arange(50) ** 2}
    controller = modelc.compile(saved(TRACKING)).controller(0.5, inputs=forecast, stepwise="price")
    nlp = controller._planner._collocation.nlp
    for k in range(12):
        new = {"time": [0, 4.5, 99], "price": [0, -7, -7]} if k == 9 else None
        mean = (math.cos(k / 2) - math.cos(k / 2 + 0.5)) / 0.5
        wanted = (-7 if k >= 9 else (k // 2) ** 2) + mean
        assert controller.step({"x": 0}, inputs=new).inputs["u"] == pytest.approx(wanted, abs=1e-5)
    assert controller._planner._collocation.nlp is nlp
    broken = controller.step({"x": 0}, inputs={"time": [0, 50, 99], "price": [0, math.nan, 1]})
    assert broken.status == "fallback" and broken.inputs["u"] < -5
    with pytest.warns(modelc.ModelcWarning, match="end rows are held"):
        controller.step({"x": 0}, time=98)


def test_a_delay_remembers_the_inputs_on_their_way(saved):
    # Dead-beat: what is already on its way counts, so x arrives at 0 and stays there.
    text = LAG.format(
        weight=1e-6,
        stop=4,
        bounds="min = -1, max = 1",
        declarations="",
        constraints="",
        equations="der(x) = delay(u, 1);",
    )
    controller, plant = modelc.compile(saved(text)).controller(0.5), modelc.plant(saved(text))
    state, course = plant.values, []
    for _ in range(10):
        state = plant.step(controller.step(state).inputs, 0.5)
        course.append(state["x"])
    assert course[:3] == pytest.approx([1, 1, 0.5], abs=1e-3)
    assert np.abs(course[5:]).max() < 0.02


def test_whole_numbers_keep_their_rules_from_step_to_step():
    data = {"time": [0, 99], "price": [1, 1], "demand": [4, 4]}
    compiled = modelc.compile(MODELS / "on_off.mop", parameters={"finalTime": 8})
    controller, plant = (
        compiled.controller(1, inputs=data),
        modelc.plant(MODELS / "on_off.mop", inputs=data),
    )
    state, schedule = plant.values, ""
    for _ in range(12):
        move = controller.step({"store": state["store"]})
        state = plant.step(move.inputs, 1)
        schedule += f"{move.inputs['on']:.0f}"
        assert move.status == "optimal" and 0 <= state["store"] <= 30
    runs = schedule.split("0")[:-1]
    assert "111" in runs or "1111" in runs
    assert all(len(run) >= 3 for run in runs if run) and state["lastRun"] >= 2.5
    assert controller.step({"store": -3}).softened["store >= 0"] == pytest.approx(3, rel=1e-4)


def test_a_switch_of_the_state_and_an_event_in_time(saved):
    equations = "der(x) = (if x < 1 then u else 2*u) + n; when time >= 0.5 then n = 1; end when;"
    declarations = "Integer n(start = 0, fixed = true);"
    compiled = problem(saved, equations, weight=1e-6, stop=1, declarations=declarations)
    controller = compiled.controller(0.5)
    moves = [controller.step({"x": 3}, {"wanted": 3}) for _ in range(3)]
    assert [move.inputs["u"] for move in moves] == pytest.approx([0, -0.5, -0.5], abs=1e-3)


def test_events_that_change_nothing_leave_one_nlp(saved):
    equations = "der(x) = u; when sample(0, 0.3) then n = pre(n) + 1; end when;"
    controller = problem(saved, equations, declarations="Integer n;").controller(0.25, iterations=1)
    move = controller.step({"x": 1, "n": 3})
    assert move.inputs["u"] == pytest.approx(-sampled_gain(0.25), rel=1e-5)


def test_the_steps_stay_right_while_the_limits_that_hold_keep_changing(reactor):
    controller, random = reactor.controller(0.05), np.random.default_rng(0)
    for _ in range(6):
        state = {"c": random.normal(0.44, 0.005), "T": random.uniform(351, 352.5)}
        move = controller.step(state, {"wanted": 0.42})
        solver = reactor.transcribe(40, hold={"Tc": 1}, estimate=False)
        plain = solver.solve({"wanted": 0.42}, initial=state)
        assert move.status == "optimal" and move.plan["T"].max() == pytest.approx(353)
        assert move.plan.objective == pytest.approx(plain.objective, rel=1e-5)


def test_states_go_by_their_aliases_and_replace_the_initial_equations(saved):
    text = """optimization P(objectiveIntegrand = y^2 + u^2, finalTime = 8)
      input Real u; Real x, y = -x;
    initial equation y = 3; equation der(x) = u; end P;"""
    move = modelc.compile(saved(text)).controller(0.25).step({"y": 2})
    assert move.inputs["u"] == pytest.approx(2 * sampled_gain(0.25), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "period", "words"),
    [
        (("finalTime = 8", "finalTime(free = true)"), 1, "cannot be free"),
        (("constraint", "constraint x(3) = 0;"), 1, "count the time"),
        (("", ""), 9, "longer than the horizon"),
        (("", ""), 0, "above 0"),
    ],
)
def test_what_is_no_controller_is_refused(saved, change, period, words):
    text = LAG.format(
        weight=1, stop=8, bounds="", declarations="", equations="der(x) = u;", constraints=""
    )
    with pytest.raises(modelc.InputError, match=words):
        modelc.compile(saved(text.replace(*change))).controller(period)


def test_a_kept_result_does_not_keep_its_nlp_alive(reactor):
    solver, controller = reactor.transcribe(elements=10), reactor.controller(0.2)
    kept = [solver.solve(), controller.step({"c": 0.52, "T": 349}).plan]
    alive = [
        weakref.ref(each.nlp)
        for each in (solver.transcription.collocation, controller._planner._collocation)
    ]
    del solver, controller
    gc.collect()
    assert [each() for each in alive] == [None, None]
    assert all(
        len(result.costates["c"]) == len(result.time) and result.multipliers for result in kept
    )


def test_the_command_closes_the_loop_and_saves_plots_and_reports_it(saved, tmp_path, capsys):
    names = {"--output": "loop.csv", "--plot": "loop.svg", "--report": "loop.html"}
    words = ["control", str(REACTOR), "--period", "0.05", "--stop", "3", "--plant-set", "UA=4.7e4"]
    words += [
        "--noise",
        "T=0.2",
        "--drift",
        "Tf=0.5",
        "--disturb",
        saved("time,Tf\n1,353\n", "feed.csv"),
    ]
    words += [x for flag, name in names.items() for x in (flag, str(tmp_path / name))]
    assert main([*words, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert [step["time"] for step in answer["steps"]] == pytest.approx(0.05 * np.arange(60))
    assert (answer["parameters"]["UA"], answer["parameters"]["Tf"]) == (4.7e4, 353)
    assert answer["final"]["c"] == pytest.approx(0.5, abs=0.02) and answer["residual"] < 1e-6
    header = (tmp_path / "loop.csv").read_text().splitlines()[0].split(",")
    assert {"Tc", "estimate.Tf", "measured.T", "controller.status", "controller.seconds"} <= {
        *header
    }
    assert "60 optimal" in (tmp_path / "loop.html").read_text()


def test_the_cost_of_a_closed_loop_is_the_regulators(saved):
    path = problem(saved).source.span.file
    history, gain = modelc.closed_loop(path, period=0.25, stop=10), sampled_gain(0.25)
    stage = 0.25 - gain * 0.25**2 + gain**2 * (0.25 + 0.25**3 / 3)
    assert history.cost == pytest.approx(stage / (1 - (1 - 0.25 * gain) ** 2), rel=1e-5)
