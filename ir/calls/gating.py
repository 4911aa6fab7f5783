"""Finds the conditions under which a call can be skipped."""

from collections.abc import Container, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from modelc.ir.build import and_, not_
from modelc.ir.evaluate import is_array
from modelc.ir.expr import Expr, intern, postorder

Call = tuple[Any, tuple[Expr, ...]]
"""A body and its arguments."""
_Tests = dict[Expr, None]
_MOST = 12


class Gated(NamedTuple):
    """An output at the points at which a first argument is true, and zero at the others."""

    output: Any

    @property
    def type(self) -> Any:
        return self.output.type

    def __call__(self, gate: Any, *arguments: Any) -> Any:
        if not is_array(gate) or gate.all():
            return self.output(*arguments) if is_array(gate) or gate else 0.0
        if not gate.any():
            return 0.0
        taken, *arrays = np.broadcast_arrays(gate != 0, *arguments)
        result = np.zeros(taken.shape)
        result[taken] = self.output(*(each[taken] for each in arrays))
        return result


def with_gates(outputs: Sequence[Expr], fixed: Container[Expr] = ()) -> list[Expr]:
    """For evaluation only: each call in a branch is `Gated`. The `fixed` nodes stay as they are."""
    if not (found := gates(outputs, fixed)):
        return list(outputs)
    done: dict[Expr, Expr] = {}
    pending = postorder(outputs, fixed)[::-1]
    while pending:
        if (node := pending.pop()) in done:
            continue
        gate = found.get((node.value.body, node.args)) if node.op == "call" else None
        if gate and gate not in done and gate not in fixed:
            pending += [node, *postorder([gate], fixed)[::-1]]
        elif gate:
            args = tuple([done.get(arg, arg) for arg in (gate, *node.args)])
            done[node] = intern("call", args, Gated(node.value))
        else:
            args = tuple([done.get(arg, arg) for arg in node.args])
            done[node] = intern(node.op, args, node.value) if args else node
    return [done.get(each, each) for each in outputs]


def gates(outputs: Sequence[Expr], fixed: Container[Expr] = ()) -> dict[Call, Expr]:
    """For each call, the conditions under which alone these outputs use it."""
    nodes, calling = postorder(outputs, fixed), set[Expr]()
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
