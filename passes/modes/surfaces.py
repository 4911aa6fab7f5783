"""The surfaces at which a problem switches, and the test of whether an equation jumps there."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelc.ir.build import TIME, Substitution, boolean, sub
from modelc.ir.calculus import smooth_symbols
from modelc.ir.diagnostics import Span
from modelc.ir.evaluate import Tape, Values, evaluate, finite
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model
from modelc.ir.parameters import default_start
from modelc.ir.printing import brief
from modelc.passes.events.substituting import in_states_and_inputs
from modelc.passes.intervals.bounds import nominal

_SAMPLES, _SECANT_STEPS = 48, 30
_LARGE = 300
"""Nodes in which the two sides of a surface differ."""
_JUMP, _ON_SURFACE = 1e-4, 1e-12
"""Of what the branches differ by, and of the gap, away from the surface."""


class Surface(NamedTuple):
    gap: Expr
    """Positive above the surface."""
    relations: Mapping[Expr, bool]
    """The comparisons that change there, each with its value above."""
    span: Span | None

    @property
    def text(self) -> str:
        return brief(next(iter(self.relations)))

    def truths(self, above: bool) -> dict[Expr, Expr]:
        return {node: boolean(value == above) for node, value in self.relations.items()}


def surfaces_of(relations: Iterable[tuple[Expr, Span | None]]) -> list[Surface]:
    """Comparisons of the same two sides share one. The first of them is true above it."""
    found: dict[tuple[Expr, ...], tuple[dict[Expr, bool], Span | None]] = {}
    for node, span in relations:
        sides = node.args if node.op in ("gt", "ge") else node.args[::-1]
        if sides[::-1] in found:
            found[sides[::-1]][0][node] = False
        else:
            found.setdefault(sides, ({}, span))[0][node] = True
    return [Surface(sub(*sides), own, span) for sides, (own, span) in found.items()]


class JumpTest:
    """Tries seeded points on a surface. Branches that meet there leave only a kink.

    Such points know no physics, so they cannot judge the regions of a medium, nor a curve that
    implicit variables trace. Libraries make both continuous, and they are taken to be.
    """

    def __init__(self, model: Model, values: Values) -> None:
        self._model, self._values = model, values
        self._implicit = set(model.unknowns)

    @cached_property
    def _expand(self) -> Substitution:
        return in_states_and_inputs(self._model)

    def __call__(self, surface: Surface, expressions: Sequence[Expr]) -> bool:
        above, below = (
            [*map(Substitution(surface.truths(side)), expressions)] for side in (True, False)
        )
        own = set(postorder(above)).symmetric_difference(postorder(below))
        if len(own) > _LARGE or any(node.op == "call" for node in own):
            return False
        steps = [*map(sub, above, below)]
        return self._differ(surface.gap, steps, False) and self._differ(
            self._expand(surface.gap), [*map(self._expand, steps)], True
        )

    def _differ(self, gap: Expr, steps: Sequence[Expr], expanded: bool) -> bool:
        tape, random = Tape([gap, *steps]), np.random.default_rng(0)
        point = {s: self._samples(s, random) for s in tape.inputs}
        away = np.abs(finite(tape.table(point, _SAMPLES)))
        least = _JUMP * away[1:].max(axis=1, keepdims=True)
        for s in (s for s in smooth_symbols(gap) if np.ndim(point.get(s, 0))):
            on = point | {s: _root(gap, s, point)}
            found = tape.table(on, _SAMPLES)
            if not (reached := np.abs(found[0]) <= _ON_SURFACE * away[0]).any():
                continue
            if expanded and not self._implicit.isdisjoint(gap.symbols):
                others = self._implicit.intersection(on).difference(gap.symbols)
                moved = tape.table(on | {each: 2 * on[each] for each in others}, _SAMPLES)
                if (np.abs(moved - found)[1:] > least)[:, reached].any():
                    return False
            return bool((np.abs(found[1:]) > least)[:, reached].any())
        return True

    def _samples(self, s: Expr, random: np.random.Generator) -> float | np.ndarray:
        variable = self._model.variables.get(s.name) if s.op == "symbol" else None
        if variable and variable.kind == "parameter":
            return float(self._values.get(s, 1.0))
        if variable and variable.type != "Real":
            return random.integers(0, 2 if variable.type == "Boolean" else 4, _SAMPLES) * 1.0
        centre, size = 0.0, 1.0
        if variable and not s.order and s is not TIME:
            centre = float(evaluate(default_start(variable), self._values))
            size = max(nominal(variable, self._values), abs(centre))
        spread = 10 ** random.uniform(-2, 3, _SAMPLES)
        return centre + size * spread * random.standard_normal(_SAMPLES)


def _root(gap: Expr, s: Expr, point: Values) -> np.ndarray:
    tape, old = Tape([gap]), point[s]
    new, before = old * 1.01 + 1e-3, tape(point)[0]
    with np.errstate(all="ignore"):
        for _ in range(_SECANT_STEPS):
            now = tape(point | {s: new})[0]
            step = finite(now * (new - old) / (now - before))
            if not step.any():
                break
            old, before, new = new, now, new - step
    return np.asarray(new)
