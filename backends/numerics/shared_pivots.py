"""Sparse Gaussian elimination, as a kernel for many matrices with one pattern.

Pivots are chosen for the first matrix by Markowitz's rule, and its operations are recorded. The
others repeat them, which needs no search, until a pivot is too small and they are chosen anew.
"""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Ints, Longs, Reals, Record
from modelc.ir.frozen import frozen

_NONE = -1
_CHOSEN, _KEPT = 0.1, 1e-3
"""The least pivot that is chosen, and that is kept, as a share of the largest in its column."""


@frozen
class Elimination(Record):
    """A slot is a place in the matrix. Lines are the rows, and then the columns."""

    size: int
    count: int
    rows: Longs
    columns: Longs
    slots: Ints
    """Of the given entries, which are summed."""
    most_slots: int
    most_updates: int
    values: Reals
    scaled: Reals
    lines: Ints
    links: Ints
    """Twice for each slot: its row and its column, and the next slot in each."""
    heads: Ints
    left: Ints
    """Of each line: its first slot, and how many are left, or none once it has its pivot."""
    in_row: Ints
    """The slot of each column in the row that is being updated."""
    used: Ints
    """The number of slots, and of updates."""
    order: Ints
    starts: Ints
    """For each step, the pivot, the slots below it and those beside it, and where each begin."""
    updates: Ints
    """For each step, and each pair of a slot below and one beside, the slot that they change."""


@kernel
def solve(e: Elimination, blocks: int, entries: Reals, sides: int, right: Reals) -> int:
    """The solution replaces `right`. The result is 0 if a matrix is singular or fills too much."""
    for block in range(blocks):
        own = entries[block * e.count :]
        repeated = block > 0
        if repeated:
            _load(e, own)
            repeated = _repeat(e) == 1
        if not repeated:
            _lay_out(e)
            _load(e, own)
            if _choose(e) == 0:
                return 0
        for side in range(sides):
            _substitute(e, sides, right[block * e.size * sides + side :])
    return 1


def _lay_out(e: Elimination) -> None:
    e.used[0] = e.used[1] = 0
    for line in range(2 * e.size):
        e.heads[line], e.left[line] = _NONE, 0
    for k in range(e.count):
        slot = int(e.heads[e.rows[k]])
        while slot != _NONE and e.lines[2 * slot + 1] != e.size + e.columns[k]:
            slot = e.links[2 * slot]
        e.slots[k] = _added(e, e.rows[k], e.size + e.columns[k]) if slot == _NONE else slot


def _added(e: Elimination, row: int, column: int) -> int:
    slot = int(e.used[0])
    e.used[0], e.values[slot] = slot + 1, 0.0
    for side in range(2):
        line, at = column if side else row, 2 * slot + side
        e.lines[at], e.links[at], e.heads[line] = line, e.heads[line], slot
        e.left[line] += 1
    return slot


def _load(e: Elimination, entries: Reals) -> None:
    """Each row is divided by its size, which is kept in the second half of `scaled`."""
    sizes = e.scaled[e.size :]
    for slot in range(e.used[0]):
        e.values[slot] = 0.0
    for row in range(e.size):
        sizes[row] = 1e-300
    for k in range(e.count):
        sizes[e.rows[k]] += np.fabs(entries[k])
    for k in range(e.count):
        e.values[e.slots[k]] += entries[k] / sizes[e.rows[k]]


def _choose(e: Elimination) -> int:
    e.starts[0] = 0
    for step in range(e.size):
        pivot, starts = _pivot(e), e.starts[2 * step :]
        if pivot == _NONE:
            return 0
        row, column = e.lines[2 * pivot], e.lines[2 * pivot + 1]
        e.left[row] = e.left[column] = _NONE
        e.order[starts[0]] = pivot
        starts[1] = _listed(e, column, 1, starts[0] + 1)
        starts[2] = _listed(e, row, 0, starts[1])
        work = (int(starts[1]) - starts[0] - 1) * (int(starts[2]) - starts[1])
        if e.used[0] + work > e.most_slots or e.used[1] + work > e.most_updates:
            return 0
        first = e.used[1]
        for k in range(starts[0] + 1, starts[1]):
            _record(e, e.lines[2 * e.order[k]], starts[1], starts[2])
        _eliminate(e, step, first)
    return 1


def _pivot(e: Elimination) -> int:
    """In the emptiest column, the emptiest row of those whose entry is large enough."""
    column, fewest = 0, e.size + 1
    for line in range(e.size, 2 * e.size):
        if e.left[line] != _NONE and e.left[line] < fewest:
            column, fewest = line, e.left[line]
            if fewest <= 1:
                break
    largest, slot = 0.0, e.heads[column]
    while slot != _NONE:
        if e.left[e.lines[2 * slot]] != _NONE:
            largest = max(largest, np.fabs(e.values[slot]))
        slot = e.links[2 * slot + 1]
    best, least, slot = _NONE, e.size + 1.0, e.heads[column]
    while slot != _NONE and largest > 0:
        others, share = e.left[e.lines[2 * slot]], np.fabs(e.values[slot]) / largest
        if others != _NONE and share >= _CHOSEN and others - share < least:
            best, least = slot, others - share
        slot = e.links[2 * slot + 1]
    return best


def _listed(e: Elimination, line: int, side: int, end: int) -> int:
    """Appends what is left of a line to the order, and takes it from the lines that cross it."""
    slot = e.heads[line]
    while slot != _NONE:
        crossing = e.lines[2 * slot + 1 - side]
        if e.left[crossing] != _NONE:
            e.left[crossing] -= 1
            e.order[end] = slot
            end += 1
        slot = e.links[2 * slot + side]
    return end


def _record(e: Elimination, row: int, first: int, last: int) -> None:
    """The slots of a row that lie below those from `first` to `last` in the order."""
    for k in range(first, last):
        e.in_row[e.lines[2 * e.order[k] + 1]] = _NONE
    slot = int(e.heads[row])
    while slot != _NONE:
        e.in_row[e.lines[2 * slot + 1]] = slot
        slot = e.links[2 * slot]
    for k in range(first, last):
        column = e.lines[2 * e.order[k] + 1]
        slot = e.in_row[column]
        e.updates[e.used[1]] = _added(e, row, column) if slot == _NONE else slot
        e.used[1] += 1


def _repeat(e: Elimination) -> int:
    update = 0
    for step in range(e.size):
        update = _eliminate(e, step, update)
        if update == _NONE:
            return 0
    return 1


def _eliminate(e: Elimination, step: int, update: int) -> int:
    """From the number of its first update to that of the next step's, or none for a poor pivot."""
    values, order, starts = e.values, e.order, e.starts[2 * step :]
    pivot, first, last = values[order[starts[0]]], starts[1], starts[2]
    if pivot == 0:
        return _NONE
    for k in range(starts[0] + 1, first):
        values[order[k]] = factor = values[order[k]] / pivot
        if not np.fabs(factor) * _KEPT <= 1:
            return _NONE
        for beside in range(first, last):
            values[e.updates[update]] -= factor * values[order[beside]]
            update += 1
    return update


def _substitute(e: Elimination, stride: int, right: Reals) -> None:
    values, order, lines, scaled = e.values, e.order, e.lines, e.scaled
    for row in range(e.size):
        scaled[row] = right[row * stride] / scaled[e.size + row]
    for step in range(e.size):
        starts = e.starts[2 * step :]
        known = scaled[lines[2 * order[starts[0]]]]
        for k in range(starts[0] + 1, starts[1]):
            scaled[lines[2 * order[k]]] -= values[order[k]] * known
    for step in range(e.size - 1, -1, -1):
        starts = e.starts[2 * step :]
        pivot = order[starts[0]]
        rest = scaled[lines[2 * pivot]]
        for k in range(starts[1], starts[2]):
            rest -= values[order[k]] * right[(lines[2 * order[k] + 1] - e.size) * stride]
        right[(lines[2 * pivot + 1] - e.size) * stride] = rest / values[pivot]
