"""Tables of numbers as CSV: read as people save them, written in one plain form."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from modelc.backends.tables.signal_names import flat_name, written_name
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_BEFORE_HEADER = 200
# A spreadsheet's errors, such as #N/A, are bad cells and not comments.
_BLANK = re.compile(r'[\s,;|"]*|\s*#(?!N/?[AV]\b|[A-Z/0]+[!?]|#+(?:[,;\t])).*')
_LIKE_A_VALUE = re.compile(r"(?i).*\d.*|#.*|true|false|on|off|yes|no|n/?a|nan|[-+]?inf")
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?[.,]?\d')
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"(\w+)\s*(?:\[(.*)\]|\((.*)\)|/(.*))")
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
    lines = text.rstrip("\x1a").split("\n")
    header, delimiter = _find_header(lines, file, key)
    cells = list(_cells(lines[header].replace("#", " ", _is_comment(lines[header])), delimiter))
    columns = _columns(cells, Span(file, header + 1, 1), key, unit)
    rows = [(k + 1, line) for k, line in enumerate(lines) if k > header]
    rows = [(number, line) for number, line in rows if not _BLANK.fullmatch(line)]
    if not rows:
        raise InputError.at(Span(file, header + 1, 1), "table", "there are no rows of numbers")
    remarks = _remarks(rows, delimiter, list(columns)[1:])
    columns = {k: name for k, name in columns.items() if k not in remarks}
    commas = _has_decimal_commas(rows, delimiter, file, remarks)
    reader = _RowReader(file, delimiter, columns, remarks, commas)
    values = np.empty((len(rows), len(columns)))
    for k, row in enumerate(rows):
        values[k] = reader.read(*row)
    return Table(list(columns.values()), values, [reader.place_of_key(*row) for row in rows])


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


def _is_key(name: str, key: str) -> bool:
    with_unit = _WITH_UNIT.fullmatch(name)
    return (with_unit[1] if with_unit else flat_name(name)).lower() == key.lower()


def _find_header(lines: list[str], file: str, key: str) -> tuple[int, str]:
    """The last line before the numbers that names the key: a title may name it too."""
    found = None
    for k, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        if found and _STARTS_WITH_NUMBER.match(line):
            break
        if key.lower() not in line.lower():
            continue
        bare = line.replace("#", " ", _is_comment(line))
        for delimiter in _DELIMITERS:
            if any(_is_key(cell.text, key) for cell in _cells(bare, delimiter)):
                is_prose = delimiter == " " or _is_comment(line)
                if not found or not is_prose or found[2]:
                    found = k, delimiter, is_prose
                break
    if found is None:
        message = f"no header line has a column named `{key}`"
        raise InputError.at(Span(file, 1, 1), "table", message)
    return found[:2]


def _columns(cells: list[_Cell], header: Span, key: str, unit: str) -> dict[int, str]:
    """Each named column's name by its place, the key first."""
    keys = [k for k, cell in enumerate(cells) if cell.text == key]
    first = (keys or [k for k, cell in enumerate(cells) if _is_key(cell.text, key)])[0]
    if with_unit := _WITH_UNIT.fullmatch(cells[first].text):
        given = "".join(filter(None, with_unit.groups()[1:])).strip()
        if given not in (unit, "sec", "seconds"):
            message = f"`{key}` is in {given}; convert it to {unit or 'plain numbers'}"
            raise InputError.at(header._replace(column=cells[first].column), "table", message)
    places = {key: first}
    for k, cell in enumerate(cells):
        if cell.text and k != first and places.setdefault(flat_name(cell.text), k) != k:
            message = f"two columns are named `{flat_name(cell.text)}`"
            raise InputError.at(header._replace(column=cell.column), "table", message)
    return {k: name for name, k in places.items()}


def _remarks(rows: list[tuple[int, str]], delimiter: str, columns: list[int]) -> set[int]:
    """The columns that hold words and nothing that could be meant as a value."""
    possible, filled = set(columns), set()
    for _, line in rows:
        if not possible:
            break
        for k, cell in enumerate(_cells(line, delimiter)):
            if _LIKE_A_VALUE.fullmatch(cell.text):
                possible.discard(k)
            elif cell.text:
                filled.add(k)
    return possible & filled


def _has_decimal_commas(
    rows: list[tuple[int, str]], delimiter: str, file: str, remarks: set[int]
) -> bool:
    """One mark serves the whole file; where it may group thousands instead, we do not guess."""
    if delimiter == ",":
        texts = (part for _, line in rows for part in line.split('"')[1::2])
    else:
        texts = (line for _, line in rows)
    commas = any("," in text and re.search(r",\d", text) for text in texts)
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
        if len(cells) != len(self.columns):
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
        cells += [_Cell("", len(line) + 1)] * (max(self.columns) + 1 - len(cells))
        return np.array([self._number(number, cells[k], name) for k, name in self.columns.items()])

    def _number(self, line: int, cell: _Cell, name: str) -> float:
        place, text = Span(self.file, line, cell.column), cell.text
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
