"""Lookup tables, as polynomials on the cells of a grid with one or two axes."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.ir.frozen import frozen

_Array = NDArray[np.float64]


@frozen
class Table:
    """An axis with n knots has n + 1 pieces: the first and the last reach to infinity.

    A knot belongs to the piece after it. Each polynomial is in the distance from the knot where
    its piece begins, and that of the first piece from the first knot.
    """

    name: str
    knots: tuple[_Array, ...]
    coefficients: _Array
    """Indexed by the piece on each axis, and then by the power on each axis."""
    corners: bool = False
    """Whether the slopes jump at the knots."""
    counts: bool = False
    """Whether it is the `position` of another table."""

    @cached_property
    def origins(self) -> tuple[_Array, ...]:
        return tuple(np.append(knots[0], knots) for knots in self.knots)

    @cached_property
    def position(self) -> Table:
        """A continuous function of the first argument, whose floor is the number of its piece."""
        knots = self.knots[0]
        margin = knots[-1] - knots[0] + abs(knots[0]) or 1.0
        x = np.concatenate([[knots[0] - margin], knots, [knots[-1] + margin]])
        y = np.concatenate([[0.5], np.arange(len(knots)) + 1, [len(knots) + 0.5]])
        return _polygon(f"{self.name}.row", x, y, counts=True)

    @cached_property
    def travels(self) -> tuple[Table | None, ...]:
        """For each axis, how far the value has gone up and down, in units of its range.

        A peak that a solver steps over leaves no trace in the value, but one in this. It is None
        where the table never turns back.
        """
        count = len(self.knots)
        values = self.coefficients[(slice(1, None),) * count + (0,) * count]
        found: list[Table | None] = []
        for axis, knots in enumerate(self.knots):
            changes = np.diff(np.moveaxis(values, axis, 0).reshape(len(knots), -1), axis=0)
            if self.counts or not ((changes > 0).any(axis=0) & (changes < 0).any(axis=0)).any():
                found.append(None)
                continue
            y = np.append(0, np.abs(changes).max(axis=1).cumsum()) / np.ptp(values)
            found.append(_polygon(f"{self.name}.travel", knots, y))
        return tuple(found)


def _polygon(name: str, x: _Array, y: _Array, counts: bool = False) -> Table:
    """It is constant beyond its ends."""
    slopes = np.concatenate([[0], np.diff(y) / np.diff(x), [0]])
    return Table(name, (x,), np.column_stack([np.append(y[0], y), slopes]), counts=counts)


class Lookup(NamedTuple):
    """A table, differentiated so many times along each axis.

    Its arguments are a value for each axis. One more, if it is given, is the number of the piece
    to use, so that a solver can hold a piece up to its very end.
    """

    table: Table
    orders: tuple[int, ...]

    @property
    def name(self) -> str:
        if len(self.orders) == 1:
            return self.table.name + "'" * self.orders[0]
        return self.table.name + "".join(f"'{k + 1}" * n for k, n in enumerate(self.orders))

    def differentiated(self, axis: int) -> Lookup | None:
        """None where the derivative is zero throughout."""
        count = len(self.orders)
        if axis >= count or self.orders[axis] + 1 >= self.table.coefficients.shape[count + axis]:
            return None
        return self._replace(orders=tuple(n + (k == axis) for k, n in enumerate(self.orders)))

    def __call__(self, *arguments: Any) -> Any:
        table, count = self.table, len(self.orders)
        arguments = tuple(np.broadcast_arrays(*arguments))
        if len(arguments) > count:
            pieces = [np.clip(np.nan_to_num(arguments[1]), 0, len(table.knots[0])).astype(int)]
        else:
            pairs = zip(table.knots, arguments, strict=True)
            pieces = [np.asarray(np.searchsorted(knots, x, "right")) for knots, x in pairs]
        offsets = [x - at[k] for x, at, k in zip(arguments, table.origins, pieces, strict=False)]
        own = table.coefficients[tuple(pieces)]
        return self.polynomial(lambda powers: own[(..., *powers)], offsets) + 0 * offsets[0]

    def polynomial(self, coefficient: Any, offsets: list[Any], powers: tuple[int, ...] = ()) -> Any:
        """By Horner's rule, on numbers or symbols. `coefficient` takes the power on each axis."""
        axis, count = len(powers), len(self.orders)
        if axis == count:
            return coefficient(powers)
        result, order = 0, self.orders[axis]
        for power in reversed(range(order, self.table.coefficients.shape[count + axis])):
            inner = self.polynomial(coefficient, offsets, (*powers, power))
            result = result * offsets[axis] + math.perm(power, order) * inner
        return result
