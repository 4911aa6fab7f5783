"""Tests a solution by simulating with its inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.algebraic.newton import at_points
from modelc.backends.meshes.curves import Curves
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.recovery import removed_variables
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.simulation.inputs import Inputs, Signal
from modelc.backends.simulation.simulator import Simulator
from modelc.ir.build import TIME
from modelc.ir.diagnostics import ModelcError
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr
from modelc.passes.intervals.bounds import nominal
from modelc.solving.program import Program

_TOLERANCE = 1e-10
_NUDGE = 1e-6
_UNSTABLE = 1e3
"""A model that magnifies an error so many times leaves a simulation no chance to follow."""
_FEWEST_COMPARED, _BESIDE = 50, 1e-3
_DOUBTFUL = 1e-4
"""From this error on, a second simulation shows whether instability explains it."""


def discretization_error(program: Program, solution: Curves, data: Data) -> dict[str, Any]:
    """Compared at equally spaced times, which on an equal mesh are the ends of the elements."""
    mesh, model = solution.mesh, program.dae.model
    flat = program.dae.structure.flat
    states = [s for s in model.states if s.name in flat.variables]
    if not states:
        return {"error": 0.0, "variable": None, "time": None}
    equal = np.allclose(mesh.lengths, mesh.lengths[0])
    count = mesh.elements if equal else max(mesh.elements, _FEWEST_COMPARED)
    times = np.linspace(mesh.edges[0], mesh.edges[-1], count + 1)
    inputs = solution_inputs(program, solution, data)

    def simulated(changes: Values) -> Array:
        simulator = Simulator(program.dae.structure.chooser, inputs, _TOLERANCE)
        run = simulator.run(_first_point(program, solution, inputs, changes), times)
        return np.array([run[s] for s in states])

    collocated = np.array([*solution.at(mesh.locate(times), states).values()])
    variables = [model.variables[s.name] for s in states]
    floors = [nominal(v, solution.values) * (1 if v.nominal else 1e-6) for v in variables]
    sizes = np.maximum(np.abs(collocated).max(axis=1), floors)
    run = simulated({})
    errors = np.abs(run - collocated) / sizes[:, None]
    row, column = np.unravel_index(errors.argmax(), errors.shape)
    growth = 0.0
    if errors.max() > _DOUBTFUL:
        steps = _NUDGE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        try:
            other = simulated(dict(zip(states, collocated[:, 0] + steps, strict=True)))
            growth = float((np.abs(other - run) / sizes[:, None]).max() / _NUDGE)
        except ModelcError:
            growth = np.inf
    place = {"variable": states[row].name, "time": float(times[column])}
    return {"error": float(errors.max()), **place} | (
        {"growth": growth} if growth > _UNSTABLE else {}
    )


def deviation(
    program: Program,
    solution: Curves,
    run: Trajectories,
    states: Sequence[Expr],
    jumps: Sequence[float],
) -> dict[str, Any]:
    """The same for a simulation that is made already, but not next to one of the `jumps`."""
    mesh, resolved = solution.mesh, program.dae.resolved
    apart = (
        np.abs(np.subtract.outer(run.time, [*jumps, np.inf])).min(axis=1) > _BESIDE * mesh.horizon
    )
    found: dict[str, Any] = {"error": 0.0, "variable": None, "time": None}
    times = run.time[apart]
    for s in states if apart.any() else ():
        value = resolved.get(s, s)
        ours = evaluate(value, solution.at(mesh.locate(times), value.symbols) | {TIME: times})
        errors = np.abs(ours - run.signals[s.name][apart]) / (np.abs(ours).max() or 1)
        if errors.max() >= found["error"]:
            found = {
                "error": float(errors.max()),
                "variable": s.name,
                "time": float(times[errors.argmax()]),
            }
    return found


def solution_inputs(program: Program, solution: Curves, data: Data) -> Inputs:
    mesh = solution.mesh
    recorded = Inputs.of({}, ((s, *recording) for s, recording in data.recorded.items()))
    ranges = program.functions.ranges(solution.values)

    def polynomials(s: Expr) -> Signal:
        bounds = [each[program.functions.slot[s]] for each in ranges]
        return lambda times, after: np.clip(
            mesh.basis(mesh.locate(times, after), False) @ solution.values[s], *bounds
        )

    signals = {s: polynomials(s) for s in program.functions.controls} | dict(recorded.signals)
    degree = max(int(mesh.degrees.max()) - 1, bool(data.recorded))
    return Inputs(signals, np.union1d(mesh.edges, recorded.knots), degree)


def _first_point(program: Program, solution: Curves, inputs: Inputs, changes: Values) -> Values:
    dae = program.dae
    point = at_points(solution.values, 0) | changes | inputs.at_instant(solution.mesh.edges[0])
    dae.solver.solve(point, 1, set(dae.model.unknowns), Effort.FOLLOW)
    removed_variables(dae.model)(point)
    return point
