"""Refuses, by name, what has structure but cannot be computed."""

import math
from collections.abc import Callable, Iterable

from modelc.ir.build import TIME, External
from modelc.ir.calculus import lack_of_slope
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.operators import EVENT_OPERATORS, VALUELESS
from modelc.ir.parameters import ordered_parameters, value_expression
from modelc.ir.printing import show

_STILL_WORKS = "`modelc check` and `modelc analyze` accept the model"


def require_computable(model: Model) -> None:
    """Call it on a simplified model, so that calls in dead branches do not count."""
    defined = ((d.value, d.equation.span if d.equation else None) for d in model.definitions)
    refuse_valueless([*model.expressions(), *defined])
    refuse_valueless(_undecidable(model, lambda node: node.op in VALUELESS))
    for action in model.event_actions:
        message = f"solving does not support {action.construct}; {_STILL_WORKS}"
        raise InputError.at(action.span, "unsupported", message)
    for v in model.of_kind("unknown"):
        if v.discrete:
            message = f"solving does not support the discrete variable {v.name}; {_STILL_WORKS}"
            raise InputError.at(v.span, "unsupported", message)
    if model.optimization:
        require_slopes(model)
    for v in model.variables.values() if model.optimization else ():
        if v.type != "Real" and v.kind == "parameter" and v.free:
            message = f"only `solve` optimizes the {v.type} {v.name}, which no single NLP can"
            raise InputError.at(v.span, "whole-numbers", message)


def require_slopes(model: Model) -> None:
    """An optimizer needs the derivative of each call by all that it decides."""
    known = {v.symbol for v in model.of_kind("parameter") if not v.solved_for}
    known |= {TIME} if known >= {START_TIME, FINAL_TIME} else set()
    seen: set[Expr] = set()
    for expression, span in model.expressions():
        seen.update(nodes := postorder([expression], seen))
        for node in (each for each in nodes if each.op == "call"):
            decided = (k for k, arg in enumerate(node.args) if not known.issuperset(arg.symbols))
            if any(node.value.body.slope(node.value.place, k) is None for k in decided):
                raise InputError.at(span, *lack_of_slope(node))


def _undecidable(model: Model, lacks: Callable[[Expr], bool]) -> list[tuple[Expr, Span | None]]:
    """The assertions that cannot hold without a value that is lacking, so would seem to fail."""
    fatal = [each for each in model.assertions if each.fatal]
    undecidable: set[Expr] = set()
    for node in postorder(each.condition for each in fatal):
        if lacks(node) or (all if node.op == "or" else any)(a in undecidable for a in node.args):
            undecidable.add(node)
    return [(each.condition, each.span) for each in fatal if each.condition in undecidable]


def require_finite_parameters(model: Model, values: Values, more: Iterable[Expr] = ()) -> None:
    """A parameter that the model or `more` use must have a value. Blames the first cause."""
    if all(map(math.isfinite, values.values())):
        return
    broken = {s for s, value in values.items() if not math.isfinite(value)}
    used = [e for e, _ in model.expressions()] + [d.value for d in model.definitions]
    used += more
    used += [condition for condition, _ in _undecidable(model, broken.__contains__)]
    used += [v.start for v in model.variables.values() if v.varies and v.start]
    needed = {s for expression in used for s in expression.symbols if s in broken}
    parameters = ordered_parameters(model)
    for v in reversed(parameters):
        if v.symbol in needed:
            needed.update(broken.intersection(value_expression(v).symbols))
    for v in parameters:
        if v.symbol in needed:
            refuse_valueless([(value_expression(v), v.span)])
            message = f"the parameter {v.name} = {show(value_expression(v))} has no finite value"
            raise InputError.at(v.span, "not-a-number", message)


def refuse_valueless(expressions: Iterable[tuple[Expr, Span | None]]) -> None:
    seen: set[Expr] = set()
    for expression, span in expressions:
        nodes = postorder([expression], seen)
        seen.update(nodes)
        for node in reversed(nodes):
            if node.op in VALUELESS:
                raise InputError.at(span, *_refusal(node))


def _refusal(node: Expr) -> tuple[str, str]:
    if node.op in EVENT_OPERATORS:
        return "unsupported", f"solving does not support `{node.op}` here; `modelc simulate` does"
    own: External = node.value or External(node.op)
    what = f"the function {own.name}, which is external or has no body to inline"
    return own.refusal or ("unsupported", f"solving does not support {what}; {_STILL_WORKS}")
