"""Blocks that are linear in their own variables need neither bounds nor a search."""

from typing import NamedTuple

import numpy as np

from modelc.backends.roots.accuracy import ErrorTape, Estimates
from modelc.backends.roots.linear import Mask, Matrices, condition, equilibrated
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Array, Values
from modelc.passes.structure.blocks import Block

_SINGULAR = 1e12
_CANCELLED = 1e-2  # of the error that verification allows


class LinearSolutions(NamedTuple):
    points: Array
    """One for each branch: NaN where there is none, the shortest where there are many."""
    many: Mask


def solve_linear(block: Block, known: Values, count: int) -> LinearSolutions:
    """Solve the block on `count` branches at once."""
    column = {s: k for k, s in enumerate(block.variables)}
    residuals = [e.residual for e in block.equations]
    slopes = [
        (row, column[s], slope)
        for row, residual in enumerate(residuals)
        for s, slope in gradient(residual, column).items()
    ]
    tape = ErrorTape([*residuals, *(slope for _, _, slope in slopes)])
    at_zero = {s: 0.0 if s in column else known[s] for s in tape.inputs}
    numbers = _without_noise(tape(at_zero, count))
    right, entries = -numbers[:, : len(residuals)], numbers[:, len(residuals) :]
    points, many = np.full((count, len(column)), np.nan), np.zeros(count, bool)
    defined = np.asarray(np.isfinite(numbers).all(axis=1))
    if len(residuals) == len(column) == len(slopes) == 1:
        many = defined & (entries[:, 0] == 0) & (right[:, 0] == 0)
        np.divide(right, entries, out=points, where=defined[:, None] & (entries != 0))
        points[many] = 0.0
        return LinearSolutions(points, many)
    rows, columns = (np.array([slope[k] for slope in slopes], np.intp) for k in range(2))
    pattern = Matrices(rows, columns, (len(residuals), len(column)))
    for k in np.flatnonzero(defined):
        points[k], many[k] = _solve_one(pattern, entries[k], right[k])
    return LinearSolutions(points, many)


def _without_noise(estimates: Estimates) -> Array:
    """What is left of terms that cancel is zero, and must not be divided by."""
    noise = estimates.vanish & (abs(estimates.values) <= _CANCELLED * estimates.errors)
    return np.where(noise, 0.0, estimates.values).T


def _solve_one(pattern: Matrices, entries: Array, right: Array) -> tuple[Array, bool]:
    by_row, by_column = equilibrated(pattern, entries)
    entries, right = entries * by_row[pattern.rows] * by_column[pattern.columns], right * by_row
    matrix = pattern.sparse(entries)
    if condition(matrix) < _SINGULAR:
        x = pattern.solve(entries[None], right[None])[0]
        x += pattern.solve(entries[None], (right - matrix @ x)[None])[0]
        return x * by_column, False
    x, _, rank, _ = np.linalg.lstsq(matrix.toarray(), right, rcond=1e-14)
    if abs(matrix @ x - right).max() > 1e-10 * max(abs(right).max(), abs(x).max()):
        return np.full(len(x), np.nan), False
    return x * by_column, bool(rank < len(x))
