"""What annotations say about a function that is not inlined."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from modelc.grammar.errors import code_of, mistyped
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.frames import Frame, inputs_of, outputs_of
from modelc.grammar.evaluation.values import (
    Function,
    Unshaped,
    Value,
    mapped,
    paired,
    scalar,
    scalars,
    zipped,
)
from modelc.grammar.instantiation.components import holds_reals
from modelc.grammar.instantiation.scopes import Class, Scope
from modelc.grammar.syntax import tree as s
from modelc.ir import build, calculus
from modelc.ir.calculus import is_known
from modelc.ir.calls.routines import Routine, placeholder
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr, postorder

_ROOT_FINDER = "Modelica.Math.Nonlinear.solveOneNonlinearEquation"

Slopes = dict[Expr, dict[Expr, Expr]]
"""Of each result, by each argument."""


def sloped(frame: Frame, cls: Class, results: list[Value]) -> list[Value]:
    """External results in placeholders, with the slopes that `derivative` gives."""
    slopes = _annotated_slopes(frame, cls, results)

    def with_own(y: Expr) -> Expr:
        if y not in slopes:
            return y
        own = tuple(map(slopes[y].get, y.args))
        function = y.value._replace(inputs=y.args, slopes=own)
        return frame.ev.kinds.declare(build.external(function, *y.args), "Real")

    return [each if isinstance(each, Unshaped) else mapped(with_own, each) for each in results]


def annotate(routine: Routine, frame: Frame, cls: Class, results: list[Value]) -> None:
    """Tells the routine, whose calls are the `results`, what `derivative` and `inverse` say."""
    own = set(routine.inputs)
    for y, slopes in _annotated_slopes(frame, cls, results, routine).items():
        for by, slope in slopes.items():
            if y.op == "call" and by in own and own.issuperset(slope.symbols) and is_known(slope):
                routine.stated[y.value.place, by] = slope
    reals = [k for k, kind in enumerate(routine.types) if kind == "Real"]
    routine.ignored = frozenset(
        k
        for k, by in enumerate(routine.inputs)
        if all(routine.stated.get((y, by)) is build.ZERO for y in reals)
    )
    if len(results) == 1 and isinstance(results[0], Expr):
        result = placeholder()
        with _consulting(frame.ev, cls) as may:
            for x, value in _inverses(frame, cls, result) if may else ():
                if x in own and (own - {x} | {result}).issuperset(value.symbols):
                    routine.inverses[routine.inputs.index(x)] = result, value


def speaks_of(cls: Class) -> bool:
    """Whether anything but its body tells the function's slopes or its inverse."""
    return cls.name == _ROOT_FINDER or is_annotated(cls) or any(_annotations(cls, "inverse"))


@contextmanager
def _consulting(ev: Context, cls: Class) -> Iterator[bool]:
    """Whether an annotation may be read, which it may not from within itself."""
    known = len(ev.assertions)
    ev.running.append(cls)
    try:
        yield ev.running.count(cls) == 1
    finally:
        ev.running.pop()
        del ev.assertions[known:]


def _annotated_slopes(
    frame: Frame, cls: Class, results: list[Value], routine: Routine | None = None
) -> Slopes:
    with _consulting(frame.ev, cls) as may:
        if may and routine and cls.name == _ROOT_FINDER:
            return _of_root(frame, scalar(results[0]))
        for scope, note in _annotations(cls, "derivative") if may else ():
            try:
                if (found := _slopes(frame, cls, scope, note, results)) is not None:
                    return found
            except InputError as failure:  # an export may have left the function out
                if not cls.definition.exported or code_of(failure) == "limit":
                    raise
    return {}


def _of_root(frame: Frame, root: Expr) -> Slopes:
    """By the implicit function theorem: the library's solver finds a zero of its argument f."""
    f, unknown = frame.variable("f"), placeholder()
    assert isinstance(f, Function)
    residual = scalar(frame.ev.call(f.cls, [unknown], {}, f.bound)[0])
    at_root = build.Substitution({unknown: root})
    own, *others = (
        at_root(calculus.partial(residual, x, exact=True)) for x in (unknown, *root.args)
    )
    return {root: {x: build.neg(build.div(d, own)) for x, d in zip(root.args, others, strict=True)}}


def with_inverse(frame: Frame, cls: Class, results: list[Value]) -> list[Value]:
    """Notes how to turn an equation round, if the call iterates or has no value."""
    y = results[0] if len(results) == 1 and cls not in frame.ev.running else None
    hard = isinstance(y, Expr) and (
        y.op == "external" or (y.op == "call" and y.value.body.iterates)
    )
    if isinstance(y, Expr) and hard and any(_annotations(cls, "inverse")):
        frame.ev.inverses[y] = lambda result: next(_inverses(frame, cls, result), None)
    return results


def is_annotated(cls: Class) -> bool:
    return any(_annotations(cls, "derivative"))


def _annotations(cls: Class, name: str) -> Iterator[tuple[Scope, s.Modification]]:
    for scope in cls.scope.instance.scopes:
        for each in scope.definition.annotation.arguments:
            if isinstance(each, s.Argument) and each.name == [name]:
                yield scope, each.modification


def _slopes(
    frame: Frame, cls: Class, scope: Scope, note: s.Modification, results: list[Value]
) -> Slopes | None:
    """The derivative function is linear in the rates, so unit rates give the slopes."""
    ev = frame.ev
    order, left_out = _conditions(note)
    inputs = inputs_of(cls)
    given = {each.declaration.name: frame.variable(each.declaration.name) for each in inputs}
    if (
        order > 2
        or not isinstance(note.value, s.Reference)
        or any(
            rule == "zeroDerivative" and name in given and _varying(ev, [given[name]])
            for name, rule in left_out.items()
        )
    ):
        return None
    names = [each.declaration.name for each in inputs if holds_reals(each)]
    moving = [given[name] for name in names if name not in left_out]
    real = [x for each, x in zip(outputs_of(frame), results, strict=True) if holds_reals(each)]
    rate = scope.find_class([name for name, _ in note.value.parts], note.value.span)

    def rates(*arguments: Value) -> list[tuple[Expr, Expr]]:
        found = ev.call(rate, list(arguments), {})
        if len(found) != len(real):
            raise mistyped(f"{rate.name} needs an output for each Real one of {cls.name}")
        return [pair for y, own in zip(real, found, strict=True) for pair in paired(y, own)]

    if order == 2 and len(moving) != 2 * (len(inputs_of(rate)) - len(inputs)):
        return None
    slopes: Slopes = {}
    for x in dict.fromkeys(x for each in moving for x in scalars(each) if x.symbols):
        unit = [mapped(partial(_unit_rate, x), each) for each in moving]
        own = rates(*given.values(), *unit) if order == 1 else _curvature(rates, given, unit)
        for y, slope in own:
            slopes.setdefault(y, {})[x] = slope
    ignored = (
        given[name] for name, rule in left_out.items() if rule == "noDerivative" and name in given
    )
    zeros = dict.fromkeys((x for each in ignored for x in scalars(each) if x.symbols), build.ZERO)
    return {y: zeros | own for y, own in slopes.items()}


def _conditions(note: s.Modification) -> tuple[float, dict[str, str]]:
    """The order, and for each input that has no rate, the word that says so."""
    order, left_out = 1.0, {}
    for each in (each for each in note.arguments if isinstance(each, s.Argument)):
        if isinstance(value := each.modification.value, s.Reference):
            left_out[value.text] = each.name[0]
        else:
            number = value.value.number if isinstance(value, s.Literal) else None
            order = number if each.name == ["order"] and number else math.inf
    return order, left_out


def _curvature(
    rates: Callable[..., list[tuple[Expr, Expr]]], given: dict[str, Value], unit: list[Value]
) -> Iterator[tuple[Expr, Expr]]:
    """Of a first derivative `J v`, from the second, `v H v + J a`. `unit` is a step in x and v.

    The slope is `dx H v + J dv`, which is a difference of two values of that quadratic form.
    """
    half, inputs = len(unit) // 2, list(given.values())
    x, v, dx, dv = inputs[:-half], inputs[-half:], unit[:half], unit[half:]
    twice = [mapped(partial(build.mul, build.TWO), each) for each in dv]
    above = rates(*x, *map(partial(zipped, build.add), v, dx), *twice)
    below = rates(
        *x, *map(partial(zipped, build.sub), v, dx), *(mapped(build.neg, a) for a in twice)
    )
    for (y, a), (_, b) in zip(above, below, strict=True):
        yield y, build.div(build.sub(a, b), build.const(4))


def _unit_rate(moved: Expr, argument: Expr) -> Expr:
    return build.const(argument is moved)


def _varying(ev: Context, values: list[Value]) -> bool:
    return any(ev.varies(x) for each in values for x in scalars(each))


def _inverses(frame: Frame, cls: Class, result: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Each `x = g(result, ...)` that can be computed without an iteration."""
    output = outputs_of(frame)[0].declaration.name
    for scope, note in _annotations(cls, "inverse") if not cls.definition.exported else ():
        for each in note.arguments:
            if not (isinstance(each, s.Argument) and each.modification.value):
                continue
            env = frame.env(scope)
            env = replace(env, names=env.names | {output: result})
            x = frame.variable(each.name[0]) if each.name[0] in frame.components else None
            if isinstance(x, Expr) and frame.ev.varies(x):
                value = frame.ev.scalar(each.modification.value, env)
                calls = (node for node in postorder([value]) if node.op == "call")
                if is_known(value) and not any(node.value.body.iterates for node in calls):
                    yield x, value
