"""One run of IPOPT, and what its point is worth."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelc.backends.accuracy.estimate import Estimate
from modelc.backends.meshes.curves import Curves, measured_places, recorded_values
from modelc.backends.nlp.collocation import Collocation
from modelc.backends.nlp.duals import Duals
from modelc.backends.nlp.sensitivity import Optimum
from modelc.backends.solvers.ipopt import PLUNGED, Run
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.solving.assessment import Assessment
from modelc.solving.program import Program
from modelc.solving.transcription import Start


class Step(NamedTuple):
    """A run that is about to be made."""

    reason: str
    """A code, which docs/internals/solving.md explains."""
    detail: str
    start: Start
    supersedes: bool = False
    """Whether it improves on the run before, whose answer should then not be used."""


@dataclass(frozen=True, eq=False)
class Attempt:
    step: Step
    run: Run
    curves: Curves
    lost: list[Expr]
    """The variables that could not be computed from the NLP's."""
    objective: float
    assessment: Assessment
    in_order: bool
    """Whether the mesh has the ends that the free parameters now ask for."""
    drift: float
    gap: float
    """The share of the cost that could still be gained."""
    shrunk: bool
    """Whether a state has turned out so far below its scale that its error may matter."""
    strained: list[Expr]
    """The free parameters that ended on a leash."""
    refinements: int
    """How many came before it."""

    @property
    def optimal(self) -> bool:
        return self.assessment.status == "optimal"

    @property
    def values(self) -> Values:
        return self.curves.values

    @property
    def program(self) -> Program:
        return self.step.start.transcription.program

    @property
    def collocation(self) -> Collocation:
        return self.step.start.transcription.collocation

    @cached_property
    def optimum(self) -> Optimum:
        start = self.step.start
        arguments = start.values, start.scaling, start.pins, self.run.x, self.run.multipliers
        return Optimum(self.collocation, self.curves, *arguments)

    @cached_property
    def duals(self) -> Duals:
        scaling = self.step.start.scaling
        return Duals.of(self.collocation, self.curves.mesh, scaling, self.run.multipliers)

    @cached_property
    def costates(self) -> Array:
        return self.program.sensitivities.costates(self.optimum)

    @cached_property
    def estimate(self) -> Estimate:
        scales, data = self.step.start.scaling.variables, self.collocation.data
        return self.program.estimator(self.curves, data, scales, self.costates)

    @property
    def unbounded(self) -> bool:
        """Whether the cost fell without end at points that were nearly feasible."""
        return self.run.status == PLUNGED

    @property
    def infeasibility(self) -> float:
        return self.run.history["inf_pr"][-1] if self.run.iterations else np.inf

    @property
    def cost_noise(self) -> float:
        """Costs that differ by less are the same to IPOPT."""
        return 1e-4 / self.step.start.scaling.cost

    def finite(self) -> Curves:
        """Its point, with the guess wherever that has no value."""
        guess = self.step.start.values
        values = {
            s: v
            if np.isfinite(v).all()
            else np.asarray(np.where(np.isfinite(v), v, guess.get(s, 0.0)))[()]
            for s, v in self.values.items()
        }
        return self.curves._replace(values=values)

    def to_json(self) -> dict[str, str | float]:
        return {
            "reason": self.step.reason,
            "detail": self.step.detail,
            "status": self.assessment.status,
            "ipopt": self.run.status,
            "linear_solver": self.run.linear_solver,
            "iterations": self.run.iterations,
            "elements": self.curves.mesh.elements,
            "objective": self.objective,
            "gap": self.gap,
            "seconds": self.run.seconds,
        }


def drift_from_data(collocation: Collocation, curves: Curves) -> float:
    """The relative error of following the data to first order, as the points moved in time."""
    found = [0.0]
    for s, exact in recorded_values(curves.mesh, collocation.data).items():
        found.append(np.abs(exact - curves.values[s]).max() / (np.abs(exact).max() or 1))
    for measured, built in zip(
        collocation.data.measured, collocation.sampling.measured, strict=True
    ):
        mesh, places = curves.mesh, measured_places(curves.mesh, measured)
        shift = np.abs(mesh.times_at(places) - mesh.times_at(built)) / mesh.lengths[built.elements]
        found.append(shift.max(initial=0) ** 2)
    return float(max(found))
