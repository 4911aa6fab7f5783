"""Ways past a point at which a step or an event has failed."""

import math
from collections.abc import Callable

import numpy as np

from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.remarks import Remarks
from modelc.backends.simulation.steps.stepping import Stepper
from modelc.ir.diagnostics import SolveError

_NEAR = 1e-4
"""Of the horizon: failures so close together are attempts at one obstacle."""
_LEAPS = (1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5)
_LONGEST_LEAP = 1e-3
"""Relative to the states."""


class Obstacles:
    """One may be a jump that raises no event, a cusp, or a fold beyond which a root is gone.

    Each method says whether the simulation can go on, and else leaves the machine where it was.
    """

    def __init__(
        self,
        horizon: float,
        remarks: Remarks,
        land: Callable[[float], None],
        escape: Callable[[], bool],
    ) -> None:
        """`land` solves for any root at a time. `escape` takes other states, if there are any."""
        self._horizon, self._remarks, self._land, self._escape = horizon, remarks, land, escape
        self._time, self._attempts = -math.inf, 0

    def pass_step(self, machine: Machine, stepper: Stepper, stop: float) -> bool:
        """Start afresh, then take other states, then leap ever farther."""
        if machine.time - self._time > _NEAR * self._horizon:
            self._time, self._attempts, stepper.slack = machine.time, 0, 1.0
        self._attempts += 1
        here, rates = machine.state.copy(), machine.rates.copy()
        if self._attempts == 1 and not machine.solve():
            stepper.interrupt()
            return True
        if self._attempts == 2 and self._escape():
            return True
        stepper.slack = min(10 * stepper.slack, 100)
        leaps = _LEAPS[max(self._attempts - 2, 0) :]
        for share in leaps if stepper.patient else leaps[:2]:
            machine.state[:], machine.rates[:] = here, rates
            if self._leap(machine, min(machine.time + share * self._horizon, stop)):
                return True
            self._attempts += 1
        machine.state[:], machine.rates[:] = here, rates
        return False

    def pass_event(self, machine: Machine, time: float, stop: float) -> bool:
        """An event may have no solution only because the states turn singular, or a root folds."""
        here = machine.state.copy()
        if self._escape():
            return True
        for share in _LEAPS[:3]:
            if self._leap(machine, min(time + share * self._horizon, stop)):
                return True
            machine.state[:] = here
        return False

    def _leap(self, machine: Machine, time: float) -> bool:
        count = len(machine.x)
        change, before = (time - machine.time) * machine.rates[:count], machine.z.copy()
        sizes = np.abs(machine.x) + machine.scales[:count]
        if not (np.abs(change) <= _LONGEST_LEAP * sizes).all():
            return False
        machine.x[:] += change
        try:
            self._land(time)
        except SolveError:
            return False
        if not np.isfinite(machine.derivatives()).all():
            return False
        self._remarks.watch_for_jump(machine, before)
        return True
