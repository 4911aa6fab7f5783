"""In a cost or a constraint, `max(x)` and `min(x)` of one signal are its peaks over the horizon."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

from modelc.grammar.evaluation.context import Env
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.model import PEAK_TIMES

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator


def refuse_peak(ev: Evaluator, node: s.Node, env: Env) -> None:
    """In an equation of an optimization problem, `max(x)` would pass for a peak and be only `x`."""
    match node:
        case s.Chain(_, first, rest):
            for each in (first, *(term for _, term in rest)):
                refuse_peak(ev, each, env)
        case s.Unary(_, _, operand):
            refuse_peak(ev, operand, env)
        case s.Call(span, function, [only]) if _may_be_peak(node):
            value = ev.value(only, env)
            if isinstance(value, Expr) and not ev.constants.is_parametric(value):
                message = (
                    f"{function.text} of one signal is its peak over the horizon, which only a "
                    "cost or a constraint can use"
                )
                raise InputError.at(span, "peak", message)


def with_peaks_marked(node: s.Node) -> s.Node:
    """Each becomes a timed value, at the time of the peak. Of an array they keep their meaning."""
    marked = with_peaks_marked
    match node:
        case s.Chain(span, first, rest):
            return s.Chain(span, marked(first), [(sign, marked(each)) for sign, each in rest])
        case s.Unary():
            return replace(node, operand=marked(node.operand))
        case s.Conditional(span, choices, otherwise):
            arms = deque((marked(test), marked(value)) for test, value in choices)
            return s.Conditional(span, arms, marked(otherwise))
        case s.Vector(span, items):
            return s.Vector(span, [*map(marked, items)])
        case s.Matrix(span, rows):
            return s.Matrix(span, [[*map(marked, row)] for row in rows])
        case s.Comprehension():
            return replace(node, item=marked(node.item))
        case s.Call(span, function, arguments, named):
            inner = {name: marked(each) for name, each in named.items()}
            return _peak_if_scalar(s.Call(span, function, [*map(marked, arguments)], inner))
    return node


def _may_be_peak(call: s.Call) -> bool:
    is_single = len(call.arguments) == 1 and not isinstance(call.arguments[0], s.Comprehension)
    return is_single and call.function.text in PEAK_TIMES


def _peak_if_scalar(call: s.Call) -> s.Node:
    if not _may_be_peak(call):
        return call
    span, time = call.span, PEAK_TIMES[call.function.text]
    dimensions = s.Call(span, s.Reference(span, [("ndims", None)]), call.arguments, {})
    is_scalar = s.Chain(span, dimensions, [("==", s.Literal(span, build.ZERO))])
    return s.Conditional(
        span, deque([(is_scalar, s.Timed(span, call, s.Literal(span, time)))]), call
    )
