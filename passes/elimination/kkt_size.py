"""Predicts what one collocation point adds to the cost of factorizing the KKT matrix."""

from collections.abc import Container, Sequence

from modelc.ir.expr import Expr
from modelc.ir.linearity import curved_groups
from modelc.ir.model import Equation
from modelc.passes.elimination.pivots import Pivot

_NONZEROS_PER_UNKNOWN = 4
"""What a variable and its equation cost the factorization apart from their entries."""


def predicted_cost(
    assignments: Sequence[Pivot], residuals: Sequence[Equation], counted: Container[Expr]
) -> int:
    """In nonzeros of the Jacobian and the Hessian: on these banded matrices the time of a
    factorization is close to proportional to them."""
    depends: dict[Expr, set[Expr]] = {}
    hessian: dict[Expr, set[Expr]] = {}

    def reach(symbols: Sequence[Expr] | set[Expr]) -> set[Expr]:
        return set().union(*(depends.get(s, (s,)) for s in symbols if s in counted))

    def note_curvature(expression: Expr) -> None:
        for coupled in map(reach, curved_groups(expression, counted)):
            for s in coupled:
                hessian.setdefault(s, set()).update(coupled)

    for pivot in assignments:
        note_curvature(pivot.assignment.value)
        depends[pivot.variable] = reach(pivot.assignment.value.symbols)
    for equation in residuals:
        note_curvature(equation.residual)
    jacobian = sum(len(reach(e.residual.symbols)) + _NONZEROS_PER_UNKNOWN for e in residuals)
    return jacobian + sum(len(row) + 1 for row in hessian.values()) // 2
