"""Lower bounds on the width of a tearing, for graphs that `shrink` leaves unchanged.

They all slice the columns: a slice alone is easier to tear than within the whole, so the bounds of
disjoint slices add up (Baharev, Schichl and Neumaier, sections 6.2 and 6.3). A *fort* is a slice
that no row can enter from outside, so that one of its columns must be torn.
"""

import math
from collections.abc import Iterator

from modelc.passes.graph.tearing.bipartite import TearingGraph
from modelc.passes.graph.tearing.propagation import Propagation

_FIRST_BALL = 12
_WORK_PER_ENTRY, _MOST_WORK = 30, 200_000


def count_bound(graph: TearingGraph) -> int:
    """The first row assigned needs all its other columns torn; the last column mirrors that."""
    if not graph.edges:
        return 0
    shortest_row = min([len(near) for v, near in graph.edges.items() if v < 0])
    shortest_column = min([len(near) for v, near in graph.edges.items() if v >= 0])
    return max(shortest_row - 1, shortest_column - 1 + graph.surplus)


def slice_bound(graph: TearingGraph, torn: list[int]) -> int:
    """Cut the Hessenberg form of a tearing before each guess, and bound each slice by counts."""
    slices: list[list[int]] = []
    state = Propagation(graph)
    start = 0
    for count, column in enumerate(torn, 1):
        before = len(state.known)
        state.learn([column])
        if len(state.known) > before + 1 or count == len(torn):
            slices.append(state.known[start:])
            start = len(state.known)
    bound = 0
    for columns in slices:
        part = graph.column_slice(columns)
        part.shrink()
        bound += len(part.torn) + sum(map(count_bound, part.components()))
    return bound


def small_fort(graph: TearingGraph, seed: int) -> list[int]:
    """A fort near this column, minimal unless that takes too long."""
    return _fort_and_work(graph, seed)[0]


def fort_bound(graph: TearingGraph, enough: float = math.inf) -> int:
    """Slice off one small fort after another, shrinking what is left.

    With more columns than rows it slices the rows, since the surplus columns then come on top.
    """
    count = max(graph.surplus, 0)
    rest = graph.transposed() if count else graph.copy()
    seeds = sorted(rest.columns, key=lambda c: -len(rest.edges[c]))
    work_left = _allowance(graph)
    while rest.edges and count + len(rest.torn) < enough and work_left > 0:
        if (seed := seeds.pop()) in rest.edges:
            fort, work = _fort_and_work(rest, seed)
            for column in fort:
                rest.remove(column)
            count, work_left = count + 1, work_left - work
            seeds += [seed, *[v for v in rest.shrink() if v >= 0]]
    return count + len(rest.torn) + count_bound(rest)


def _fort_and_work(graph: TearingGraph, seed: int) -> tuple[list[int], int]:
    for ball in _growing_balls(graph, seed):
        part = graph.column_slice(ball)
        state = Propagation(part)
        if not state.complete:
            break
    allowance = _allowance(part)
    for column in reversed(ball):
        if state.unknown[column] and state.work < allowance:
            before = len(state.known)
            state.learn([column])
            if state.complete:
                state.rewind(before)
    return [column for column in ball if state.unknown[column]], state.work


def _allowance(graph: TearingGraph) -> int:
    return min(_WORK_PER_ENTRY * graph.entries, _MOST_WORK)


def _growing_balls(graph: TearingGraph, seed: int) -> Iterator[list[int]]:
    """Ever more of the columns nearest to the seed, and at last all that it is connected to."""
    edges, ball, seen = graph.edges, [seed], {seed}
    size = _FIRST_BALL
    for column in ball:  # grows as it goes
        for row in edges[column]:
            if row in seen:
                continue
            seen.add(row)
            for other in edges[row]:
                if other not in seen:
                    seen.add(other)
                    ball.append(other)
                    if len(ball) == size:
                        yield ball
                        size *= 2
    yield ball
