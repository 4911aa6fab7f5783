"""Kernels for a Newton step in which each bound is either held or dropped."""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Longs, Reals, Record
from modelc.ir.frozen import frozen

LOOSE, LOWER, UPPER = 0, -1, 1
PRIMAL, DUAL, DUALS, DROPPED = range(4)
HELD = 1e30
"""On the diagonal, it keeps a variable or a multiplier from moving."""


@frozen
class Point(Record):
    """The vectors hold the variables, then the constraints."""

    size: int
    variables: int
    nonzeros: int
    rows: Longs
    columns: Longs
    """Of the Jacobian."""
    places: Longs
    """Of the entries in the order of elimination, which `shifts` and `right` have."""
    low: Reals
    high: Reals
    values: Reals
    duals: Reals
    slopes: Reals
    shifts: Reals
    right: Reals
    sides: Longs
    factorized: Longs
    """The `sides` of the last step."""
    errors: Reals
    """The largest violation, the largest dual one, the multipliers' sum, and the bounds dropped."""


@kernel
def hold(p: Point) -> None:
    """Chooses the bounds, and moves the variables onto theirs."""
    for k in range(p.size):
        side = LOOSE
        if p.values[k] - p.high[k] + p.duals[k] > 0:
            side = UPPER
        elif p.values[k] - p.low[k] + p.duals[k] < 0 or p.low[k] == p.high[k]:
            side = LOWER
        if side * p.factorized[k] < 0 and p.low[k] != p.high[k]:
            side = LOOSE  # a large multiplier of the wrong sign is no reason for the other bound
        p.sides[k] = side
        if side == LOOSE:
            p.duals[k] = 0.0
        elif k < p.variables:
            p.values[k] = _aim(p, k)


def _aim(p: Point, k: int) -> float:
    if p.sides[k] == UPPER or (p.values[k] > p.high[k] and p.sides[k] == LOOSE):
        return float(p.high[k])
    if p.sides[k] == LOWER or p.values[k] < p.low[k]:
        return float(p.low[k])
    return float(p.values[k])


@kernel
def judge(p: Point, gradient: Reals, g: Reals, jacobian: Reals, primal: float, dual: float) -> None:
    """Finds the `errors`, and sets up the next step with the `primal` and `dual` shifts."""
    n, miss, unmet, total, dropped = p.variables, 0.0, 0.0, 0.0, 0
    for k in range(n):
        p.slopes[k] = gradient[k]
    for k in range(p.nonzeros):
        p.slopes[p.columns[k]] += jacobian[k] * p.duals[n + p.rows[k]]
    for k in range(p.size):
        held, right, shift = p.sides[k] != LOOSE, 0.0, -HELD
        if k >= n:
            p.values[k] = g[k - n]
            if held:
                right, shift = _aim(p, k) - p.values[k], -dual
        elif held:
            p.duals[k], shift = -p.slopes[k], HELD
        else:
            right, shift, unmet = -p.slopes[k], primal, max(unmet, np.fabs(p.slopes[k]))
        p.right[p.places[k]], p.shifts[p.places[k]] = right, shift
        miss = max(miss, np.fabs(_aim(p, k) - p.values[k]))
        if p.low[k] != p.high[k]:
            unmet = max(unmet, -p.sides[k] * p.duals[k])
        total += np.fabs(p.duals[k]) + 0 * (right + p.values[k])  # which passes a NaN on
        if p.factorized[k] != LOOSE and p.sides[k] == LOOSE:
            dropped += 1
    p.errors[PRIMAL], p.errors[DUAL] = miss + 0 * total, unmet + 0 * total
    p.errors[DUALS], p.errors[DROPPED] = total, dropped


@kernel
def advance(p: Point, step: Reals, product: Reals) -> float:
    """The matrix's `product` with the step foretells which bounds will hold. Returns its length."""
    longest = 0.0
    for k in range(p.size):
        place, p.factorized[k] = p.places[k], p.sides[k]
        if k < p.variables:
            longest = max(longest, np.fabs(step[place])) + 0 * step[place]
            p.values[k] += step[place]
            if p.sides[k] != LOOSE:
                p.duals[k] -= product[place]
        else:
            p.duals[k] += step[place]
            p.values[k] += product[place]
    return longest
