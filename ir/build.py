"""Constructors of expressions.

They fold constants and apply only identities that hold for every real argument: `x*0` is 0,
but `(x^2)^0.5` stays. An operation with no finite value, such as `1/0`, stays unfolded.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from modelc.ir.expr import EnumLiteral, Expr, intern, postorder
from modelc.ir.operators import FUNCTIONS, RELATIONS, VALUELESS
from modelc.ir.tables import Lookup, Table


def const(value: float) -> Expr:
    value = float(value) + 0.0  # the sum turns -0.0 into 0.0
    return intern("const", (), value, value)


def boolean(value: bool) -> Expr:
    return intern("bool", (), bool(value), float(value))


def enum(type_name: str, name: str, ordinal: int) -> Expr:
    return intern("enum", (), EnumLiteral(type_name, name, ordinal), float(ordinal))


def string(text: str) -> Expr:
    return intern("string", (), text)


def symbol(name: str, order: int = 0) -> Expr:
    """A variable by its flat, unquoted name, or its derivative of this order."""
    return intern("symbol", (), (name, order))


ZERO, ONE, MINUS_ONE, TWO = const(0), const(1), const(-1), const(2)
TRUE, FALSE = boolean(True), boolean(False)
TIME = symbol("time")


def _folded(op: str, function: Any, *args: Expr) -> Expr:
    try:
        value = function(*(arg.number for arg in args))
    except (ArithmeticError, ValueError):
        return intern(op, args)
    return const(value) if math.isfinite(value) else intern(op, args)


def neg(a: Expr) -> Expr:
    if a.number is not None:
        return const(-a.number)
    return a.args[0] if a.op == "neg" else intern("neg", (a,))


def add(a: Expr, b: Expr) -> Expr:
    if b.number is not None:
        if a.number is not None:
            return _folded("add", operator.add, a, b)
        if b.number <= 0:
            return sub(a, neg(b))
    elif a is ZERO:
        return b
    elif b.op == "neg":
        return sub(a, b.args[0])
    elif a.op == "neg" and a.args[0] is b:
        return ZERO
    return intern("add", (a, b))


def sub(a: Expr, b: Expr) -> Expr:
    if b.number is not None:
        if a.number is not None:
            return _folded("sub", operator.sub, a, b)
        if b.number <= 0:
            return a if b.number == 0 else add(a, neg(b))
    elif a is ZERO:
        return neg(b)
    elif b.op == "neg":
        return add(a, b.args[0])
    elif a is b:
        return ZERO
    return intern("sub", (a, b))


def mul(a: Expr, b: Expr) -> Expr:
    if a.number is not None and b.number is not None:
        return _folded("mul", operator.mul, a, b)
    if a is ZERO or b is ZERO:
        return ZERO
    if a is ONE or b is ONE:
        return b if a is ONE else a
    if a.op == "neg" or (a.number is not None and a.number < 0):
        return neg(mul(neg(a), b))
    if b.op == "neg" or (b.number is not None and b.number < 0):
        return neg(mul(a, neg(b)))
    return intern("mul", (a, b))


def div(a: Expr, b: Expr) -> Expr:
    if a.number is not None and b.number is not None:
        if b.number != 0 or a.number >= 0:
            return _folded("div", operator.truediv, a, b)
    elif a is ZERO or b is ONE:
        return a
    if a.op == "neg" or (a.number is not None and a.number < 0):
        return neg(div(neg(a), b))
    if b.op == "neg" or (b.number is not None and b.number < 0):
        return neg(div(a, neg(b)))
    return intern("div", (a, b))


def power(a: Expr, b: Expr) -> Expr:
    if a.number is not None and b.number is not None:
        return _folded("pow", math.pow, a, b)
    if b is ZERO:
        return ONE
    return a if b is ONE else intern("pow", (a, b))


def total(terms: Iterable[Expr]) -> Expr:
    result = ZERO
    for term in terms:
        result = add(result, term)
    return result


def call(function: str, *args: Expr) -> Expr:
    """An elementary function: a key of `FUNCTIONS`."""
    if all(arg.number is not None for arg in args):
        return _folded(function, FUNCTIONS[function].number, *args)
    if function in ("min", "max") and args[0] is args[1]:
        return args[0]
    return intern(function, args)


def relation(op: str, a: Expr, b: Expr) -> Expr:
    """A comparison: `op` is a key of `RELATIONS`."""
    holds: Any = RELATIONS[op].number
    if a.number is not None and b.number is not None:
        return boolean(holds(a.number, b.number))
    if a.op == b.op == "string":
        return boolean(holds(a.value, b.value))
    return boolean(holds(0, 0)) if a is b else intern(op, (a, b))


def not_(a: Expr) -> Expr:
    if a.number is not None:
        return boolean(not a.number)
    return a.args[0] if a.op == "not" else intern("not", (a,))


def and_(a: Expr, b: Expr) -> Expr:
    if a.number is not None:
        return b if a.number else FALSE
    if b.number is not None:
        return a if b.number else FALSE
    return a if a is b else intern("and", (a, b))


def or_(a: Expr, b: Expr) -> Expr:
    if a.number is not None:
        return TRUE if a.number else b
    if b.number is not None:
        return TRUE if b.number else a
    return a if a is b else intern("or", (a, b))


def if_(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if condition.number is not None:
        return then if condition.number else otherwise
    return then if then is otherwise else intern("if", (condition, then, otherwise))


def at(expression: Expr, time: Expr) -> Expr:
    """Optimica's timed value `x(t)`."""
    return expression if expression.number is not None else intern("at", (expression, time))


def deferred(op: str, *args: Expr) -> Expr:
    """An operation that a pass replaces, such as `pre(x)`: a key of `DEFERRED`."""
    return intern(op, args)


OTHERWISE = deferred("otherwise")


class External(NamedTuple):
    """A function of which only the arguments are known, and perhaps the slopes by them."""

    name: str
    refusal: tuple[str, str] | None = None
    """The code and the message for a command that needs its value."""
    inputs: tuple[Expr, ...] = ()
    slopes: tuple[Expr | None, ...] = ()
    """In terms of `inputs`, which stand for the arguments."""


def external(function: str | External, *args: Expr) -> Expr:
    return intern("external", args, External(function) if isinstance(function, str) else function)


def refused(name: str, code: str, message: str, *args: Expr) -> Expr:
    """A value that says why it cannot be computed."""
    return external(External(name, (code, message)), *args)


def lookup(table: Table | Lookup, *args: Expr) -> Expr:
    own = Lookup(table, (0,) * len(table.knots)) if isinstance(table, Table) else table
    if all(arg.number is not None for arg in args):
        return const(own(*(arg.number for arg in args)))
    return intern("table", args, own)


def invoke(output: Any, *args: Expr) -> Expr:
    """The value of an `Output` of a routine or a loop."""
    if all(arg.number is not None for arg in args):
        number = float(output(*(arg.number for arg in args)))
        if math.isfinite(number):
            return boolean(bool(number)) if output.type == "Boolean" else const(number)
    return intern("call", args, output)


def by_pieces(table: Table, x: Expr) -> Expr:
    """A lookup whose knots are steps of a `floor`, so that solvers find them as any others."""
    return lookup(table, x, call("floor", lookup(table.position, x)))


_CONSTRUCTORS: dict[str, Callable[..., Expr]] = {
    "add": add,
    "sub": sub,
    "mul": mul,
    "div": div,
    "pow": power,
    "neg": neg,
    "and": and_,
    "or": or_,
    "not": not_,
    "if": if_,
    "at": at,
}


def rebuild(node: Expr, args: tuple[Expr, ...]) -> Expr:
    """The operation of `node` on other arguments, simplified."""
    if args == node.args:
        return node
    if constructor := _CONSTRUCTORS.get(node.op):
        return constructor(*args)
    if node.op in VALUELESS:
        return intern(node.op, args, node.value)
    if node.op == "table":
        return lookup(node.value, *args)
    if node.op == "call":
        return invoke(node.value, *args)
    new = relation(node.op, *args) if node.op in RELATIONS else call(node.op, *args)
    return intern(new.op, new.args, node.value) if node.value and new.args else new


class Substitution:
    """Replaces nodes, usually symbols, all at once. Shared subexpressions are rebuilt once."""

    def __init__(self, replacements: Iterable[tuple[Expr, Expr]] | dict[Expr, Expr]) -> None:
        self._done = dict(replacements)

    def define(self, node: Expr, replacement: Expr) -> None:
        """Add a replacement for a node that no expression substituted so far contains."""
        self._done[node] = replacement

    def __call__(self, expression: Expr) -> Expr:
        done = self._done
        if not expression.args or expression in done:
            return done.get(expression, expression)
        known = done.__getitem__
        for node in postorder([expression], done):
            done[node] = rebuild(node, tuple(map(known, node.args))) if node.args else node
        return done[expression]


def substitute(expression: Expr, replacements: dict[Expr, Expr]) -> Expr:
    """One substitution, whose cost does not depend on the number of replacements."""
    if not expression.args:
        return replacements.get(expression, expression)
    done: dict[Expr, Expr] = {}
    for node in postorder([expression], replacements):
        if not node.args:
            done[node] = node
            continue
        args = tuple([done.get(a) or replacements[a] for a in node.args])
        done[node] = rebuild(node, args)
    return done.get(expression) or replacements[expression]
