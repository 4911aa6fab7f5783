"""Lacroix, Mahjoub and Martin's branch-and-cut for a state without a perfect matching.

Their program (Q) minimizes y subject to, for every perfect matching M of all edges,

    sum of x[guard] over the edges of M  -  y  <=  n - 1,

where x is 0 or 1. A state is singular exactly if it allows y = 0. For embedded conditions each
combination of conditions has an x of its own, tied to the others by linear inequalities.
"""

import time
from collections import Counter
from collections.abc import Iterable

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from modelc.passes.graph.conditional.guarded import Guarded, has_perfect_matching, restricted
from modelc.passes.graph.conditional.logic import Logic, State
from modelc.passes.graph.conditional.sat import check_deadline
from modelc.passes.graph.matching.maximum import maximum_matching, to_sparse

_Y = 0  # the program's other columns are numbered as the logic's variables
_TOLERANCE = 1e-6
# At a 0-1 point y is 0 or at least 1, so a bound this far above 0 is no rounding error.
_POSITIVE = 1e-4
_WEIGHT_STEPS = 10_000
_SLACK_CUTS_KEPT = 200


def branch_and_cut(rows: Guarded, columns: int, logic: Logic, deadline: float) -> State | None:
    """A possible state in which the graph has no perfect matching, or None if there is none.

    Raises TimeoutError at the deadline.
    """
    if not rows and not columns:
        return None
    program = _Program(logic, deadline)
    matchable = has_perfect_matching([list(row) for row in rows], columns)
    separation = _Separation(rows) if matchable else None
    atoms = np.array([v for v in range(1, len(logic.inputs)) if not logic.inputs[v]])
    nodes: list[dict[int, int]] = [{}]
    while nodes:
        fixed = nodes.pop()
        program.fix(fixed)
        while (x := program.solve()) is not None and x[_Y] < _POSITIVE:
            if separation and (guards := separation.violated(x)):
                program.add_cut(guards)
                continue
            doubt = np.minimum(x[atoms], 1 - x[atoms])
            if doubt.max() < _TOLERANCE:
                return {v if x[v] > 0.5 else -v for v in range(1, len(x))}
            atom = int(atoms[doubt.argmax()])
            nearer = round(x[atom])
            nodes += [fixed | {atom: 1 - nearer}, fixed | {atom: nearer}]
            break
    return None


class _Separation:
    """Finds the most violated matching inequality, by a maximum-weight perfect matching."""

    def __init__(self, rows: Guarded) -> None:
        # With a matching on the diagonal, SciPy's slow test that there is one ends at once.
        diagonal = maximum_matching([list(row) for row in rows], len(rows))
        self.rows = rows = restricted(rows, range(len(rows)), diagonal)
        self.matrix = to_sparse([sorted(row) for row in rows], len(rows))
        self.guards = np.array([row[column] for row in rows for column in sorted(row)])

    def violated(self, x: NDArray[np.float64]) -> list[int] | None:
        # Whole numbers, because SciPy's matching can cycle on fractions that nearly tie.
        self.matrix.data = 1 + np.rint(_WEIGHT_STEPS * (1 - _truth(x, self.guards)))
        column_of = min_weight_full_bipartite_matching(self.matrix)[1].tolist()
        guards = [row[column] for row, column in zip(self.rows, column_of, strict=True)]
        excess = _truth(x, np.array(guards)).sum() - x[_Y] - (len(guards) - 1)
        return guards if excess > _POSITIVE else None


def _truth(x: NDArray[np.float64], literals: NDArray[np.int64]) -> NDArray[np.float64]:
    return np.where(literals > 0, x[abs(literals)], 1 - x[abs(literals)])


class _Program:
    """The linear relaxation on HiGHS, which restarts from its last basis."""

    def __init__(self, logic: Logic, deadline: float) -> None:
        self.deadline, self.size = deadline, len(logic.inputs)
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("presolve", "off")
        upper = np.ones(self.size)
        upper[_Y] = highspy.kHighsInf
        self.highs.addVars(self.size, np.zeros(self.size), upper)
        self.highs.changeColCost(_Y, 1.0)
        for clause in logic.clauses() + logic.facts:
            self._not_all([-literal for literal in clause], relaxed=False)
        self.first_cut = self.highs.getNumRow()
        self.purge_at = _SLACK_CUTS_KEPT

    def add_cut(self, guards: list[int]) -> None:
        self._not_all(guards, relaxed=True)

    def _not_all(self, literals: Iterable[int], relaxed: bool) -> None:
        factors, bound = Counter({_Y: -1} if relaxed else {}), -1
        for literal in literals:
            factors[abs(literal)] += 1 if literal > 0 else -1
            bound += literal > 0
        places, values = np.array(list(factors), np.int32), np.array(list(factors.values()), float)
        self.highs.addRow(-highspy.kHighsInf, bound, len(places), places, values)

    def fix(self, fixed: dict[int, int]) -> None:
        """Move to another node of the tree, and drop the slack cuts if there are many."""
        highs = self.highs
        if highs.getNumRow() - self.first_cut > self.purge_at:
            statuses = highs.getBasis().row_status
            basic = highspy.HighsBasisStatus.kBasic
            slack = [k for k in range(self.first_cut, len(statuses)) if statuses[k] == basic]
            dropped = np.array(slack[: -_SLACK_CUTS_KEPT // 2], np.int32)
            highs.deleteRows(len(dropped), dropped)
            self.purge_at = highs.getNumRow() - self.first_cut + _SLACK_CUTS_KEPT
        lower, upper = np.zeros(self.size), np.ones(self.size)
        for atom, value in fixed.items():
            lower[atom] = upper[atom] = value
        places = np.arange(1, self.size, dtype=np.int32)
        highs.changeColsBounds(len(places), places, lower[1:], upper[1:])

    def solve(self) -> NDArray[np.float64] | None:
        """The optimum, or None if there is no feasible point."""
        highs, statuses = self.highs, highspy.HighsModelStatus
        for _ in range(2):
            check_deadline(self.deadline)
            left = max(0.0, self.deadline - time.monotonic())
            highs.setOptionValue("time_limit", highs.getRunTime() + left)
            highs.run()
            status = highs.getModelStatus()
            if status == statuses.kOptimal:
                return np.array(highs.getSolution().col_value)
            if status == statuses.kInfeasible:
                return None
            if status == statuses.kTimeLimit:
                raise TimeoutError
            highs.clearSolver()  # numerical trouble: try once more without the old basis
        raise ArithmeticError(f"HiGHS ended with {status}")
