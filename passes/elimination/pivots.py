"""Which of an equation's solutions may be used, and how far each is to be trusted."""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelc.ir.evaluate import Tape, Values
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.ir.model import Equation, Model
from modelc.passes.elimination.assignments import Assignment, Grade, is_proven, solve_for
from modelc.passes.intervals.bounds import box, nominal
from modelc.passes.intervals.enclosure import Interval

_NUDGE = 1e-3
_SMALLEST_SHARE = 1e-3


class Trust(IntEnum):
    """Lower is better."""

    CONSTANT = 0
    PROVEN = 1
    PARAMETRIC = 2
    """Divides by parameters, which are tested whenever they change."""
    ALONG_GUESS = 3


class Pivot(NamedTuple):
    equation: Equation
    variable: Expr
    assignment: Assignment
    trust: Trust


@frozen
class PivotRule:
    model: Model
    guess: Values
    """Parameter values, and every other symbol at one or more points."""
    nonlinear: bool = True
    proven_only: bool = False

    @cached_property
    def _box(self) -> dict[Expr, Interval]:
        return box(self.model, self.guess if self.proven_only else None)

    def pivot(self, equation: Equation, variable: Expr) -> Pivot | None:
        """A candidate. One of trust ALONG_GUESS is still to be put to `holds`."""
        assignment = solve_for(equation.residual, variable, self._box, self.nonlinear)
        if assignment is None or (self.proven_only and not is_proven(assignment, self._box)):
            return None
        if assignment.grade is not Grade.UNPROVEN:
            return Pivot(equation, variable, assignment, Trust(assignment.grade))
        if not all(self._is_known(s) for d in assignment.divisors for s in d.symbols):
            return Pivot(equation, variable, assignment, Trust.ALONG_GUESS)
        pivot = Pivot(equation, variable, assignment, Trust.PARAMETRIC)
        return pivot if self.holds(pivot) else None

    def still_allows(self, pivot: Pivot) -> bool:
        """Whether a pivot chosen for other parameter values is right for these."""
        if self.proven_only:
            again = self.pivot(pivot.equation, pivot.variable)
            return again is not None and again.assignment.value is pivot.assignment.value
        return pivot.trust is not Trust.PARAMETRIC or self.holds(pivot)

    def holds(self, pivot: Pivot) -> bool:
        """Whether the divisors keep their sign and stay well away from zero along the guess."""
        if pivot.trust < Trust.PARAMETRIC:
            return True
        tape = Tape(pivot.assignment.divisors)
        if pivot.trust is Trust.PARAMETRIC:
            return all(value != 0 and np.isfinite(value) for value in tape(self.guess))
        points = max(np.size(self.guess[s]) for s in tape.inputs)
        values = tape.table(self.guess, points)
        size = np.abs(values)
        if not (values * values[:, :1] > 0).all() or not np.isfinite(size).all():
            return False
        if (size.min(axis=1) < _SMALLEST_SHARE * size.max(axis=1)).any():
            return False
        # cos(pi/2) is not zero in floating point, but a nudge of its argument swamps it.
        for s in tape.inputs:
            if not self._is_known(s):
                step = _NUDGE * (np.abs(self.guess[s]) + 1e-6 * self.scale_floor(s))
                nudged = {t: self.guess[t] for t in tape.inputs} | {s: self.guess[s] + step}
                if (np.abs(tape.table(nudged, points) - values) > size / 2).any():
                    return False
        return True

    def scale_floor(self, s: Expr) -> float:
        variable = self.model.variables.get(s.name)
        return nominal(variable, self.guess) if variable else 1.0

    def _is_known(self, s: Expr) -> bool:
        variable = self.model.variables.get(s.name)
        return variable is not None and not variable.varies and not variable.solved_for
