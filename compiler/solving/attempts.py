"""One solve's runs of IPOPT: what each came to, and what is left to try."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from modelc.backends.nlp.ipopt import Progress, Run
from modelc.backends.numerics.recovery import representative
from modelc.ir.build import symbol
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr
from modelc.options import finite_number, flat_name
from modelc.result import Result
from modelc.solving.assessment import Assessment
from modelc.solving.builder import Builder
from modelc.solving.guessing import Guess
from modelc.solving.transcription import Start, Transcription


class Step(NamedTuple):
    """A run that is about to be made."""

    reason: str
    """A code, which docs/internals/solving.md explains."""
    detail: str
    start: Start
    supersedes: bool = False
    """Whether it improves on the run before, whose answer should then not be used."""


class Attempt(NamedTuple):
    step: Step
    transcription: Transcription
    run: Run
    values: Values
    lost: list[Expr]
    """The variables that could not be computed from the NLP's."""
    objective: float
    assessment: Assessment

    @property
    def optimal(self) -> bool:
        return self.assessment.status == "optimal"

    def to_json(self) -> dict[str, str | float]:
        return {
            "reason": self.step.reason,
            "detail": self.step.detail,
            "status": self.assessment.status,
            "ipopt": self.run.status,
            "iterations": self.run.iterations,
            "elements": self.transcription.mesh.elements,
            "objective": self.objective,
            "seconds": self.run.seconds,
        }


class Attempts:
    """The remedies read this, and take their guesses from it."""

    def __init__(
        self,
        builder: Builder,
        guesses: Iterator[Guess],
        initial: Mapping[str, float],
        recover: bool,
        progress: Progress | None,
    ) -> None:
        self.builder, self.recover = builder, recover
        self._guesses, self._initial, self._progress = guesses, initial, progress
        self.made: list[Attempt] = []
        self.guesses: list[Guess] = []
        """Those that were taken, the one in use last."""
        self._first_with_guess = 0

    @property
    def last(self) -> Attempt:
        return self.made[-1]

    def count(self, reason: str) -> int:
        """Of the runs for this reason since the guess in use was taken."""
        return sum(a.step.reason == reason for a in self.made[self._first_with_guess :])

    def take_guess(self) -> Guess | None:
        if guess := next(self._guesses, None):
            self.guesses.append(guess)
            self._first_with_guess = len(self.made)
        return guess

    def make(self, step: Step) -> None:
        """Run IPOPT, recover every variable, and assess the point."""
        transcription, assessor = self.builder.transcription, self.builder.assessor
        start = step.start._replace(pins=self._pins())
        if faults := transcription.faults.contradictions(start.values, start.pins):
            raise failure("infeasible", faults, None)
        run = self.builder.run(start, self._progress)
        values, lost = transcription.recover(run.x, start)
        transcription.collocation.add_timed_values(assessor.timed, values)
        objective = assessor.objective(values, transcription.mesh)
        assessment = assessor.assess(transcription, run, values, start.pins)
        self.made.append(Attempt(step, transcription, run, values, lost, objective, assessment))

    def best(self) -> Attempt:
        """The cheapest optimum or, without one, the point that is nearest to feasible."""
        if self.last.run.stopped and not any(a.optimal for a in self.made):
            return self.last

        def rank(k: int) -> tuple[bool, bool, float]:
            attempt = self.made[k]
            superseded = any(later.step.supersedes for later in self.made[k + 1 : k + 2])
            gap = attempt.run.history["inf_pr"][-1] if attempt.run.iterations else np.inf
            return not attempt.optimal, superseded, attempt.objective if attempt.optimal else gap

        return self.made[min(range(len(self.made)), key=rank)]

    def _pins(self) -> dict[Expr, float]:
        transcription, pins = self.builder.transcription, {}
        for name, value in self._initial.items():
            stands = representative(symbol(flat_name(name)), transcription.dae.resolved)
            if stands is None or stands[0] not in transcription.collocation.pinned:
                message = f"{name} is not a variable of the NLP with a fixed start value"
                raise InputError.at(None, "not-tunable", message)
            pins[stands[0]] = stands[1] * finite_number(name, value)
        return pins


def failure(status: str, diagnostics: list[Diagnostic], result: Result | None) -> SolveError:
    error = SolveError(*diagnostics)
    error.status, error.result = status, result
    return error
