"""Measures the discretization error of a solution by simulating with its inputs."""

from typing import Any

import numpy as np

from modelc.backends.algebraic.block_solver import Effort, start_values
from modelc.backends.nlp.mesh import Mesh
from modelc.backends.numerics.recovery import removed_variables
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.simulation.inputs import Inputs, Signal
from modelc.backends.simulation.simulator import Simulator
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values
from modelc.passes.intervals.bounds import nominal
from modelc.solving.transcription import Transcription

_TOLERANCE = 1e-10


def discretization_error(transcription: Transcription, solution: Trajectories) -> dict[str, Any]:
    """Compared at the ends of the elements, where Radau collocation has its full order."""
    mesh, dae, time = transcription.mesh, transcription.dae, solution.time
    if len(time) != mesh.size:
        raise InputError.at(None, "usage", "this result was not made on this solver's mesh")
    states = [s for s in dae.model.states if s.name in solution.signals]
    if not states:
        return {"error": 0.0, "variable": None, "time": None}
    signals = {
        v.symbol: _polynomials(mesh, time, solution.signals[v.name])
        for v in dae.model.of_kind("input")
    }
    ends = time[:: mesh.points]
    inputs = Inputs(signals, ends, degree=mesh.points - 1)
    simulator = Simulator(dae.structure.chooser, inputs, _TOLERANCE)
    run = simulator.run(_first_point(transcription, solution, inputs), ends)
    found = []
    for s in states:
        collocated = solution.signals[s.name][:: mesh.points]
        variable = dae.model.variables[s.name]
        floor = nominal(variable, run) * (1 if variable.nominal else 1e-6)
        errors = np.abs(run[s] - collocated) / max(np.abs(collocated).max(), floor)
        found.append((float(errors.max()), s.name, float(ends[errors.argmax()])))
    return dict(zip(("error", "variable", "time"), max(found), strict=True))


def _polynomials(mesh: Mesh, time: Array, values: Array) -> Signal:
    return lambda at, after: mesh.interpolate(
        values, (at - time[0]) / (time[-1] - time[0]), False, after
    )


def _first_point(transcription: Transcription, solution: Trajectories, inputs: Inputs) -> Values:
    model = transcription.dae.model
    point: Values = {symbol(name): value for name, value in solution.parameters.items()}
    symbols = [*model.states, *model.unknowns]
    point |= start_values(model, symbols, point)[0]
    given = {s: float(solution.signals[s.label][0]) for s in symbols if s.label in solution.signals}
    point |= given | inputs.at_instant(solution.time[0]) | {TIME: float(solution.time[0])}
    transcription.dae.solver.solve(point, 1, given, Effort.FOLLOW)
    removed_variables(model)(point)
    return point
