"""Kernels that factorize a symmetric matrix front by front, without pivoting.

A front's panel holds its own columns of L, and its update is what it passes to its parent. Both
are stored by columns, padded to a multiple of four rows. Nothing above a diagonal means anything.
"""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Four, Ints, Longs, Reals, Record
from modelc.ir.frozen import frozen

BREAKDOWN = -1
_LARGEST = 1e308


@frozen
class Factor(Record):
    size: int
    fronts: int
    firsts: Longs
    """The first column of each front."""
    starts: Longs
    """Of each front's part of `rows` and `in_parent`."""
    rows: Ints
    in_parent: Ints
    youngest: Longs
    elders: Longs
    """The last child of each front, and the one before each child; negative if there is none."""
    panel_at: Longs
    update_at: Longs
    panels: Reals
    updates: Reals
    pivots: Reals
    work: Reals
    entries: int
    entry_rows: Ints
    entry_columns: Ints
    entry_places: Ints
    """The triplets by columns: the place of each in its panel."""
    entry_sources: Ints
    entry_starts: Longs
    """Of each front's."""
    values: Reals
    """Of those triplets, as they were given."""


def _padded(count: int) -> int:
    return (count + 3) & -4


@kernel
def factorize(f: Factor, values: Reals, shift: Reals) -> int:
    """The number of negative pivots."""
    negative = 0
    for front in range(f.fronts):
        first, panel = f.firsts[front], f.panels[f.panel_at[front] :]
        width, below = f.firsts[front + 1] - first, f.starts[front + 1] - f.starts[front]
        height = _padded(width + below)
        for k in range(0, width * height, 4):
            panel[k : k + 4] = 0.0
        for k in range(f.entry_starts[front], f.entry_starts[front + 1]):
            f.values[k] = values[f.entry_sources[k]]
            panel[f.entry_places[k]] += f.values[k]
        for j in range(width):
            panel[j * height + j] += shift[first + j]
        _add_children(f, front, 0, width, panel, height)
        pivots = f.pivots[first:]
        for j in range(width):
            pivot = _eliminate(panel, height, j, pivots, f.work)
            if pivot == 0 or not np.fabs(pivot) < _LARGEST:
                return BREAKDOWN
            negative += pivot < 0
        update = f.updates[f.update_at[front] :]
        _form_update(panel[width:], height, width, below, pivots, f.work, update)
        _add_children(f, front, width, width + below, update, _padded(below))
    return negative


def _add_children(f: Factor, front: int, low: int, high: int, block: Reals, height: int) -> None:
    """Those columns of their updates that fall from `low` to before `high` in this front."""
    child = f.youngest[front]
    while child >= 0:
        places, count = f.in_parent[f.starts[child] :], f.starts[child + 1] - f.starts[child]
        for j in range(count):
            if places[j] >= high:
                break
            if places[j] >= low:
                source = f.updates[f.update_at[child] + j * _padded(count) :]
                offset, i = (int(places[j]) - low) * height - low, j
                while i + 3 < count:
                    at = offset + places[i]
                    if places[i + 3] - places[i] == 3:
                        block[at : at + 4] += source[i : i + 4]
                    else:
                        block[at] += source[i]
                        block[offset + places[i + 1]] += source[i + 1]
                        block[offset + places[i + 2]] += source[i + 2]
                        block[offset + places[i + 3]] += source[i + 3]
                    i += 4
                for k in range(i, count):
                    block[offset + places[k]] += source[k]
        child = f.elders[child]


def _eliminate(panel: Reals, height: int, j: int, pivots: Reals, work: Reals) -> float:
    """Finishes column j from those before it, and leaves zeros on and just above its diagonal."""
    column = panel[j * height :]
    pivot = column[j]
    for k in range(j):
        work[k] = panel[k * height + j] * pivots[k]
        pivot -= work[k] * panel[k * height + j]
    pivots[j], inverse, i = pivot, 1.0 / pivot, j & -4
    while i + 4 < height:
        upper, lower = column[i : i + 4], column[i + 4 : i + 4 + 4]
        for k in range(j):
            at = k * height + i
            upper = upper - work[k] * panel[at : at + 4]
            lower = lower - work[k] * panel[at + 4 : at + 4 + 4]
        column[i : i + 4], column[i + 4 : i + 4 + 4] = upper * inverse, lower * inverse
        i += 8
    if i < height:
        upper = column[i : i + 4]
        for k in range(j):
            at = k * height + i
            upper = upper - work[k] * panel[at : at + 4]
        column[i : i + 4] = upper * inverse
    for k in range(j & -4, j + 1):
        column[k] = 0.0
    return float(pivot)


def _form_update(
    rest: Reals, height: int, width: int, below: int, pivots: Reals, work: Reals, update: Reals
) -> None:
    """-L D L' of the rows below the front's own, in tiles of four columns and up to eight rows."""
    stride = _padded(below)
    for j in range(0, below, 4):
        for k in range(width):
            at, to = k * height + j, 4 * k
            work[to : to + 4] = -pivots[k] * rest[at : at + 4]
        for i in range(j, below, 8):
            a = b = c = d = e = f = g = h = np.zeros(4)
            if i + 4 < below:
                for k in range(width):
                    at, by = k * height + i, work[4 * k :]
                    upper, lower = rest[at : at + 4], rest[at + 4 : at + 4 + 4]
                    a, e = a + by[0] * upper, e + by[0] * lower
                    b, f = b + by[1] * upper, f + by[1] * lower
                    c, g = c + by[2] * upper, g + by[2] * lower
                    d, h = d + by[3] * upper, h + by[3] * lower
                _store_tile(update[j * stride + i + 4 :], stride, e, f, g, h)
            else:
                for k in range(width):
                    at, by = k * height + i, work[4 * k :]
                    upper = rest[at : at + 4]
                    a, b = a + by[0] * upper, b + by[1] * upper
                    c, d = c + by[2] * upper, d + by[3] * upper
            _store_tile(update[j * stride + i :], stride, a, b, c, d)


def _store_tile(block: Reals, stride: int, a: Four, b: Four, c: Four, d: Four) -> None:
    second, third, fourth = stride, 2 * stride, 3 * stride
    block[0 : 0 + 4], block[second : second + 4] = a, b
    block[third : third + 4], block[fourth : fourth + 4] = c, d
