"""What a search for steady states returns."""

from dataclasses import dataclass
from typing import Any, Literal

from modelc.ir.diagnostics import Diagnostic


@dataclass(frozen=True)
class Root:
    """One isolated steady state. `root["x"]` is a variable's value."""

    values: dict[str, float]
    residual: float
    """The largest among the original equations, each relative to its terms if they exceed 1."""
    condition: float
    """An estimate for the scaled Jacobian, in the 1-norm. Infinite if that is not regular."""
    stability: Literal["stable", "unstable", "marginal", "undetermined"] | None = None
    """None for a model without derivatives."""
    eigenvalues: tuple[complex, ...] = ()
    """The finite ones of the linearized model, the largest real part first."""

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    @property
    def stable(self) -> bool | None:
        return {"stable": True, "unstable": False}.get(self.stability or "")


@dataclass(frozen=True)
class Roots:
    """The solutions are sorted by their values, so their order does not depend on the seed."""

    status: Literal["solved", "infeasible", "continuum", "unknown"]
    solutions: tuple[Root, ...]
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def count(self) -> int:
        return len(self.solutions)

    def to_json(self) -> dict[str, Any]:
        details = [
            {
                "residual": root.residual,
                "condition": root.condition if root.condition < float("inf") else None,
                "stable": root.stable,
                "stability": root.stability,
                "eigenvalues": [[z.real, z.imag] for z in root.eigenvalues],
            }
            for root in self.solutions
        ]
        solutions = [root.values for root in self.solutions]
        return {"count": self.count, "solutions": solutions, "details": details}
