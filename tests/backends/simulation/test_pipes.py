"""`spatialDistribution`, against the paths of single parcels."""

import numpy as np
import pytest

import modelc

PIPE = """model M Real x(start = 5, fixed = true), v = {}, a, b, sum(start = 0, fixed = true);
equation der(x) = v; der(sum) = b; (a, b) = spatialDistribution({}); end M;"""


@pytest.fixture
def piped(saved):
    def run(speed, arguments, stop):
        path = saved(PIPE.format(speed, arguments))
        return modelc.simulate(path, stop=stop, tolerance=1e-8, samples=194)

    return run


def test_the_first_contents_leave_before_the_inflow(piped):
    found = piped("0.5", "sin(time), 9, x, v >= 0, {0, 0.5, 0.5, 1}, {4, 3, 2, 2}", 5)
    t = found["time"]
    assert found["a"] == pytest.approx(np.sin(t))
    assert found["b"] == pytest.approx(
        np.select([t < 1, t < 2], [2, t + 2], np.sin(t - 2)), abs=1e-6
    )
    assert found.final["sum"] == pytest.approx(2 + 3.5 + 1 - np.cos(3))


@pytest.mark.parametrize("pace", [1, 1000])
def test_a_flow_that_starts_from_rest(piped, pace):
    """The faster one crosses the pipe within a step."""
    found = piped(f"2*{pace}*time", "time, 0, x, v >= 0", 3)
    entered = np.sqrt(np.maximum(found["time"] ** 2 - 1 / pace, 0))
    assert found["b"] == pytest.approx(entered, abs=1e-5)


def test_a_reversed_flow_returns_the_parcels_and_then_what_entered_at_the_far_end(piped):
    """It travels 1.5*sin(t), so a parcel that entered at t is back at pi - t."""
    found = piped("1.5*cos(time)", "time, -time, x, v >= 0, initialValues = {7, 7}", 4.5)
    t = found["time"]
    travel, back = 1.5 * np.sin(t), t > np.pi / 2
    from_the_far_end = np.arcsin(np.minimum((travel + 1) / 1.5, 1)) - np.pi
    returned = np.where(travel > 0.5, np.pi - t, from_the_far_end)
    assert found["a"] == pytest.approx(np.where(back, returned, t), abs=1e-4)
    passed = np.where(travel < 1, 7, np.arcsin(np.maximum(travel - 1, 0) / 1.5))
    assert found["b"] == pytest.approx(np.where(back, -t, passed), abs=1e-4)


def test_a_short_pulse_waits_while_the_flow_stands(piped):
    speed = "if time < 0.5 or time > 2.5 then 1 else 0"
    found = piped(speed, "if time > 0.2 and time < 0.201 then 1000 else 0, 0, x, v >= 0", 10)
    assert found["sum"] == pytest.approx(1.0 * (found["time"] > 3.2), abs=1e-6)


def test_a_plant_takes_its_contents_back_with_a_step(saved):
    text = PIPE.format("1", "u, 0, x, v >= 0").replace("model M", "model M input Real u;")
    plant = modelc.plant(saved(text))
    plant.step({"u": 3}, 0.5)
    kept = plant.save()
    for u in (1, 2):
        plant.restore(kept)
        assert plant.step({"u": u}, 1.25)["sum"] == pytest.approx(3 * 0.5 + u * 0.25, rel=1e-5)


def test_a_flow_that_turns_without_an_event_is_an_error(piped):
    with pytest.raises(modelc.SolveError, match=r"turns near time 1\.[56]"):
        piped("cos(time)", "time, 0, x, true", 3)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("{0, 0.7, 0.6, 1}, {1, 2, 3, 4}", "must rise from 0 to 1"),
        ("{0, 1}, {1, 2, 3}", "a value at each"),
        ("{0, 1}, {1, time}", "must be parameters"),
    ],
)
def test_bad_first_contents(piped, rest, message):
    with pytest.raises(modelc.InputError, match=message):
        piped("1", f"1, 0, x, true, {rest}", 1)


def test_only_solve_refuses_it(saved):
    path = saved(
        PIPE.format("1", "1, 0, x, v >= 0")
        + "optimization O(objective = sum(finalTime), finalTime = 1) extends M; end O;"
    )
    assert modelc.check(path, "M").status == "nonsingular"
    with pytest.raises(modelc.InputError, match="does not support `spatialDistribution`"):
        modelc.compile(path, "O").solve()
