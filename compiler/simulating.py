"""`simulate`: initialize a model, integrate it, and verify the trajectories."""

import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from modelc.backends.algebraic.block_solver import start_values
from modelc.backends.algebraic.initialization import initialize
from modelc.backends.numerics.recovery import Naming, resolve
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.simulator import Simulator
from modelc.backends.verification.residuals import TOLERANCE
from modelc.backends.verification.verifier import Verifier
from modelc.data.columns import matched
from modelc.data.forms import Table, as_sheets, on_one_clock
from modelc.data.recordings import coverage_warnings, recorded_inputs
from modelc.grammar.load import load_model
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, error, listing, note, warning
from modelc.ir.evaluate import Array, Values
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.parameters import parameter_values
from modelc.passes.simplification.parameters import for_simulation
from modelc.passes.structure.initial import with_start_values
from modelc.pipeline import Structure, structure_for_one_run
from modelc.problem import Paths
from modelc.result import Simulation

MOST_VALUES = 500_000_000


def simulate(
    paths: Paths,
    model: str | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    stop: float | None = None,
    samples: int = 501,
    tolerance: float = 1e-6,
    inputs: Table | None = None,
    stepwise: Iterable[str] = (),
    start: Mapping[str, float] | None = None,
) -> Simulation:
    """The trajectories at `samples` equally spaced times, or SolveError.

    Inputs follow the table `inputs`, and are otherwise held at their start values. `start` maps
    variables to new start values.
    """
    began = time.perf_counter()
    if not 0 < tolerance < 1:
        raise InputError.at(None, "usage", "the tolerance must lie between 0 and 1")
    with paused_collector():
        written = with_start_values(load_model(paths, model, parameters), start or {})
        flat = for_simulation(written)
        values = parameter_values(flat)
        times = _output_times(written, values, stop, samples)
        structure = structure_for_one_run(flat, values)
        signals, remarks = _input_signals(structure, values, inputs, stepwise, times)
        seconds = {"compile": time.perf_counter() - began}

        initial = initialize(structure.system, values | signals.at_instant(times[0]))
        if initial.faults:
            raise SolveError(*structure.system.model.diagnostics, *remarks, *initial.faults)
        seconds["initialize"] = time.perf_counter() - began - sum(seconds.values())
        simulator = Simulator(structure.chooser, signals, tolerance)
        found = simulator.run(initial.values, times)
        seconds["simulate"] = time.perf_counter() - began - sum(seconds.values())

        resolved = resolve(structure.system.model)
        verifier = Verifier(flat, structure.system.model, resolved)
        residual, verdicts = _verify(verifier, found, len(times))
    failed = any(d.severity == "error" for d in verdicts)
    result = Simulation(
        status="failed" if failed else "ok",
        diagnostics=[
            *simulator.reduction.model.diagnostics,
            *remarks,
            *simulator.warnings,
            *verdicts,
        ],
        dae=simulator.reduction.counts(),
        seconds=seconds,
        residual=residual,
        trajectories=Naming(flat, resolved)(found),
    )
    if failed:
        failure = SolveError(*result.diagnostics)
        failure.result = result
        raise failure
    return result


def _output_times(model: Model, values: Values, stop: float | None, samples: int) -> Array:
    first, last = model.experiment.start or 0.0, model.experiment.stop
    if model.optimization and last is None:
        first, last = values[START_TIME], values[FINAL_TIME]
    last = stop if stop is not None else last if last is not None else first + 1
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
    structure: Structure, values: Values, table: Table | None, stepwise: Iterable[str], times: Array
) -> tuple[Inputs, list[Diagnostic]]:
    flat = structure.flat
    held = start_values(flat, [v.symbol for v in flat.of_kind("input")], values)[0]
    if table is None:
        return Inputs.of(held), []
    (sheets,), remarks = on_one_clock([as_sheets(table)], times[0])
    pairs = [matched(sheet, flat, "input") for sheet in sheets]
    remarks += (remark for _, own in pairs for remark in own)
    columns = recorded_inputs([sheet for sheet, _ in pairs], structure, stepwise)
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
