"""Solves the equations that give their variables one after another."""

from collections.abc import Callable, Iterator, Sequence, Set

from modelc.ir.build import TIME, Substitution, div, neg
from modelc.ir.expr import Expr
from modelc.ir.linearity import split_affine
from modelc.ir.model import Equation, Model


def solved_in_turn(
    equations: Sequence[Equation], given: Set[Expr], wanted: Callable[[Expr], bool]
) -> Iterator[tuple[Expr, Expr, Equation]]:
    """Each variable with its value, in terms of what is given and of those before it."""
    lacking = {e: set(e.residual.symbols) - given for e in equations}
    users: dict[Expr, list[Equation]] = {}
    for equation, symbols in lacking.items():
        for s in symbols:
            users.setdefault(s, []).append(equation)
    queue = [e for e, missing in lacking.items() if len(missing) == 1]
    for equation in queue:
        for s in list(lacking[equation]):
            if not s.order and wanted(s) and (parts := split_affine(equation.residual, s)):
                yield s, div(neg(parts[1]), parts[0]), equation
                for user in users[s]:
                    lacking[user].discard(s)
                    queue += [user] if len(lacking[user]) == 1 else []


def in_states_and_inputs(model: Model) -> Substitution:
    """Writes algebraic variables in terms of those at the same instant, as far as it can."""
    given = {TIME, *model.states, *(v.symbol for v in model.of_kind("parameter", "input"))}
    expand = Substitution({})
    for s, value, _ in solved_in_turn(model.equations, given, lambda _: True):
        expand.define(s, expand(value))
    return expand
