"""Rigorous bounds on an expression over a box."""

import math
from collections.abc import Callable, Mapping

from modelc.ir.expr import Expr, postorder
from modelc.passes.intervals import arithmetic
from modelc.passes.intervals.arithmetic import WHOLE, Interval

__all__ = ["WHOLE", "Box", "Interval", "enclose"]

Box = Mapping[Expr, Interval]

_FALSE, _TRUE, _EITHER = Interval(0.0, 0.0), Interval(1.0, 1.0), Interval(0.0, 1.0)


def enclose(expression: Expr, box: Box) -> Interval | None:
    """An interval that holds the exact value at every point of the box.

    None means that a division by zero or another domain error could not be ruled out. Symbols
    missing from the box are unbounded. A branch that the box never takes is ignored.
    """
    if not expression.args:
        return _leaf(expression, box)
    done: dict[Expr, Interval | None] = {}
    for node in postorder([expression]):
        op, args = node.op, node.args
        if not args:
            done[node] = _leaf(node, box)
        elif op == "if":
            done[node] = _choose(done[args[0]], done[args[1]], done[args[2]])
        else:
            known = [x for arg in args if (x := done[arg]) is not None]
            if len(known) < len(args):
                done[node] = None
            elif op == "mul" and args[0] is args[1]:
                done[node] = arithmetic.integer_power(known[0], 2)
            else:
                done[node] = _OPERATIONS[op](*known) if op in _OPERATIONS else WHOLE
    return done[expression]


def _leaf(node: Expr, box: Box) -> Interval:
    if node.number is None:
        return box.get(node, WHOLE)
    return Interval(node.number, node.number) if math.isfinite(node.number) else WHOLE


def _choose(
    condition: Interval | None, then: Interval | None, otherwise: Interval | None
) -> Interval | None:
    if condition is None:
        return None
    if condition.excludes_zero:
        return then
    if condition == _FALSE:
        return otherwise
    return None if then is None or otherwise is None else arithmetic.hull(then, otherwise)


def _truth(always: bool, never: bool) -> Interval:
    return _TRUE if always else _FALSE if never else _EITHER


def _equal(a: Interval, b: Interval) -> Interval:
    return _truth(a.lo == a.hi == b.lo == b.hi, a.hi < b.lo or b.hi < a.lo)


def _not(a: Interval) -> Interval:
    return _truth(a == _FALSE, a.excludes_zero)


_OPERATIONS: dict[str, Callable[..., Interval | None]] = {
    **arithmetic.OPERATIONS,
    "lt": lambda a, b: _truth(a.hi < b.lo, a.lo >= b.hi),
    "le": lambda a, b: _truth(a.hi <= b.lo, a.lo > b.hi),
    "gt": lambda a, b: _truth(a.lo > b.hi, a.hi <= b.lo),
    "ge": lambda a, b: _truth(a.lo >= b.hi, a.hi < b.lo),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "and": lambda a, b: _truth(a.excludes_zero and b.excludes_zero, _FALSE in (a, b)),
    "or": lambda a, b: _truth(a.excludes_zero or b.excludes_zero, a == b == _FALSE),
    "at": lambda *args: args[0],
}
