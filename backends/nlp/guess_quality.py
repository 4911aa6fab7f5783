"""Compares initial guesses before any is tried."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.numerics.measurements import Data
from modelc.backends.verification.residuals import TOLERANCE, Bounds, Residuals, bounded
from modelc.ir.evaluate import Tape, evaluate
from modelc.ir.model import Model
from modelc.passes.formulation.fitting import Target
from modelc.passes.formulation.timed import timed_values, varies_along_path

_RUNAWAY = 1e4
_MUCH_DEARER = 2.0
_MUCH_MORE_VIOLATED = 0.25


class GuessQuality(NamedTuple):
    cost: float
    violation: float
    """The largest, of any bound or constraint."""
    path_violation: float
    """Of the worst one that holds along the path, averaged over the mesh: from 0 to 1."""
    size: float
    """Of the largest state."""


def total_cost(terms: Tape, targets: Sequence[Target], curves: Curves, data: Data) -> float:
    """`terms` gives the objective and the integrand, which needs no value at an opening."""
    mesh, values = curves.mesh, curves.values
    objective, integrand = terms.table(values, mesh.size)
    cost = objective[0] + mesh.weights[mesh.is_node] @ integrand[mesh.is_node]
    for target, measured in zip(targets, data.measured, strict=True):
        misses = np.where(
            measured.taken, curves.measure(target.value, measured) - measured.values, 0
        )
        cost += misses @ misses / evaluate(target.unit, values) ** 2
    return float(cost)


def quality_of(guess: Curves, model: Model, targets: Sequence[Target], data: Data) -> GuessQuality:
    problem, mesh, values = model.optimization, guess.mesh, dict(guess.values)
    assert problem is not None
    guess = guess._replace(values=values)
    guess.add_timed_values(timed_values(model))
    bounds = Bounds(bounded(model))(values, mesh.size)
    sizes = np.vstack([bounds, Residuals(problem.constraints, model)(values, mesh.size)])
    means = np.where(sizes > TOLERANCE, np.minimum(sizes, 1), 0).mean(axis=1)
    path = [True] * len(bounds)
    path += [varies_along_path(c.residual, model) for c in problem.constraints]
    return GuessQuality(
        cost=total_cost(Tape([problem.objective, problem.integrand]), targets, guess, data),
        violation=sizes.max(initial=0),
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
