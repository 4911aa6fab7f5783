"""What a controller asks of whatever makes its plans, and what it gets back."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from modelc.backends.numerics.measurements import Data
from modelc.ir.evaluate import Array
from modelc.result import Result


class Situation(NamedTuple):
    time: float
    state: Mapping[str, float]
    """With the discrete variables, and the inputs that were last applied."""
    parameters: Mapping[str, float]
    data: Data


class Plan(NamedTuple):
    inputs: Mapping[str, Array]
    states: Mapping[str, Array]
    """For each period, the inputs in it, and the states and discrete variables at its end."""
    softened: dict[str, float]
    iterations: int
    result: Callable[[], Result]


class NoPlan(Exception):
    """Its argument says why."""
