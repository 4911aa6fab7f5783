"""A reduced model as one function of a point, with its slopes: x' = f, 0 = g, y = h."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from modelc.backends.numerics.buffers import Buffered
from modelc.backends.numerics.symbolic import Translator
from modelc.ir.build import TIME, symbol
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr
from modelc.passes.elimination.schemes import Reduction


class Points(NamedTuple):
    """For each point, f, g and h in one column, and their slopes by x, z and what is varied."""

    values: Array
    slopes: Array


class Dynamics:
    def __init__(
        self, reduction: Reduction, varied: Sequence[Expr], outputs: Sequence[Expr], points: int = 1
    ) -> None:
        """The reduction is an integrator's. z is what it iterates on."""
        self.states, self.iterated = reduction.model.states, list(reduction.kept)
        self.unknowns, self._points = [*self.states, *self.iterated], points
        rows = [symbol(s.name, 1) for s in self.states]
        rows += [*(e.residual for e in reduction.residuals), *outputs]
        known = {TIME, *self.unknowns, *varied, *(p.variable for p in reduction.assignments)}
        used = Tape([*rows, *(p.assignment.value for p in reduction.assignments)]).inputs
        self.given = [TIME, *(s for s in used if s not in known)]
        """Time, the other inputs and the parameters."""
        translate = Translator(order=1)
        moving = translate.declare("v", [*self.unknowns, *varied])
        given = translate.declare("p", self.given)
        for pivot in reduction.assignments:
            translate.define(pivot.variable, pivot.assignment.value)
        values = ca.densify(translate.vector(rows))
        slopes = ca.jacobian(values, moving)
        self._shape, self._places = slopes.shape, np.array(slopes.sparsity().get_triplet(), int)
        one = ca.Function("point", [moving, given], [values, slopes.nz[:]], ["v", "p"], ["f", "J"])
        self._function = Buffered(one.map(points))

    def __call__(self, moving: Array, given: Array) -> Points:
        """A row of each for every point, or for the first few."""
        count, arguments = len(moving), {}
        for name, rows in (("v", moving), ("p", given)):
            if count < self._points:
                rows = np.concatenate([rows, np.repeat(rows[-1:], self._points - count, axis=0)])
            arguments[name] = rows.ravel()
        found, slopes = self._function(arguments), np.zeros((count, *self._shape))
        slopes[:, *self._places] = found["J"].reshape(self._points, -1)[:count]
        return Points(found["f"].reshape(self._points, -1)[:count], slopes)

    def state_space(self, point: Values, varied: Sequence[Expr]) -> Array:
        """[[A, B], [C, D]], with z eliminated by the implicit function theorem."""
        rows = ([[point[s] for s in own]] for own in ([*self.unknowns, *varied], self.given))
        slopes = self(*(np.array(each, float) for each in rows)).slopes[0]
        inner = np.arange(len(self.states), len(self.unknowns))
        by_inner, rest = slopes[:, inner], np.delete(slopes, inner, axis=1)
        rest = rest - by_inner @ np.linalg.solve(by_inner[inner], rest[inner])
        return np.asarray(np.delete(rest, inner, axis=0))
