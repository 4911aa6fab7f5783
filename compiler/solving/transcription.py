"""One built NLP with its solver, and where a run of it begins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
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
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.solving.program import Program

_HORIZON_LEASH, _PARAMETER_LEASH = 10, 30


@dataclass(frozen=True, eq=False)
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
        program: Program,
        mesh: Mesh,
        values: Values,
        data: Data,
        ipopt: Mapping[str, Any],
        hurried: bool = False,
    ) -> Transcription:
        collocation = Collocation(program.functions, mesh, values, data, hurried)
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


class Leash(IntEnum):
    """What is kept near its guess for one run, since far from feasibility it could run away."""

    NONE = 0
    HORIZON = 1
    ALL = 2
    """The free parameters too."""


class Start(NamedTuple):
    """Where a run begins. `values` holds the guess, the parameters and the recorded inputs."""

    transcription: Transcription
    values: Values
    scaling: Scaling
    x: Array
    multipliers: Mapping[str, Array] = {}
    pins: Mapping[Expr, float] = {}
    """Replacements for fixed start values."""
    origin: Origin = Origin.FAR
    leash: Leash = Leash.NONE
    patient: bool = False
    """Whether the run goes on although it looks hopeless."""
    pivoting: bool = False
    """Whether MUMPS makes all of its steps."""
    correctable: bool = False
    """Whether it is an optimum of this NLP for other numbers, which Newton's method may mend."""

    @property
    def curves(self) -> Curves:
        transcription = self.transcription
        return Curves(transcription.mesh, self.values, transcription.program.functions.states)

    def arguments(self) -> dict[str, Array]:
        collocation = self.transcription.collocation
        bounds = collocation.bounds(self.values, self.scaling, self.pins)
        for column, (low, high) in self.leashes().items():
            if low < bounds["ubx"][column] and high > bounds["lbx"][column]:
                bounds["lbx"][column] = max(bounds["lbx"][column], low)
                bounds["ubx"][column] = min(bounds["ubx"][column], high)
        x0 = np.clip(self.x, bounds["lbx"], bounds["ubx"])
        return {"x0": x0, "p": collocation.p(self.values, self.scaling), **bounds}

    def leashes(self) -> dict[int, tuple[float, float]]:
        """For entries of the decision vector, their scaled limits."""
        found = {}
        for k, s in enumerate(self.transcription.program.functions.free if self.leash else ()):
            if s is FINAL_TIME:
                horizon = self.transcription.mesh.horizon / self.scaling.variables[-1]
                start = self.x[k] - horizon
                found[k] = start + horizon / _HORIZON_LEASH, start + horizon * _HORIZON_LEASH
            elif self.leash is Leash.ALL and s is not START_TIME:
                found[k] = self.x[k] - _PARAMETER_LEASH, self.x[k] + _PARAMETER_LEASH
        return found

    def strained(self, x: Array) -> list[Expr]:
        """The free parameters that are at the ends of their leashes."""
        free = self.transcription.program.functions.free
        ends = self.leashes().items()
        return [free[k] for k, own in ends if np.isclose(x[k], own, 0, 1e-3).any()]
