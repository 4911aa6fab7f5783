"""Decides what `name(arguments)` means, and evaluates it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from modelc.grammar.errors import code_of, misshapen, mistyped, unknown, unsupported
from modelc.grammar.evaluation import (
    arrays,
    elementary,
    overloading,
    references,
)
from modelc.grammar.evaluation.constants import default_value
from modelc.grammar.evaluation.context import Construction, Context, Env
from modelc.grammar.evaluation.frames import inputs_of
from modelc.grammar.evaluation.functions import partials
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.values import (
    Function,
    Record,
    Unshaped,
    Value,
    describe,
    mapped,
    scalar,
    scalars,
    zipped,
)
from modelc.grammar.instantiation.components import declared_type, type_of
from modelc.grammar.instantiation.overrides import flat_name
from modelc.grammar.instantiation.scopes import Class, Component
from modelc.grammar.instantiation.shapes import Array, describe_shape, shape_of
from modelc.grammar.syntax import tree as s
from modelc.grammar.syntax.lexer import GUESS, Quoted
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import DEFERRED

_BUILT_IN: dict[str, Callable[..., Value | list[Value]]] = {
    **arrays.FUNCTIONS,
    **elementary.OPERATORS,
    "spatialDistribution": elementary.spatial_distribution,
}
_ON_CONNECTIONS = (
    "inStream",
    "actualStream",
    "cardinality",
    "rooted",
    "Connections.rooted",
    "Connections.isRoot",
)
_NAMES = dict.fromkeys(
    [*_BUILT_IN, *elementary.NUMERIC, *_ON_CONNECTIONS, "size", "getInstanceName", "pure", GUESS]
)
_CLOCKED = (
    "Clock previous hold subSample superSample shiftSample backSample noClock interval firstTick "
    "transition initialState activeState ticksInState timeInState"
)
_REFUSED = {name: f"the clock operator `{name}`" for name in _CLOCKED.split()}
_REFUSED["prioritize"] = "`prioritize`"


def value(ev: Context, node: s.Call, env: Env) -> Value:
    return outputs(ev, node, env, 1)[0]


def outputs(ev: Context, node: s.Call, env: Env, wanted: int) -> list[Value]:
    """The outputs of a call, at least `wanted` of them."""
    found = _outputs(ev, node, env, wanted)
    if len(found) < wanted:
        count = {0: "no output", 1: "one output"}.get(len(found), f"{len(found)} outputs")
        raise mistyped(f"{node.function.text} has {count}, too few for this use", node.span)
    return found


def _outputs(ev: Context, node: s.Call, env: Env, wanted: int) -> list[Value]:
    name = node.function.text.removeprefix(".")
    callee = _callee(ev, node, env)
    if callee is None and name == "size":
        return [_size(ev, node, env)]
    if callee is None and name in _ON_CONNECTIONS:
        if ev.connection_operator is None:
            raise unsupported(None, f"`{name}` in a size, or in a condition that connections need,")
        return [ev.connection_operator(name, node, env)]
    if callee is None and name == "pure" and len(node.arguments) == 1:
        return [ev.value(node.arguments[0], env)]
    if callee is None and name in ("array", "sum", "product", "min", "max"):
        match node.arguments:
            case [s.Comprehension() as terms] if not node.named:
                return [_reduction(ev, name, terms, env)]
    if isinstance(callee, s.Reference):
        if len(node.arguments) != 1 or node.named:
            raise mistyped(f"{name} is a variable, not a function")
        return [timed(ev, ev.value(callee, env), node.arguments[0], env)]
    if callee is None and env.assigns and name in ("pre", "edge", "change"):
        match node.arguments:
            case [s.Reference() as variable] if variable.parts[0][0] not in env.names:
                return [_in_algorithm(ev, name, variable, env)]
    quiet = ev.quiet
    ev.quiet = quiet or (callee is None and name in ("noEvent", "smooth"))
    try:
        positional = [ev.value(each, env) for each in node.arguments]
        named = {key: ev.value(each, env) for key, each in node.named.items()}
    finally:
        ev.quiet = quiet
    if isinstance(callee, Function):
        return ev.call(callee.cls, positional, named, callee.bound)
    if isinstance(callee, Class):
        known = len(ev.assertions)
        results = _class_call(ev, callee, positional, named)
        if results and isinstance(results[0], Expr) and results[0].op == "external":
            ev.constructions[results[0]] = Construction(callee.name, positional, named, env.scope)
        if not wanted and callee.definition.external and len(ev.assertions) == known:
            if ev.reading.allow_external and not callee.name.startswith("Modelica."):
                raise unsupported(node.span, f"calling {callee.name} for its side effects alone")
            ev.note_skipped_call(callee.name, node.span)
        return results
    if positional and (record := overloading.record_in(positional[0])):
        if name == "sum" and isinstance(positional[0], Array):
            return [overloading.total(ev, positional[0].items)]
        own = overloading.overloads(record.cls, name) if name == "String" else []
        if (text := overloading.applied(ev, own, positional, named)) is not None:
            return [text]
    if name == GUESS and len(positional) == 1:
        return [mapped(partial(_guess, ev), positional[0])]
    if name in elementary.NUMERIC:
        result = _numeric(ev, name, positional, named)
        if name in elementary.STEPPED:
            given = {x for each in positional for x in scalars(each)}
            for step in postorder(scalars(result), given):
                ev.note_event_source(step, node.span)
        return [result]
    if name == "getInstanceName":
        return [build.string(f"{ev.model_name}.{env.scope.instance.prefix}".strip("."))]
    if name == "sample" and len(positional) == 1:
        raise unsupported(None, "the clock operator `sample`")
    if name in _BUILT_IN:
        try:
            _signature(_BUILT_IN[name]).bind(ev, *positional, **named)
        except TypeError:
            raise mistyped(f"these are not the arguments that {name} takes") from None
        found = _BUILT_IN[name](ev, *positional, **named)
        return found if isinstance(found, list) else [found]
    if not wanted:
        ev.note_skipped_call(name, node.span)
    arguments = tuple(x for each in (*positional, *named.values()) for x in scalars(each))
    if name in DEFERRED:  # as emitted text writes them
        return [build.deferred(name, *arguments)]
    return [Unshaped(f"{name}#{k + 1}" if k else name, arguments) for k in range(wanted)]


def _in_algorithm(ev: Context, name: str, variable: s.Reference, env: Env) -> Value:
    """`pre` is that of the variable itself, whatever has been assigned to it so far."""
    declared = references.value_of(ev, references.resolve(ev, variable, env))
    before = elementary.OPERATORS["pre"](ev, declared)
    if name == "pre":
        return before
    if name == "change":
        return zipped(partial(build.relation, "ne"), ev.value(variable, env), before)
    return zipped(lambda a, b: build.and_(a, build.not_(b)), ev.value(variable, env), before)


def _guess(ev: Context, variable: Expr) -> Expr:
    leaf = ev.leaves.get(variable)
    if leaf is None:
        raise mistyped("guess takes a variable or a parameter")
    kind = leaf.layout.type
    return ev.constants.attribute(leaf, "start") or default_value(kind.primitive, kind.enumeration)


def partial_call(ev: Context, node: s.PartialCall, env: Env) -> Value:
    function = ev.value(s.Reference(node.span, [(part, None) for part in node.function]), env)
    if not isinstance(function, Function):
        raise mistyped(f"expected a function, but this is {describe(function)}")
    names = [each.declaration.name for each in inputs_of(function.cls)]
    for name in node.named:
        if name not in names or name in function.bound:
            raise unknown(None, f"{function.cls.name} has no open input {name}", name, names)
    given = {name: ev.value(each, env) for name, each in node.named.items()}
    return Function(function.cls, function.bound | given)


@cache
def _signature(function: Callable[..., object]) -> inspect.Signature:
    return inspect.signature(function)


def _callee(ev: Context, node: s.Call, env: Env) -> Class | Function | s.Reference | None:
    """A class, a variable, or None for a built-in function or one that an export left out."""
    function, name = node.function, node.function.text
    if env.declare and isinstance(argument := env.declare(name), Function):
        return argument
    first = env.scope.member(function.parts[0][0]) if env.timed else None
    if isinstance(first, Component) and len(node.arguments) == 1:
        return _through_component(ev, function, env)
    key = env.scope, name, isinstance(function.parts[0][0], Quoted)
    if key not in ev.callees:
        found = _function(ev, function, env)
        if isinstance(found, s.Reference) or any(subscripts for _, subscripts in function.parts):
            return found
        ev.callees[key] = found
    return ev.callees[key]


def _through_component(ev: Context, function: s.Reference, env: Env) -> Class | s.Reference:
    """A timed value, or a function that a component holds."""
    found = references.resolve(ev, function, env)
    return found if isinstance(found, Class) else function


def _function(ev: Context, function: s.Reference, env: Env) -> Class | s.Reference | None:
    scope, name, first = env.scope, function.text, function.parts[0][0]
    if name.removeprefix(".") in _NAMES:
        own = scope.lookup(name, classes_only=True)
        if not isinstance(own, Class) or own.definition.kind != "function":
            return None
        return own if isinstance(first, Quoted) >= isinstance(own.definition.name, Quoted) else None
    try:
        return scope.find_class([part for part, _ in function.parts], function.span)
    except InputError as failure:
        if code_of(failure) not in ("unknown-name", "missing-library"):
            raise
        missing = failure
    if scope.definition.exported and (supplied := _supplied(name, env)):
        return supplied
    try:
        return _through_component(ev, function, env)
    except InputError:
        if isinstance(references.first_node(first, env), Component):
            raise
    if name in _REFUSED:
        raise unsupported(function.span, _REFUSED[name])
    if scope.definition.exported:
        return None
    if len(function.parts) == 1 and code_of(missing) == "unknown-name":
        raise scope.not_found(name, function.span, "function", tuple(_NAMES))
    raise missing


def _supplied(name: str, env: Env) -> Class | None:
    """The built-in library's version of a function that an export left out."""
    try:
        found = env.scope.root.descend(flat_name(name).split("."), None).cls
    except InputError:
        return None
    return found if found.definition.kind in ("function", "record") else None


def _class_call(
    ev: Context, cls: Class, positional: list[Value], named: dict[str, Value]
) -> list[Value]:
    if partials.is_partial_derivative(cls):
        return partials.partial_derivative(ev, cls, positional, named)
    kind = type_of(cls)
    if kind.enumeration and len(positional) == 1 and not named:
        literals = references.literals_of(ev, kind.enumeration)
        number = ev.kinds.expect(scalar(positional[0]), "Integer")
        if number.number is not None and number.number not in range(1, len(literals) + 1):
            raise mistyped(f"{cls.name} has no literal number {number}")
        return [references.literal_at(ev, kind.enumeration, number)]
    if kind.primitive and kind.cls.definition.nested("constructor"):  # an external object
        if not kind.cls.definition.exported:
            return ev.call(kind.cls.scope.nested_class("constructor", None), positional, named)
        arguments = [x for each in (*positional, *named.values()) for x in scalars(each)]
        return [build.external(cls.name, *arguments)]
    if kind.cls.definition.kind == "record":
        return [
            overloading.constructed(ev, cls, positional, named)
            or ev.call(cls, positional, named)[0]
        ]
    if cls.definition.kind != "function":
        raise mistyped(f"{cls.name} is a {cls.definition.kind}, not a function")
    return ev.call(cls, positional, named)


def _numeric(ev: Context, name: str, arguments: list[Value], named: dict[str, Value]) -> Value:
    count, formula = elementary.NUMERIC[name]
    if named or len(arguments) != count:
        raise mistyped(f"{name} takes {count} argument{'s' * (count > 1)}, by position")

    def apply(*values: Any) -> Expr:
        return formula(*[ev.kinds.expect(scalar(each), NUMBER) for each in values])

    shapes = list(dict.fromkeys(each.shape for each in arguments if isinstance(each, Array)))
    if not shapes:
        return apply(*arguments)
    if len(shapes) > 1:
        raise misshapen(f"{name} cannot take {' and '.join(map(describe_shape, shapes))}")
    size = next(len(each.items) for each in arguments if isinstance(each, Array))
    ev.spend(size)
    columns = [each.items if isinstance(each, Array) else [each] * size for each in arguments]
    return Array(shapes[0], [apply(*row) for row in zip(*columns, strict=True)])


def _reduction(ev: Context, name: str, node: s.Comprehension, env: Env) -> Value:
    if name == "array":
        return ev.value(node, env)
    terms = [ev.value(node.item, env) for _ in ev.loop(node.iterators[::-1], env)]
    if name == "sum" and terms and isinstance(terms[0], Array | Record):
        return overloading.total(ev, terms)
    if name in ("min", "max") and not terms and (end := _empty_extreme(ev, name, node, env)):
        return end
    return arrays.FUNCTIONS[name](ev, Array((len(terms),), [scalar(each) for each in terms]))


def _empty_extreme(ev: Context, name: str, node: s.Comprehension, env: Env) -> Expr | None:
    """The last or first value of the items' type, if that is Boolean or an enumeration."""
    item = node.item
    trial = replace(env, names=env.names | {each: build.ONE for each, _ in node.iterators})
    known = len(ev.assertions)
    try:
        sample = ev.scalar(item, trial)
    except InputError:  # an element of an empty array
        relations = ("<", "<=", ">", ">=", "==", "<>", "and", "or")
        logical = isinstance(item, s.Chain) and any(sign in relations for sign, _ in item.rest)
        first = item.parts[0][0] if isinstance(item, s.Reference) else None
        array = references.first_node(first, env) if first else None
        kind = declared_type(array) if isinstance(array, Component) else None
        sample = default_value(kind and kind.primitive, kind and kind.enumeration)
        if logical or (isinstance(item, s.Unary) and item.operator == "not"):
            sample = build.TRUE
    del ev.assertions[known:]
    if enumeration := ev.kinds.enumeration(sample):
        return references.literals_of(ev, enumeration)[-1 if name == "min" else 0]
    return build.boolean(name == "min") if ev.kinds.of(sample) == "Boolean" else None


def _size(ev: Context, node: s.Call, env: Env) -> Value:
    """It looks at no values, so that a declaration can use its own size."""
    if node.named or len(node.arguments) not in (1, 2):
        raise mistyped("size takes an array and, optionally, the number of a dimension")
    subject, *axis = node.arguments
    if isinstance(subject, s.Reference):
        found = references.resolve(ev, subject, env)
        if isinstance(found, Component) and found.sizes and axis:
            shape = tuple(found.sizes)
        else:
            found = references.opened(ev, found)
            shape = shape_of(references.value_of(ev, found) if isinstance(found, Class) else found)
    else:
        found = ev.value(subject, env)
        shape = shape_of(found)
    if isinstance(found, Unshaped):
        raise misshapen(f"the size of {found.name} is unknown, since the export left it out")
    if not axis:
        return Array((len(shape),), [build.const(each) for each in shape])
    k = ev.constants.whole(ev.scalar(axis[0], env), "the dimension")
    if not 1 <= k <= len(shape):
        if 0 in shape and k > 0:  # {} is empty in every dimension
            return build.ZERO
        raise misshapen(f"{describe_shape(shape)} has no dimension {k}")
    return build.const(shape[k - 1])


def timed(ev: Context, operand: Value, time: s.Node, env: Env) -> Value:
    if not env.timed:
        message = "a value at a time, x(t), is allowed only in the objective and in constraints"
        raise InputError.at(None, "timed-value", message)
    instant = ev.value(time, env)
    if isinstance(instant, Array):
        raise misshapen(f"a time must be a scalar, but this is {describe(instant)}", time.span)
    when = ev.kinds.expect(scalar(instant), NUMBER, time.span)
    if not ev.constants.is_parametric(when):
        message = "the time in x(t) may depend only on parameters"
        raise InputError.at(time.span, "timed-value", message)
    return mapped(lambda x: x if ev.constants.is_parametric(x) else build.at(x, when), operand)
