"""Plans by compiling the problem anew, where events or whole numbers make each horizon differ."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np

from modelc.control.planning import NoPlan, Plan, Situation
from modelc.ir.diagnostics import ModelcError, SolveError
from modelc.ir.evaluate import Tape
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.parameters import parameter_values
from modelc.modes.solver import solver_for, with_values
from modelc.modes.task import as_exact_sheets
from modelc.passes.control.softening import ROOM, Soft
from modelc.passes.control.starting import start_name
from modelc.passes.intervals.bounds import INFINITE
from modelc.passes.modes.decisions import literal
from modelc.result import Result
from modelc.solver import Setup, Solver
from modelc.solving.sources import Sources, structure_for

_PRICE, _EXCEEDED = 1e3, 1e-6
"""Of the last cost, for exceeding a limit by a tenth of its size during one period."""
_MOMENT = 5e-13


class ModalPlanner:
    def __init__(
        self,
        models: tuple[Model, Model],
        soft: Sequence[Soft],
        names: tuple[Sequence[str], Sequence[str]],
        setup: Setup,
        period: float,
        penalty: float,
    ) -> None:
        """The models have hard and softened limits. The names are what is carried on, and set."""
        (self._hard, self._softened), self._soft, self._setup = models, soft, setup
        (self._states, self._inputs), self._period, self._penalty = names, period, penalty
        values = parameter_values(self._hard)
        self._first, self._length = values[START_TIME], values[FINAL_TIME] - values[START_TIME]
        self._last: Result | None = None

    def holds_for(self, parameters: Mapping[str, float]) -> bool:
        return True

    def warm_up(self, situation: Situation) -> None:
        """So that what cannot be solved is refused now."""
        with suppress(SolveError):
            self._solved(self._hard, self._setup, situation, {}, math.inf)

    def prepare(self, situation: Situation) -> None:
        pass

    def skip(self) -> None:
        self._last = None

    def plan(self, situation: Situation, deadline: float = math.inf) -> Plan:
        softened: dict[str, float] = {}
        try:
            try:
                result = self._solved(self._hard, self._setup, situation, {}, deadline)
            except SolveError as failure:
                if not self._soft or failure.status == "unknown":
                    raise
                result, softened = self._given_way(situation, deadline)
        except ModelcError as failure:
            self._last = None
            first = next(d for d in failure.diagnostics if d.severity == "error")
            raise NoPlan(f"the solver has failed: {first.message}") from None
        self._last, rows = result, result.files.get("rows", result.trajectories)
        ends = situation.time + self._period * (1 + np.arange(round(self._length / self._period)))
        inputs = {name: rows.sample(name, ends - self._period / 2) for name in self._inputs}
        states = {name: rows.sample(name, ends - 1e-9 * self._period) for name in self._states}
        return Plan(inputs, states, softened, result.iterations, lambda: result)

    def _given_way(self, situation: Situation, deadline: float) -> tuple[Result, dict[str, float]]:
        cost, values = abs(self._last.objective) if self._last else 0, parameter_values(self._hard)
        prices, sizes = {ROOM.name: INFINITE}, []
        for each in self._soft:
            sides = (
                side for side in each.limit.sides if all(s in values for s in Tape([side]).inputs)
            )
            sizes.append(
                max((abs(Tape([side])(values)[0]) for side in sides), default=0) / 10 or 1.0
            )
            duration = self._period if each.slack.varies else 1
            prices[each.price.name] = self._penalty * _PRICE * (cost or 1) / sizes[-1] / duration
        count = self._setup.options.elements * self._period / self._length
        hold = {each.slack.name: round(count) for each in self._soft if each.slack.varies}
        setup = self._setup._replace(hold={**self._setup.hold, **hold})
        result = self._solved(self._softened, setup, situation, prices, deadline)
        excesses = [float(result[each.slack.name].max()) for each in self._soft]
        pairs = zip(self._soft, excesses, sizes, strict=True)
        return result, {each.limit.text: x for each, x, size in pairs if x > _EXCEEDED * size}

    def _solver(
        self, model: Model, setup: Setup, situation: Situation, more: Mapping[str, float]
    ) -> Solver:
        # A moment early, so that an event in time that is due now is still to come.
        early = max(_MOMENT * self._length, 2 * math.ulp(situation.time))
        early *= situation.time > self._first
        values = {
            START_TIME.name: situation.time - early,
            FINAL_TIME.name: situation.time + self._length,
        }
        variables = dict(model.variables)
        for name, value in situation.state.items():
            if start_name(name) in variables:
                values[start_name(name)] = value
            else:
                v = variables[name]
                variables[name] = replace(
                    v, start=literal(v, value if v.type == "Real" else round(value)), fixed=True
                )
        model = with_values(
            replace(model, variables=variables), {**situation.parameters, **values, **more}
        )
        sources = Sources(
            structure_for(model), (), {}, (), as_exact_sheets(situation.data.recorded)
        )
        return solver_for(model, sources, setup, 0.0)

    def _solved(
        self,
        model: Model,
        setup: Setup,
        situation: Situation,
        more: Mapping[str, float],
        deadline: float,
    ) -> Result:
        solver, last = self._solver(model, setup, situation, more), self._last
        guess = last and replace(last.trajectories, parameters={})
        left = None if deadline == math.inf else max(deadline - perf_counter(), 1e-3)
        return solver.solve(guess=guess, time_limit=left)
