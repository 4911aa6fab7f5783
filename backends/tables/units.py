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
    "Ohm": "ohm",
    "kOhm": "kiloohm",
    "rev": "revolution",
}
_EXPONENT = re.compile(r"(?<=[A-Za-z])([-+]?\d+)(?![A-Za-z])")
_ANGLE = re.compile(r"(?<![A-Za-z])(m?rad|deg|degrees?|rpm|rev|°)(?![A-Za-z]| [CF])", re.IGNORECASE)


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
    # A radian is the number 1 to Pint, which would make 60 rpm into 6.28 Hz.
    if bool(_ANGLE.search(given)) != bool(_ANGLE.search(wanted)):
        raise UnitError(f"cannot be converted to {wanted}")
    try:
        found: Array = _registry().Quantity(values, source).to(_unit(wanted)).magnitude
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
    return _registry().parse_units(_EXPONENT.sub(r"**\1", text.replace(".", "*")))
