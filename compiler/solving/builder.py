"""Keeps a built NLP in step with what is asked of it, rebuilding only when it must."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

from modelc.backends.nlp.ipopt import Progress, Run
from modelc.backends.nlp.mesh import Mesh
from modelc.backends.nlp.scaling import choose_scaling
from modelc.backends.verification.residuals import bounded
from modelc.ir.evaluate import Values, is_array
from modelc.ir.expr import Expr
from modelc.passes.intervals.bounds import limits
from modelc.passes.simplification.solvable import require_finite_parameters
from modelc.pipeline import Dae, Structure, structure_of
from modelc.solving.assessment import Assessor
from modelc.solving.choices import Choices
from modelc.solving.guessing import Guess, Guesser, Request, horizon
from modelc.solving.transcription import Start, Transcription

_NEAR_BOUND = 0.05
_NEAR_ZERO = 1e-4
"""Most bounds of zero come from types, and a decay towards one does not make it active."""


class Builder:
    def __init__(
        self,
        structure: Structure,
        choices: Choices,
        seconds: float,
        mesh: Mesh,
        holds: Mapping[Expr, int],
        ipopt: Mapping[str, Any],
        request: Request,
    ) -> None:
        self._structure, self._choices = structure, choices
        self._mesh, self._holds, self._ipopt = mesh, holds, ipopt
        self._recorded = set(request.recorded)
        self.kept: dict[Expr, str] = {}
        self._seconds = {"compile": seconds, "guess": 0.0, "build": 0.0}
        self._plan(request)

    def take_seconds(self) -> dict[str, float]:
        """The time spent since the last call."""
        spent, self._seconds = self._seconds, dict.fromkeys(self._seconds, 0.0)
        return spent

    @contextmanager
    def _timing(self, what: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        spent = self._seconds[what] + time.perf_counter() - began
        self._seconds = self._seconds | {what: spent}

    def _plan(self, request: Request) -> None:
        """Choose the states, guess, eliminate and build."""
        guesser = Guesser(self._structure, self._mesh, request)
        with self._timing("guess"):
            dae = guesser.first_dae()
            self.warnings = dae.vet(request.parameters)
            guess = next(guesser.candidates(dae))
            if selection := guesser.better_states(dae, guess.values):
                dae = Dae.of(self._structure, selection)
                guess = next(guesser.candidates(dae))
        self._planned = request, guess
        with self._timing("build"):
            self.assessor = Assessor(dae)
        self._build(dae, guess.values)

    def _build(self, dae: Dae, guess: Values) -> None:
        with self._timing("compile"):
            near = dict.fromkeys(_reaching_bounds(dae, guess), "the guess reaches its bound")
            reduction = self._choices.reduce(dae, guess, near | self.kept)
        with self._timing("build"):
            self.transcription = Transcription(
                dae, reduction, self._mesh, guess, self._holds, self._recorded, self._ipopt
            )
        self._built_for = {
            v.symbol: guess[v.symbol]
            for v in dae.model.of_kind("parameter")
            if v.symbol in guess and not v.solved_for
        }

    def keep(self, variables: Mapping[Expr, str], guess: Values) -> None:
        """Rebuild with these variables in the NLP, from now on."""
        self.kept = self.kept | dict(variables)
        self._build(self.transcription.dae, guess)

    def adapt(self, request: Request) -> Values:
        """Make the NLP right for the request's parameter values, and return the known ones."""
        values = request.parameters
        if not self._built_for.items() <= values.items():
            horizon(values, self._structure.flat)
            require_finite_parameters(self._structure.system.model, values)
            proven_only = self._choices.options.proven_pivots
            if not (
                self._structure.holds_for(values) and self.transcription.suits(values, proven_only)
            ):
                with self._timing("compile"):
                    self._structure = structure_of(self._structure.flat, values)
                self._plan(request)
        if len(values) == len(self._built_for):
            return values
        return {s: values[s] for s in self._built_for}

    def guesses(self, request: Request) -> Iterator[Guess]:
        """The most promising first. The one that the NLP was planned with is not made again."""
        candidates = Guesser(self._structure, self._mesh, request).candidates(
            self.transcription.dae
        )
        planned, first = self._planned
        if request.same_as(planned):
            yield first
            candidates = islice(candidates, 1, None)
        while True:
            with self._timing("guess"):
                guess = next(candidates, None)
            if guess is None:
                return
            yield guess

    def run(self, start: Start, progress: Progress | None) -> Run:
        with self._timing("build"):
            self.transcription.prepare(start)
        return self.transcription.run(start, progress)

    def start(
        self, guess: Values, trust_small: bool = True, sizes: Mapping[Expr, float] = {}
    ) -> Start:
        collocation = self.transcription.collocation
        with self._timing("guess"):
            scaling = choose_scaling(collocation, guess, trust_small, sizes)
        return Start(guess, scaling, collocation.pack(guess, scaling.variables), {}, {})


def _reaching_bounds(dae: Dae, guess: Values) -> Iterator[Expr]:
    """The variables whose guess runs up to a bound: keeping them now saves a second solve."""
    for variable in bounded(dae.model):
        signal = guess[variable.symbol]
        if variable.kind == "unknown" and is_array(signal):
            low, high = limits(variable, guess)
            for bound, room in ((low, signal - low), (high, high - signal)):
                near = (_NEAR_BOUND if bound else _NEAR_ZERO) * room.max()
                if room.min() < 0 or room[1:].min() < near < room[0]:
                    yield variable.symbol
