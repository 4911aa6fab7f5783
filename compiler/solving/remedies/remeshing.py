"""The remedies that change the mesh: its order of phases, its times, and its elements."""

from modelc.backends.accuracy.refinement import Refiner
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.phases import order_of, parted, swaps
from modelc.backends.solvers.ipopt import LDL, Origin
from modelc.ir.diagnostics import Diagnostic, warning
from modelc.ir.evaluate import Values
from modelc.solving.attempt import Attempt, Step
from modelc.solving.attempts import Attempts
from modelc.solving.transcription import Start

MOST_REFINEMENTS = 12
MOST_POINTS = 60_000
MOST_VARIABLES = 1_000_000
"""Of a refined mesh, and of its NLP."""
_MANY_ELEMENTS = 500
"""After a warm start has failed on so many, each further round would take minutes."""
_LARGE = 20_000
_SETTLED = 1e-7
_MOST_FOLLOWING = 10


def reorder_phases(attempts: Attempts) -> Step | None:
    """A switch has entered the horizon, or one end of a phase presses against the other."""
    last, planner, data = attempts.last, attempts.builder.planner, attempts.data
    if not planner.timeline.moving:
        return None
    if last.in_order:
        reach = 2 ** attempts.count("phases")
        ends = last.curves.mesh.ends
        candidates = [
            v for r in dict.fromkeys((reach, 1)) for v in swaps(planner, last.values, ends, r)
        ]
    else:
        candidates = [last.values] if last.run.converged else []
    for candidate in candidates:
        values = last.values | parted(planner, candidate, data)
        if not attempts.has_tried(order_of(planner.ends(values, data))):
            guess = last.curves if last.run.converged else last.step.start.curves
            moved = {s: values[s] for s in last.program.functions.free}
            start = attempts.builder.start(guess._replace(values=guess.values | moved), data)
            return Step("phases", "the switches come in another order", start)
    return None


def follow_data(attempts: Attempts) -> Step | None:
    """The points have moved in time, and the data with them only to first order."""
    last = attempts.last
    if not (last.run.converged and last.in_order) or last.drift <= _SETTLED:
        return None
    if attempts.count("data") >= _MOST_FOLLOWING:
        return None
    start = warm_start(attempts, last, last.curves.mesh)
    return Step("data", "the data are read again at the points' new times", start, True)


def refine(attempts: Attempts) -> Step | None:
    """The estimated error is above the tolerance, or an input rings."""
    options = attempts.builder.options
    if not options.refine or attempts.refinements >= MOST_REFINEMENTS:
        return None
    best = attempts.best()
    if not best.optimal or best.refinements < attempts.refinements:
        return None
    with attempts.builder.timing("estimate"):
        mesh = _refiner(best, options.tolerance).mesh(attempts.refinements)
    if mesh is None or mesh.size > MOST_POINTS or _is_futile(attempts, best):
        return None
    if mesh.size * len(best.program.functions.varying) > MOST_VARIABLES:
        return None
    estimate = best.estimate
    detail = f"an error of {estimate.error:.1e} in {estimate.what} near time {estimate.time:.6g}"
    detail = detail if estimate.error > options.tolerance else "an input rings"
    # The matrices of a finer mesh are no easier to factorize.
    start = warm_start(attempts, best, mesh)._replace(pivoting=best.run.linear_solver != LDL)
    if start.multipliers and len(start.x) > _LARGE:
        start = start._replace(origin=Origin.LOOSE)
    return Step("refine", detail, start)


def narrow_corners(attempts: Attempts) -> Step | None:
    """Where an input jumps, the multipliers are only as certain as the points there are close."""
    last, options = attempts.last, attempts.builder.options
    if not (attempts.sensitivity and options.refine and last.optimal) or attempts.total("corners"):
        return None
    if attempts.best() is not last or not (mesh := _refiner(last, options.tolerance).narrowed()):
        return None
    start = warm_start(attempts, last, mesh)
    return Step("corners", "the sensitivities need close points where an input jumps", start, True)


def _is_futile(attempts: Attempts, best: Attempt) -> bool:
    """Whether the mesh has grown many times over without halving the error, or is too hard."""
    rounds = (a for a in attempts.made if a.step.reason == "refine")
    if any(not a.run.converged and a.curves.mesh.elements >= _MANY_ELEMENTS for a in rounds):
        return True
    earlier = (a for a in attempts.made if a.optimal and a.refinements == best.refinements - 3)
    return any(
        best.curves.mesh.size > 4 * a.curves.mesh.size
        and 2 * best.estimate.error > a.estimate.error
        for a in [*earlier][-1:]
    )


def refine_cautiously(attempts: Attempts) -> Step | None:
    """The last optimum was too far from that on the new mesh for a warm start."""
    last = attempts.last
    if (
        last.step.reason not in ("refine", "data", "lift", "sharpen", "unwrap")
        or last.run.converged
    ):
        return None
    start = last.step.start._replace(multipliers={}, origin=Origin.FAR, pivoting=True)
    return Step("cautious", "the last optimum is far from that on the new mesh", start)


def warm_start(
    attempts: Attempts, source: Attempt, mesh: Mesh, changes: Values | None = None
) -> Start:
    """From an optimum and its multipliers, on any mesh."""
    point = source.finite()
    point = point._replace(values=point.values | (changes or {}))
    start = attempts.builder.resume(point, source.step.start, attempts.data, mesh)
    if source.program is not start.transcription.program:
        return start._replace(origin=Origin.NEAR)
    multipliers = source.duals.scaled(start.transcription.collocation, start.scaling)
    return start._replace(multipliers=multipliers, origin=Origin.WARM)


def _refiner(attempt: Attempt, tolerance: float) -> Refiner:
    functions, data = attempt.program.functions, attempt.collocation.data
    return Refiner(functions, attempt.curves, data, attempt.estimate, tolerance)


def mesh_warnings(attempts: Attempts, best: Attempt) -> list[Diagnostic]:
    """If the optimum is not that of the continuous problem, to the tolerance."""
    options, estimate = attempts.builder.options, best.estimate
    remedy = "give --tolerance to refine the mesh, or more --elements"
    if options.refine:
        remedy = "refinement has reached its limits, so smooth the model there or raise --tolerance"
        if best.refinements < attempts.refinements:
            remedy = "the solve on a finer mesh failed, so try more --elements from the start"
    if estimate.error > options.tolerance:
        message = (
            f"the mesh leaves an estimated error of {estimate.error:.1e} in {estimate.what} near "
            f"time {estimate.time:.6g}, above the tolerance of {options.tolerance:g}; {remedy}"
        )
        return [warning("mesh-error", message)]
    for s, where in _refiner(best, options.tolerance).ringing.items():
        time = best.curves.mesh.edges[where.argmax()]
        message = f"{s.name} rings between the points from time {time:.6g} on; {remedy}"
        return [warning("mesh-error", message)]
    return []
