"""In a cost or a constraint, `max(x)` and `min(x)` of one signal are its peaks over the horizon."""

from collections import deque
from dataclasses import replace

from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.model import PEAK_TIMES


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


def _peak_if_scalar(call: s.Call) -> s.Node:
    span, time = call.span, PEAK_TIMES.get(call.function.text.removeprefix("."))
    if not time or len(call.arguments) != 1 or isinstance(call.arguments[0], s.Comprehension):
        return call
    dimensions = s.Call(span, s.Reference(span, [("ndims", None)]), call.arguments, {})
    is_scalar = s.Chain(span, dimensions, [("==", s.Literal(span, build.ZERO))])
    return s.Conditional(
        span, deque([(is_scalar, s.Timed(span, call, s.Literal(span, time)))]), call
    )
