"""A sparse symmetric matrix that is ordered once, and factorized many times in that order."""

import numpy as np
from scipy.sparse import csc_array, csr_array

from modelc.backends.kkt.binding import Routines
from modelc.backends.kkt.multifrontal import Multifrontal, dense_top
from modelc.backends.kkt.ordering import elimination_order
from modelc.backends.kkt.qdldl import Indices, Pattern, Qdldl, Tree
from modelc.ir.evaluate import Array


class Ldl:
    """The matrix is given as triplets in either triangle, to be summed.

    Vectors are in the order of elimination: entry k belongs to row `order[k]`, and row k has
    entry `places[k]`.
    """

    def __init__(
        self, native: Routines, size: int, variables: int, rows: Indices, columns: Indices
    ) -> None:
        self.order = elimination_order(native, size, variables, rows, columns)
        self.places, each = np.empty_like(self.order), np.arange(size)
        self.places[self.order] = each
        rows, columns = self.places.take(rows), self.places.take(columns)
        keys = np.maximum(rows, columns) * size + np.minimum(rows, columns)
        keys, slots = np.unique(np.append(keys, each * (size + 1)), return_inverse=True)
        self._slots, self._diagonal = slots[:-size], slots[-size:]
        starts, indices = np.append(0, self._diagonal + 1), keys % size
        self._entries = np.zeros(len(keys))
        # Both triangles are views of the entries, and each holds half of the diagonal.
        self._upper = csc_array((self._entries, indices, starts), (size, size))
        self._lower = csr_array((self._entries, indices, starts), (size, size))
        pattern = Pattern(starts, indices)
        tree = Tree.of(native, pattern)
        top = dense_top(tree)
        self._factor = (
            Qdldl(native, pattern, tree)
            if top is None
            else Multifrontal(native, pattern, tree, top)
        )

    def factorize(self, values: Array, shift: Array) -> int | None:
        """Of the matrix plus a diagonal. The number of negative pivots; None on a breakdown."""
        entries = self._entries
        entries[:] = 0
        np.add.at(entries, self._slots, values)
        diagonal = entries.take(self._diagonal)
        entries[self._diagonal] = diagonal + shift
        negative = self._factor.factorize(entries)
        entries[self._diagonal] = diagonal / 2
        return negative

    def solve(self, right: Array) -> Array:
        """With the shifted matrix."""
        vector = right.copy()
        self._factor.solve(vector)
        return vector

    def times(self, vector: Array) -> Array:
        """With the matrix as it was given."""
        return np.asarray(self._upper @ vector + self._lower @ vector)
