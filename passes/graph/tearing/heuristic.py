"""A narrow tearing, fast. Effort is counted in entries visited, so results are reproducible."""

import math
import random
import time
from collections.abc import Callable, Iterable, Sequence

from modelc.passes.graph.tearing import hessenberg
from modelc.passes.graph.tearing.bipartite import TearingGraph
from modelc.passes.graph.tearing.lower_bounds import count_bound, fort_bound
from modelc.passes.graph.tearing.propagation import Propagation, assign

_WORK_PER_ENTRY, _FREE_WORK = 4, 50_000
_EXCHANGE_WORK_PER_ENTRY, _MOST_EXCHANGE_WORK = 40, 30_000


def best_heuristic(graph: TearingGraph, thorough: bool) -> tuple[list[int], int]:
    """The torn columns of a connected, shrunk graph, and a lower bound on their number."""
    orderings: list[Callable[[TearingGraph], list[int]]] = [hessenberg.sweep, hessenberg.one_sided]
    if thorough:
        orderings += [
            lambda graph: hessenberg.sweep(graph, backwards=True),
            lambda graph: _on_narrow_side(graph, [], lambda side, _: look_ahead(side)),
            hessenberg.two_sided,
            hessenberg.busiest_columns,
        ]
    bound, best = count_bound(graph), graph.columns
    for k, ordering in enumerate(orderings):
        torn = ordering(graph)
        if len(torn) > bound:
            torn = Propagation(graph).without_redundant(torn, _allowance(graph))
        best = min(best, torn, key=len)
        if thorough and k == 0 and len(best) > bound:
            bound = max(bound, fort_bound(graph, len(best)))
        if len(best) == bound:
            break
    if thorough:
        work = min(_EXCHANGE_WORK_PER_ENTRY * graph.entries, _MOST_EXCHANGE_WORK)
        best = exchange(graph, best, bound, work)
    return best, bound


def look_ahead(graph: TearingGraph) -> list[int]:
    """Of the columns in the shortest rows, tear the one from which most follows."""
    state, edges, rows = Propagation(graph), graph.edges, graph.rows
    allowance = _allowance(graph)
    torn: list[int] = []
    while rows := [r for r in rows if state.waiting[r] > 1]:
        state.work += len(rows)
        if state.work > allowance:
            break
        shortest = min([state.waiting[r] for r in rows])
        candidates = [c for r in rows if state.waiting[r] == shortest for c in edges[r]]
        count, gains = len(state.known), {}
        no_better: set[int] = set()
        for column in candidates:
            if state.unknown[column] and column not in no_better and state.work <= allowance:
                before = state.work
                state.learn([column])
                gains[column] = state.work - before
                no_better.update(state.known[count:])
                state.rewind(count)
        torn.append(max(gains, key=gains.__getitem__))
        state.learn(torn[-1:])
    return torn + hessenberg.one_sided(_rest(graph, state))


def exchange(
    graph: TearingGraph,
    torn: list[int],
    bound: int,
    work: float,
    deadline: float = math.inf,
    seed: int = 0,
) -> list[int]:
    """Walk among tearings of one width by seeded exchanges, until a column turns out needless."""
    if len(torn) == bound:
        return torn

    def walk(side: TearingGraph, chosen: list[int]) -> list[int]:
        least = len(chosen) - (len(torn) - bound)
        generator, state, columns = random.Random(seed), Propagation(side), side.columns
        while len(chosen) > least and state.work < work and time.monotonic() < deadline:
            old = chosen.pop(generator.randrange(len(chosen)))
            state.rewind(0)
            state.learn(chosen)
            if not state.complete:
                candidates = [c for c in columns if state.unknown[c] and c != old]
                generator.shuffle(candidates)
                state.work += len(columns)
                new = _replacement(state, candidates, work)
                chosen.append(old if new is None else new)
        return chosen

    return min(torn, _on_narrow_side(graph, torn, walk), key=len)


def follow_preference(
    graph: TearingGraph, torn: list[int], preference: Sequence[float]
) -> list[int]:
    """Exchange torn columns, one for one, for more preferred ones that serve as well."""
    wanted = sorted([c for c in graph.columns if graph.choices[c]], key=lambda c: -preference[c])
    state, allowance = Propagation(graph), _allowance(graph)
    state.learn([c for c in torn if not graph.choices[c]])
    start = len(state.known)
    chosen = dict.fromkeys(torn)
    for old in sorted([c for c in torn if graph.choices[c]], key=lambda c: preference[c]):
        if state.work > allowance or preference[old] >= preference[wanted[0]]:
            break
        del chosen[old]
        state.rewind(start)
        state.learn(chosen)
        if not state.complete:
            state.work += len(wanted)
            better = [c for c in wanted if preference[c] > preference[old]]
            new = _replacement(state, better, allowance)
            chosen[old if new is None else new] = None
    return list(chosen)


def _replacement(state: Propagation, candidates: Iterable[int], most_work: float) -> int | None:
    """The first candidate from which all that is still unknown follows."""
    count = len(state.known)
    useless: set[int] = set()
    for column in candidates:
        if state.unknown[column] and column not in useless and state.work <= most_work:
            state.learn([column])
            if state.complete:
                return column
            useless.update(state.known[count:])  # whatever follows from it fails too
            state.rewind(count)
    return None


def _on_narrow_side(
    graph: TearingGraph, torn: list[int], search: Callable[[TearingGraph, list[int]], list[int]]
) -> list[int]:
    """Search for residual rows instead of torn columns where those are fewer."""
    if graph.surplus <= 0:
        return search(graph, list(torn))
    side = graph.transposed()
    return _mirrored(side, search(side, _mirrored(graph, torn)))


def _mirrored(graph: TearingGraph, torn: list[int]) -> list[int]:
    """The residual rows of a tearing, as columns of the transposed graph."""
    used = {row for row, _ in assign(graph, torn)}
    return [~row for row in graph.rows if row not in used]


def _rest(graph: TearingGraph, state: Propagation) -> TearingGraph:
    return graph.column_slice([c for c, unknown in state.unknown.items() if unknown])


def _allowance(graph: TearingGraph) -> int:
    return _FREE_WORK + _WORK_PER_ENTRY * graph.entries
