"""Margins: continuous expressions that are positive as long as a held value is right."""

from typing import NamedTuple

import numpy as np

from modelc.ir import build
from modelc.ir.build import ONE, ZERO, add, call, const, if_, neg, relation, sub
from modelc.ir.expr import Expr
from modelc.ir.tables import Table

ORDERINGS = ("lt", "le", "gt", "ge")
CONNECTIVES = ("and", "or", "not", "if")
_FAR = 1e150


class Margin(NamedTuple):
    value: Expr
    size: Expr
    """Of the terms that it is the difference of, which sets its rounding."""


def row_search(step: Expr) -> tuple[Expr, ...]:
    """The abscissa, if this step finds the row of a table."""
    inner = step.args[0]
    return (
        inner.args
        if step.op == "floor" and inner.op == "table" and inner.value.table.counts
        else ()
    )


def margins_of_step(step: Expr, held: Expr) -> tuple[Margin, ...]:
    """For a relation, `floor` or `ceil` whose value is `held`."""
    if step.op in ORDERINGS:
        return (signed(_of_relation(step), held),)
    if abscissa := row_search(step):
        knots = step.args[0].value.table.knots[0][1:-1]
        low, high = (
            build.lookup(Table("knot", (knots,), ends[:, None]), ZERO, held)
            for ends in (np.append(-_FAR, knots), np.append(knots, _FAR))
        )
        values = sub(abscissa[0], low), sub(high, abscissa[0])
    else:
        low = held if step.op == "floor" else sub(held, ONE)
        values = sub(step.args[0], low), sub(add(low, ONE), step.args[0])
    return tuple(Margin(value, call("abs", step.args[0])) for value in values)


def signed(margin: Margin, held: Expr) -> Margin:
    return margin._replace(value=if_(held, margin.value, neg(margin.value)))


def skeleton(condition: Expr) -> list[Expr]:
    """The connectives of a condition and what they connect, each after its arguments."""
    found: dict[Expr, None] = {}
    stack = [condition]
    while stack:
        node = stack[-1]
        if waiting := [a for a in node.args if a not in found and node.op in CONNECTIVES]:
            stack += waiting
        else:
            found[stack.pop()] = None
    return list(found)


def margin_of_whole(condition: Expr) -> Margin:
    """Positive where the condition holds: the margin of the relation that decides it.

    A relation that has no value counts as holding. Any other part counts as far from changing.
    """
    holds: dict[tuple[Expr, bool], Margin] = {}
    for node in skeleton(condition):
        for wanted in (True, False):
            own = [holds.get((arg, wanted)) for arg in node.args if node.op in CONNECTIVES]
            parts = [each for each in own if each]
            if node.op == "not":
                margin = holds[node.args[0], not wanted]
            elif node.op == "if":
                then = _extreme("ge", holds[node.args[0], False], parts[1])
                margin = _extreme("le", then, _extreme("ge", holds[node.args[0], True], parts[2]))
            elif parts:
                margin = _extreme("le" if (node.op == "and") == wanted else "ge", *parts)
            elif node.op in ORDERINGS:
                gap, size = _of_relation(node)
                known = relation("le", call("abs", gap), const(_FAR))
                margin = Margin(if_(known, gap if wanted else neg(gap), const(_FAR)), size)
            else:
                far = const(_FAR if wanted else -_FAR)
                margin = Margin(if_(node, far, neg(far)), ZERO)
            holds[node, wanted] = margin
    return holds[condition, True]


def _of_relation(test: Expr) -> Margin:
    gap = sub(*test.args) if test.op in ("gt", "ge") else sub(*test.args[::-1])
    return Margin(gap, add(*(call("abs", side) for side in test.args)))


def _extreme(first_if: str, a: Margin, b: Margin) -> Margin:
    first = relation(first_if, a.value, b.value)
    return Margin(if_(first, a.value, b.value), if_(first, a.size, b.size))
