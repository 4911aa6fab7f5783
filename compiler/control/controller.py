"""`Controller`: model predictive control that always has an input to apply."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np

from modelc.control.design import Design
from modelc.control.planning import NoPlan, Plan, Situation
from modelc.control.smooth import OutOfBounds
from modelc.data.announcing import Announcer
from modelc.data.forms import Table
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import listing
from modelc.modes.task import without_own_names
from modelc.options import finite_number, flat_name, unknown_name
from modelc.result import Result
from modelc.solving.worth import OnDemand


@dataclass(frozen=True, eq=False, repr=False)
class Move:
    """What to apply for one period. `status` is optimal, softened or fallback."""

    inputs: dict[str, float]
    status: str
    time: float
    softened: dict[str, float]
    """Each limit that the plan exceeds, with the most by which it does."""
    reason: str
    """For a fallback, what went wrong."""
    iterations: int
    seconds: float
    _planned: list[Callable[[], Result]] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Move at time {self.time:g}: {self.status}, {self.inputs}>"

    @cached_property
    def plan(self) -> Result | None:
        """The one that the inputs are from. It is made and verified when it is first read."""
        if not self._planned:
            return None
        result = self._planned.pop()()
        files = result.files
        return replace(
            result,
            trajectories=without_own_names(result.trajectories),
            files=OnDemand(lambda: {name: without_own_names(t) for name, t in files.items()}),
            held={name: x for name, x in result.held.items() if "$" not in name},
            diagnostics=[d for d in result.diagnostics if d.code != "open-past"],
        )


class Controller:
    """Made by `Problem.controller`. Its time moves on by a period with every step."""

    def __init__(self, design: Design, deadline: float | None) -> None:
        self._design, self._forecast, self._deadline = design, design.forecast, deadline
        self.period, self._origin, self._steps = design.period, design.start_time, 0
        self.states, self.inputs = list(design.states), list(design.inputs)
        """The names of what a step takes, and of what it gives."""
        self._parameters: dict[str, float] = {}
        self._known = dict(design.initial)
        """The last inputs, and what the last plan expects of the states."""
        self._plan: Plan | None = None
        self._age, self._announce = 0, Announcer()
        with paused_collector():
            self._planner = design.planner(self._situation(self._known))
        self._bounds = design.input_bounds(self._parameters)
        self.remarks = [*design.remarks, *design.forecast.remarks]

    def __repr__(self) -> str:
        return f"<Controller of {listing(self.inputs)}, at time {self.time:g}>"

    @property
    def time(self) -> float:
        """Of the next step."""
        return float(self._origin + self._steps * self.period)

    def _situation(self, state: Mapping[str, float]) -> Situation:
        return Situation(self.time, state, self._parameters, self._forecast.data)

    def prepare(self) -> None:
        """In the real-time mode, does before the next measurement what does not need it."""
        self._planner.prepare(self._situation(self._known))

    def step(
        self,
        state: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        *,
        inputs: Table | None = None,
        applied: Mapping[str, float] | None = None,
        time: float | None = None,
        deadline: float | None = None,
    ) -> Move:
        """The move for this state. New `parameters`, and a new forecast of `inputs`, stay.

        `applied` is what the plant has really got since the last step, if not that step's move.
        The `deadline` is in seconds.
        """
        began, doubts = perf_counter(), list[str]()
        deadline = self._deadline if deadline is None else finite_number("deadline", deadline)
        measured, given = self._design.sorted(state, doubts)
        self._tune(given | dict(parameters or {}), doubts)
        if time is not None:
            self._origin, self._steps = finite_number("time", time), 0
        if inputs is not None:
            doubts += self._forecast.replace(inputs)
        for name, value in (applied or {}).items():
            if flat_name(name) not in self.inputs:
                raise unknown_name(name, "input", self.inputs)
            self._known |= {flat_name(name): float(value)} if _is_number(value) else {}
        ending = self._forecast.warnings(self.time, self._design.horizon)
        self.remarks += (d for d in ending if d.code not in {each.code for each in self.remarks})
        self._announce(self.remarks)
        try:
            with paused_collector():
                situation = self._situation(self._known | measured)
                self._plan = self._planned(
                    situation, began + (math.inf if deadline is None else deadline)
                )
            self._age = 0
        except NoPlan as failure:
            doubts.append(str(failure))
            self._age += 1
        return self._move(doubts, began)

    def _tune(self, parameters: Mapping[str, Any], doubts: list[str]) -> None:
        if not parameters:
            return
        lost = [
            n
            for n, x in parameters.items()
            if x is None or (isinstance(x, Real) and not math.isfinite(x))
        ]
        doubts += [f"{listing(lost)} has no value, so the last one is kept"] * bool(lost)
        new = self._parameters | self._design.tunable(
            {n: x for n, x in parameters.items() if n not in lost}
        )
        if new != self._parameters:
            self._parameters, self._bounds = new, self._design.input_bounds(new)
            if not self._planner.holds_for(new):
                self._planner = self._design.planner(self._situation(self._known))

    def _planned(self, situation: Situation, deadline: float) -> Plan:
        while True:
            try:
                return self._planner.plan(situation, deadline)
            except OutOfBounds as outside:
                if not self._design.soften(outside.args[0]):
                    raise NoPlan("a variable is outside its bounds") from None
                self._planner = self._design.planner(situation)

    def _move(self, doubts: list[str], began: float) -> Move:
        plan, known, time = self._plan, self._known, self.time
        for courses in (plan.inputs, plan.states) if plan else ():
            known.update((n, float(x[min(self._age, len(x) - 1)])) for n, x in courses.items())
        known.update((n, min(max(known[n], low), high)) for n, (low, high) in self._bounds.items())
        fresh = plan if not self._age else None
        softened = fresh.softened if fresh else {}
        status = "fallback" if doubts else "softened" if softened else "optimal"
        self._forecast.remember(time, self.period, plan and plan.result)
        self._steps += 1
        inputs, iterations = (
            {name: known[name] for name in self.inputs},
            fresh.iterations if fresh else 0,
        )
        spent, planned = perf_counter() - began, [plan.result] if plan else []
        return Move(inputs, status, time, softened, "; ".join(doubts), iterations, spent, planned)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and math.isfinite(value)
