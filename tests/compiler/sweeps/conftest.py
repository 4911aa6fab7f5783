import math

import pytest

# With the Riccati equation, the optimum is x(0)^2 w tanh(w).
REGULATOR = """\
optimization Regulator(objectiveIntegrand = y^2 + u^2, finalTime = 1)
  parameter Real w = 1;
  parameter Real k[2] = {1, 1};
  parameter Integer n = 1;
  input Real u;
  Real x(start = 2, fixed = true);
  Real y, copies[n];
equation
  der(x) = u;
  y = k[1]*k[2]*w*x;
  copies = fill(y^2, n);
end Regulator;
"""


@pytest.fixture
def regulator(tmp_path):
    path = tmp_path / "regulator.mop"
    path.write_text(REGULATOR)
    return path


@pytest.fixture
def assert_optimal():
    """Checks that every instance of the regulator has its closed-form optimum in every variant."""

    def check(found, count):
        assert [i.number for i in found.instances] == list(range(1, count + 1))
        assert len(found.runs) == count * len(found.variants)
        for run in found.runs:
            instance = found.instances[run.instance - 1]
            x, w = instance.initial.get("x", 2), math.prod(instance.parameters.values())
            assert run.objective == pytest.approx(x**2 * w * math.tanh(w), rel=1e-5)
            assert run.values["x"] == pytest.approx(x / math.cosh(w), rel=1e-5)

    return check
