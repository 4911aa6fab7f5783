"""The times at which a source switches: where a condition or a step function of time changes."""

from collections.abc import Iterable

import numpy as np

from modelc.ir.build import TIME
from modelc.ir.calculus import STEPS
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.printing import show

MOST_SWITCHES = 200_000
_SAMPLES = 20_001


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
