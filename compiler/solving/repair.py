"""Repair: mends a run from where it ended, until its answer stands or nothing more applies.

A repair looks at the runs since the last start or mesh. It returns the next step, or None.
"""

from collections.abc import Callable

import numpy as np

from modelc.backends.accuracy.branches import on_one_branch
from modelc.backends.accuracy.periodic import unwrapped
from modelc.backends.meshes.phases import before_last_jump, order_of, parted, swaps, up_to_next_jump
from modelc.backends.solvers.ipopt import LDL, Origin
from modelc.backends.solvers.runs import Ending
from modelc.backends.verification.residuals import TOLERANCE
from modelc.ir.diagnostics import listing
from modelc.ir.model import FINAL_TIME
from modelc.passes.elimination.pivots import PivotRule
from modelc.solving.attempt import Attempt, Reason, Step
from modelc.solving.formulation import TrustRegion
from modelc.solving.runner import Runner

_MOST_RUNS = 40
_MOST = {Reason.OUTGROWN: 8, Reason.DATA: 10, Reason.RESCALE: 2, Reason.WIDEN: 4}
"""Of each kind, where that is more than one."""
_CHOOSY_ROUNDS, _TRIES_OF_AN_ORDER = 2, 2
_FAR_OUTSIDE, _FAR_FROM_OPTIMAL = 0.1, 1e-2
BLUNT, _SHARPEST, _SHARPENING = 1e-1, 1e-9, 10
_SETTLED = 1e-7
_ENDLESS = 1e20
"""A cost that has grown by this factor is taken to have no bound."""


class Chain(list[Attempt]):
    def times(self, reason: Reason) -> int:
        return sum(attempt.step.reason is reason for attempt in self[1:])

    def may(self, reason: Reason) -> bool:
        return self.times(reason) < _MOST.get(reason, 1)


Repair = Callable[[Runner, Chain], Step | None]


def converged(runner: Runner, step: Step) -> Attempt:
    """The best that this step and its repairs come to."""
    chain = Chain([runner.make(step)])
    best = chain[0]
    while len(chain) < _MOST_RUNS and chain[-1].run.ending is not Ending.LIMIT:
        futile = (a for a in chain if not (a.run.converged or a.run.ending is Ending.OUTGROWN))
        if sum(each.run.iterations for each in futile) > 1.5 * step.allowance:
            break
        repairs = _ALWAYS if chain[-1].curves.mesh.coarse else (*_ALWAYS, *_ON_THE_MESH)
        if not (mend := next(filter(None, (each(runner, chain) for each in repairs)), None)):
            break
        chain.append(last := runner.make(mend._replace(allowance=step.allowance)))
        rival = mend.reason is Reason.PHASES and best.objective < last.objective
        if last.rank < best.rank or (last.rank[0] == best.rank[0] and not (last.solved and rival)):
            best = last
        elif (
            mend.reason is Reason.BRANCH
        ):  # a jump between roots is no answer, even as the only one
            best = last
    return chain[-1] if chain[-1].run.ending is Ending.OUTGROWN and not best.solved else best


def _factorize_with_mumps(runner: Runner, chain: Chain) -> Step | None:
    """The run has ended in a way that inexact steps can cause."""
    run, start = chain[-1].run, chain[-1].start
    suspect = run.ending in (Ending.INACCURATE, Ending.ACCEPTABLE, Ending.BREAKDOWN)
    if not (suspect and run.linear_solver == LDL):
        return None
    start = start._replace(
        x=run.x, mumps=True, centre=start.x if start.centre is None else start.centre
    )
    sound = all(np.isfinite(each).all() for each in run.multipliers.values())
    if run.iterations and sound and run.ending is not Ending.BREAKDOWN:
        start = start._replace(multipliers=run.multipliers, origin=Origin.WARM)
    return chain[-1].step._replace(reason=Reason.MUMPS, detail="MUMPS goes on", start=start)


def _keep(runner: Runner, chain: Chain) -> Step | None:
    """An elimination has broken a bound, lost a solution, or may have divided by zero."""
    last = chain[-1]
    if chain[0].step.reason is Reason.OTHER_START and not last.run.converged:
        return None  # an optimum is known, and bounds broken on the way to nowhere say nothing
    program, before, kept = last.program, last.start, last.program.restatement.changes.kept
    keep = dict.fromkeys(program.out_of_bounds(last.values), "its bound is active")
    if keep and chain.times(Reason.KEEP) >= _CHOOSY_ROUNDS:
        keep = {v.symbol: "its bound may be active" for v in program.unguarded} | keep
    if last.run.converged:
        keep |= dict.fromkeys(last.lost, "its equation restricts the solution")
    elif runner.wishes.recover and not keep:
        rule, reason = PivotRule(program.dae.model, last.values), "its coefficient came near zero"
        keep = {p.variable: reason for p in program.reduction.assignments if not rule.holds(p)}
    if not (new := {s: why for s, why in keep.items() if s not in kept}):
        return None
    # A point far outside a bound is a worse guess than the one that led to it.
    near = last.run.converged and not program.out_of_bounds(last.values, _FAR_OUTSIDE)
    guess = last.finite() if near and last.in_order and not last.lost else before.curves
    formulation = runner.builder.restated(
        last.formulation, guess, runner.data, kept={**kept, **new}
    )
    origin = (
        Origin.NEAR if near or before.origin not in (Origin.FAR, Origin.ASTRAY) else before.origin
    )
    start = runner.cold(formulation, guess, before)._replace(origin=origin, region=before.region)
    detail = f"keeps {listing(s.label for s in new)}: {next(iter(new.values()))}"
    return Step(Reason.KEEP, detail, start)


def _move_trust_region(runner: Runner, chain: Chain) -> Step | None:
    """A run has ended on its edge. A horizon that shrinks on the way to infeasibility stays."""
    last = chain[-1]
    if not (confined := last.start.confined(last.run.x)) or not chain.may(Reason.WIDEN):
        return None
    shrunk = FINAL_TIME in confined and last.curves.mesh.horizon < last.start.curves.mesh.horizon
    if not (last.run.converged or (last.run.ending is Ending.INFEASIBLE and not shrunk)):
        return None
    if last.run.converged:
        start = runner.warm(last)._replace(multipliers={}, origin=Origin.NEAR)
    else:
        start = runner.cold(last.formulation, last.finite())._replace(region=TrustRegion.ALL)
    return Step(Reason.WIDEN, f"{listing(s.name for s in confined)} went far from its guess", start)


def _follow_growth(runner: Runner, chain: Chain) -> Step | None:
    """The cost has fallen far beyond its scale, which may only have been too small."""
    last = chain[-1]
    rival = chain[0].step.reason is Reason.OTHER_START  # its scales are those of an optimum
    if last.run.ending is not Ending.OUTGROWN or rival or not chain.may(Reason.OUTGROWN):
        return None
    if not runner.wishes.recover or abs(last.objective) * chain[0].start.scaling.cost > _ENDLESS:
        return None
    # The states lag behind the inputs, and a simulation takes them all the way.
    point = last.finite()
    if not last.program.faults.open_starts:
        point = runner.builder.simulated(runner.request, point) or point
    start = runner.cold(last.formulation, point)
    return Step(Reason.OUTGROWN, "the variables have outgrown their scales", start)


def _reorder_phases(runner: Runner, chain: Chain) -> Step | None:
    """A switch has entered the horizon, or one end of a phase presses against the other."""
    last, planner, data = chain[-1], runner.builder.planner, runner.data
    if not planner.timeline.moving:
        return None
    candidates, ends = [], last.curves.mesh.without_free_ends().ends
    if last.run.converged and not last.in_order:
        stop = last.start.values[FINAL_TIME]
        candidates = [last.values, *up_to_next_jump(planner, last.values, data, stop)]
    elif last.in_order:
        reaches = dict.fromkeys((2 ** chain.times(Reason.PHASES), 1))
        candidates = [v for reach in reaches for v in swaps(planner, last.values, ends, reach)]
        cheapest = last.optimal and all(last.objective <= a.objective for a in chain if a.optimal)
        if cheapest and chain[0].step.reason not in (Reason.WARM, Reason.REFINE):
            candidates += before_last_jump(planner, last.values, ends)
    for candidate in candidates:
        values = last.values | parted(planner, candidate, data)
        order = order_of(planner.ends(values, data))
        tries = [
            a for a in chain if order_of(a.start.curves.mesh.without_free_ends().ends) == order
        ]
        if len(tries) < _TRIES_OF_AN_ORDER and all(a.assessment.status == "failed" for a in tries):
            guess = last.curves if last.run.converged else last.start.curves
            moved = {s: values[s] for s in last.program.functions.free}
            start = runner.cold(last.formulation, guess._replace(values=guess.values | moved))
            return Step(Reason.PHASES, "the switches come in another order", start)
    return None


def _follow_data(runner: Runner, chain: Chain) -> Step | None:
    """The points have moved in time, and the data with them only to first order."""
    last = chain[-1]
    if last.run.converged and last.in_order and last.drift > _SETTLED and chain.may(Reason.DATA):
        detail = "the data are read again at the points' new times"
        return Step(Reason.DATA, detail, runner.warm(last))
    return None


def _round_kinks(runner: Runner, chain: Chain) -> Step | None:
    """Continuation: blunt after a failure, then sharper until the rounding matters no more."""
    last = chain[-1]
    program, _, rounding = formulation = last.formulation
    if last.run.converged:
        settled = program.is_sharp(rounding) and last.assessment.residual <= TOLERANCE
        if settled or rounding <= _SHARPEST or last.curves.mesh.coarse:
            return None
        reason, rounding = Reason.SHARPEN, rounding / _SHARPENING
        start = runner.warm(last, formulation._replace(rounding=rounding))
    else:
        kinked = (rounding or program.smoothness.corners) and not chain.times(Reason.SHARPEN)
        if not (kinked and runner.wishes.recover and chain.may(Reason.ROUND)) or rounding >= BLUNT:
            return None
        reason, rounding, guess = Reason.ROUND, BLUNT, last.start.curves
        if not program.restatement.changes.rounded:
            kinks = program.smoothness.nonsmooth
            formulation = runner.builder.restated(formulation, guess, runner.data, rounded=kinks)
        start = runner.cold(formulation._replace(rounding=rounding), guess)
        start = start._replace(region=last.start.region)
    return Step(reason, f"kinks are rounded over {rounding:.1g} of their size", start)


def _make_continuous(runner: Runner, chain: Chain) -> Step | None:
    """An angle jumps by whole turns, or an equation is met by one root here and another there."""
    last, functions = chain[-1], chain[-1].program.functions
    if not last.run.converged:
        return None
    if chain.may(Reason.UNWRAP) and (angles := unwrapped(functions, last.curves)):
        detail = f"{listing(s.name for s in angles)} jumps by whole turns"
        return Step(Reason.UNWRAP, detail, runner.warm(last, None, angles))
    dae, scales = last.program.dae, last.start.scaling.variables
    if chain.may(Reason.BRANCH) and (
        roots := on_one_branch(functions, dae.blocks, dae.solver, last.curves, scales)
    ):
        start = runner.warm(last, None, roots)._replace(multipliers={}, origin=Origin.NEAR)
        return Step(Reason.BRANCH, "an algebraic variable jumps from one root to another", start)
    return None


def _rescale(runner: Runner, chain: Chain) -> Step | None:
    """Scales from a distant guess can leave too loose a tolerance at the solution."""
    last = chain[-1]
    if not (last.run.converged and last.in_order and chain.may(Reason.RESCALE)):
        return None
    inexact, again = last.assessment.residual > TOLERANCE, bool(chain.times(Reason.RESCALE))
    if not (inexact or last.shrunk or last.gap > runner.negligible_gap):
        return None
    start = runner.warm(last)
    if runner.own_tolerance and not inexact and start.scaling.cost < 10 * last.start.scaling.cost:
        return None
    if last.gap > _FAR_FROM_OPTIMAL:
        start = start._replace(multipliers={}, origin=Origin.FAR)
    elif again:
        start = start._replace(origin=Origin.INEXACT)
    start = start._replace(mumps=start.mumps or again)
    return Step(Reason.RESCALE, "the solution is far from its scales", start)


_ALWAYS: tuple[Repair, ...] = (_factorize_with_mumps, _keep, _move_trust_region, _follow_growth)
_ON_THE_MESH: tuple[Repair, ...] = (
    _reorder_phases,
    _follow_data,
    _round_kinks,
    _make_continuous,
    _rescale,
)
