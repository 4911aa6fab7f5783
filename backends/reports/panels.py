"""Which trajectories to draw, and the bounds to draw with them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.units import UnitError, converted
from modelc.ir.build import TIME, symbol
from modelc.ir.evaluate import Array, Values, evaluate, spread_over
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model, Optimization
from modelc.passes.intervals.bounds import limits

MOST_PANELS = 12
_MOST_DOTS = 2000
_RESIDUAL = "residual of "
_TOUCHING = 1e-4
"""Of a signal's range: nearer than this, it is at its bound."""
_NEAR = 1.5
"""Of a signal's range: a bound farther off would flatten the curve, so it is only stated."""


class Signal(NamedTuple):
    name: str
    values: Array
    lower: float
    upper: float
    unit: str
    description: str
    dots: tuple[Array, Array] | None = None
    """Times and values to draw as points: measurements, or their residuals."""
    limits: tuple[Array, ...] = ()
    """Those that vary in time, with NaN where they do not hold."""

    @property
    def extent(self) -> tuple[float, float]:
        finite = self.values[np.isfinite(self.values)]
        return (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)

    @property
    def at_bound(self) -> bool:
        """After the start, where a variable often sits at zero for no deeper reason."""
        low, high = self.extent
        later = self.values[1:]
        room = np.minimum(later - self.lower, self.upper - later)
        return bool(high > low and (room < _TOUCHING * (high - low)).any())

    @property
    def near_bounds(self) -> list[float]:
        low, high = self.extent
        reach = _NEAR * ((high - low) or abs(high) or 1)
        return [b for b in (self.lower, self.upper) if low - reach <= b <= high + reach]

    @property
    def bounds_text(self) -> str:
        sides = (("min", self.lower), ("max", self.upper))
        return ", ".join(f"{word} {bound:.6g}" for word, bound in sides if math.isfinite(bound))


class Panel(NamedTuple):
    """One variable, or the elements of one array."""

    title: str
    signals: list[Signal]


def signals_of(flat: Model, reduced: Model, trajectories: Trajectories) -> dict[str, Signal]:
    """The bounds are the tightest of a variable's own, its aliases' and its plain constraints."""
    values: Values = {symbol(name): value for name, value in trajectories.parameters.items()}
    ranges = {}
    for name in trajectories.signals:
        versions = [m.variables[name] for m in (flat, reduced) if name in m.variables]
        pairs = [(-math.inf, math.inf), *(limits(v, values) for v in versions)]
        ranges[name] = [max(low for low, _ in pairs), min(high for _, high in pairs)]
    curves: dict[str, list[Array]] = {}
    for c in flat.optimization.constraints if flat.optimization else ():
        small, large = c.sides[::-1] if c.relation == ">=" else c.sides
        for own, other, side, tightest in ((small, large, 1, min), (large, small, 0, max)):
            plain = c.relation != "=" and own.op == "symbol" and own.label in ranges
            if not plain:
                continue
            if not c.window and all(
                n in values for n in postorder([other]) if n.op in ("symbol", "at")
            ):
                pair = ranges[own.label]
                pair[side] = tightest(pair[side], float(evaluate(other, values)))
            elif own is c.sides[0] and (curve := _along(other, trajectories, values)) is not None:
                holds = _along(c.window, trajectories, values) if c.window else None
                curves.setdefault(own.label, []).append(
                    curve if holds is None else np.where(holds, curve, np.nan)
                )
    found = {}
    for name, signal in trajectories.signals.items():
        v, (low, high) = flat.variables.get(name), ranges[name]
        found[name] = Signal(
            name,
            signal,
            low,
            high,
            v.unit if v else "",
            v.description if v else "",
            limits=tuple(curves.get(name, ())),
        )
    return found


def _along(expression: Expr, trajectories: Trajectories, parameters: Values) -> Array | None:
    """None if the result lacks something in it."""
    values = parameters | {TIME: trajectories.time}
    for node in postorder([expression]):
        if node.op == "symbol" and node.label in trajectories.signals:
            values[node] = trajectories.signals[node.label]
        elif node.op in ("symbol", "at") and node not in values:
            return None
    return np.broadcast_to(evaluate(expression, values), trajectories.time.shape).astype(float)


def displayed(signal: Signal, flat: Model) -> Signal:
    """In its `displayUnit`, if that fits. A residual is a difference, and has no offset."""
    v = flat.variables.get(name := signal.name.removeprefix(_RESIDUAL))
    if not (v and v.unit and v.display_unit not in ("", v.unit)):
        return signal
    try:
        zero, one = converted(np.array([0.0, 1e6]), v.unit, v.display_unit).tolist()
    except UnitError:
        return signal
    factor, offset = (one - zero) / 1e6, zero if name == signal.name else 0.0
    return signal._replace(
        values=factor * signal.values + offset,
        lower=factor * signal.lower + offset,
        upper=factor * signal.upper + offset,
        unit=v.unit if zero != offset and math.isclose(factor, 1) else v.display_unit,
        dots=signal.dots and (signal.dots[0], factor * signal.dots[1] + offset),
        limits=tuple(factor * each + offset for each in signal.limits),
    )


def with_measurements(
    signals: dict[str, Signal], measurements: Mapping[str, tuple[Array, Array, Array]]
) -> dict[str, Signal]:
    """The measured signals with their samples, each followed by its residuals."""
    found = {}
    for name, (times, measured, fitted) in measurements.items():
        rows, signal = spread_over(len(times), max(min(len(times), _MOST_DOTS), 2)), signals[name]
        if len(times):
            found[name] = signal._replace(dots=(times[rows], measured[rows]))
            title, dots = _RESIDUAL + name, (times[rows], (measured - fitted)[rows])
            level = np.zeros(len(signal.values))
            found[title] = Signal(
                title, level, -math.inf, math.inf, signal.unit, "measured less fitted", dots
            )
    return found


def telling_names(flat: Model, reduced: Model, signals: dict[str, Signal]) -> list[str]:
    """Inputs, states, and a few variables that are in the cost or at a bound.

    In a model without states, whatever there is.
    """
    inputs = [v.name for v in flat.variables.values() if v.kind == "input" or v.steered]
    states = sorted((s.name for s in reduced.states), key=_depth)
    others = [v.name for v in reduced.of_kind("unknown") if v.name in signals]
    problem = flat.optimization or Optimization()
    notable = [name for name in others if signals[name].at_bound]
    notable += [s.label for cost in (problem.objective, problem.integrand) for s in cost.symbols]
    notable = [name for name in dict.fromkeys(notable) if name in signals and name not in inputs]
    notable = notable[: MOST_PANELS // 3]
    rest = [] if states else sorted(others or signals, key=_depth)
    few = len(panels_of(signals, inputs + states + notable)) <= MOST_PANELS
    return inputs + (states + notable if few else notable + states) + rest


def _depth(name: str) -> int:
    return name.count(".")


def panels_of(signals: dict[str, Signal], names: Iterable[str]) -> list[Panel]:
    groups: dict[str, list[Signal]] = {}
    for name in dict.fromkeys(names):
        if name in signals:
            groups.setdefault(re.sub(r"\[[\d,]+\]", "[:]", name), []).append(signals[name])
    return [Panel(array if len(each) > 1 else each[0].name, each) for array, each in groups.items()]


def shared_bounds_text(signals: Sequence[Signal]) -> str:
    texts = {signal.bounds_text for signal in signals}
    return texts.pop() if len(texts) == 1 else "bounds differ"
