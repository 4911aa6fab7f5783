"""Scales for an NLP's variables, residuals and cost, taken from `nominal` and from the guess."""

import numpy as np

from modelc.backends.collocation import Collocation, Scaling
from modelc.ir.evaluate import Array, Values
from modelc.ir.model import Variable
from modelc.passes.bounds import limits, nominal

_NOISE = 1e-8
_NUDGE = 1e-2
_COST_SLOPE = 100.0


def variable_scale(variable: Variable, guess: Values, trust_small: bool = True) -> float:
    size = float(np.max(np.abs(guess[variable.symbol])))
    if variable.nominal:
        return max(nominal(variable, guess), size)
    if size > (_NOISE if trust_small else 1):
        return size
    widest = max(map(abs, limits(variable, guess)))
    return widest if 0 < widest < 1 else 1.0


def choose_scaling(collocation: Collocation, guess: Values, trust_small: bool = True) -> Scaling:
    """Variables near one, and each residual with a largest slope of one.

    Without `trust_small`, a guess below one is not taken to show that a variable is small.
    """
    variables = collocation.model.variables
    scales = np.array(
        [variable_scale(variables[s.name], guess, trust_small) for s in collocation.decided]
    )
    rows = len(collocation.along) + len(collocation.once)
    p = collocation.p(guess, Scaling(scales, np.ones(rows), 1.0))
    x = collocation.pack(guess, scales)
    # A second point nearby keeps a slope that happens to vanish at the guess from counting.
    nudged = x + _NUDGE * np.random.default_rng(0).uniform(-1, 1, len(x))
    nlp, relations = collocation.nlp, collocation.row_relations
    nonlinear = nlp.jacobian_rows < len(relations)
    largest, cost = np.zeros(rows), 0.0
    for point in (x, nudged):
        slopes = _sizes(nlp.derivatives["jac_g"](point, p)[1].nz[:].full().ravel())
        np.maximum.at(largest, relations[nlp.jacobian_rows[nonlinear]], slopes[nonlinear])
        cost = max(cost, _sizes(nlp.derivatives["grad_f"](point, p)[1].full()).max(initial=0))
    factor = _COST_SLOPE / cost if cost else 1.0
    return Scaling(scales, 1 / np.where(largest > 0, largest, 1), factor)


def _sizes(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0)
