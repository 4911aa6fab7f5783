"""`simulate`: initialize a model, integrate it, and verify the trajectories."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from modelc.backends.algebraic.block_solver import start_values
from modelc.backends.algebraic.initialization import InitialPoint
from modelc.backends.numerics.recovery import Naming, resolve
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.simulator import Simulator
from modelc.backends.simulation.starting import follow_homotopy, initialize_with_events
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.sheets import Sheet
from modelc.backends.verification.residuals import TOLERANCE
from modelc.backends.verification.verifier import Verifier
from modelc.data.announcing import Announcer
from modelc.data.columns import matched
from modelc.data.comparing import Comparison
from modelc.data.forms import Table, as_sheets
from modelc.data.gaps import Gaps
from modelc.data.recordings import coverage_warnings, recorded_inputs
from modelc.data.saved_parameters import loaded
from modelc.data.timing import on_one_clock, unit_remarks
from modelc.grammar.reading import trusted
from modelc.ir.build import ONE, TIME
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import (
    Diagnostic,
    InputError,
    ModelcError,
    SolveError,
    error,
    listing,
    note,
    warning,
)
from modelc.ir.evaluate import Array, Values, is_array
from modelc.ir.files import FilePath
from modelc.ir.model import FINAL_TIME, HOMOTOPY, START_TIME, Model
from modelc.ir.parameters import parameter_values
from modelc.passes.events.splitting import Events
from modelc.passes.simplification.parameters import for_simulation
from modelc.passes.structure.initial import with_start_values
from modelc.pipeline import Structure, structure_for_one_run
from modelc.problem import Paths
from modelc.result import Simulation

MOST_VALUES = 500_000_000
_TOLERANCE = 1e-6
_UNSOLVED = ("no-solution", "event-iteration")


def simulate(
    paths: Paths,
    model: str | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    stop: float | None = None,
    samples: int = 501,
    tolerance: float | None = None,
    inputs: Table | None = None,
    stepwise: Iterable[str] = (),
    start: Mapping[str, float] | None = None,
    events: bool = False,
    compare: Table | None = None,
    parameters_from: FilePath | Simulation | None = None,
    time_unit: str | None = None,
    origin: str | datetime | None = None,
    fill: str | None = None,
    max_gap: float | str | None = None,
    allow_external: bool = False,
) -> Simulation:
    """The trajectories at `samples` equally spaced times, or SolveError.

    Inputs follow the table `inputs`, and are otherwise held at their start values. `start` maps
    variables to new start values. The `tolerance` is by default the experiment's, else 1e-6. With
    `events`, two more rows give both sides of each event. With `compare`, the run covers those
    measurements, and has a row for each. `parameters_from` is an earlier result, or its file.
    """
    began, clock = time.perf_counter(), Clock.of(time_unit, origin)
    gaps = Gaps.of(fill, max_gap, clock)
    load = partial(loaded, trusted(paths, allow_external), model, parameters, parameters_from)
    with paused_collector():
        written = with_start_values(load(), start := dict(start or {}))
        flat = for_simulation(written)
        values = parameter_values(flat)
        first, last = _horizon(written, values, stop)
        tables = as_sheets(inputs), as_sheets(compare)
        (recorded, measured), clock, remarks = on_one_clock(tables, first, clock)
        comparison = None
        if measured:
            comparison = Comparison.of(flat, _matched(measured, flat, "compare", remarks))
            first, last = comparison.span(first, recorded)
            last = last if stop is None else stop
            starts, said = comparison.starts(flat, first)
            flat, remarks = with_start_values(flat, start := starts | start), remarks + said
        static = last == first and stop is None and not comparison
        times = np.array([first]) if static else _output_times(written, first, last, samples)
        times = comparison.output_times(times) if comparison else times
        remarks += _default_stop(recorded, times) if last is None else []
        remarks += unit_remarks((*tables[0], *tables[1]), clock, times[-1] - first)
        tolerance = tolerance_of(written, tolerance)
        structure, discrete = structure_for_one_run(flat, values)
        recorded = _matched(recorded, structure.flat, "input", remarks)
        signals, said = _input_signals(structure, discrete, values, recorded, stepwise, gaps, times)
        remarks += said
        seconds = {"compile": time.perf_counter() - began}

        known = values | signals.at_instant(times[0])
        initial = initialized(
            structure, discrete, known, lambda: with_start_values(load(homotopy=True), start)
        )
        if initial.faults:
            raise SolveError(*structure.system.model.diagnostics, *remarks, *initial.faults)
        seconds["initialize"] = time.perf_counter() - began - sum(seconds.values())
        simulator = Simulator(
            structure.chooser, signals, tolerance, events=discrete, both_sides=events
        )
        found = simulator.run(initial.values, times)
        seconds["simulate"] = time.perf_counter() - began - sum(seconds.values())

        resolved = resolve(structure.system.model)
        verifier = Verifier(
            _to_verify(structure.flat, discrete, simulator), structure.system.model, resolved
        )
        verified = {
            s: np.append(initial.values[s], value[simulator.regular]) if is_array(value) else value
            for s, value in found.items()
        }
        residual, verdicts = _verify(verifier, verified, len(verified[TIME]))
        verdicts = list(dict.fromkeys([*simulator.warnings, *verdicts]))
    trajectories = Naming(structure.flat, resolved)(found)
    compared, said = comparison.samples(trajectories) if comparison else ({}, [])
    remarks += said
    failed = any(d.severity == "error" for d in verdicts)
    result = Simulation(
        status="failed" if failed else "ok",
        diagnostics=[
            *simulator.reduction.model.diagnostics,
            *remarks,
            *verdicts,
        ],
        dae=simulator.reduction.counts(),
        seconds=seconds,
        residual=residual,
        trajectories=trajectories,
        measurements=compared,
        clock=clock,
        models=(structure.flat, simulator.reduction.model),
    )
    Announcer()(result.diagnostics)
    if failed:
        failure = SolveError(*result.diagnostics)
        failure.result = result
        raise failure
    return result


def initialized(
    structure: Structure, events: Events, known: Values, blended: Callable[[], Model]
) -> InitialPoint:
    """`blended` reads the model with its `homotopy`, where the actual one alone has failed."""
    initial = initialize_with_events(structure.system, events, known)
    if any(each.code in _UNSOLVED for each in initial.faults):
        return _by_homotopy(for_simulation(blended()), structure, events, known, initial)
    return initial


def _by_homotopy(
    blended: Model, structure: Structure, events: Events, known: Values, failed: InitialPoint
) -> InitialPoint:
    """The actual model is solved once more from the end of the path, so the answer is its own."""
    if HOMOTOPY.name not in blended.variables:
        return failed
    values = parameter_values(blended) | known
    try:
        easier, discrete = structure_for_one_run(blended, values)
    except ModelcError:
        return failed
    share, near = follow_homotopy(easier.system, discrete, values)
    if near and not (found := initialize_with_events(structure.system, events, known, near)).faults:
        return found
    message = "the simplified model of `homotopy` has no solution either"
    if near:
        message = f"`homotopy` leads only {share:.0%} of the way from the simplified model"
    return failed._replace(faults=[*failed.faults, note("no-solution", message)])


def tolerance_of(model: Model, given: float | None) -> float:
    tolerance = next(
        each for each in (given, model.experiment.tolerance, _TOLERANCE) if each is not None
    )
    if not 0 < tolerance < 1:
        span = model.span if given is None else None
        raise InputError.at(span, "usage", "the tolerance must lie between 0 and 1")
    return tolerance


def _to_verify(continuous: Model, events: Events, simulator: Simulator) -> Model:
    """Of the assertions that the simulator has watched, only the initial point is left to test."""
    assertions = tuple(
        a._replace(initial=True) if a in simulator.watched else a for a in continuous.assertions
    )
    equations = (*continuous.equations, *events.doubtful)
    return replace(continuous, equations=equations, assertions=assertions)


def _horizon(model: Model, values: Values, stop: float | None) -> tuple[float, float | None]:
    """The end is None if nobody has given one."""
    first, last = model.experiment.start or 0.0, model.experiment.stop
    if model.optimization and last is None:
        end, first = model.variables[FINAL_TIME.name], values[START_TIME]
        is_default = end.binding is ONE and end.span == model.optimization.span and not first
        last = None if is_default else values[FINAL_TIME]
    return first, last if stop is None else stop


def _default_stop(sheets: Sequence[Sheet], times: Array) -> list[Diagnostic]:
    end = max((sheet.table.time[-1] for sheet in sheets), default=times[-1])
    message = (
        f"the horizon ends at the default time of {times[-1]:g}, but the inputs run to "
        f"{end:.9g}; give --stop {end:.9g} to cover them"
    )
    return [warning("default-horizon", message)] if end > times[-1] else []


def _matched(
    sheets: Sequence[Sheet], flat: Model, code: str, remarks: list[Diagnostic]
) -> list[Sheet]:
    """Adds to the `remarks` what they do not say yet."""
    pairs, said = [matched(sheet, flat, code) for sheet in sheets], {d.message for d in remarks}
    remarks += (d for _, own in pairs for d in own if d.message not in said)
    return [sheet for sheet, _ in pairs]


def _output_times(model: Model, first: float, last: float | None, samples: int) -> Array:
    last = first + 1 if last is None else last
    if not first < last < math.inf:
        raise InputError.at(
            None, "horizon", f"the stop time {last:g} must be later than the start, {first:g}"
        )
    if samples < 2:
        raise InputError.at(None, "usage", "a simulation needs at least 2 samples")
    if samples * (len(model.variables) + 10) > MOST_VALUES:
        raise InputError.at(
            None, "limit", f"the result would hold more than {MOST_VALUES:,} values"
        )
    return np.linspace(first, last, samples)


def _input_signals(
    structure: Structure,
    events: Events,
    values: Values,
    sheets: Sequence[Sheet],
    stepwise: Iterable[str],
    gaps: Gaps,
    times: Array,
) -> tuple[Inputs, list[Diagnostic]]:
    flat = structure.flat
    own = [v.symbol for v in flat.of_kind("input") if v.symbol not in events.starts]
    held = start_values(flat, own, values)[0]
    columns, remarks = recorded_inputs(sheets, structure, values, stepwise if sheets else (), gaps)
    for v in (v for v in flat.of_kind("input") if v.rate_of and v.symbol not in columns):
        message = f"{v.name} is needed, but no data give {v.rate_of}; give them with --input"
        raise InputError.at(v.span, "input-derivative", message)
    if not sheets:
        return Inputs.of(held), []
    columns = {s: column for s, column in columns.items() if s in held}
    if missing := listing(s.name for s in held if s not in columns):
        remarks.append(warning("input", f"the table lacks {missing}, so start values are held"))
    remarks += coverage_warnings(columns, times)
    discrete = [s for s in columns if not flat.variables[s.name].continuous]
    return Inputs.of(held, ((s, *c) for s, c in columns.items()), discrete), remarks


def _verify(verifier: Verifier, values: Values, points: int) -> tuple[float, list[Diagnostic]]:
    residual, broken = verifier.relations(values, points)
    found = verifier.assertions(values)
    outside = (v for v in verifier.bounds(values, points).violations if v.size > 100 * TOLERANCE)
    found += [warning("bound", str(v), v.span) for v in outside]
    if broken:
        message = "the trajectories do not satisfy the model as it was written"
        found += [
            *(verifier.undefined(values) or [error("not-verified", message)]),
            *(note("violation", str(v), v.span) for v in broken),
        ]
    return residual, found
