"""Inverses of the elementary functions, offered only where they lose and invent no solution."""

import math
from collections.abc import Container
from typing import NamedTuple

from modelc.ir.build import (
    MINUS_ONE,
    ONE,
    TWO,
    ZERO,
    add,
    call,
    const,
    div,
    if_,
    mul,
    neg,
    power,
    relation,
    sub,
    substitute,
)
from modelc.ir.expr import Expr
from modelc.passes.intervals.enclosure import WHOLE, Box, Interval, enclose

_HALF_PI = math.pi / 2  # as a float, just below the real one


class Inverse(NamedTuple):
    """`argument = value` says the same, within the box, as the equation that was inverted."""

    argument: Expr
    value: Expr
    divisors: tuple[Expr, ...] = ()
    """What the value or its derivative divides by."""


def invert(node: Expr, target: Expr, dependent: Container[Expr], box: Box) -> Inverse | None:
    """Solve `node = target` for the one argument of `node` that is in `dependent`."""
    op, args = node.op, node.args
    inner = [arg for arg in dict.fromkeys(args) if arg in dependent]
    if len(inner) != 1:
        return None
    x = inner[0]
    if op == "call":
        return _annotated(node, x, target)
    if op == "mul":
        return _root(x, 2.0, target, box)
    if op == "div" and args[0] is not x:
        if _range(args[0], box).excludes_zero and _range(target, box).excludes_zero:
            return Inverse(x, div(args[0], target), (target,))
    elif op == "pow" and args[1].number is not None:
        return _root(x, args[1].number, target, box)
    elif op == "pow" and args[0] is not x:
        base = _range(args[0], box)
        if base.positive and (base.lo > 1 or base.hi < 1) and _range(target, box).positive:
            return Inverse(x, div(call("log", target), call("log", args[0])), (target,))
    elif len(args) == 1:
        return _function(op, x, target, box)
    return None


def _annotated(node: Expr, x: Expr, target: Expr) -> Inverse | None:
    """The function's `inverse` annotation, which is taken at its word."""
    body, place = node.value
    if place or node.args.count(x) > 1 or (by := node.args.index(x)) not in body.inverses:
        return None
    result, value = body.inverses[by]
    given = dict(zip(body.inputs, node.args, strict=True))
    return Inverse(x, substitute(value, given | {result: target}))


def _range(expression: Expr, box: Box) -> Interval:
    # A domain error here is the equation's own, not one that solving brings in.
    return enclose(expression, box) or WHOLE


def _by_sign(x: Expr, magnitude: Expr, box: Box, *divisors: Expr) -> Inverse | None:
    """Of the two solutions of an even function, the one that the bounds leave."""
    lo, hi = _range(x, box)
    if lo < 0 < hi:
        return None
    return Inverse(x, magnitude if lo >= 0 else neg(magnitude), divisors)


def _root(x: Expr, exponent: float, target: Expr, box: Box) -> Inverse | None:
    reach = _range(target, box)
    if exponent < 0 and not reach.excludes_zero:
        return None
    divisors = () if 0 < exponent < 1 else (target,)

    def root(radicand: Expr) -> Expr:
        return call("sqrt", radicand) if exponent == 2 else power(radicand, const(1 / exponent))

    if exponent == -1:
        return Inverse(x, div(ONE, target), divisors)
    if exponent % 2 == 1 and reach.lo < 0:
        return Inverse(x, mul(call("sign", target), root(call("abs", target))), divisors)
    if reach.lo < 0:
        return None
    if exponent % 2 == 0:
        return _by_sign(x, root(target), box, *divisors)
    return Inverse(x, root(target), divisors)


def _function(name: str, x: Expr, t: Expr, box: Box) -> Inverse | None:
    reach = _range(t, box)
    size = max(-reach.lo, reach.hi)
    match name:
        case "exp" if reach.positive:
            return Inverse(x, call("log", t), (t,))
        case "log":
            return Inverse(x, call("exp", t))
        case "log10":
            return Inverse(x, power(const(10), t))
        case "sqrt" if reach.lo >= 0:
            return Inverse(x, power(t, TWO))
        case "abs" if reach.lo >= 0:
            return _by_sign(x, t, box)
        case "tanh" if size < 1:
            return Inverse(x, _inverse_hyperbolic("tanh", t))
        case "sinh":
            return Inverse(x, _inverse_hyperbolic("sinh", t))
        case "cosh" if reach.lo > 1:
            return _by_sign(x, _inverse_hyperbolic("cosh", t), box)
        case "asin" if size <= _HALF_PI:
            return Inverse(x, call("sin", t))
        case "acos" if reach.lo >= 0 and reach.hi <= math.pi:
            return Inverse(x, call("cos", t))
        case "atan" if size < _HALF_PI:
            return Inverse(x, call("tan", t))
        case "sin" if size < 1 and _within(x, -_HALF_PI, _HALF_PI, box):
            return Inverse(x, call("asin", t))
        case "cos" if size < 1 and _within(x, 0, math.pi, box):
            return Inverse(x, call("acos", t))
        case "tan" if _within(x, -_HALF_PI, _HALF_PI, box):
            return Inverse(x, call("atan", t))
    return None


def _within(x: Expr, lo: float, hi: float, box: Box) -> bool:
    reach = _range(x, box)
    return lo <= reach.lo and reach.hi <= hi


def _inverse_hyperbolic(name: str, t: Expr) -> Expr:
    if name == "tanh":
        return mul(const(0.5), call("log", div(add(ONE, t), sub(ONE, t))))
    if name == "cosh":
        return call("log", add(t, call("sqrt", sub(power(t, TWO), ONE))))
    # Odd symmetry avoids the cancellation in t + sqrt(t^2 + 1) for negative t.
    side = if_(relation("ge", t, ZERO), ONE, MINUS_ONE)
    return mul(side, call("log", add(mul(side, t), call("sqrt", add(power(t, TWO), ONE)))))
