"""The external functions behind the library's tables, as lookups in the IR."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from modelc.grammar.evaluation.context import Construction, Context
from modelc.grammar.evaluation.foreign.table_files import located, read_matrix
from modelc.grammar.evaluation.values import Value, scalar, scalars
from modelc.grammar.instantiation.places import users_place
from modelc.grammar.instantiation.shapes import shape_of
from modelc.ir import build, interpolation
from modelc.ir.build import ONE, ZERO, add, const, div, mul, relation, sub
from modelc.ir.calculus import Derivative
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Array as Numbers
from modelc.ir.expr import Expr
from modelc.ir.interpolation import AKIMA, CONSTANT, LINEAR, SMOOTHNESS
from modelc.ir.model import Assertion
from modelc.ir.printing import show
from modelc.ir.tables import Table

PREFIX = "ModelicaStandardTables_"
_COMMON = "verboseRead delimiter nHeaderLines"
_INPUTS = {
    "ExternalCombiTable1D": f"tableName fileName table columns smoothness extrapolation {_COMMON}",
    "ExternalCombiTable2D": f"tableName fileName table smoothness extrapolation {_COMMON}",
    "ExternalCombiTimeTable": (
        "tableName fileName table startTime columns smoothness extrapolation shiftTime "
        f"timeEvents {_COMMON}"
    ),
}
_EXTRAPOLATIONS = ("HoldLastPoint", "LastTwoPoints", "Periodic", "NoExtrapolation")
_NEVER = 1e60
_ROUNDING = 2.0**-50


class Lookups:
    def __init__(self, ev: Context) -> None:
        self._ev = ev
        self._sources: dict[Expr, _Source] = {}

    def call(self, function: str, arguments: list[Value]) -> list[Expr] | None:
        """The results of a C function, or None if it or its table is not known."""
        if not isinstance(arguments[0], Expr):
            return None
        owner, handle = self._ev.constants.origin(arguments[0])
        made = self._ev.constructions.get(handle)
        if not made or made.name.rpartition(".")[2] not in _INPUTS:
            return None
        if owner not in self._sources:
            leaf = self._ev.leaves.get(owner)
            name = leaf.name.removesuffix(".tableID") if leaf else "table"
            self._sources[owner] = _Source(self._ev, name, made)
        source, rest = self._sources[owner], [x for each in arguments[1:] for x in scalars(each)]
        try:
            return source.result(function.rpartition("_")[2], rest)
        except InputError as failure:  # the structure can be checked all the same
            cause = failure.diagnostics[0]
            place = f"{cause.span}: " if cause.span else ""
            reason = f"the table {source.name} cannot be used: {place}{cause.message}"
            return [
                self._ev.kinds.declare(build.refused("unusable", "table", reason, *rest), "Real")
            ] * 2


def _fault(message: str) -> InputError:
    return InputError.at(None, "table", message)


def _within(x: Expr, axis: Numbers) -> Expr:
    slack = 1e-12 * np.abs(axis).max()
    low, high = const(axis[0] - slack), const(axis[-1] + slack)
    return build.and_(relation("ge", x, low), relation("le", x, high))


class _Source:
    """The data of one table. They become structural parameters when it is first used."""

    def __init__(self, ev: Context, name: str, construction: Construction) -> None:
        self._ev, self.name = ev, name
        kind, self._scope = construction.name.rpartition(".")[2], construction.scope
        given = zip(_INPUTS[kind].split(), construction.positional, strict=False)
        self._arguments = dict(given) | construction.named
        self._in_time, self._two_axes = "Time" in kind, kind.endswith("2D")
        self._tables: dict[int, Table] = {}

    def result(self, function: str, arguments: list[Expr]) -> list[Expr] | None:
        if function.startswith(("minimum", "maximum")):
            return [const(axis[0 if function[1] == "i" else -1]) for axis in self._axes]
        if function == "nextTimeEvent":
            return [self._next_event(arguments[0])]
        if function == "read":
            return [ONE]
        if function not in ("getValue", "getDerValue", "getDer2Value"):
            return None
        count = 1 + self._two_axes
        column = 0 if self._two_axes else self._ev.constants.whole(arguments.pop(0), "a column")
        at, rates = arguments[:count], arguments[count + 2 * self._in_time :]
        if self._extrapolation == "NoExtrapolation":
            self._require_inside(at)
        elif self._steps_extend:
            self._warn_outside(at)
        if not rates:
            return [self._value(column, at)]
        chain = [build.symbol(f"$argument[{k}]") for k in range(count + len(rates))]
        slope = Derivative(lambda s: dict(zip(chain, chain[count:], strict=False)).get(s, ZERO))
        value = self._value(column, chain[:count])
        for _ in range(len(rates) // count):
            value = slope(value)
        return [build.Substitution(zip(chain, [*at, *rates], strict=True))(value)]

    def _known(self, name: str, default: Expr = ZERO) -> Expr:
        return self._settled(scalar(self._arguments.get(name, default)))

    def _settled(self, value: Expr) -> Expr:
        if (known := self._ev.constants.known(value)) is None:
            raise _fault(f"its data must be known before solving, but {show(value)} is not")
        return known

    def _choice(self, name: str, options: tuple[str, ...], default: int) -> str:
        return options[int(self._known(name, const(default)).number or default) - 1]

    @cached_property
    def _smoothness(self) -> str:
        return self._choice("smoothness", SMOOTHNESS, 1)

    @cached_property
    def _extrapolation(self) -> str:
        return self._choice("extrapolation", _EXTRAPOLATIONS, 2)

    @cached_property
    def _matrix(self) -> Numbers:
        file, table = self._known("fileName").value, self._arguments["table"]
        if file != "NoName":
            delimiter = self._known("delimiter", build.string(",")).value
            header = int(self._known("nHeaderLines").value)
            found = read_matrix(
                located(file, self._scope), self._known("tableName").value, delimiter, header
            )
        else:
            numbers = [self._settled(each).number for each in scalars(table)]
            found = np.array(numbers, float).reshape(shape_of(table) if numbers else (0, 0))
        if found.ndim != 2 or len(found) < 1 + self._two_axes or found.shape[1] < 2:
            raise _fault("it has no values")
        if not np.isfinite(found).all():
            raise _fault(f"its row {np.isfinite(found).all(axis=1).argmin() + 1} is not finite")
        return found

    @cached_property
    def _axes(self) -> list[Numbers]:
        matrix = self._matrix
        axes = [matrix[1:, 0], matrix[0, 1:]] if self._two_axes else [matrix[:, 0]]
        jumps = self._in_time and self._smoothness in (LINEAR, CONSTANT)
        for axis, where in zip(axes, ("column", "row"), strict=False):
            if (wrong := np.diff(axis) < 0 if jumps else np.diff(axis) <= 0).any():
                k = int(wrong.argmax())
                raise _fault(
                    f"its first {where} must increase, but {axis[k + 1]:g} follows {axis[k]:g}"
                )
        return axes

    def _table(self, column: int) -> Table:
        if column not in self._tables:
            self._tables[column] = (
                self._surface(self._smoothness) if self._two_axes else self._curve(column)
            )
        return self._tables[column]

    def _curve(self, column: int) -> Table:
        columns = scalars(self._arguments["columns"])
        if not 1 <= column <= len(columns):
            raise _fault(f"it has {len(columns)} outputs, not {column}")
        k = int(self._settled(columns[column - 1]).value)
        if not 1 <= k <= self._matrix.shape[1]:
            raise _fault(f"it has {self._matrix.shape[1]} columns, so no column {k}")
        name = f"{self.name}[{column}]" if len(columns) > 1 else self.name
        x, y = self._axes[0], self._matrix[:, k - 1]
        if self._is_periodic(x):  # of a jump at either end, only the inner side is ever reached
            rows = slice(int(x.searchsorted(x[0], "right")) - 1, int(x.searchsorted(x[-1])) + 1)
            x, y = x[rows], y[rows]
        return interpolation.curve(name, self._knots(x), y, self._smoothness, self._extends)

    def _surface(self, smoothness: str) -> Table:
        if smoothness not in (LINEAR, AKIMA, CONSTANT):
            raise _fault(f"a table with two inputs cannot have the smoothness {smoothness}")
        x, y = (
            np.append(a, a + 1 + np.abs(a)) if len(a) == 1 else self._knots(a) for a in self._axes
        )
        z = np.broadcast_to(self._matrix[1:, 1:], (len(x), len(y)))
        return interpolation.surface(self.name, x, y, z, smoothness, self._extends)

    @cached_property
    def _bilinear(self) -> Table:
        return self._surface(LINEAR)

    @property
    def _extends(self) -> bool:
        if self._smoothness == CONSTANT:
            return self._steps_extend
        return self._extrapolation != "HoldLastPoint"

    @property
    def _steps_extend(self) -> bool:
        return self._smoothness == CONSTANT and self._extrapolation == "LastTwoPoints"

    def _is_periodic(self, axis: Numbers) -> bool:
        return self._extrapolation == "Periodic" and bool(axis[0] < axis[-1])

    def _knots(self, axis: Numbers) -> Numbers:
        """The last of periodic steps is moved away, lest rounding show it before a period ends."""
        if self._smoothness == CONSTANT and self._is_periodic(axis):
            return np.append(axis[:-1], 2 * axis[-1] - axis[0])
        return axis

    def _start_and_shift(self) -> tuple[Expr, Expr]:
        start = scalar(self._arguments["startTime"])
        return start, scalar(self._arguments.get("shiftTime", ZERO))

    def _wrapped(self, x: Expr, axis: Numbers) -> Expr:
        """Whole periods, to within rounding, lead to the first row.

        But in a table that is not over time, those to the right lead to the last.
        """
        if not self._is_periodic(axis):
            return x
        period, size = axis[-1] - axis[0], np.abs(axis).max()
        if self._in_time:
            x = add(mul(x, const(1 + _ROUNDING)), const(128 * _ROUNDING * size))
        share = div(sub(x, const(axis[0])), const(period))
        if not self._in_time:
            slack = 16 * _ROUNDING * size / period
            share = add(mul(share, const(1 - slack)), const(slack / 2))
        return sub(x, mul(build.call("floor", share), const(period)))

    def _value(self, column: int, at: list[Expr]) -> Expr:
        table = self._table(column)
        if self._in_time:
            start, shift = self._start_and_shift()
            x = self._wrapped(sub(at[0], shift), self._axes[0])
            piecewise = self._smoothness in (LINEAR, CONSTANT)
            value = build.by_pieces(table, x) if piecewise else build.lookup(table, x)
            return build.if_(relation("lt", at[0], start), ZERO, value)
        at = [self._wrapped(x, axis) for x, axis in zip(at, self._axes, strict=True)]
        if self._smoothness != CONSTANT:
            return build.lookup(table, *at)
        at_end = [
            relation("eq", x, const(axis[-1])) if self._is_periodic(axis) else build.FALSE
            for x, axis in zip(at, self._axes, strict=True)
        ]
        ends = [const(knots[-1]) for knots in table.knots]
        if not self._two_axes:
            return build.if_(at_end[0], build.lookup(table, *ends), build.by_pieces(table, *at))
        value = build.lookup(table, *map(build.if_, at_end, ends, at))
        if self._steps_extend:  # beyond either axis, the library is linear along both
            return build.if_(self._covers(at), value, build.lookup(self._bilinear, *at))
        return value

    def _covers(self, at: list[Expr]) -> Expr:
        """An axis with one knot has no ends."""
        pairs = zip(at, self._axes, strict=True)
        return reduce(build.and_, (_within(x, a) for x, a in pairs if len(a) > 1), build.TRUE)

    def _abscissas(self, at: list[Expr]) -> tuple[Expr, list[Expr]]:
        """Whether the table has yet to start, and where it is read."""
        if not self._in_time:
            return build.FALSE, at
        start, shift = self._start_and_shift()
        return relation("lt", at[0], start), [sub(at[0], shift)]

    def _require_inside(self, at: list[Expr]) -> None:
        idle, at = self._abscissas(at)
        for x, axis in zip(at, self._axes, strict=True):
            message = (
                f"the table {self.name} does not extrapolate, but {show(x)} is outside "
                f"[{axis[0]:g}, {axis[-1]:g}]"
            )
            if len(axis) > 1:
                self._ev.require(Assertion(build.or_(idle, _within(x, axis)), message, self._span))

    def _warn_outside(self, at: list[Expr]) -> None:
        idle, at = self._abscissas(at)
        message = (
            f"the table {self.name} has constant segments, but is read beyond its rows, where it "
            "goes on linearly; extrapolation = HoldLastPoint would keep its value"
        )
        inside = build.or_(idle, self._covers(at))
        self._ev.require(Assertion(inside, message, self._span, fatal=False))

    @property
    def _span(self) -> Span | None:
        return users_place(self._scope.instance)

    def _next_event(self, time: Expr) -> Expr:
        """For the block's own variable. The lookup has its breakpoints without it."""
        start, shift = self._start_and_shift()
        axis = self._axes[0]
        knots = np.unique(axis)
        wanted: Callable[[Numbers], Numbers] = {
            "Always": lambda x: x,
            "AtDiscontinuities": lambda x: np.union1d(x[[0, -1]], axis[1:][np.diff(axis) == 0]),
            "NoTimeEvents": lambda x: x[[0, -1]],
        }[self._choice("timeEvents", ("Always", "AtDiscontinuities", "NoTimeEvents"), 1)]
        knots = wanted(knots)
        table = Table(f"{self.name}.next", (knots,), np.append(knots, _NEVER)[:, None])
        x = self._wrapped(sub(time, shift), axis)
        ahead = sub(build.lookup(table, add(x, const(1e-13 * np.abs(axis).max()))), x)
        return build.if_(relation("lt", time, start), start, add(time, ahead))
