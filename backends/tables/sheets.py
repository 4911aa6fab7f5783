"""A table over time as it was read, before its columns are matched with a model."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.frozen import frozen

MISSING = ("", "nan", "-nan", "n/a", "na", "#n/a", "#nv", "null", "none")
"""How a sample that was not taken is written, in lower case."""


class Words(NamedTuple):
    """A cell that is no number."""

    row: int
    text: str


@frozen
class Sheet:
    table: Trajectories
    """NaN is a value that is missing."""
    source: str = "the table"
    units: Mapping[str, str] = field(default_factory=dict)
    epoch: datetime | None = None
    """For timestamps, the moment from which the table's time counts."""
    lines: Sequence[int] = ()
    """Of the rows, in a text file."""
    column: int = 1
    """Where the time stands in a line."""
    exact: bool = False
    """Whether a program wrote it, with the model's own names and units."""
    words: Mapping[str, Words] = field(default_factory=dict)
    """The columns that hold no numbers. They are remarks, unless they name a variable."""
    strays: Sequence[str] = ()
    """Once it is matched with a model, the columns that name no variable."""
    time_unit: str = ""
    """That of a time which was converted to seconds. Plain numbers are the model's own time."""

    def complaint(self, row: int, message: str) -> InputError:
        if len(self.lines):
            return InputError.at(Span(self.source, self.lines[row], self.column), "table", message)
        return InputError.at(None, "table", f"in row {row + 1} of {self.source}, {message}")

    def checked(self) -> "Sheet":
        time = self.table.time
        for row in np.flatnonzero(~np.isfinite(time))[:1].tolist():
            raise self.complaint(row, "the time is missing")
        for row in np.flatnonzero(np.diff(time) < 0)[:1].tolist():
            message = f"time goes back from {time[row]} to {time[row + 1]}; sort the rows by time"
            if self.epoch:
                message = (
                    f"time goes back by {time[row] - time[row + 1]:g} s; sort the rows by time"
                )
                message += ", or give the zone if the clocks were changed" * (not self.epoch.tzinfo)
            raise self.complaint(row + 1, message)
        return self
