"""A simulation in legs, between which inputs and parameters change, and which can be taken back."""

from copy import copy, deepcopy
from typing import Any, NamedTuple

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.simulation.logbook import Logbook
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.pasts.delays import Past
from modelc.backends.simulation.rows import Kind
from modelc.backends.simulation.simulator import Simulator
from modelc.backends.simulation.steps.progress import Progress
from modelc.ir.evaluate import Array, Values
from modelc.passes.index_reduction.dummy_derivatives import Selection

_ROWS = 4


class Mark(NamedTuple):
    """All that a simulation remembers at one time."""

    selection: Selection
    machine: Machine
    values: Array
    point: Values
    crossings: dict[str, Any]
    histories: list[Past]
    ticks: Any
    pile_up: Any


class Legs(Simulator):
    """A leg ends before its last event, which the next one takes with the new inputs.

    So a `sample` there sees them, as it does in one run. The last row is still after the event.
    """

    fewest_steps = _ROWS
    _paused: Mark | None

    def begin(self, start: Values, times: Array) -> Mark:
        """The `times` are those of a typical leg."""
        self._prepare(start, times, as_guess=False)
        self._strider, self._start = None, start
        self._remarks.take(self._iteration.act_initially(), self._machine.time)
        self._fresh = self._marked()
        return self._fresh

    def leg(self, mark: Mark, times: Array, parameters: Values) -> tuple[Values, Mark]:
        """The rows at the `times`, and where the next leg begins."""
        self._end, self._paused = float(times[-1]), None
        self._log = Logbook(times, 16 * _ROWS if self._watching else 0)
        vars(self._progress).update(vars(Progress(float(times[0]), self._end)))
        self._remarks.begin_again()
        self._schedule.follow(times, self._inputs.knots)
        self._restore(mark, parameters)
        first = not any(each.has_begun for each in self._histories)
        found = self._rows(self._start | parameters, lambda: self._take(float(times[0]), first))
        return found, self._paused or self._marked()

    @property
    def over(self) -> bool:
        return self._remarks.over

    def _take(self, start: float, first: bool) -> None:
        self._event(start, first)
        self._proceed()
        self._log.record(self._machine, Kind.OUTPUT)

    def _event(self, time: float, first: bool = False, effort: Effort = Effort.FOLLOW) -> None:
        if time == self._end:
            self._paused = self._marked()
        super()._event(time, first, effort)

    def _marked(self) -> Mark:
        machine = self._machine
        own = {n: copy(x) for n, x in vars(self._crossings).items() if x is not machine}
        histories = [each.recent(machine.time) for each in self._histories]
        rest = self._schedule.ticks(), deepcopy(self._pile_up)
        return Mark(
            self._watch.selection,
            machine,
            machine.values.copy(),
            machine.point,
            own,
            histories,
            *rest,
        )

    def _restore(self, mark: Mark, parameters: Values) -> None:
        machine, known = mark.machine, self._built.get(mark.selection)
        machine.values[:], machine.point = mark.values, mark.point
        self._histories[:] = [each.recent(machine.time) for each in mark.histories]
        self._schedule.resume(mark.ticks)
        self._pile_up = deepcopy(mark.pile_up)
        if known and known.machine is machine and not self._watching:
            self._machine, self._crossings, self._iteration, self._stepper = known
        else:
            point = machine.named([machine.state])
            machine.form.settle(point, 1)
            self._select(mark.selection, point)
        if self._machine is machine:
            machine.values[:] = mark.values
            vars(self._crossings).update((n, copy(x)) for n, x in mark.crossings.items())
        for parts in self._built.values():
            parts.machine.tune(parameters)
        self._stepper.interrupt()
