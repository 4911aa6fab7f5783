"""Optimal tearing as an integer program whose cycle constraints are generated lazily.

Algorithm 1 of Baharev, Schichl and Neumaier, Tearing systems of nonlinear equations II, on HiGHS.
Beyond the paper, each cycle's inequality is lifted, and small forts give the first constraints.
"""

import itertools
import math
import time
from collections import Counter
from typing import TypeAlias

import highspy
import numpy as np

from modelc.passes.graph.tearing.bipartite import TearingGraph
from modelc.passes.graph.tearing.hessenberg import busiest_columns
from modelc.passes.graph.tearing.heuristic import exchange
from modelc.passes.graph.tearing.lower_bounds import small_fort
from modelc.passes.graph.tearing.propagation import Propagation, assign

Matching: TypeAlias = list[tuple[int, int]]
"""Pairs of a row's vertex and a column's."""

_BOUND_TOLERANCE = 1e-4
_PRUNING_WORK, _EXCHANGE_WORK = 30, 100
"""Entries visited between two programs, for each entry of the graph."""


def lazy_cycles(
    graph: TearingGraph, torn: list[int], bound: int, deadline: float
) -> tuple[list[int], int]:
    """The best torn columns and lower bound by the deadline, on `time.monotonic`."""
    if time.monotonic() >= deadline:
        return torn, bound
    program = MatchingProgram(graph)
    for fort in _small_forts(graph, deadline):
        program.exclude(fort)
    for fort in _small_forts(graph.transposed(), deadline):
        program.exclude([~v for v in fort])
    seeds = itertools.count(1)
    while bound < len(torn) and (seconds := deadline - time.monotonic()) > 0:
        matching, relaxed = program.solve(assign(graph, torn), seconds)
        bound = max(bound, relaxed)
        if bound == len(torn):
            break
        feasible = break_cycles(graph, matching)
        pruned = Propagation(graph).without_redundant(feasible, _PRUNING_WORK * graph.entries)
        torn = min(torn, pruned, key=len)
        torn = exchange(graph, torn, bound, _EXCHANGE_WORK * graph.entries, deadline, next(seeds))
        for cycle in shortest_cycles(graph, matching, feasible, deadline):
            program.exclude([v for v in cycle if v < 0])
            program.exclude([v for v in cycle if v >= 0])
    return torn, bound


class MatchingProgram:
    """A largest matching of solvable entries, under constraints that are added over time.

    There is a binary for each solvable entry, and one for each vertex that says it is unmatched.
    """

    def __init__(self, graph: TearingGraph) -> None:
        self._edges = edges = graph.edges
        self._entries = [(r, c) for r in graph.rows for c, allowed in edges[r].items() if allowed]
        self._entry = {e: k for k, (r, c) in enumerate(self._entries) for e in ((r, c), (c, r))}
        self._unmatched = {v: k for k, v in enumerate(edges, len(self._entries))}
        self._added: set[tuple[frozenset[int], int]] = set()
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("mip_rel_gap", 0.0)
        count = len(self._entries) + len(edges)
        self._all = np.arange(count, dtype=np.int32)
        costs = np.array([0.0] * len(self._entries) + [float(v >= 0) for v in edges])
        highs.addVars(count, np.zeros(count), np.ones(count))
        highs.changeColsCost(count, self._all, costs)
        highs.changeColsIntegrality(count, self._all, np.ones(count, dtype=np.uint8))
        for v, near in edges.items():
            matched = [self._entry[v, u] for u, allowed in near.items() if allowed]
            self._add([*matched, self._unmatched[v]], 1, 1)

    def exclude(self, vertices: list[int]) -> None:
        """Rule out every cyclic way to match these columns, or these rows.

        Of the rows that hold at least k >= 2 of the columns, the first to be solved needs k - 1 of
        them torn or solved by other rows. For a cycle this implies the paper's inequality (14).
        """
        edges = self._edges
        held = Counter(u for v in vertices for u in edges[v])
        entries = [(v, u) for v in vertices for u, allowed in edges[v].items() if allowed]
        least = min((held[u] - 1 for _, u in entries if held[u] > 1), default=0)
        places = [self._unmatched[v] for v in vertices]
        places += [self._entry[v, u] for v, u in entries if held[u] == 1]
        if least and (key := (frozenset(places), least)) not in self._added:
            self._added.add(key)
            self._add(places, least, math.inf)

    def solve(self, start: Matching, seconds: float) -> tuple[Matching, int]:
        """The largest matching found in the time, and a bound on the columns that any leaves."""
        highs = self._highs
        values = np.zeros(len(self._all))
        values[len(self._entries) :] = 1
        for r, c in start:
            values[[self._entry[r, c], self._unmatched[r], self._unmatched[c]]] = 1, 0, 0
        highs.setSolution(len(values), self._all, values)
        highs.setOptionValue("time_limit", seconds)
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
            raise RuntimeError(f"HiGHS stopped with: {highs.modelStatusToString(status)}")
        bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else 0
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            values = highs.getSolution().col_value
        matching = [entry for entry, x in zip(self._entries, values, strict=False) if x > 0.5]
        return matching, math.ceil(bound - _BOUND_TOLERANCE)

    def _add(self, places: list[int], least: float, most: float) -> None:
        indices = np.array(places, dtype=np.int32)
        self._highs.addRow(least, most, len(places), indices, np.ones(len(places)))


def break_cycles(graph: TearingGraph, matching: Matching) -> list[int]:
    """Torn columns that leave the matching acyclic: the unmatched ones, and a feedback set."""
    chosen = set(matching)
    return busiest_columns(
        TearingGraph(
            {
                v: {u: (min(u, v), max(u, v)) in chosen for u in near}
                for v, near in graph.edges.items()
            }
        )
    )


def shortest_cycles(
    graph: TearingGraph, matching: Matching, through: list[int], deadline: float
) -> list[list[int]]:
    """For each of these columns, a shortest alternating cycle: column, its row, column, ..."""
    row_of = {c: r for r, c in matching}
    cycles = []
    for root in through:
        if root not in row_of or time.monotonic() > deadline:
            continue
        needed_by, queue = {root: root}, [root]
        for column in queue:  # grows as it goes
            needs = graph.edges[row_of[column]]
            if column != root and root in needs:
                path = [column]
                while path[-1] != root:
                    path.append(needed_by[path[-1]])
                cycles.append([v for c in path for v in (c, row_of[c])])
                break
            fresh = [c for c in needs if c in row_of and c not in needed_by]
            needed_by.update(dict.fromkeys(fresh, column))
            queue += fresh
    return cycles


def _small_forts(graph: TearingGraph, deadline: float) -> list[list[int]]:
    """Forts that cover the columns, as far as a quarter of the time allows."""
    stop = time.monotonic() + (deadline - time.monotonic()) / 4
    forts: list[list[int]] = []
    covered: set[int] = set()
    for seed in graph.columns:
        if seed not in covered and time.monotonic() < stop:
            forts.append(small_fort(graph, seed))
            covered.update(forts[-1])
    return forts
