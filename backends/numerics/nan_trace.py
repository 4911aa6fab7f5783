"""Finds the operation that first yields NaN or infinity, in a value or in a derivative."""

from collections.abc import Container, Iterable

import numpy as np

from modelc.ir.build import ONE, TIME, ZERO
from modelc.ir.calculus import STEPS, chain_rule
from modelc.ir.diagnostics import Diagnostic, Span, error, listing
from modelc.ir.evaluate import Tape, Values, is_array
from modelc.ir.expr import Expr
from modelc.ir.printing import brief, show

_MOST_SHOWN = 5
_WORDS = {"div": "the division", "pow": "the power", "mul": "the product", "add": "the sum"}


def trace_nan(
    expressions: Iterable[tuple[Expr, Span | None]], values: Values, varying: Container[Expr] = ()
) -> list[Diagnostic]:
    """The first fault, if any. Derivatives by the `varying` symbols are tested after all values."""
    expressions = list(expressions)
    for order in (0, 1, 2) if varying else (0,):
        for expression, span in expressions:
            if found := _first_fault(expression, values, varying, order):
                node, point = found
                return [error("not-a-number", _message(node, values, point, order), span)]
    return []


def _first_fault(
    expression: Expr, values: Values, varying: Container[Expr], order: int
) -> tuple[Expr, int] | None:
    tape = Tape([expression])
    done = tape.trace(values)
    # Where each node matters: a fault in a branch that is not taken is none.
    live: Values = {expression: np.True_}
    for node in reversed(tape.steps):
        if node in live and node.op not in STEPS:
            taken = [True] * len(node.args)
            if node.op == "if":
                taken = [False, done[node.args[0]] != 0, done[node.args[0]] == 0]
            for arg, mask in zip(node.args, taken, strict=True):
                live[arg] = live.get(arg, np.False_) | (live[node] & mask)
    for node in (n for n in tape.steps if n in live):
        for tested in _derivatives(node, varying, order):
            bad = live[node] & ~np.isfinite(Tape([tested])(values)[0] if order else done[node])
            if np.any(bad):
                return node, int(np.argmax(bad))
    return None


def _derivatives(node: Expr, varying: Container[Expr], order: int) -> list[Expr]:
    if order == 0:
        return [node]
    if node.op in ("add", "sub", "mul", "neg", "if"):
        return []
    found = []
    for k, arg in enumerate(node.args):
        if any(s in varying for s in arg.symbols):
            slope = chain_rule(node, [ONE if j == k else ZERO for j in range(len(node.args))])
            found.append(slope if order == 1 else _by_argument(slope, arg))
    return found


def _by_argument(expression: Expr, argument: Expr) -> Expr:
    done = {argument: ONE}
    for node in Tape([expression]).steps:
        if node is not argument:
            done[node] = chain_rule(node, [done.get(arg, ZERO) for arg in node.args])
    return done.get(expression, ZERO)


def _message(node: Expr, values: Values, point: int, order: int) -> str:
    def value(s: Expr) -> str:
        return f"{show(s)} = {values[s][point] if is_array(values[s]) else values[s]:.6g}"

    what = ("value", "derivative", "second derivative")[order]
    inputs = [s for s in Tape([node]).inputs if s is not TIME]
    where = listing(map(value, [*inputs[:_MOST_SHOWN], *([TIME] if TIME in values else [])]))
    cause = "" if order else _cause(node, values, point)
    subject = _WORDS.get(node.op, node.op)
    return f"{subject} has no finite {what} in {brief(node)}, where {where}{cause}"


def _cause(node: Expr, values: Values, point: int) -> str:
    first, *others = (np.ravel(x)[point if is_array(x) else 0] for x in Tape(node.args)(values))
    if node.op in ("sqrt", "log", "log10", "pow") and first < 0:
        return f": its {'base' if others else 'argument'} is {first:.3g}, which is negative"
    if node.op in ("asin", "acos"):
        return f": its argument is {first:.3g}, outside [-1, 1]"
    return ": it divides by zero" if node.op == "div" and not others[0] else ""
