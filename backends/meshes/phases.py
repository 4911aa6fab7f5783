"""Chooses values of the free parameters that put the ends of the phases in a wanted order."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from modelc.backends.meshes.mesh import End
from modelc.backends.meshes.planning import Planner
from modelc.backends.meshes.timeline import NEAR
from modelc.backends.numerics.measurements import Data
from modelc.ir.build import TIME
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.passes.intervals.bounds import limits

SHORTEST = 1e-6
"""The least length of a phase that moves, as a share of the horizon."""
_MOST_MOVES = 20

Order = tuple[Expr | float | None, ...]


def order_of(ends: Sequence[End]) -> Order:
    return (*(end.cause if end.moves else end.time for end in ends), ends[-1].latest < np.inf)


def same_ends(ours: Sequence[End], theirs: Sequence[End]) -> bool:
    slack = SHORTEST / 4 * (ours[-1].time - ours[0].time)
    pairs = zip(ours, theirs, strict=False)
    return len(ours) == len(theirs) and all(abs(a.time - b.time) <= slack for a, b in pairs)


def parted(planner: Planner, values: Values, data: Data, first_guess: bool = False) -> Values:
    """The parameters, moved so that every phase has a length and every timed value a place.

    In a `first_guess`, free switches also come into the horizon, outside which they do nothing.
    """
    if not planner.timeline.moving:
        return values
    if first_guess:
        values = _with_switches_inside(planner, values)
    for _ in range(_MOST_MOVES):
        ends = planner.ends(values, data)
        horizon = ends[-1].time - ends[0].time
        tight = (k for k, (a, b) in enumerate(pairwise(ends)) if _is_short(a, b, horizon / 200))
        if (k := next(tight, None)) is None:
            break
        outer = k in (0, len(ends) - 2)
        wanted = horizon * (0.25 if outer else 0.01)
        moved = _moved(planner, values, ends[k], ends[k + 1], wanted)
        if not (moved := moved or _moved(planner, values, ends[k], ends[k + 1], -wanted)):
            break
        values = moved
    return values


def swaps(planner: Planner, values: Values, ends: Sequence[End], reach: int) -> Iterator[Values]:
    """For each phase that has shrunk to nothing, parameters that take one end past the other.

    It goes past `reach` ends in all, so that a long way takes few solves.
    """
    horizon, last = ends[-1].time - ends[0].time, len(ends) - 1
    for k, (a, b) in enumerate(pairwise(ends)):
        blocked = (k == 0 and b.needed) or (k + 1 == last and a.needed and not a.lapses)
        if last > 1 and not blocked and _is_short(a, b, horizon):
            beyond = ends[max(k - reach, 0)] if b.moves else ends[min(k + 1 + reach, last)]
            room = abs(beyond.time - a.time)
            room = room if room > NEAR * horizon else horizon
            moved = _moved(planner, values, a, b, -room * (1 - 0.5 / reach))
            if moved and not _is_forbidden(planner, moved):
                yield moved
    fenced = ends[-1].latest < ends[-1].time + NEAR * horizon
    if fenced and (moved := _moved(planner, values, End(ends[-1].latest), ends[-1], horizon / 100)):
        yield moved


def up_to_next_jump(planner: Planner, values: Values, data: Data, stop: float) -> Iterator[Values]:
    """A final time that has run from `stop` past a jump may do best to end just before it."""
    _, *inner, last = planner.ends(values, data)
    jumps = (end for end in inner if end.jump and not end.moves and end.time > stop)
    if last.moves and (jump := next(jumps, None)):
        gap = NEAR / 2 * (jump.time - values[START_TIME])
        if moved := _moved(planner, values, jump, last, -gap):
            yield moved


def before_last_jump(planner: Planner, values: Values, ends: Sequence[End]) -> Iterator[Values]:
    """A free final time cannot see past a jump, so it may stay behind one that it need not meet."""
    jump, last = ends[-2:]
    avoidable = len(ends) > 2 and last.moves and jump.jump and (jump.lapses or not jump.needed)
    if avoidable and (
        moved := _moved(planner, values, jump, last, (ends[-3].time - jump.time) / 2)
    ):
        yield moved


def _is_forbidden(planner: Planner, values: Values) -> bool:
    """Whether a constraint such as `t1 <= t2` rules these parameters out."""
    problem = planner.timeline.model.optimization
    ordering = (c for c in (problem.constraints if problem else ()) if c.relation != "=")
    known = set(planner.timeline.parameters)
    return any(
        {c.lhs, c.rhs} <= known | {s for s in (c.lhs, c.rhs) if s.number is not None}
        and evaluate(c.residual, values) > 0
        for c in ordering
    )


def _is_short(a: End, b: End, horizon: float) -> bool:
    return (a.moves or b.moves) and b.time - a.time < NEAR * horizon


def _with_switches_inside(planner: Planner, values: Values) -> Values:
    timeline = planner.timeline
    free = {v.symbol for v in timeline.independent} - {START_TIME, FINAL_TIME}
    for switch in timeline.switches:
        if len(switch.args) == 2 and TIME in switch.args:
            time = switch.args[switch.args[0] is TIME]
            start, stop = values[START_TIME], values[FINAL_TIME]
            if TIME in time.symbols or free.isdisjoint(time.symbols):
                continue
            end = End(float(evaluate(time, values)), switch, moves=True)
            if not start < end.time < stop:
                inside = start + (stop - start) * (0.3 if end.time <= start else 0.7)
                values = _moved(planner, values, End(inside), end, 0) or values
    return values


def _moved(planner: Planner, values: Values, a: End, b: End, distance: float) -> Values | None:
    """So that b comes this long after a, as far as the bounds allow; None if it stays behind."""
    timeline = planner.timeline
    free = timeline.independent
    slopes = np.diff(timeline.velocities([a, b], values), axis=0)[0]
    old = np.array([values[v.symbol] for v in free])
    low, high = np.array([limits(v, values) for v in free]).T
    change = distance - (b.time - a.time)
    slopes[np.where(slopes * change > 0, old >= high, old <= low)] = 0
    if not slopes.any():
        return None
    new = np.clip(old + change * slopes / (slopes @ slopes), low, high)
    reached = b.time - a.time + slopes @ (new - old)
    moved = timeline.with_free(values, {v.name: x for v, x in zip(free, new.tolist(), strict=True)})
    horizon = moved[FINAL_TIME] - moved[START_TIME]
    on_its_side = not distance or reached * np.sign(distance) > SHORTEST * horizon
    return moved if horizon > 0 and on_its_side else None
