"""The determinant of a sparse symbolic matrix at many points, as a product over BLT blocks."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from modelc.ir.build import ZERO
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.maximum import maximum_matching

Minors = Callable[[tuple[int, int], NDArray[np.int64], Array], tuple[Array, Array, Array]]


def dense_minors(
    shape: tuple[int, int], places: NDArray[np.int64], entries: Array
) -> tuple[Array, Array, Array]:
    """Each row of `entries` fills these `places` of a wide matrix.

    Of its leading minor: the sign, the logarithm, and that of its share of the whole volume.
    """
    matrices = np.zeros((len(entries), *shape))
    matrices.reshape(len(entries), -1)[:, places] = entries
    signs, logs = np.linalg.slogdet(matrices[:, :, : shape[0]])
    whole = np.linalg.slogdet(matrices @ matrices.transpose(0, 2, 1))[1]
    return signs, logs, logs - np.where(signs, np.maximum(whole / 2, logs), 0)


class Determinant:
    """Of the regular part that `rows` and `columns` cut out, up to a constant factor."""

    def __init__(
        self, entries: Mapping[tuple[int, int], Expr], rows: Sequence[int], columns: Sequence[int]
    ) -> None:
        row_of, column_of = ({n: k for k, n in enumerate(each)} for each in (rows, columns))
        pattern: list[list[int]] = [[] for _ in rows]
        for row, column in entries:
            if row in row_of and column in column_of:
                pattern[row_of[row]].append(column_of[column])
        matching = maximum_matching(pattern, len(columns))
        number: dict[Expr, int] = {}
        blocks = []
        by_size: dict[int, list[list[int]]] = {}
        for block in block_triangular(pattern, len(columns), matching):
            own = [entries.get((rows[r], columns[matching[c]]), ZERO) for r in block for c in block]
            if any(entry.number is None for entry in own):
                blocks.append(tuple(own))
                places = [number.setdefault(entry, len(number)) for entry in own]
                by_size.setdefault(len(block), []).append(places)
        self._places = [np.reshape(alike, (-1, size, size)) for size, alike in by_size.items()]
        self._entries = Tape(number)
        self.blocks = frozenset(Counter(blocks).items())
        """The entries of those that are not constant. Equal blocks give an equal determinant."""

    def __call__(self, values: Values, points: int) -> tuple[Array, Array]:
        """The sign and the logarithm of the size. An entry that has no value counts as zero."""
        table = self._entries.table(values, points).T
        table[~np.isfinite(table)] = 0
        signs, logs = np.ones(points), np.zeros(points)
        for places in self._places:
            sign, log = np.linalg.slogdet(table[:, places])
            signs *= sign.prod(axis=1)
            logs += log.sum(axis=1)
        return signs, logs

    def stays_above(self, share: float, values: Values, points: int) -> bool:
        """Whether it keeps its sign, and more than this share of its largest size."""
        signs, logs = self(values, points)
        return bool((signs * signs[0] > 0).all() and logs.min() - logs.max() > np.log(share))
