"""Makes the `Result` of a solve from its runner."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.accuracy.resampling import after_jumps, resampled
from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.meshes.curves import Curves
from modelc.backends.nlp.collocation import Scaling
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.recovery import Naming
from modelc.backends.numerics.trajectories import Trajectories
from modelc.data.plans import schedule_of, with_rows
from modelc.data.recordings import coverage_warnings
from modelc.data.timing import default_horizon
from modelc.ir.diagnostics import Diagnostic, InputError, note
from modelc.ir.evaluate import Array, is_array
from modelc.passes.formulation.windows import empty_windows
from modelc.result import Result
from modelc.solving import worth
from modelc.solving.attempt import Attempt
from modelc.solving.refine import mesh_remarks
from modelc.solving.runner import Runner

_MOST_SAMPLED = 500_000_000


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


def result_of(
    runner: Runner,
    best: Attempt,
    samples: int | None,
    remarks: list[Diagnostic],
) -> Result:
    builder, program, mesh = runner.builder, best.program, best.curves.mesh
    transcription, scaling = best.start.transcription, best.start.scaling
    summary: dict[str, Any] = {"elements": mesh.elements, "points": mesh.size}
    summary |= {"refinements": runner.refinements, "error": None, "variable": None, "time": None}
    extras: dict[str, Any] = {}
    kept = best.without_nlp()
    warnings: list[Diagnostic] = []
    if best.optimal:
        stamps = program.stamp, transcription.stamp
        run = best.run.x, best.run.multipliers
        extras["warm_start"] = Solution(*stamps, best.curves, runner.data, scaling, *run)
        extras |= _worth(kept, samples)
        if runner.wishes.sensitivity:
            extras["sensitivity"] = worth.sensitivity(best)
    if best.optimal and builder.settings.mesh.estimate:
        with builder.timing("estimate"):
            estimate, warnings = best.estimate, mesh_remarks(best, builder.settings.mesh)
        summary |= {"error": estimate.error, "variable": estimate.what}
        summary["time"] = estimate.time if estimate.what else None
        extras["element_errors"] = mesh.edges, estimate.errors
    if runner.data.measured:
        from modelc.solving.estimates import account_of_fit  # late: SciPy's linear algebra

        fields, remarks_on_fit = account_of_fit(best)
        extras, warnings = extras | fields, warnings + remarks_on_fit
    dae, nlp = transcription.counts()
    flat, clock, table = (
        builder.structure.flat,
        runner.request.clock,
        _trajectories(runner, best, samples),
    )
    if best.optimal and not samples:
        naming, data = builder.assessor.naming, runner.data
        extras["files"] = worth.OnDemand(lambda: {"rows": _with_jumps(table, kept, naming, data)})
    left_out = any(d.code == "fit" and "horizon" in d.message for d in remarks)
    warnings += default_horizon(flat, mesh.edges[-1], runner.data, not best.optimal, left_out)
    warnings += empty_windows(program.dae.model, best.values)
    return Result(
        status=best.assessment.status,
        diagnostics=[
            *program.dae.model.diagnostics,
            *remarks,
            *_option_file_notes(builder.settings.ipopt),
            *builder.warnings,
            *program.faults.free_starts,
            *program.faults.open_pasts,
            *coverage_warnings(runner.data.recorded, mesh.times),
            *program.smoothness.warnings,
            *runner.remarks,
            *best.assessment.diagnostics,
            *warnings,
        ],
        dae=dae,
        nlp=nlp,
        residual=best.assessment.residual,
        trajectories=table,
        clock=clock,
        models=(flat, program.reduction.model),
        held=worth.OnDemand(lambda: schedule_of(kept.curves, flat, clock)),
        seconds=builder.timing.take() | {"solve": sum(run["seconds"] for run in runner.runs)},
        objective=best.objective,
        iterations=sum(run["iterations"] for run in runner.runs),
        history=best.run.history,
        runs=runner.runs,
        optima=runner.optima,
        mesh=summary,
        **extras,
    )


def _option_file_notes(options: Mapping[str, Any]) -> list[Diagnostic]:
    if "option_file_name" in options or not os.path.isfile("ipopt.opt"):
        return []
    message = "ipopt.opt is passed over; --ipopt option_file_name=ipopt.opt would read it"
    return [note("option-file", message)]


def require_samples(samples: int | None, variables: int) -> None:
    if samples is not None and not (isinstance(samples, int) and samples >= 2):
        raise InputError.at(None, "usage", "a solution needs at least 2 samples")
    if samples and samples * (variables + 10) > _MOST_SAMPLED:
        message = f"the result would hold more than {_MOST_SAMPLED:,} values"
        raise InputError.at(None, "limit", message)


def _trajectories(runner: Runner, best: Attempt, samples: int | None) -> Trajectories:
    naming, program = runner.builder.assessor.naming, best.program
    if not samples:
        return naming(best.values, best.curves.mesh.times)
    unknowns = program.dae.model.unknowns
    times, values = resampled(program.functions, best.curves, runner.data, samples, unknowns)
    program.dae.solver.solve(values, samples, set(unknowns), Effort.FOLLOW)
    return naming(values, times)


def _with_jumps(table: Trajectories, best: Attempt, naming: Naming, data: Data) -> Trajectories:
    program, mesh = best.program, best.curves.mesh
    unknowns = program.dae.model.unknowns
    elements, values = after_jumps(program.functions, best.curves, data, unknowns)
    if not len(elements):
        return table
    program.dae.solver.solve(values, len(elements), set(unknowns), Effort.FOLLOW)
    return with_rows(table, mesh.first[elements], naming(values, mesh.edges[elements]))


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
