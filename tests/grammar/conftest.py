import numpy as np
import pytest
from scipy.optimize import root

import modelc
from modelc.grammar.load import load_text
from modelc.ir.build import TIME
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Tape
from modelc.ir.parameters import parameter_values


def _solution(model, time=0.0, **inputs):
    if isinstance(model, str):
        model = load_text(model)
    known = parameter_values(model) | {TIME: time}
    known |= {model.variables[name].symbol: value for name, value in inputs.items()}
    unknowns = model.unknowns
    assert len(unknowns) == len(model.equations)
    tape = Tape(e.residual for e in model.equations)

    def residuals(x):
        return np.array(tape(known | dict(zip(unknowns, x, strict=True))), dtype=float)

    if unknowns:
        found = root(residuals, np.full(len(unknowns), 0.5), method="lm", tol=1e-14).x
        assert abs(residuals(found)).max() < 1e-9
        known |= dict(zip(unknowns, found, strict=True))
    constants = {v.name: v.binding.number for v in model.of_kind("constant")}
    return constants | {symbol.label: value for symbol, value in known.items()}


@pytest.fixture
def solution():
    """Every value of an algebraic model, given as text or loaded, at one time."""
    return _solution


@pytest.fixture
def refusal():
    """The diagnostic with which a text is refused."""

    def refuse(text, *arguments):
        with pytest.raises(InputError) as caught:
            load_text(text, *arguments)
        return caught.value.diagnostics[0]

    return refuse


@pytest.fixture
def simulated(saved):
    """The parameters and final values of the model M in a text."""

    def simulate(text, name="model.mo"):
        result = modelc.simulate(saved(text, name), "M", samples=3).to_json()
        return result["parameters"] | result["final"]

    return simulate
