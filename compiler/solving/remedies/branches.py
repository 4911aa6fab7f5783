"""Finds algebraic variables that leave their root for another at some of the points."""

import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.meshes.curves import Curves
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr
from modelc.solving.program import Program

_STEP = 0.2
"""Of a variable's range, from one point to the next."""
_ELSEWHERE = 1e-3


def on_one_branch(program: Program, solution: Curves) -> Values:
    """Where it differs, each variable as it follows from the root at the start without a jump."""
    values, kept = solution.values, program.reduction.kept
    loops = (block for block in program.dae.blocks if not block.linear)
    suspects = [s for block in loops for s in block.variables if s in kept]

    def jumps(s: Expr, among: Values) -> float:
        return float(np.abs(np.diff(among[s])).max())

    suspects = [s for s in suspects if jumps(s, values) > _STEP * np.ptp(values[s]) > 0]
    if not suspects:
        return {}
    unknowns = program.dae.model.unknowns
    followed = values | {s: float(np.ravel(values[s])[0]) for s in unknowns}
    if program.dae.solver.solve(followed, solution.mesh.size, set(unknowns), Effort.FOLLOW):
        return {}
    moved = (
        s
        for s in suspects
        if np.abs(followed[s] - values[s]).max() > _ELSEWHERE * np.abs(values[s]).max()
    )
    if not any(jumps(s, followed) < jumps(s, values) / 2 for s in moved):
        return {}
    return {s: np.full(solution.mesh.size, followed[s]) for s in unknowns}
