"""For each node, the branches outside which nothing needs its value."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from modelc.ir.expr import Expr

Scope: TypeAlias = frozenset[tuple[Expr, bool]]
"""Conditions, each with the value that it has wherever the node is needed."""

ALWAYS: Scope = frozenset()

_TAKEN_IF = {"if": (True, False), "and": (True,), "or": (False,)}
"""The value of the first argument for which each later one matters."""


def scopes(nodes: Sequence[Expr], roots: Iterable[tuple[Expr, Scope]]) -> dict[Expr, Scope]:
    """The `nodes` are in postorder, so a condition comes before all that it guards."""
    found: dict[Expr, Scope] = {}
    for root, scope in roots:
        found[root] = found.get(root, scope) & scope
    for node in reversed(nodes):
        scope, args = found[node], node.args
        branching = _TAKEN_IF.get(node.op)
        for k, arg in enumerate(args):
            if not arg.args:
                found[arg] = ALWAYS
                continue
            own = scope.union(_implied(args[0], branching[k - 1])) if branching and k else scope
            known = found.get(arg)
            if known is None or (known is not own and own <= known):
                found[arg] = own
            elif known is not own and not known <= own:
                found[arg] = known & own
    return found


def _implied(condition: Expr, value: bool) -> Iterator[tuple[Expr, bool]]:
    """Its parts, so that one branch has one scope however its condition is spelt."""
    stack = [(condition, value)]
    while stack:
        condition, value = stack.pop()
        if condition.op == "not":
            stack.append((condition.args[0], not value))
        elif condition.op == ("and" if value else "or"):
            stack += [(arg, value) for arg in condition.args]
        else:
            yield condition, value
