"""Makes the `Result` of a solve from its attempts."""

from typing import Any, NamedTuple

import numpy as np

from modelc.backends.accuracy.resampling import resampled
from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.meshes.curves import Curves
from modelc.backends.nlp.collocation import Scaling
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.trajectories import Trajectories
from modelc.data.recordings import coverage_warnings
from modelc.ir.diagnostics import Diagnostic, InputError
from modelc.ir.evaluate import Array, is_array
from modelc.result import Result
from modelc.solving import worth
from modelc.solving.attempt import Attempt
from modelc.solving.attempts import Attempts
from modelc.solving.estimates import account_of_fit
from modelc.solving.remedies.remeshing import mesh_warnings

_MOST_SAMPLED = 500_000_000
_UNTRUSTWORTHY = 1e-2
"""An optimum with such an error does not outweigh a failure on a finer mesh."""


class Solution(NamedTuple):
    """What a result keeps for the solver that made it."""

    program: object
    nlp: object
    """Their stamps."""
    curves: Curves
    data: Data
    scaling: Scaling
    x: Array
    multipliers: dict[str, Array]


def chosen(attempts: Attempts) -> Attempt:
    best = attempts.best()
    finer = (a for a in attempts.made if a.refinements > best.refinements)
    failed = sorted(finer, key=lambda a: a.assessment.status == "infeasible")
    doubted = best.optimal and failed and best.estimate.error > _UNTRUSTWORTHY
    return failed[-1] if doubted and not attempts.last.run.stopped else best


def result_of(
    attempts: Attempts,
    best: Attempt,
    samples: int | None,
    sensitivity: bool,
    remarks: list[Diagnostic],
) -> Result:
    builder, program, mesh = attempts.builder, best.program, best.curves.mesh
    transcription, scaling = best.step.start.transcription, best.step.start.scaling
    summary: dict[str, Any] = {"elements": mesh.elements, "points": mesh.size}
    summary |= {"refinements": best.refinements, "error": None, "variable": None, "time": None}
    extras: dict[str, Any] = {}
    doubts: list[Diagnostic] = []
    if best.optimal:
        stamps = program.stamp, transcription.stamp
        run = best.run.x, best.run.multipliers
        extras["warm_start"] = Solution(*stamps, best.curves, attempts.data, scaling, *run)
        extras |= _worth(best, samples)
        if sensitivity:
            extras["sensitivity"] = worth.sensitivity(best)
    if best.optimal and builder.options.estimate:
        with builder.timing("estimate"):
            estimate, doubts = best.estimate, mesh_warnings(attempts, best)
        summary |= {"error": estimate.error, "variable": estimate.what}
        summary["time"] = estimate.time if estimate.what else None
        extras["element_errors"] = mesh.edges, estimate.errors
    if attempts.data.measured:
        fields, remarks_on_fit = account_of_fit(best)
        extras, doubts = extras | fields, doubts + remarks_on_fit
    dae, nlp = transcription.counts()
    return Result(
        status=best.assessment.status,
        diagnostics=[
            *program.dae.model.diagnostics,
            *remarks,
            *builder.option_file_notes(),
            *builder.warnings,
            *program.faults.free_starts,
            *coverage_warnings(attempts.data.recorded, mesh.times),
            *program.smoothness.warnings,
            *best.assessment.diagnostics,
            *doubts,
        ],
        dae=dae,
        nlp=nlp,
        residual=best.assessment.residual,
        trajectories=_trajectories(attempts, best, samples),
        seconds=builder.take_seconds() | {"solve": sum(a.run.seconds for a in attempts.made)},
        objective=best.objective,
        iterations=sum(attempt.run.iterations for attempt in attempts.made),
        history=best.run.history,
        runs=[attempt.to_json() for attempt in attempts.made],
        mesh=summary,
        **extras,
    )


def require_samples(samples: int | None, variables: int) -> None:
    if samples is not None and not (isinstance(samples, int) and samples >= 2):
        raise InputError.at(None, "usage", "a solution needs at least 2 samples")
    if samples and samples * (variables + 10) > _MOST_SAMPLED:
        message = f"the result would hold more than {_MOST_SAMPLED:,} values"
        raise InputError.at(None, "limit", message)


def _trajectories(attempts: Attempts, best: Attempt, samples: int | None) -> Trajectories:
    naming, program = attempts.builder.assessor.naming, best.program
    if not samples:
        return naming(best.values, best.curves.mesh.times)
    unknowns = program.dae.model.unknowns
    times, values = resampled(program.functions, best.curves, attempts.data, samples, unknowns)
    program.dae.solver.solve(values, samples, set(unknowns), Effort.FOLLOW)
    return naming(values, times)


def _worth(best: Attempt, samples: int | None) -> dict[str, Any]:
    mesh = best.curves.mesh

    def in_rows(found: dict[str, Any], smooth: bool) -> dict[str, Any]:
        if not samples:
            return found
        times = np.linspace(mesh.edges[0], mesh.edges[-1], samples)
        if smooth:
            basis = mesh.basis(mesh.locate(times, after=True), False)
            return {name: basis @ each for name, each in found.items()}
        cells = np.searchsorted(mesh.edges[0] + np.cumsum(mesh.weights), times)
        rows = np.minimum(cells, mesh.size - 1)
        return {name: each[rows] if is_array(each) else each for name, each in found.items()}

    return {
        "costates": worth.OnDemand(lambda: in_rows(worth.costates(best), True)),
        "multipliers": worth.OnDemand(lambda: in_rows(worth.multipliers(best, mesh), False)),
    }
