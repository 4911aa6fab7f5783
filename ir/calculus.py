"""Symbolic differentiation. Conditions and step functions count as locally constant."""

import math
from collections.abc import Callable, Container

from modelc.ir.build import (
    MINUS_ONE,
    ONE,
    RELATIONS,
    TIME,
    TWO,
    ZERO,
    add,
    call,
    const,
    div,
    if_,
    invoke,
    lookup,
    mul,
    neg,
    opaque,
    power,
    relation,
    string,
    sub,
    substitute,
    symbol,
    total,
)
from modelc.ir.expr import Expr, postorder

STEPS = frozenset({*RELATIONS, "and", "or", "not", "sign", "floor", "ceil"})
"""Operations whose value is piecewise constant."""

NONSMOOTH = frozenset({*RELATIONS, "abs", "sign", "min", "max", "floor", "ceil"})
"""Operations that bring in a jump or a kink."""

_HELD_BETWEEN_EVENTS = ("when", "pre")


WITH_SLOPES = "withSlopes"
UNTRUSTED = "untrustedSlope"
"""An opaque value whose first argument names the function."""
_DIFFERENCE = const(1e-4)


def with_slopes(value: Expr, pairs: list[Expr]) -> Expr:
    """An opaque value whose derivative is known. `pairs` lists each argument, then its slope."""
    return opaque(WITH_SLOPES, value, *pairs)


def smooth_symbols(expression: Expr) -> list[Expr]:
    """The symbols that occur outside conditions and step functions, from left to right."""
    found = []
    seen: set[Expr] = set()
    stack = [expression]
    while stack:
        node = stack.pop()
        if node not in seen and node.op not in STEPS:
            seen.add(node)
            if node.op == "symbol":
                found.append(node)
            stack.extend(node.args[:0:-1] if node.op == "if" else node.args[::-1])
    return found


def _square(x: Expr) -> Expr:
    return power(x, TWO)


# The derivative of f at x, given x and f(x).
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda x, f: MINUS_ONE,
    "sin": lambda x, f: call("cos", x),
    "cos": lambda x, f: neg(call("sin", x)),
    "tan": lambda x, f: add(ONE, _square(f)),
    "asin": lambda x, f: div(ONE, call("sqrt", sub(ONE, _square(x)))),
    "acos": lambda x, f: div(MINUS_ONE, call("sqrt", sub(ONE, _square(x)))),
    "atan": lambda x, f: div(ONE, add(ONE, _square(x))),
    "sinh": lambda x, f: call("cosh", x),
    "cosh": lambda x, f: call("sinh", x),
    "tanh": lambda x, f: sub(ONE, _square(f)),
    "exp": lambda x, f: f,
    "log": lambda x, f: div(ONE, x),
    "log10": lambda x, f: div(const(1 / math.log(10)), x),
    "sqrt": lambda x, f: div(const(0.5), f),
    "abs": lambda x, f: if_(relation("ge", x, ZERO), ONE, MINUS_ONE),
}


def is_known(expression: Expr) -> bool:
    """Whether it can be computed."""
    return all(node.op not in ("opaque", "string") for node in postorder([expression]))


def seeded(variable: Expr) -> Callable[[Expr], Expr]:
    """The slope of each symbol by this one."""
    return lambda s: ONE if s is variable else ZERO


def slope_of_call(node: Expr, by: int, exact: bool) -> Expr:
    """Where none can be trusted, a central difference still serves to find and to scale values."""
    (body, place), args = node.value, node.args
    if (slope := body.slope(place, by)) is not None:
        return substitute(slope, dict(zip(body.inputs, args, strict=True)))
    if exact:
        return opaque(UNTRUSTED, string(node.value.name), const(by + 1), *args)
    step = mul(_DIFFERENCE, add(call("abs", args[by]), _DIFFERENCE))
    above, below = (
        invoke(node.value, *args[:by], move(args[by], step), *args[by + 1 :]) for move in (add, sub)
    )
    return div(sub(above, below), mul(TWO, step))


def chain_rule(node: Expr, d: list[Expr], exact: bool = False) -> Expr:
    """The derivative of `node`, given the derivatives `d` of its arguments."""
    op, args = node.op, node.args
    if op in STEPS or all(each is ZERO for each in d):
        return ZERO
    if op in _SLOPES:
        return mul(_SLOPES[op](args[0], node), d[0])
    if op == "if":
        return if_(args[0], d[1], d[2])
    if op == "table":
        slopes = map(node.value.differentiated, range(len(args)))
        return total(mul(lookup(s, *args), each) for s, each in zip(slopes, d, strict=True) if s)
    if op == "call":
        moving = ((k, each) for k, each in enumerate(d) if each is not ZERO)
        return total(mul(slope_of_call(node, k, exact), each) for k, each in moving)
    if op in ("opaque", "at"):
        if node.value in _HELD_BETWEEN_EVENTS:
            return ZERO
        if node.value == WITH_SLOPES:
            return total(map(mul, args[2::2], d[1::2]))
        name = node.value or op
        return total(mul(opaque(f"{name}'{k + 1}", *args), each) for k, each in enumerate(d))
    (a, b), (da, db) = args, d
    match op:
        case "add":
            return add(da, db)
        case "sub":
            return sub(da, db)
        case "mul":
            return add(mul(da, b), mul(a, db))
        case "div":
            return div(sub(da, mul(node, db)), b)
        case "pow":
            by_base = mul(mul(b, power(a, sub(b, ONE))), da)
            return add(by_base, mul(mul(node, call("log", a)), db))
        case "atan2":
            return div(sub(mul(b, da), mul(a, db)), add(_square(a), _square(b)))
    return if_(relation({"min": "le", "max": "ge"}[op], a, b), da, db)


class Derivative:
    """A derivation, fixed by what it does to each symbol. It remembers its results."""

    def __init__(self, of_symbol: Callable[[Expr], Expr], exact: bool = False) -> None:
        """If it need not be `exact`, differences stand in for the slopes that a call lacks."""
        self._of_symbol, self._exact = of_symbol, exact
        self._done: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        done = self._done
        for node in postorder([expression], done):
            if node.op == "symbol":
                done[node] = self._of_symbol(node)
            else:
                done[node] = chain_rule(node, [done[arg] for arg in node.args], self._exact)
        return done[expression]


def time_derivative(varies: Callable[[str], bool]) -> Derivative:
    """d/dt, where `varies(name)` tells continuous variables from those with derivative zero."""

    def of_symbol(s: Expr) -> Expr:
        if s is TIME:
            return ONE
        return symbol(s.name, s.order + 1) if varies(s.name) else ZERO

    return Derivative(of_symbol, exact=True)


def partial(expression: Expr, variable: Expr, exact: bool = False) -> Expr:
    return Derivative(seeded(variable), exact)(expression)


def gradient(expression: Expr, among: Container[Expr]) -> dict[Expr, Expr]:
    """The partial derivatives by the symbols in `among`, without those that fold to zero."""
    done: dict[Expr, dict[Expr, Expr]] = {}
    nodes = postorder([expression])
    uses: dict[Expr, int] = {}
    for node in nodes:
        for arg in node.args:
            uses[arg] = uses.get(arg, 0) + 1
    for node in nodes:
        if not node.args:
            done[node] = {node: ONE} if node in among else {}
            continue
        parts = [done[arg] for arg in node.args]
        if node.op in ("add", "sub") and uses[node.args[0]] == 1:
            # Extending the left part in place keeps a long sum linear in its length.
            result, combine = parts[0], add if node.op == "add" else sub
            for s, slope in parts[1].items():
                result[s] = combine(result.get(s, ZERO), slope)
        else:
            occurring = dict.fromkeys(s for part in parts for s in part)
            result = {s: chain_rule(node, [p.get(s, ZERO) for p in parts]) for s in occurring}
        done[node] = result
    return {s: slope for s, slope in done[expression].items() if slope is not ZERO}
