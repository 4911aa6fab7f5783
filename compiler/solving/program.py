"""A reduced problem with all that serves it on any mesh."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property, partial

import numpy as np

from modelc.backends.accuracy.estimate import Estimator
from modelc.backends.algebraic.block_solver import BlockSolver, Effort, start_values
from modelc.backends.algebraic.newton import at_points
from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.timeline import Timeline
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.nlp.sensitivity import Sensitivities
from modelc.backends.nlp.variation import Variations
from modelc.backends.verification.residuals import Bounds, bounded
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values, is_array
from modelc.ir.expr import Expr
from modelc.passes.elimination.pivots import PivotRule
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.fitting import Target
from modelc.solving.faults import BOUND_SLACK, Faults
from modelc.solving.restatement import Restatement

_RANGES = 100
_SHARP = 2e-5
_SMALL, _PROBE = 1e-3, 1e-3
_SLIVER = 1e-5
"""Of the horizon."""
_UNNOTICED = 1e-7
"""Of a state's scale."""


class Program:
    def __init__(
        self,
        restatement: Restatement,
        reduction: Reduction,
        timeline: Timeline,
        recorded: Collection[Expr],
        targets: Sequence[Target],
        values: Values,
    ) -> None:
        self.restatement, self.reduction, changes = restatement, reduction, restatement.changes
        self.dae = dae = restatement.written
        restated = bool(changes.rounded), set(changes.bisected.values())
        self._functions = partial(PointFunctions, reduction, timeline, recorded, targets, *restated)
        self.functions = functions = self._functions()
        self._plain: Program | None = None
        self.stamp = object()
        """Lets a result say which program made it, without keeping that alive."""
        self.smoothness = functions.smoothness
        self.faults = Faults(restatement.dae, functions)
        self._deferred = BlockSolver(dae.model, reduction.deferred)
        self.iterated = self._deferred.iterated
        """The variables outside the NLP that `complete` needs a start for."""
        self._declared_starts = start_values(dae.model, self.iterated, values)[1]
        outside = {p.variable for p in reduction.assignments}
        outside.update(s for block in reduction.deferred for s in block.variables)
        self.unguarded = [v for v in bounded(dae.model) if v.symbol in outside]
        """The bounded variables that the NLP knows nothing of."""
        self._unguarded_bounds = Bounds(self.unguarded)

    @property
    def with_free_ends(self) -> Program:
        """The same problem, for meshes in which the NLP chooses switching times."""
        if self.functions.moving:
            return self
        twin = copy(self)
        for cached in ("estimator", "variations", "sensitivities"):
            vars(twin).pop(cached, None)
        twin.functions, twin._plain = self._functions(free_ends=True), self
        return twin

    @property
    def plain(self) -> Program:
        return self._plain or self

    def is_sharp(self, rounding: float) -> bool:
        """Whether rounding leaves the cost as it is. A lifted kink only relaxes the problem."""
        return rounding <= _SHARP or not self.smoothness.corners

    @cached_property
    def counts(self) -> dict[str, int]:
        return self.reduction.counts() | {"inputs": len(self.dae.model.of_kind("input"))}

    @cached_property
    def estimator(self) -> Estimator:
        slacks = [*self.restatement.slacks, *self.restatement.lifted]
        return Estimator(self.functions, self.dae.model, slacks, self.complete, self.iterated)

    @cached_property
    def variations(self) -> Variations:
        return Variations(self.functions)

    @cached_property
    def sensitivities(self) -> Sensitivities:
        return Sensitivities(self.functions)

    def suits(self, values: Values, proven_only: bool) -> bool:
        """Whether the eliminations are right for other parameter values too."""
        rule = PivotRule(self.dae.model, values, proven_only=proven_only)
        return all(map(rule.still_allows, self.reduction.assignments))

    def complete(self, values: Values) -> list[Expr]:
        """Adds the variables that the NLP lacks. Returns those that could not be computed."""
        self.functions.assign(values)
        points = len(values[TIME])
        if self.reduction.deferred:
            for s in (s for block in self.reduction.deferred for s in block.variables):
                if is_array(values[s]) and len(values[s]) != points:
                    values[s] = 0.0  # only a fallback, where its equation has no value
        given = self._declared_starts | {s for s in self.iterated if is_array(values[s])}
        failed = self._deferred.solve(values, points, given)
        return [s for block in failed for s in block.variables]

    def settle(self, curves: Curves, scales: Array) -> None:
        """Solves the equations as written at the points where the NLP leaves them loose.

        At an opening, nothing presses a slack on its kink. In a sliver of an element, a derivative
        is the quotient of two tiny numbers, and is replaced where the states cannot tell.
        """
        values, mesh = curves.values, curves.mesh
        openings = ~mesh.is_node & self.restatement.changes_equations
        slivers = mesh.point_lengths < _SLIVER * mesh.horizon
        if not len(where := np.flatnonzero(openings | slivers)):
            return
        points, unknowns = at_points(values, where), self.dae.model.unknowns
        self.dae.solver.solve(points, len(where), set(unknowns), Effort.FOLLOW)
        harmless = np.ones(len(where), bool)
        for s, scale in zip(self.functions.derivatives, scales, strict=False):
            change = np.abs(points[s] - values[s][where]) * mesh.point_lengths[where]
            harmless &= change <= _UNNOTICED * scale
        taken = openings[where] | harmless
        for s in unknowns:
            values[s] = np.full(mesh.size, values[s])
            values[s][where[taken]] = np.broadcast_to(points[s], where.shape)[taken]

    def small_sizes(self, values: Values, scales: Array) -> dict[Expr, float]:
        """If some variables are far below 1, how far each one moves with the NLP's."""
        functions, rate = self.functions, 1 / np.ptp(values[TIME])
        if scales[:-1].min(initial=1) > _SMALL:
            return {}
        sizes = {
            s: size * rate**s.order for s, size in zip(functions.decided, scales, strict=False)
        }
        shares = _PROBE * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        moved = values | {s: values[s] + k * sizes[s] for s, k in zip(sizes, shares, strict=True)}
        functions.assign(moved)
        for s in (pivot.variable for pivot in self.reduction.assignments):
            sizes[s] = np.abs(moved[s] - values[s]).max() / _PROBE
        peaks = ((s, max(size, np.abs(values[s]).max())) for s, size in sizes.items())
        return {s: size for s, size in peaks if size > 0 and not s.order}

    def out_of_bounds(self, values: Values, slack: float = BOUND_SLACK) -> list[Expr]:
        sizes = self._unguarded_bounds(values, len(values[TIME]), _RANGES).max(axis=1)
        return [v.symbol for v, size in zip(self.unguarded, sizes, strict=True) if size > slack]
