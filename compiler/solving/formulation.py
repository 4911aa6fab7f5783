"""The immutable values that a run is made from: a formulation, its NLP, and a start on that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.shifting import Shift
from modelc.backends.numerics.measurements import Data
from modelc.backends.solvers.ipopt import Ipopt, Origin
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.solving.program import Program

_HORIZON_RADIUS, _PARAMETER_RADIUS = 10, 30
"""A factor on the horizon, and a number of a parameter's scales."""
_LEAST_HORIZON = 0.7


class Formulation(NamedTuple):
    program: Program
    """It knows the variables that are kept and the kinks that are rounded."""
    mesh: Mesh
    rounding: float = 0.0
    """The share of its size over which each of those kinks is rounded."""


@frozen
class Transcription:
    program: Program
    collocation: Collocation
    ipopt: Ipopt
    stamp: object = field(default_factory=object)
    """Lets a result say which NLP made it, without keeping that alive."""
    _last_shift: list[tuple[Mesh, float, Shift]] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        formulation: Formulation,
        values: Values,
        data: Data,
        ipopt: Mapping[str, Any],
    ) -> Transcription:
        program, mesh, _ = formulation
        collocation = Collocation(program.functions, mesh, values, data)
        return cls(program, collocation, Ipopt(collocation.nlp, ipopt))

    def on(self, mesh: Mesh, values: Values, data: Data) -> Transcription | None:
        """The same NLP for another mesh and other data, if it can serve them."""
        collocation = self.collocation.on(mesh, values, data)
        if collocation is self.collocation:
            return self
        return replace(self, collocation=collocation) if collocation else None

    def shift(self, share: float) -> Shift:
        """By this share of the horizon. A controller asks for the same one in every step."""
        for mesh, last, shift in self._last_shift:
            if abs(share - last) < 1e-12 and (mesh is self.mesh or mesh.same_points(self.mesh)):
                return shift
        self._last_shift[:] = [(self.mesh, share, shift := Shift(self.collocation, share))]
        return shift

    @property
    def mesh(self) -> Mesh:
        return self.collocation.mesh

    def counts(self) -> tuple[dict[str, int], dict[str, int]]:
        """Of the DAE and of the NLP."""
        return dict(self.program.counts), dict(self.collocation.nlp.counts)


class TrustRegion(IntEnum):
    """What is kept near its guess for one run, since far from feasibility it could run away."""

    NONE = 0
    HORIZON = 1
    ALL = 2
    """The free parameters too, and the horizon may only grow: shrinking it eases the dynamics."""


class Start(NamedTuple):
    """Where a run begins. `values` holds the guess, the parameters and the recorded inputs."""

    transcription: Transcription
    rounding: float
    values: Values
    scaling: Scaling
    x: Array
    multipliers: Mapping[str, Array] = {}
    pins: Mapping[Expr, float] = {}
    """Replacements for fixed start values."""
    origin: Origin = Origin.FAR
    region: TrustRegion = TrustRegion.NONE
    centre: Array | None = None
    """Of the trust region, if that is not `x`."""
    mumps: bool = False
    """Whether MUMPS factorizes, in the place of our own solver."""

    @property
    def formulation(self) -> Formulation:
        return Formulation(self.transcription.program, self.transcription.mesh, self.rounding)

    @property
    def curves(self) -> Curves:
        transcription = self.transcription
        return Curves(transcription.mesh, self.values, transcription.program.functions.states)

    def arguments(self) -> dict[str, Array]:
        collocation = self.transcription.collocation
        bounds = collocation.bounds(self.values, self.scaling, self.pins)
        for column, (low, high) in self._region().items():
            if low < bounds["ubx"][column] and high > bounds["lbx"][column]:
                bounds["lbx"][column] = max(bounds["lbx"][column], low)
                bounds["ubx"][column] = min(bounds["ubx"][column], high)
        x0 = np.minimum(np.maximum(self.x, bounds["lbx"]), bounds["ubx"])
        p = collocation.p(self.values, self.scaling)
        return {"x0": x0, "p": p, **bounds, **self.multipliers}

    def _region(self) -> dict[int, tuple[float, float]]:
        """For entries of the decision vector, their scaled limits."""
        found, x = {}, self.x if self.centre is None else self.centre
        for k, s in enumerate(self.transcription.program.functions.free if self.region else ()):
            if s is FINAL_TIME:
                horizon = self.transcription.mesh.horizon / self.scaling.variables[-1]
                start = x[k] - horizon
                least = _LEAST_HORIZON if self.region is TrustRegion.ALL else 1 / _HORIZON_RADIUS
                found[k] = start + horizon * least, start + horizon * _HORIZON_RADIUS
            elif self.region is TrustRegion.ALL and s is not START_TIME:
                found[k] = x[k] - _PARAMETER_RADIUS, x[k] + _PARAMETER_RADIUS
        return found

    def confined(self, x: Array) -> list[Expr]:
        """The free parameters that are on the edge of the trust region."""
        free = self.transcription.program.functions.free
        return [
            free[k] for k, own in self._region().items() if np.isclose(x[k], own, 0, 1e-3).any()
        ]
