"""An optimal input may jump wherever the problem reads a timed value."""

import pytest

import modelc

WAYPOINT = """
optimization Waypoint(objectiveIntegrand = u^2 + {price}, {horizon})
  parameter Real t1 = 0.25;
  input Real u;
  Real x(start = 0, fixed = true);
equation
  der(x) = u;
constraint
  x({time}) = 9;
  x(finalTime) = 12;
end Waypoint;
"""
FIXED = WAYPOINT.format(price=0, horizon="finalTime = 1", time="t1")


def effort(t1):
    """Over a unit of time, with a constant input on each side of the waypoint."""
    return 9**2 / t1 + 3**2 / (1 - t1)


@pytest.mark.parametrize("elements", [None, 7])
def test_a_waypoint_inside_an_element(saved, elements):
    solver = modelc.compile(saved(FIXED)).transcribe(elements)
    result = solver.solve()
    assert result.objective == pytest.approx(effort(0.25), rel=1e-7)
    assert result.mesh["elements"] == (elements or 50)
    moved = solver.solve(parameters={"t1": 0.61}, guess=result)
    assert moved.objective == pytest.approx(effort(0.61), rel=1e-7)


def test_a_waypoint_at_a_share_of_a_free_horizon(saved):
    """The cost is effort/T + 84*T, which is least at T = 2."""
    text = WAYPOINT.format(price=84, horizon="finalTime(free = true, min = 1)", time="t1*finalTime")
    result = modelc.compile(saved(text)).transcribe().solve()
    assert (result.final_time, result.objective) == pytest.approx((2, 336), rel=1e-6)
