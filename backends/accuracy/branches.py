"""Finds algebraic variables that leave their root for another at some of the points."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from modelc.backends.algebraic.block_solver import BlockSolver, Effort
from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mask
from modelc.backends.nlp.placements import path_arguments
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.ir.evaluate import Array, Values, stacked
from modelc.ir.expr import Expr
from modelc.passes.structure.blocks import Block

_STEP = 0.2
"""Of a variable's range, from one point to the next."""
_ELSEWHERE = 1e-3
_UNEXPLAINED, _MINOR = 0.2, 0.1
_NOISE = 1e-6
"""Of its scale."""


def on_one_branch(
    functions: PointFunctions,
    blocks: Sequence[Block],
    solver: BlockSolver,
    solution: Curves,
    scales: Array,
) -> Values:
    """Where it differs, each variable as it follows from the root at the start without a jump."""
    values, kept = solution.values, functions.reduction.kept
    loops = (block for block in blocks if not block.linear)
    suspects = [s for block in loops for s in block.variables if s in kept]

    def jumps(s: Expr, among: Values) -> float:
        return float(np.abs(np.diff(among[s])).max())

    def least_jump(s: Expr) -> float:
        return float(max(_STEP * np.ptp(values[s]), _NOISE * scales[functions.slot[s]]))

    leaps = {s: np.abs(np.diff(values[s])) > least_jump(s) for s in suspects}
    suspects = [s for s in suspects if leaps[s].any()]
    if not suspects or _are_driven(functions, solution, {s: leaps[s] for s in suspects}):
        return {}
    unknowns = [s for block in blocks for s in block.variables]
    followed = values | {s: float(np.ravel(values[s])[0]) for s in unknowns}
    if solver.solve(followed, solution.mesh.size, set(unknowns), Effort.FOLLOW):
        return {}
    moved = (
        s
        for s in suspects
        if np.abs(followed[s] - values[s]).max() > _ELSEWHERE * np.abs(values[s]).max()
    )
    if not any(jumps(s, followed) < jumps(s, values) / 2 for s in moved):
        return {}
    return {s: np.full(solution.mesh.size, followed[s]) for s in unknowns}


def _are_driven(functions: PointFunctions, solution: Curves, leaps: dict[Expr, Mask]) -> bool:
    """Whether the other variables' changes explain the leaps, by the slopes on both sides."""
    mesh, states = solution.mesh, len(functions.states)
    table = stacked((solution.values[s] for s in functions.varying), mesh.size).T
    where = np.flatnonzero(np.any([*leaps.values()], axis=0))
    changes, own = table[where + 1] - table[where], np.zeros((len(where), table.shape[1]), bool)
    for s, leap in leaps.items():
        own[:, functions.slot[s]] = leap[where]
    table[:, :states] *= mesh.point_lengths[:, None]
    arguments = path_arguments(functions, mesh, table, solution.values)
    rows, columns = (np.array(each, int) for each in functions.linearized.pattern.get_triplet())
    used = np.flatnonzero((rows < len(functions.reduction.residuals)) & (columns < table.shape[1]))
    by_row = csr_array((np.ones(len(used)), (np.arange(len(used)), rows[used])))
    for side in (where, where + 1):
        part = arguments | {name: arguments[name][side] for name in ("variables", "constants")}
        steps = changes.copy()
        steps[:, :states] *= mesh.point_lengths[side, None]
        terms = functions.linearized(part)[1][:, used] * steps[:, columns[used]]
        leaping = np.abs(terms * own[:, columns[used]]) @ by_row
        if not (
            (np.abs(terms @ by_row) <= _UNEXPLAINED * leaping)
            | (leaping <= _MINOR * (np.abs(terms) @ by_row))
        ).all():
            return False
    return True
