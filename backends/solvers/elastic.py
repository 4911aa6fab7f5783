"""The search for a feasible point: the equations hold, and the limits give way as little as can be.

Each constraint of the user's, and each bound of a variable that is not the optimizer's own choice,
gets one slack for the whole horizon. The cost is the sum of the slacks.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csc_matrix, eye_array, hstack, vstack

from modelc.backends.meshes.mesh import Indices
from modelc.backends.nlp.assembly import Nlp
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.scaling import COST
from modelc.backends.nlp.symbolic import wrapped
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint

_PROXIMITY = 1e-3
"""Weighs the mean square distance from the start, which decides what the slacks leave open."""
_BROKEN = 1e-6
_IN_THE_WAY = 1e-2


class Limit(NamedTuple):
    subject: Constraint | Expr
    """A constraint, or a variable with a bound."""
    side: int
    """1 for an upper bound or a constraint's residual that may rise, and -1 for the opposite."""
    unit: float
    """Of its slack, in the model's units."""


class Shortfall(NamedTuple):
    limit: Limit
    distance: float
    """How far it has to move, in the model's units."""
    point: int | None
    """Of the mesh, where it presses most."""


class Elastic:
    def __init__(
        self, collocation: Collocation, scaling: Scaling, arguments: Mapping[str, Array]
    ) -> None:
        """`arguments` are those of the plain NLP."""
        self._collocation, self._scaling, self._own = collocation, scaling, arguments
        self.limits: list[Limit] = []
        self._entries: list[tuple[Indices, Array]] = []
        """For each slack, its rows and its factors in them."""
        self._add_constraints()
        self._bounded, self._sides = self._add_bounds()

    def _add_constraints(self) -> None:
        functions, scaling = self._collocation.functions, self._scaling
        for k, relation in enumerate((*functions.along, *functions.once)):
            if isinstance(relation, Constraint):
                rows = np.flatnonzero(self._collocation.row_relations == k)
                unit = 1 / float(scaling.rows[rows].max())
                for side in (1, -1)[: 1 + (relation.relation == "=")]:
                    self.limits.append(Limit(relation, side, unit))
                    self._entries.append((rows, -side * unit * scaling.rows[rows]))

    def _add_bounds(self) -> tuple[Indices, Indices]:
        """They become rows after the NLP's own. Returns the entry and the side of each."""
        functions, own = self._collocation.functions, self._own
        owners, first = self._collocation.layout.owners, len(own["lbg"])
        columns, sides = [np.empty(0, int)], [np.empty(0, int)]
        for s in (*functions.states, *functions.reduction.algebraic):
            movable = (owners == functions.slot[s]) & (own["lbx"] < own["ubx"])
            for side, name in ((-1, "lbx"), (1, "ubx")):
                if len(entries := np.flatnonzero(movable & np.isfinite(own[name]))):
                    self.limits.append(Limit(s, side, self._scaling.variables[functions.slot[s]]))
                    rows, first = first + np.arange(len(entries)), first + len(entries)
                    self._entries.append((rows, np.full(len(entries), -side, float)))
                    columns.append(entries)
                    sides.append(np.full(len(entries), side))
        return np.concatenate(columns), np.concatenate(sides)

    @cached_property
    def nlp(self) -> Nlp:
        nlp = self._collocation.nlp
        size, height, slacks = nlp.counts["variables"], nlp.counts["constraints"], len(self.limits)
        rows, factors = (np.concatenate([[], *each]) for each in zip(*self._entries, strict=True))
        owners = np.repeat(np.arange(slacks), [len(each) for each, _ in self._entries])
        shape = height + len(self._bounded), slacks
        by_slacks = csc_matrix((factors, (rows.astype(int), owners)), shape)
        picks = vstack([csc_matrix((height, size)), csc_matrix(eye_array(size))[self._bounded]])
        linear = ca.DM(csc_matrix(hstack([picks, by_slacks])).sorted_indices())
        w, p = ca.MX.sym("x", size + slacks), ca.MX.sym("p", nlp.problem["p"].numel())
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", shape[0])
        x, weight = w[:size], _PROXIMITY / size
        move = x - ca.DM(self._own["x0"].tolist())
        g = ca.vertcat(nlp.values(x, p)[1], ca.MX.zeros(len(self._bounded))) + linear @ w
        jacobian = nlp.derivatives["jac_g"](x, p)[1]
        hessian = nlp.derivatives["hess_lag"](x, p, 0, lam_g[:height])
        expressions = wrapped(
            {"x": w, "p": p, "f": COST * ca.sum1(w[size:]) + weight * ca.sumsqr(move), "g": g},
            (lam_f, lam_g),
            ca.vertcat(2 * weight * move, COST * ca.DM.ones(slacks)),
            ca.diagcat(jacobian, ca.MX(len(self._bounded), slacks)) + linear,
            ca.diagcat(hessian + 2 * weight * lam_f * ca.DM.eye(size), ca.MX(slacks, slacks)),
        )
        return Nlp(expressions, nlp)

    def arguments(self) -> dict[str, Array]:
        """The slacks begin large enough for the start."""
        own, bounded, upper = self._own, self._bounded, self._sides > 0
        lbx, ubx = own["lbx"].copy(), own["ubx"].copy()
        lbg = np.append(own["lbg"], np.where(upper, -np.inf, lbx[bounded]))
        ubg = np.append(own["ubg"], np.where(upper, ubx[bounded], np.inf))
        lbx[bounded[~upper]], ubx[bounded[upper]] = -np.inf, np.inf
        g = self._collocation.nlp.jacobian({"x": own["x0"], "p": own["p"]})["g"]
        g = np.nan_to_num(np.append(g, own["x0"][bounded]))
        misses = np.clip(g, lbg, ubg) - g
        slacks = np.array([(misses[rows] / by).max(initial=0) for rows, by in self._entries])
        found = {"x0": np.append(own["x0"], slacks), "p": own["p"], "lbg": lbg, "ubg": ubg}
        return found | {"lbx": np.append(lbx, 0 * slacks), "ubx": np.append(ubx, slacks + np.inf)}

    def shortfalls(
        self, x: Array, multipliers: Mapping[str, Array]
    ) -> tuple[list[Shortfall], list[Shortfall]]:
        """At its optimum: the limits that must all move, and those that could each move instead.

        The latter hold only to first order, and include the bounds of inputs and free parameters.
        """
        functions, layout = self._collocation.functions, self._collocation.layout
        slacks, on_rows = x[layout.size :], np.abs(multipliers["lam_g0"])
        needed, forces, points = [], [], np.zeros(layout.size, int)
        points[layout.columns[::-1].ravel()] = np.arange(layout.mesh.size)[::-1].repeat(
            len(layout.slot)
        )
        for limit, slack, (rows, by) in zip(self.limits, slacks, self._entries, strict=True):
            point = int(on_rows[rows].argmax()) if len(rows) > 1 else None
            if point is not None and not isinstance(limit.subject, Constraint):
                point = int(points[self._bounded[rows[point] - len(self._own["lbg"])]])
            if slack > _BROKEN:
                needed.append(Shortfall(limit, float(slack * limit.unit), point))
            elif getattr(limit.subject, "relation", "") != "=":
                forces.append((limit, on_rows[rows] @ np.abs(by), point))
        on_bounds = multipliers["lam_x0"][: layout.size] * (self._own["lbx"] < self._own["ubx"])
        for s in (*functions.controls, *functions.free):
            own, unit = on_bounds[layout.owners == functions.slot[s]], self._scaling.variables
            for side in (-1, 1):
                force = np.maximum(side * own, 0).sum()
                forces.append((Limit(s, side, unit[functions.slot[s]]), force, None))
        total = COST * slacks.sum()
        others = [
            Shortfall(limit, float(limit.unit * total / force), point)
            for limit, force, point in sorted(forces, key=lambda each: -each[1])
            if force > _IN_THE_WAY * COST
        ]
        return needed, others if needed else []
