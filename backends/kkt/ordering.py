"""Chooses the order of elimination: by minimum degree, with a sweep through time on top."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.backends.kernels.records import Ints, Longs
from modelc.backends.kkt import fronts
from modelc.backends.kkt.binding import Routines
from modelc.backends.kkt.fronts import NONE, Graph

_WORTH_SWEEPING = 1e7
"""Operations in a factorization."""
_SWEPT_SHARES = 0.12, 0.2, 0.25, 0.3
_HOPELESS = 2.0
_DENSE = 200
"""So many more entries than usual are those of a free parameter."""


class Tree(NamedTuple):
    """The elimination tree of an order, and the number of entries in each column of L."""

    order: Longs
    parents: Longs
    counts: Longs

    @classmethod
    def of(cls, graph: Graph, order: Longs) -> "Tree":
        parents, counts, marks = np.empty((3, graph.size), np.int64)
        fronts.grow_tree(graph, order, inverse(order), parents, counts, marks)
        return cls(order, parents, counts)

    @property
    def operations(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())

    def with_ancestors(self, nodes: NDArray[np.bool_]) -> NDArray[np.bool_]:
        nodes, above = nodes.copy(), self.parents[nodes]
        while len(above := above[(above != NONE) & ~nodes[above]]):
            nodes[above] = True
            above = self.parents[above]
        return nodes


def inverse(order: Longs) -> Longs:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def graph_of(size: int, rows: Ints, columns: Ints) -> Graph:
    assert len(rows) == len(columns)
    assert all(0 <= each.min(initial=0) <= each.max(initial=0) < size for each in (rows, columns))
    graph = Graph(size, np.zeros(size + 1, np.int64), np.empty(2 * len(rows), np.int64))
    work = np.empty(2 * len(rows), np.int32), np.empty(size, np.int64)
    fronts.find_neighbours(len(rows), rows, columns, graph, *work)
    return Graph(size, graph.starts, graph.members[: graph.starts[-1]])


def elimination_tree(native: Routines, graph: Graph, variables: int) -> Tree:
    """The first rows are the `variables`, which follow each other in time.

    Minimum degree joins elements in pairs, so each front carries two boundaries. On a long mesh it
    is cheaper to let it clear the elements' insides only, and to take the rest from start to end.
    """
    best = tree = Tree.of(graph, order := _minimum_degree(native, graph))
    if tree.operations < _WORTH_SWEEPING:
        return tree
    times = _times(graph, variables)
    for share in _SWEPT_SHARES:
        top = tree.with_ancestors(tree.counts >= np.quantile(tree.counts, 1 - share))
        swept = order[top][np.argsort(times[order[top]], kind="stable")]
        candidate = Tree.of(graph, np.append(order[~top], swept))
        if candidate.operations > _HOPELESS * best.operations:
            break
        best = min(best, candidate, key=lambda each: each.operations)
    return best


def _minimum_degree(native: Routines, graph: Graph) -> Longs:
    """AMD puts dense rows last: those of the free parameters."""
    order = np.empty(graph.size, np.int64)
    addresses = (each.ctypes.data for each in (graph.starts, graph.members, order))
    if native.amd(graph.size, *addresses, None, None) < 0:
        raise MemoryError(f"a matrix of {len(graph.members):,} entries could not be ordered")
    return order


def _times(graph: Graph, variables: int) -> Longs:
    """A constraint stands with its first variable, and a free parameter at the end."""
    entries, times = np.diff(graph.starts), np.arange(graph.size)
    dense = entries > 10 * np.median(entries) + _DENSE
    rows, columns = np.repeat(times, entries), graph.members
    slopes = (rows >= variables) & (columns < variables) & ~dense[columns]
    np.minimum.at(times, rows[slopes], columns[slopes])
    return np.where(dense, graph.size, times)
