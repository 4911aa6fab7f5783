"""Symbolic differentiation. Conditions and step functions count as locally constant."""

from collections.abc import Callable, Container, Iterable, Sequence

from modelc.ir import build
from modelc.ir.build import (
    ONE,
    TIME,
    TWO,
    ZERO,
    External,
    add,
    call,
    const,
    div,
    external,
    invoke,
    mul,
    refused,
    sub,
    substitute,
    symbol,
    total,
)
from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import OPERATORS, VALUELESS

STEPS = frozenset(op for op, each in OPERATORS.items() if each.array and not each.derivative)
"""Operations whose value is piecewise constant."""

NONSMOOTH = frozenset(op for op, each in OPERATORS.items() if not each.smooth)
"""Operations that bring in a jump or a kink."""

_RULES = {op: each.derivative for op, each in OPERATORS.items()}
_UNKNOWN = VALUELESS | {"string"}
_DIFFERENCE = const(1e-4)


def _smooth_arguments(node: Expr) -> Sequence[Expr]:
    """Those whose derivatives that of the node needs."""
    if node.op == "if":
        return node.args[1:]
    if node.op == "call" and (ignored := node.value.body.ignored):
        return [arg for k, arg in enumerate(node.args) if k not in ignored]
    return () if node.op in STEPS else node.args


def _smooth_nodes(root: Expr, known: Container[Expr] = ()) -> list[Expr]:
    """As `postorder`, but without conditions: to differentiate their calls would take long."""
    done: dict[Expr, None] = {}
    stack = [(root, iter(_smooth_arguments(root)))] if root not in known else []
    while stack:
        for arg in stack[-1][1]:
            if arg not in done and arg not in known:
                if arg.args:
                    stack.append((arg, iter(_smooth_arguments(arg))))
                    break
                done[arg] = None
        else:
            done[stack.pop()[0]] = None
    return list(done)


def smooth_symbols(expression: Expr) -> list[Expr]:
    """The symbols that occur outside conditions and step functions, from left to right."""
    return [node for node in _smooth_nodes(expression) if node.op == "symbol"]


def is_known(*expressions: Expr) -> bool:
    """Whether they can be computed."""
    return _UNKNOWN.isdisjoint([node.op for node in postorder(expressions)])


def unknown_in(expressions: Iterable[Expr]) -> set[Expr]:
    """The nodes that cannot be computed."""
    found: set[Expr] = set()
    for node in postorder(expressions):
        if node.op in _UNKNOWN or not found.isdisjoint(node.args):
            found.add(node)
    return found


def seeded(variable: Expr) -> Callable[[Expr], Expr]:
    """The slope of each symbol by this one."""
    return lambda s: ONE if s is variable else ZERO


def lack_of_slope(node: Expr) -> tuple[str, str]:
    """The code and the message that refuse to differentiate a call."""
    message = f"the derivative of {node.value.name} is needed, but {node.value.body.lack}"
    return "no-derivative", message


def slope_of_call(node: Expr, by: int, exact: bool) -> Expr:
    """Where none can be trusted, a central difference still serves to find and to scale values."""
    (body, place), args = node.value, node.args
    if (slope := body.slope(place, by)) is not None:
        return substitute(slope, dict(zip(body.inputs, args, strict=True)))
    if exact:
        return refused(f"{node.value.name}'{by + 1}", *lack_of_slope(node), *args)
    return central_difference(node, by)


def central_difference(node: Expr, by: int) -> Expr:
    args = node.args
    step = mul(_DIFFERENCE, add(call("abs", args[by]), _DIFFERENCE))
    above, below = (
        invoke(node.value, *args[:by], move(args[by], step), *args[by + 1 :]) for move in (add, sub)
    )
    return div(sub(above, below), mul(TWO, step))


def _slope_of_external(node: Expr, by: int) -> Expr:
    own = node.value or External(node.op)
    if own.slopes and (slope := own.slopes[by]):
        return substitute(slope, dict(zip(own.inputs, node.args, strict=True)))
    return external(External(f"{own.name}'{by + 1}", own.refusal), *node.args)


def chain_rule(node: Expr, d: list[Expr], exact: bool = False) -> Expr:
    """The derivative of `node`, given the derivatives `d` of its arguments."""
    if d.count(ZERO) == len(d):
        return ZERO
    if node.op in _RULES:
        rule = _RULES[node.op]
        return rule(build, node, d) if rule else ZERO
    moving = [(k, each) for k, each in enumerate(d) if each is not ZERO]
    if node.op == "call":
        return total(mul(slope_of_call(node, k, exact), each) for k, each in moving)
    return total(mul(_slope_of_external(node, k), each) for k, each in moving)


class Derivative:
    """A derivation, fixed by what it does to each symbol. It remembers its results."""

    def __init__(self, of_symbol: Callable[[Expr], Expr], exact: bool = False) -> None:
        """If it need not be `exact`, differences stand in for the slopes that a call lacks."""
        self._of_symbol, self._exact = of_symbol, exact
        self._done: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        done = self._done
        for node in _smooth_nodes(expression, done):
            if node.op == "symbol":
                done[node] = self._of_symbol(node)
            else:
                done[node] = chain_rule(node, [done.get(a, ZERO) for a in node.args], self._exact)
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
    nodes = _smooth_nodes(expression)
    uses: dict[Expr, int] = {}
    for node in nodes:
        for arg in node.args:
            uses[arg] = uses.get(arg, 0) + 1
    for node in nodes:
        if not node.args:
            done[node] = {node: ONE} if node in among else {}
            continue
        parts = [done.get(arg, {}) for arg in node.args]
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
