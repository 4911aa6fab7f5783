"""Trajectories in files: CSV, and the text and MAT results of Dymola and OpenModelica."""

from pathlib import Path

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables import dymola_results
from modelc.backends.tables.csv_tables import format_csv, parse_series
from modelc.backends.tables.sheets import Sheet
from modelc.ir.diagnostics import InputError
from modelc.ir.files import FilePath, decode, read_bytes, write_file

WRITABLE = (".csv", ".mat")


def read_sheet(path: FilePath) -> Sheet:
    """The content decides the format. Names come back flat: `a.x[1,2]`, `der(a.x)`."""
    data, file = read_bytes(path), str(path)
    if dymola_results.is_mat(data) or Path(path).suffix.lower() == ".mat":
        return Sheet(dymola_results.parse_mat(data, file), file)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        message = f"{file} is a workbook or an archive; save the table as CSV"
        raise InputError.at(None, "table", message)
    text = decode(data, file)
    if dymola_results.is_result_text(text):
        return Sheet(dymola_results.parse_result_text(text, file), file)
    return parse_series(text, file)


def write_trajectories(path: FilePath, trajectories: Trajectories) -> None:
    """The suffix decides the format. Both keep every digit; only `.mat` keeps the parameters."""
    suffix = Path(path).suffix.lower()
    if suffix not in WRITABLE:
        message = f"cannot write {path}: its name must end in {' or '.join(WRITABLE)}"
        raise InputError.at(None, "usage", message)
    if suffix == ".mat":
        write_file(path, dymola_results.format_mat(trajectories))
    else:
        values = np.array([trajectories.time, *trajectories.signals.values()], float).T
        write_file(path, format_csv(["time", *trajectories.signals], values))
