"""What a sweep is made of, and the statistics of Magnusson and Åkesson's sections 5.3 and 5.4."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from statistics import fmean, stdev
from typing import Any, NamedTuple

from modelc.ir.diagnostics import Diagnostic, InputError
from modelc.options import elimination_options

LOST = "lost"
"""The status of a solve that killed or hung every process that tried it."""


class Variant(NamedTuple):
    """A scheme with its density tolerance, which only schemes 3 and 4 have."""

    scheme: int
    mu: str | None = None

    @property
    def label(self) -> str:
        return str(self.scheme) if self.mu is None else f"{self.scheme} (mu {self.mu})"


def variants_of(schemes: Iterable[int], tolerances: Iterable[float | str]) -> list[Variant]:
    """Each distinct combination once, by scheme and then by tolerance."""
    found, tolerances = {}, list(tolerances)
    for scheme in schemes:
        for given in tolerances:
            mu = elimination_options(scheme, given).mu
            text = "auto" if mu is None else f"{mu:.15g}"
            variant = Variant(int(scheme), text if scheme >= 3 else None)
            found[variant] = (scheme, mu is None, mu or 0)
    if not found:
        raise InputError.at(None, "usage", "a sweep needs at least one scheme and one mu")
    return sorted(found, key=found.__getitem__)


@dataclass(frozen=True)
class Instance:
    """How one problem differs from the nominal one. Numbers count from 1."""

    number: int
    parameters: dict[str, float] = field(default_factory=dict)
    initial: dict[str, float] = field(default_factory=dict)
    discarded: int = 0
    """The infeasible starts that were drawn before this one."""


@dataclass(frozen=True)
class Build:
    """The sizes of one variant, and the seconds from the file to its NLP."""

    variant: str
    dae: dict[str, int]
    nlp: dict[str, int]
    seconds: float


@dataclass(frozen=True)
class Run:
    """One solve. `status` is optimal, infeasible, failed, error or lost."""

    instance: int
    variant: str
    status: str
    reason: str = ""
    iterations: int = 0
    seconds: float = 0.0
    """In IPOPT, function evaluations included."""
    total_seconds: float = 0.0
    """Also recovering and verifying the answer, and any rebuild that a bound made necessary."""
    objective: float | None = None
    residual: float | None = None
    values: dict[str, float] = field(default_factory=dict)
    """Of an optimum: the free parameters, and the states at the final time."""

    @property
    def succeeded(self) -> bool:
        return self.status == "optimal"


class Statistics(NamedTuple):
    """One row of the paper's tables. None stands where too few instances are left."""

    variant: str
    success: float | None
    time: float | None
    deviation: float | None
    iterations: float | None
    total_time: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The runs so far, in the order of their instances and variants."""

    model: str
    variants: list[str]
    instances: list[Instance]
    builds: dict[str, Build]
    runs: list[Run]
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Sweep of {self.model}: {len(self.runs)} runs>"

    @cached_property
    def complete(self) -> list[dict[str, Run]]:
        """By variant, the runs of each instance that every variant has tried."""
        found: dict[int, dict[str, Run]] = {}
        for run in self.runs:
            found.setdefault(run.instance, {})[run.variant] = run
        return [runs for runs in found.values() if len(runs) == len(self.variants)]

    @cached_property
    def valid(self) -> list[dict[str, Run]]:
        """The complete instances that at least one variant solved."""
        return [runs for runs in self.complete if any(r.succeeded for r in runs.values())]

    @cached_property
    def common(self) -> list[dict[str, Run]]:
        """The instances that all variants solved, apart from those that solved none (Table 8)."""
        able = {r.variant for runs in self.valid for r in runs.values() if r.succeeded}
        return [runs for runs in self.valid if all(runs[v].succeeded for v in able)]

    def statistics(self) -> list[Statistics]:
        """Success over the valid instances; everything else over the common ones."""
        rows = []
        for variant in self.variants:
            timed = [runs[variant] for runs in self.common if runs[variant].succeeded]
            seconds = [run.seconds for run in timed]
            row = Statistics(
                variant,
                success=_mean([runs[variant].succeeded for runs in self.valid]),
                time=_mean(seconds),
                deviation=stdev(seconds) if len(seconds) > 1 else None,
                iterations=_mean([run.iterations for run in timed]),
                total_time=_mean([run.total_seconds for run in timed]),
            )
            rows.append(row)
        return rows

    def ratios(self) -> dict[str, list[float]]:
        """For each valid instance, a variant's time over the best; infinite where it failed."""
        found: dict[str, list[float]] = {variant: [] for variant in self.variants}
        for runs in self.valid:
            times = {v: max(r.seconds, 1e-9) if r.succeeded else math.inf for v, r in runs.items()}
            for variant, seconds in times.items():
                found[variant].append(seconds / min(times.values()))
        return found

    def to_json(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "counts": {name: len(getattr(self, name)) for name in ("complete", "valid", "common")},
            "statistics": [row._asdict() for row in self.statistics()],
            "builds": [asdict(build) for build in self.builds.values()],
            "instances": [asdict(instance) for instance in self.instances],
            "runs": [asdict(run) for run in self.runs],
        }


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a sweep. `sweep` holds what had arrived."""

    def __init__(self, sweep: Sweep) -> None:
        super().__init__()
        self.sweep = sweep


def _mean(values: list[float]) -> float | None:
    return fmean(values) if values else None
