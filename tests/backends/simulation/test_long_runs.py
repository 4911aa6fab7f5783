"""Many rows of inputs, fast motion in a long run, and runs that could never end."""

import numpy as np
import pytest
from scipy.signal import lsim

import modelc
from modelc.backends.simulation.steps import ida, progress

TIMES = np.arange(1001.0)
NOISE = np.random.default_rng(3).normal(size=len(TIMES))


def model(declarations, equations):
    return f"model M {declarations} equation\n{equations} end M;"


@pytest.fixture
def restarts(monkeypatch):
    found, start = [], ida.Ida.start
    monkeypatch.setattr(ida.Ida, "start", lambda *a: found.append(a[1]) or start(*a))
    return found


@pytest.mark.parametrize("stepwise", [(), ("u",)])
@pytest.mark.parametrize("rate", [0.1, 5.0])
def test_rows_are_crossed_without_restarts(saved, restarts, rate, stepwise):
    text = model("input Real u; Real x, y;", f"der(x) = {rate}*(u - x); der(y) = x - 0.1*y;")
    table = {"time": TIMES, "u": NOISE}
    result = modelc.simulate(saved(text), stop=1000, inputs=table, stepwise=stepwise)
    system = [[-rate, 0], [1, -0.1]], [[rate], [0]], [[0, 1]], [[0]]
    assert result["y"] == pytest.approx(
        lsim(system, NOISE, TIMES, interp=not stepwise)[1][::2], abs=2e-5
    )
    assert len(restarts) < 50


def test_rows_with_a_nonlinear_equation_and_outputs_between_them(saved, restarts):
    """z^3 + z rises, so z = u + time/1000 is its one root."""
    text = model(
        "input Real u; Real x, z, w = u + time/1000;",
        "der(x) = z; z^3 + z + sin(z) = w^3 + w + sin(w);",
    )
    table = {"time": TIMES, "u": NOISE / 10}
    result = modelc.simulate(saved(text), stop=1000, inputs=table, samples=4001)
    w = np.interp(result.time, TIMES, NOISE / 10) + result.time / 1000
    expected = np.append(0, np.cumsum(w[1:] + w[:-1]) / 8)
    assert result["x"] == pytest.approx(expected, rel=1e-5, abs=1e-4)
    assert len(restarts) < 50


@pytest.mark.parametrize("stepwise", [(), ("u",)])
def test_no_event_is_lost_among_the_rows(saved, stepwise):
    text = model("input Real u; Integer n;", "when u > 2 then n = pre(n) + 1; end when;")
    table = {"time": TIMES, "u": NOISE * (TIMES > 0) * (TIMES < 1000)}
    result = modelc.simulate(saved(text), stop=1000, inputs=table, stepwise=stepwise)
    assert result.final["n"] == (np.diff((table["u"] > 2) * 1) == 1).sum()


def test_a_peak_within_one_row_is_an_event(saved):
    """While u goes from 0.4 to -0.4, x goes from 0.2 to 0.3 and back."""
    text = model(
        "input Real u; Real x; Integer n;",
        "der(x) = u; when x > 0.299 then n = pre(n) + 1; end when;",
    )
    u = 0.4 * (TIMES % 100 == 50) - 0.4 * (TIMES % 100 == 51)
    result = modelc.simulate(saved(text), stop=1000, inputs={"time": TIMES, "u": u})
    assert result.final["n"] == 10


def test_a_ringing_that_dies_away_early_in_a_year(saved):
    text = model("Real x, v;", "der(x) = v; der(v) = 400*(1 - x) - 0.5*v;")
    assert modelc.simulate(saved(text), stop=3e7).final["x"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("declarations", "equations", "cause"),
    [
        ("Real x;", "der(x) = floor(1e9*time);", r"floor\(.*time\) raises too many events"),
        (
            "Real x;",
            "der(x) = if sin(1e8*time) > 0 then 1 else -1;",
            r"sin.* raises too many events",
        ),
        ("Real x(start = 1);", "der(x) = -delay(x, 1e-12);", "this delay of 1e-12"),
        (
            "Real x(start = 1), v;",
            "der(x) = 1e9*v; der(v) = -1e9*x;",
            "steps stay too short.* is [xv] =",
        ),
    ],
)
def test_a_hopeless_run_is_refused_with_its_cause(
    saved, monkeypatch, declarations, equations, cause
):
    monkeypatch.setattr(progress, "_WINDOW", 2000)
    with pytest.raises(modelc.SolveError, match=cause) as failure:
        modelc.simulate(saved(model(declarations, equations)))
    assert failure.value.diagnostics[0].span.line == 2


def test_a_discrete_input_is_seen_in_every_row(saved):
    table = {"time": TIMES, "on": 1.0 * (TIMES % 100 == 51)}
    counting = model("input Boolean on; Integer n;", "when on then n = pre(n) + 1; end when;")
    assert modelc.simulate(saved(counting), stop=1000, inputs=table).final["n"] == 10
    asserting = model("input Boolean on; Real x;", 'der(x) = 1; assert(not on, "tripped");')
    with pytest.raises(modelc.SolveError, match="at time 51: tripped"):
        modelc.simulate(saved(asserting), stop=1000, inputs=table)
