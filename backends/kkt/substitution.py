"""Kernels that solve with a factor, and take its shifts out again by iterative refinement."""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Longs, Reals, Record
from modelc.backends.kkt.multifrontal import Factor
from modelc.ir.frozen import frozen

TINY = 1e-150
_ACCURATE_DUAL, _ACCURATE_PRIMAL = 1e-9, 1e-8
"""Residuals, relative to the sizes of the solution and the right side."""
_NEARLY_FEASIBLE, _MOST_LENIENCY = 1e-7, 1e3
"""A step from further away ends far from the optimum anyway, and may be less accurate."""
_MOST_REFINEMENTS = 4
_MOST_GROWTH = 1e6
"""A solution counts as no larger than so many right sides, lest a wild one excuse its residual."""


@frozen
class Refinement(Record):
    """The vectors are in the order of elimination. Norms are of the variables, then of the rest."""

    variables: int
    places: Longs
    right: Reals
    first: Reals
    first_residual: Reals
    """Before any refinement."""
    trial: Reals
    residual: Reals
    right_norms: Reals
    first_norms: Reals
    change_norms: Reals
    trial_errors: Reals
    errors: Reals
    allowed: Reals
    whole: Reals
    """The one size that stands for the solution and the right side together."""


@kernel
def solve(f: Factor, x: Reals) -> None:
    """In place."""
    work = f.work
    for front in range(f.fronts):
        own, rows = x[f.firsts[front] :], f.rows[f.starts[front] :]
        width, below = f.firsts[front + 1] - f.firsts[front], f.starts[front + 1] - f.starts[front]
        panel, height = f.panels[f.panel_at[front] :], (width + below + 3) & -4
        for i in range(0, height, 4):  # four rows at a time, each from all columns before it
            four = np.zeros(4)
            for j in range(min(i, width)):
                at = j * height + i
                four = four + own[j] * panel[at : at + 4]
            for j in range(i, min(i + 4, width)):
                work[0 : 0 + 4] = four
                own[j] -= work[j - i]
                at = j * height + i
                four = four + own[j] * panel[at : at + 4]
            work[4 + i : 4 + i + 4] = four
        for i in range(below):
            x[rows[i]] -= work[4 + width + i]
    for front in range(f.fronts - 1, -1, -1):
        own, rows = x[f.firsts[front] :], f.rows[f.starts[front] :]
        width, below = f.firsts[front + 1] - f.firsts[front], f.starts[front + 1] - f.starts[front]
        panel, height = f.panels[f.panel_at[front] :], (width + below + 3) & -4
        pivots = f.pivots[f.firsts[front] :]
        work[height - 4 : height - 4 + 4] = 0.0
        for i in range(below):
            work[width + i] = x[rows[i]]
        for j in range(width - 1, -1, -1):
            column, four, near = panel[j * height :], np.zeros(4), (j & -4) + 4
            for i in range(height - 4, near - 1, -4):
                four = four + column[i : i + 4] * work[i : i + 4]
            value = own[j] / pivots[j] - np.sum(four)
            for i in range(near - 1, j, -1):
                value -= column[i] * work[i]
            own[j] = work[j] = value


@kernel
def subtract_product(f: Factor, x: Reals, result: Reals) -> None:
    """With the matrix as it was given."""
    for k in range(f.entries):
        row, column = f.entry_rows[k], f.entry_columns[k]
        result[row] -= f.values[k] * x[column]
        if row != column:
            result[column] -= f.values[k] * x[row]


@kernel
def solve_refined(f: Factor, r: Refinement, vector: Reals) -> float:
    """In place, in the matrix's own order. Returns the residual over what is allowed."""
    size, places = f.size, r.places
    for k in range(size):
        r.right[places[k]] = vector[k]
    _copy(size, r.right, r.first)
    solve(f, r.first)
    _measure(f, r, r.right, r.right_norms)
    _measure(f, r, r.first, r.first_norms)
    _allow(r)
    excess = _excess(f, r, r.first, r.first_residual)
    _accept(size, r, r.first, vector)
    if excess <= 1:
        return excess
    _copy(size, r.first, r.trial)
    _copy(size, r.first_residual, r.residual)
    for _ in range(_MOST_REFINEMENTS):
        solve(f, r.residual)
        _measure(f, r, r.residual, r.change_norms)
        for k in range(size):
            r.trial[k] += r.residual[k]
        before, after = excess, _excess(f, r, r.trial, r.residual)
        if after < before:
            excess = after
            _accept(size, r, r.trial, vector)
        if excess <= 1 or not after < before / 2:
            break
    return excess


def _copy(size: int, source: Reals, target: Reals) -> None:
    for k in range(size):
        target[k] = source[k]


def _accept(size: int, r: Refinement, x: Reals, vector: Reals) -> None:
    _copy(2, r.trial_errors, r.errors)
    for k in range(size):
        vector[k] = x[r.places[k]]


def _excess(f: Factor, r: Refinement, x: Reals, residual: Reals) -> float:
    _copy(f.size, r.right, residual)
    subtract_product(f, x, residual)
    _measure(f, r, residual, r.trial_errors)
    dual, primal = r.trial_errors[0] / r.allowed[0], r.trial_errors[1] / r.allowed[1]
    return float(max(dual, primal) + 0 * primal)


def _measure(f: Factor, r: Refinement, vector: Reals, norms: Reals) -> None:
    norms[0] = _largest(vector, r.places, r.variables)
    norms[1] = _largest(vector, r.places[r.variables :], f.size - r.variables)


def _largest(vector: Reals, places: Longs, count: int) -> float:
    """NaN if an entry is not finite."""
    largest = poison = 0.0
    for k in range(count):
        entry = vector[places[k]]
        largest = max(largest, np.fabs(entry))
        if entry - entry != 0:
            poison = entry - entry
    return largest + poison


def _allow(r: Refinement) -> None:
    primal, step = r.right_norms[1], r.first_norms[0]
    right, solution = max(r.right_norms[0], primal), max(step, r.first_norms[1])
    r.whole[0] = whole = min(solution, _MOST_GROWTH * right) + right
    leniency = min(max(primal / _NEARLY_FEASIBLE, 1), _MOST_LENIENCY)
    r.allowed[0] = (_ACCURATE_DUAL * min(whole, solution + 1e-2 * right) + TINY) * leniency
    # Large multipliers must not excuse an error in the constraints, where they do not occur.
    r.allowed[1] = (_ACCURATE_PRIMAL * min(whole, step + primal) + TINY) * leniency
