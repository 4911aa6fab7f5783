"""The box in which a block's roots are sought: declared bounds, narrowed by propagation."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from modelc.backends.roots.linear import Mask
from modelc.backends.roots.systems import Region
from modelc.ir.diagnostics import InputError, error
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model
from modelc.passes.intervals.bounds import limits, nominal
from modelc.passes.intervals.enclosure import Interval
from modelc.passes.intervals.propagation import HUGE, Propagator, is_bounded
from modelc.passes.structure.blocks import Block

_SLACK = 1e-9
_MARGIN = 1e-3
_CHEAP_NODES = 1500
_MADE_UP_WIDTH = 10.0
_MOST_NAMED = 10


class Bounds:
    """For a model whose bounds and nominal values are numbers."""

    def __init__(self, model: Model) -> None:
        self._model = model
        unknowns = model.of_kind("unknown")
        self.declared = {v.symbol: Interval(*limits(v, {})) for v in unknowns}
        self.units = {v.symbol: nominal(v, {}) for v in unknowns}
        """The size below which each variable counts as near zero."""
        for s, (lo, hi) in self.declared.items():
            self.units[s] = min(self.units[s], (hi - lo) or 1.0)

    def contain(self, symbols: Sequence[Expr], points: Array) -> Mask:
        lower, upper = np.array([self._loosened(s, self.declared[s]) for s in symbols]).T
        return np.asarray(((lower <= points) & (points <= upper) & np.isfinite(points)).all(axis=1))

    def region(
        self, block: Block, given: Mapping[Expr, float], centre: Array
    ) -> tuple[Region, list[Expr]] | None:
        """None if there is no root. The variables listed got made-up bounds around `centre`."""
        symbols, residuals = block.variables, [e.residual for e in block.equations]
        box: Mapping[Expr, Interval] = self.declared
        complete = all(is_bounded(box[s]) for s in symbols)
        if not complete or len(postorder(residuals)) < _CHEAP_NODES:
            wide = self._overall if not complete or self._is_small else box
            derived = None
            if wide is not None:
                start = {s: self._loosened(s, wide[s]) for s in symbols}
                start |= {s: self._loosened(s, Interval(x, x)) for s, x in given.items()}
                derived = Propagator(residuals).contract(start, symbols)
            if derived is None:
                return None
            box = derived
        lower, upper = np.array([box[s] for s in symbols]).T
        least, most = np.array([self.declared[s] for s in symbols]).T
        unit = np.array([self.units[s] for s in symbols])
        reach = _MADE_UP_WIDTH * (abs(centre) + unit)
        middle = np.clip(centre, lower, upper)
        lower = np.where(lower > -HUGE, lower, middle - reach)
        upper = np.where(upper < HUGE, upper, middle + reach)
        # The margin keeps roots off the faces of the box, where the solvers are slow.
        margin = _MARGIN * (abs(lower) + abs(upper)) + 1e-12 * unit
        lower, upper = np.maximum(lower - margin, least), np.minimum(upper + margin, most)
        upper = np.maximum(upper, lower + 1e-15 * (abs(lower) + unit))
        region = Region(lower, upper, np.minimum(unit, upper - lower))
        return region, [s for s in symbols if not is_bounded(box[s])]

    def refusal(self, unbounded: list[Expr]) -> InputError:
        errors = []
        for s in unbounded[:_MOST_NAMED]:
            lo, hi = self.declared[s]
            missing = " and ".join(["min"] * (lo <= -HUGE) + ["max"] * (hi >= HUGE))
            message = (
                f"{s.name} is unbounded, and no bounds follow from the equations: "
                f"the search for all solutions needs its {missing}"
            )
            errors.append(error("unbounded", message, self._model.variables[s.name].span))
        return InputError(*errors)

    @cached_property
    def _is_small(self) -> bool:
        return len(postorder(e.residual for e in self._model.equations)) < _CHEAP_NODES

    @cached_property
    def _overall(self) -> Mapping[Expr, Interval] | None:
        """What all equations together allow: a later block's bounds may bound an earlier one."""
        box = {s: self._loosened(s, interval) for s, interval in self.declared.items()}
        return Propagator(e.residual for e in self._model.equations).contract(box)

    def _loosened(self, s: Expr, interval: Interval) -> Interval:
        """So that rounding loses no root that lies on a bound."""
        lo, hi = interval
        floor = 1e-3 * self.units[s]
        return Interval(lo - _SLACK * (abs(lo) + floor), hi + _SLACK * (abs(hi) + floor))
