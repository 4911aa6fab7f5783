"""Rounds a relaxed schedule, and lists the small changes of a whole one."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise

import numpy as np

from modelc.backends.integers.mixed import Mixed
from modelc.backends.meshes.mesh import Indices
from modelc.ir.evaluate import Array

Move = tuple[tuple[int, int], ...]
"""Places in a schedule, with their new values."""


def sum_up_rounded(mixed: Mixed, x: Array) -> Indices:
    """Each interval gets the value that is furthest behind its share so far, after Sager."""
    steps, levels, found = mixed.steps, mixed.levels(x), mixed.low.copy()
    for part in mixed.parts:
        own = np.flatnonzero((steps.owners >= part.start) & (steps.owners < part.stop))
        if (steps.top[own] > 1).any():
            found[part] = np.diff(np.rint(np.cumsum(levels[part])), prepend=0)
        elif len(own):
            table = x[steps.columns[own[np.lexsort((steps.base[own], steps.owners[own]))]]]
            table = (table - steps.shift[own[0]]).reshape(part.stop - part.start, -1)
            behind = np.zeros(table.shape[1] + 1)
            for k, weights in enumerate(-np.diff(table, prepend=1, append=0), part.start):
                behind += weights
                behind[chosen := int(behind.argmax())] -= 1
                found[k] += chosen
    return np.asarray(np.clip(found, mixed.low, mixed.high))


def moves(schedule: Indices, parts: Sequence[slice]) -> Iterator[Move]:
    """The kinds that disturb the states least come first."""
    values: list[int] = schedule.tolist()
    edges = [k for p in parts for k in range(p.start + 1, p.stop) if values[k] != values[k - 1]]
    marks = sorted({*edges, *(p.start for p in parts), len(values)})
    inner = set(edges)
    yield from (((k - 1, values[k]), (k, values[k - 1])) for k in edges)
    nudges = [each for k in edges for each in ((k - 1, values[k]), (k, values[k - 1]))]
    yield from ((each,) for each in nudges)
    for a, b in pairwise(marks):  # a whole run moves, goes, or takes another value
        if a in inner and b in inner:
            yield (a, values[a - 1]), (b, values[a])
            yield (a - 1, values[a]), (b - 1, values[b])
        yield from (tuple((k, values[a] + step) for k in range(a, b)) for step in (-1, 1))
    yield from (((k, value + step),) for k, value in enumerate(values) for step in (-1, 1))
    pairs = (pair for pair in combinations(nudges, 2) if pair[0][0] != pair[1][0])
    yield from sorted(pairs, key=lambda pair: abs(pair[0][0] - pair[1][0]))
