"""Scales that a wild start has blown up."""

import numpy as np
import pytest
from solved import solver_of

from modelc.backends.nlp.scaling import sobered, solution_sizes


def test_a_solution_is_not_taken_for_noise_beside_them(saved):
    text = """optimization M(objectiveIntegrand = x^2 + u^2) input Real u; Real x(start = 3, fixed = true);
        equation der(x) = u; end M;"""
    solver = solver_of(saved, text)
    _, _, curves, _, scaling, *_ = solver.solve().warm_start
    functions = solver.transcription.program.functions
    first = dict.fromkeys(functions.decided, 1.0)
    wild = scaling._replace(variables=np.full_like(scaling.variables, 1e18))
    scales = solution_sizes(functions, curves, sobered(functions, curves, wild, first))[0]
    assert scales == pytest.approx([3, 3, 3 * np.tanh(1)], rel=1e-2)
