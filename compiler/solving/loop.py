"""The solve loop: starting points, each with its repairs, and then mesh refinement."""

from dataclasses import replace

from modelc.ir.diagnostics import error, warning
from modelc.solving.attempt import Attempt, Step
from modelc.solving.budget import Stopped
from modelc.solving.refine import refined
from modelc.solving.runner import Runner
from modelc.solving.starts.multistart import cheapest_optimum
from modelc.solving.starts.search import Search

_UNFINISHED = {
    "other starts": "another start may cost less, and the mesh has not been refined",
    "mesh refinement": "the mesh may need more elements",
}


def solve(runner: Runner, warm: Step | None) -> Attempt:
    """The answer: an optimum, or the failure that says most."""
    try:
        search = Search(runner)
        runner.best = best = search.first_optimum(warm)
        if not best.optimal and runner.wishes.recover and best.may_need_projection:
            runner.builder, runner.best = runner.builder.projected(runner.request), None
            search = Search(runner)
            runner.best = best = search.first_optimum()
        if best.optimal:
            runner.stage = "other starts"
            runner.best = best = cheapest_optimum(search, best)
            if search.is_undercut(best):
                message = (
                    f"the optimum is a local one: a feasible point costs {search.feasible_cost:.6g}"
                )
                runner.remarks.append(
                    warning("local-optima", f"{message}; try --starts N or a --guess")
                )
            runner.stage = "mesh refinement"
            best = refined(search, best)
        return best
    except Stopped:
        return _unfinished(runner)


def _unfinished(runner: Runner) -> Attempt:
    best, interrupted = runner.best, runner.budget.interrupted
    assert best is not None
    cause = "interrupted" if interrupted else "the time limit was reached"
    code = "interrupted" if interrupted else "time-limit"
    if best.optimal:
        left = _UNFINISHED.get(runner.stage, _UNFINISHED["other starts"])
        runner.remarks.append(warning(code, f"{cause}: the answer is verified, but {left}"))
        return best
    found = f"; the best answer so far costs {best.objective:.7g}" * best.solved
    runner.remarks.append(error(code, f"{cause} before the optimum was found{found}"))
    diagnostics = [d for d in best.assessment.diagnostics if d.code != "infeasible"]
    status = "failed" if interrupted else "unknown"
    return replace(
        best, assessment=best.assessment._replace(status=status, diagnostics=diagnostics)
    )
