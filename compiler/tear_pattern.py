"""Tears a bare sparsity pattern."""

from dataclasses import dataclass
from typing import Literal

from modelc.backends.tables.matrix_market import read_pattern
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError
from modelc.ir.files import FilePath
from modelc.passes.graph.tearing import methods as tearing

DEFAULT_TIME_LIMIT = 10.0


@dataclass(frozen=True)
class TearResult:
    """Permutations, counting from 0, that make `A[rows][:, columns]` bordered lower triangular.

    The last `width` columns are torn. Each column before them is assigned by the row in its place;
    the rows left over are the residuals.
    """

    status: Literal["optimal", "feasible", "unknown"]
    """Unless optimal: feasible from the heuristic, unknown from an exact method out of time."""
    width: int
    lower_bound: int
    rows: list[int]
    columns: list[int]

    @property
    def optimal(self) -> bool:
        return self.width == self.lower_bound


def tear(
    path: FilePath, method: str = "heuristic", time_limit: float = DEFAULT_TIME_LIMIT
) -> TearResult:
    """Tear the pattern in a Matrix Market file, where an entry of 2 must not be solved for.

    `method` is "heuristic", "ilp" or "bnb". The last two stop after `time_limit` seconds, with
    the best ordering and the best lower bound so far.
    """
    if method not in tearing.METHODS:
        message = f"the method must be one of {', '.join(tearing.METHODS)}, not {method!r}"
        raise InputError.at(None, "usage", message)
    if not (isinstance(time_limit, int | float) and time_limit > 0):
        message = f"the time limit must be a positive number of seconds, not {time_limit!r}"
        raise InputError.at(None, "usage", message)
    with paused_collector():
        found = tearing.tear(*read_pattern(path), method, time_limit)
    return TearResult(
        "optimal" if found.optimal else "feasible" if method == "heuristic" else "unknown",
        found.width,
        found.lower_bound,
        rows=[row for row, _ in found.assignments] + found.residuals,
        columns=[column for _, column in found.assignments] + found.torn,
    )
