import subprocess
import sys

import pytest

from modelc.grammar.load import load_text
from modelc.ir.build import Substitution, symbol
from modelc.passes.conditional import singular_state

MODES = """model Modes
  Real x, f, clock;
equation
  der(x) = 1 - f;
  clock = 2*time;
  if clock < 1 then
    f = 0;
  else
    x = 0.5;
  end if;
end Modes;"""


def test_a_derivative_is_not_its_variable():
    model = load_text(MODES)
    found = singular_state(model, model.equations, model.unknowns, 10)
    assert found.state == {"clock < 1": False}
    assert [e.span.line for e in found.overdetermined.equations] == [9]
    assert found.underdetermined.variables == ["der(x)", "f"]


def test_a_rewritten_equation_still_names_its_branch():
    model = load_text(MODES)
    rewrite = Substitution({symbol("clock"): model.equations[1].rhs})
    equations = [model.equations[0], model.equations[2].mapped(rewrite)]
    found = singular_state(model, equations, [symbol("x", 1), symbol("f")], 10)
    assert found.state == {"2*time < 1": False}
    assert [e.span.line for e in found.overdetermined.equations] == [9]


def test_the_time_limit_raises():
    model = load_text(MODES)
    with pytest.raises(TimeoutError):
        singular_state(model, model.equations, model.unknowns, -1)


def test_common_edges_need_no_sat_solver():
    script = """
import sys
from modelc.grammar.load import load_text
from modelc.passes.conditional import singular_state
m = load_text("model M Real x, y; equation x = 1; y = if time < 1 then x else 0; end M;")
print(singular_state(m, m.equations, m.unknowns, 10), "pysat" in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["None", "False"]
