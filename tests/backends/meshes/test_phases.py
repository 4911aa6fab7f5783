"""Ends at switches and at the features of data, and ends that move."""

import numpy as np
import pytest
from solved import codes, solve, solver_of

import modelc

INTEGRAL = """optimization M(objective = x(finalTime), finalTime = 10) parameter Real on = 1.234;
    input Real w; Real x(start = 0, fixed = true), y; equation der(x) = y; y = {}; end M;"""
STILL = {"time": [0, 10], "w": [0, 0]}


@pytest.mark.parametrize(
    ("formula", "integral"),
    [
        ("if time > on then 1 else 0", 8.766),
        ("if time > on and time < on + 1e-6 then 1e6 else 0", 1),
        ("if mod(time, 0.7) < 0.1 then 1 else 0", 1.5),
        ("max(time - on, 0)", 8.766**2 / 2),
        ("if time >= finalTime then 100 else 1", 10),
    ],
)
def test_a_switch_is_exact_on_a_coarse_mesh(saved, formula, integral):
    result = solve(saved, INTEGRAL.format(formula), 4, inputs=STILL)
    assert (result.objective, codes(result)) == (pytest.approx(integral, rel=1e-6), [])


def test_a_switch_follows_its_parameter_without_a_rebuild(saved):
    solver = solver_of(saved, INTEGRAL.format("if time > on then 1 else 0"), 10, inputs=STILL)
    nlp, first = solver.nlp, solver.solve()
    assert solver.solve({"on": 6.78}, first).objective == pytest.approx(3.22)
    assert solver.nlp is nlp
    assert solver.solve({"on": 11}, first).objective == pytest.approx(0, abs=1e-9)


def test_a_jump_in_single_precision_meets_its_switch(saved):
    single = float(np.float32(0.3))
    data = {"time": [0, single, single, 10], "w": [0, 0, 1, 1]}
    result = solve(saved, INTEGRAL.format("w - (if time < 0.3 then 0 else 1)"), 40, inputs=data)
    assert result.mesh["elements"] == 40 and np.abs(result["y"]).max() == 0


def test_a_narrow_peak_in_data_counts_and_smooth_rows_make_no_elements(saved):
    time = np.linspace(0, 10, 20_001)
    signal = np.sin(time)
    assert (
        solve(saved, INTEGRAL.format("w"), inputs={"time": time, "w": signal}).mesh["elements"]
        == 50
    )
    signal[12_345] += 100
    result = solve(saved, INTEGRAL.format("w"), inputs={"time": time, "w": signal})
    assert result.objective == pytest.approx(1 - np.cos(10) + 0.05, rel=1e-5)
    assert result.mesh["elements"] < 60


def test_a_limit_that_tightens_holds_at_that_instant(saved):
    text = """optimization M(objectiveIntegrand = u^2, finalTime = 10) input Real u, least;
        Real x(start = 0, fixed = true); equation der(x) = u; constraint x >= least; end M;"""
    result = solve(saved, text, 5, inputs={"time": [0, 3.3, 3.3, 10], "least": [-1, -1, 2, 2]})
    assert result.objective == pytest.approx(4 / 3.3, rel=1e-6)
    assert result["least"][result.time == 3.3].tolist() == [-1, 2]


GEARS = """optimization M(objective = finalTime, finalTime(free = true, initialGuess = {guess}))
    input Real u(min = 0, max = 1); Real x(start = 0, fixed = true);
    equation der(x) = u*(1 + floor(time)); constraint x(finalTime) = {distance}; end M;"""


@pytest.mark.parametrize("guess", [0.5, 1, 3.2, 20])
@pytest.mark.parametrize(("distance", "time"), [(0.4, 0.4), (3, 2), (17.4, 5.4)])
def test_the_final_time_passes_switches_whatever_its_guess(saved, guess, distance, time):
    result = solve(saved, GEARS.format(guess=guess, distance=distance))
    assert result.objective == pytest.approx(time, rel=1e-5)


@pytest.mark.parametrize("guesses", [(0, 0), (3, 1), (1, 3), (7, -2)])
def test_free_switches_find_their_order(saved, guesses):
    """Each source is on from its time to the end."""
    text = """optimization M(objective = (x(finalTime) - 1)^2 + (y(finalTime) - 3)^2, finalTime = 4)
        parameter Real a(free = true, initialGuess = {}), b(free = true, initialGuess = {});
        Real x(start = 0, fixed = true), y(start = 0, fixed = true);
        equation der(x) = if time < a then 0 else 1; der(y) = if time < b then 0 else 1; end M;"""
    result = solve(saved, text.format(*guesses))
    assert (result.parameters["a"], result.parameters["b"]) == pytest.approx((3, 1), abs=1e-4)
    assert codes(result) == []


def test_a_timed_value_at_a_free_time(saved):
    text = """optimization M(objective = -x(peak), finalTime = 3) parameter Real peak(free = true, initialGuess = 0.4);
        Real x(start = 0, fixed = true); equation der(x) = cos(time); end M;"""
    assert solve(saved, text).parameters["peak"] == pytest.approx(np.pi / 2, abs=1e-4)


def test_a_timed_value_keeps_a_free_horizon_from_shrinking_past_it(saved):
    text = """optimization M(objective = finalTime, finalTime(free = true, initialGuess = 1))
        input Real u; Real x(start = 0, fixed = true); equation der(x) = u; constraint x(2) = 1; abs(u) <= 1; end M;"""
    assert solve(saved, text).objective == pytest.approx(2, abs=1e-5)


def test_held_inputs_and_phases_together(saved):
    """Full input is best, so holding it costs nothing."""
    result = solve(saved, GEARS.format(guess=3.2, distance=4.2), 10, hold={"u": 5})
    assert result.objective == pytest.approx(2.4, rel=1e-5)


def test_recorded_data_stay_in_time_under_a_free_horizon(saved):
    text = """optimization M(objective = finalTime, finalTime(free = true, initialGuess = 1))
        input Real u(min = 0, max = 1), wind, target; Real x(start = 0, fixed = true);
        equation der(x) = u + wind; constraint x(finalTime) = target(finalTime); end M;"""
    time = np.linspace(0, 10, 4001)
    distance = 3 + (1 - np.cos(3)) - 3 / 2
    data = {"time": time, "wind": np.sin(time), "target": distance + time / 2}
    assert solve(saved, text, inputs=data).objective == pytest.approx(3, rel=1e-5)


def test_a_fit_finds_the_time_of_a_step(saved):
    text = """optimization M(finalTime = 5) parameter Real on(free = true, initialGuess = 1), gain(free = true, initialGuess = 1);
        Real x(start = 0, fixed = true); equation der(x) = (if time < on then 0 else gain) - x; end M;"""
    time = np.linspace(0, 5, 41)
    data = {"time": time, "x": 2 * (1 - np.exp(-np.maximum(time - 1.83, 0)))}
    result = solve(saved, text, compiling={"fit": data})
    assert (result.parameters["on"], result.parameters["gain"]) == pytest.approx(
        (1.83, 2), rel=1e-5
    )


def test_a_timed_value_outside_a_fixed_horizon_is_refused(saved):
    with pytest.raises(modelc.InputError, match="outside the horizon"):
        solve(saved, INTEGRAL.format("1").replace("x(finalTime)", "x(11)"), inputs=STILL)
