"""Tables of numbers as CSV: read as people save them, written in one plain form."""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.sheets import MISSING, Sheet, Words
from modelc.backends.tables.signal_names import flat_name, written_name
from modelc.backends.tables.timestamps import (
    TIME_COLUMNS,
    bare_name,
    in_seconds,
    is_stamp,
    seconds_in,
    seconds_since_first,
)
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_BEFORE_HEADER = 200
_LINES_IN_A_CELL = 20
# A spreadsheet's errors, such as #N/A, are bad cells and not comments.
_BLANK = re.compile(r'[\s,;|"]*|```\w*|\s*#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+(?:[,;\t])).*')
_LIKE_A_VALUE = re.compile(r"(?i).*\d.*|#.*|true|false|on|off|yes|no|n/?a|null|nan|[-+]?inf")
_LIKE_A_NUMBER = re.compile(
    r"(?i)[-+(\N{MINUS SIGN}]?[.,]?\d[\d\s.,_']*(?:e[-+]?\d+)?[-)]?|#.*|true|false|on|off|[-+]?inf"
)
_HOUR_AND_MINUTE = re.compile(r"\d\d?:\d\d")
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?[.,]?\d')
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"(\w+(?: \w+)?)\s*(?:\[([^][]*)\]|\(([^()]*)\)|/([^,;|]*))")
_NAME_AND_UNIT = re.compile(r"(.+?)\s*(?:\[(?![\d, ]+\])([^][]*)\]|\(([^()]*(?:\([^()]*\))?)\))")
_WORDS = {"true": 1.0, "false": 0.0}
_MANY_VALUES = 200_000


class Table(NamedTuple):
    """The key column comes first. `places` holds the start of each row's key cell."""

    names: list[str]
    values: Array
    places: list[Span]


class _Cell(NamedTuple):
    text: str
    column: int


def parse_csv(text: str, file: str, key: str, unit: str = "") -> Table:
    """The finite numbers below the header, which is the line that names the column `key`."""
    header, delimiter, cells, rows = _header_and_rows(text, file, [key])
    columns = _columns(cells, header, _key_column(cells, [key]), key)
    given = _key_unit(cells[next(iter(columns))].text)
    if given not in ("", unit):
        message = f"`{key}` is in {given}; convert it to {unit or 'plain numbers'}"
        raise InputError.at(
            header._replace(column=cells[next(iter(columns))].column), "table", message
        )
    remarks = _remarks(rows, delimiter, [*columns][1:], _LIKE_A_VALUE)
    reader = _reader(header, delimiter, columns, rows, set(remarks), gaps=False)
    values = np.array([reader.read(*row) for row in rows])
    return Table(list(reader.columns.values()), values, [reader.place_of_key(*row) for row in rows])


def parse_series(text: str, file: str) -> Sheet:
    """A table over time, with its gaps, units and timestamps."""
    header, delimiter, cells, rows = _header_and_rows(text, file, TIME_COLUMNS)
    key = _key_column(cells, TIME_COLUMNS)
    columns, units = _columns(cells, header, key, "time"), {key: _key_unit(cells[key].text)}

    def texts(row: tuple[int, str]) -> dict[int, str]:
        return defaultdict(str, enumerate(cell.text for cell in _cells(row[1], delimiter)))

    if len(rows) > 1 and _holds_units(first := texts(rows[0]), key):
        below = {k: first[k].strip("[]()").strip() for k in columns}
        for k, name in columns.items():
            above = units[key] if k == key else split_unit(name)[1]
            if above and below[k] not in ("", "-", above) and not is_stamp(texts(rows[1])[k]):
                message = f"`{cells[k].text}` has another unit below it, {below[k]}; keep one"
                raise InputError.at(header._replace(column=cells[k].column), "table", message)
        units |= {k: u for k, u in below.items() if u and not (u == "-" and units.get(k))}
        rows = rows[1:]
    first = texts(rows[0])
    stamped = [
        k for k in columns if is_stamp(first[k]) and _key_name(cells[k].text) in TIME_COLUMNS
    ]
    days = [k for k in stamped if ":" not in first[k] and _HOUR_AND_MINUTE.match(first[key])]
    stamped += [key] * bool(days)
    others = [k for k in columns if k != key and k not in stamped]
    remarks = _remarks(rows, delimiter, others, _LIKE_A_NUMBER, MISSING)
    reader = _reader(header, delimiter, columns, rows, {*stamped, *remarks}, gaps=True)
    values = np.array([reader.read(*row) for row in rows]).reshape(len(rows), -1)
    signals = dict(zip(reader.columns.values(), np.ascontiguousarray(values.T), strict=True))
    named = {name: units[k] for k, name in reader.columns.items() if k in units}
    sheet = Sheet(Trajectories(np.empty(0), {}), file, named, None, [number for number, _ in rows])
    sheet = replace(
        sheet,
        column=[*_cells(rows[0][1], delimiter)][: key + 1][-1].column,
        words={columns[k]: cell for k, cell in remarks.items()},
    )
    if key in stamped:
        parts = [*days[:1], key]
        stamps = [" ".join(own[k] for k in parts) for own in map(texts, rows)]
        time, epoch = seconds_since_first(stamps, sheet.complaint)
    else:
        complain = partial(InputError.at, header._replace(column=cells[key].column), "table")
        time = in_seconds(signals.pop("time"), _key_name(cells[key].text), units[key], complain)
        sheet, epoch = replace(sheet, time_unit=units[key].strip("-")), None
    return replace(sheet, table=Trajectories(time, signals), epoch=epoch).checked()


def split_unit(name: str) -> tuple[str, str]:
    """`T [degC]` and `T (degC)` have a unit, while `x[2]` and `der(x)` have none."""
    found = _NAME_AND_UNIT.fullmatch(name)
    if not found or found[1] == "der":
        return name, ""
    return found[1], (found[2] or found[3] or "").strip()


def _header_and_rows(
    text: str, file: str, keys: Sequence[str]
) -> tuple[Span, str, list[_Cell], list[tuple[int, str]]]:
    lines = text.rstrip("\x1a").split("\n")
    header, delimiter = _find_header(lines, file, keys)
    cells = list(_cells(lines[header].replace("#", " ", _is_comment(lines[header])), delimiter))
    rows = [(k + 1, line) for k, line in enumerate(lines) if k > header]
    rows = _with_whole_cells(rows, delimiter) if '"' in text else rows
    rows = [(number, line) for number, line in rows if not _BLANK.fullmatch(line)]
    if not rows:
        raise InputError.at(Span(file, header + 1, 1), "table", "there are no rows of numbers")
    return Span(file, header + 1, 1), delimiter, cells, rows


def _with_whole_cells(rows: list[tuple[int, str]], delimiter: str) -> list[tuple[int, str]]:
    """A quoted remark may run over several lines."""
    d = re.escape(delimiter)
    opens = re.compile(rf'(?:^|{d}) *"(?:[^"]|"")*+$')
    inside, closes = re.compile(r'(?:[^"]|"")*+'), re.compile(rf'(?:[^"]|"")*+" *(?:{d}|$)')
    found, k = [], 0
    while k < len(rows):
        (number, line), k = rows[k], k + 1
        while line.count('"') % 2 and opens.search(line) and not _is_comment(line):
            last = min(k + _LINES_IN_A_CELL, len(rows))
            end = next((j for j in range(k, last) if not inside.fullmatch(rows[j][1])), None)
            if end is None or not closes.match(rows[end][1]):
                break
            parts = [text for _, text in rows[k : end + 1]]
            if any(_STARTS_WITH_NUMBER.match(part) and delimiter in part for part in parts):
                break  # rather rows with ditto marks
            line, k = " ".join([line, *parts]), end + 1
        found.append((number, line))
    return found


def _reader(
    header: Span,
    delimiter: str,
    columns: dict[int, str],
    rows: list[tuple[int, str]],
    remarks: set[int],
    gaps: bool,
) -> "_RowReader":
    columns = {k: name for k, name in columns.items() if k not in remarks}
    commas = _has_decimal_commas(rows, delimiter, header.file, remarks)
    return _RowReader(header.file, delimiter, columns, remarks, commas, gaps)


def _holds_units(texts: dict[int, str], key: int) -> bool:
    """A row of words, with a unit of time or nothing where the time would be."""
    own = texts[key].strip("[]()").strip()
    numbers = any(
        _STARTS_WITH_NUMBER.match(t) and not re.fullmatch(r"1(/.+)?", t) for t in texts.values()
    )
    return not numbers and bool(
        seconds_in(own) or re.fullmatch(r"(?i)-?|utc|iso ?8601|[ymdhst\W]{6,}", own)
    )


def format_csv(names: Sequence[str], values: Array) -> bytes:
    """UTF-8 with commas, and the shortest digits that read back as the same number."""
    header = ",".join(_quoted(written_name(name)) for name in names) + "\n"
    if values.size >= _MANY_VALUES:
        parts = np.array_split(values, min(len(values), values.size // _MANY_VALUES))
        return b"".join([header.encode(), *map(_format_many, parts)])
    return (header + "".join(",".join(map(repr, row)) + "\n" for row in values.tolist())).encode()


def _format_many(values: Array) -> bytes:
    """SciPy's Matrix Market writer prints the same digits as `repr`, but faster."""
    from scipy.io import mmwrite

    stream = io.BytesIO()
    mmwrite(stream, values.reshape(-1, 1), symmetry="general")
    text = np.frombuffer(stream.getbuffer(), np.uint8)
    ends = np.flatnonzero(text == ord("\n"))[-values.size - 1 :]
    text[ends[1:].reshape(values.shape)[:, :-1]] = ord(",")
    return text[ends[0] + 1 :].tobytes()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search(r'[,;"|\s]', name) else name


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """One cell. A delimiter inside subscripts or a Modelica-quoted name does not end it."""
    d = re.escape(delimiter)
    quoted = r'"((?:[^"]|"")*+)"'
    protected = r"(?<!\w)'(?:[^'\\]|\\.){1,500}+'(?!\w)|\[[\d, ]*+\]"
    if delimiter == " ":
        return re.compile(rf" *+(?:{quoted}|((?:{protected}|[^ ])*))( +|$)")
    return re.compile(rf" *+(?:{quoted} *|((?:{protected}|[^{d}])*))({d}|$)")


def _cells(line: str, delimiter: str) -> Iterator[_Cell]:
    for cell in _cell_pattern(delimiter).finditer(line):
        text = cell[2] if cell[1] is None else cell[1].replace('""', '"')
        indent = len(cell[0]) - len(cell[0].lstrip(" "))
        yield _Cell(text.strip(), cell.start() + indent + 1)
        if not cell[3]:
            return


def _key_name(text: str) -> str:
    with_unit = _WITH_UNIT.fullmatch(text)
    return bare_name(with_unit[1] if with_unit else flat_name(text))


def _key_unit(text: str) -> str:
    with_unit = _WITH_UNIT.fullmatch(text)
    return "".join(filter(None, with_unit.groups()[1:])).strip() if with_unit else ""


def _key_column(cells: list[_Cell], keys: Sequence[str]) -> int:
    """The first key that is there, in its own letter case if it can be."""
    exact = (k for k, cell in enumerate(cells) if cell.text == keys[0])
    alike = (
        k for key in keys for k, cell in enumerate(cells) if _key_name(cell.text) == key.lower()
    )
    return next(chain(exact, alike))


def _find_header(lines: list[str], file: str, keys: Sequence[str]) -> tuple[int, str]:
    """The last line before the numbers that names a key: a title may name one too."""
    found, wanted = None, [key.lower() for key in keys]
    for k, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        if found and _STARTS_WITH_NUMBER.match(line):
            break
        if not any(key in line.lower() for key in wanted):
            continue
        bare = line.replace("#", " ", _is_comment(line))
        for delimiter in _DELIMITERS:
            if any(_key_name(cell.text) in wanted for cell in _cells(bare, delimiter)):
                is_prose = delimiter == " " or _is_comment(line)
                if not found or not is_prose or found[2]:
                    found = k, delimiter, is_prose
                break
    if found is None:
        message = f"no header line has a column named `{keys[0]}`"
        raise InputError.at(Span(file, 1, 1), "table", message)
    return found[:2]


def _columns(cells: list[_Cell], header: Span, first: int, key: str) -> dict[int, str]:
    """Each named column's name by its place, the key first."""
    places = {key: first}
    for k, cell in enumerate(cells):
        if cell.text and k != first and places.setdefault(flat_name(cell.text), k) != k:
            message = f"two columns are named `{flat_name(cell.text)}`"
            raise InputError.at(header._replace(column=cell.column), "table", message)
    return {k: name for name, k in places.items()}


def _remarks(
    rows: list[tuple[int, str]],
    delimiter: str,
    columns: list[int],
    value: re.Pattern[str],
    missing: Sequence[str] = ("",),
) -> dict[int, Words]:
    """The columns that hold words and nothing like a `value`, each with its first word."""
    possible, filled = set(columns), dict[int, Words]()
    for row, (_, line) in enumerate(rows):
        if not possible:
            break
        for k, cell in enumerate(_cells(line, delimiter)):
            if k not in possible or cell.text.lower() in missing:
                continue
            if value.fullmatch(cell.text):
                possible.discard(k)
            elif k not in filled:
                filled[k] = Words(row, cell.text)
    return {k: cell for k, cell in filled.items() if k in possible}


def _has_decimal_commas(
    rows: list[tuple[int, str]], delimiter: str, file: str, remarks: set[int]
) -> bool:
    """One mark serves the whole file; where it may group thousands instead, we do not guess."""
    if delimiter == ",":
        texts = (part for _, line in rows for part in line.split('"')[1::2])
    else:
        texts = (line for _, line in rows)
    commas = any("," in text and re.search(r",\d", text) for text in texts)
    if commas and remarks:
        cells = (each for _, line in rows for each in enumerate(_cells(line, delimiter)))
        commas = any(k not in remarks and re.search(r",\d", cell.text) for k, cell in cells)
    mark = "," if commas else "."
    if commas == (delimiter == ";"):  # the convention that goes with this delimiter
        return commas
    doubt = None
    for number, line in rows:
        for k, cell in enumerate(_cells(line, delimiter)):
            if mark in cell.text and k not in remarks:
                if not _LIKE_THOUSANDS.fullmatch(cell.text):
                    return commas
                doubt = doubt or (Span(file, number, cell.column), cell.text)
    if doubt:
        place, text = doubt
        message = (
            f"{text} may mean {text.replace(mark, '')} or {text.replace(mark, '.')}; save the "
            "file with commas between cells, decimal points and no thousands separators"
        )
        raise InputError.at(place, "ambiguous-number", message)
    return commas


class _RowReader(NamedTuple):
    file: str
    delimiter: str
    columns: dict[int, str]
    remarks: set[int]
    decimal_commas: bool
    gaps: bool
    """Whether a value may be missing."""

    def read(self, number: int, line: str) -> Array:
        values = self._read_plain(line)
        return self._read_cells(number, line) if values is None else values

    def place_of_key(self, number: int, line: str) -> Span:
        key = next(iter(self.columns))
        cell = next(c for k, c in enumerate(_cells(line, self.delimiter)) if k == key)
        return Span(self.file, number, cell.column)

    def _read_plain(self, line: str) -> Array | None:
        """A whole row at once, if it is nothing but a plain number for each column."""
        if "_" in line or (self.decimal_commas and ("." in line or self.delimiter == ",")):
            return None
        cells = (line.replace(",", ".") if self.decimal_commas else line).split(self.delimiter)
        if len(cells) != len(self.columns) + len(self.remarks) or '"' in line:
            return None
        try:
            values = np.array([float(cells[k]) for k in self.columns])
        except (ValueError, IndexError):
            return None
        return values if np.isfinite(values).all() else None

    def _read_cells(self, number: int, line: str) -> Array:
        cells = list(_cells(line, self.delimiter))
        # A first column with no name holds row labels, as pandas and R write them.
        for k, cell in enumerate(cells):
            if k and cell.text and k not in self.columns and k not in self.remarks:
                message = f"the header has no name for the cell `{cell.text[:40]}`"
                if self.delimiter == ",":
                    message += "; with decimal commas, put semicolons between the cells"
                raise InputError.at(Span(self.file, number, cell.column), "table", message)
        cells += [_Cell("", len(line) + 1)] * (max(self.columns, default=0) + 1 - len(cells))
        return np.array([self._number(number, cells[k], name) for k, name in self.columns.items()])

    def _number(self, line: int, cell: _Cell, name: str) -> float:
        place, text = Span(self.file, line, cell.column), cell.text
        if self.gaps and name != "time" and text.lower() in MISSING:
            return math.nan
        if not text:
            raise InputError.at(place, "table", f"the value of `{name}` is missing")
        if self.decimal_commas and "." in text and _STARTS_WITH_NUMBER.match(text):
            message = (
                f"`{text[:40]}` has a point, but the file also has commas in its numbers; "
                "use one decimal mark and no thousands separators"
            )
            raise InputError.at(place, "ambiguous-number", message)
        plain = text.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("_", " ")
        try:
            value = float(plain)
        except ValueError:
            value = _WORDS.get(text.lower(), math.nan)
        if not math.isfinite(value):
            message = f"the value of `{name}` is `{text[:40]}`, which is not a finite number"
            raise InputError.at(place, "table", message)
        return value
