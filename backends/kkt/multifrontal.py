"""Factorizes the long columns in dense blocks with LAPACK, and leaves the short ones to QDLDL.

With hundreds of states, nearly all of the work lies at the top of the elimination tree. QDLDL gets
the tree without that top, so it yields the subtrees' columns whole and nothing else. Each subtree
and each front then passes a dense update on to the front above it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from modelc.backends.kkt.binding import Routines
from modelc.backends.kkt.qdldl import ROOT, Indices, Mask, Pattern, Qdldl, Tree
from modelc.ir.evaluate import Array

LONG_COLUMN = 100
_OPERATIONS_PER_BLOCK = 50_000
"""What QDLDL does in the time that Python needs for one subtree or front."""
_STAND_IN = 1e150
"""On the top's diagonal in QDLDL's matrix, where it stays positive and is never used."""


def dense_top(tree: Tree) -> Mask | None:
    """The long columns and their ancestors, if dense blocks would save half of the work."""
    parents, top = tree.parents, tree.with_ancestors(tree.counts >= LONG_COLUMN)
    work = tree.counts.astype(float) ** 2
    blocks = (top[parents] & (parents != ROOT) & ~(top & _continues(tree))).sum()
    return top if work[~top].sum() + _OPERATIONS_PER_BLOCK * blocks < work.sum() / 2 else None


def _continues(tree: Tree) -> Mask:
    """Where the next column has the same rows."""
    same = np.append(np.diff(tree.counts) == -1, False)
    return np.asarray(same & (tree.parents == np.arange(len(same)) + 1))


class _Subtree(NamedTuple):
    """The part of its columns that lies in the top's rows, as a block with a row for each."""

    columns: Indices
    boundary: Indices
    sources: Indices
    """Places among L's values."""
    targets: Indices
    """Places in the block."""


@dataclass(eq=False)
class _Front:
    pivots: slice
    subtrees: list[_Subtree] = field(default_factory=list)
    children: list["_Front"] = field(default_factory=list)

    def lay_out(self, entries: Indices, rows: Indices, columns: Indices) -> None:
        """With the matrix's own entries in its pivots' rows."""
        below = [each.boundary for each in self.subtrees] + [c.boundary for c in self.children]
        own = np.arange(self.pivots.start, self.pivots.stop)
        members = np.unique(np.concatenate([own, columns, *below]))
        self.size = len(members)
        self.boundary: Indices = members[len(own) :]
        self._entries, self._own = entries, np.searchsorted(members, (rows, columns))
        self._places = [np.searchsorted(members, boundary) for boundary in below]

    def factorize(self, entries: Array, sparse: Qdldl) -> int | None:
        size, count = self.size, self.size - len(self.boundary)
        matrix = np.zeros((size, size))
        matrix[*self._own] = matrix[*self._own[::-1]] = entries[self._entries]
        updates = [
            *(_update(each, sparse) for each in self.subtrees),
            *(c.update for c in self.children),
        ]
        for places, update in zip(self._places, updates, strict=True):
            np.add.at(
                matrix.ravel(), np.add.outer(size * places, places).ravel(), update.ravel("K")
            )
        for child in self.children:
            del child.update
        block, coupling = matrix[:count, :count], matrix[count:, :count].T
        *self._lu, singular = lapack.dgetrf(block)
        if singular or not np.isfinite(block).all():
            return None
        if count < size:
            self._solved = lapack.dgetrs(*self._lu, coupling)[0]
            rest = matrix[count:, count:].T
            self.update: Array = blas.dgemm(-1, coupling, self._solved, 1, rest, trans_a=True)
        # Each 2 by 2 pivot of Bunch and Kaufman has one negative eigenvalue.
        factor, swaps, _ = lapack.dsytrf(block, lwork=64 * count)
        return int(((factor.diagonal() < 0) & (swaps > 0)).sum() + (swaps < 0).sum() // 2)

    def forward(self, vector: Array) -> None:
        own = vector[self.pivots]
        if len(self.boundary):
            vector[self.boundary] -= blas.dgemv(1, self._solved, own, trans=True)
        own[:] = lapack.dgetrs(*self._lu, own)[0]

    def backward(self, vector: Array) -> None:
        if len(self.boundary):
            vector[self.pivots] -= blas.dgemv(1, self._solved, vector[self.boundary])


def _update(subtree: _Subtree, sparse: Qdldl) -> Array:
    block = np.zeros((len(subtree.columns), len(subtree.boundary)))
    block.ravel()[subtree.targets] = sparse.values[subtree.sources]
    scaled = block * sparse.pivots[subtree.columns, None]
    return np.asarray(blas.dgemm(-1, block.T, scaled.T, trans_b=True))


class Multifrontal:
    def __init__(self, native: Routines, pattern: Pattern, tree: Tree, top: Mask) -> None:
        rows, columns, self._top = pattern.rows, pattern.columns, top
        self._kept = np.flatnonzero(~top[rows] | (rows == columns))
        starts = np.searchsorted(columns[self._kept], np.arange(pattern.size + 1))
        self._stand_ins = starts[1:][top] - 1
        cut = Tree(np.where(top[tree.parents], ROOT, tree.parents), np.where(top, 0, tree.counts))
        self._sparse = Qdldl(native, Pattern(starts, rows[self._kept]), cut)
        self._sparse.factorize((rows == columns)[self._kept].astype(float))  # for L's rows

        continues = top & _continues(tree)
        firsts = np.flatnonzero(top & ~np.roll(continues, 1))
        ends = np.flatnonzero(top & ~continues) + 1
        self._fronts = [_Front(slice(*each)) for each in zip(firsts, ends, strict=True)]
        owners = np.searchsorted(firsts, np.arange(pattern.size), "right") - 1
        for subtree in _subtrees(self._sparse, cut, top):
            self._fronts[owners[subtree.boundary[0]]].subtrees.append(subtree)
        inside = np.flatnonzero(top[rows])
        inside = inside[np.argsort(rows[inside], kind="stable")]
        shares = np.split(inside, np.searchsorted(rows[inside], firsts[1:]))
        for front, entries in zip(self._fronts, shares, strict=True):
            front.lay_out(entries, rows[entries], columns[entries])
            if len(front.boundary):
                self._fronts[owners[front.boundary[0]]].children.append(front)

    def factorize(self, entries: Array) -> int | None:
        """The number of negative eigenvalues, or None on a breakdown."""
        bottom = entries[self._kept]
        bottom[self._stand_ins] = _STAND_IN
        if (negative := self._sparse.factorize(bottom)) is None:
            return None
        self._sparse.inverses[self._top] = 1
        for front in self._fronts:
            if (more := front.factorize(entries, self._sparse)) is None:
                return None
            negative += more
        return negative

    def solve(self, vector: Array) -> None:
        """In place."""
        self._sparse.forward(vector)
        vector *= self._sparse.inverses
        for front in self._fronts:
            front.forward(vector)
        for front in reversed(self._fronts):
            front.backward(vector)
        self._sparse.backward(vector)


def _subtrees(sparse: Qdldl, cut: Tree, top: Mask) -> list[_Subtree]:
    """Those that reach the top."""
    roots = np.where(cut.parents == ROOT, np.arange(len(top)), cut.parents)
    while not np.array_equal(further := roots[roots], roots):
        roots = further
    sources = np.flatnonzero(top[sparse.rows])
    columns = np.repeat(np.arange(len(top)), cut.counts)[sources]
    order = np.argsort(roots[columns], kind="stable")
    found = []
    for own in np.split(order, np.flatnonzero(np.diff(roots[columns[order]])) + 1):
        if len(own):
            root, used = roots[columns[own[0]]], np.diff(columns[own], prepend=-1) > 0
            boundary = sparse.rows[sparse.starts[root] : sparse.starts[root + 1]].copy()
            places = np.searchsorted(boundary, sparse.rows[sources[own]])
            targets = (np.cumsum(used) - 1) * len(boundary) + places
            found.append(_Subtree(columns[own[used]], boundary, sources[own], targets))
    return found
