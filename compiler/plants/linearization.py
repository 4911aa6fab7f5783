"""`linearize`: the state-space matrices of the reduced model at an operating point."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from modelc.backends.control.dynamics import Dynamics
from modelc.backends.numerics.trajectories import Trajectories
from modelc.control.operating import Operating
from modelc.data.announcing import Announcer
from modelc.data.columns import columns_for, matched
from modelc.data.forms import Table, as_sheets
from modelc.ir.build import TIME, symbol
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, listing, note
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.files import FilePath, write_file
from modelc.options import finite_number, matching_names
from modelc.passes.intervals.bounds import nominal
from modelc.plants import reading
from modelc.problem import Paths
from modelc.result import Simulation

_MOST_ITERATIONS, _AT_REST = 60, 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class Linearization:
    """dx/dt = A x + B u and y = C x + D u, around `point`. It unpacks as A, B, C and D."""

    states: list[str]
    inputs: list[str]
    outputs: list[str]
    A: Array
    B: Array
    C: Array
    D: Array
    time: float
    point: dict[str, float]
    """The states, inputs and outputs there, and the states' derivatives."""
    diagnostics: list[Diagnostic]

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.B, self.C, self.D))

    def __repr__(self) -> str:
        sizes = f"{len(self.states)} states, {len(self.inputs)} inputs, {len(self.outputs)} outputs"
        return f"<Linearization: {sizes}>"

    @property
    def eigenvalues(self) -> Any:
        """Of A, by their real parts."""
        return np.sort_complex(np.linalg.eigvals(self.A))

    def to_json(self) -> dict[str, Any]:
        names = {n: getattr(self, n) for n in ("states", "inputs", "outputs", "time", "point")}
        roots = [{"real": x.real, "imaginary": x.imag} for x in self.eigenvalues.tolist()]
        return (
            names
            | {n: x.tolist() for n, x in zip("ABCD", self, strict=True)}
            | {"eigenvalues": roots}
        )

    def save(self, path: FilePath) -> None:
        """A `.mat` file with the four matrices, and the names as cell arrays."""
        from scipy.io import savemat

        if Path(path).suffix.lower() != ".mat":
            raise InputError.at(None, "usage", f"cannot write {path}: its name must end in .mat")
        names = {n: np.array(getattr(self, n), object) for n in ("states", "inputs", "outputs")}
        first = {"x0": self.states, "u0": self.inputs, "y0": self.outputs}
        vectors = {key: np.array([self.point[name] for name in own]) for key, own in first.items()}
        content = {**dict(zip("ABCD", self, strict=True)), **names, **vectors, "version": 1}
        savemat(data := io.BytesIO(), content, oned_as="column")
        write_file(path, data.getvalue())


def linearize(
    paths: Paths,
    model: str | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    inputs: Mapping[str, float] | None = None,
    outputs: Iterable[str] = (),
    steady: bool = False,
    at: Table | None = None,
    time: float | None = None,
    allow_external: bool = False,
) -> Linearization:
    """At the initial state, or `at` a result and its `time`, which is by default its last.

    `inputs` gives their values. With `steady`, the point is the steady state nearest to that one.
    The `outputs` are by default the model's own, or else its states.
    """
    with paused_collector():
        given = at.parameters if isinstance(at, Simulation) and parameters is None else parameters
        compiled = reading.operating(reading.loader(paths, model, given, start, allow_external))
        compiled.refuse_delays("a linearization")
        compiled = compiled.given(held := compiled.input_values(inputs or {}))
        compiled.require_initial()
        changes = {} if time is None else {TIME: finite_number("time", time)}
        changes |= _from_result(compiled, at, time) if at is not None else {}
        names = _output_names(compiled, [outputs] if isinstance(outputs, str) else list(outputs))
        point = compiled.settled(changes | held)
        found = _linearized(compiled, _at_rest(compiled, point) if steady else point, names)
    Announcer()(found.diagnostics)
    return found


def _output_names(model: Operating, patterns: Sequence[str]) -> list[str]:
    real = [v for v in model.written.variables.values() if v.continuous]
    named = (
        n for each in patterns for n in matching_names(each, [v.name for v in real], "variable")
    )
    return [*dict.fromkeys(named)] or [v.name for v in real if v.output] or list(model.states)


def _from_result(model: Operating, result: Table, time: float | None) -> Values:
    sheet = matched(as_sheets(result)[0], model.written, "guess")[0]
    table: Trajectories = sheet.table
    time = float(table.time[-1]) if time is None else time
    if not table.time[0] <= time <= table.time[-1]:
        message = (
            f"{sheet.source} runs from {table.time[0]:g} to {table.time[-1]:g}, not to {time:g}"
        )
        raise InputError.at(None, "usage", message)
    columns = columns_for(table, model.written, model.dae.resolved)
    needed = {name: s for name, (s, _) in model.states.items()}
    needed |= {
        v.name: v.symbol for v in model.dae.model.of_kind("input") if not (v.internal or v.rate_of)
    }
    found = {s: float(each.at(np.array([time]), True)[0]) for s, each in columns.items()}
    found = {s: value for s, value in found.items() if np.isfinite(value)}
    if missing := listing(name for name, s in needed.items() if s not in found):
        raise InputError.at(None, "table", f"{sheet.source} lacks {missing} at time {time:g}")
    return found | {TIME: time}


def _at_rest(model: Operating, point: Values) -> Values:
    """By Newton's method, whose least steps keep what the equations leave open."""
    states, variables = model.dae.model.states, model.dae.model.variables
    dynamics = Dynamics(model.reduction([], point), [], [])
    for _ in range(_MOST_ITERATIONS):
        scales = np.array([max(abs(point[s]), nominal(variables[s.name], point)) for s in states])
        rates = np.array([point[symbol(s.name, 1)] for s in states]) / scales
        slopes = dynamics.state_space(point, []) * scales / scales[:, None]
        if not np.isfinite(slopes).all():
            break
        if (np.abs(rates) <= _AT_REST * np.abs(slopes).sum(axis=1)).all():
            return point
        step = np.linalg.lstsq(slopes, -rates, rcond=None)[0]
        step *= scales * min(1, 0.2 / (np.abs(step).max() or 1))
        point = model.settled(point | {s: point[s] + x for s, x in zip(states, step, strict=True)})
    message = "no steady state was found nearby; `modelc roots` searches, and --start takes one"
    raise SolveError.at(model.written.span, "no-solution", message)


def _linearized(model: Operating, point: Values, names: list[str]) -> Linearization:
    inputs = [v for v in model.inputs if v.type == "Real"]
    varied, outputs = [v.symbol for v in inputs], [model.expression(name) for name in names]
    dynamics, count = Dynamics(model.reduction(outputs, point), varied, outputs), len(model.states)
    try:
        matrix = dynamics.state_space(point, varied)
    except np.linalg.LinAlgError:
        matrix = np.full((1, 1), np.nan)
    if not np.isfinite(matrix).all():
        message = (
            "the model has no derivative at this point: an equation is singular, or a root is zero"
        )
        raise SolveError.at(model.written.span, "not-a-number", message)
    signs = np.array([sign for _, sign in model.states.values()])
    matrix[:count] *= signs[:, None]
    matrix[:, :count] *= signs
    values: dict[str, float] = {}
    for name, (s, sign) in model.states.items():
        values |= {name: sign * point[s], f"der({name})": sign * point[symbol(s.name, 1)]}
    values |= {v.name: point[v.symbol] for v in inputs}
    values |= {name: float(evaluate(e, point)) for name, e in zip(names, outputs, strict=True)}
    A, B, C, D = (
        part + 0.0 for rows in np.split(matrix, [count]) for part in np.split(rows, [count], axis=1)
    )
    remarks = list(model.structure.system.model.diagnostics)
    if model.events.previous:
        message = "the discrete variables keep the values that they have at this point"
        remarks.append(note("linearized-mode", message))
    sides = list(model.states), [v.name for v in inputs], names
    return Linearization(*sides, A, B, C, D, point[TIME], values, remarks)
