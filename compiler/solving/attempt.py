"""One run of IPOPT, and what its point is worth."""

from copy import copy
from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelc.backends.accuracy.estimate import Estimate
from modelc.backends.meshes.curves import Curves, measured_places, recorded_values
from modelc.backends.nlp.collocation import Collocation
from modelc.backends.nlp.duals import Duals
from modelc.backends.nlp.scaling import COST
from modelc.backends.nlp.sensitivity import Optimum
from modelc.backends.solvers.runs import Ending, Run
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.solving.assessment import Assessment
from modelc.solving.formulation import Formulation, Start
from modelc.solving.program import Program

WINDOW = 30


class Reason(StrEnum):
    """Why a run is made. The values are those of the JSON, which the manual explains."""

    WARM = "warm"
    GUESS = "guess"
    COARSE = "rough"
    LIFT = "lift"
    HORIZON = "horizon"
    FEASIBILITY = "feasibility"
    PERSIST = "persist"
    OTHER_START = "again"
    MUMPS = "pivot"
    KEEP = "keep"
    WIDEN = "unleash"
    OUTGROWN = "plunge"
    PHASES = "phases"
    DATA = "data"
    ROUND = "round"
    SHARPEN = "sharpen"
    UNWRAP = "unwrap"
    BRANCH = "branch"
    RESCALE = "rescale"
    REFINE = "refine"


class Step(NamedTuple):
    """A run that is about to be made."""

    reason: Reason
    detail: str
    start: Start
    allowance: int = 300
    window: int = WINDOW
    """It may take `allowance` iterations in all, and `window` in a row without progress."""
    newton: bool = False
    """Whether it starts at an optimum for other numbers or points, which Newton may correct."""

    @property
    def elastic(self) -> bool:
        return self.reason is Reason.FEASIBILITY


@frozen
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

    @property
    def optimal(self) -> bool:
        return self.assessment.status == "optimal"

    @property
    def solved(self) -> bool:
        """Whether it is a verified optimum of its NLP, which may not yet be the user's problem."""
        return self.optimal or not (self.assessment.final or self.step.elastic)

    @property
    def rank(self) -> tuple[int, float]:
        """The better answer is the lesser. Among optima, the stages of the loop decide."""
        told = self.run.ending not in (
            Ending.STALLED,
            Ending.SLOW,
            Ending.INACCURATE,
            Ending.OUTGROWN,
        )
        if self.solved:
            return 1 - self.optimal, 0.0
        return 2 + 2 * self.curves.mesh.coarse + (not told), self.run.infeasibility

    @property
    def start(self) -> Start:
        return self.step.start

    @property
    def formulation(self) -> Formulation:
        """With the mesh as it has moved."""
        return self.start.formulation._replace(mesh=self.curves.mesh)

    @property
    def values(self) -> Values:
        return self.curves.values

    @property
    def program(self) -> Program:
        return self.start.transcription.program

    @property
    def collocation(self) -> Collocation:
        return self.start.transcription.collocation

    @cached_property
    def optimum(self) -> Optimum:
        start = self.start
        arguments = start.values, start.scaling, start.pins, self.run.x, self.run.multipliers
        return Optimum(self.collocation, self.curves, *arguments)

    @cached_property
    def duals(self) -> Duals:
        scaling = self.start.scaling
        return Duals.of(self.collocation, self.curves.mesh, scaling, self.run.multipliers)

    @cached_property
    def costates(self) -> Array:
        return self.program.sensitivities.costates(self.optimum)

    @cached_property
    def estimate(self) -> Estimate:
        scales, data = self.start.scaling.variables, self.collocation.data
        return self.program.estimator(self.curves, data, scales, self.costates)

    @property
    def meets_singular_states(self) -> bool:
        return bool(self.program.faults.vanishing_pivots(self.finite().values))

    @property
    def may_need_projection(self) -> bool:
        """Whether the choice of states could be why it has failed."""
        can_degrade = self.program.dae.structure.chooser.can_degrade
        return can_degrade and (
            self.assessment.status == "infeasible" or self.meets_singular_states
        )

    @property
    def cost_size(self) -> float:
        """How much the cost can change, or its value if that is less."""
        return min(abs(self.objective) + self.cost_noise, COST / self.start.scaling.cost)

    @property
    def cost_noise(self) -> float:
        """Costs that differ by less are the same to IPOPT."""
        return 1e-4 / self.start.scaling.cost

    def without_nlp(self) -> "Attempt":
        """For what a result computes on demand, so that it keeps no solver's memory alive."""
        collocation, transcription = copy(self.collocation), copy(self.start.transcription)
        del collocation.nlp, collocation.placements
        vars(transcription).update(collocation=collocation, ipopt=None, _last_shift=[])
        step = self.step._replace(start=self.start._replace(transcription=transcription))
        return replace(self, step=step)

    def finite(self) -> Curves:
        """Its point, with the guess wherever that has no value."""
        guess = self.start.values
        values = {
            s: v
            if np.isfinite(v).all()
            else np.asarray(np.where(np.isfinite(v), v, guess.get(s, 0.0)))[()]
            for s, v in self.values.items()
        }
        return self.curves._replace(values=values)

    def to_json(self) -> dict[str, str | float]:
        return {
            "reason": self.step.reason.value,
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
