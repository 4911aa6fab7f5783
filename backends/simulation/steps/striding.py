"""Crosses many rows of recorded inputs in one call, where IDA would start afresh at each.

It stops before a row in which a condition may change, or that needs too many steps. IDA then takes
that row, so events are found as they are anywhere else.
"""

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from modelc.backends.simulation.crossings import Crossings
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.integrator import Integrand
from modelc.backends.simulation.logbook import Logbook
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.steps import rosenbrock
from modelc.ir.evaluate import Array, stacked

_FEWEST_ROWS, _MOST_UNKNOWNS = 500, 2000
_MOST_OPERATIONS = 2e5
"""Of a factorization, which is written out as expressions."""
_BATCH, _FINEST = 256, 128
"""Steps in one call, and in one row."""
_COARSEN = 0.03
"""An error that leaves room for steps twice as long."""
_MOST_TRAVEL = 0.1
"""Of a table's range, in one step."""
_LONGEST_PAUSE = 256


def is_worth_striding(machine: Machine, inputs: Inputs, times: Array) -> bool:
    rows = np.diff(inputs.knots.searchsorted(times[[0, -1]]))[0]
    if rows < _FEWEST_ROWS or inputs.degree != 1 or len(machine.y) > _MOST_UNKNOWNS:
        return False
    pattern = machine.pattern
    if len(machine.delayed) or np.bincount(pattern.indices).max() ** 3 > _MOST_OPERATIONS:
        return False
    own = ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())
    reflections, triangle = own.qr_sparse(True)[:2]
    heights = np.diff(reflections.colind())
    return bool(heights[triangle.row()].sum() <= _MOST_OPERATIONS)


def _eventful(form: Integrand, both_sides: bool) -> NDArray[np.bool_]:
    """For each input, whether a jump of it can matter to events even if no condition changes."""
    remembers = not set(form.held).issuperset(form.events.previous)
    every = both_sides or remembers or bool(form.smooth or form.events.doubtful)
    discrete = bool(form.held or form.assertions or form.actions)
    variables = (form.model.variables[s.name] for s in form.inputs)
    return np.array([every or (discrete and not v.continuous) for v in variables], bool)


class Strider:
    def __init__(
        self,
        machine: Machine,
        crossings: Crossings,
        inputs: Inputs,
        log: Logbook,
        tolerance: float,
        longest_step: float,
        both_sides: bool,
    ) -> None:
        self._machine, self._crossings, self._inputs, self._log = machine, crossings, inputs, log
        self._tolerance, self._longest = tolerance, longest_step
        self._targets = np.array([time for time, _ in log.targets])
        knots, end = inputs.knots, self._targets[-1]
        self._knots = knots = np.append(knots[knots < end], end)
        self._ends = np.union1d(knots, self._targets)
        """No step crosses one of them."""
        before, after = (self._inputs_at(knots, side) for side in (False, True))
        jumps = np.abs(after - before) > 1e-12 * np.abs(before).max(axis=0)
        self._barriers = np.append(knots[(jumps & _eventful(machine.form, both_sides)).any(1)], end)
        self._unknowns = np.delete(np.arange(len(machine.y)), machine.differential - 1)
        self._fineness, self._pause, self._next_pause = 1, 0, 1

    def stride(self, limit: float, absolute: Array) -> bool:
        """Up to `limit` at most, recording the output rows on the way. Whether it has moved."""
        machine, start = self._machine, self._machine.time
        if self._pause:
            self._pause -= 1
            return False
        limit = min(limit, self._barriers[self._barriers.searchsorted(start, "right")])
        first, last = self._knots.searchsorted([start, limit], "right")
        if last - first < 3:
            return False
        goal = self._knots[last - 1]
        while machine.time < goal and self._batch(goal, absolute[self._unknowns]):
            pass
        if machine.time < goal:
            futile = self._knots.searchsorted(machine.time) - first < 2
            self._next_pause = min(2 * self._next_pause, _LONGEST_PAUSE) if futile else 1
            self._pause = self._next_pause
        return machine.time > start

    def _batch(self, goal: float, absolute: Array) -> bool:
        """Whether it is worth going on."""
        machine = self._machine
        times, closing = self._steps(goal)
        found = self._run(times, absolute)
        errors, calm = np.nan_to_num(found[:, 0], nan=np.inf), found[:, 1] > 0
        good = int(np.append((errors <= 1) & calm, False).argmin())
        inaccurate = good < len(errors) and errors[good] > 1
        # IDA takes over at the start of a row, or else in a row that was too long for one call.
        whole = np.flatnonzero(closing[:good])
        taken = good if good == len(errors) else int(whole[-1]) + 1 if len(whole) else 0
        if taken:
            self._keep(times[: taken + 1], found[:taken])
        if inaccurate and self._fineness < _FINEST:
            self._fineness *= 2
            return True
        if inaccurate or errors[:good].max(initial=0) < _COARSEN:
            self._fineness = max(self._fineness // (4 if inaccurate else 2), 1)
        return good == len(errors) and machine.time > times[0]

    def _steps(self, goal: float) -> tuple[Array, NDArray[np.bool_]]:
        """Their ends, after the present time, and for each whether it closes a row."""
        now = self._machine.time
        first = int(self._ends.searchsorted(now, "right"))
        ends = self._ends[first : first + _BATCH // self._fineness]
        ends = np.append(now, ends[ends <= goal])
        counts = self._fineness * np.ceil(np.diff(ends) / self._longest).astype(int)
        marks = np.append(0, counts.cumsum())
        numbers = np.arange(min(marks[-1], _BATCH) + 1)
        closing = marks[marks.searchsorted(numbers[1:])] == numbers[1:]
        return np.interp(numbers, marks, ends), closing

    def _inputs_at(self, times: Array, after: bool) -> Array:
        values = self._inputs.at(times, after)
        return stacked((values[s] for s in self._machine.form.inputs), len(times)).T

    def _run(self, times: Array, absolute: Array) -> Array:
        """For each step: its error, whether all is calm, the new unknowns and the margins."""
        machine, count = self._machine, len(times) - 1
        evaluate, (first, values, lengths, tolerances, _, found), _ = self._compiled
        first[:], values[:], tolerances[:] = machine.y[self._unknowns], machine.values, absolute
        values[:count, 0], lengths[:count, 0] = times[:-1], np.diff(times)
        ends = self._inputs_at(times[:-1], True), self._inputs_at(times[1:], False)
        values[:count, machine.places["polynomials"]] = machine.straight_inputs(times, *ends)
        evaluate()
        return np.asarray(found[:count])

    def _keep(self, times: Array, found: Array) -> None:
        machine, count = self._machine, len(self._unknowns)
        unknowns = np.vstack([machine.y[self._unknowns], found[:, 2 : 2 + count]])
        while (target := self._log.targets[0][0]) < times[-1]:
            machine.y[self._unknowns] = unknowns[times.searchsorted(target)]
            self._log.record_target(machine)
        machine.values[0], machine.y[self._unknowns] = times[-1], unknowns[-1]
        self._crossings.observe(np.fmax.reduce(found[:, 2 + count :], axis=0))

    @cached_property
    def _compiled(self) -> tuple[ca.Function, list[Array], object]:
        """The call, the arrays that it reads and writes, and what must live as long."""
        one = self._one_step()
        function = one.mapaccum("rows", _BATCH)
        shapes = [(_BATCH, one.nnz_in(k)) for k in range(1, 4)]
        shapes += [(_BATCH, one.nnz_out(k)) for k in range(2)]
        arrays = [np.ones(shape) for shape in (one.nnz_in(0), *shapes)]
        buffer, evaluate = function.buffer()
        for k, array in enumerate(arrays):
            (buffer.set_arg if k < 4 else buffer.set_res)(k % 4, array.reshape(-1).data)
        return evaluate, arrays, (function, buffer)

    def _one_step(self) -> ca.Function:
        machine, states = self._machine, len(self._machine.x)
        parts = machine.formulas()
        time, y = parts.values[0], parts.values[(1 + self._unknowns).tolist(), 0]
        length, absolute = ca.SX.sym("length"), ca.SX.sym("absolute", y.numel())
        new, error = rosenbrock.step(parts.sides, time, y, states, length)
        both = ca.vertcat(time, y)

        def at_end(expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, both, ca.vertcat(time + length, new))

        excess = ca.vertcat(
            0,
            ca.fabs(error) / (absolute + self._tolerance * ca.fabs(new)),
            ca.fabs(at_end(parts.travels) - parts.travels) / _MOST_TRAVEL,
        )
        # A margin that dips below zero and back within the step shows in a tangent at one end.
        watched = ca.vertcat(parts.margins, parts.gaps)
        rates = ca.vertcat(parts.sides[:states, 0], (new - y)[states:, 0] / length)
        slopes = ca.jacobian(watched, both)
        early, late = (
            length * ca.mtimes(matrix, ca.vertcat(1, speeds))
            for matrix, speeds in (
                (slopes, rates),
                (at_end(slopes), ca.vertcat(at_end(parts.sides[:states, 0]), rates[states:, 0])),
            )
        )
        final = at_end(watched)
        tests = [(each > 0) == (watched > 0) for each in (final, watched + early, final - late)]
        tests += [parts.settled, at_end(parts.settled)]
        size = ca.if_else(ca.sum1(excess) < ca.inf, ca.mmax(excess), ca.inf)
        calm = ca.mmin(ca.densify(ca.vertcat(1, *tests)))
        report = ca.densify(ca.vertcat(size, calm, new, final[: parts.margins.numel(), 0]))
        single = ca.Function("step", [parts.values, length, absolute], [report], {"cse": True})
        start, values = ca.SX.sym("y", y.numel()), ca.SX.sym("v", parts.values.numel())
        point = ca.SX(values)
        point[(1 + self._unknowns).tolist(), 0] = start
        report = single(point, length, absolute)
        outputs = [report[2 : 2 + y.numel(), 0], report]
        return ca.Function("step", [start, values, length, absolute], outputs)
