"""The built-in functions of scalars, lowered to the few operations that the IR has."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from modelc.grammar.errors import misshapen, mistyped
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.strings import formatted
from modelc.grammar.evaluation.values import Value, mapped, scalar, scalars, zipped
from modelc.ir import build
from modelc.ir.build import ONE, TWO, ZERO, add, call, div, if_, mul, neg, power, relation, sub
from modelc.ir.expr import Expr, timed_in
from modelc.ir.model import HOMOTOPY
from modelc.ir.operators import FUNCTIONS

_STRING_OPTIONS = ("minimumLength", "leftJustified", "significantDigits", "format")


def _truncated(a: Expr, b: Expr) -> Expr:
    ratio = div(a, b)
    return if_(relation("ge", ratio, ZERO), call("floor", ratio), call("ceil", ratio))


def _asinh(x: Expr) -> Expr:
    def positive(y: Expr) -> Expr:
        return call("log", add(y, call("sqrt", add(power(y, TWO), ONE))))

    # The one formula would cancel to log(0) for a large negative argument.
    return if_(relation("ge", x, ZERO), positive(x), neg(positive(neg(x))))


NUMERIC: dict[str, tuple[int, Callable[..., Expr]]] = {
    name: (2 if name == "atan2" else 1, partial(call, name))
    for name in FUNCTIONS
    if name not in ("min", "max")
} | {
    "integer": (1, partial(call, "floor")),
    "div": (2, _truncated),
    "mod": (2, lambda a, b: sub(a, mul(call("floor", div(a, b)), b))),
    "rem": (2, lambda a, b: sub(a, mul(_truncated(a, b), b))),
    "semiLinear": (3, lambda x, up, down: if_(relation("ge", x, ZERO), mul(up, x), mul(down, x))),
    "asinh": (1, _asinh),
    "acosh": (1, lambda x: call("log", add(x, call("sqrt", sub(power(x, TWO), ONE))))),
    "atanh": (1, lambda x: div(call("log", div(add(ONE, x), sub(ONE, x))), TWO)),
}
"""The number of arguments and the formula. They apply to arrays element by element."""
STEPPED = ("floor", "ceil", "integer", "div", "mod", "rem")
"""Those that raise events."""


def _der(ev: Context, value: Value) -> Value:
    if ev.call_depth:
        raise mistyped("der cannot be used in a function")

    def derivative(x: Expr) -> Expr:
        if x.op != "symbol" and timed_in([x]):
            raise mistyped("write the derivative at a time as der(x)(t), not der(x(t))")
        return ev.derivative(ev.kinds.expect(x, NUMBER))

    return mapped(derivative, value)


def _pre(ev: Context, value: Value) -> Value:
    def before(x: Expr) -> Expr:
        options = []
        while x.op == "if":  # a subscript that varies has its present value
            test, then, x = x.args
            options.append((test, before(then)))
        if x.symbols and not (x.op == "symbol" and ev.constants.is_parametric(x)):
            x = ev.kinds.declare(build.deferred("pre", x), ev.kinds.of(x))
        for test, then in reversed(options):
            x = if_(test, then, x)
        return x

    return mapped(before, value)


def _event(name: str) -> Callable[..., Expr]:
    def event(ev: Context, *arguments: Value) -> Expr:
        return ev.kinds.declare(build.deferred(name, *map(scalar, arguments)), "Boolean")

    return event


def _sample(ev: Context, start: Value, interval: Value) -> Value:
    return _event("sample")(ev, start, interval)


def _delay(ev: Context, value: Value, time: Value, longest: Value | None = None) -> Value:
    times = [ev.kinds.expect(scalar(each), NUMBER) for each in (time, longest) if each]
    return mapped(lambda x: ev.kinds.declare(build.deferred("delay", x, *times), NUMBER), value)


def spatial_distribution(
    ev: Context,
    in0: Value,
    in1: Value,
    x: Value,
    positiveVelocity: Value,
    initialPoints: Value | None = None,
    initialValues: Value | None = None,
) -> list[Value]:
    """Each end has what enters there, or else what has been transported to it."""
    forward, travel = ev.kinds.expect(scalar(positiveVelocity), "Boolean"), scalar(x)
    points = scalars(initialPoints) if initialPoints else [ZERO, ONE]
    values = scalars(initialValues) if initialValues else [ZERO, ZERO]
    if len(points) != len(values) or len(points) < 2:
        raise misshapen("spatialDistribution needs a value at each of two or more initial points")
    if not all(map(ev.constants.is_parametric, (*points, *values))):
        raise mistyped("the initial points and values of spatialDistribution must be parameters")
    mirrored = [sub(ONE, each) for each in points[::-1]]

    def leaving(a: Expr, b: Expr, *rest: Expr) -> Expr:
        arguments = (ev.kinds.expect(each, NUMBER) for each in (if_(forward, a, b), *rest))
        return ev.kinds.declare(build.deferred("transported", *arguments), "Real")

    def first(a: Expr, b: Expr) -> Expr:
        return if_(forward, a, leaving(a, b, neg(travel), *mirrored, *values[::-1]))

    def second(a: Expr, b: Expr) -> Expr:
        return if_(forward, leaving(a, b, travel, *points, *values), b)

    return [zipped(first, in0, in1), zipped(second, in0, in1)]


def ordinal(ev: Context, x: Expr) -> Expr:
    """An enumeration as a number."""
    if x.number is not None:
        return build.const(x.number)
    if x.op == "if":
        return if_(x.args[0], ordinal(ev, x.args[1]), ordinal(ev, x.args[2]))
    leaf = ev.leaves.get(x)
    if leaf is None or leaf.layout.type.enumeration is None:
        return ev.kinds.declare(build.deferred("ordinal", x), NUMBER)
    name, literals = leaf.layout.type.enumeration
    result = build.const(len(literals))
    for k in range(len(literals) - 1, 0, -1):
        result = if_(
            relation("eq", x, build.enum(name, literals[k - 1], k)), build.const(k), result
        )
    return result


def _string(ev: Context, value: Value, *options: Value, **named: Value) -> Value:
    x = scalar(value)
    given = dict(zip(_STRING_OPTIONS, options, strict=False)) | named
    if len(given) < len(options) + len(named) or not given.keys() <= {*_STRING_OPTIONS}:
        raise mistyped("these are not the arguments that String takes")
    settings = {name: scalar(each) for name, each in given.items()}
    if form := settings.get("format"):
        ordered = [ev.kinds.expect(form, "String")]
    else:
        count = max((_STRING_OPTIONS.index(name) + 1 for name in settings), default=0)
        settings = {"minimumLength": ZERO, "leftJustified": build.TRUE} | settings
        ordered = [settings[name] for name in _STRING_OPTIONS[:count]]
    return ev.kinds.declare(formatted(x, *ordered), "String")


def _homotopy(ev: Context, actual: Value, simplified: Value) -> Value:
    def blended(a: Expr, b: Expr) -> Expr:
        if a is b or (ev.constants.is_parametric(a) and ev.constants.is_parametric(b)):
            return a
        ev.blends = True
        share = if_(relation("gt", HOMOTOPY, ZERO), mul(HOMOTOPY, a), ZERO)  # a may be NaN at first
        return add(share, mul(sub(ONE, HOMOTOPY), b))

    return zipped(blended, actual, simplified) if ev.reading.homotopy else actual


OPERATORS: dict[str, Callable[..., Value]] = {
    "der": _der,
    "pre": _pre,
    "edge": lambda ev, b: mapped(partial(_event("edge"), ev), b),
    "change": lambda ev, v: mapped(partial(_event("change"), ev), v),
    "initial": lambda ev: _event("initial")(ev),
    "terminal": lambda ev: _event("terminal")(ev),
    "sample": _sample,
    "delay": _delay,
    "noEvent": lambda ev, value: value,
    "smooth": lambda ev, order, value: value,
    "homotopy": _homotopy,
    "Integer": lambda ev, e: mapped(lambda x: ordinal(ev, ev.kinds.expect(x, "enumeration")), e),
    "String": _string,
}
