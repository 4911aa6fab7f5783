"""What a solve or a simulation returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.files import write_trajectories
from modelc.ir.diagnostics import Diagnostic
from modelc.ir.evaluate import Array
from modelc.ir.files import FilePath


class Samples(NamedTuple):
    """The measurements of one variable that a fit used, and the model's values for them."""

    time: Array
    measured: Array
    fitted: Array

    @property
    def rms(self) -> float:
        misses = self.measured - self.fitted
        return float(np.sqrt(np.mean(misses**2))) if len(misses) else np.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """Trajectories by name: `result["car.X"]` is an array that goes with `result.time`."""

    status: str
    diagnostics: list[Diagnostic]
    dae: dict[str, int]
    seconds: dict[str, float]
    residual: float
    """The largest scaled violation of the model as it was written."""
    trajectories: Trajectories

    @property
    def time(self) -> Array:
        return self.trajectories.time

    @cached_property
    def parameters(self) -> Mapping[str, float]:
        return dict(self.trajectories.parameters)

    @property
    def initial(self) -> dict[str, float]:
        return {name: float(signal[0]) for name, signal in self.trajectories.signals.items()}

    @property
    def final(self) -> dict[str, float]:
        return {name: float(signal[-1]) for name, signal in self.trajectories.signals.items()}

    def __getitem__(self, name: str) -> Array:
        """A parameter comes as a constant array."""
        if name == "time":
            return self.time
        if name in self.parameters:
            return np.full(len(self.time), self.parameters[name])
        return self.trajectories.signals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.trajectories.signals)

    def __contains__(self, name: object) -> bool:
        return name in self.trajectories.signals or name in self.parameters

    def __repr__(self) -> str:
        size = f"{len(self.trajectories.signals)} variables at {len(self.time)} times"
        return f"<{type(self).__name__}: {self.status}, {size}>"

    def save(self, path: FilePath) -> None:
        """As CSV or as a `.mat` result, by the suffix."""
        write_trajectories(path, self.trajectories)

    def to_pandas(self) -> Any:
        """A data frame with `time` as its index. It needs pandas, which modelc does not install."""
        import pandas

        return pandas.DataFrame(
            dict(self.trajectories.signals), pandas.Index(self.time, name="time")
        )

    def to_json(self) -> dict[str, Any]:
        names = ("residual", "initial", "final", "dae", "seconds")
        return {"parameters": dict(self.parameters)} | {n: getattr(self, n) for n in names}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Simulation):
    """`status` is optimal, infeasible, failed, or unknown at the time limit."""

    objective: float
    iterations: int
    nlp: dict[str, int]
    history: dict[str, list[float]]
    """IPOPT's scaled cost (obj) and infeasibilities (inf_pr, inf_du) at each iteration."""
    runs: list[dict[str, Any]] = field(default_factory=list)
    """Each run of IPOPT, and why it was made."""
    optima: list[dict[str, Any]] = field(default_factory=list)
    """The distinct optima that the starts led to, the cheapest first."""
    mesh: dict[str, Any] = field(default_factory=dict)
    """`elements`, `points`, `refinements`, and the `error` with its `variable` and `time`."""
    element_errors: tuple[Array, Array] | None = None
    """The edges of the elements, and the estimated error in each."""
    sensitivity: dict[str, float] | None = None
    costates: Mapping[str, Array] = field(default_factory=dict)
    multipliers: Mapping[str, Array | float] = field(default_factory=dict)
    estimates: dict[str, dict[str, float]] | None = None
    """After a fit, each free parameter's `value` and `standard_error`."""
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    measurements: dict[str, Samples] = field(default_factory=dict)
    warm_start: Any = field(default=None)
    """For the solver that made this result; not part of the interface."""

    @property
    def final_time(self) -> float:
        return float(self.time[-1])

    def to_json(self) -> dict[str, Any]:
        names: tuple[str, ...] = ("objective", "final_time", "iterations", "nlp", "mesh", "runs")
        names += ("optima",)
        names += ("sensitivity",) * (self.sensitivity is not None)
        names += ("estimates", "correlations") * (self.estimates is not None)
        fit = {n: {"rms": s.rms, "samples": len(s.time)} for n, s in self.measurements.items()}
        fields = {name: getattr(self, name) for name in names} | ({"fit": fit} if fit else {})
        return fields | super().to_json()
