"""Runs a long program on short arrays, with one NumPy call for many like operations.

A call costs about as much as a thousand additions, and large models repeat their equations.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Step = tuple[Callable[..., Any], list[int]]
"""An operation and the places of its arguments. Its result takes the next free place."""

_Groups = dict[tuple[int, Callable[..., Any], int | None], list[int]]
"""The places of the steps that share a level, an operation and a scalar exponent."""

_LEAST_WIDTH = 4


class _Batch(NamedTuple):
    operation: Callable[..., Any]
    arguments: list[NDArray[np.intp]]
    """For each argument, its rows of the table."""
    exponent: int | None
    """The place of a scalar exponent, for which NumPy has fast cases."""
    rows: slice


def plan(program: Sequence[Step], arrays: Sequence[bool], results: list[int]) -> "Batches | None":
    """For one choice of the given values that are arrays. None if single steps are faster."""
    level = [int(each) for each in arrays]  # 0 for a scalar
    groups: _Groups = {}
    level_at = level.__getitem__
    for place, (operation, args) in enumerate(program, len(arrays)):
        if deepest := max(map(level_at, args)):
            exponent = args[1] if operation is np.power and not level[args[1]] else None
            groups.setdefault((deepest, operation, exponent), []).append(place)
            if _LEAST_WIDTH * len(groups) > len(program):
                return None
        level.append(deepest and deepest + 1)
    if sum(map(len, groups.values())) < _LEAST_WIDTH * max(len(groups), 1):
        return None
    return Batches(program, level, groups, results)


class Batches:
    def __init__(
        self, program: Sequence[Step], level: list[int], groups: _Groups, results: list[int]
    ) -> None:
        self._size, given = len(level), len(level) - len(program)
        self._scalars = [place for place, each in enumerate(level) if not each]
        self._arrays = [place for place in range(given) if level[place]]
        self._scalar_steps = [(k, *program[k - given]) for k in self._scalars if k >= given]
        ordered = sorted(groups.items(), key=lambda group: group[0][0])
        order = [*self._scalars, *self._arrays, *(k for _, places in ordered for k in places)]
        row = np.zeros(self._size, dtype=np.intp)
        row[order] = np.arange(len(order))
        self._batches = []
        for (_, operation, exponent), places in ordered:
            arguments = row[np.array([program[k - given][1] for k in places]).T.copy()]
            rows = slice(row[places[0]], row[places[-1]] + 1)
            self._batches.append(_Batch(operation, list(arguments), exponent, rows))
        self._result_rows = row[results]
        self._scalar_results = [(k, place) for k, place in enumerate(results) if not level[place]]

    def table(self, given: list[Any], points: int) -> NDArray[np.float64]:
        """A row for each result."""
        return self._run(given, points)[0]

    def results(self, given: list[Any], points: int) -> list[Any]:
        """A result that depends on no array is a scalar."""
        table, scalars = self._run(given, points)
        results = list(table)
        for k, place in self._scalar_results:
            results[k] = scalars[place]
        return results

    def _run(self, given: list[Any], points: int) -> tuple[NDArray[np.float64], list[Any]]:
        done = given + [None] * (self._size - len(given))
        table, first = np.empty((self._size, points)), len(self._scalars)
        with np.errstate(all="ignore"):
            for place, operation, args in self._scalar_steps:
                done[place] = operation(*[done[k] for k in args])
            table[:first] = np.array([done[k] for k in self._scalars], dtype=float)[:, None]
            table[first : first + len(self._arrays)] = [done[k] for k in self._arrays]
            for operation, arguments, exponent, rows in self._batches:
                if exponent is None:
                    table[rows] = operation(*[table.take(each, 0) for each in arguments])
                else:
                    table[rows] = operation(table.take(arguments[0], 0), done[exponent])
        return table.take(self._result_rows, 0), done
