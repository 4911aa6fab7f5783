"""The jumps and kinks that the decisions move, where IPOPT and collocation can go astray."""

from collections.abc import Container, Sequence

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.ir.calculus import NONSMOOTH
from modelc.ir.diagnostics import Span, warning
from modelc.ir.evaluate import Tape, Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Equation, Optimization
from modelc.ir.printing import brief
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.roles import Roles
from modelc.passes.formulation.rounding import Corner, corners_of


class Smoothness:
    def __init__(
        self,
        reduction: Reduction,
        roles: Roles,
        switches: Container[Expr],
        bisected: Container[Equation],
    ) -> None:
        """The mesh takes care of the `switches` in time, and `bisected` roots are smooth."""
        problem = reduction.model.optimization or Optimization()
        pivots = (p for p in reduction.assignments if p.equation not in bisected)
        parts = [(p.assignment.value, p.equation.span) for p in pivots]
        rows = (r for r in roles.along if r not in bisected)
        parts += [(r.residual, r.span) for r in (*rows, *roles.once)]
        parts += [(problem.objective, problem.span), (problem.integrand, problem.span)]
        self.nonsmooth: dict[Expr, Span | None] = {}
        seen = {node.args[1] for node in problem.timed_values}  # the mesh takes care of those
        tables: dict[str, Span | None] = {}
        for expression, span in parts:
            nodes = postorder([expression], seen)
            seen.update(nodes)
            for node in (n for n in nodes if n.op in NONSMOOTH and n not in switches):
                if not roles.movable.isdisjoint(node.symbols):
                    self.nonsmooth[node] = span
            for node in (n for n in nodes if n.op == "table" and n.value.table.corners):
                if not roles.movable.isdisjoint(node.symbols):
                    tables.setdefault(node.value.table.name, span)
        self.corners = corners_of(self.nonsmooth)
        self.warnings = []
        for name, span in tables.items():
            message = (
                f"the table {name} has corners, at which IPOPT may stall; give it smoothness = "
                "Modelica.Blocks.Types.Smoothness.ContinuousDerivative"
            )
            self.warnings.append(warning("non-smooth", message, span))
        for node, span in list(self.nonsmooth.items())[: not tables]:
            message = (
                f"{brief(node)} can make the problem non-smooth; IPOPT does not see past a jump "
                "or a kink, so it may stop short of the optimum"
            )
            self.warnings.append(warning("non-smooth", message, span))


def widths(corners: Sequence[Corner], share: float, guess: Curves) -> Values:
    """For each corner, this share of how far the guess strays from it."""
    gaps = Tape(corner.gap for corner in corners)
    curves = guess._replace(values=dict(guess.values))
    curves.add_timed_values(node for node in gaps.inputs if node.op == "at")
    sizes = np.abs(np.nan_to_num(gaps.table(curves.values, guess.mesh.size))).max(axis=1)
    pairs = zip(corners, sizes.tolist(), strict=True)
    return {corner.width: share * (size if size > 1e-12 else 1) for corner, size in pairs}
