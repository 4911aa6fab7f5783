"""Times as loggers write them: ISO 8601 timestamps, times of day, and units other than seconds."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time

import numpy as np

from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array

TIME_COLUMNS = ("time", "timestamp", "datetime", "date")
"""The first of them that a table has gives its times."""

_SECONDS = {
    1e-9: "ns",
    1e-6: "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s",
    1e-3: "ms msec",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
_YEAR_FIRST = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)(?=$|[ T])")
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}(?=$|[ T,])")
_COMPACT = re.compile(r"\d{8}T\d{4}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(rf"(?i)(\d\d?)[- ]({'|'.join(_MONTHS)})[a-z]*[- ](\d{{4}})(?=$|[ T])")
_FIRST_SERIAL_DAY = 20_000
"""A spreadsheet's number for a day in 1954."""
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d:\d\d")
UNDATED = date(1, 1, 2)
"""The day of times that have none."""

Complain = Callable[[int, str], InputError]
"""Makes the error for a row."""


def seconds_in(unit: str) -> float | None:
    return next((size for size, names in _SECONDS.items() if unit.lower() in names.split()), None)


def bare_name(name: str) -> str:
    """`Date Time` and `time_stamp` are among the `TIME_COLUMNS` too."""
    joined = re.sub("[ _-]", "", name.lower())
    return joined if joined in TIME_COLUMNS else name.lower()


def in_seconds(
    numbers: Array, name: str, unit: str, complain: Callable[[str], InputError]
) -> Array:
    """A time column of plain numbers. Under the name of a date, they may well count days."""
    if unit not in ("", "-"):
        if (size := seconds_in(unit)) is None:
            raise complain(f"`{name}` is in {unit}, which is no unit of time; convert it to s")
        return numbers * size
    if name != "time" and (name != "timestamp" or numbers[0] >= _FIRST_SERIAL_DAY):
        raise complain(
            f"`{name}` holds numbers such as {numbers[0]:.12g}, which may count days or seconds; "
            f"write ISO 8601 times, or give the unit, as in `{name} [s]`"
        )
    return numbers


def is_stamp(text: str) -> bool:
    forms = _YEAR_FIRST, _YEAR_LAST, _COMPACT, _NAMED_MONTH, _TIME_OF_DAY
    return any(form.match(text) for form in forms)


def seconds_since_first(
    stamps: Sequence[str | datetime], complain: Complain
) -> tuple[Array, datetime]:
    """Also returns that first one."""
    moments = [
        s if isinstance(s, datetime) else moment_of(s, k, complain) for k, s in enumerate(stamps)
    ]
    first = moments[0]
    for row, moment in enumerate(moments):
        if kind_of(moment) != kind_of(first):
            raise complain(
                row, f"this time has {kind_of(moment)}, but the first has {kind_of(first)}"
            )
    if first.tzinfo:  # within one zone, Python would subtract the clocks' readings
        return np.array([m.timestamp() - first.timestamp() for m in moments]).round(6), first
    return np.array([(moment - first).total_seconds() for moment in moments]), first


def kind_of(moment: datetime) -> str:
    """Only times of one kind can be compared."""
    return "no date" if moment.date() == UNDATED else "a zone" if moment.tzinfo else "no zone"


def moment_of(text: str, row: int, complain: Complain) -> datetime:
    if not text.strip():
        raise complain(row, "the time is missing")
    if _YEAR_LAST.match(text):
        message = (
            f"the date `{text[:40]}` is ambiguous, since such a form may have the day or the month "
            "first; write it as ISO 8601 does, such as 2026-04-03T12:00:00"
        )
        raise complain(row, message)
    plain = re.sub(r" ?(UTC|z)$", "Z", text)
    if named := _NAMED_MONTH.match(plain):
        month = _MONTHS.index(named[2].lower()) + 1
        plain = f"{named[3]}-{month:02}-{named[1]:0>2}{plain[named.end() :]}"
    plain = re.sub(r"(?<=\d[ T])(?=\d:)", "0", plain)
    try:
        if _TIME_OF_DAY.match(plain):
            return datetime.combine(
                UNDATED, time.fromisoformat(plain.zfill(len(plain) + (plain[1] == ":")))
            )
        return datetime.fromisoformat(_YEAR_FIRST.sub(r"\1-\2-\3", plain))
    except ValueError:
        raise complain(row, f"`{text[:40]}` is not an ISO 8601 time") from None
