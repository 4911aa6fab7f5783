"""How much a chain of eliminations inside a loop amplifies an error in its tearing variables.

Each variable that stays gets a relative error of one in a few random directions, and the errors
are carried through the assignments, linearized along the guess. Keeping signs matters: in a
chain of rotations they cancel, and a bound by absolute values would cut it needlessly.
"""

import numpy as np

from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Array, Tape, finite
from modelc.ir.expr import Expr
from modelc.passes.elimination.pivots import Pivot, PivotRule
from modelc.passes.structure.blocks import Block

LARGEST_GROWTH = 1e5
"""Rounding errors then stay a thousand times below IPOPT's tolerance."""

_DIRECTIONS = 4


class ErrorGrowth:
    """Ask `growth` of each pivot in order, and tell `eliminate` of those that are taken."""

    def __init__(self, block: Block, rule: PivotRule) -> None:
        self._among = set(block.variables)
        self._rule = rule
        self._random = np.random.default_rng(0)
        self._errors: dict[Expr, Array] = {}
        self._proposed: dict[Expr, Array] = {}

    def _scale(self, s: Expr) -> float:
        return max(float(np.max(np.abs(self._rule.guess[s]))), self._rule.scale_floor(s))

    def _error(self, s: Expr) -> Array:
        if s not in self._errors:
            sign = self._random.choice([-1.0, 1.0], (_DIRECTIONS, 1))
            self._errors[s] = self._scale(s) * sign * self._random.uniform(0.5, 1, sign.shape)
        return self._errors[s]

    def growth(self, pivot: Pivot) -> float:
        slopes = gradient(pivot.assignment.value, self._among)
        error = np.zeros((_DIRECTIONS, 1))
        with np.errstate(all="ignore"):
            for s, slope in zip(slopes, Tape(slopes.values())(self._rule.guess), strict=True):
                error = error + finite(slope) * self._error(s)
        self._proposed[pivot.variable] = error
        return float(np.abs(error).max()) / self._scale(pivot.variable)

    def eliminate(self, variable: Expr) -> None:
        self._errors[variable] = self._proposed.pop(variable)
