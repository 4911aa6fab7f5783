"""What an exported controller takes and gives, by the names in the model."""

from typing import NamedTuple

from modelc.ir.evaluate import Array


class Signal(NamedTuple):
    name: str
    unit: str
    description: str
    start: float
    min: float
    max: float


class Interface(NamedTuple):
    model: str
    period: float
    start_time: float
    states: list[Signal]
    inputs: list[Signal]
    parameters: list[Signal]
    forecasts: list[Signal]
    limits: list[Signal]
    """The description of each is its text."""
    forecast: Array
    """A row for each of `forecasts`, with its value at each edge of a period."""

    @property
    def groups(self) -> dict[str, list[Signal]]:
        names = "state", "input", "parameter", "forecast", "limit"
        return dict(zip(names, self[3:8], strict=True))
