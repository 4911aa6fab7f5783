"""The rows that a simulation has taken, and the times at which it has yet to take one."""

from collections import deque

import numpy as np

from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.rows import Kind, Row
from modelc.ir.evaluate import Array


class Logbook:
    def __init__(self, times: Array, intervals: int) -> None:
        """Rows are added between those of the output until there are so many `intervals`."""
        finer = max(1, -(-intervals // (len(times) - 1)))
        grid = np.linspace(times[0], times[-1], (len(times) - 1) * finer + 1)
        grid[::finer] = times
        kinds = (Kind.WATCH if k % finer else Kind.OUTPUT for k in range(len(grid)))
        self.targets = deque(zip(grid.tolist(), kinds, strict=True))
        self.rows: list[Row] = []
        self.pending: list[Row] = []
        """They count once the choice of states has proved good at them."""

    def record(self, machine: Machine, kind: Kind) -> None:
        row = Row(machine, machine.state.copy(), kind)
        last = self.rows[-1] if self.rows and kind is Kind.OUTPUT else None
        if last and last.kind is Kind.AFTER and last.state[0] == row.state[0]:
            self.rows.pop()
        self.rows.append(row)

    def record_due(self, machine: Machine) -> None:
        while self.targets[0][0] <= machine.time:
            self.record(machine, self.targets.popleft()[1])

    def record_both_sides(self, machine: Machine, before: Array) -> None:
        self.rows.append(Row(machine, before, Kind.BEFORE))
        self.record(machine, Kind.AFTER)

    def record_target(self, machine: Machine) -> None:
        """The machine has arrived at the first target."""
        machine.values[0], kind = self.targets.popleft()
        self.pending.append(Row(machine, machine.state.copy(), kind))

    def take_again(self, rows: list[Row]) -> None:
        self.targets.extendleft((float(row.state[0]), row.kind) for row in rows[::-1])

    def watch_halfway(self, time: float) -> None:
        """Between `time` and the first target."""
        self.targets.appendleft(((time + self.targets[0][0]) / 2, Kind.WATCH))

    def before(self, time: float) -> Row | None:
        return next((row for row in reversed(self.rows) if row.state[0] <= time), None)
