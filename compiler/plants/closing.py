"""`closed_loop`: a controller, a plant and perhaps an estimator, run together from one model."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.control.controller import Controller, Move
from modelc.data.announcing import Announcer
from modelc.data.columns import matched, nearest_names
from modelc.data.forms import Table, as_sheets
from modelc.data.timing import on_one_clock
from modelc.ir.build import TIME
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, listing, warning
from modelc.ir.evaluate import Array, Tape
from modelc.ir.model import Model
from modelc.ir.parameters import parameter_values
from modelc.options import finite_number
from modelc.plants.estimator import Estimator, estimator
from modelc.plants.plant import Plant, plant
from modelc.problem import Paths, compile
from modelc.result import Simulation

STATUSES = ("optimal", "softened", "fallback")
_ROWS, _MOST_STEPS = 5, 10_000_000
"""The plant's rows in each period, with both ends."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class History(Simulation):
    """The plant's variables, and `estimate.NAME`, `measured.NAME` and `controller.*`."""

    steps: list[dict[str, Any]] = field(default_factory=list)
    """The `time`, `status`, `seconds`, `softened` and `reason` of each."""
    cost: float = math.nan
    """The integral of the problem's integrand along the plant's course, if it has its variables."""

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"cost": self.cost, "steps": self.steps}


def closed_loop(
    paths: Paths,
    model: str | None = None,
    *,
    period: float,
    stop: float,
    parameters: Mapping[str, Any] | None = None,
    plant_model: str | None = None,
    plant_parameters: Mapping[str, Any] | None = None,
    noise: Mapping[str, float] | None = None,
    drift: Mapping[str, float] | None = None,
    window: int = 10,
    disturbances: Table | None = None,
    inputs: Table | None = None,
    stepwise: Iterable[str] = (),
    seed: int = 0,
    time_unit: str | None = None,
    origin: str | datetime | None = None,
    allow_external: bool = False,
    status: Callable[[str], None] | None = None,
    **tuning: Any,
) -> History:
    """Controls a simulated plant up to the time `stop`. `tuning` goes to `Problem.controller`.

    The plant is the problem's own model, or `plant_model`. With `noise`, only those variables are
    measured, and an estimator gives the states. All three know the recorded `inputs`. Only the
    plant knows the `disturbances`, a table of its parameters and inputs that holds from row to row.
    """
    began, own = time.perf_counter(), dict(parameters or {})
    shared: dict[str, Any] = {
        "time_unit": time_unit,
        "origin": origin,
        "allow_external": allow_external,
    }
    problem = compile(paths, model, parameters=own, **shared)
    controller = problem.controller(period, inputs=inputs, stepwise=stepwise, **tuning)
    shared |= {"inputs": inputs, "stepwise": stepwise}
    changed = ({} if plant_model else own) | dict(plant_parameters or {})
    real = plant(paths, plant_model or model, parameters=changed, **shared)
    observer = None
    if noise or drift:
        settings: dict[str, Any] = {
            "period": period,
            "noise": noise or {},
            "window": window,
            "drift": drift,
        }
        observer = estimator(paths, model, parameters=own, **settings, **shared)
    count = math.ceil((finite_number("stop", stop) - controller.time) / period - 1e-9)
    if not 0 < count <= _MOST_STEPS:
        message = f"the stop time must be 1 to {_MOST_STEPS:,} periods after {controller.time:g}"
        raise InputError.at(None, "horizon", message)
    loop = _Loop(
        controller, real, observer, _disturbances(real, disturbances, controller.remarks), seed
    )
    compiled, remarks = time.perf_counter() - began, list[Diagnostic]()
    try:
        for k in range(count):
            if status:
                status(f"step {k + 1} of {count}")
            if not loop.step():
                break
    except SolveError as failure:
        if not loop.moves:
            raise
        remarks = failure.diagnostics
    history = loop.history(problem.source or problem.structure.flat, compiled, remarks)
    Announcer()(history.diagnostics)
    if remarks:
        error = SolveError(*history.diagnostics)
        error.result = history
        raise error
    return history


def _disturbances(
    real: Plant, table: Table | None, remarks: list[Diagnostic]
) -> Trajectories | None:
    if table is None:
        return None
    ((sheet, *more),), _, _ = on_one_clock([as_sheets(table)], real.time, real.clock)
    if more:
        raise InputError.at(None, "usage", "the disturbances are one table")
    own = {v.name: replace(v, kind="input") for v in real.written.of_kind("parameter", "input")}
    sheet, said = matched(
        replace(sheet, exact=False), replace(real.written, variables=own), "input"
    )
    if not sheet.table.signals:
        message = f"no column of {sheet.source} names a parameter or an input of the plant"
        raise InputError.at(None, "input", message + nearest_names(sheet, list(own)))
    for name, values in sheet.table.signals.items():
        for row in np.flatnonzero(~np.isfinite(values))[:1].tolist():
            raise sheet.complaint(row, f"{name} has no value")
    remarks += said
    return sheet.table


class _Loop:
    def __init__(
        self,
        controller: Controller,
        real: Plant,
        observer: Estimator | None,
        disturbances: Trajectories | None,
        seed: int,
    ) -> None:
        self._controller, self._plant, self._observer = controller, real, observer
        self._disturbances, self._random = disturbances, np.random.default_rng(seed)
        self._state = observer.state if observer else real.values
        measured, self._residual = observer.noise if observer else {}, 0.0
        if missing := listing(name for name in measured if name not in real.values):
            raise InputError.at(None, "unknown-name", f"the plant has no {missing} to measure")
        self._samples = {name: real.values[name] for name in measured}
        self._rows: list[dict[str, Array]] = []
        self.moves: list[dict[str, Any]] = []
        self._seconds = dict.fromkeys(("control", "estimate", "simulate"), 0.0)
        self._remarks: dict[Diagnostic, None] = {}

    def _disturbed(self) -> tuple[dict[str, float], dict[str, float]]:
        """The inputs and the parameters of the row that holds now."""
        table, now = self._disturbances, self._plant.time + 1e-9 * self._controller.period
        if table is None or (row := int(table.time.searchsorted(now, "right")) - 1) < 0:
            return {}, {}
        values = {name: float(column[row]) for name, column in table.signals.items()}
        inputs = {name: values.pop(name) for name in self._plant.inputs if name in values}
        return inputs, values

    def step(self) -> bool:
        """Whether the plant goes on."""
        observer, real = self._observer, self._plant
        known = {n: x for n, x in self._state.items() if n not in real.inputs}
        move = self._controller.step(known)
        inputs, parameters = self._disturbed()
        began = time.perf_counter()
        table = real.run(move.inputs | inputs, self._controller.period, parameters, _ROWS)
        self._record(move, table)
        self._residual = max(self._residual, real.residual())
        self._seconds["simulate"] += time.perf_counter() - began
        self._state, began = real.values, time.perf_counter()
        if observer:
            true, noise = self._state, observer.noise
            self._samples = {
                n: true[n] + sd * self._random.standard_normal() for n, sd in noise.items()
            }
            self._state = observer.step(move.inputs, self._samples)
            self._seconds["estimate"] += time.perf_counter() - began
        self._remarks |= dict.fromkeys([*real.remarks, *(observer.remarks if observer else ())][:3])
        return not real.ended

    def _record(self, move: Move, table: Trajectories) -> None:
        held = {
            "controller.status": STATUSES.index(move.status),
            "controller.seconds": move.seconds,
        }
        if self._observer:
            held |= {f"estimate.{name}": value for name, value in self._state.items()}
            held |= {f"measured.{name}": value for name, value in self._samples.items()}
        rows = {name: np.full(len(table.time), value) for name, value in held.items()}
        self._rows.append({"time": table.time, **table.signals, **rows})
        self._parameters = dict(table.parameters)
        self._seconds["control"] += move.seconds
        self.moves.append(
            {n: getattr(move, n) for n in ("time", "status", "seconds", "softened", "reason")}
        )

    def history(self, flat: Model, compiled: float, errors: list[Diagnostic]) -> History:
        columns = {
            name: np.concatenate([each[name] for each in self._rows]) for name in self._rows[0]
        }
        table = Trajectories(columns.pop("time"), columns, self._parameters)
        remarks = {d.code: d for d in (*self._controller.remarks, *self._remarks)}
        if failed := [each for each in self.moves if each["status"] == "fallback"]:
            message = (
                f"{len(failed)} of {len(self.moves)} steps fell back on an earlier plan, the first "
                f"at time {failed[0]['time']:.6g}: {failed[0]['reason']}"
            )
            remarks["fallback"] = warning("fallback", message)
        return History(
            status="failed" if errors else "ok",
            diagnostics=[*remarks.values(), *errors],
            dae=self._plant.reduction.counts(),
            seconds={"compile": compiled, **self._seconds},
            residual=self._residual,
            trajectories=table,
            clock=self._plant.clock,
            models=(flat, self._plant.reduction.model),
            steps=self.moves,
            cost=_cost(flat, table),
        )


def _cost(flat: Model, table: Trajectories) -> float:
    """By Boole's rule in each period. The parameters that the plant lacks are the problem's."""
    assert flat.optimization is not None
    tape = Tape([flat.optimization.integrand])
    values = parameter_values(flat) | {TIME: table.time}
    values |= {
        s: table.signals[s.label]
        for s in tape.inputs
        if s.op == "symbol" and s.label in table.signals
    }
    if not all(s in values for s in tape.inputs) or len(table.time) % _ROWS:
        return math.nan
    rows = tape.table(values, len(table.time)).reshape(-1, _ROWS)
    return float(rows @ [7, 32, 12, 32, 7] @ np.ptp(table.time.reshape(-1, _ROWS), axis=1) / 90)
