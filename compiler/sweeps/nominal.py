"""The nominal problem, which the client solves once, and the instances that come from it."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from modelc.backends.numerics.recovery import representative
from modelc.ir.build import symbol
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, listing, note, warning
from modelc.problem import Problem
from modelc.result import Result
from modelc.solver import Solver
from modelc.sweeps.job import Job, transcribe
from modelc.sweeps.perturbation import Perturber, Ranges
from modelc.sweeps.records import Instance, Variant


class Nominal(NamedTuple):
    solver: Solver
    result: Result | None
    failure: SolveError | None
    seconds: float


def solve_nominal(problem: Problem, job: Job, variants: Sequence[Variant]) -> Nominal:
    """With the last variant that can, which is the one that eliminates most."""
    for variant in reversed(variants):
        began = time.perf_counter()
        solver = transcribe(problem, job, variant)
        try:
            return Nominal(solver, solver.solve(), None, time.perf_counter() - began)
        except SolveError as failure:
            if any(d.message.startswith("interrupted") for d in failure.diagnostics):
                raise KeyboardInterrupt from None
            found = Nominal(solver, None, failure, time.perf_counter() - began)
            if failure.status == "infeasible":
                break
    return found


def perturber_for(
    problem: Problem, nominal: Nominal, ranges: Ranges
) -> tuple[Perturber, list[Diagnostic]]:
    if nominal.result is None:
        assert nominal.failure is not None
        why = "starts are drawn round the nominal solution; get one with `modelc solve` first"
        nominal.failure.diagnostics.append(note("nominal-failed", why))
        raise nominal.failure
    states = [s.name for s in nominal.solver.transcription.program.dae.model.states]
    starts = nominal.solver.fixed_initial()
    fixed = {name: starts[name] for name in states if name in starts}
    remarks = []
    for names, why in (
        ([n for n in states if n not in fixed], "no fixed start value"),
        ([n for n in fixed if not fixed[n]], "a start value of 0"),
    ):
        if names:
            remarks.append(note("not-perturbed", f"not perturbed, with {why}: {listing(names)}"))
    return Perturber(problem.structure, nominal.result, fixed, ranges), remarks


def check_rows(nominal: Nominal, rows: Sequence[Instance]) -> list[Diagnostic]:
    """Refuses start values that cannot be replaced."""
    fixed, resolved = (
        nominal.solver.fixed_initial(),
        nominal.solver.transcription.program.dae.resolved,
    )
    for name in dict.fromkeys(name for row in rows for name in row.initial):
        stands = representative(symbol(name), resolved)
        if stands is None or stands[0].name not in fixed:
            message = (
                f"{name} is neither a parameter nor a variable with a fixed start value; "
                f"those are {listing(fixed) or 'none'}"
            )
            raise InputError.at(None, "not-tunable", message)
    if nominal.result is not None:
        return []
    message = "the problem with its own parameter values was not solved, so no start is warm"
    return [warning("nominal-failed", message)]


def started_from(job: Job, nominal: Nominal, time_limit: float | None) -> Job:
    """The job as the workers get it: with the nominal solution as its guess."""
    transcription = dict(job.transcription)
    if nominal.result is not None:
        transcription["guess"] = nominal.result.trajectories
        if "tolerance" in transcription:
            transcription["mesh"] = nominal.result.warm_start.curves.mesh
    if time_limit is not None:
        transcription["ipopt"] = transcription["ipopt"] | {"max_cpu_time": time_limit}
    return replace(job, transcription=transcription)
