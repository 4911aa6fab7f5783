"""Ordering to staircase triangular form.

Algorithm 1 of Baharev, Domes and Neumaier, Robustly finding all well-separated solutions of
sparse systems of nonlinear equations, after Fletcher and Hall.
"""

import heapq
from itertools import accumulate

from modelc.passes.graph.matching.dulmage_mendelsohn import Part, transpose
from modelc.passes.graph.matching.maximum import Pattern

_RESTARTS = 3
_LOOKAHEAD = 3


def staircase(rows: Pattern, columns: int, first: int | None = None) -> list[Part]:
    """Steps whose rows use all of their own columns and none of a later step's.

    Each step starts with a shortest row that is left; `first` names the row to begin with.
    Every row and every column must have an entry.
    """
    users = transpose(rows, columns)
    count = [len(row) for row in rows]
    # Among the shortest rows, the one shortened last keeps the front of the ordering together.
    heap = [(0 if r == first else size, 0, r) for r, size in enumerate(count)]
    heapq.heapify(heap)
    removed = [False] * columns
    steps: list[Part] = []
    while heap:
        row = heapq.heappop(heap)[2]
        if not count[row]:
            continue
        step = Part([], [c for c in rows[row] if not removed[c]])
        steps.append(step)
        for column in step.columns:
            removed[column] = True
            for user in users[column]:
                count[user] -= 1
                if count[user]:
                    heapq.heappush(heap, (count[user], -len(steps), user))
                else:
                    step.rows.append(user)
    return steps


def freedom(steps: list[Part]) -> list[int]:
    """After each step, how many more columns than rows have been placed."""
    return list(accumulate(len(step.columns) - len(step.rows) for step in steps))


def narrow_staircases(rows: Pattern, columns: int) -> list[list[Part]]:
    """The orderings with the least freedom among a few, each begun where the last one ended.

    A chain that is begun in its middle has two open fronts; this finds its ends.
    """
    found = [staircase(rows, columns)]
    for _ in range(_RESTARTS):
        last = [row for step in found[-1][-_LOOKAHEAD:] for row in step.rows]
        steps = staircase(rows, columns, min(last, key=lambda row: len(rows[row])))
        if steps not in found:
            found.append(steps)
    least = min(max(freedom(steps)) for steps in found)
    return [steps for steps in found if max(freedom(steps)) == least]


def merge_steps(steps: list[Part], least: int, most: int) -> list[Part]:
    """Join steps to `least` columns, and on towards `most` while the freedom is about to fall."""
    free = freedom(steps)
    merged = [Part([], [])]
    for k, step in enumerate(steps):
        merged[-1].rows.extend(step.rows)
        merged[-1].columns.extend(step.columns)
        size = len(merged[-1].columns)
        settled = free[k] == min(free[k : k + _LOOKAHEAD + 1])
        if k + 1 < len(steps) and (size >= most or (size >= least and settled)):
            merged.append(Part([], []))
    return merged
