"""The times at which a source switches: where a condition or a step function of time changes."""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice

import numpy as np

from modelc.ir.build import TIME, ZERO, sub
from modelc.ir.calculus import STEPS, partial
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import RELATIONS
from modelc.ir.printing import show

MOST_SWITCHES = 200_000
_SAMPLES = 20_001
_MOST_SAMPLES = 2_000_000
_MOST_BISECTIONS = 70
_LARGEST_GROUP = 16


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
    for group in _independent_groups(switches):
        known = {s: values[s] for switch in group for s in switch.symbols if s is not TIME}
        times = np.unique(np.concatenate([samples, found, np.nextafter(found, -np.inf)]))
        found = np.union1d(found, _changes(group, _refined(group, times, known), known))
        if len(found) > MOST_SWITCHES:
            raise _too_often(group[-1])
    return found


def _independent_groups(switches: Iterable[Expr]) -> Iterator[list[Expr]]:
    """Inner ones first. A group's members share their evaluation, and none contains another."""
    own = dict.fromkeys(s for s in switches if s.op not in ("and", "or", "not"))
    depths: dict[Expr, int] = {}
    for node in postorder(own):
        depths[node] = max((depths.get(arg, 0) for arg in node.args), default=0) + (node in own)
    for _, level in groupby(sorted(own, key=depths.__getitem__), depths.__getitem__):
        while group := list(islice(level, _LARGEST_GROUP)):
            yield group


def _changes(switches: list[Expr], times: Array, known: Values) -> Array:
    """By bisection, in each interval at whose ends some switch differs."""
    tape = Tape(switches)

    def values(at: Array) -> Array:
        return np.nan_to_num(tape.table(known | {TIME: at}, len(at)), copy=False)

    table, found = values(times), np.empty(0)
    left, end, before, last = times[:-1], times[1:], table[:, :-1], table[:, 1:]
    while (changes := (differs := before != last).any(axis=0)).any():
        left, end, before, last = (each[..., changes] for each in (left, end, before, last))
        right = end
        for _ in range(_MOST_BISECTIONS):
            middle = (left + right) / 2
            if not ((left < middle) & (middle < right)).any():
                break
            same = (values(middle) == before).all(axis=0)
            left, right = np.where(same, middle, left), np.where(same, right, middle)
        found, left, before = np.append(found, right), right, values(right)
        if len(found) > MOST_SWITCHES:
            raise _too_often(switches[differs.sum(axis=1).argmax()])
    return found


def _too_often(switch: Expr) -> InputError:
    return InputError.at(
        None, "limit", f"{show(switch)} switches more than {MOST_SWITCHES:,} times"
    )


def _refined(switches: list[Expr], times: Array, known: Values) -> Array:
    """More samples wherever the slopes say that a comparison could change and change back."""
    gaps = [sub(*(*s.args, ZERO)[:2]) for s in switches if s.op in (*RELATIONS, "sign")]
    tape = Tape([*gaps, *(partial(gap, TIME) for gap in gaps)])

    def sampled(at: Array) -> Array:
        """The times, then the gaps, then their slopes."""
        return np.vstack([at, tape.table(known | {TIME: at}, len(at))])

    table, found = sampled(times), [times]
    left, right, count = table[:, :-1], table[:, 1:], len(gaps) + 1
    for _ in range(40):
        with np.errstate(all="ignore"):
            a, b = left[1:count], right[1:count]
            rise_a, rise_b = (side[count:] * (right[0] - left[0]) for side in (left, right))
            reach = np.maximum(np.abs(rise_a), np.abs(rise_b))
            straight = np.maximum(np.abs(b - a - rise_a), np.abs(b - a - rise_b)) <= reach / 4
            doubtful = ((np.abs(a) + np.abs(b) < 3 * reach) & ~straight).any(axis=0)
        left, right = left[:, doubtful], right[:, doubtful]
        if not doubtful.any() or sum(map(len, found)) > _MOST_SAMPLES:
            break
        found.append(left[0] + 0.45 * (right[0] - left[0]))  # a period could match the middle
        inner = sampled(found[-1])
        left, right = np.hstack([left, inner]), np.hstack([inner, right])
    return np.unique(np.concatenate(found))
