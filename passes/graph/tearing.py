"""Tearing: guess few columns, so that the rows yield all others one at a time."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

from modelc.passes.graph import hessenberg
from modelc.passes.graph.dulmage_mendelsohn import transpose
from modelc.passes.graph.matching import Pattern
from modelc.passes.graph.tearing_graph import TearingGraph

METHODS = ("heuristic", "ilp", "bnb")


class Tearing(NamedTuple):
    assignments: list[tuple[int, int]]
    """(row, column), each needing only torn columns and those assigned before it."""
    torn: list[int]
    residuals: list[int]
    lower_bound: int
    """No tearing of the pattern has fewer torn columns."""

    @property
    def width(self) -> int:
        return len(self.torn)

    @property
    def optimal(self) -> bool:
        return self.width == self.lower_bound


def tear(
    rows: Pattern,
    solvable: Pattern,
    columns: int,
    method: str = "heuristic",
    time_limit: float = 10.0,
    preference: Sequence[float] | None = None,
) -> Tearing:
    graph = TearingGraph.of(rows, solvable, columns)
    graph.shrink()
    torn = list(graph.torn)
    bound = len(torn)
    for part in graph.components():
        greedy = (
            hessenberg.one_sided,
            hessenberg.two_sided,
            hessenberg.busiest_columns,
            hessenberg.busiest_rows,
        )
        torn += min((order(part) for order in greedy), key=len)
        bound += 1
    assignments = _assign(rows, solvable, columns, torn)
    used = {row for row, _ in assignments}
    return Tearing(assignments, sorted(torn), [r for r in range(len(rows)) if r not in used], bound)


def _assign(
    rows: Pattern, solvable: Pattern, columns: int, torn: list[int]
) -> list[tuple[int, int]]:
    """Solve the earliest row that has one unknown left, again and again."""
    users = transpose(rows, columns)
    known = set(torn)
    waiting = [sum(c not in known for c in row) for row in rows]
    ready = [r for r, count in enumerate(waiting) if count == 1]
    assignments = []
    while ready:
        row = heapq.heappop(ready)
        column = next((c for c in solvable[row] if c not in known), None)
        if column is None:
            continue
        known.add(column)
        assignments.append((row, column))
        for user in users[column]:
            waiting[user] -= 1
            if waiting[user] == 1:
                heapq.heappush(ready, user)
    assert len(known) == columns, "the torn columns do not determine the others"
    return assignments
