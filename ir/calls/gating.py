"""Finds the conditions under which a call can be skipped."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from modelc.ir.build import and_, not_
from modelc.ir.expr import Expr, postorder

Call = tuple[Any, tuple[Expr, ...]]
"""A body and its arguments."""
_Tests = dict[Expr, None]
_MOST = 12


def gates(outputs: Sequence[Expr]) -> dict[Call, Expr]:
    """For each call, the conditions under which alone these outputs use it."""
    nodes, calling = postorder(outputs), set[Expr]()
    for node in nodes:
        if node.op == "call" or not calling.isdisjoint(node.args):
            calling.add(node)
    needs: dict[Expr, _Tests] = {each: {} for each in outputs}
    found: dict[Call, _Tests] = {}
    for node in filter(calling.__contains__, reversed(nodes)):
        for k, arg in enumerate(node.args):
            if arg in calling:
                _narrow(needs, arg, _few(needs[node] | _conjuncts(_needed_if(node, k))))
        if node.op == "call":
            _narrow(found, (node.value.body, node.args), needs[node])
    return {call: reduce(and_, tests) for call, tests in found.items() if tests}


def _few(tests: _Tests) -> _Tests:
    """The outermost and the innermost, or a long chain of branches would cost its square."""
    if len(tests) <= 2 * _MOST:
        return tests
    ordered = list(tests)
    return dict.fromkeys(ordered[:_MOST] + ordered[-_MOST:])


def _narrow(table: dict[Any, _Tests], key: object, tests: _Tests) -> None:
    table[key] = {each: None for each in table[key] if each in tests} if key in table else tests


def _needed_if(node: Expr, argument: int) -> Expr | None:
    if not argument or node.op not in ("if", "and", "or"):
        return None
    return not_(node.args[0]) if node.op == "or" or argument == 2 else node.args[0]


def _conjuncts(test: Expr | None) -> _Tests:
    found: _Tests = {}
    seen, pending = set[Expr](), [test] if test else []
    while pending:
        if (each := pending.pop()).op != "and":
            found[each] = None
        elif each not in seen:
            seen.add(each)
            pending += each.args[::-1]
    return found
