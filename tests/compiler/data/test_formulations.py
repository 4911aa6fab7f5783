"""Peaks, rates of inputs, and limits that hold for a time. The answers are closed forms."""

import numpy as np
import pytest
from solved import codes, failure, messages, solve, solver_of, warnings

import modelc

approx = pytest.approx


def store(attributes, constraints="", declarations="", equations="", u="min = 0, max = 10"):
    return f"""
    optimization Store({attributes})
      input Real P({u});
      Real E(start = 0, fixed = true);
      {declarations}
    equation
      der(E) = P;
      {equations}
    constraint
      {constraints}
    end Store;"""


@pytest.mark.parametrize(
    ("attributes", "constraints", "cost"),
    [
        ("finalTime = 4, objective = max(P)", "E(finalTime) = 12;", 3),
        ("finalTime = 4, objective = max(P)^2", "E(finalTime) = 12;", 9),
        ("finalTime = 4, objective = -min(P)", "E(finalTime) = 12;", -3),
        ("finalTime = 4, objective = max(P + time)", "E(finalTime) = 12;", 5),
        ("finalTime = 4, objective = max(abs(P - 4))", "E(finalTime) = 12;", 1),
        ("finalTime = 4, objective = max(max({P, 2*P}))", "E(finalTime) = 12;", 6),
        ("finalTime = 4, objective = max(P) - min(P)", "E(2) = 2; E(4) = 8;", 2),
        ("finalTime = 4, objective = -E(finalTime)", "max(P) <= 2;", -8),
        (
            "finalTime(free = true, min = 1), objective = finalTime + 3*max(P)",
            "E(finalTime) = 12;",
            12,
        ),
    ],
)
def test_a_peak_is_over_the_horizon(saved, attributes, constraints, cost):
    result = solve(saved, store(attributes, constraints))
    assert result.objective == approx(cost, rel=1e-4)
    assert warnings(result) == []


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [("-max(P)", ""), ("min(P)", ""), ("E(1)", "max(P) >= 2;"), ("E(1)", "max(P) = 2;")],
)
def test_a_peak_that_a_bound_cannot_stand_for_is_refused(saved, objective, constraints):
    with pytest.raises(modelc.InputError, match="peak over the horizon"):
        modelc.compile(saved(store(f"objective = {objective}", constraints)))


@pytest.mark.parametrize(("top", "equation"), [(" = 2*max(P)", ""), ("", "top = max(P);")])
def test_a_peak_in_an_equation_is_refused(saved, top, equation):
    with pytest.raises(modelc.InputError, match="only a cost or a constraint"):
        modelc.compile(saved(store("objective = top(1)", "", f"Real top{top};", equation)))


def test_a_later_weight_cannot_turn_a_peak_round(saved):
    text = store("objective = w*max(P)", "E(1) = 1; max(P) <= 20;", "parameter Real w = 1;")
    assert "peak" in messages(failure(solver_of(saved, text), parameters={"w": -1}))


def test_other_commands_take_peaks_and_rates(saved):
    path = saved(store("finalTime = 4, objective = max(P)", "E(4) = 12; der(P) <= 1;"))
    assert modelc.check(path).status == "nonsingular"
    assert set(modelc.analyze(path).states) == {"E", "P"}
    assert modelc.simulate(path, parameters={"P": 2}).final["E"] == approx(8)
    for after in ("instantiate", "elimination"):
        again = saved(modelc.emit(path, after=after).text, "again.mop")
        assert modelc.compile(again).transcribe().solve().objective == approx(3, rel=1e-4)


def test_a_cost_that_is_probably_not_meant_gets_a_warning(saved):
    assert "varying-objective" in codes(solve(saved, store("objective = (E - 1)^2")))
    assert "no-cost" in codes(solve(saved, store("finalTime = 2", "E(2) = 1;")))
    assert "default-horizon" in codes(
        failure(solver_of(saved, store("objective = E(0)", "E(finalTime) = 50;")))
    )


@pytest.mark.parametrize("rate", ["der(P)", "der(Q)", "slope"])
def test_a_rate_limit_starts_from_a_fixed_start(saved, rate):
    text = store(
        "finalTime = 4, objective = -E(finalTime)",
        f"{rate} <= 0.5;",
        "Real Q, slope;",
        "Q = P; slope = der(Q);",
        "min = 0, max = 1, start = 0, fixed = true",
    )
    result = solve(saved, text)
    assert (result.objective, warnings(result)) == (approx(-3, rel=1e-4), [])
    held = solve(saved, text, 8, hold={"P": 2})
    assert held.schedule()["P"] == approx([0.5, 1, 1, 1], abs=1e-6)
    assert held.objective == approx(-3.5)


def test_a_move_cost_is_the_squared_move_over_its_interval(saved):
    text = store("finalTime = 4, objectiveIntegrand = der(P)^2", "E(4) = 10;", u="fixed = true")
    # 2*a + 2*b = 10 at the least of (a^2 + (b - a)^2)/2.
    result = solve(saved, text, 4, hold={"P": 2})
    assert (result.objective, *result.schedule()["P"]) == approx((2.5, 2, 3))
    # Without a value before the start, the first interval has no move.
    unfixed = solve(saved, text.replace("P(fixed = true)", "P"), 4, hold={"P": 2})
    assert unfixed.objective == approx(0, abs=1e-8)


@pytest.mark.parametrize(("hold", "cost"), [({}, -6), ({"P": 1}, -7)])
def test_a_solve_can_replace_the_value_before_the_start(saved, hold, cost):
    text = store("finalTime = 2, objective = -E(2)", "der(P) <= 1;", u="min = 0, fixed = true")
    solver = solver_of(saved, text, 2, hold=hold)
    assert solver.fixed_initial()["P"] == 0
    assert solver.solve(initial={"P": 2}).objective == approx(cost)


def test_an_equality_for_a_time_leaves_the_input_free_to_follow_it(saved):
    text = store(
        "finalTime = 10, objectiveIntegrand = P*time",
        "if time >= 4 and time <= 6 then E = time^2; end if;",
        u="min = 0, max = 20",
    )
    # Full power until 0.8, and then 2*time within the window.
    assert solve(saved, text).objective == approx(6.4 + 2 * (6**3 - 4**3) / 3, rel=1e-4)


def test_recorded_steps_move_from_the_start_of_each_solve(saved):
    cost, before = "finalTime = 2, objectiveIntegrand = der(P)^2", "parameter Real P0 = 0;"
    text = store(cost, "", before, u="start = P0, fixed = true")
    solver = solver_of(saved, text, 2, inputs={"time": [0, 1, 2], "P": [3, 5, 5]}, stepwise="P")
    assert [solver.solve({"P0": x}).objective for x in (0, 2)] == approx([9 + 4, 1 + 4])


def test_moves_follow_a_free_horizon(saved):
    text = store(
        "finalTime(free = true, initialGuess = 3), objective = finalTime",
        "der(P) <= 1; der(P) >= -1; E(finalTime) = 10;",
        u="fixed = true",
    )
    assert solve(saved, text).objective == approx(20**0.5, rel=1e-4)
    assert solve(saved, text, 4, hold={"P": 1}).objective == approx(4)  # (1 + 2 + 3 + 4)*h^2


CAPACITOR = """
optimization Capacitor(finalTime = 2, objectiveIntegrand = i^2)
  input Real u(start = 0, fixed = true);
  Real q, i;
equation
  q = 3*u;
  der(q) = i;
constraint
  q(finalTime) = 6;
end Capacitor;"""


def test_index_reduction_gets_the_derivative_of_an_input(saved):
    assert solve(saved, CAPACITOR).objective == approx(18)
    assert solve(saved, CAPACITOR, 4, hold={"u": 1}).objective == approx(18)
    ramp = {"time": [0, 1, 2], "u": [0, 2, 2]}
    assert solve(saved, CAPACITOR, inputs=ramp).objective == approx(36)
    run = modelc.simulate(saved(CAPACITOR), inputs=ramp, samples=9)
    assert run["i"][[1, 2, 6]] == approx([6, 6, 0])


@pytest.mark.parametrize(
    ("constraints", "cost"),
    [
        ("if time >= 4 and time <= 6 then E >= 8; end if;", 16),
        ("if time >= 4 and time <= 6 then P = 3; end if;", 18),
        ("if time < 2 then P >= 1; elseif time < 3 then P >= 2; else P >= 0.5; end if;", 7.75),
        ("if time > 1 then if time < 3 then P >= 2; end if; end if;", 8),
        ("if late then P >= 2; end if;", 12),
        ("if time >= finalTime then E >= 10; end if;", 10),
    ],
)
def test_a_constraint_holds_for_a_time(saved, constraints, cost):
    text = store(
        "finalTime = 10, objectiveIntegrand = P^2", constraints, "Boolean late = time > 7;"
    )
    result = solve(saved, text)
    assert (result.objective, warnings(result)) == (approx(cost, rel=1e-4), [])


def test_a_window_stays_in_place_on_a_free_horizon(saved):
    text = store(
        "finalTime(free = true, initialGuess = 6), objective = finalTime",
        "if time >= 1 and time <= 2 then P <= 0; end if; E(finalTime) = 30;",
    )
    assert solve(saved, text).objective == approx(4, rel=1e-5)


def test_a_window_that_is_decided_or_empty_does_not_pass_in_silence(saved):
    cost = "objectiveIntegrand = P^2"
    with pytest.raises(modelc.InputError, match="depends on E"):
        solve(saved, store(cost, "if E > 1 then P <= 2; end if;"))
    with pytest.raises(modelc.InputError, match="one instant"):
        solve(saved, store(cost, "if time == 1 then P >= 2; end if;"))
    assert "idle-constraint" in codes(solve(saved, store(cost, "if time > 3 then P >= 2; end if;")))


def test_a_bound_varies_in_time_and_can_be_set(saved):
    text = store(
        "finalTime = 4, objective = -E(finalTime)",
        "",
        "input Real cap;",
        u="min = 0, max = cap + time",
    )
    table = {"time": [0, 2, 4], "cap": [1, 3, 3]}
    assert solve(saved, text, inputs=table, stepwise="cap").objective == approx(-16)
    changed = {"parameters": {"P.max": 7}}
    assert solve(saved, text, None, changed, inputs=table).objective == approx(-28)
    with pytest.raises(modelc.InputError, match="cannot be set"):
        modelc.compile(saved(text), parameters={"P.maximum": 7})


def test_an_attribute_of_an_array_can_be_set(saved):
    text = "optimization A(objectiveIntegrand = -sum(u)) input Real u[2](each max = 1); end A;"
    result = solve(saved, text, 2, {"parameters": {"u.max": 2, "u[2].max": 5}})
    assert np.array([result.final["u[1]"], result.final["u[2]"]]) == approx([2, 5])


def test_peaks_and_rates_go_with_delays_and_events(saved):
    delayed = store(
        "finalTime = 4, objective = max(P)",
        "y(4) = 4; der(P) <= 1; der(P) >= -1;",
        "Real y(fixed = true);",
        "der(y) = delay(P, 1);",
        "min = 0, start = 0, fixed = true",
    )
    assert solve(saved, delayed).objective == approx(2, rel=1e-3)  # a ramp to p: 3*p - p^2/2 = 4
    event = store(
        "finalTime = 4, objective = -E(finalTime)",
        "der(P) <= 1; if open then P <= 1; end if;",
        "Boolean open(start = false, fixed = true);",
        "when time >= 2 then open = true; end when;",
        "min = 0, fixed = true",
    )
    assert solve(saved, event, 4, hold={"P": 1}).objective == approx(-5)


def test_a_rate_that_is_limited_on_one_side_only_keeps_its_settled_cost(saved):
    """At the very end the input is free to fall, and no mesh resolves that."""
    text = """optimization P(objective = finalTime, finalTime(free = true, min = 0.1))
        input Real u(start = 0, fixed = true); Real x(start = 0, fixed = true);
        equation der(x) = u; constraint x(finalTime) = 4; der(u) <= 1; end P;"""
    result = modelc.compile(saved(text)).transcribe().solve()
    assert result.objective == pytest.approx(8**0.5, rel=1e-5)


def test_a_simulation_does_not_take_the_rate_of_an_input_without_data_for_zero(saved):
    path = saved("model M input Real u; Real v = u, i = 2*der(v); end M;")
    with pytest.raises(modelc.InputError, match=r"der\(u\) is needed, but no data give u"):
        modelc.simulate(path)
    assert modelc.simulate(path, inputs={"time": [0, 1], "u": [0, 3]}).final["i"] == pytest.approx(
        6
    )
