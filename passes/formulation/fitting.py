"""What a fit compares with the measurements."""

from collections.abc import Mapping
from typing import NamedTuple

from modelc.ir.build import ONE, const
from modelc.ir.expr import Expr
from modelc.ir.model import Variable


class Target(NamedTuple):
    """The cost has `((value - measured)/unit)^2` for each sample."""

    name: str
    value: Expr
    unit: Expr


def target_of(variable: Variable, deviation: float | None, resolved: Mapping[Expr, Expr]) -> Target:
    unit = const(deviation) if deviation else variable.nominal or ONE
    return Target(variable.name, resolved.get(variable.symbol, variable.symbol), unit)
