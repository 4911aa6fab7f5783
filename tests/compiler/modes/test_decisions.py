"""Whole-number decisions, against enumeration and closed forms."""

import json
import math
from importlib.resources import files
from itertools import groupby, product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import modelc
from modelc.cli.main import main

MODELS = files("modelc.testmodels")


def optimum(saved, text, solve=None, **transcription):
    return modelc.compile(saved(text)).transcribe(**transcription).solve(**(solve or {}))


PLANT = """optimization P(objective = {start_cost}*starts(finalTime),
    objectiveIntegrand = price*(if on then 1 else 0) + {curvature}*(store - 2)^2, finalTime = {count})
  input Boolean on({before}); input Real price, demand;
  Real store(start = 2, fixed = true, min = 0, max = {room});
  Integer starts(start = 0, fixed = true);
  discrete Real startedAt(start = -99, fixed = true), stoppedAt(start = -99, fixed = true);
  discrete Real run(start = 99, fixed = true), rest(start = 99, fixed = true);
equation
  der(store) = (if on then 2 else 0) - demand;
  when on then starts = pre(starts) + 1; startedAt = time; rest = time - pre(stoppedAt); end when;
  when not on then stoppedAt = time; run = time - pre(startedAt); end when;
constraint
  run >= {least_run}; rest >= {least_rest}; starts <= {most_starts};
  store(finalTime) >= 1.5;
end P;"""


def cost_by_hand(schedule, price, demand, was_off, **given):
    """Infinite for a schedule that breaks a rule."""
    runs = [(on, len(list(group))) for on, group in groupby(schedule)]
    counted = runs if was_off and schedule[0] else runs[1:]
    starts = sum(on for on, _ in counted)
    if any(n < given["least_run" if on else "least_rest"] for on, n in counted[:-1]):
        return math.inf
    store = 2 + np.append(0, np.cumsum(2 * np.array(schedule) - demand))
    if (
        starts > given["most_starts"]
        or store.min() < 0
        or store.max() > given["room"]
        or store[-1] < 1.5
    ):
        return math.inf
    a, b = store[:-1] - 2, store[1:] - 2
    squares = (a * a + a * b + b * b).sum() / 3
    return given["start_cost"] * starts + price @ schedule + given["curvature"] * squares


@pytest.mark.parametrize("seed", range(12))
def test_small_random_schedules_agree_with_enumeration(saved, seed):
    random, count = np.random.default_rng(seed), 9
    price, demand = random.uniform(0.2, 1, count), random.uniform(0.3, 1.5, count)
    given = {
        "start_cost": round(random.uniform(0, 0.5), 2),
        "curvature": 0.2 * (seed % 3 == 2),
        "room": random.integers(4, 8),
        "least_run": random.integers(1, 4),
        "least_rest": random.integers(1, 4),
        "most_starts": random.integers(1, 4),
    }
    was_off = bool(seed % 2)
    best = min(
        cost_by_hand(s, price, demand, was_off, **given) for s in product((0, 1), repeat=count)
    )
    text = PLANT.format(count=count, before="start = false, fixed = true" * was_off, **given)
    data = {"time": range(count + 1), "price": [*price, 0], "demand": [*demand, 0]}
    solver = modelc.compile(saved(text)).transcribe(count, inputs=data, stepwise="*")
    if best == math.inf:
        with pytest.raises(modelc.SolveError) as failure:
            solver.solve()
        assert failure.value.status == "infeasible"
        return
    result = solver.solve()
    assert result.objective == pytest.approx(best, rel=1e-6)
    chosen = [int(x) for x in result.schedule()["on"]]
    assert cost_by_hand(chosen, price, demand, was_off, **given) == pytest.approx(best, rel=1e-6)
    assert result.integers["proven"] and result.relaxed_objective <= best + 1e-6


def test_a_plan_replays_in_the_simulator_and_is_drawn_in_steps(tmp_path, capsys):
    model, data = str(MODELS / "on_off.mop"), str(MODELS / "on_off.csv")
    plan, schedule = str(tmp_path / "plan.csv"), tmp_path / "schedule.csv"
    options = ["--input", data, "--stepwise", "*", "--elements", "24", "--json"]
    assert main([model, *options, "--output", plan, "--schedule", str(schedule)]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["objective"] == pytest.approx(7.92, rel=1e-6) and not answer["diagnostics"]
    assert answer["integers"]["proven"] and answer["integers"]["gap"] == 0
    assert answer["dae"]["inputs"] == 3
    assert len(schedule.read_text().splitlines()) == 25
    replayed = modelc.simulate(model, inputs=plan).final
    assert replayed["starts"] == answer["final"]["starts"] == 3
    assert replayed["store"] == pytest.approx(answer["final"]["store"], rel=1e-4)
    result = modelc.compile(model).transcribe(24, inputs=data, stepwise="*").solve()
    time, on = result.plot(show="on").axes[0].lines[0].get_data()
    assert set(on) == {0, 1} and (np.diff(time)[np.diff(on) != 0] == 0).all()


STAGES = """optimization P(objectiveIntegrand = (level - 1.3)^2 + 0.02*n^2, finalTime = 5)
  {declaration}
  Real level(start = 0.4, fixed = true, min = 0.01), q;
equation
  {flow}
  der(level) = q - 0.5*sqrt(level);
end P;"""


def stages_by_hand(flow_of):
    def cost(schedule):
        y = [0.4, 0]
        for n in schedule:

            def rates(_, y, n=n):
                return [flow_of(n) - 0.5 * math.sqrt(max(y[0], 0)), (y[0] - 1.3) ** 2 + 0.02 * n**2]

            y = solve_ivp(rates, (0, 5 / 3), y, rtol=1e-8).y[:, -1]
        return y[1]

    return min(map(cost, product(range(4), repeat=3)))


@pytest.mark.parametrize(
    ("declaration", "flow", "flow_of"),
    [
        # Between two whole numbers, this root has no value.
        (
            "input Integer n(min = 0, max = 3); Real m = n;",
            "q = 0.4*m*sqrt(cos(6.283185307179586*m) - 0.75)*2;",
            lambda n: 0.4 * n,
        ),
        (
            "input Integer n(min = 0, max = 3);",
            "q^3 + q = 0.6*n;",
            lambda n: max(np.roots([1, 0, 1, -0.6 * n]), key=lambda r: -abs(r.imag)).real,
        ),
        (
            "type Gear = enumeration(off, low, mid, high); input Gear gear; Integer n = Integer(gear) - 1;",
            "q = if gear == Gear.off then 0 elseif gear == Gear.low then 0.5 else 0.3*n;",
            lambda n: (0, 0.5, 0.6, 0.9)[n],
        ),
    ],
    ids=["alias", "implicit", "enumeration"],
)
def test_no_equation_sees_a_fraction_of_a_whole_number(saved, declaration, flow, flow_of):
    hold = {"gear" if "Gear" in flow else "n": 10}
    result = optimum(
        saved, STAGES.format(declaration=declaration, flow=flow), elements=30, hold=hold
    )
    assert result.objective == pytest.approx(stages_by_hand(flow_of), rel=1e-5)
    assert result.relaxed_objective < result.objective
    assert result.integers["exhausted"] and not result.integers["proven"]
    assert result.integers["bound"] is None


def test_a_count_with_a_free_horizon_and_a_parameter_that_follows_it(saved):
    text = """optimization P(objective = finalTime + 0.95*motors, finalTime(free = true, min = 0.1))
      parameter Integer motors(free = true, min = 1, max = 8);
      parameter Real mass = 4 + motors;
      input Real u(min = -1, max = 1);
      Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation der(x) = v; mass*der(v) = motors*u;
    constraint x(finalTime) = 1; v(finalTime) = 0; end P;"""
    result = optimum(saved, text)
    assert (result.parameters["motors"], result.parameters["mass"]) == (2, 6)
    assert result.objective == pytest.approx(2 * math.sqrt(3) + 1.9, rel=1e-5)


def test_switches_are_counted_under_a_free_horizon(saved):
    # Forward, then back: with one change of the direction, each takes half of the time.
    text = """optimization P(objective = finalTime, finalTime(free = true, min = 0.5, max = 9, initialGuess = 3))
      input Boolean forward; Integer changes(start = 0, fixed = true);
      Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation
      der(x) = v; der(v) = if forward then 1 else -1;
      when change(forward) then changes = pre(changes) + 1; end when;
    constraint x(finalTime) = 1; v(finalTime) <= 0; changes(finalTime) <= 1; end P;"""
    result = optimum(saved, text, elements=10)
    assert (result.objective, result.final["changes"]) == pytest.approx((2, 1), rel=1e-6)
    assert list(result.schedule()["forward"]) == [1] * 5 + [0] * 5


def test_a_boolean_that_switches_a_real_input_is_still_linear(saved):
    text = """optimization P(objectiveIntegrand = (1 + time)*(heat + (if lit then 1.5 else 0)), finalTime = 4)
      input Boolean lit; input Real firing(min = 6, max = 10);
      Real heat = if lit then firing else 0, store(start = 0, fixed = true, min = 0);
    equation der(store) = heat - 3.5; end P;"""
    result = optimum(saved, text, elements=4, hold={"firing": 1})
    # Two hours must burn 14 in all, and the first two are the cheapest.
    assert result.objective == pytest.approx(1.5 * 9.5 + 2.5 * 7.5, rel=1e-6)
    assert result.integers["method"] == "highs" and result.integers["proven"]
    assert result.schedule()["firing"][:2] == pytest.approx([8, 6], rel=1e-6)


def test_machines_that_share_a_limit_and_a_wide_integer(saved):
    text = """optimization P(objective = s1(finalTime) + s2(finalTime), finalTime = 4,
        objectiveIntegrand = (if a then 1 else 0) + (if b then 2 else 0) + 10*bought)
      input Boolean a(start = false, fixed = true), b(start = false, fixed = true);
      input Integer bought(min = 0, max = 1000);
      Integer s1(start = 0, fixed = true), s2(start = 0, fixed = true);
      Real made(start = 0, fixed = true);
    equation
      der(made) = (if a then 2 else 0) + (if b then 3 else 0) + bought;
      when a then s1 = pre(s1) + 1; end when;
      when b then s2 = pre(s2) + 1; end when;
    constraint (if a and b then 1 else 0) <= 0; made(finalTime) >= 10; end P;"""
    result = optimum(saved, text, elements=4)
    assert result.objective == pytest.approx(2 + 4 + 2, rel=1e-6)
    assert result.integers["proven"]


def test_a_decision_behind_a_delay(saved):
    text = """optimization P(objectiveIntegrand = (if on then 1 + time else 0), finalTime = 4)
      input Boolean on; Real x(start = 0, fixed = true), u = if on and time > 0.5 then 1 else 0;
    equation der(x) = delay(u, 1); constraint x(finalTime) >= 0.99; end P;"""
    assert optimum(saved, text, elements=8).objective == pytest.approx(2, rel=1e-6)


def test_a_fit_chooses_a_whole_parameter(saved):
    text = """optimization P(finalTime = 2)
      parameter Integer order(free = true, min = 1, max = 4);
      parameter Real k(free = true, min = 0.1, initialGuess = 1);
      Real x(start = 1, fixed = true), y = 2*x;
    equation der(x) = -k*x^order; end P;"""
    t = np.linspace(0, 2, 21)
    result = (
        modelc.compile(saved(text), fit={"time": t, "y": 2 / np.sqrt(1 + 3 * t)})
        .transcribe()
        .solve()
    )
    assert (result.parameters["order"], result.parameters["k"]) == pytest.approx((3, 1.5), rel=1e-4)


def test_a_whole_parameter_beside_events_of_the_state_is_enumerated(saved):
    # n resets of 1/n each bring the level back to 0, and the last is to be near 0.7.
    text = """optimization P(objective = (last(finalTime) - 0.7)^2, finalTime = 0.9)
      parameter Integer n(free = true, min = 2, max = 5);
      Real x(start = 0, fixed = true); discrete Real last(start = 0, fixed = true);
    equation der(x) = n; when x >= 1 then reinit(x, 0); last = time; end when; end P;"""
    result = optimum(saved, text)
    assert (result.parameters["n"], result.final["last"]) == pytest.approx((3, 2 / 3), rel=1e-5)
    assert result.integers["method"] == "enumeration" and result.relaxed_objective is None


def test_a_decision_beside_a_tank_that_spills(saved):
    # One hour of pumping fills the tank half way through, and the rest is spilt.
    text = """optimization P(objectiveIntegrand = spill + (if on then time else 0), finalTime = 8)
      input Boolean on; Real level(start = 0, fixed = true);
      Real spill = if level > 1 then 5 else 0;
    equation der(level) = (if on then 2 else 0) - spill;
    constraint level(finalTime) >= 0.9; end P;"""
    result = optimum(saved, text, elements=8, tolerance=1e-4)
    assert result.objective == pytest.approx(1.5, rel=1e-4)
    assert result.switches[0]["time"] == pytest.approx(0.5, rel=1e-4)


FISHING = """optimization P(objectiveIntegrand = (x - 1)^2 + (y - 1)^2, finalTime = 12)
  input Boolean on; Real x(start = 0.5, fixed = true), y(start = 0.7, fixed = true);
equation
  der(x) = x*(1 - y - (if on then 0.4 else 0)); der(y) = y*(x - 1 - (if on then 0.2 else 0));
end P;"""


def test_at_the_time_limit_the_best_schedule_so_far_is_the_answer(saved):
    result = optimum(saved, FISHING, {"time_limit": 3}, elements=120)
    # No schedule beats the relaxed optimum of mintOC, 1.34408.
    assert 1.34408 < result.relaxed_objective < result.objective < 1.02 * 1.34408
    assert not result.integers["proven"] and set(result["on"]) == {0, 1}


def test_new_data_and_initial_values_of_the_rules(saved):
    solver = modelc.compile(MODELS / "on_off.mop").transcribe(
        24, inputs={"time": [0, 24], "price": [1, 1], "demand": [0, 0]}
    )
    assert solver.solve(initial={"store": 20}).objective == 0
    data = {
        "time": [0, 24],
        "price": [1, 1],
        "demand": [0.3, 0.3],
    }  # one hour covers it, and the first needs no start
    result = solver.solve({"startCost": 1}, inputs=data, initial={"store": 17, "starts": 2})
    assert (result.objective, result.final["starts"]) == pytest.approx((3 + 2, 2))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            ("input Boolean on;", "input Boolean on; input Integer n;"),
            "give it a `min` and a `max`",
        ),
        (("equation", "equation when on then reinit(x, 1); end when;"), "follows a decision"),
        (
            ("equation", "discrete Real z; equation when on then z = x; end when;"),
            "a decision and x",
        ),
    ],
)
def test_what_cannot_be_decided_is_refused_by_name(saved, change, words):
    with pytest.raises(modelc.InputError, match=words) as refusal:
        optimum(saved, FISHING.replace(*change))
    assert refusal.value.diagnostics[0].span


def test_fractions_that_are_feasible_do_not_make_a_schedule_so(saved):
    text = """optimization P(objectiveIntegrand = x, finalTime = 2)
      input Boolean on; Real x(start = 0, fixed = true);
    equation der(x) = if on then 1 else 0; constraint x(finalTime) = {}; end P;"""
    for goal, words in ((0.5, "no whole values of on"), (3, "stands in the way")):
        with pytest.raises(modelc.SolveError, match=words) as failure:
            optimum(saved, text.format(goal), elements=2)
        assert failure.value.status == "infeasible"


def test_no_single_nlp_is_emitted_for_whole_numbers(saved, tmp_path):
    with pytest.raises(modelc.InputError, match="only `solve` optimizes the Boolean input on"):
        modelc.emit(saved(FISHING), output=tmp_path / "a.nlp.json")
