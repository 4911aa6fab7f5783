"""Reads the sparsity pattern of a Matrix Market file.

SciPy's reader adds up repeated entries, which would turn two 1s into the 2 that forbids an
assignment, and its errors have no column.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from modelc.ir.diagnostics import InputError, Span
from modelc.ir.files import FilePath, read_text

FORBIDDEN = 2
LARGEST_DIMENSION = 1_000_000
_VALUES = {"pattern": 0, "integer": 1, "real": 1, "double": 1, "complex": 2}
_BANNER = (
    ("%%matrixmarket",),
    ("matrix",),
    ("coordinate", "array"),
    tuple(_VALUES),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
_MOST_DIGITS = 18


class SparsityPattern(NamedTuple):
    """Indices count from 0."""

    rows: list[list[int]]
    solvable: list[list[int]]
    columns: int


class _Line(NamedTuple):
    file: str
    number: int
    text: str
    words: list[str]

    def error(self, word: int, message: str, code: str = "matrix-market") -> InputError:
        starts = [match.start() for match in re.finditer(r"\S+", self.text)]
        column = starts[word] if word < len(starts) else len(self.text.rstrip())
        return InputError.at(Span(self.file, self.number, column + 1), code, message)

    def expect(self, count: int, what: str) -> None:
        if len(self.words) != count:
            raise self.error(count, f"expected {what}, separated by spaces")

    def whole(self, word: int) -> int:
        text = self.words[word].removeprefix("+")
        if not text.isdecimal() or len(text) > _MOST_DIGITS:
            raise self.error(word, f"expected a whole number, not {text[:30]!r}")
        return int(text)

    def position(self, word: int, what: str, count: int) -> int:
        if not 1 <= (number := self.whole(word)) <= count:
            raise self.error(word, f"{what} {number} is not between 1 and {count}")
        return number - 1

    def value(self, first: int) -> complex:
        parts = []
        for word, text in enumerate(self.words[first:], first):
            try:
                parts.append(float(text.lower().replace("d", "e")))  # Fortran writes 1.0D+00
            except ValueError:
                raise self.error(word, f"expected a number, not {text[:30]!r}") from None
        return complex(*parts) if parts else 1


def read_pattern(path: FilePath) -> SparsityPattern:
    """An entry of 2 occurs but must not be solved for; any other listed entry may be.

    An entry listed twice is forbidden if either says so. In the array format a zero is no entry.
    """
    lines = _lines(str(path), read_text(path))
    banner = next(lines, _Line(str(path), 1, "", []))
    layout, field, symmetry = _read_banner(banner)
    data = (line for line in lines if not line.words[0].startswith("%"))
    size = next(data, None)
    if size is None:
        raise banner.error(0, "the file ends before the line that gives the size of the matrix")
    height, width, count = _read_size(size, layout, symmetry)
    places = _array_places(height, width, symmetry)
    values = _VALUES[field]
    what = ("", "a value", "a real and an imaginary part")[values]
    if layout == "coordinate":
        what = f"a row, a column and {what}" if values else "a row and a column"
    entries: list[dict[int, bool]] = [{} for _ in range(height)]
    found = 0
    for found, line in enumerate(data, 1):
        if found > count:
            raise line.error(0, f"more entries than the {count} that line {size.number} gives")
        if layout == "coordinate":
            line.expect(2 + values, what)
            r, c = line.position(0, "row", height), line.position(1, "column", width)
            value = line.value(2)
        else:
            line.expect(values, what)
            (r, c), value = next(places), line.value(0)
            if value == 0:
                continue
        entries[r][c] = entries[r].get(c, True) and value != FORBIDDEN
        if symmetry != "general" and r != c:
            mirrored = -value if symmetry == "skew-symmetric" else value
            entries[c][r] = entries[c].get(r, True) and mirrored != FORBIDDEN
    if found < count:
        raise size.error(0, f"expected {count} entries, but the file ends after {found}")
    rows = [sorted(row) for row in entries]
    solvable = [[c for c in row if entries[r][c]] for r, row in enumerate(rows)]
    return SparsityPattern(rows, solvable, width)


def _lines(file: str, text: str) -> Iterator[_Line]:
    for number, line in enumerate(text.removesuffix("\x1a").split("\n"), 1):
        if words := line.split():
            yield _Line(file, number, line, words)


def _read_banner(line: _Line) -> tuple[str, str, str]:
    words = [word.lower() for word in line.words]
    if not words or words[0] not in _BANNER[0]:
        example = "%%MatrixMarket matrix coordinate integer general"
        raise line.error(0, f"not a Matrix Market file: it must start with a line like `{example}`")
    for k, allowed in enumerate(_BANNER):
        if k >= len(words) or words[k] not in allowed:
            raise line.error(k, f"expected {' or '.join(allowed)}")
    if words[2:4] == ["array", "pattern"]:
        raise line.error(3, "an array must hold values; a pattern needs the coordinate format")
    return words[2], words[3], words[4]


def _read_size(line: _Line, layout: str, symmetry: str) -> tuple[int, int, int]:
    if layout == "coordinate":
        line.expect(3, "the numbers of rows, columns and entries")
    else:
        line.expect(2, "the numbers of rows and columns")
    height, width = line.whole(0), line.whole(1)
    if max(height, width) > LARGEST_DIMENSION:
        message = f"the matrix exceeds the limit of {LARGEST_DIMENSION:,} rows or columns"
        raise line.error(0, message, code="limit")
    if symmetry != "general" and height != width:
        raise line.error(1, f"a {symmetry} matrix must be square")
    if layout == "coordinate":
        return height, width, line.whole(2)
    if symmetry == "general":
        return height, width, height * width
    return height, width, height * (height + (-1 if symmetry == "skew-symmetric" else 1)) // 2


def _array_places(height: int, width: int, symmetry: str) -> Iterator[tuple[int, int]]:
    """Column by column; of a symmetric matrix only the lower triangle."""
    for c in range(width):
        first = 0 if symmetry == "general" else c + (symmetry == "skew-symmetric")
        for r in range(first, height):
            yield r, c
