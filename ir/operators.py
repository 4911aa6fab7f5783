"""Each operation of the IR has one entry here: its value, derivative, spelling and CasADi code.

Rigorous bounds are in `passes/intervals`, which has a rule for each entry that has a value.
"""

import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from modelc.ir.expr import Expr

IF, OR, AND, NOT, RELATION, SUM, PRODUCT, POWER, PRIMARY = range(9)
"""How tightly each form of text binds."""

Rule: TypeAlias = Callable[[ModuleType, Expr, list[Expr]], Any]
"""The derivative of a node from those of its arguments. It is handed `ir.build`, which needs this
table to fold constants."""


class Operator(NamedTuple):
    number: Callable[..., Any] | None = None
    """Its value on floats. It may raise."""
    array: Callable[..., Any] | None = None
    """Its value on arrays, where Booleans are 0 and 1."""
    derivative: Rule | None = None
    """None if it is piecewise constant."""
    casadi: str | None = None
    infix: tuple[str, int] | None = None
    result: str | None = "Real"
    """None if that is the type of an argument."""
    smooth: bool = True
    risky: int | None = None
    """The argument that can leave its domain, or overflow it."""


def _of_one(
    number: Callable[[float], float],
    array: Callable[..., Any],
    casadi: str | None,
    slope: Callable[[ModuleType, Expr, Expr], Any],
    **more: Any,
) -> Operator:
    """`slope` takes the argument and the function's value."""
    return Operator(
        number, array, lambda b, f, d: b.mul(slope(b, f.args[0], f), d[0]), casadi, **more
    )


def _test(number: Any, array: Any, casadi: str, infix: tuple[str, int] | None) -> Operator:
    smooth = not (infix and infix[1] == RELATION)
    return Operator(number, lambda *x: array(*x) * 1.0, None, casadi, infix, "Boolean", smooth)


def _square(b: ModuleType, x: Expr) -> Any:
    return b.power(x, b.TWO)


def _cosine_of_arcsine(b: ModuleType, x: Expr) -> Any:
    return b.call("sqrt", b.sub(b.ONE, _square(b, x)))


def _of_product(b: ModuleType, f: Expr, d: list[Expr]) -> Any:
    return b.add(b.mul(d[0], f.args[1]), b.mul(f.args[0], d[1]))


def _of_quotient(b: ModuleType, f: Expr, d: list[Expr]) -> Any:
    return b.div(b.sub(d[0], b.mul(f, d[1])), f.args[1])


def _of_power(b: ModuleType, f: Expr, d: list[Expr]) -> Any:
    x, n = f.args
    by_base = b.mul(b.mul(n, b.power(x, b.sub(n, b.ONE))), d[0])
    return by_base if d[1] is b.ZERO else b.add(by_base, b.mul(b.mul(f, b.call("log", x)), d[1]))


def _of_angle(b: ModuleType, f: Expr, d: list[Expr]) -> Any:
    y, x = f.args
    return b.div(b.sub(b.mul(x, d[0]), b.mul(y, d[1])), b.add(_square(b, y), _square(b, x)))


def _of_extreme(first_if: str) -> Rule:
    return lambda b, f, d: b.if_(b.relation(first_if, *f.args), *d)


def _of_table(b: ModuleType, f: Expr, d: list[Expr]) -> Any:
    slopes = map(f.value.differentiated, range(len(d)))
    return b.total(b.mul(b.lookup(s, *f.args), x) for s, x in zip(slopes, d, strict=True) if s)


def _of_delay(b: ModuleType, f: Expr, d: list[Expr]) -> Any:
    return b.deferred("delayRate", *f.args, *d)


# fmt: off
RELATIONS = {
    "lt": _test(operator.lt, np.less, "OP_LT", (" < ", RELATION)),
    "le": _test(operator.le, np.less_equal, "OP_LE", (" <= ", RELATION)),
    "gt": _test(operator.gt, np.greater, "OP_LT", (" > ", RELATION)),
    "ge": _test(operator.ge, np.greater_equal, "OP_LE", (" >= ", RELATION)),
    "eq": _test(operator.eq, np.equal, "OP_EQ", (" == ", RELATION)),
    "ne": _test(operator.ne, np.not_equal, "OP_NE", (" <> ", RELATION)),
}
"""CasADi has no `>` and `>=`, so their arguments change places."""

FUNCTIONS = {
    "sin": _of_one(math.sin, np.sin, "OP_SIN", lambda b, x, f: b.call("cos", x)),
    "cos": _of_one(math.cos, np.cos, "OP_COS", lambda b, x, f: b.neg(b.call("sin", x))),
    "tan": _of_one(math.tan, np.tan, "OP_TAN", lambda b, x, f: b.add(b.ONE, _square(b, f))),
    "asin": _of_one(math.asin, np.arcsin, "OP_ASIN",
                    lambda b, x, f: b.div(b.ONE, _cosine_of_arcsine(b, x)), risky=0),
    "acos": _of_one(math.acos, np.arccos, "OP_ACOS",
                    lambda b, x, f: b.div(b.MINUS_ONE, _cosine_of_arcsine(b, x)), risky=0),
    "atan": _of_one(math.atan, np.arctan, "OP_ATAN",
                    lambda b, x, f: b.div(b.ONE, b.add(b.ONE, _square(b, x)))),
    "atan2": Operator(math.atan2, np.arctan2, _of_angle, "OP_ATAN2", risky=0),
    "sinh": _of_one(math.sinh, np.sinh, "OP_SINH", lambda b, x, f: b.call("cosh", x), risky=0),
    "cosh": _of_one(math.cosh, np.cosh, "OP_COSH", lambda b, x, f: b.call("sinh", x), risky=0),
    "tanh": _of_one(math.tanh, np.tanh, "OP_TANH", lambda b, x, f: b.sub(b.ONE, _square(b, f))),
    "exp": _of_one(math.exp, np.exp, "OP_EXP", lambda b, x, f: f, risky=0),
    "log": _of_one(math.log, np.log, "OP_LOG", lambda b, x, f: b.div(b.ONE, x), risky=0),
    "log10": _of_one(math.log10, np.log10, None,
                     lambda b, x, f: b.div(b.const(1 / math.log(10)), x), risky=0),
    "sqrt": _of_one(math.sqrt, np.sqrt, "OP_SQRT", lambda b, x, f: b.div(b.const(0.5), f), risky=0),
    "abs": _of_one(abs, np.abs, "OP_FABS", smooth=False,
                   slope=lambda b, x, f: b.if_(b.relation("ge", x, b.ZERO), b.ONE, b.MINUS_ONE)),
    "sign": Operator(lambda x: (x > 0) - (x < 0), np.sign, None, "OP_SIGN", smooth=False),
    "min": Operator(min, np.minimum, _of_extreme("le"), "OP_FMIN", smooth=False),
    "max": Operator(max, np.maximum, _of_extreme("ge"), "OP_FMAX", smooth=False),
    "floor": Operator(math.floor, np.floor, None, "OP_FLOOR", smooth=False),
    "ceil": Operator(math.ceil, np.ceil, None, "OP_CEIL", smooth=False),
}

_ARITHMETIC = {
    "add": Operator(operator.add, np.add, lambda b, f, d: b.add(*d), "OP_ADD", (" + ", SUM)),
    "sub": Operator(operator.sub, np.subtract, lambda b, f, d: b.sub(*d), "OP_SUB", (" - ", SUM)),
    "mul": Operator(operator.mul, np.multiply, _of_product, "OP_MUL", ("*", PRODUCT)),
    "div": Operator(operator.truediv, np.divide, _of_quotient, "OP_DIV", ("/", PRODUCT), risky=1),
    "pow": Operator(math.pow, np.power, _of_power, "OP_POW", ("^", POWER), risky=0),
    "neg": Operator(operator.neg, np.negative, lambda b, f, d: b.neg(d[0]), "OP_NEG"),
    "and": _test(None, np.logical_and, "OP_AND", (" and ", AND)),
    "or": _test(None, np.logical_or, "OP_OR", (" or ", OR)),
    "not": _test(None, np.logical_not, "OP_NOT", None),
    "if": Operator(None, np.where, lambda b, f, d: b.if_(f.args[0], *d[1:]), result=None),
}
# fmt: on

EVENT_OPERATORS = {
    "when": Operator(result=None),  # condition, value, condition, value, ...
    "anyEdge": Operator(result="Boolean"),  # true at the events at which an argument becomes true
    "pre": Operator(result=None),
    "edge": Operator(result="Boolean"),
    "change": Operator(result="Boolean"),
    "initial": Operator(result="Boolean"),
    "terminal": Operator(result="Boolean"),
    "sample": Operator(result="Boolean"),
    "delay": Operator(derivative=_of_delay),
    "delayRate": Operator(derivative=_of_delay),
    # What leaves a pipe of length 1: of the inflow, the travel, the first points and their values.
    "transported": Operator(derivative=_of_delay),
}

DEFERRED = {
    **EVENT_OPERATORS,
    "otherwise": Operator(result="Boolean"),  # the last condition of a `when` in an algorithm
    "ordinal": Operator(),
    "String": Operator(result="String"),
    "joinStrings": Operator(result="String"),
    "timeOfMax": Operator(),
    "timeOfMin": Operator(),
}
"""A pass replaces these by what can be computed."""

OPERATORS = {
    **_ARITHMETIC,
    **RELATIONS,
    **FUNCTIONS,
    **DEFERRED,
    "table": Operator(derivative=_of_table),
}
"""Not here are the leaves, and the nodes whose derivative is a further function: `call`,
`external` and `at`."""

VALUELESS = frozenset({*DEFERRED, "external"})
"""Operations that have structure, but cannot be computed."""
