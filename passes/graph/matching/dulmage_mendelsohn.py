"""The coarse Dulmage-Mendelsohn decomposition."""

from collections.abc import Sequence
from typing import NamedTuple

from modelc.passes.graph.matching.maximum import UNMATCHED, Pattern, inverse


class Part(NamedTuple):
    rows: list[int]
    columns: list[int]


class Decomposition(NamedTuple):
    overdetermined: Part
    square: Part
    underdetermined: Part


def transpose(rows: Pattern, columns: int) -> list[list[int]]:
    result: list[list[int]] = [[] for _ in range(columns)]
    for row, entries in enumerate(rows):
        for column in entries:
            result[column].append(row)
    return result


def decompose(rows: Pattern, columns: int, column_of: Sequence[int]) -> Decomposition:
    """Split by a maximum matching. The parts are the same for every such matching."""
    row_of = inverse(column_of, columns)
    over = Part(*_alternating_reach(rows, column_of, row_of))
    under = Part(*reversed(_alternating_reach(transpose(rows, columns), row_of, column_of)))
    square = Part(
        sorted(set(range(len(rows))).difference(over.rows, under.rows)),
        sorted(set(range(columns)).difference(over.columns, under.columns)),
    )
    return Decomposition(over, square, under)


def _alternating_reach(
    neighbours: Pattern, partner: Sequence[int], back: Sequence[int]
) -> tuple[list[int], list[int]]:
    """What alternating paths reach from the unmatched vertices of one side: both sides."""
    near = [vertex for vertex, other in enumerate(partner) if other == UNMATCHED]
    far: set[int] = set()
    for vertex in near:
        for other in neighbours[vertex]:
            if other not in far:
                far.add(other)
                near.append(back[other])
    return sorted(near), sorted(far)
