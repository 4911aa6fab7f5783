"""The user's choices about elimination, applied to a sorted DAE."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from modelc.backends.numerics.recovery import representative
from modelc.ir.build import symbol
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.options import elimination_options, matching_names
from modelc.passes.elimination import defaults
from modelc.passes.elimination.schemes import EliminationOptions, Reduction, eliminate
from modelc.passes.formulation.timed import timed_values
from modelc.pipeline import Dae


@dataclass(frozen=True)
class Choices:
    """How to eliminate, and which variables the user wants kept or torn."""

    options: EliminationOptions
    keep: Mapping[str, str]
    """Names, with the reasons."""

    @classmethod
    def of(
        cls,
        flat: Model,
        scheme: int = defaults.SCHEME,
        mu: float | str = defaults.MU,
        measure: str = defaults.MEASURE,
        keep: Iterable[str] = (),
        tearing: str = defaults.TEARING,
        tear: Iterable[str] = (),
        pivots: str = defaults.PIVOTS,
        time_limit: float = defaults.TIME_LIMIT,
    ) -> Choices:
        names = [v.name for v in flat.variables.values() if v.varies]
        reasons = {}
        for patterns, reason in ((keep, "kept on request"), (tear, "torn on request")):
            for pattern in [patterns] if isinstance(patterns, str) else patterns:
                reasons.update(dict.fromkeys(matching_names(pattern, names, "variable"), reason))
        return cls(elimination_options(scheme, mu, measure, tearing, pivots, time_limit), reasons)

    def reduce(self, dae: Dae, guess: Values, also: Mapping[Expr, str] | None = None) -> Reduction:
        keep = {node.args[0]: "its value at a time is used" for node in timed_values(dae.model)}
        delays = dae.model.optimization.delays if dae.model.optimization else ()
        keep |= {s: "it is delayed" for each in delays for s in each.source.symbols}
        for name, reason in self.keep.items():
            if stands := representative(symbol(name), dae.resolved):
                keep[stands[0]] = reason
        return eliminate(dae.model, dae.blocks, guess, self.options, {**(also or {}), **keep})
