"""Optimal tearing by branch and bound.

Section 6 of Baharev, Schichl and Neumaier, Tearing systems of nonlinear equations II: depth first,
cheapest row first, with memoization and independent components. Beyond the paper, each node is
shrunk, and branches on the last column or on a fort where that makes the smaller tree.
"""

import math
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias

from modelc.passes.graph.tearing.bipartite import TearingGraph
from modelc.passes.graph.tearing.heuristic import exchange
from modelc.passes.graph.tearing.lower_bounds import count_bound, fort_bound, small_fort

_FIRST_WORK = 20_000
_MOST_REMEMBERED = 20_000_000
"""Entries in all the graphs of the memo: some 200 MB."""
_FORT_SEEDS = 3

_Torn: TypeAlias = list[int] | None
_Question: TypeAlias = tuple[TearingGraph, int]
"""Can this connected, shrunk graph be torn with at most so many columns?"""
_Steps: TypeAlias = Generator[_Question, _Torn, _Torn]
_Move: TypeAlias = Callable[[TearingGraph, int], None]


@dataclass(slots=True)
class _Knowledge:
    bound: int
    torn: _Torn = None


class OutOfEffort(Exception):
    pass


def branch_and_bound(
    graph: TearingGraph, torn: list[int], bound: int, deadline: float
) -> tuple[list[int], int]:
    """The best torn columns and lower bound by the deadline, on `time.monotonic`.

    Exchanges, raising the bound and looking for a better tearing take turns, so both ends improve.
    Turns are measured in work, so a search that finishes always gives the same answer.
    """
    search, work = Search(deadline), _FIRST_WORK
    while bound < len(torn) and time.monotonic() < deadline:
        torn = exchange(graph, torn, bound, work, deadline, seed=work)
        for from_below in (True, False):
            search.work_left = work
            try:
                while bound < len(torn):
                    limit = bound if from_below else len(torn) - 1
                    found = search.within(graph, limit)
                    torn, bound = (torn, limit + 1) if found is None else (found, bound)
            except OutOfEffort:
                pass
        work *= 2
    return torn, bound


class Search:
    """Remembers what it has learnt about every graph, also from a search that was cut short."""

    def __init__(self, deadline: float = math.inf, work: float = math.inf) -> None:
        self.work_left = work
        self._deadline = deadline
        self._memo: dict[tuple[int, ...], _Knowledge] = {}
        self._remembered = 0

    def within(self, graph: TearingGraph, limit: int) -> _Torn:
        """At most `limit` torn columns, or None if that is impossible. Raises OutOfEffort."""
        stack = [self._branch(graph, limit)]
        answer: _Torn = None
        while stack:  # generators stand in for recursion, whose depth would be the width
            try:
                stack.append(self._branch(*stack[-1].send(answer)))
                answer = None
            except StopIteration as finished:
                stack.pop()
                answer = finished.value
        return answer

    def _branch(self, graph: TearingGraph, limit: int) -> _Steps:
        known = self._recall(graph)
        if known.torn is not None and len(known.torn) <= limit:
            return known.torn
        if known.bound > limit:
            return None
        move, vertices = _fewest_branches(graph, limit)
        for v in vertices:
            self.work_left -= graph.entries
            if self.work_left < 0 or time.monotonic() > self._deadline:
                raise OutOfEffort
            child = graph.copy()
            move(child, v)
            child.shrink()
            if (torn := (yield from self._finish(child, limit))) is not None:
                known.torn = torn
                return torn
        known.bound = limit + 1
        return None

    def _finish(self, graph: TearingGraph, limit: int) -> _Steps:
        """Tear the components one by one: the largest within what the others' optima leave."""
        torn = list(graph.torn)
        if len(torn) + count_bound(graph) > limit:
            return None
        parts = sorted(graph.components(), key=lambda part: len(part.edges))
        bounds = [self._recall(part).bound for part in parts]
        spare = limit - len(torn) - sum(bounds)
        if spare < 0:
            return None
        for part, bound in zip(parts, bounds, strict=True):
            for extra in [spare] if part is parts[-1] else range(spare + 1):
                if (found := (yield part, bound + extra)) is not None:
                    break
            else:
                return None
            torn += found
            spare -= len(found) - bound
        return torn

    def _recall(self, graph: TearingGraph) -> _Knowledge:
        key = _fingerprint(graph)
        known = self._memo.get(key)
        if known is None:
            self._remembered += len(key)
            if self._remembered > _MOST_REMEMBERED:
                self._memo, self._remembered = {}, len(key)
            known = self._memo[key] = _Knowledge(max(count_bound(graph), fort_bound(graph)))
        return known


def _fingerprint(graph: TearingGraph) -> tuple[int, ...]:
    """Equal only for equal graphs: each row's negative number, then its entries."""
    key = []
    for r in graph.rows:
        key.append(r)
        key += sorted([2 * c + allowed for c, allowed in graph.edges[r].items()])
    return tuple(key)


def _fewest_branches(graph: TearingGraph, limit: int) -> tuple[_Move, list[int]]:
    """A move, and vertices such that every tearing within the limit makes it at one of them."""
    edges, surplus = graph.edges, graph.surplus

    def cheap(vertices: list[int], most: int) -> list[int]:
        affordable = [v for v in vertices if len(edges[v]) - 1 <= most]
        return sorted(affordable, key=lambda v: len(edges[v]))

    # Some row is assigned first, and some column last; some vertex of each fort stays unmatched.
    options: list[tuple[float, _Move, list[int]]] = []
    for vertices, most in ((graph.rows, limit), (graph.columns, limit - surplus)):
        first = cheap(vertices, most)
        if len(first) <= 1:
            return TearingGraph.eliminate, first
        growth = math.log(len(first)) / (len(edges[first[0]]) - 1)  # of the tree, per unit of cost
        options.append((growth, TearingGraph.eliminate, first))
    side = graph.transposed() if surplus > 0 else graph
    seeds = sorted(side.columns, key=lambda c: len(side.edges[c]))[:_FORT_SEEDS]
    fort = min((small_fort(side, seed) for seed in seeds), key=len)
    fort = sorted([c if side is graph else ~c for c in fort], key=lambda v: -len(edges[v]))
    options.append((math.log(len(fort)), TearingGraph.discard, fort))
    _, move, vertices = min(options, key=lambda option: option[0])
    return move, vertices
