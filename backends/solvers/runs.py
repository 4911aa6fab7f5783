"""What one run of an NLP solver shows on its way, and how it ends."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from modelc.ir.evaluate import Array
from modelc.ir.frozen import frozen


class Ending(Enum):
    CONVERGED = auto()
    ACCEPTABLE = auto()
    """Converged, but only to IPOPT's looser tolerance."""
    INFEASIBLE = auto()
    """Locally."""
    STALLED = auto()
    SLOW = auto()
    """Still making progress when its iterations ran out."""
    OUTGROWN = auto()
    """The cost fell far beyond its scale, at points that were nearly feasible."""
    BREAKDOWN = auto()
    """No useful step was found, which an inaccurate factorization can cause."""
    INACCURATE = auto()
    """Too many factorizations failed their tests."""
    NOT_A_NUMBER = auto()
    OVERDETERMINED = auto()
    LIMIT = auto()
    """Of an IPOPT option that the user set."""
    STOPPED = auto()
    """By the time limit or by Ctrl-C."""


class Iterate(NamedTuple):
    """In the NLP's scaled terms."""

    iteration: int
    cost: float
    violation: float
    """The sum over all constraints."""


Monitor = Callable[[Iterate], Ending | None]
"""Sees every iterate, and can end the run."""


@frozen
class Run:
    """Where the solver ended, and why."""

    x: Array
    g: Array
    multipliers: dict[str, Array]
    cost: float
    ending: Ending
    status: str
    """The ending in IPOPT's words."""
    iterations: int
    seconds: float
    history: dict[str, list[float]]
    """obj, inf_pr and inf_du at each iteration."""
    linear_solver: str

    @property
    def converged(self) -> bool:
        return self.ending in (Ending.CONVERGED, Ending.ACCEPTABLE)

    @property
    def infeasibility(self) -> float:
        return self.history["inf_pr"][-1] if self.history["inf_pr"] else float("inf")
