"""Dividing by the coefficient of a variable: what that divides by, and whether it vanishes."""

import math

from modelc.ir.build import FALSE, ONE, TRUE, div, mul, neg, substitute
from modelc.ir.expr import Expr, postorder
from modelc.passes.intervals.enclosure import WHOLE, Box, Interval, enclose

_MOST_BRANCHES = 128
_ROUNDING = 2.0**-50
_GOLDEN = (math.sqrt(5) - 1) / 2


def divide(numerator: Expr, coefficient: Expr) -> tuple[Expr, tuple[Expr, ...]]:
    """The quotient, and the factors other than nonzero numbers that it newly divides by.

    The coefficient's own denominators multiply: `i / (1/R)` becomes `i*R`.
    """
    scale = ONE
    while coefficient.op in ("neg", "div"):
        scale = neg(scale) if coefficient.op == "neg" else mul(scale, coefficient.args[1])
        coefficient = coefficient.args[0]
    factors: dict[Expr, None] = {}
    stack, seen = [coefficient], set()
    while stack:
        node = stack.pop()
        if node in seen or node.number:
            continue
        seen.add(node)
        if node.op in ("mul", "neg"):
            stack += reversed(node.args)
        else:
            factors[node] = None
    return div(mul(numerator, scale), coefficient), tuple(factors)


def is_nonzero(expression: Expr, box: Box) -> bool:
    reach = enclose(expression, box)
    return reach is not None and reach.excludes_zero


def vanishes(expression: Expr, box: Box) -> bool:
    """Whether it is zero throughout the box, in some choice of its if-branches.

    An expression with too many branches to try counts as vanishing.
    """
    stack = [expression]
    for _ in range(_MOST_BRANCHES):
        if not stack:
            return False
        branch = stack.pop()
        choice = next((n for n in reversed(postorder([branch])) if n.op == "if"), None)
        if choice is not None:
            stack += [substitute(branch, {choice.args[0]: truth}) for truth in (TRUE, FALSE)]
        elif all(_is_zero_at_probe(branch, box, probe) for probe in (1, 2)):
            return True
    return True


def _is_zero_at_probe(expression: Expr, box: Box, probe: int) -> bool:
    """An identity such as `a*b - b*a` shows as zero at points with no relation to each other."""
    point = {}
    for k, s in enumerate(expression.symbols):
        lo, hi = box.get(s, WHOLE)
        share = math.sqrt(_GOLDEN * (2 * k + probe)) % 1
        if math.isfinite(hi - lo):
            value = lo + share * min(hi - lo, max(1.0, abs(lo)))
        else:
            value = lo + share if lo > -math.inf else min(hi, 1.0) - share
        point[s] = Interval(value, value)
    reach = enclose(expression, point)
    return reach is not None and not reach.excludes_zero and math.isfinite(reach.hi - reach.lo)


def is_rounding_error(coefficient: float, residual: Expr, variable: Expr) -> bool:
    """Whether a constant coefficient is only what rounding left, as in `0.1*x + 0.2*x - 0.3*x`."""
    size = {variable: 1.0}
    for node in postorder([residual]):
        sizes = [size[arg] for arg in node.args if arg in size]
        if not sizes:
            continue
        size[node] = sum(sizes)
        numbers = [abs(arg.number) for arg in node.args if arg.number]
        if numbers and node.op in ("mul", "div"):
            size[node] *= numbers[0] if node.op == "mul" else 1 / numbers[0]
    return abs(coefficient) <= _ROUNDING * size[residual]
