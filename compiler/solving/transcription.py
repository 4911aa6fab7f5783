"""One built NLP with its solver: runs it, and recovers every variable."""

from collections.abc import Container, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.algebraic.block_solver import BlockSolver, start_values
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.ipopt import Ipopt, Origin, Progress, Run
from modelc.backends.nlp.mesh import Mesh
from modelc.backends.nlp.smoothness import Smoothness
from modelc.backends.verification.residuals import Bounds, bounded
from modelc.ir.evaluate import Array, Values, is_array
from modelc.ir.expr import Expr
from modelc.passes.elimination.pivots import PivotRule
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.timed import timed_positions, timed_values
from modelc.pipeline import Dae
from modelc.solving.faults import BOUND_SLACK, Faults


class Start(NamedTuple):
    """Where a run begins. `values` holds the guess, the parameters and the recorded inputs."""

    values: Values
    scaling: Scaling
    x: Array
    multipliers: Mapping[str, Array]
    pins: Mapping[Expr, float]
    """Replacements for fixed start values."""
    near: bool = False
    """Whether the guess is thought to be near the optimum."""

    @property
    def origin(self) -> Origin:
        return Origin.WARM if self.multipliers else Origin.NEAR if self.near else Origin.FAR


class Transcription:
    def __init__(
        self,
        dae: Dae,
        reduction: Reduction,
        mesh: Mesh,
        values: Values,
        holds: Mapping[Expr, int],
        recorded: Container[Expr],
        ipopt: Mapping[str, Any],
    ) -> None:
        self.dae, self.reduction, self.mesh = dae, reduction, mesh
        self.stamp = object()
        """Lets a result say which transcription made it, without keeping that alive."""
        self.collocation = Collocation(
            reduction,
            mesh,
            timed_positions(dae.model, values, timed_values(dae.model)),
            holds,
            recorded,
        )
        self.smoothness = Smoothness(self.collocation)
        self.faults = Faults(dae, self.collocation)
        self._ipopt = Ipopt(self.collocation.nlp, ipopt)
        self._deferred = BlockSolver(dae.model, reduction.deferred)
        self._iterated = self._deferred.iterated
        self._declared_starts = start_values(dae.model, self._iterated, values)[1]
        outside = {p.variable for p in reduction.assignments}
        outside.update(s for block in reduction.deferred for s in block.variables)
        self.unguarded = [v for v in bounded(dae.model) if v.symbol in outside]
        """The bounded variables that the NLP knows nothing of."""
        self._unguarded_bounds = Bounds(self.unguarded)

    def suits(self, values: Values, proven_only: bool) -> bool:
        """Whether what was built is right for other parameter values too."""
        rule = PivotRule(self.dae.model, values, proven_only=proven_only)
        timed = self.collocation.timed
        positions = timed_positions(self.dae.model, values, timed)
        in_place = all(abs(positions[node] - old) < 1e-12 for node, old in timed.items())
        return in_place and all(map(rule.still_allows, self.reduction.assignments))

    def arguments(self, start: Start) -> dict[str, Array]:
        bounds = self.collocation.bounds(start.values, start.scaling.variables, start.pins)
        x0 = np.clip(start.x, bounds["lbx"], bounds["ubx"])
        return {"x0": x0, "p": self.collocation.p(start.values, start.scaling), **bounds}

    def prepare(self, start: Start) -> None:
        self._ipopt.prepare(start.origin)

    def run(self, start: Start, progress: Progress | None) -> Run:
        return self._ipopt.run(
            self.arguments(start) | dict(start.multipliers), start.origin, progress
        )

    def recover(self, x: Array, start: Start) -> tuple[Values, list[Expr]]:
        """The DAE's symbols at the mesh points, and those of them that could not be computed."""
        values = self.collocation.unpack(x, start.values, start.scaling.variables)
        given = self._declared_starts | {s for s in self._iterated if is_array(values[s])}
        lost = self._deferred.solve(values, self.mesh.size, given)
        return values, [s for block in lost for s in block.variables]

    def out_of_bounds(self, values: Values, slack: float = BOUND_SLACK) -> list[Expr]:
        sizes = self._unguarded_bounds(values, self.mesh.size).max(axis=1)
        return [v.symbol for v, size in zip(self.unguarded, sizes, strict=True) if size > slack]

    def counts(self) -> tuple[dict[str, int], dict[str, int]]:
        """Of the DAE and of the NLP."""
        return dict(self._counts[0]), dict(self._counts[1])

    @cached_property
    def _counts(self) -> tuple[dict[str, int], dict[str, int]]:
        nlp = self.collocation.nlp
        sizes = {
            "variables": self.collocation.layout.size,
            "constraints": nlp.problem["g"].numel(),
            "jacobian_nonzeros": nlp.jacobian_nonzeros,
            "hessian_nonzeros": nlp.hessian_nonzeros,
        }
        return self.reduction.counts(), sizes
