"""What follows from a set of known columns, with undo."""

import heapq
from collections.abc import Iterable

from modelc.passes.graph.tearing.bipartite import TearingGraph


def assign(graph: TearingGraph, torn: Iterable[int]) -> list[tuple[int, int]]:
    """The (row, column) vertices that follow from the torn columns; the earliest ready row wins."""
    edges, known = graph.edges, set(torn)
    waiting = {r: len(edges[r]) for r in graph.rows}
    for column in known:
        for row in edges[column]:
            waiting[row] -= 1
    ready = sorted(~row for row, count in waiting.items() if count == 1)
    assignments = []
    while ready:
        row = ~heapq.heappop(ready)
        for column, allowed in edges[row].items():
            if allowed and column not in known:
                known.add(column)
                assignments.append((row, column))
                for user in edges[column]:
                    waiting[user] -= 1
                    if waiting[user] == 1:
                        heapq.heappush(ready, ~user)
                break
    return assignments


class Propagation:
    """A row with one unknown column makes it known, if it may be solved for it.

    The columns that end up known do not depend on the order in which they are learnt.
    """

    def __init__(self, graph: TearingGraph) -> None:
        self._edges = edges = graph.edges
        rows = graph.rows
        self.unknown = dict.fromkeys(graph.columns, True)
        self.waiting = {r: len(edges[r]) for r in rows}
        """How many unknown columns each row has."""
        self._sum = {r: sum(edges[r]) for r in rows}  # of those columns: it names the last one
        self.known: list[int] = []
        self.work = 0
        """Entries visited so far: a measure of effort that is the same on every machine."""
        self.learn([c for r in rows if len(edges[r]) == 1 for c in edges[r] if edges[r][c]])

    @property
    def complete(self) -> bool:
        return len(self.known) == len(self.unknown)

    def learn(self, columns: Iterable[int]) -> None:
        edges, unknown, waiting, total = self._edges, self.unknown, self.waiting, self._sum
        queue, work = list(columns), 1
        for column in queue:
            if not unknown[column]:
                continue
            unknown[column] = False
            self.known.append(column)
            work += len(edges[column])
            for row in edges[column]:
                last = total[row] = total[row] - column
                count = waiting[row] = waiting[row] - 1
                if count == 1 and edges[row][last]:
                    queue.append(last)
        self.work += work

    def rewind(self, count: int) -> None:
        """Go back to when this many columns were known."""
        edges, unknown, waiting, total = self._edges, self.unknown, self.waiting, self._sum
        for column in self.known[count:]:
            unknown[column] = True
            for row in edges[column]:
                total[row] += column
                waiting[row] += 1
        del self.known[count:]

    def without_redundant(self, torn: list[int], most_work: float) -> list[int]:
        """Drop each column that follows from the others, trying the early ones first.

        Halving shares the work between the trials. Past `most_work` the rest are kept untried.
        """
        start = len(self.known)
        kept: list[int] = []
        # Each task: the columns to try, the state to start from, and what to learn on top of it.
        stack: list[tuple[list[int], int, list[int] | int]] = [(torn, start, [])]
        while stack:
            trial, count, extra = stack.pop()
            if self.work > most_work:
                kept += trial
                continue
            self.rewind(count)
            self.learn(kept[extra:] if isinstance(extra, int) else extra)
            trial = [c for c in trial if self.unknown[c]]
            if len(trial) <= 1:
                kept += trial
                continue
            half, count = len(trial) // 2, len(self.known)
            stack += [(trial[half:], count, len(kept)), (trial[:half], count, trial[half:])]
        self.rewind(start)
        return kept
