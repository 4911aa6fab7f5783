"""What a solve or a simulation returns."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.files import write_trajectories
from modelc.data.arguments import checked
from modelc.data.plans import schedule_text
from modelc.ir.diagnostics import Diagnostic, InputError, suggestion
from modelc.ir.evaluate import Array
from modelc.ir.files import FilePath, write_file
from modelc.ir.model import Model


class SavedParameters(dict[str, float]):
    """A result's parameters. Given to a model, they set only what can be set and is different."""


class UnknownName(InputError, KeyError):
    """It can be caught as either."""


class Samples(NamedTuple):
    """One variable's measurements in a fit or a comparison, and the model's values for them."""

    time: Array
    measured: Array
    fitted: Array

    @property
    def rms(self) -> float:
        misses = self.measured - self.fitted
        return float(np.sqrt(np.mean(misses**2))) if len(misses) else np.nan

    def errors(self) -> dict[str, float]:
        """`mean` and `max` are of the model's value less the measured one."""
        misses = self.fitted - self.measured if len(self.time) else np.array([np.nan])
        sizes = {"mean": float(misses.mean()), "max": float(np.abs(misses).max())}
        return {"rms": self.rms, **sizes, "samples": len(self.time)}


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
    measurements: dict[str, Samples] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    models: tuple[Model, Model] | None = None
    """As written and as reduced, for the units and bounds in pictures."""
    files: Mapping[str, Trajectories] = field(default_factory=dict)
    """The `rows` of a saved file, where they are more than the arrays have."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"models": None}  # they are slow to pickle

    @property
    def time(self) -> Array:
        return self.trajectories.time

    @cached_property
    def parameters(self) -> Mapping[str, float]:
        return SavedParameters(self.trajectories.parameters)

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
        if not (isinstance(name, str) and name in self):
            hint = suggestion(str(name), [*self, *self.parameters])
            raise UnknownName.at(None, "unknown-name", f"the result has no {name!r}{hint}")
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

    def _repr_html_(self) -> str:
        from modelc.picturing import summary_html  # late: it imports this module

        return summary_html(self)

    @checked
    def save(self, path: FilePath) -> None:
        """As CSV or as a `.mat` result, by the suffix. A plan has both sides of each jump."""
        write_trajectories(path, self.files.get("rows", self.trajectories))

    @checked
    def plot(
        self, *others: "Simulation", show: Iterable[str] = (), labels: Iterable[str] = ()
    ) -> Any:
        """A Matplotlib figure, with `others` drawn over it. `labels` name all of them, in order."""
        from modelc.picturing import figure_of  # late: it imports this module

        return figure_of([self, *others], show, labels)

    def to_pandas(self) -> Any:
        """A data frame with `time` as its index. It needs pandas, which modelc does not install."""
        import pandas

        return pandas.DataFrame(
            dict(self.trajectories.signals), pandas.Index(self.time, name="time")
        )

    def to_json(self) -> dict[str, Any]:
        names = ("residual", "initial", "final", "dae", "seconds")
        fields = {"parameters": dict(self.parameters)} | {n: getattr(self, n) for n in names}
        fit = {name: samples.errors() for name, samples in self.measurements.items()}
        return fields | ({"fit": fit} if fit else {})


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
    held: Mapping[str, Any] = field(default_factory=dict)
    """The columns of the schedule."""
    experiments: list[dict[str, Any]] | None = None
    """Each one's `file`, own `parameters` and `final_time`."""
    switches: list[dict[str, Any]] | None = None
    """Those that the state decides: `time`, `condition`, `file`, `line` and `sliding`."""
    relaxed_objective: float | None = None
    """With whole-number decisions, the cost if their modes could be mixed."""
    integers: dict[str, Any] | None = None
    """With them, whether they are `proven` best, a `bound` on the cost, and the `gap` to it."""
    warm_start: Any = field(default=None)
    order: Any = None
    """These two are for the solver that made this result; not part of the interface."""

    @property
    def final_time(self) -> float:
        return float(self.time[-1])

    @checked
    def schedule(self, path: FilePath | None = None) -> dict[str, Any]:
        """Columns with a row for each interval: the `time` at which it begins, each held input,
        and a `timestamp` if the data had dates. With a `path`, they are written as CSV too."""
        if not self.held:
            raise InputError.at(None, "usage", "a schedule lists the held inputs, and none is held")
        if self.status != "optimal":
            raise InputError.at(None, "usage", f"a result that is {self.status} has no schedule")
        if path is not None:
            write_file(path, schedule_text(self.held))
        return {name: column.copy() for name, column in self.held.items()}

    def to_json(self) -> dict[str, Any]:
        names: tuple[str, ...] = ("objective", "final_time", "iterations", "nlp", "mesh", "runs")
        names += ("optima",)
        names += ("sensitivity",) * (self.sensitivity is not None)
        names += ("estimates", "correlations") * (self.estimates is not None)
        names += ("experiments",) * (self.experiments is not None)
        names += ("switches",) * (self.switches is not None)
        names += ("relaxed_objective", "integers") * (self.integers is not None)
        return {name: getattr(self, name) for name in names} | super().to_json()
