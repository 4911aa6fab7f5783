"""Finds the times at which a problem switches, and follows them when parameters change."""

from collections.abc import Mapping, Sequence

import numpy as np

from modelc.backends.meshes.data_features import data_ends, same_time
from modelc.backends.meshes.mesh import End
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.switches import switch_times
from modelc.ir.build import TIME, add, const, mul, relation, sub, substitute
from modelc.ir.calculus import gradient
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Tape, Values, evaluate
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.operators import RELATIONS
from modelc.ir.parameters import parameter_values
from modelc.passes.formulation.time_dependence import TimeDependence
from modelc.passes.formulation.timed import timed_values

_NUDGE = 1e-12
"""Of the horizon: how far from a switch its sides are evaluated."""
_STEP = 1e-6
NEAR = 1e-4
"""Ends that are less than this share of the horizon apart press against each other."""
_MOST_ECHOES = 100


class Timeline:
    def __init__(self, model: Model, dependence: TimeDependence) -> None:
        self.model, self.dependence = model, dependence
        self.switches = list(dict.fromkeys(dependence.switches.values()))
        self.timed = timed_values(model)
        parameters = model.of_kind("parameter")
        self._solved = {v.symbol for v in parameters if v.solved_for}
        self.independent = [v for v in parameters if v.free or (v.solved_for and not v.binding)]
        """The parameters that the NLP decides, without those that follow from them."""
        timing = [START_TIME, FINAL_TIME, *self.switches, *(node.args[1] for node in self.timed)]
        self.parameters = [s for s in Tape(timing).inputs if s is not TIME]
        """All that the times depend on."""
        self.moving = not self._solved.isdisjoint(self.parameters)
        """Whether the NLP decides any of the times."""
        self._values = Tape(self.switches)
        self._inner = {
            switch: [n for n in postorder(switch.args) if n in known]
            for known in [set(self.switches)]
            for switch in self.switches
        }

    def ends(
        self, values: Values, data: Data, elements: int, shares: Sequence[float] = ()
    ) -> list[End]:
        """In order, from the start to the final time.

        `shares` of the horizon stay edges, so they are ends too where others move against them.
        """
        start, stop = values[START_TIME], values[FINAL_TIME]
        found = self._switch_ends(values, start, stop)
        for recording in data.recorded.values():
            found += data_ends(recording, start, stop, (stop - start) / elements)
        found += self._echoes(values, [start, stop, *(end.time for end in found)])
        timed = [self._timed_end(node.args[1], values) for node in self.timed]
        if any(v.symbol not in data.recorded for v in self.model.of_kind("input")):
            # The costates jump at a timed value, and a free input with them.
            found += (end for end in timed if start < end.time < stop)
        if self.moving:
            timed += (End(time, needed=True) for time in data.measured_span)
            inner = any(start < end.time < stop for end in found)
            if inner or not all(self._keeps_share(end, values) for end in timed):
                length = sub(FINAL_TIME, START_TIME)
                found += timed
                found += (self._at(add(START_TIME, mul(const(s), length)), values) for s in shares)
        return self._merged(self._at(START_TIME, values), found, self._last(values), values)

    def equal_ends(self, values: Values, elements: int) -> list[End]:
        """Each element sees its own side of whatever jumps at its edges."""
        start, stop = values[START_TIME], values[FINAL_TIME]
        nudge = max(1e-9 * (stop - start), 8 * _nudge(start, stop))
        times = np.linspace(start, stop, elements + 1).tolist()
        return [End(time, None, False, False, nudge, nudge) for time in times]

    def _last(self, values: Values) -> End:
        start, stop, last = values[START_TIME], values[FINAL_TIME], self._at(FINAL_TIME, values)
        ahead = self._switch_ends(values, stop, stop + NEAR * (stop - start)) if last.moves else ()
        jumps = [end.time for end in ahead if end.jump and not end.moves]
        latest = min(jumps, default=np.inf) - 4 * _nudge(start, stop)
        return last._replace(latest=latest) if latest > stop - _nudge(start, stop) else last

    def _echoes(self, values: Values, times: list[float]) -> list[End]:
        """A delay carries each kink forward, and in the optimum also backward, again and again."""
        start, stop, found = times[0], times[1], []
        for delay in self.model.optimization.delays if self.model.optimization else ():
            lag = float(evaluate(delay.lag, values))
            if not lag > 0:
                raise InputError.at(
                    delay.span, "delay", f"the delay time must be positive, not {lag:g}"
                )
            count = max(1, _MOST_ECHOES // len(times))
            shifted = np.add.outer(
                times, lag * np.append(np.arange(-count, 0), 1 + np.arange(count))
            )
            inside = (shifted > start + same_time(start, stop)) & (
                shifted < stop - same_time(start, stop)
            )
            found += [End(time) for time in np.unique(shifted[inside]).tolist()]
        return found

    def _timed_end(self, time: Expr, values: Values) -> End:
        """`min(t, finalTime)` is the time of an event that may fall after the end."""
        if not (time.op == "min" and FINAL_TIME in time.args):
            return self._at(time, values, needed=True)
        earlier = min(time.args, key=lambda each: float(evaluate(each, values)))
        return self._at(earlier, values, needed=True)._replace(lapses=True)

    def _at(self, time: Expr, values: Values, needed: bool = False) -> End:
        moves = not self._solved.isdisjoint(time.symbols)
        return End(float(evaluate(time, values)), relation("ge", TIME, time), moves, needed=needed)

    def _switch_ends(self, values: Values, start: float, stop: float) -> list[End]:
        """Each is put down to the innermost switches that change there."""
        if not self.switches:
            return []
        nudge = _nudge(start, stop)
        times = switch_times(self.switches, values, start - nudge, stop + nudge)
        sides = (self.switch_values(values, t) for t in (np.nextafter(times, -np.inf), times))
        changes = dict(zip(self.switches, np.not_equal(*sides), strict=True))
        found = []
        for switch, own in changes.items():
            for inner in self._inner[switch]:
                own = own & ~changes[inner]
            moves, jump = not self._solved.isdisjoint(switch.symbols), self.dependence.jumps(switch)
            found += [End(time, switch, moves, jump) for time in times[own].tolist()]
        return found

    def switch_values(self, values: Values, times: Array) -> Array:
        """A row for each of `switches`."""
        known = {s: values[s] for s in self._values.inputs if s is not TIME}
        return np.nan_to_num(self._values.table(known | {TIME: times}, len(times)))

    def _merged(self, first: End, inner: list[End], last: End, values: Values) -> list[End]:
        """Ends at one time become one, unless free parameters can part them."""
        nudge, slack = _nudge(first.time, last.time), same_time(first.time, last.time)

        def together(a: End, b: End) -> bool:
            reach = 2 * nudge if (a.cause is None) == (b.cause is None) else slack
            if abs(a.time - b.time) > reach:
                return False
            return not (a.moves or b.moves) or np.allclose(*self.velocities([a, b], values))

        found: list[End] = []
        for end in sorted(inner, key=lambda end: end.time):
            if together(end, first):
                first = first._replace(after=max(first.after, end.after and _reach(end, first)))
            elif together(end, last):
                last = _joined(last, end)
            elif end.needed or first.time - 2 * nudge <= end.time <= last.time + 2 * nudge:
                if found and together(end, found[-1]):
                    found[-1] = _joined(*sorted((found[-1], end), key=lambda e: e.cause is None))
                else:
                    found.append(end)
        found = [e._replace(before=e.before + nudge, after=e.after + nudge) for e in found]
        return [first, *found, last._replace(before=last.before + nudge * last.jump)]

    def gap(self, end: End, values: Values) -> Expr:
        """In time and parameters: zero at the end, and smooth around it."""
        if (cause := end.cause) is None:
            return sub(TIME, const(end.time))
        known = {s: values[s] for s in cause.symbols if s is not TIME}
        before = known | {TIME: np.nextafter(end.time, -np.inf)}
        inner = {n: const(evaluate(n, before)) for n in self._inner.get(cause, ())}
        sides = [substitute(arg, inner) for arg in cause.args]
        if cause.op in RELATIONS:
            return sub(*sides)
        return sub(sides[0], const(round(float(evaluate(sides[0], before)))))

    def slopes(self, end: End, values: Values) -> dict[Expr, float]:
        """Of an end's time, by each parameter that is written in its cause."""
        gap = self.gap(end, values)
        partials = gradient(gap, set(gap.symbols))
        point = {s: values[s] for s in gap.symbols if s is not TIME} | {TIME: end.time}
        found = {s: float(evaluate(partial, point)) for s, partial in partials.items()}
        rate = found.pop(TIME, 0.0)
        return {s: -slope / rate for s, slope in found.items()} if rate else {}

    def velocities(self, ends: Sequence[End], values: Values) -> Array:
        """A row for each end, with the slopes of its time by the `independent` parameters."""
        found = np.zeros((len(ends), len(self.independent)))
        slopes = [self.slopes(end, values) if end.moves else {} for end in ends]
        base = self.with_free(values, {})
        for k, v in enumerate(self.independent):
            step = _STEP * (abs(values[v.symbol]) or 1)
            moved = self.with_free(values, {v.name: values[v.symbol] + step})
            for row, own in enumerate(slopes):
                found[row, k] = sum(g * (moved[s] - base[s]) / step for s, g in own.items())
        return found

    def with_free(self, values: Values, changes: Mapping[str, float]) -> Values:
        """Every parameter, after a change of some that are `independent`."""
        known = (v for v in self.model.of_kind("parameter") if not v.solved_for)
        given = {
            v.name: values[v.symbol] for v in (*known, *self.independent) if v.symbol in values
        }
        return parameter_values(self.model, given | dict(changes))

    def _keeps_share(self, end: End, values: Values) -> bool:
        first, last = self._at(START_TIME, values), self._at(FINAL_TIME, values)
        if end.cause in (first.cause, last.cause) or not (end.moves or first.moves or last.moves):
            return True
        share = (end.time - first.time) / (last.time - first.time)
        own, start, stop = self.velocities([end, first, last], values)
        return bool(np.allclose(own, start + share * (stop - start), atol=1e-7))


def _nudge(start: float, stop: float) -> float:
    return max(_NUDGE * (stop - start), 4 * float(np.spacing(max(abs(start), abs(stop)))))


def _reach(end: End, origin: End) -> float:
    return end.time + end.after - origin.time


def _joined(kept: End, other: End) -> End:
    return kept._replace(
        jump=kept.jump or other.jump,
        needed=kept.needed or other.needed,
        lapses=all(end.lapses for end in (kept, other) if end.needed),
        before=max(kept.before, kept.time - other.time + other.before),
        after=max(kept.after, _reach(other, kept)),
    )
