"""`estimator`: the states and drifting parameters of a model, from a moving window of samples."""

import math
from collections.abc import Iterable, Mapping
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from modelc.backends.control.dynamics import Dynamics
from modelc.backends.control.window import DEGREE, Failure, Smoother, Statistics, Window, shares
from modelc.backends.meshes.mesh import Mesh
from modelc.control.operating import Operating
from modelc.data.announcing import Announcer
from modelc.data.forms import Table
from modelc.ir.build import TIME, symbol
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError, warning
from modelc.ir.evaluate import Array
from modelc.options import finite_number, flat_name, matching_names, tunable_values, unknown_name
from modelc.passes.control.starting import as_inputs, from_states
from modelc.passes.intervals.bounds import limits, nominal
from modelc.plants import reading
from modelc.problem import Paths

_PRIOR = 0.1
"""Of a variable's size: the standard deviation of its start value."""
_MOST_PARTS, _STEP_ERROR = 16, 1e-7


class Estimator:
    def __init__(
        self,
        model: Operating,
        recorded: reading.Recorded,
        period: float,
        window: int,
        noise: Mapping[str, float],
        drift: Mapping[str, float],
        prior: Mapping[str, float],
    ) -> None:
        """The drifting parameters are inputs of the `model`."""
        self._model, self._recorded, self.period = model, recorded, period
        self.noise, self.remarks = dict(noise), list(recorded.remarks)
        self.measured, self.status, self._steps = list(noise), "ok", 0
        self._known = dict(point := model.settled({}))
        drifting = [name for name in drift if name not in model.states]
        self._names, varied = [*model.states, *drifting], [*map(symbol, drifting)]
        self._signs = np.array([*(sign for _, sign in model.states.values()), *[1.0] * len(varied)])
        outputs = [model.expression(name) for name in noise]
        reduction = model.reduction(outputs, point)
        count = len(model.states)
        rates = np.linalg.eigvals(
            Dynamics(reduction, [], []).state_space(point, [])[:count, :count]
        )
        self._shares = shares(parts := _parts(rates * period))
        self._dynamics = dynamics = Dynamics(
            reduction, varied, outputs, (window + 1) * parts * DEGREE
        )
        variables, symbols = model.dae.model.variables, [*dynamics.unknowns, *varied]
        sizes = {s: max(abs(point[s]), nominal(variables[s.name], point)) for s in symbols}
        own = [*dynamics.states, *varied]
        low, high = np.array([limits(variables[s.name], point) for s in own]).reshape(-1, 2).T
        steps = np.array([drift.get(name, 0.0) for name in self._names])
        spread = [
            prior.get(name, _PRIOR * sizes[s]) for name, s in zip(self._names, own, strict=True)
        ]
        sizes |= {s: max(sizes[s], a, b) for s, a, b in zip(own, spread, steps, strict=True)}
        statistics = Statistics(
            np.array([*noise.values()]), steps, low, high, np.array([*sizes.values()])
        )
        self._smoother = Smoother(dynamics, statistics, period, window)
        self._last = np.array([point[s] for s in dynamics.unknowns])
        self._restart(np.array([point[s] for s in own]), np.diag(spread) ** 2)
        self._prior, self._announce = self._covariance, Announcer()

    def _restart(self, mean: Array, covariance: Array) -> None:
        """With an empty window."""
        sizes, vectors = np.linalg.eigh(covariance)
        inner, given = (
            np.empty((0, *self._shares.shape, n))
            for n in (len(self._last), len(self._dynamics.given))
        )
        root, samples = vectors * np.sqrt(np.maximum(sizes, 0)), np.empty((0, len(self.measured)))
        self._window, self._covariance = (
            Window(mean, root, mean[None], inner, given, samples),
            covariance,
        )

    def __repr__(self) -> str:
        return f"<Estimator of {self._model.written.name}, at time {self.time:g}>"

    @property
    def time(self) -> float:
        return float(self._model.known[TIME] + self._steps * self.period)

    @property
    def state(self) -> dict[str, float]:
        """The latest estimate of the states and of what drifts."""
        return dict(zip(self._names, (self._signs * self._window.path[-1]).tolist(), strict=True))

    @property
    def covariance(self) -> Array:
        """In the order of `state`. It leaves the bounds out of account."""
        return np.asarray(self._covariance * np.outer(self._signs, self._signs))

    @property
    def standard_deviations(self) -> dict[str, float]:
        return dict(zip(self._names, np.sqrt(np.diag(self._covariance)).tolist(), strict=True))

    def step(
        self, inputs: Mapping[str, Any] | None, samples: Mapping[str, Any] | None
    ) -> dict[str, float]:
        """The `state` after a period with these inputs, at whose end the samples were taken.

        A sample may be left out, None or NaN. An input that is keeps its last value.
        """
        given = self._given({n: x for n, x in (inputs or {}).items() if not _is_lost(x)})
        taken = self._taken(samples or {})
        smoother, before = self._smoother, self._window
        self._steps, self.status = self._steps + 1, "ok"
        try:
            extended = smoother.extended(before, self._last, given, taken)
            self._window, root = smoother.solved(extended)
            self._covariance = root @ root.T
            self._last = self._window.inner[-1, -1, -1]
        except Failure as why:
            self.status = "fallback"
            self._restart(before.path[-1], self._covariance + self._prior)
            message = (
                f"at time {self.time:.6g} the last estimate is kept, and the window emptied: {why}"
            )
            self.remarks = [*self._recorded.remarks, warning("estimate", message)]
        self._announce(self.remarks)
        return self.state

    def _given(self, inputs: Mapping[str, Any]) -> Array:
        held = self._model.input_values(inputs)
        self._known |= held
        times = self.time + self.period * self._shares
        table = np.empty((*times.shape, len(self._dynamics.given)))
        table[:] = [self._known[s] for s in self._dynamics.given]
        times[-1, -1] -= 1e-9 * self.period  # a step at the period's end belongs to the next
        table[..., 0] = times
        for k, s in enumerate(self._dynamics.given):
            if s in self._recorded.columns and s not in held:
                table[..., k] = (
                    self._recorded.columns[s].at(times.ravel(), False).reshape(times.shape)
                )
        return table

    def _taken(self, samples: Mapping[str, Any]) -> Array:
        found = dict.fromkeys(self.measured, math.nan)
        for name, value in samples.items():
            if (own := name if name in found else flat_name(name)) not in found:
                raise unknown_name(name, "variable with a `noise` named", found)
            found[own] = math.nan if _is_lost(value) else finite_number(name, value)
        return np.array([*found.values()])


def _is_lost(value: Any) -> bool:
    return value is None or (isinstance(value, Real) and not math.isfinite(value))


def _parts(exponents: Array) -> int:
    """Of a period, so that collocation follows each mode of the linearized model."""
    slopes, exact = Mesh.equal(0, 1, 1, DEGREE).slopes.toarray()[1:], np.exp(exponents)
    for parts in (2**k for k in range(_MOST_PARTS.bit_length())):
        matrices = exponents[:, None, None] / parts * np.eye(DEGREE) - slopes[:, 1:]
        growth = np.linalg.solve(matrices, slopes[None, :, :1])[:, -1, 0] ** parts
        if (np.abs(growth - exact) <= _STEP_ERROR * np.maximum(np.abs(exact), 1)).all():
            break
    return int(parts)


def _by_name(
    given: Mapping[str, float], names: list[str], kind: str, least: float
) -> dict[str, float]:
    found: dict[str, float] = {}
    for pattern, value in given.items():
        if finite_number(pattern, value) < least:
            raise InputError.at(
                None, "usage", f"the standard deviation of {pattern} must be above 0"
            )
        found |= dict.fromkeys(matching_names(pattern, names, kind), float(value))
    return found


def estimator(
    paths: Paths,
    model: str | None = None,
    *,
    period: float,
    noise: Mapping[str, float],
    window: int = 10,
    drift: Mapping[str, float] | None = None,
    prior: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    inputs: Table | None = None,
    stepwise: Iterable[str] = (),
    time_unit: str | None = None,
    origin: str | datetime | None = None,
    allow_external: bool = False,
) -> Estimator:
    """A moving-horizon estimator, which begins at the model's initial state.

    Three dictionaries give standard deviations: `noise` of a sample of each measured variable,
    `drift` of the step that a parameter, an input or a state takes in each period, and `prior` of
    the first estimate. The `window` counts periods.
    """
    if finite_number("period", period) <= 0 or not (isinstance(window, int) and window > 0):
        raise InputError.at(None, "usage", "the period must be above 0, and the window a count")
    if not noise:
        raise InputError.at(None, "usage", "`noise` must name the variables that are measured")
    with paused_collector():
        load = reading.loader(paths, model, parameters, start, allow_external)
        first = reading.operating(load, pruned=True)
        first.refuse_delays("an estimator")
        for each in first.events.assignments[:1] if first.events.previous else ():
            message = "an estimator takes no events; make what they set an input, and give it"
            raise InputError.at(each.equation.span, "unsupported", message)
        first = first.given(
            {}, reading.recorded(first, inputs, stepwise, time_unit, origin).columns
        )
        first.require_initial()
        flat, point = first.written, first.point
        real = [
            v.name for v in flat.variables.values() if v.type == "Real" and v.kind != "constant"
        ]
        candidates = [n for n in real if n in first.states or flat.variables[n].kind != "unknown"]
        drifts = _by_name(drift or {}, candidates, "parameter, input or state", 0.0)
        moving = [name for name in drifts if flat.variables[name].kind == "parameter"]
        tunable_values(flat, dict.fromkeys(moving, 0.0))
        states = {name: sign * point[s] for name, (s, sign) in first.states.items()}
        compiled = Operating.of(as_inputs(from_states(flat, states, point), moving, point))
        recorded = reading.recorded(compiled, inputs, stepwise, time_unit, origin)
        compiled = compiled.given(
            {v.symbol: point[v.symbol] for v in compiled.inputs if v.symbol in point}
        )
        varying = [name for name in real if flat.variables[name].varies]
        priors = _by_name(prior or {}, [*states, *drifts], "state or drifting parameter", 0.0)
        noises = _by_name(noise, varying, "variable", math.ulp(0))
        return Estimator(compiled, recorded, float(period), window, noises, drifts, priors)
