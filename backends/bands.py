"""Notices when a variable passes two of its thresholds between one output and the next.

What holds in the band between them may never have been evaluated, so that interval must be
crossed in smaller steps.
"""

from collections.abc import Iterable

import numpy as np

from modelc.ir.build import RELATIONS, TIME
from modelc.ir.evaluate import Tape, Values, stacked
from modelc.ir.expr import Expr, postorder


class Bands:
    def __init__(self, expressions: Iterable[Expr], parameters: set[Expr]) -> None:
        thresholds: dict[Expr, dict[Expr, None]] = {}
        for node in postorder(expressions):
            for signal, level in (node.args, node.args[::-1]) if node.op in RELATIONS else ():
                moving = any(s is not TIME and s not in parameters for s in signal.symbols)
                if moving and parameters.issuperset(level.symbols):
                    thresholds.setdefault(signal, {})[level] = None
        self._tapes = [Tape([s, *levels]) for s, levels in thresholds.items() if len(levels) > 1]

    def first_skipped(self, before: Values, values: Values, points: int) -> int:
        """The first interval that passes over a band, or `points` if none does."""
        first = points
        for tape in self._tapes:
            start, *levels = tape(before)
            signal = np.append(start, stacked(tape(values)[:1], points))
            passed = np.abs(np.diff(np.searchsorted(np.unique(levels), signal)))
            first = int(np.flatnonzero(passed > 1).min(initial=first))
        return first
