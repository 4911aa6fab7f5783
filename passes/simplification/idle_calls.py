"""Finds the calls that their constant arguments settle, where that decides what is a state.

A transistor's function may give a capacity of zero for any voltage, which only its body shows.
"""

from dataclasses import replace

from modelc.ir.build import Substitution
from modelc.ir.calls.expanding import Expansion
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model


def fold_idle_calls(model: Model) -> Model:
    """Those that give a factor of a derivative, in its equation or by way of a variable."""
    dynamic = (e.residual for e in model.equations if any(s.order for s in e.residual.symbols))
    with_derivative, beside = set[Expr](), list[Expr]()
    for node in postorder(dynamic):
        if (node.op == "symbol" and node.order) or not with_derivative.isdisjoint(node.args):
            with_derivative.add(node)
            if node.op == "mul":
                beside += (arg for arg in node.args if arg not in with_derivative)
    factors = postorder(beside)
    named = {node for node in factors if node.op == "symbol"}
    if named:
        factors += postorder(
            side
            for e in model.equations
            if e.lhs in named or e.rhs in named
            for side in (e.lhs, e.rhs)
        )
    calls = (n for n in factors if n.op == "call" and any(x.number is not None for x in n.args))
    expand = Expansion(invertible_too=True)
    idle = {call: value for call in calls if (value := expand(call)).number is not None}
    if not idle:
        return model
    fold = Substitution(idle)
    return replace(model, equations=tuple(e.mapped(fold) for e in model.equations))
