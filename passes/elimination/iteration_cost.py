"""Predicts what one collocation point adds to the time of an iteration."""

from collections.abc import Container, Sequence
from operator import mul
from typing import NamedTuple

from modelc.ir.expr import Expr
from modelc.ir.linearity import curved_groups
from modelc.ir.model import Equation
from modelc.passes.elimination.pivots import Pivot


class Load(NamedTuple):
    """What that time is nearly linear in: the assembly, the factorization and IPOPT's own work.

    The model's operations cost the same whatever is eliminated, since nothing is substituted.
    """

    equations: float
    slopes: float
    """Nonzeros of the Jacobian."""
    curvatures: float
    """Nonzeros of the Hessian's triangle."""

    @property
    def cost(self) -> float:
        return float(sum(map(mul, self, _NANOSECONDS)))


_NANOSECONDS = Load(equations=180, slopes=75, curvatures=25)
"""From `benchmarks/elimination.py`. Only their ratios matter."""


def load_of(
    assignments: Sequence[Pivot], residuals: Sequence[Equation], counted: Container[Expr]
) -> Load:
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
    slopes = sum(len(reach(e.residual.symbols)) for e in residuals)
    curvatures = sum(len(row) + 1 for row in hessian.values()) // 2
    return Load(len(residuals), slopes, curvatures)
