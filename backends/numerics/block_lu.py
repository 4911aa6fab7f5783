"""Solves with many sparse matrices that share one pattern."""

import numpy as np
from scipy.sparse import csc_array, eye_array

from modelc.backends.kernels.records import Longs
from modelc.backends.numerics import shared_pivots
from modelc.backends.numerics.shared_pivots import Elimination
from modelc.ir.evaluate import Array, finite

_MOST_UPDATES, _MOST_FILL = 4_000_000, 500_000
"""In one matrix. Beyond about so many, SuperLU is faster."""
_LARGEST = 3000
"""The search for pivots grows with the square of the size."""


class Blocks:
    """Square matrices with entries at these places, where those at one place are summed."""

    def __init__(self, size: int, rows: Longs, columns: Longs) -> None:
        assert len(rows) == len(columns)
        assert all(((each >= 0) & (each < size)).all() for each in (rows, columns))
        self._size = size
        self._places = [np.ascontiguousarray(each, np.int64) for each in (rows, columns)]
        self._idle: dict[int, Elimination] = {}
        """The last call's workspace. A thread takes it out to use it."""

    def solve(self, entries: Array, right: Array) -> Array:
        """The first index of both is the matrix's, and the last of `right` counts the sides.

        Where a matrix is singular, this is the least-squares solution.
        """
        blocks, size, sides = right.shape
        assert (entries.shape, size) == ((blocks, len(self._places[0])), self._size)
        if size <= _LARGEST:
            work = self._idle.pop(size, None) or _workspace(size, *self._places)
            found, given = np.array(right, float, order="C"), np.ravel(entries)
            solved = shared_pivots.solve(work, blocks, given, sides, found.ravel())
            self._idle = {size: work}
            if solved:
                return found
        shift = size * np.arange(blocks)[:, None]
        rows, columns = ((shift + each).ravel() for each in self._places)
        flat = _by_superlu(finite(entries).ravel(), rows, columns, right.reshape(-1, sides))
        return flat.reshape(right.shape)


def _workspace(size: int, rows: Longs, columns: Longs) -> Elimination:
    """Only the part that a matrix fills is ever touched."""
    slots, updates = min(2 * size**2, len(rows) + _MOST_FILL), min(size**3 // 3, _MOST_UPDATES)
    lengths = {"slots": len(rows), "order": slots, "updates": updates, "used": 2}
    lengths |= dict.fromkeys(("lines", "links"), 2 * slots)
    lengths |= dict.fromkeys(("heads", "left", "in_row", "starts"), 2 * size + 1)
    return Elimination(
        size=size,
        count=len(rows),
        rows=rows,
        columns=columns,
        most_slots=slots,
        most_updates=updates,
        values=np.empty(slots),
        scaled=np.empty(2 * size),
        **{name: np.empty(length, np.int32) for name, length in lengths.items()},
    )


def _by_superlu(entries: Array, rows: Longs, columns: Longs, right: Array) -> Array:
    from scipy.sparse.linalg import splu  # late: it is slow to import, and most models need none

    size = len(right)
    sums = np.bincount(rows, np.abs(entries), size)
    sums[sums == 0] = 1
    matrix = csc_array((entries / sums[rows], (rows, columns)), (size, size))
    right = right / sums[:, None]
    try:  # its wide panels and relaxed supernodes, which are its default, only cost time here
        return np.asarray(splu(matrix, panel_size=1, relax=1).solve(right))
    except RuntimeError:
        normal = csc_array(matrix.T @ matrix + 1e-14 * eye_array(size))
        return np.asarray(splu(normal, panel_size=1, relax=1).solve(matrix.T @ right))
