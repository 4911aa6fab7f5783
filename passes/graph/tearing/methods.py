"""Tearing: guess few columns, so that the rows yield all others one at a time."""

import time
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from modelc.passes.graph.matching.maximum import Pattern
from modelc.passes.graph.tearing.bipartite import TearingGraph
from modelc.passes.graph.tearing.bnb import branch_and_bound
from modelc.passes.graph.tearing.heuristic import best_heuristic, follow_preference
from modelc.passes.graph.tearing.kernel import kernels
from modelc.passes.graph.tearing.lower_bounds import fort_bound, slice_bound
from modelc.passes.graph.tearing.propagation import assign

METHODS = ("heuristic", "ilp", "bnb")
_THOROUGH = 8_000
"""So many entries, after shrinking, get every heuristic; the rest get the two fastest."""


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
    """Tear a pattern of any shape. Row r may be solved only for the columns in `solvable[r]`.

    "ilp" and "bnb" start from the heuristic, which always runs to its end, and stop after
    `time_limit` seconds with the best tearing and bound so far. The result is the same on every
    run, unless that limit is reached. A column of higher `preference` is torn in place of another
    where the width allows it. Of the rows that could be solved next, the earliest is.
    """
    if method not in METHODS:
        raise ValueError(f"unknown tearing method {method!r}")
    deadline = time.monotonic() + time_limit
    whole = TearingGraph.of(rows, solvable, columns)
    graph = whole.copy()
    graph.pending = list(graph.edges)
    parts = sorted(kernels(graph), key=lambda part: len(part.edges))
    totals = accumulate(part.entries for part in parts)
    results = [best_heuristic(p, n <= _THOROUGH) for p, n in zip(parts, totals, strict=True)]
    if method != "heuristic":
        _improve(parts, results, method, deadline)
    torn = graph.torn + [column for found, _ in results for column in found]
    if preference is not None:
        torn = follow_preference(whole, torn, preference)
    assignments = [(~row, column) for row, column in assign(whole, torn)]
    assert len(assignments) + len(torn) == columns, "the torn columns do not determine the others"
    used = {row for row, _ in assignments}
    residuals = [row for row in range(len(rows)) if row not in used]
    bound = len(graph.torn) + sum(bound for _, bound in results)
    return Tearing(assignments, sorted(torn), residuals, bound)


def _improve(
    parts: list[TearingGraph], results: list[tuple[list[int], int]], method: str, deadline: float
) -> None:
    """Small parts go first, and each may take half of the time left, so none starves the rest."""
    unproven = [k for k, (torn, bound) in enumerate(results) if bound < len(torn)]
    for k in unproven:
        now = time.monotonic()
        if now >= deadline:
            return
        part, (torn, bound) = parts[k], results[k]
        bound = max(bound, slice_bound(part, torn), fort_bound(part, len(torn)))
        stop = deadline if k == unproven[-1] else now + (deadline - now) / 2
        if bound == len(torn):
            results[k] = torn, bound
        elif method == "bnb":
            results[k] = branch_and_bound(part, torn, bound, stop)
        else:
            from modelc.passes.graph.tearing.ilp import lazy_cycles  # late: it loads HiGHS

            results[k] = lazy_cycles(part, torn, bound, stop)
