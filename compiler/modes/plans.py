"""The inputs and parameters with which a switched model is simulated."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modelc.backends.nlp.straight_line import plausible_inputs
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.simulation.inputs import Inputs
from modelc.ir.evaluate import Values
from modelc.ir.model import FINAL_TIME, START_TIME, Model, Variable
from modelc.passes.intervals.bounds import limits, nominal
from modelc.solving.guessing import Request

_KNOTS = 4


class Plan(NamedTuple):
    parameters: Mapping[str, float]
    inputs: Inputs
    initial: Mapping[str, float] = {}


class Planner:
    def __init__(self, flat: Model, controls: list[Variable], request: Request) -> None:
        self._flat, self._controls, self._request = flat, controls, request
        self._values: Values = request.parameters
        self._constants = plausible_inputs(flat, self._values)

    def of(self, table: Trajectories | None) -> Plan:
        """What the table lacks is as in the problem's own guess."""
        table = table or Trajectories(np.zeros(1), {})
        free = (v for v in self._flat.free_parameters)
        parameters = {v.name: table.parameters.get(v.name, self._values[v.symbol]) for v in free}
        columns = [
            (v.symbol, table, v.name, 1.0) for v in self._controls if v.name in table.signals
        ]
        columns += ((s, *each) for s, each in self._request.data.recorded.items())
        states = (s.name for s in self._flat.states if s.name in table.signals)
        initial = {name: float(table.signals[name][0]) for name in states}
        return Plan(parameters, Inputs.of(self._constants, columns), initial)

    def beyond(self, before: Trajectories, after: Trajectories, share: float) -> Plan:
        """A little further along the way that the optimizer has taken."""
        time = np.interp(after.time, after.time[[0, -1]], before.time[[0, -1]])

        def further(v: Variable, old: np.ndarray | float, new: np.ndarray | float) -> np.ndarray:
            return np.asarray(np.clip(new + share * (new - old), *limits(v, self._values)))

        signals = {
            v.name: further(v, before.sample(v.name, time), after.signals[v.name])
            for v in self._controls
            if v.name in before.signals
        }
        parameters = {
            v.name: float(further(v, before.parameters[v.name], after.parameters[v.name]))
            for v in self._flat.free_parameters
            if v.name in before.parameters
        }
        return self.of(replace(after, signals={**after.signals, **signals}, parameters=parameters))

    def seeded(self, count: int) -> Iterator[Plan]:
        """Each parameter and the level of each input are spread evenly over their ranges."""
        random, free = np.random.default_rng(0), self._flat.free_parameters
        shares = {
            v.name: (random.permutation(count) + 0.5) / count for v in (*free, *self._controls)
        }
        for k in range(count if shares else 0):
            parameters = {v.name: float(self._within(v, shares[v.name][k])) for v in free}
            start, stop = (
                parameters.get(s.name, float(self._values[s])) for s in (START_TIME, FINAL_TIME)
            )
            signals = {
                v.name: self._within(
                    v, shares[v.name][k] + k % 2 * random.uniform(-0.4, 0.4, _KNOTS)
                )
                for v in self._controls
            }
            if start < stop:
                yield self.of(Trajectories(np.linspace(start, stop, _KNOTS), signals, parameters))

    def _within(self, v: Variable, share: np.ndarray | float) -> np.ndarray:
        guess = float({**self._values, **self._constants}.get(v.symbol, 0.0))
        reach, (low, high) = max(abs(guess), nominal(v, self._values)), limits(v, self._values)
        low, high = (
            (low if low > -np.inf else guess - reach),
            (high if high < np.inf else guess + reach),
        )
        return np.asarray(low + np.clip(share, 0, 1) * (high - low))
