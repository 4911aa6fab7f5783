"""Converts a column from its own unit to a variable's."""

import re
from functools import cache
from typing import Any

from modelc.ir.evaluate import Array

DIMENSIONLESS = ("", "-", "1")
_SPELLINGS = {
    "%": "percent",
    "° C": "degC",
    "deg C": "degC",
    "deg F": "degF",
    "RPM": "rpm",
    "RPS": "rps",
    "rev": "revolution",
}
_EXPONENT = re.compile(r"(?<=[A-Za-z])([-+]?\d+)(?![A-Za-z])")
_OHM = re.compile(r"(?<![A-Za-z])([umkMGµμ]?)Ohms?(?![A-Za-z])")
_NEWTON_METRE = re.compile(r"(?<![A-Za-z])([umckM]?N)(m?m(?:\^?-?\d)?)(?![A-Za-z])")
"""To Pint, `Nm` is a count of yarn."""
_TURNS = ("turn", "revolutions_per_minute", "revolutions_per_second")


class UnitError(ValueError):
    """The text says why, as the end of a sentence about the column's unit."""


def converted(values: Array, given: str, wanted: str) -> Array:
    """The same array, if the units are the same or either is missing."""
    if given in ("", wanted) or not wanted or (given in DIMENSIONLESS and wanted in DIMENSIONLESS):
        return values
    import pint  # late: it is slow to load

    try:
        source = _unit(given)
    except (
        pint.PintError,
        ValueError,
        TypeError,
        AttributeError,
        SyntaxError,
        AssertionError,
    ) as failure:
        raise UnitError("is no known unit") from failure
    hint = "; write degC for Celsius" if given == "C" else ""
    try:
        target = _unit(wanted)
        # A radian is the number 1 to Pint, which would make 60 rpm into 6.28 Hz.
        if _radians(source) != _radians(target):
            source, target = _as_count(source), _as_count(target)
        found: Array = _registry().Quantity(values, source).to(target).magnitude
    except (
        pint.PintError,
        ValueError,
        TypeError,
        AttributeError,
        SyntaxError,
        AssertionError,
    ) as failure:
        raise UnitError(f"cannot be converted to {wanted}{hint}") from failure
    return values if (found == values).all() else found


def _radians(unit: Any) -> float:
    """The power of the angle in it."""
    root = _registry().get_root_units(unit)[1]
    return float(dict(_registry().Quantity(1, root).unit_items()).get("radian", 0))


def _as_count(unit: Any) -> Any:
    """Whole turns can be counted, as in Hz. No other angle can be left out."""
    registry = _registry()
    for name, power in list(registry.Quantity(1, unit).unit_items()):
        if name in _TURNS:
            unit = unit / registry.turn**power
    if _radians(unit):
        raise ValueError(unit)
    return unit


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _unit(text: str) -> Any:
    """Modelica writes `kg.m2/s2` for what Pint calls `kg*m**2/s**2`."""
    if text in DIMENSIONLESS:
        return _registry().dimensionless
    if len(text) > 40 or not re.fullmatch(
        r"(?:[^\W\d]|[%°/.*() -]|\^?-?(?<!\d)\d(?![\d^*]))+", text
    ):
        raise ValueError(text)
    for written, known in _SPELLINGS.items():
        text = re.sub(rf"(?<![A-Za-z]){re.escape(written)}(?![A-Za-z])", known, text)
    text = _NEWTON_METRE.sub(r"(\1*\2)", _OHM.sub(r"\1ohm", text))
    return _registry().parse_units(_EXPONENT.sub(r"**\1", text.replace(".", "*")))
