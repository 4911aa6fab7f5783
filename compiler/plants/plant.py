"""`plant`: a model that is compiled once, and simulated a step at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.numerics.recovery import Naming, resolve
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.legs import Legs, Mark
from modelc.backends.verification.verifier import Verifier
from modelc.control.operating import Operating
from modelc.data.announcing import Announcer
from modelc.data.forms import Table
from modelc.data.recordings import coverage_warnings
from modelc.ir.build import TIME
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError, SolveError, listing
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.parameters import parameter_values
from modelc.options import finite_number, tunable_values
from modelc.passes.elimination.schemes import Reduction
from modelc.plants import reading
from modelc.problem import Paths
from modelc.simulating import tolerance_of

_OTHER_PACE = 20
"""Steps that are so many times longer or shorter get a simulator of their own."""


class PlantState(NamedTuple):
    """What `Plant.save` returns. Only `Plant.restore` of the same plant reads it."""

    plant: object
    time: Fraction
    mark: Mark | None
    inputs: Values
    parameters: Mapping[str, float]
    values: Mapping[str, float]
    ended: bool = False


class Plant:
    def __init__(self, model: Operating, recorded: reading.Recorded, tolerance: float) -> None:
        self._model = model = model.given({}, recorded.columns)
        self._recorded, self._tolerance, self._announce = recorded, tolerance, Announcer()
        self._start, flat = model.require_initial(), model.structure.flat
        self._naming = Naming(flat, resolve(model.structure.system.model))
        self.inputs = [v.name for v in model.inputs if not v.rate_of]
        self._legs: tuple[Legs, float] | None = None
        self._held: Values = {}
        self.written = model.written
        self.clock, self.remarks = recorded.clock, list(recorded.remarks)
        table = Inputs.of({}, ((s, *each) for s, each in recorded.columns.items()))
        signals = {v.symbol: partial(self._signal, table, v.symbol) for v in model.inputs}
        self._signals = Inputs(signals, table.knots)
        first = self._naming({**self._start, TIME: np.array([self._start[TIME]])})
        self._state = PlantState(
            self._naming, Fraction(self._start[TIME]), None, {}, {}, _last_row(first)
        )

    def _signal(self, table: Inputs, s: Expr, time: Array, after: bool) -> Array:
        if s in table.signals and s not in self._held:
            return table.signals[s](time, after)
        return np.full(len(time), self._held.get(s, self._start[s]))

    def __repr__(self) -> str:
        return f"<Plant {self._model.written.name}, at time {self.time:g}>"

    @property
    def time(self) -> float:
        return float(self._state.time)

    @property
    def values(self) -> dict[str, float]:
        """Every variable now, by name."""
        return dict(self._state.values)

    @property
    def ended(self) -> bool:
        """Whether the model has called `terminate`."""
        return self._state.ended

    @property
    def reduction(self) -> Reduction:
        return self._simulator(np.array([0.0, self._legs[1] if self._legs else 1]))[0].reduction

    def save(self) -> PlantState:
        return self._state

    def restore(self, state: PlantState) -> None:
        """Goes back to a saved state, with its time, inputs and parameters. It can serve again."""
        if not (isinstance(state, PlantState) and state.plant is self._naming):
            raise InputError.at(None, "usage", "`restore` takes what `save` of this plant returned")
        self._state = state

    def step(
        self,
        inputs: Mapping[str, Any] | None,
        duration: float,
        parameters: Mapping[str, Any] | None = None,
    ) -> dict[str, float]:
        """Every variable after this time. Inputs and parameters keep their last values.

        A step that fails leaves the plant as it was.
        """
        self.run(inputs, duration, parameters)
        self._announce(self.remarks)
        return self.values

    def run(
        self,
        inputs: Mapping[str, Any] | None,
        duration: float,
        parameters: Mapping[str, Any] | None = None,
        rows: int = 2,
    ) -> Trajectories:
        """A step, with so many equally spaced rows from its start to its end."""
        state, model = self._state, self._model
        if finite_number("duration", duration) <= 0:
            raise InputError.at(None, "usage", "the duration of a step must be above 0")
        if state.ended:
            raise SolveError.at(None, "terminated", f"the model has ended at time {self.time:g}")
        self._held = state.inputs | model.input_values(inputs or {})
        tuned = {**state.parameters, **tunable_values(model.written, parameters or {})}
        end, values = state.time + Fraction(duration), self._values(tuned)
        times = np.linspace(self.time, float(end), rows)
        with paused_collector():
            legs, first = self._simulator(times)
            found, mark = legs.leg(state.mark or first, times, values)
        if any(each.severity == "error" for each in legs.warnings):
            raise SolveError(*legs.warnings)
        self.remarks = [
            *self._recorded.remarks,
            *legs.warnings,
            *coverage_warnings(self._recorded.columns, times),
        ]
        self._found, table = found, self._naming(found)
        end = Fraction(table.time[-1]) if legs.over else end
        self._state = PlantState(
            state.plant, end, mark, self._held, tuned, _last_row(table), legs.over
        )
        return table

    def residual(self) -> float:
        """The largest scaled violation of the equations as written, in the last step's rows."""
        return self._verifier.relations(self._found, len(self._found[TIME])).largest

    @cached_property
    def _verifier(self) -> Verifier:
        structure = self._model.structure
        unstarted = {n: replace(v, fixed=None) for n, v in structure.flat.variables.items()}
        flat = replace(structure.flat, variables=unstarted, initial_equations=())
        return Verifier(flat, structure.system.model, resolve(structure.system.model))

    def _simulator(self, times: Array) -> tuple[Legs, Mark]:
        length, model = times[-1] - times[0], self._model
        if not (self._legs and 1 / _OTHER_PACE < length / self._legs[1] < _OTHER_PACE):
            legs = Legs(
                model.structure.chooser, self._signals, self._tolerance, events=model.events
            )
            self._first = legs.begin(self._start, self._start[TIME] + np.array([0, length]))
            self._legs = legs, length
        return self._legs[0], self._first

    def _values(self, tuned: Mapping[str, float]) -> Values:
        """Of all parameters. Those that the initialization has found stay as they are."""
        model, start = self._model, self._start
        solved = {
            v.name: start[v.symbol]
            for v in model.written.of_kind("parameter")
            if v.fixed is False and not v.free and v.symbol in start
        }
        values = parameter_values(model.structure.flat, solved | dict(tuned))
        values = {s: x for s, x in values.items() if s in start}
        timing = [e for each in model.events.samples.values() for e in each[:2]]
        timing += [delay.lag for delay in model.events.delays.values()]
        fixed = {*model.structure.frozen, *(s for e in timing for s in e.symbols)}
        changed = [s.name for s, x in values.items() if x != start[s] and s in fixed]
        if changed or not model.structure.holds_for(values):
            what = listing(changed or tuned)
            message = (
                f"this value of {what} changes the structure or the events: give it to `plant`"
            )
            raise InputError.at(None, "not-tunable", message)
        return values


def _last_row(table: Trajectories) -> dict[str, float]:
    return {name: float(signal[-1]) for name, signal in table.signals.items()}


def plant(
    paths: Paths,
    model: str | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    inputs: Table | None = None,
    stepwise: Iterable[str] = (),
    tolerance: float | None = None,
    time_unit: str | None = None,
    origin: str | datetime | None = None,
    allow_external: bool = False,
) -> Plant:
    """The model at its initial state. The keywords are those of `simulate`."""
    with paused_collector():
        compiled = reading.operating(
            reading.loader(paths, model, parameters, start, allow_external)
        )
        recorded = reading.recorded(compiled, inputs, stepwise, time_unit, origin)
        return Plant(compiled, recorded, tolerance_of(compiled.written, tolerance))
