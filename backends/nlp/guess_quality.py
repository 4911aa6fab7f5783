"""Compares initial guesses before any is tried."""

from typing import NamedTuple

import numpy as np

from modelc.backends.nlp.mesh import Mesh
from modelc.backends.verification.residuals import TOLERANCE, Bounds, Residuals, bounded
from modelc.ir.build import TIME
from modelc.ir.evaluate import Tape, Values, evaluate
from modelc.ir.model import Model
from modelc.passes.formulation.timed import timed_values, varies_along_path

_RUNAWAY = 1e4
_MUCH_DEARER = 2.0
_MUCH_MORE_VIOLATED = 0.25


class GuessQuality(NamedTuple):
    cost: float
    violation: float
    """Of the worst bound or constraint, averaged over the mesh: from 0 to 1."""
    path_violation: float
    """The same without point constraints, which no guess is expected to meet."""
    size: float
    """Of the largest state."""


def total_cost(terms: Tape, values: Values, mesh: Mesh) -> float:
    """`terms` gives the objective and the integrand, which needs no value at the start."""
    (objective, integrand), times = terms.table(values, mesh.size), values[TIME]
    return float(objective[0] + (times[-1] - times[0]) * (mesh.weights[1:] @ integrand[1:]))


def quality_of(guess: Values, model: Model, mesh: Mesh) -> GuessQuality:
    problem, values, times = model.optimization, dict(guess), guess[TIME]
    assert problem is not None
    for node in timed_values(model):
        signal = np.broadcast_to(values[node.args[0]], times.shape)
        values[node] = np.interp(evaluate(node.args[1], values), times, signal)
    bounds = Bounds(bounded(model))(values, mesh.size)
    sizes = np.vstack([bounds, Residuals(problem.constraints, model)(values, mesh.size)])
    means = np.where(sizes > TOLERANCE, np.minimum(sizes, 1), 0).mean(axis=1)
    path = [True] * len(bounds)
    path += [varies_along_path(c.residual, model) for c in problem.constraints]
    return GuessQuality(
        cost=total_cost(Tape([problem.objective, problem.integrand]), values, mesh),
        violation=means.max(initial=0),
        path_violation=means[path].max(initial=0),
        size=max((np.abs(values[s]).max() for s in model.states), default=0),
    )


def is_worse(simulated: GuessQuality, constant: GuessQuality) -> bool:
    """A simulation satisfies the equations, so it wins unless it drifts far from what is wanted."""
    return (
        simulated.size > _RUNAWAY * max(constant.size, 1)
        or simulated.path_violation > constant.path_violation + _MUCH_MORE_VIOLATED
        or (constant.cost > 0 and not simulated.cost < _MUCH_DEARER * constant.cost)
    )
