"""Writes algebraic variables in terms of the states and the inputs at the same instant."""

from modelc.ir.build import TIME, Substitution, div, neg
from modelc.ir.expr import Expr
from modelc.ir.linearity import split_affine
from modelc.ir.model import Equation, Model


def in_states_and_inputs(model: Model) -> Substitution:
    """For those that the equations give one after another. The others stay as they are."""
    given = {TIME, *model.states, *(v.symbol for v in model.of_kind("parameter", "input"))}
    lacking = {e: set(e.residual.symbols) - given for e in model.equations}
    users: dict[Expr, list[Equation]] = {}
    for equation, symbols in lacking.items():
        for s in symbols:
            users.setdefault(s, []).append(equation)
    expand, queue = Substitution({}), [e for e, missing in lacking.items() if len(missing) == 1]
    for equation in queue:
        for s in list(lacking[equation]):
            if not s.order and (parts := split_affine(equation.residual, s)):
                expand.define(s, expand(div(neg(parts[1]), parts[0])))
                for user in users[s]:
                    lacking[user].discard(s)
                    queue += [user] if len(lacking[user]) == 1 else []
    return expand
