"""A plan as it is handed on: the rows of a result file, and the schedule of the held inputs."""

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Indices
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.signal_names import written_name
from modelc.backends.tables.timestamps import kind_of
from modelc.ir.model import Model


def with_rows(table: Trajectories, before: Indices, rows: Trajectories) -> Trajectories:
    """Each of the `rows` goes before one of the table's."""
    signals = {n: np.insert(x, before, rows.signals[n]) for n, x in table.signals.items()}
    return Trajectories(np.insert(table.time, before, rows.time), signals, table.parameters)


def schedule_of(solution: Curves, flat: Model, clock: Clock) -> dict[str, Any]:
    """A row wherever some held input may take a new value. It is empty if none is held."""
    mesh = solution.mesh
    held = [v for v in flat.of_kind("input") if v.symbol in mesh.holds and not v.rate_of]
    if not held:
        return {}
    begins = np.flatnonzero(np.any([mesh.holds[v.symbol] for v in held], axis=0))
    columns: dict[str, Any] = {"time": mesh.edges[begins]}
    columns |= {v.name: solution.values[v.symbol][mesh.first[begins]] for v in held}
    if clock.origin and kind_of(clock.origin) != "no date":
        columns.setdefault("timestamp", clock.moments(columns["time"]))
    return columns


def schedule_text(columns: Mapping[str, Any]) -> str:
    cells = (
        x.tolist() if isinstance(x, np.ndarray) else [moment.isoformat() for moment in x]
        for x in columns.values()
    )
    text = io.StringIO()
    rows = [[*map(written_name, columns)], *zip(*cells, strict=True)]
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
