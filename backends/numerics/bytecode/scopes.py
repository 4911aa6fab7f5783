"""For each node, the branches outside which nothing needs its value."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from modelc.ir.expr import Expr

Scope: TypeAlias = frozenset[tuple[Expr, bool]]
"""Conditions, each with the value that it has wherever the node is needed."""

ALWAYS: Scope = frozenset()


def scopes(nodes: Sequence[Expr], roots: Iterable[tuple[Expr, Scope]]) -> dict[Expr, Scope]:
    """The `nodes` are in postorder, so a condition comes before all that it guards."""
    found: dict[Expr, Scope] = {}
    for root, scope in roots:
        found[root] = found.get(root, scope) & scope
    for node in reversed(nodes):
        scope, args = found[node], node.args
        branching = node.op == "if"
        for k, arg in enumerate(args):
            if not arg.args:
                found[arg] = ALWAYS
                continue
            own = scope | {(args[0], k == 1)} if branching and k else scope
            known = found.get(arg)
            if known is None or (known is not own and own <= known):
                found[arg] = own
            elif known is not own and not known <= own:
                found[arg] = known & own
    return found
