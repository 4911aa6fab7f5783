"""Mesh refinement: rounds of estimating, refining and solving warm, while each repays its work."""

import math
from itertools import islice

from modelc.backends.accuracy.refinement import Refiner
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.planning import MeshOptions
from modelc.backends.meshes.switch_room import with_room
from modelc.backends.solvers.ipopt import Origin
from modelc.backends.solvers.runs import Ending
from modelc.ir.diagnostics import Diagnostic, listing, note, warning
from modelc.solving.attempt import Attempt, Reason, Step
from modelc.solving.budget import iteration_work
from modelc.solving.repair import converged
from modelc.solving.starts.search import Search

MOST_ROUNDS = 12
_MOST_POINTS, _MOST_VARIABLES = 60_000, 1_000_000
_LEAST_WORK, _ITERATIONS = 4.0, 75
"""For each digit of the tolerance: so much work, or so many iterations on the first mesh."""
_CHEAP, _LENIENCY = 0.5, 10
"""Beyond so much work, once the cost has settled, the rest may keep so many default tolerances."""
_CHEAP_SPAN, _DEAR_SPAN = 6, 4
"""The error must halve within so many rounds, before and after that work."""
_USUAL, _ALLOWANCE, _WINDOW = 15, 200, 50
"""Iterations of a round."""
_LARGE = 20_000
_UNTRUSTWORTHY = 1e-2
"""An optimum with such an error does not outweigh a failure on a finer mesh."""


def refined(search: Search, best: Attempt) -> Attempt:
    runner, restart, settled = search.runner, search.runner.wishes.recover, True
    options, budget, errors = runner.builder.settings.mesh, runner.budget, list[float]()
    each_digit = max(_LEAST_WORK, _ITERATIONS * _work(best.curves.mesh, best))
    limit, cheap = budget.work - math.log10(options.tolerance) * each_digit, budget.work + _CHEAP
    while options.refine and len(errors) < MOST_ROUNDS:
        with runner.builder.timing("estimate"):
            refiner = _refiner(best, options, runner.wishes.sensitivity)
            mesh = refiner.mesh(len(errors))
            if (
                mesh
                and settled
                and not options.strict
                and budget.affords(cheap, _work(mesh, best)) < _USUAL
            ):
                mesh = refiner.mesh(len(errors), _LENIENCY)
        mesh = mesh or _with_room(best)
        errors.append(best.estimate.error)
        if mesh is None or _is_too_large(mesh, best):
            break
        span = _CHEAP_SPAN if budget.work < cheap else _DEAR_SPAN
        if len(errors) > span and 2 * errors[-1] > errors[-1 - span]:
            break
        if (allowance := min(budget.affords(limit, _work(mesh, best)), _ALLOWANCE)) < _USUAL:
            break
        best.start.transcription.ipopt.release()
        start = runner.warm(best, best.formulation._replace(mesh=mesh))
        if len(start.x) > _LARGE:
            start = start._replace(origin=Origin.LOOSE)
        above = best.estimate.error > options.tolerance
        detail = f"an error of {_error(best)}" if above else "an input rings or switches"
        same_cost = mesh.smoothed == best.curves.mesh.smoothed
        step = Step(Reason.REFINE, detail, start, allowance, _WINDOW, newton=same_cost)
        found = converged(runner, step)
        if restart and above and not (found.optimal or found.run.ending is Ending.LIMIT):
            # The last optimum may have lived on the error of its mesh.
            anew = Search(runner, start.formulation._replace(mesh=mesh.without_free_ends()))
            restart, found = False, anew.first_optimum(limit=limit)
        if not found.optimal:
            # Two meshes that agree on the cost vouch for it, unless the finer one is infeasible.
            vouched = runner.refinements and settled and found.assessment.status == "failed"
            return best if vouched or best.estimate.error <= _UNTRUSTWORTHY else found
        settled = abs(found.objective - best.objective) <= options.tolerance * abs(found.objective)
        runner.best = best = found
        runner.refinements += 1
    return best


def _with_room(best: Attempt) -> Mesh | None:
    mesh = best.curves.mesh
    return with_room(best.collocation.mesh, mesh) if mesh.has_free_ends else None


def _work(mesh: Mesh, last: Attempt) -> float:
    return iteration_work(last.collocation.nlp, mesh.size / last.curves.mesh.size)


def _is_too_large(mesh: Mesh, best: Attempt) -> bool:
    variables = mesh.size * len(best.program.functions.varying)
    return mesh.size > _MOST_POINTS or variables > _MOST_VARIABLES


def _refiner(best: Attempt, options: MeshOptions, junctions: bool = False) -> Refiner:
    solution = best.program.functions, best.curves, best.collocation.data
    return Refiner(*solution, best.estimate, options.tolerance, best.cost_size, junctions)


def _error(best: Attempt) -> str:
    return f"{best.estimate.error:.1e} in {best.estimate.what} near time {best.estimate.time:.6g}"


def mesh_remarks(best: Attempt, options: MeshOptions) -> list[Diagnostic]:
    """On how far the optimum is that of the continuous problem."""
    estimate, tolerance, found = best.estimate, options.tolerance, []
    if smoothed := listing(s.name for s in best.curves.mesh.smoothed):
        message = f"the cost hardly depends on quick changes of {smoothed}, as on a singular arc"
        found.append(note("smoothed-input", f"{message}, so a smooth course was chosen"))
    remedy = "give --tolerance to refine the mesh, or more --elements"
    if options.refine:
        remedy = "refinement has reached its limits, so smooth the model there or raise --tolerance"
    lenient = options.refine and not options.strict and estimate.cost.max() <= tolerance
    message = f"the mesh leaves an estimated error of {_error(best)}"
    if estimate.error > tolerance * (_LENIENCY if lenient else 1):
        message += f", above the tolerance of {tolerance:g}; {remedy}"
        return [*found, warning("mesh-error", message)]
    if estimate.error > tolerance:
        advice = f"--tolerance {tolerance:g} would refine that too, which takes longer"
        found.append(note("mesh-settled", f"the cost has converged, but {message}; {advice}"))
    if _with_room(best):
        message = f"a switching time has not yet reached its optimum; {remedy}"
        found.append(warning("mesh-error", message))
    for s, where in islice(_refiner(best, options).inputs.ringing.items(), 1):
        time = best.curves.mesh.edges[where.argmax()]
        message = f"{s.name} rings between the points from time {time:.6g} on; {remedy}"
        found.append(warning("mesh-error", message))
    return found
