"""Greedy orderings to lower Hessenberg form, which honour forbidden entries.

`one_sided` and `two_sided` are Algorithms 2 and 3 of Baharev, Schichl and Neumaier, Tearing
systems of nonlinear equations II. Each returns the torn columns, in O(entries log entries).
"""

import heapq
from collections.abc import Callable
from typing import TypeAlias

from modelc.passes.graph.tearing.bipartite import TearingGraph

_Rank: TypeAlias = Callable[[TearingGraph, int], tuple[int, ...] | None]
"""The lowest goes first; None never goes."""


def one_sided(graph: TearingGraph, shrink: bool = True) -> list[int]:
    """Take the shortest row next; or, with fewer rows than columns, the shortest column last."""
    by_rows = len(graph.rows) >= len(graph.columns)

    def rank(g: TearingGraph, v: int) -> tuple[int, ...] | None:
        return _shortest(g, v) if (v < 0) == by_rows else None

    return _greedy(graph, rank, TearingGraph.eliminate, shrink)


def two_sided(graph: TearingGraph, shrink: bool = True) -> list[int]:
    """Take the shortest row next or the shortest column last, whichever is shorter."""
    return _greedy(graph, _shortest, TearingGraph.eliminate, shrink)


def busiest_columns(graph: TearingGraph) -> list[int]:
    """Tear the column that most rows wait for."""

    def rank(g: TearingGraph, v: int) -> tuple[int, ...] | None:
        return (-len(g.edges[v]), g.choices[v]) if v >= 0 else None

    return _greedy(graph, rank, TearingGraph.discard, shrink=True)


def sweep(graph: TearingGraph, backwards: bool = False) -> list[int]:
    """Algorithm 2 on a connected graph, with ties going to one of its two far ends.

    A cascade that is entered in the middle must be torn twice, once for each direction.
    """
    distance = graph.distances(next(iter(graph.edges)))
    for _ in range(1 + backwards):
        distance = graph.distances(next(reversed(distance)))

    def rank(g: TearingGraph, v: int) -> tuple[int, ...] | None:
        return (len(g.edges[v]), distance[v]) if v < 0 else None

    return _greedy(graph, rank, TearingGraph.eliminate, shrink=True)


def _shortest(graph: TearingGraph, v: int) -> tuple[int, ...]:
    """Among short lines, the one whose removal shortens most others."""
    near = graph.edges[v]
    return len(near), -sum([len(graph.edges[u]) for u in near]) if len(near) <= 8 else 0


def _greedy(
    graph: TearingGraph, rank: _Rank, take: Callable[[TearingGraph, int], None], shrink: bool
) -> list[int]:
    graph = graph.copy()
    graph.pending = list(graph.edges)
    heap: list[tuple[tuple[int, ...], int, int]] = []
    latest: dict[int, tuple[int, ...]] = {}
    while True:
        for v in dict.fromkeys(graph.shrink() if shrink else _drop_unsolvable(graph)):
            if v in graph.edges and (key := rank(graph, v)) is not None:
                latest[v] = key
                heapq.heappush(heap, (key, abs(v), v))
        if not graph.edges:
            return graph.torn
        while True:
            key, _, v = heapq.heappop(heap)
            if v in graph.edges and latest[v] == key:
                take(graph, v)
                break


def _drop_unsolvable(graph: TearingGraph) -> list[int]:
    for v in graph.pending:  # grows as it goes
        if graph.choices.get(v) == 0:
            graph.discard(v)
    seen, graph.pending = graph.pending, []
    return seen
