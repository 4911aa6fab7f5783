"""A sparse symmetric matrix that is ordered once, and factorized many times in that order."""

import numpy as np

from modelc.backends.kernels.records import Ints, Longs
from modelc.backends.kkt import fronts, multifrontal, substitution
from modelc.backends.kkt.binding import Routines
from modelc.backends.kkt.fronts import NONE, Graph
from modelc.backends.kkt.multifrontal import BREAKDOWN, Factor
from modelc.backends.kkt.ordering import Tree, elimination_tree, graph_of, inverse
from modelc.ir.evaluate import Array

_OVERRUN = 8
"""The kernels read whole groups of rows, also at the end of an array."""


class Ldl:
    """The matrix is given as triplets in either triangle, to be summed.

    Vectors are in the order of elimination: entry k belongs to row `order[k]`, and row k has
    entry `places[k]`.
    """

    def __init__(
        self, native: Routines, size: int, variables: int, rows: Ints, columns: Ints
    ) -> None:
        graph = graph_of(size, rows, columns)
        tree = elimination_tree(native, graph, variables)
        self.order, self.factor = _laid_out(graph, tree, rows, columns)
        self.places = inverse(self.order)

    def factorize(self, values: Array, shift: Array) -> int | None:
        """Of the matrix plus a diagonal. The number of negative pivots; None on a breakdown."""
        assert (len(values), len(shift)) == (self.factor.entries, self.factor.size)
        negative = multifrontal.factorize(self.factor, values, shift)
        return None if negative == BREAKDOWN else negative

    def solve(self, right: Array) -> Array:
        """With the shifted matrix."""
        substitution.solve(self.factor, vector := right.reshape(self.factor.size).copy())
        return vector

    def times(self, vector: Array) -> Array:
        """With the matrix as it was given."""
        result = np.zeros(self.factor.size)
        substitution.subtract_product(self.factor, -vector.reshape(result.shape), result)
        return result


def _laid_out(graph: Graph, tree: Tree, rows: Ints, columns: Ints) -> tuple[Longs, Factor]:
    """With the order in which each front's columns stand together."""
    order, owners, parents, depths, belows = _merged(tree)
    count, places, widths = len(parents), inverse(order), np.bincount(owners)
    firsts, starts, heights = _starts(widths), _starts(belows), _padded(widths + belows)
    below = np.empty(starts[-1], np.int32)
    fronts.find_rows(graph, order, places, owners, parents, starts.copy(), below, 0 * parents)
    youngest, elders, update_at = np.full((3, count), NONE)
    ends, sizes = np.zeros(4, np.int64), _padded(belows) ** 2
    fronts.stack_updates(count, parents, depths, sizes, youngest, elders, update_at, ends)

    entry_rows, entry_columns, entry_places, sources = np.empty((4, len(rows)), np.int32)
    panel_at = _starts(widths * heights)
    factor = Factor(
        size=graph.size,
        fronts=count,
        firsts=firsts,
        starts=starts,
        rows=below,
        in_parent=np.empty_like(below),
        youngest=youngest,
        elders=elders,
        panel_at=panel_at,
        update_at=update_at + depths % 2 * ends[2],
        panels=np.zeros(panel_at[-1] + _OVERRUN),
        updates=np.zeros(ends[2:].sum() + _OVERRUN),
        pivots=np.zeros(graph.size),
        work=np.zeros(4 * heights.max(initial=0) + _OVERRUN),
        entries=len(rows),
        entry_rows=entry_rows,
        entry_columns=entry_columns,
        entry_places=entry_places,
        entry_sources=sources,
        entry_starts=np.zeros(count + 1, np.int64),
        values=np.zeros(len(rows)),
    )
    fronts.group_entries(factor, rows, columns, places, owners, np.empty_like(parents))
    fronts.locate(factor, np.empty_like(places))
    return order, factor


def _merged(tree: Tree) -> tuple[Longs, Longs, Longs, Longs, Longs]:
    """The order and the front of each column; the parent, depth and rows below of each front."""
    size = len(tree.order)
    fronts.merge(size, tree.parents, tree.counts, np.ones(size, np.int64), tops := 0 * tree.order)
    is_top = tops == np.arange(size)
    owners, above = (np.cumsum(is_top) - 1).take(tops), tree.parents[is_top]
    parents = np.where(above == NONE, NONE, owners[above])
    places, depths = np.empty((2, len(parents)), np.int64)
    fronts.postorder(len(parents), parents, np.ones_like(parents), places, depths)
    owners, old = places.take(owners), inverse(places)
    grouped, parents = (
        np.argsort(owners, kind="stable"),
        np.where(above == NONE, NONE, places[parents]),
    )
    return tree.order[grouped], owners[grouped], parents[old], depths[old], tree.counts[is_top][old]


def _starts(sizes: Longs) -> Longs:
    return np.append(0, np.cumsum(sizes))


def _padded(counts: Longs) -> Longs:
    return (counts + 3) & -4
