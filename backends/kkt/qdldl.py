"""QDLDL's sparse LDL' factorization, on arrays that are allocated once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.backends.kkt.binding import Routines
from modelc.ir.evaluate import Array

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
ROOT = -1


class Pattern(NamedTuple):
    """Of an upper triangle with all of its diagonal, by columns."""

    starts: Indices
    rows: Indices

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def columns(self) -> Indices:
        return np.repeat(np.arange(self.size), np.diff(self.starts))


class Tree(NamedTuple):
    """The elimination tree, and the number of entries in each column of L."""

    parents: Indices
    counts: Indices

    @classmethod
    def of(cls, native: Routines, pattern: Pattern) -> "Tree":
        work, counts, parents = (np.empty(pattern.size, np.int64) for _ in range(3))
        if native.etree(pattern.size, *addresses(*pattern, work, counts, parents)) < 0:
            raise MemoryError("the factor has too many entries")
        return cls(parents, counts)

    @property
    def operations(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())

    def with_ancestors(self, nodes: Mask) -> Mask:
        nodes, above = nodes.copy(), self.parents[nodes]
        while len(above := above[(above != ROOT) & ~nodes[above]]):
            nodes[above] = True
            above = self.parents[above]
        return nodes


class Qdldl:
    def __init__(self, native: Routines, pattern: Pattern, tree: Tree) -> None:
        self._native, self._size = native, pattern.size
        size, fill = pattern.size, int(tree.counts.sum())
        self.starts, self.rows = np.empty(size + 1, np.int64), np.empty(fill, np.int64)
        self.values, self.pivots = np.empty(fill), np.empty(size)
        """L by columns, without its diagonal of ones, and D."""
        self.inverses, factor = np.empty(size), (self.starts, self.rows, self.values)
        scratch = np.empty(size, np.uint8), np.empty(3 * size, np.int64), np.empty(size)
        self._kept = *pattern, *factor, self.pivots, self.inverses, *tree[::-1], *scratch
        self._addresses, self._factor = addresses(*self._kept), addresses(*factor)

    def factorize(self, entries: Array) -> int | None:
        """The number of negative pivots, or None on a breakdown."""
        starts, rows, *rest = self._addresses
        positive = self._native.factor(self._size, starts, rows, entries.ctypes.data, *rest)
        return self._size - positive if positive >= 0 and np.isfinite(self.pivots.sum()) else None

    def forward(self, vector: Array) -> None:
        self._native.forward(self._size, *self._factor, vector.ctypes.data)

    def backward(self, vector: Array) -> None:
        self._native.backward(self._size, *self._factor, vector.ctypes.data)

    def solve(self, vector: Array) -> None:
        """In place, as its two halves are."""
        self.forward(vector)
        vector *= self.inverses
        self.backward(vector)


def addresses(*arrays: NDArray[np.generic]) -> list[int]:
    return [array.ctypes.data for array in arrays]
