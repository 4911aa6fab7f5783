"""Many linear systems with one sparsity pattern, solved together."""

from contextlib import suppress
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgbsv
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from modelc.ir.evaluate import Array

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

_LARGEST_DENSE = 40
_WIDEST_BAND = 100


class Matrices:
    """A pattern. Its methods take one matrix's entries in each row of `entries`."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape

    def dense(self, entries: Array) -> Array:
        matrices = np.zeros((len(entries), *self.shape))
        matrices[:, self.rows, self.columns] = entries
        return matrices

    def sparse(self, entries: Array) -> csc_array:
        """One matrix."""
        return csc_array((entries, (self.rows, self.columns)), self.shape)

    def row_sums(self, entries: Array) -> Array:
        return np.asarray(self._row_adder @ entries.T).T

    def transposed_times(self, entries: Array, vectors: Array) -> Array:
        return np.asarray(self._column_adder @ (entries * vectors[:, self.rows]).T).T

    def solve(self, entries: Array, right: Array) -> Array:
        """For square matrices. A singular one gives NaN."""
        if self.shape[0] <= _LARGEST_DENSE:
            return _solve_dense(self.dense(entries), right)
        solutions = np.full(right.shape, np.nan)
        place, width = self._band
        if width > _WIDEST_BAND:
            for k, each in enumerate(entries):
                with suppress(RuntimeError):
                    solutions[k] = splu(self.sparse(each)).solve(right[k])
            return solutions
        height, columns = 3 * width + 1, place[self.shape[0] + self.columns]
        slots = columns * height + 2 * width + place[self.rows] - columns
        ordered = np.empty(self.shape[0])
        for k, each in enumerate(entries):
            band = np.zeros(height * self.shape[0])
            band[slots] = each
            ordered[place[: self.shape[0]]] = right[k]
            *_, solution, failed = dgbsv(width, width, band.reshape(-1, height).T, ordered, True)
            if not failed:
                solutions[k] = solution[place[self.shape[0] :]]
        return solutions

    def solve_damped(self, entries: Array, right: Array, damping: Array) -> Array:
        """The x that minimizes `|A x - right|^2 + damping |x|^2`."""
        return self.solve_normal(entries, self.transposed_times(entries, right), damping)

    def solve_normal(self, entries: Array, projected: Array, damping: Array) -> Array:
        """The x with `(A'A + damping I) x = projected`."""
        size = self.shape[1]
        if size <= _LARGEST_DENSE or len(self.rows) > size * size / 8:
            matrices = self.dense(entries)
            products = matrices.transpose(0, 2, 1) @ matrices
            products[:, range(size), range(size)] += damping[:, None]
            return _solve_dense(products, projected)
        normal, left, other, adder = self._normal
        by_entry = np.ascontiguousarray(entries.T)
        products = np.ascontiguousarray((adder @ (by_entry[left] * by_entry[other])).T)
        products[:, normal.rows == normal.columns] += damping[:, None]
        return normal.solve(products, projected)

    @cached_property
    def _row_adder(self) -> csr_array:
        return _adder(self.rows, self.shape[0])

    @cached_property
    def _column_adder(self) -> csr_array:
        return _adder(self.columns, self.shape[1])

    @cached_property
    def _band(self) -> tuple[Indices, int]:
        """The places of the rows and then of the columns in a narrow band, and its half width."""
        size = self.shape[0]
        ends = (self.rows.astype(np.int32), (size + self.columns).astype(np.int32))
        graph = csr_array((np.ones(len(self.rows)), ends), (2 * size, 2 * size))
        order = np.argsort(reverse_cuthill_mckee(graph))
        place = np.concatenate([half.argsort().argsort() for half in (order[:size], order[size:])])
        return place, int(abs(place[self.rows] - place[size + self.columns]).max(initial=0))

    @cached_property
    def _normal(self) -> tuple["Matrices", Indices, Indices, csr_array]:
        """The pattern of A'A, the pairs of entries that share a row, and what adds them up."""
        size = self.shape[1]
        left, other = (self._row_adder.T @ self._row_adder).nonzero()
        keys = self.columns[left] * size + self.columns[other]
        slots = np.union1d(keys, np.arange(size) * (size + 1))
        normal = Matrices(slots // size, slots % size, (size, size))
        return normal, left, other, _adder(np.searchsorted(slots, keys), len(slots))


def condition(matrix: csc_array) -> float:
    """An estimate in the 1-norm; infinite unless the matrix is square and regular."""
    if matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix.data).all():
        return np.inf
    if matrix.shape[0] <= _LARGEST_DENSE:
        return float(np.linalg.cond(matrix.toarray(), 1))
    try:
        factors = splu(matrix)
    except RuntimeError:
        return np.inf
    inverse = LinearOperator(matrix.shape, factors.solve, lambda x: factors.solve(x, "T"))
    # With one column, the estimator draws no random numbers.
    return float(onenormest(inverse, t=1) * abs(matrix).sum(axis=0).max())


def equilibrated(pattern: Matrices, entries: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns that bring their largest entries near 1."""
    scales = [np.ones(size) for size in pattern.shape]
    for _ in range(8):
        scaled = abs(entries) * scales[0][pattern.rows] * scales[1][pattern.columns]
        for scale, places in zip(scales, (pattern.rows, pattern.columns), strict=True):
            largest = np.zeros(len(scale))
            np.maximum.at(largest, places, scaled)
            scale[:] = np.ldexp(scale, -(np.frexp(largest)[1] // 2))
    return scales[0], scales[1]


def _adder(targets: Indices, size: int) -> csr_array:
    count = len(targets)
    return csr_array((np.ones(count), (targets, np.arange(count))), (size, count))


def _solve_dense(matrices: Array, right: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(matrices, right[..., None])[..., 0], float)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices)[0] != 0
        solutions = np.full(right.shape, np.nan)
        solutions[regular] = np.linalg.solve(matrices[regular], right[regular, :, None])[..., 0]
        return solutions
