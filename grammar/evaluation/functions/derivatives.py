"""What annotations say about a function that is not inlined."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from modelc.grammar.errors import mistyped
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.frames import Frame, inputs_of
from modelc.grammar.evaluation.values import (
    Function,
    Unshaped,
    Value,
    mapped,
    paired,
    scalar,
    scalars,
)
from modelc.grammar.instantiation.components import has_prefix, holds_reals
from modelc.grammar.instantiation.scopes import Class, Scope
from modelc.grammar.syntax import tree as s
from modelc.ir import build, calculus
from modelc.ir.calls.routines import placeholder
from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import VALUELESS

_ROOT_FINDER = "Modelica.Math.Nonlinear.solveOneNonlinearEquation"

Slopes = dict[Expr, dict[Expr, Expr]]
"""Of each result, by each argument."""


def sloped(frame: Frame, cls: Class, results: list[Value]) -> list[Value]:
    """External results in placeholders, with the slopes that `derivative` gives."""
    slopes = annotated_slopes(frame, cls, results)

    def with_own(y: Expr) -> Expr:
        if y not in slopes:
            return y
        own = tuple(map(slopes[y].get, y.args))
        function = y.value._replace(inputs=y.args, slopes=own)
        return frame.ev.kinds.declare(build.external(function, *y.args), "Real")

    return [each if isinstance(each, Unshaped) else mapped(with_own, each) for each in results]


def annotated_slopes(frame: Frame, cls: Class, results: list[Value]) -> Slopes:
    ev = frame.ev
    if cls in ev.running or cls.definition.exported:
        return {}
    ev.running.append(cls)
    try:
        if cls.name == _ROOT_FINDER and scalar(results[0]).op == "call":
            return _of_root(frame, scalar(results[0]))
        notes = _annotations(cls, "derivative")
        found = (_slopes(frame, cls, scope, note, results) for scope, note in notes)
        return next((each for each in found if each is not None), {})
    finally:
        ev.running.pop()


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
    usable = len(results) == 1 and cls not in frame.ev.running and not cls.definition.exported
    if usable and isinstance(results[0], Expr) and any(_annotations(cls, "inverse")):
        frame.ev.inverses[results[0]] = partial(_inverted, frame, cls)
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
    left_out: dict[str, str] = {}
    for each in note.arguments:
        value = each.modification.value if isinstance(each, s.Argument) else None
        if isinstance(each, s.Argument) and isinstance(value, s.Reference):
            left_out[value.text] = each.name[0]
        elif not (isinstance(value, s.Literal) and value.value is build.ONE):
            return None  # a higher order
    inputs = inputs_of(cls)
    given = {each.declaration.name: frame.variable(each.declaration.name) for each in inputs}
    if not isinstance(note.value, s.Reference) or any(
        rule == "zeroDerivative" and name in given and _varying(ev, [given[name]])
        for name, rule in left_out.items()
    ):
        return None
    names = [each.declaration.name for each in inputs if holds_reals(each)]
    moving = [given[name] for name in names if name not in left_out]
    outputs = [each for each in frame.components.values() if has_prefix(each, "output")]
    real = [value for each, value in zip(outputs, results, strict=True) if holds_reals(each)]
    rate = scope.find_class([name for name, _ in note.value.parts], note.value.span)
    arguments = dict.fromkeys(x for each in moving for x in scalars(each) if x.symbols)
    slopes: Slopes = {}
    for x in arguments:
        unit = [mapped(partial(_unit_rate, x), each) for each in moving]
        rates = ev.call(rate, [*given.values(), *unit], {})
        if len(rates) != len(real):
            raise mistyped(f"{rate.name} needs an output for each Real one of {cls.name}")
        for result, of_result in zip(real, rates, strict=True):
            for y, slope in paired(result, of_result):
                slopes.setdefault(y, {})[x] = slope
    ignored = (
        given[name] for name, rule in left_out.items() if rule == "noDerivative" and name in given
    )
    zeros = dict.fromkeys((x for each in ignored for x in scalars(each) if x.symbols), build.ZERO)
    return {y: zeros | own for y, own in slopes.items()}


def _unit_rate(moved: Expr, argument: Expr) -> Expr:
    return build.const(argument is moved)


def _varying(ev: Context, values: list[Value]) -> bool:
    return any(ev.varies(x) for each in values for x in scalars(each))


def _inverted(frame: Frame, cls: Class, result: Expr) -> tuple[Expr, Expr] | None:
    """`x = g(result, ...)` by the first inverse that can be inlined."""
    output = next(name for name, each in frame.components.items() if has_prefix(each, "output"))
    for scope, note in _annotations(cls, "inverse"):
        for each in note.arguments:
            if not (isinstance(each, s.Argument) and each.modification.value):
                continue
            env = frame.env(scope)
            env = replace(env, names=env.names | {output: result})
            x = frame.variable(each.name[0]) if each.name[0] in frame.components else None
            if isinstance(x, Expr) and _varying(frame.ev, [x]):
                value = frame.ev.scalar(each.modification.value, env)
                if all(node.op not in (*VALUELESS, "call") for node in postorder([value])):
                    return x, value
    return None
