"""Keeps an integrator that raises no events from stepping over a brief change of branch."""

from collections.abc import Iterable

import numpy as np

from modelc.ir.build import RELATIONS, TIME, TWO, ZERO, add, call, const, mul, power, sub, total
from modelc.ir.evaluate import Tape, Values, stacked
from modelc.ir.expr import Expr, postorder

_RESOLUTION = 1e-4


def nearness(
    expressions: Iterable[Expr], parameters: set[Expr], frozen: Iterable[Expr]
) -> list[Expr]:
    """For each condition and kink, the logarithm of the distance to it.

    To integrate that accurately, the steps must shrink with the distance.
    """
    found = {}
    for node in postorder(expressions, set(frozen)):
        if node.op in ("lt", "le", "gt", "ge", "min", "max", "abs", "sign"):
            a, b = (*node.args, ZERO)[:2]
            if not parameters.issuperset(node.symbols):
                blur = mul(const(_RESOLUTION**2), total([mul(a, a), mul(b, b), const(1e-2)]))
                found[frozenset((a, b))] = call("log", add(power(sub(a, b), TWO), blur))
    return list(found.values())


class Thresholds:
    """Notices a variable that passes two of its thresholds between one output and the next."""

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
