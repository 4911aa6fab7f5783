"""The covariance of a fit's parameters, from the sensitivities of the fitted values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import block_array, csc_array, eye_array
from scipy.sparse.linalg import splu

from modelc.backends.nlp.sensitivity import Optimum
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, evaluate
from modelc.ir.expr import Expr

_STEP = 1e-6
_REGULAR = 1e-11
_FEWEST_SPARE = 5
_UNDETERMINED = 1e-6
"""A direction whose effect is below this share of the largest has none."""


class Covariance(NamedTuple):
    """The rows and columns of parameters that are `undetermined` mean nothing."""

    matrix: Array
    correlations: Array
    undetermined: list[bool]


def covariance(
    optimum: Optimum, bounds: Mapping[str, Array], parameters: Sequence[Expr], others: int
) -> Covariance:
    """Each signal's noise is estimated from its residuals, which so many `others` helped to fit.

    Bounds and inequalities are left out of account.
    """
    functions = optimum.collocation.functions
    columns = [functions.free.index(s) for s in parameters]
    steps, allowed = _responses(optimum, bounds, columns)
    slopes = np.array(
        [_misses(optimum, each) - _misses(optimum, -each) for each in _STEP * steps.T]
    )
    slopes = slopes.T / (2 * _STEP) @ allowed
    misses = _misses(optimum, 0 * optimum.x)
    lengths = np.linalg.norm(slopes, axis=0)
    lengths = np.maximum(lengths, 1e-3 * lengths.max(initial=0)) + 1e-300
    padded = np.vstack([slopes / lengths, np.zeros((len(lengths), len(lengths)))])
    influences, singular, directions = np.linalg.svd(padded, full_matrices=False)
    seen = singular > _UNDETERMINED
    factor = allowed @ (directions[seen] / singular[seen, None] / lengths).T
    unseen = np.abs(allowed @ directions[~seen].T).max(axis=1, initial=0) > 1e-3
    influences = influences[: len(misses), seen]
    counts = [int((each.taken > 0).sum()) for each in optimum.collocation.data.measured]
    variances = _variances(misses, np.square(influences).sum(axis=1), counts, others)
    known = np.isfinite(variances).all() and variances.any()
    responses = factor @ influences.T  # of the parameters to each sample
    shape = responses * (variances if known else 1) @ responses.T
    spread = np.sqrt(np.diag(shape)) + 1e-300
    scales = optimum.scaling.variables[[functions.slot[s] for s in parameters]]
    matrix = (shape if known else shape * variances.max(initial=0)) * np.outer(scales, scales)
    return Covariance(matrix, shape / spread / spread[:, None], unseen.tolist())


def _variances(misses: Array, leverages: Array, counts: list[int], others: int) -> Array:
    """For each sample, that of its signal. A signal with few samples to spare takes that of all."""
    signals = np.repeat(np.arange(len(counts)), counts)
    squares = np.bincount(signals, misses**2, len(counts))
    freedoms = np.bincount(signals, 1 - leverages - others / len(misses), len(counts))
    pooled = squares.sum() / freedoms.sum() if freedoms.sum() > 0.5 else np.nan
    own = np.where(freedoms >= _FEWEST_SPARE, squares / np.maximum(freedoms, 1), pooled)
    return np.asarray(own[signals])


def _responses(
    optimum: Optimum, bounds: Mapping[str, Array], columns: list[int]
) -> tuple[Array, Array]:
    """How the decision vector follows each parameter, and the changes that the constraints allow.

    Whatever else is free, such as a start value, follows so as to keep the cost least.
    """
    nlp, point = optimum.collocation.nlp, {"x": optimum.x, "p": bounds["p"]}
    entries = nlp.jacobian(point)["slopes"], (nlp.jacobian_rows, nlp.jacobian_columns)
    jacobian = csc_array(entries, (len(bounds["lbg"]), len(optimum.x)))[
        bounds["lbg"] == bounds["ubg"]
    ]
    others = bounds["lbx"] < bounds["ubx"]
    others[columns] = False
    upper = csc_array(nlp.derivatives["hess_lag"](optimum.x, bounds["p"], 1, 0).sparse())
    hessian = upper + upper.T - eye_array(len(optimum.x)).multiply(upper)
    hessian = csc_array(hessian / (abs(hessian).max() or 1))[others]
    own, rows = jacobian[:, others], jacobian.shape[0]
    blocks = [
        [hessian[:, others] + _REGULAR * eye_array(others.sum()), own.T],
        [own, -(_REGULAR**2) * eye_array(rows)],
    ]
    right = -np.vstack([hessian[:, columns].toarray(), jacobian[:, columns].toarray()])
    steps = np.zeros((len(optimum.x), len(columns)))
    steps[columns, range(len(columns))] = 1
    if len(right):
        steps[others] = splu(csc_array(block_array(blocks))).solve(right)[: others.sum()]
    left = jacobian @ steps
    left = left[np.abs(left).max(axis=1) > 1e-6]
    return steps, null_space(left, 1e-6) if len(left) else np.eye(len(columns))


def _misses(optimum: Optimum, step: Array) -> Array:
    """The weighted deviations from all samples that were taken, a step away from the optimum."""
    collocation, found = optimum.collocation, []
    curves = collocation.unpack(optimum.x + step, optimum.start, optimum.scaling, clipped=False)
    curves.values[TIME] = curves.mesh.instants
    for target, measured in zip(
        collocation.functions.targets, collocation.data.measured, strict=True
    ):
        misses = curves.measure(target.value, measured) - measured.values
        found.append(misses[measured.taken > 0] / evaluate(target.unit, curves.values))
    return np.concatenate(found)
