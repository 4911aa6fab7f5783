"""Seeks a feasible point on purpose, and says how far the limits in its way would have to move."""

from collections.abc import Sequence
from dataclasses import replace

from modelc.backends.solvers.elastic import Elastic, Shortfall
from modelc.backends.solvers.ipopt import Ipopt
from modelc.backends.solvers.runs import Ending
from modelc.ir.diagnostics import Diagnostic, error, note
from modelc.ir.model import Constraint
from modelc.passes.intervals.bounds import limits
from modelc.solving.assessment import ADVICE
from modelc.solving.attempt import Attempt, Reason, Step
from modelc.solving.budget import Stopped
from modelc.solving.formulation import Start, TrustRegion
from modelc.solving.runner import Runner

_MOST_OTHERS, _ALLOWANCE = 3, 200
_INFEASIBLE = (
    "no feasible point was found, though one was sought on purpose; "
    "loosen what stands in the way, or give a --guess that is nearer to feasible"
)


def least_infeasible(runner: Runner, start: Start) -> Attempt | None:
    """A point that meets the equations, and breaks the limits least. None if the search fails."""
    start = runner.pinned(start._replace(region=TrustRegion.ALL))
    while True:
        arguments = start.arguments()
        elastic = Elastic(start.transcription.collocation, start.scaling, arguments)
        if not elastic.limits:
            return None
        step = Step(
            Reason.FEASIBILITY, "the limits give way as far as they must", start, _ALLOWANCE
        )
        ipopt = Ipopt(elastic.nlp, runner.builder.settings.ipopt)
        run = runner.run(ipopt, step, elastic.arguments())
        found = runner.assessed(step, replace(run, x=run.x[: len(start.x)]), arguments)
        if run.ending is Ending.STOPPED:
            raise Stopped
        if run.ending in (Ending.INACCURATE, Ending.BREAKDOWN) and not start.mumps:
            start = start._replace(mumps=True)
            continue
        if not run.converged:
            return None
        needed, others = elastic.shortfalls(run.x, run.multipliers)
        if not needed:
            return found
        if not start.confined(run.x):
            break
        start = start._replace(x=found.run.x, region=TrustRegion.NONE)
    notes = [_described(found, each, "it would have to move by") for each in needed]
    notes += (
        _described(found, e, "it could instead move by roughly") for e in others[:_MOST_OTHERS]
    )
    diagnostics = [error("infeasible", _INFEASIBLE), *notes]
    runner.runs[-1]["status"] = "infeasible"
    verdict = found.assessment._replace(status="infeasible", diagnostics=diagnostics, final=True)
    return replace(found, assessment=verdict)


def _described(found: Attempt, shortfall: Shortfall, remedy: str) -> Diagnostic:
    (subject, side, _), distance, point = shortfall
    if isinstance(subject, Constraint):
        what, span, target = f"the constraint {subject.text}", subject.span, ""
    else:
        variable = found.program.dae.model.variables[subject.name]
        bound, span = limits(variable, found.values)[side > 0], variable.span
        what = f"the bound {subject.name} {'<=' if side > 0 else '>='} {bound:g}"
        target = f", to {bound + side * distance:.6g}"
    when = "" if point is None else f" at time {found.curves.mesh.times[point]:.6g}"
    message = f"{what} stands in the way{when}: {remedy} {distance:.4g}{target}"
    return note("violation", message, span)


def without_optimum(outcomes: Sequence[Attempt], least: Attempt | None) -> Attempt:
    """The failure to report. Infeasibility needs both IPOPT's verdict and that of the search."""
    best = min(outcomes, key=lambda each: each.rank)
    if not least or best.run.converged:
        return best
    refused = any(each.run.ending is Ending.INFEASIBLE for each in outcomes)
    if least.assessment.status == "infeasible":
        if refused:
            return least
        notes, message = least.assessment.diagnostics[1:], "no run reached a feasible point"
    else:
        notes, message = [], "this point is feasible, but no run reached an optimum"
    diagnostics = [error("not-converged", f"{message}; {ADVICE}"), *notes]
    return replace(
        least, assessment=least.assessment._replace(status="failed", diagnostics=diagnostics)
    )
