"""Decides whether an equation may be solved for a variable, and solves it.

The feasible assignments of Baharev, Schichl and Neumaier, Tearing systems of nonlinear
equations II, section 2.
"""

from enum import IntEnum
from typing import NamedTuple

from modelc.ir.build import ZERO, neg, sub
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.passes.elimination.coefficients import divide, is_nonzero, is_rounding_error, vanishes
from modelc.passes.elimination.inverses import Inverse, invert
from modelc.passes.elimination.rational_equations import solve_rational
from modelc.passes.intervals.enclosure import Box, enclose

LARGEST_SAFE_VALUE = 1e15
_SUSPICIOUSLY_SMALL = 1e-3


class Grade(IntEnum):
    """How safe an assignment is. Lower is better."""

    CONSTANT = 0
    """Linear, with a nonzero number as the coefficient."""
    NONZERO = 1
    """Intervals prove that solving brings in no division by zero and no domain error."""
    UNPROVEN = 2
    """A divisor may be zero: a linear coefficient, or a radicand, where a root has no slope."""


class Assignment(NamedTuple):
    value: Expr
    divisors: tuple[Expr, ...]
    """What the value or its derivative newly divides by. These must stay away from zero."""
    grade: Grade
    linear: bool


def solve_for(
    residual: Expr, variable: Expr, box: Box, nonlinear: bool = True
) -> Assignment | None:
    """The one solution of `residual = 0` within the box, or None if it must not be used.

    A coefficient that cancels, or is zero in an if-branch, is refused. A nonlinear solution is
    proven unique and defined over the whole box, so using it loses and invents no solution.
    The value may lie outside the variable's own bounds, which therefore still apply.
    """
    parts = split_affine(residual, variable)
    if parts is None:
        return _solve_nonlinear(residual, variable, box) if nonlinear else None
    coefficient, rest = parts
    number = coefficient.number
    if number == 0 or (number is not None and _is_noise(number, residual, variable)):
        return None
    value, divisors = divide(neg(rest), coefficient)
    if number is not None:
        return Assignment(value, (), Grade.CONSTANT, linear=True)
    unproven = [divisor for divisor in divisors if not is_nonzero(divisor, box)]
    if any(vanishes(divisor, box) for divisor in unproven):
        return None
    return Assignment(value, divisors, Grade.UNPROVEN if unproven else Grade.NONZERO, linear=True)


def is_proven(assignment: Assignment, box: Box) -> bool:
    """The paper's rule: over the box the value has no domain error and stays within 1e15."""
    if assignment.linear and not all(is_nonzero(divisor, box) for divisor in assignment.divisors):
        return False  # the value of `a*x = 0` folds to 0, which hides the division
    reach = enclose(assignment.value, box)
    return reach is not None and max(-reach.lo, reach.hi) <= LARGEST_SAFE_VALUE


def _is_noise(number: float, residual: Expr, variable: Expr) -> bool:
    return abs(number) < _SUSPICIOUSLY_SMALL and is_rounding_error(number, residual, variable)


def _solve_nonlinear(residual: Expr, variable: Expr, box: Box) -> Assignment | None:
    """Peel `side = value` from the outside in, until the side is the variable."""
    dependent = {variable}
    for node in postorder([residual]):
        if not dependent.isdisjoint(node.args):
            dependent.add(node)
    side, value = residual, ZERO
    divisors: dict[Expr, None] = {}
    while side is not variable:
        if _is_affine_step(side, dependent):
            step = _isolate(side, value, dependent, box)
        else:
            step = invert(side, value, dependent, box)
        if (step := step or solve_rational(side, value, dependent, box)) is None:
            return None
        side, value = step.argument, step.value
        divisors.update((d, None) for d in step.divisors if d.number is None)
    safe = all(is_nonzero(divisor, box) for divisor in divisors)
    grade = Grade.NONZERO if safe else Grade.UNPROVEN
    return Assignment(value, tuple(divisors), grade, linear=False)


def _is_affine_step(node: Expr, dependent: set[Expr]) -> bool:
    op, args = node.op, node.args
    return (
        op in ("add", "sub", "neg")
        or (op in ("mul", "if") and args[0] not in dependent)
        or (op in ("mul", "div") and args[1] not in dependent)
    )


def _isolate(side: Expr, value: Expr, dependent: set[Expr], box: Box) -> Inverse | None:
    """Solve `a*term + b = value` for the term, if the variable occurs in just one."""
    reached, terms = {side}, []
    for node in reversed(postorder([side])):
        if node in reached and node in dependent:
            if _is_affine_step(node, dependent):
                reached.update(node.args)
            else:
                terms.append(node)
    parts = split_affine(side, terms[0]) if len(terms) == 1 else None
    if parts is None:
        return None
    coefficient, rest = parts
    if coefficient.number is not None and _is_noise(coefficient.number, side, terms[0]):
        return None
    solved, divisors = divide(sub(value, rest), coefficient)
    if not all(is_nonzero(divisor, box) for divisor in divisors):
        return None
    return Inverse(terms[0], solved, divisors)
