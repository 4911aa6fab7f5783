"""Turns formulations into NLPs and guesses into starts. No solve changes a `Builder`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from modelc.backends.meshes.curves import Curves, recorded_values
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.phases import parted
from modelc.backends.meshes.planning import MeshOptions, Planner
from modelc.backends.meshes.timeline import Timeline
from modelc.backends.nlp.scaling import inferred_scaling, solution_scaling, solution_sizes
from modelc.backends.nlp.time_scale import time_scale
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.solvers.ipopt import precision_for
from modelc.backends.verification.residuals import bounded
from modelc.ir.build import TIME
from modelc.ir.evaluate import Values, is_array, spread_over
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.passes.formulation.fitting import target_of
from modelc.passes.formulation.time_dependence import TimeDependence
from modelc.passes.formulation.timed import require_placeable
from modelc.passes.formulation.windows import require_known_windows
from modelc.passes.intervals.bounds import limits
from modelc.passes.simplification.solvable import require_finite_parameters
from modelc.pipeline import Dae, Structure
from modelc.solving.assessment import Assessor
from modelc.solving.budget import Stopwatch
from modelc.solving.choices import Choices
from modelc.solving.formulation import Formulation, Start, Transcription
from modelc.solving.guessing import Guess, Guesser, Request, horizon
from modelc.solving.program import Program
from modelc.solving.restatement import Changes, Restatement

_COARSE_COST = 0.1
"""Fewer points have fewer barrier terms for the cost to outweigh."""
_LEAST_SHARE = 1e-2
"""Of a scale in the run before."""
_KNOTS = 15
_NEAR_BOUND, _ON_BOUND = 0.05, 1e-7
_NEAR_ZERO = 1e-4
"""Most bounds of zero come from types, and a decay towards one does not make it active."""


class Settings(NamedTuple):
    """What the user has chosen."""

    choices: Choices
    mesh: MeshOptions
    ipopt: Mapping[str, Any]


class Builder:
    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        request: Request,
        timing: Stopwatch,
        like: Mesh | None = None,
        kept: Mapping[Expr, str] = {},
    ) -> None:
        """Chooses the states, lays out a mesh `like` another, guesses and eliminates."""
        self.structure, self.settings, self.timing = structure, settings, timing
        self._built: WeakValueDictionary[object, Transcription] = WeakValueDictionary()
        guesser = Guesser(structure, request)
        with timing("guess"):
            dae = guesser.first_dae()
            self.warnings = dae.vet(request.parameters)
            guess = self._plan(dae, guesser, like)
            if selection := guesser.better_states(dae, guess.curves.values):
                guess = self._plan(Dae.of(structure, selection), guesser, like)
        with timing("build"):
            self.assessor = Assessor(self._dae, self._targets)
        program = self._program(Changes(kept), guess.curves, request.data, guess.given)
        self._duration = None
        if request.open_horizon:
            with timing("guess"):
                self._duration = time_scale(program.functions, guess.curves)
                guess = next(self._candidates(request, like)) if self._duration else guess
        self._planned, values = (request, guess), guess.curves.values
        self.formulation = Formulation(program, guess.curves.mesh)
        """That of the last optimum, on which the next solve begins."""
        self._home = values, request.data
        self._built_for = {
            v.symbol: values[v.symbol]
            for v in self._dae.model.of_kind("parameter")
            if v.symbol in values and not v.solved_for
        }
        self.transcription = self.transcribe(self.formulation, *self._home)

    @cached_property
    def transcription(self) -> Transcription:
        """Of `formulation`."""
        return self.transcribe(self.formulation, *self._home)

    def _plan(self, dae: Dae, guesser: Guesser, like: Mesh | None) -> Guess:
        variables, request = dae.structure.flat.variables, guesser.request
        require_placeable(dae.model, request.parameters, within=False)
        require_known_windows(dae.model, dae.blocks, request.data.recorded)
        self._dae, self._targets = (
            dae,
            [
                target_of(variables[each.name], each.deviation, dae.resolved)
                for each in request.data.measured
            ],
        )
        dependence = TimeDependence(dae.model, dae.blocks, (t.value for t in self._targets))
        self.planner = Planner(Timeline(dae.model, dependence), self.settings.mesh)
        return next(self._candidates(request._replace(open_horizon=False), like, guesser))

    def _candidates(
        self, request: Request, like: Mesh | None, guesser: Guesser | None = None
    ) -> Iterator[Guess]:
        values = request.parameters
        if request.open_horizon and self._duration:
            values = self.with_free(values, {FINAL_TIME: values[START_TIME] + self._duration})
        values = parted(self.planner, values, request.data, first_guess=True)
        require_placeable(self._dae.model, values)
        if not guesser or values is not request.parameters:
            guesser = Guesser(self.structure, request._replace(parameters=values))
        mesh = self.planner.mesh(values, request.data, like)
        return guesser.candidates(self._dae, mesh, self._targets)

    def _program(self, changes: Changes, guess: Curves, data: Data, given: bool = False) -> Program:
        """A guess that is `given` is taken to be near the optimum."""
        with self.timing("compile"):
            restatement = Restatement.of(self._dae, guess, data, changes)
            values = restatement.completed(guess, 0, []).values
            reaching = _reaching_bounds(self._dae, values, given)
            keep = dict.fromkeys(reaching, "the guess reaches its bound")
            keep |= {s: "it is measured" for t in self._targets for s in t.value.symbols}
            keep |= changes.kept
            reduction = self.settings.choices.reduce(restatement.dae, values, keep)
        with self.timing("build"):
            timeline = self.planner.timeline
            return Program(restatement, reduction, timeline, data.recorded, self._targets, values)

    def adapted(self, request: Request) -> Builder:
        """This one, unless the request's parameter values change the structure."""
        values, program = request.parameters, self.formulation.program
        if self._built_for.items() <= values.items():
            return self
        horizon(values, self.structure.flat)
        require_finite_parameters(self.structure.system.model, values)
        if not self.planner.timeline.moving:
            require_placeable(self._dae.model, values)
        if (
            self.structure.holds_for(values)
            and program.suits(values, self.settings.choices.options.proven_pivots)
            and program.restatement.holds_for(values, request.data)
        ):
            return self
        with self.timing("compile"):
            structure = self.structure.rebuilt(values)
        like, kept = self.formulation.mesh, program.restatement.changes.kept
        return Builder(structure, self.settings, request, self.timing, like, kept)

    def projected(self, request: Request) -> Builder:
        with self.timing("compile"):
            structure = self.structure.projected()
        return Builder(structure, self.settings, request, self.timing, self.formulation.mesh)

    def moved_to(self, start: Start, formulation: Formulation, data: Data) -> Builder:
        """One whose solves begin with the formulation in which the run from this start ended."""
        twin, (program, mesh, rounding) = copy(self), formulation
        twin.formulation = Formulation(program.plain, mesh.without_free_ends(), rounding)
        twin._home, twin.transcription = (start.values, data), start.transcription
        if mesh.has_free_ends:
            del twin.transcription
        return twin

    def known(self, values: Values) -> Values:
        """The parameters that the NLP does not decide."""
        return {s: values[s] for s in self._built_for}

    def with_free(self, values: Values, changes: Values) -> Values:
        """The parameters, with other values for free ones as far as their bounds allow."""
        variables = self._dae.model.variables
        inside = {
            s.name: np.clip(x, *limits(variables[s.name], values)) for s, x in changes.items()
        }
        return self.planner.timeline.with_free(values, {n: float(x) for n, x in inside.items()})

    def guesses(self, request: Request) -> Iterator[Guess]:
        """The most promising first. The one that the NLP was planned with is not made again."""
        planned, first = self._planned
        if again := request.same_as(planned):
            yield first
        with self.timing("guess"):
            candidates = islice(self._candidates(request, self.formulation.mesh), int(again), None)
        while True:
            with self.timing("guess"):
                guess = next(candidates, None)
            if guess is None:
                return
            yield guess

    def simulated(self, request: Request, plan: Curves) -> Curves | None:
        """With the mesh and the parameters of these curves, and roughly their inputs."""
        mesh, controls = plan.mesh, self.formulation.program.functions.controls
        middles = (mesh.edges[:-1] + mesh.edges[1:]) / 2
        times = np.unique(middles[spread_over(mesh.elements, min(mesh.elements, _KNOTS))])
        means = {s: mesh.per_element(plan.values[s] * mesh.unit_weights) for s in controls}
        table = Trajectories(times, {s.name: np.interp(times, middles, means[s]) for s in controls})
        parameters = {s: plan.values[s] for s in request.parameters}
        request = request._replace(parameters=parameters, table=table if controls else None)
        with self.timing("guess"):
            return Guesser(self.structure, request).simulated(self._dae, mesh)

    def restated(self, old: Formulation, guess: Curves, data: Data, **changes: Any) -> Formulation:
        """With another program: these fields of `Changes` are replaced."""
        guess = self.placed(old._replace(mesh=guess.mesh), guess, data)
        program = self._program(old.program.restatement.changes._replace(**changes), guess, data)
        return old._replace(program=program)

    def suited(self, formulation: Formulation, values: Values, data: Data) -> Formulation:
        """With its mesh as these parameter values have it."""
        program, mesh, rounding = formulation
        if mesh.coarse:
            mesh = self.planner.coarse(values, data, program.functions.holdable)
            return Formulation(program, mesh, rounding)
        return Formulation(program.plain, self.planner.mesh(values, data, mesh), rounding)

    def placed(self, formulation: Formulation, guess: Curves, data: Data) -> Curves:
        """The guess on the formulation's mesh, with all that its program needs."""
        program, mesh, rounding = formulation
        same = mesh is guess.mesh or mesh.same_points(guess.mesh)
        values = guess.values if same else guess.on(mesh)
        values = values | recorded_values(mesh, data) | {TIME: mesh.instants}
        corners = list(program.smoothness.corners.values())
        return program.restatement.completed(Curves(mesh, values, guess.states), rounding, corners)

    def transcribe(self, formulation: Formulation, values: Values, data: Data) -> Transcription:
        """An NLP that is still alive serves again."""
        program, mesh, _ = formulation
        if mesh.has_free_ends:
            formulation = formulation._replace(program=(program := program.with_free_ends))
        alive = (each for each in reversed([*self._built.values()]) if each.program is program)
        if not (found := next(filter(None, (e.on(mesh, values, data) for e in alive)), None)):
            with self.timing("build"):
                options = precision_for(self.settings.mesh.tolerance) | dict(self.settings.ipopt)
                found = Transcription.of(formulation, values, data, options)
        self._built[id(found)] = found
        return found

    def start(
        self, formulation: Formulation, guess: Curves, data: Data, before: Start | None = None
    ) -> Start:
        """With the scales that the problem implies.

        Where the run from `before` has ended, the cost asks for no move, whatever is still to come.
        """
        guess = self.placed(formulation, guess, data)
        transcription = self.transcribe(formulation, guess.values, data)
        program, collocation = transcription.program, transcription.collocation
        with self.timing("guess"):
            peaks, spans = program.variations(guess, data)
            if before:
                decided = before.transcription.program.functions.decided
                old = dict(zip(decided, before.scaling.variables, strict=False))
                floors = [_LEAST_SHARE * old.get(s, 0) for s in program.functions.decided]
                spans = np.maximum(spans, floors)
            scaling = inferred_scaling(collocation, guess, peaks, spans)
        if guess.mesh.coarse:
            scaling = scaling._replace(cost=scaling.cost * _COARSE_COST)
        x = collocation.pack(guess.values, scaling)
        return Start(transcription, formulation.rounding, guess.values, scaling, x)

    def resume(self, formulation: Formulation, point: Curves, data: Data, before: Start) -> Start:
        """From the point where a run ended, with the scales that it shows."""
        if before.transcription.program.stamp is not formulation.program.stamp:
            return self.start(formulation, point, data, before)
        sizes = solution_sizes(formulation.program.functions, point, before.scaling)
        guess = self.placed(formulation, point, data)
        transcription = self.transcribe(formulation, guess.values, data)
        with self.timing("guess"):
            scaling = solution_scaling(transcription.collocation, guess, sizes)
        x = transcription.collocation.pack(guess.values, scaling)
        return Start(transcription, formulation.rounding, guess.values, scaling, x)


def _reaching_bounds(dae: Dae, guess: Values, given: bool) -> Iterator[Expr]:
    """The variables whose guess runs up to a bound: keeping them now saves a second solve."""
    for variable in bounded(dae.model):
        signal = guess[variable.symbol]
        if variable.kind == "unknown" and is_array(signal):
            low, high = limits(variable, guess)
            for bound, room in ((low, signal - low), (high, high - signal)):
                near = (_NEAR_BOUND if bound else _NEAR_ZERO) * room.max()
                rests = given and room[1:].min() < _ON_BOUND * room.max() < np.inf
                if rests or room.min() < 0 or room[1:].min() < near < room[0]:
                    yield variable.symbol
