"""Instances from the rows of a CSV table, whose columns name parameters or start values."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from modelc.backends.tables.csv_tables import Table, parse_csv
from modelc.backends.tables.frames import is_frame, rows_of
from modelc.backends.tables.signal_names import flat_name
from modelc.ir.diagnostics import InputError, Span, error, listing
from modelc.ir.files import FilePath, decode, read_bytes
from modelc.ir.model import Model
from modelc.options import finite_number, tunable_values
from modelc.sweeps.records import Instance

_ROW_LABELS = ("case", "id", "index", "instance", "run")
_LINES_SEARCHED = 200
_WORD = re.compile(r"""(?:(?<!\w)'[^']{1,500}'|\[[\d, ]*\]|[^\s,;|"#])+""")
_NUMBER = re.compile(r"[-+]?\.?\d[\d.eE+-]*")
_ELEMENT = re.compile(r"(\w+)\s*\[(.*)\]")


def table_instances(flat: Model, table: FilePath | Iterable[Mapping[str, Any]]) -> list[Instance]:
    """Every name and value is checked, so that a bad row stops the sweep before it starts."""
    rows: list[tuple[Mapping[str, Any], Span | None]]
    if is_frame(table):
        table = rows_of(table)
    if isinstance(table, str) or not isinstance(table, Iterable):
        names, values, places = _read(flat, table)
        used = [n in flat.variables or n.lower() not in _ROW_LABELS for n in names]
        rows = [
            ({n: value for n, value, use in zip(names, row, used, strict=True) if use}, place)
            for row, place in zip(values.tolist(), places, strict=True)
        ]
    else:
        rows = [(row, None) for row in table]
    if not rows:
        raise InputError.at(None, "table", "the table has no rows")
    return [_instance(flat, number, *row) for number, row in enumerate(rows, 1)]


def _instance(flat: Model, number: int, row: Mapping[str, Any], place: Span | None) -> Instance:
    starts = {n for n in row if n in flat.variables and flat.variables[n].varies}
    try:
        parameters = tunable_values(flat, {n: v for n, v in row.items() if n not in starts})
        initial = {n: finite_number(n, v) for n, v in row.items() if n in starts}
    except InputError as failure:
        fault = failure.diagnostics[0]
        message = fault.message.replace(
            "give it to `compile` instead", "run one sweep for each value, with --set"
        )
        raise InputError(error(fault.code, message, place or fault.span)) from None
    return Instance(number, parameters, initial)


def _read(flat: Model, path: FilePath) -> Table:
    data, file = read_bytes(path), str(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        message = f"{file} is a workbook or an archive; save the table as CSV"
        raise InputError.at(None, "table", message)
    text = decode(data, file)
    line, header = _header(flat, text, file)
    # To `parse_csv`, which finds the header by one column, `k[1]` is `k` with the unit 1.
    element = _ELEMENT.fullmatch(header[0])
    key, unit = (element[1], element[2].strip()) if element else (flat_name(header[0]), "")
    table = parse_csv(text, file, key, unit)
    table.names[0] = flat_name(header[0])
    if wordy := [name for name in map(flat_name, header) if name not in table.names]:
        message = f"the column of {listing(wordy)} holds no numbers"
        raise InputError.at(Span(file, line, 1), "table", message)
    return table


def _header(flat: Model, text: str, file: str) -> tuple[int, list[str]]:
    """The last line above the numbers that names something of the model's, and those names."""
    found = None
    for number, line in enumerate(text.split("\n")[:_LINES_SEARCHED], 1):
        words = _WORD.findall(line)
        is_comment = line.lstrip().startswith("#")
        if (
            found
            and not is_comment
            and sum(bool(_NUMBER.fullmatch(w)) for w in words) >= len(found[1])
        ):
            break
        known = [word for word in words if flat_name(word) in flat.variables]
        if known and not (found and is_comment):
            found = number, known
    if found is None:
        names = listing(v.name for v in flat.of_kind("parameter"))
        message = f"no header line names a parameter of {flat.name}, which has {names}"
        raise InputError.at(Span(file, 1, 1), "table", message)
    return found
