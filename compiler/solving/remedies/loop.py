"""The solve loop, and the remedies that mend a run where it ended.

A remedy looks at the attempts so far. It returns the next run, or None if it does not apply.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from modelc.backends.meshes.planning import ELEMENTS
from modelc.backends.solvers.ipopt import Origin
from modelc.backends.verification.residuals import TOLERANCE
from modelc.ir.diagnostics import listing
from modelc.ir.expr import Expr
from modelc.passes.elimination.pivots import Trust
from modelc.solving.attempt import Attempt, Step
from modelc.solving.attempts import Attempts
from modelc.solving.remedies import remeshing, restarts
from modelc.solving.remedies.branches import on_one_branch
from modelc.solving.remedies.minimum_principle import better_inputs
from modelc.solving.remedies.periodic import unwrapped
from modelc.solving.transcription import Start

MOST_RUNS = 60
"""The budget that all remedies share."""
_CHOOSY_ROUNDS = 2
_MOST_FLIPS, _WORTH_TRYING = 3, 1e-3
_ROUGH_EXCESS = 0.25
"""A cost on the rough mesh may be so much above the real one."""
_FAR_OUTSIDE = 0.1
_FAR_FROM_OPTIMAL = 1e-2
_BLUNT, _SHARPEST, _SHARPENING = 1e-1, 1e-9, 10

Remedy = Callable[[Attempts], Step | None]


def solve(attempts: Attempts, first: Step) -> None:
    """Run, assess, and take the first remedy that applies, until none does."""
    step: Step | None = first
    while step:
        attempts.make(step)
        if attempts.last.run.stopped or len(attempts.made) == MOST_RUNS:
            return
        remedies = AFTER_ROUGH if attempts.last.curves.mesh.rough else REMEDIES
        step = next(filter(None, (remedy(attempts) for remedy in remedies)), None)


def lift(attempts: Attempts) -> Step | None:
    """The optimum on a rough mesh is the guess for the real one."""
    last = attempts.last
    return _lifted(attempts, last) if last.run.converged and last.step.reason != "again" else None


def lift_cheapest(attempts: Attempts) -> Step | None:
    """Another start has promised a lower cost than those before it did."""
    rough = [a for a in attempts.made if a.curves.mesh.rough and a.run.converged]
    if attempts.last.step.reason != "again" or not (
        others := [a for a in rough if a.step.reason == "again"]
    ):
        return None
    cheapest, best = min(others, key=lambda a: a.objective), attempts.best().objective
    earlier = [a.objective for a in rough if a.step.reason not in ("again", "lift")]
    ceiling = min(earlier, default=best + _ROUGH_EXCESS * abs(best))
    promising = cheapest.objective < ceiling - _WORTH_TRYING * abs(ceiling)
    known = abs(cheapest.objective - best) < _WORTH_TRYING * abs(best)
    return _lifted(attempts, cheapest) if promising and not known else None


def _lifted(attempts: Attempts, rough: Attempt) -> Step:
    builder, before = attempts.builder, rough.step.start
    keep = dict.fromkeys(rough.program.out_of_bounds(rough.values), "its bound is active")
    if new := {s: why for s, why in keep.items() if s not in builder.kept}:
        builder.keep(new, before.curves, attempts.data)
        start = builder.rough_start(before.curves, attempts.data)
        return Step("keep", _kept(new), start._replace(leash=before.leash))
    mesh = builder.planner.mesh(rough.values, attempts.data, builder.mesh)
    if rough.step.reason != "lift" and builder.options.elements >= 3 * ELEMENTS:
        mesh = builder.planner.rough(rough.values, attempts.data, (), ELEMENTS)
    point = unwrapped(rough.program.functions, rough.curves)
    start = remeshing.warm_start(attempts, rough, mesh, point)
    return Step("lift", "the optimum on a coarse mesh", start)


def keep_bounded(attempts: Attempts) -> Step | None:
    """An eliminated variable has left its bounds, or its equation has no solution there."""
    last = attempts.last
    keep = dict.fromkeys(last.program.out_of_bounds(last.values), "its bound is active")
    if keep and attempts.count("keep") >= _CHOOSY_ROUNDS:
        keep = {v.symbol: "its bound may be active" for v in last.program.unguarded} | keep
    if last.run.converged:
        keep |= dict.fromkeys(last.lost, "its equation restricts the solution")
    return _keeping(attempts, keep)


def keep_undefined(attempts: Attempts) -> Step | None:
    """IPOPT met a NaN where the eliminated variables are far from their guesses."""
    last = attempts.last
    if last.run.status != "Invalid_Number_Detected":
        return None
    eliminated = (p.variable for p in last.program.reduction.assignments)
    guess = last.step.start.values
    moved = (s for s in eliminated if not np.allclose(last.values[s], guess[s], 0.1, 0))
    return _keeping(
        attempts, dict.fromkeys(moved, "eliminating it gave a value that is not finite")
    )


def keep_divided(attempts: Attempts) -> Step | None:
    """A run failed with divisions that were only known to be safe along the guess."""
    last = attempts.last
    if last.run.converged or not attempts.recover:
        return None
    pivots = last.program.reduction.assignments
    doubtful = (p.variable for p in pivots if p.trust is Trust.ALONG_GUESS)
    reason = "a solve failed while dividing by its coefficient"
    return _keeping(attempts, dict.fromkeys(doubtful, reason))


def round_kinks(attempts: Attempts) -> Step | None:
    """IPOPT has stalled on a problem with kinks."""
    last, builder = attempts.last, attempts.builder
    if last.run.converged or not (
        attempts.recover and (builder.rounding or last.program.smoothness.corners)
    ):
        return None
    if builder.rounding >= _BLUNT or attempts.count("round"):
        return None
    guess = last.step.start.curves
    rough = builder.aids.rough or last.program.smoothness.rough
    builder.aid(replace(builder.aids, rough=rough, rounding=_BLUNT), guess, attempts.data)
    start = builder.start(guess, attempts.data)._replace(leash=last.step.start.leash)
    return Step("round", f"kinks are rounded over {_BLUNT:g} of their size", start)


def sharpen_kinks(attempts: Attempts) -> Step | None:
    """Until the rounding matters neither to the cost nor to the model as it was written."""
    last, builder = attempts.last, attempts.builder
    if not (last.run.converged and builder.rounding > _SHARPEST):
        return None
    if builder.is_sharp and last.assessment.residual <= TOLERANCE:
        return None
    builder.aid(
        replace(builder.aids, rounding=builder.rounding / _SHARPENING), last.curves, attempts.data
    )
    start = remeshing.warm_start(attempts, last, last.curves.mesh)
    return Step(
        "sharpen", f"kinks are rounded over {builder.rounding:.1g} of their size", start, True
    )


def unwrap_angles(attempts: Attempts) -> Step | None:
    last = attempts.last
    if not last.run.converged or attempts.count("unwrap"):
        return None
    if not (angles := unwrapped(last.program.functions, last.curves)):
        return None
    start = remeshing.warm_start(attempts, last, last.curves.mesh, angles)
    return Step("unwrap", f"{listing(s.name for s in angles)} jumps by whole turns", start, True)


def follow_branch(attempts: Attempts) -> Step | None:
    """An equation with several roots is met by one of them here, and by another there."""
    last = attempts.last
    if not last.run.converged or attempts.count("branch"):
        return None
    if not (roots := on_one_branch(last.program, last.curves, last.step.start.scaling.variables)):
        return None
    start = remeshing.warm_start(attempts, last, last.curves.mesh, roots)
    start = start._replace(multipliers={}, origin=Origin.NEAR)
    return Step("branch", "an algebraic variable jumps from one root to another", start, True)


def rescale(attempts: Attempts) -> Step | None:
    """Scales from a distant guess can leave too loose a tolerance at the solution."""
    last = attempts.last
    if not (last.run.converged and last.in_order) or attempts.count("rescale") >= 2:
        return None
    loose = last.gap > attempts.negligible_gap
    if not (loose or last.shrunk) and last.assessment.residual <= TOLERANCE:
        return None
    start = remeshing.warm_start(attempts, last, last.curves.mesh)
    if last.gap > _FAR_FROM_OPTIMAL:
        start = start._replace(multipliers={}, origin=Origin.FAR)
    elif attempts.count("rescale") and start.multipliers and last.assessment.residual > TOLERANCE:
        start = start._replace(origin=Origin.INEXACT)
    start = start._replace(pivoting=bool(attempts.count("rescale")))
    return Step("rescale", "the solution is far from its scales", start, True)


def flip_inputs(attempts: Attempts) -> Step | None:
    """The minimum principle shows that the optimum is only a local one."""
    last = attempts.last
    if not (last.optimal and attempts.guesses and attempts.recover) or attempts.refinements:
        return None
    if attempts.total("flip") >= _MOST_FLIPS or attempts.best() is not last:
        return None
    if not (
        inputs := better_inputs(last, max(_WORTH_TRYING * abs(last.objective), last.cost_noise))
    ):
        return None
    start = remeshing.warm_start(attempts, last, last.curves.mesh, inputs)
    start = start._replace(multipliers={}, origin=Origin.NEAR)
    return Step(
        "flip", f"other values of {listing(s.name for s in inputs)} promise a lower cost", start
    )


RESTARTS: tuple[Remedy, ...] = (
    restarts.start_cautiously,
    restarts.bisect_loops,
    restarts.start_roughly,
    restarts.guess_again,
    restarts.stretch_horizon,
    restarts.scale_plainly,
    restarts.pivot,
    restarts.persist,
)
REMEDIES: tuple[Remedy, ...] = (
    keep_bounded,
    keep_undefined,
    restarts.unleash,
    restarts.follow_plunge,
    remeshing.reorder_phases,
    remeshing.follow_data,
    sharpen_kinks,
    round_kinks,
    remeshing.refine_cautiously,
    keep_divided,
    unwrap_angles,
    follow_branch,
    rescale,
    flip_inputs,
    *RESTARTS,
    restarts.ask_again,
    remeshing.refine,
    remeshing.narrow_corners,
)
AFTER_ROUGH: tuple[Remedy, ...] = (
    restarts.unleash,
    lift,
    *RESTARTS,
    restarts.ask_again,
    lift_cheapest,
    remeshing.refine,
)


def _kept(variables: dict[Expr, str]) -> str:
    return f"keeps {listing(s.label for s in variables)}: {next(iter(variables.values()))}"


def _keeping(attempts: Attempts, variables: dict[Expr, str]) -> Step | None:
    new = {s: why for s, why in variables.items() if s not in attempts.builder.kept}
    return Step("keep", _kept(new), _resumed(attempts, new)) if new else None


def _resumed(attempts: Attempts, keep: dict[Expr, str]) -> Start:
    """From the last point, unless it is far outside a bound and so worse than its guess."""
    last, builder = attempts.last, attempts.builder
    before = last.step.start
    near = last.run.converged and not last.program.out_of_bounds(last.values, _FAR_OUTSIDE)
    guess = last.finite() if near and last.in_order and not last.lost else before.curves
    builder.keep(keep, guess, attempts.data)
    origin = Origin.NEAR if near or before.origin is not Origin.FAR else Origin.FAR
    return builder.start(guess, attempts.data, before=before)._replace(
        origin=origin, leash=before.leash
    )
