"""`function g = der(f, x)`."""

from __future__ import annotations

from functools import partial

from modelc.grammar.errors import mistyped
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.frames import inputs_of
from modelc.grammar.evaluation.values import (
    Value,
    mapped,
    scalar,
)
from modelc.grammar.instantiation.scopes import Class
from modelc.grammar.syntax import tree as s
from modelc.ir import build, calculus


def is_partial_derivative(cls: Class) -> bool:
    return cls.definition.short and cls.definition.bases[0].name == ["der"]


def partial_derivative(
    ev: Context, cls: Class, positional: list[Value], named: dict[str, Value]
) -> list[Value]:
    clause = cls.definition.bases[0]
    written = clause.modification.arguments if clause.modification else []
    paths = [each.name for each in written if isinstance(each, s.Argument)]
    if len(paths) < 2 or cls.parent is None:
        raise mistyped("der takes a function and at least one of its inputs", clause.span)
    function = cls.parent.find_class(paths[0], clause.span)
    names = [each.declaration.name for each in inputs_of(function)]
    given = dict(zip(names, positional, strict=False)) | named
    by = [".".join(path) for path in paths[1:]]
    if not set(by) <= given.keys() or len(given) < len(positional) + len(named):
        raise mistyped(f"these are not the arguments that {cls.name} takes")
    stand_ins = {name: build.symbol(f"{cls.name} {ev.call_depth} {name}") for name in by}
    back = build.Substitution({stand_ins[name]: scalar(given[name]) for name in by})
    known = len(ev.assertions)
    results = ev.call(function, [], given | stand_ins)
    ev.assertions[known:] = [a._replace(condition=back(a.condition)) for a in ev.assertions[known:]]
    for name in by:
        slope = partial(calculus.partial, variable=stand_ins[name], exact=True)
        results = [mapped(slope, each) for each in results]
    return [mapped(back, each) for each in results]
