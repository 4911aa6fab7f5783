"""The times at which a source switches: where a condition or a step function of time changes."""

from collections.abc import Iterable

import numpy as np

from modelc.ir.build import RELATIONS, TIME, ZERO, sub
from modelc.ir.calculus import STEPS, partial
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.printing import show

MOST_SWITCHES = 200_000
_SAMPLES = 20_001
_MOST_SAMPLES = 2_000_000


def time_switches(expressions: Iterable[Expr], parameters: set[Expr]) -> list[Expr]:
    """The piecewise constant nodes in time and parameters only, inner ones first."""
    timed, varying, found = {TIME}, set(), []
    for node in postorder(expressions):
        is_variable = node.op == "symbol" and node is not TIME and node not in parameters
        if is_variable or any(arg in varying for arg in node.args):
            varying.add(node)
        elif not timed.isdisjoint(node.args):
            timed.add(node)
            if node.op in STEPS:
                found.append(node)
    return found


def switch_times(switches: Iterable[Expr], values: Values, start: float, stop: float) -> Array:
    """Each time is the first float with the new value.

    Every comparison is followed by itself, and sampled on both sides of the switches found
    before it, so the narrowest pulse of a periodic source is seen.
    """
    samples, found = np.linspace(start, stop, _SAMPLES), np.empty(0)
    for switch in switches:
        if switch.op in ("and", "or", "not"):
            continue
        tape = Tape([switch])
        known = {s: values[s] for s in tape.inputs if s is not TIME}

        def value(time: Array, tape: Tape = tape, known: Values = known) -> Array:
            return np.asarray(np.nan_to_num(tape(known | {TIME: time})[0]))

        times = np.unique(np.concatenate([samples, found, np.nextafter(found, -np.inf)]))
        times = _refined(switch, times, known)
        left, end = times[:-1], times[1:]
        while len(left := left[changes := value(left) != value(end)]):
            end = right = end[changes]
            before = value(left)
            for _ in range(70):
                middle = (left + right) / 2
                same = value(middle) == before
                left, right = np.where(same, middle, left), np.where(same, right, middle)
            found, left = np.union1d(found, right), right
            if len(found) > MOST_SWITCHES:
                message = f"{show(switch)} switches more than {MOST_SWITCHES:,} times"
                raise InputError.at(None, "limit", message)
    return found


def _refined(switch: Expr, times: Array, known: Values) -> Array:
    """More samples wherever the slopes say that a comparison could change and change back."""
    if switch.op not in (*RELATIONS, "sign"):
        return times
    gap = sub(*(*switch.args, ZERO)[:2])
    tape = Tape([gap, partial(gap, TIME)])
    left, right, found = times[:-1], times[1:], [times]
    for _ in range(40):
        (a, rise_a), (b, rise_b) = (tape.table(known | {TIME: t}, len(t)) for t in (left, right))
        with np.errstate(all="ignore"):
            rise_a, rise_b = rise_a * (right - left), rise_b * (right - left)
            reach = np.maximum(np.abs(rise_a), np.abs(rise_b))
            straight = np.maximum(np.abs(b - a - rise_a), np.abs(b - a - rise_b)) <= reach / 4
            doubtful = (np.abs(a) + np.abs(b) < 3 * reach) & ~straight
        left, right = left[doubtful], right[doubtful]
        if not len(left) or sum(map(len, found)) > _MOST_SAMPLES:
            break
        found.append(left + 0.45 * (right - left))  # not the middle, which a period could match
        left, right = np.append(left, found[-1]), np.append(found[-1], right)
    return np.unique(np.concatenate(found))
