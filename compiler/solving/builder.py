"""Keeps a built NLP in step with what is asked of it, rebuilding only when it must."""

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from modelc.backends.meshes.curves import Curves, recorded_values
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.phases import parted
from modelc.backends.meshes.planning import MeshOptions, Planner
from modelc.backends.meshes.timeline import Timeline
from modelc.backends.nlp.collocation import Scaling
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.nlp.scaling import (
    inferred_scaling,
    plain_scaling,
    solution_scaling,
    solution_sizes,
)
from modelc.backends.numerics.measurements import Data
from modelc.backends.solvers.ipopt import Run, precision_for
from modelc.backends.solvers.patience import Patience
from modelc.backends.solvers.watcher import Progress
from modelc.backends.verification.residuals import bounded
from modelc.ir.build import TIME
from modelc.ir.diagnostics import Diagnostic, note
from modelc.ir.evaluate import Array, Values, is_array
from modelc.ir.expr import Expr
from modelc.passes.formulation.fitting import target_of
from modelc.passes.formulation.time_dependence import TimeDependence
from modelc.passes.formulation.timed import require_placeable
from modelc.passes.intervals.bounds import limits
from modelc.passes.simplification.solvable import require_finite_parameters
from modelc.pipeline import Dae, Structure
from modelc.solving.assessment import Assessor
from modelc.solving.choices import Choices
from modelc.solving.guessing import Guess, Guesser, Request, horizon
from modelc.solving.program import Program
from modelc.solving.restatement import Aids, Restatement
from modelc.solving.transcription import Start, Transcription

_SHARP = 2e-5
_ROUGH_COST = 0.1
"""Fewer points have fewer barrier terms for the cost to outweigh."""
_LEAST_SHARE = 1e-2
"""Of a scale in the run before."""
_NEAR_BOUND, _ON_BOUND = 0.05, 1e-7
_NEAR_ZERO = 1e-4
"""Most bounds of zero come from types, and a decay towards one does not make it active."""


class Builder:
    def __init__(
        self,
        structure: Structure,
        choices: Choices,
        seconds: float,
        options: MeshOptions,
        ipopt: Mapping[str, Any],
        request: Request,
        like: Mesh | None = None,
    ) -> None:
        """`like` is a mesh to start from."""
        self._structure, self._choices = structure, choices
        self.options, self._ipopt = options, precision_for(options.tolerance) | dict(ipopt)
        self.kept: dict[Expr, str] = {}
        self.loosened = any(re.search("tol|obj_scaling|option_file|mu_target", n) for n in ipopt)
        """Whether the user has told IPOPT what counts as optimal."""
        self._seconds = {"compile": seconds, "guess": 0.0, "build": 0.0}
        self._plan(request, like)

    def option_file_notes(self) -> list[Diagnostic]:
        if "option_file_name" in self._ipopt or not os.path.isfile("ipopt.opt"):
            return []
        message = "ipopt.opt is passed over; --ipopt option_file_name=ipopt.opt would read it"
        return [note("option-file", message)]

    def take_seconds(self) -> dict[str, float]:
        """The time spent since the last call."""
        spent, self._seconds = self._seconds, dict.fromkeys(self._seconds, 0.0)
        return spent

    @contextmanager
    def timing(self, what: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        spent = self._seconds.get(what, 0.0) + time.perf_counter() - began
        self._seconds = self._seconds | {what: spent}

    @property
    def program(self) -> Program:
        return self.transcription.program

    def _plan(self, request: Request, like: Mesh | None) -> None:
        """Choose the states, lay out the mesh, guess, eliminate and build."""
        guesser = Guesser(self._structure, request)
        with self.timing("guess"):
            dae = guesser.first_dae()
            self.warnings = dae.vet(request.parameters)
            self._take(dae, request)
            guess = next(self._candidates(dae, guesser, like))
            if selection := guesser.better_states(dae, guess.curves.values):
                dae = Dae.of(self._structure, selection)
                self._take(dae, request)
                guess = next(self._candidates(dae, guesser, like))
        self._planned = request, guess
        self.aids = Aids()
        with self.timing("build"):
            self.assessor = Assessor(dae, self._targets)
        self._build(dae, guess.curves, request.data, guess.given)

    def _take(self, dae: Dae, request: Request) -> None:
        variables = dae.structure.flat.variables
        require_placeable(dae.model, request.parameters, within=False)
        self._targets = [
            target_of(variables[each.name], each.deviation, dae.resolved)
            for each in request.data.measured
        ]
        dependence = TimeDependence(dae.model, dae.blocks, (t.value for t in self._targets))
        self.planner = Planner(Timeline(dae.model, dependence), self.options)

    def _candidates(self, dae: Dae, guesser: Guesser, like: Mesh | None) -> Iterator[Guess]:
        request = guesser.request
        values = parted(self.planner, request.parameters, request.data, first_guess=True)
        require_placeable(dae.model, values)
        if values is not request.parameters:
            guesser = Guesser(self._structure, request._replace(parameters=values))
        mesh = self.planner.mesh(values, request.data, like)
        return guesser.candidates(dae, mesh, self._targets)

    def _build(self, dae: Dae, guess: Curves, data: Data, given: bool = False) -> None:
        """A guess that is `given` is taken to be near the optimum."""
        with self.timing("compile"):
            restatement = Restatement.of(dae, guess, data, aids := self.aids)
            guess = restatement.completed(guess, aids.rounding, [])
            keep = dict.fromkeys(
                _reaching_bounds(dae, guess.values, given), "the guess reaches its bound"
            )
            keep |= {s: "it is measured" for t in self._targets for s in t.value.symbols}
            reduction = self._choices.reduce(restatement.dae, guess.values, keep | self.kept)
        with self.timing("build"):
            timeline, changes = (
                self.planner.timeline,
                (bool(aids.rough), set(aids.bisected.values())),
            )
            functions = PointFunctions(reduction, timeline, data.recorded, self._targets, *changes)
            program = Program(restatement, functions, values := guess.values)
            self.adopt(Transcription.of(program, guess.mesh, values, data, self._ipopt, given))
        self._built_for = {
            v.symbol: values[v.symbol]
            for v in dae.model.of_kind("parameter")
            if v.symbol in values and not v.solved_for
        }

    def adopt(self, transcription: Transcription) -> None:
        self.transcription = transcription
        if not transcription.mesh.rough:
            self.mesh = transcription.mesh

    def return_to(self, start: Start, data: Data) -> None:
        if start.transcription.program is self.program:
            self.adopt(start.transcription)
        else:
            self.use(self.placed(start.curves, data, start.transcription.mesh), data)

    @property
    def written(self) -> Dae:
        return self.program.dae

    @property
    def rounding(self) -> float:
        return self.aids.rounding

    @property
    def is_sharp(self) -> bool:
        """Whether rounding leaves the cost as it is. A lifted kink only relaxes the problem."""
        return self.rounding <= _SHARP or not self.program.smoothness.corners

    def aid(self, aids: Aids, guess: Curves, data: Data) -> None:
        """From now on."""
        before, self.aids = self.aids, aids
        if replace(before, rounding=aids.rounding) != aids:
            self._build(self.written, self.placed(guess, data), data)

    def keep(self, variables: Mapping[Expr, str], guess: Curves, data: Data) -> None:
        """Rebuild with these variables in the NLP, from now on."""
        self.kept = self.kept | dict(variables)
        self._build(self.written, self.placed(guess, data), data)

    def adapt(self, request: Request) -> Values:
        """Make the program right for the request's parameter values, and return the known ones."""
        values = request.parameters
        if not self._built_for.items() <= values.items():
            horizon(values, self._structure.flat)
            require_finite_parameters(self._structure.system.model, values)
            if not self.planner.timeline.moving:
                require_placeable(self.program.dae.model, values)
            proven_only = self._choices.options.proven_pivots
            if not (
                self._structure.holds_for(values)
                and self.program.suits(values, proven_only)
                and self.program.restatement.holds_for(values, request.data)
            ):
                with self.timing("compile"):
                    self._structure = self._structure.rebuilt(values)
                self._plan(request, self.mesh)
        if len(values) == len(self._built_for):
            return values
        return {s: values[s] for s in self._built_for}

    def guess_with(self, request: Request, changes: Mapping[str, float]) -> Guess | None:
        """The first guess for other values of free parameters, unless their bounds forbid them."""
        values, variables = request.parameters, self.written.model.variables
        changes = {n: float(np.clip(x, *limits(variables[n], values))) for n, x in changes.items()}
        moved = self.planner.timeline.with_free(values, changes)
        if moved == values:
            return None
        with self.timing("guess"):
            guesser = Guesser(self._structure, request._replace(parameters=moved, table=None))
            return next(self._candidates(self.written, guesser, self.mesh))

    def guesses(self, request: Request) -> Iterator[Guess]:
        """The most promising first. The one that the NLP was planned with is not made again."""
        planned, first = self._planned
        if again := request.same_as(planned):
            yield first
        with self.timing("guess"):
            guesser, like = Guesser(self._structure, request), self.mesh
            candidates = islice(self._candidates(self.program.dae, guesser, like), int(again), None)
        while True:
            with self.timing("guess"):
                guess = next(candidates, None)
            if guess is None:
                return
            yield guess

    def placed(self, guess: Curves, data: Data, mesh: Mesh | None = None) -> Curves:
        """The guess on this mesh, or else on the one in use as it suits the guess's parameters."""
        mesh = mesh or self.planner.mesh(guess.values, data, self.mesh)
        same = mesh is guess.mesh or mesh.same_points(guess.mesh)
        values = guess.values if same else guess.on(mesh)
        guess = Curves(
            mesh, values | recorded_values(mesh, data) | {TIME: mesh.instants}, guess.states
        )
        corners = list(self.program.smoothness.corners.values())
        return self.program.restatement.completed(guess, self.rounding, corners)

    def use(self, guess: Curves, data: Data) -> Transcription:
        """The NLP for the guess's mesh, which is the one in use from now on."""
        found = self.transcription.on(guess.mesh, guess.values, data)
        if found is None:
            with self.timing("build"):
                found = Transcription.of(self.program, guess.mesh, guess.values, data, self._ipopt)
        self.adopt(found)
        return found

    def run(
        self,
        start: Start,
        arguments: Mapping[str, Array],
        progress: Progress | None,
        patience: Patience | None,
    ) -> Run:
        ipopt, arguments = start.transcription.ipopt, {**arguments, **start.multipliers}
        with self.timing("build"):
            ipopt.begin()
        if start.correctable and (run := ipopt.correct(arguments, progress)):
            return run
        with self.timing("build"):
            ipopt.prepare(start.origin, start.pivoting)
        return ipopt.run(arguments, start.origin, progress, patience, start.pivoting)

    def start(
        self,
        guess: Curves,
        data: Data,
        mesh: Mesh | None = None,
        plain: bool = False,
        before: Start | None = None,
    ) -> Start:
        """With the scales that the problem implies, or else `plain` ones.

        Where the run from `before` has ended, the cost asks for no move, whatever is still to come.
        """
        guess = self.placed(guess, data, mesh)
        collocation = self.use(guess, data).collocation
        with self.timing("guess"):
            if plain:
                return self._start(guess, plain_scaling(collocation, guess))
            peaks, spans = self.program.variations(guess, data)
            if before:
                decided = before.transcription.program.functions.decided
                old = dict(zip(decided, before.scaling.variables, strict=False))
                floors = [_LEAST_SHARE * old.get(s, 0) for s in self.program.functions.decided]
                spans = np.maximum(spans, floors)
            return self._start(guess, inferred_scaling(collocation, guess, peaks, spans))

    def rough_start(self, guess: Curves, data: Data) -> Start:
        functions = self.program.functions
        start = self.start(
            guess, data, self.planner.rough(guess.values, data, functions.jointly_holdable)
        )
        return start._replace(scaling=start.scaling._replace(cost=start.scaling.cost * _ROUGH_COST))

    def resume(self, point: Curves, before: Start, data: Data, mesh: Mesh | None = None) -> Start:
        """From the point where a run ended, with the scales that it shows."""
        if before.transcription.program is not self.program:
            return self.start(point, data, mesh, before=before)
        sizes = solution_sizes(self.program.functions, point, before.scaling)
        guess = self.placed(point, data, mesh)
        collocation = self.use(guess, data).collocation
        with self.timing("guess"):
            return self._start(guess, solution_scaling(collocation, guess, sizes))

    def _start(self, guess: Curves, scaling: Scaling) -> Start:
        x = self.transcription.collocation.pack(guess.values, scaling)
        return Start(self.transcription, guess.values, scaling, x)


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
