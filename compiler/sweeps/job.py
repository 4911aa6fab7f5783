"""What a worker is sent, and how it solves an instance with it."""

import copy
import math
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from modelc.ir.diagnostics import ModelcError, SolveError
from modelc.problem import Problem
from modelc.result import Result
from modelc.solver import Solver
from modelc.solving.choices import Choices
from modelc.sweeps.processes import Reply, Task
from modelc.sweeps.records import Build, Run, Variant


@dataclass(frozen=True)
class Job:
    """The compiled problem and its tables themselves, so that a worker opens no file."""

    problem: bytes
    """Pickled before any solve has filled its caches."""
    elimination: dict[str, Any]
    transcription: dict[str, Any]
    recover: bool
    multipliers: bool


def transcribe(problem: Problem, job: Job, variant: Variant) -> Solver:
    flat = problem.structure.flat
    choices = Choices.of(flat, variant.scheme, variant.mu or "inf", **job.elimination)
    return replace(problem, choices=choices).transcribe(**job.transcription)


class _Ready(NamedTuple):
    solver: Solver
    nominal: Result | None
    """This solver's own optimum, for its multipliers. Without it, the job's guess is the start."""
    build: Build


class Bench:
    """Builds each variant once. No run depends on those that came before it."""

    def __init__(self, job: Job, alive: Callable[[], None] = lambda: None) -> None:
        self._job, self._alive = job, alive
        self._problem: Problem = pickle.loads(job.problem)
        self._ready: dict[Variant, _Ready | ModelcError] = {}

    def solve(self, task: Task) -> Reply:
        instance, variant = task
        if variant not in self._ready:
            self._ready[variant] = self._prepare(variant)
        ready = self._ready[variant]
        if isinstance(ready, ModelcError):
            return Reply(Run(instance.number, variant.label, "error", _reason(ready)))
        solver, transcription = copy.copy(ready.solver), ready.solver.transcription
        began = time.perf_counter()
        result, failure = self._attempt(
            solver,
            parameters=instance.parameters,
            initial=instance.initial,
            guess=ready.nominal,
            recover=self._job.recover,
        )
        run = Run(instance.number, variant.label, "optimal")
        run = replace(run, total_seconds=time.perf_counter() - began)
        if ready.solver.transcription.stamp is not transcription.stamp:
            del self._ready[variant]
        if result is not None:
            run = replace(run, iterations=result.iterations, seconds=result.seconds["solve"])
            run = replace(run, residual=result.residual if math.isfinite(result.residual) else None)
        if failure is not None:
            status = failure.status if isinstance(failure, SolveError) else "error"
            run = replace(run, status=status, reason=_reason(failure))
        elif result is not None:
            warnings = (d.message for d in result.diagnostics if d.code == "mesh-error")
            run = replace(run, reason=next(warnings, run.reason))
            run = replace(run, objective=result.objective, values=self._values(solver, result))
        return Reply(run, ready.build)

    def _prepare(self, variant: Variant) -> _Ready | ModelcError:
        began = time.perf_counter()
        try:
            solver = transcribe(self._problem, self._job, variant)
        except ModelcError as failure:
            return failure
        seconds = self._problem.seconds + time.perf_counter() - began
        build = Build(variant.label, *solver.transcription.counts(), seconds)
        self._alive()
        if not self._job.multipliers:
            return _Ready(solver, None, build)
        result, fault = self._attempt(solver, recover=False)
        return _Ready(solver, None if fault else result, build)

    def _attempt(self, solver: Solver, **request: Any) -> tuple[Result | None, ModelcError | None]:
        try:
            return solver.solve(progress=lambda *_: self._alive(), **request), None
        except ModelcError as failure:
            return getattr(failure, "result", None), failure

    def _values(self, solver: Solver, result: Result) -> dict[str, float]:
        free = [v.name for v in self._problem.structure.flat.free_parameters]
        states = [s.name for s in solver.transcription.program.dae.model.states]
        return {name: float(result[name][-1]) for name in (*free, *states) if name in result}


def _reason(failure: ModelcError) -> str:
    errors = (d.message for d in failure.diagnostics if d.severity == "error")
    return " ".join(next(errors, failure.status).split())
