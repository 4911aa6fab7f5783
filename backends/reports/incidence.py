"""The torn BLT picture, after Figure 1 of Magnusson and Åkesson."""

from collections.abc import Sequence
from typing import NamedTuple

from modelc.passes.elimination.diagonal import Pair, Treatment, diagonal
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.elimination.tearing import TornBlock

LINEAR, NONLINEAR, OUTSIDE = range(3)
ENTRIES = (("linear", "#1b8a4b"), ("nonlinear", "#d1342f"), ("from an earlier block", "#3b4252"))
"""The meaning and the colour of each kind of entry."""
TREATMENTS: dict[Treatment, tuple[str, str]] = {
    "eliminated": ("eliminated", "#a6dfb5"),
    "deferred": ("deferred", "#d3d7de"),
    "derivative": ("derivative", "#9cc4f5"),
    "tearing": ("iterated in a loop", "#f5a9a4"),
    "costly": ("kept for sparsity or accuracy", "#f7dc6f"),
    "kept": ("kept for another reason", "#f9b571"),
    "observable": ("observable", "#a6dfb5"),
}
"""The meaning and the colour of each place on the diagonal."""
LOOP_COLOUR = "#b0413e"


class Loop(NamedTuple):
    first: int
    size: int
    solved: int
    """The rows before the residuals."""


class Incidence(NamedTuple):
    pairs: list[Pair]
    entries: list[tuple[int, int, int]]
    """Row, column and kind."""
    loops: list[Loop]


def incidence_of(blocks: Sequence[TornBlock], reduction: Reduction | None) -> Incidence:
    """Without a reduction, a variable and its derivatives share a column."""
    pairs = diagonal(blocks, reduction)
    column = {p.variable.label if reduction else p.variable.name: k for k, p in enumerate(pairs)}
    nonlinear = {
        equation: symbols
        for torn in blocks
        for equation, symbols in zip(torn.block.equations, torn.block.nonlinear, strict=True)
    }
    entries: dict[tuple[int, int], int] = {}
    for row, pair in enumerate(pairs):
        for s in pair.equation.residual.symbols:
            if (k := column.get(s.label if reduction else s.name)) is not None:
                kind = NONLINEAR if s in nonlinear[pair.equation] else LINEAR
                kind = kind if pairs[k].block == pair.block else OUTSIDE
                entries[row, k] = max(kind, entries.get((row, k), kind))
    loops, first = [], 0
    for torn in blocks:
        if (size := len(torn.block.variables)) > 1:
            loops.append(Loop(first, size, len(torn.pivots)))
        first += size
    return Incidence(pairs, [(*place, kind) for place, kind in entries.items()], loops)
