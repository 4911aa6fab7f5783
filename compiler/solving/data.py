"""Guesses, recorded inputs and measurements, in whichever form the user gives them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.files import read_trajectories
from modelc.ir.diagnostics import InputError
from modelc.ir.files import FilePath
from modelc.result import Simulation

Table: TypeAlias = FilePath | Simulation | Trajectories | Mapping[str, Any]


def as_trajectories(table: Table) -> Trajectories:
    if isinstance(table, Simulation):
        return table.trajectories
    if isinstance(table, Mapping):
        return _from_columns(table)
    return table if isinstance(table, Trajectories) else read_trajectories(table)


def _from_columns(columns: Mapping[str, Any]) -> Trajectories:
    try:
        time = np.asarray(columns["time"], float)
        signals = {n: np.broadcast_to(np.asarray(c, float), time.shape) for n, c in columns.items()}
        usable = (
            np.isfinite(list(signals.values())).all() and len(time) and (np.diff(time) >= 0).all()
        )
    except (KeyError, TypeError, ValueError):
        usable = 0
    if not usable:
        message = "a table needs finite columns of one length, among them a rising `time`"
        raise InputError.at(None, "table", message)
    return Trajectories(signals.pop("time"), signals)
