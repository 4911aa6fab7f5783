"""Solves sorted equations block by block, at one point or along a whole trajectory."""

from collections.abc import Callable, Container, Sequence
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any

import numpy as np

from modelc.backends.algebraic.explicit import Explicit, Stretch
from modelc.backends.algebraic.newton import BlockSystem, Mask, at_points, newton
from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.ir.evaluate import Array, Tape, Values, is_array, stacked
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.ir.model import Model
from modelc.ir.parameters import attribute
from modelc.passes.graph.matching.maximum import UNMATCHED, maximum_matching
from modelc.passes.graph.tearing.methods import tear
from modelc.passes.intervals.bounds import limits, nominal
from modelc.passes.structure.blocks import Block, incidence

_Method = Callable[[Array, Values], tuple[Array, Mask]]

_RESTARTS = 12
_MOST_SWEEPS = 30
_LARGEST_FOR_DENSE_METHODS = 600
_MOST_DENSE_ENTRIES = 4_000_000


class Effort(Enum):
    FOLLOW = auto()
    """Stay with the root at hand even where it leaves the bounds: another would be a jump."""
    QUICK = auto()
    """The root near the start, within the bounds if there is one."""
    PERSIST = auto()
    """Search far for a root within the bounds before taking one outside."""


def start_values(
    model: Model, symbols: Sequence[Expr], parameters: Values
) -> tuple[Values, set[Expr]]:
    """`initialGuess`, else `start`, else 0, within the bounds; and which of them were given."""
    values, given = {}, set()
    for s in symbols:
        variable = model.variables[s.name]
        if s.order:
            values[s] = 0.0
            continue
        if expression := variable.initial_guess or variable.start:
            given.add(s)
        low, high = limits(variable, parameters)
        values[s] = min(max(attribute(expression, parameters, 0.0), low), high)
    return values, given


class BlockSolver:
    """Prepares each block once, so that solving again is cheap."""

    def __init__(self, model: Model, blocks: Sequence[Block]) -> None:
        self._solvers: list[Stretch | _Loop] = []
        waiting: list[Explicit] = []
        for block in blocks:
            if explicit := Explicit.of(block):
                waiting.append(explicit)
                continue
            if waiting:
                self._solvers.append(Stretch(waiting))
                waiting = []
            self._solvers.append(_Loop(model, block))
        if waiting:
            self._solvers.append(Stretch(waiting))
        self._loops = {s.block: s for s in self._solvers if isinstance(s, _Loop)}

    @property
    def iterated(self) -> list[Expr]:
        """The variables whose starts matter."""
        return [v for block in self._loops for v in block.variables]

    def solve(
        self, values: Values, points: int, given: Container[Expr], effort: Effort = Effort.PERSIST
    ) -> list[Block]:
        """Update `values`, which holds a start for each unknown. Returns the unsolved blocks.

        Starts that are `given` are iterated from as they are; the others are first computed from
        them. Where a block is not solved its variables keep their starts, so all stay finite.
        """
        failed: list[Block] = []
        for solver in self._solvers:
            if isinstance(solver, Stretch):
                failed += solver.solve(values)
            elif not solver.solve(values, points, given, effort):
                failed.append(solver.block)
            if effort is Effort.PERSIST and len(failed) > 2:
                effort = Effort.QUICK  # later failures mostly follow from these
        return failed

    def singular(self, values: Values, points: int) -> list[tuple[Block, Mask]]:
        """The linear blocks that leave a variable undetermined, each with the points where."""
        return [found for solver in self._solvers for found in solver.singular(values, points)]

    def signs(self, block: Block, values: Values, points: int) -> Array:
        """Of a block's determinant, or ones if that is constant or too costly."""
        size = len(block.variables)
        if block not in self._loops or size * size * points > _MOST_DENSE_ENTRIES:
            return np.ones(points)
        system = self._loops[block].system
        slopes = system.slopes(stacked((values[s] for s in block.variables), points), values)
        return np.ones(points) if (slopes == slopes[:, :1]).all() else system.signs(slopes)

    def unmatched(self, values: Values, points: int) -> list[tuple[Block, Mask]]:
        """Likewise the nonlinear ones, where the branches that are taken leave a variable out."""
        loops = (s for s in self._loops.values() if not s.block.linear)
        return [(s.block, where) for s in loops if (where := s.unmatched(values, points)).any()]


class _Loop:
    def __init__(self, model: Model, block: Block) -> None:
        self.block = block
        self._model = model
        self._chains: dict[object, list[tuple[int, Tape]]] = {}

    @cached_property
    def system(self) -> BlockSystem:
        return BlockSystem(self.block)

    def _attributes(self, values: Values) -> tuple[Array, Array, Array]:
        """Columns of sizes, by `nominal` or a small start, and of lower and upper bounds."""
        rows = []
        for s in self.block.variables:
            variable = self._model.variables[s.name]
            free = s.order or self.block.linear  # a linear block has but one solution
            bounds = (-np.inf, np.inf) if free else limits(variable, values)
            start = 0 if free or variable.nominal else abs(attribute(variable.start, values, 0.0))
            size = start if 0 < start < 1 else nominal(variable, values)
            rows.append((size, *bounds))
        scale, low, high = np.array(rows).T[:, :, None]
        return scale, low, high

    def solve(self, values: Values, points: int, given: Container[Expr], effort: Effort) -> bool:
        variables = self.block.variables
        known = {s: values[s] for s in self.system.known}
        start = stacked((values[s] for s in variables), points)
        scale, low, high = self._attributes(values)
        attempts = self._attempts(scale, low, high, tuple(s in given for s in variables), effort)
        x, solved = start.copy(), np.zeros(points, dtype=bool)

        def attempt(method: _Method, at: Any, x0: Array) -> None:
            there = at_points(known, at)
            found, good = method(x0, there)
            if not self.block.linear and good.any():
                good &= ~self.system.has_faded(x0, found, there)
                good &= ~self.system.is_pole(x0, found, there, scale)
            x[:, at[good]], solved[at[good]] = found[:, good], True

        informed = any(s in given and is_array(values[s]) for s in variables)
        if self.block.linear or informed:
            attempt(attempts[0], np.arange(points), start)
        for method in attempts:
            if solved.any():
                break
            attempt(method, np.arange(1), start[:, :1])
        # The solution nearest in time is the best start for a point that has none yet.
        for _ in range(_MOST_SWEEPS):
            done, todo = np.flatnonzero(solved), np.flatnonzero(~solved)
            if not len(done) or not len(todo):
                break
            nearest = done[np.rint(np.interp(todo, done, np.arange(len(done)))).astype(int)]
            for method in attempts[:3]:
                if (left := ~solved[todo]).any():
                    attempt(method, todo[left], x[:, nearest[left]])
            if solved.sum() == len(done):
                break
        if points > 1 and not self.block.linear and not informed and solved.all():
            _stay_on_branch(attempts[0], x, known, scale)
        values.update(zip(variables, x if points > 1 else x[:, 0], strict=True))
        return bool(solved.all())

    def _attempts(
        self, scale: Array, low: Array, high: Array, given: tuple[bool, ...], effort: Effort
    ) -> list[_Method]:
        """From the fastest to the sturdiest. The last leaves the bounds to find any root."""
        system = self.system
        if effort is Effort.FOLLOW:
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)

        def clip(x: Array, known: Values) -> Array:
            return np.clip(x, low, high)

        def bounded(x: Array, known: Values) -> tuple[Array, Mask]:
            return newton(system, x, known, scale, clip)

        if self.block.linear:
            return [bounded]

        def substitute(x: Array, known: Values, kept: tuple[bool, ...] = given) -> Array:
            x = clip(x, known)
            point = known | dict(zip(self.block.variables, x, strict=True))
            for column, tape in self._chain(kept, given):
                coefficient, rest = tape(point)
                value = np.divide(-rest, coefficient)
                value = np.minimum(np.maximum(value, low[column]), high[column])
                np.copyto(x[column], value, where=np.isfinite(value))
            return x

        def torn(x: Array, known: Values) -> tuple[Array, Mask]:
            return newton(system, x, known, scale, substitute)

        def torn_fully(x: Array, known: Values) -> tuple[Array, Mask]:
            """Most starts come from types, and say less than the equations do."""
            return newton(system, x, known, scale, partial(substitute, kept=(False,) * len(x)))

        def filled(x: Array, known: Values) -> tuple[Array, Mask]:
            with np.errstate(all="ignore"):
                return bounded(substitute(x, known), known)

        def scattered(x: Array, known: Values) -> tuple[Array, Mask]:
            """Ever farther from the start; the nearest start that converges wins."""
            spread = np.logspace(-2, 1.5, _RESTARTS)
            noise = np.random.default_rng(0).standard_normal((len(x), _RESTARTS))
            noise[:, 0] = np.abs(noise[:, 0])
            starts = x + (np.abs(x) + scale) * spread * noise
            starts = np.where(starts < low, 2 * low - starts, starts)
            found, good = torn(starts, at_points(known, np.zeros(_RESTARTS, dtype=int)))
            return found[:, [np.argmax(good)]], good[[np.argmax(good)]]

        def least_squares(x: Array, known: Values) -> tuple[Array, Mask]:
            with np.errstate(all="ignore"):
                x = _descend(system, substitute(x, known), known, scale, low, high)
            return bounded(x, known)

        def unbounded(x: Array, known: Values) -> tuple[Array, Mask]:
            return newton(system, x, known, scale, lambda x, known: x)

        further = {
            Effort.FOLLOW: [least_squares],
            Effort.QUICK: [unbounded],
            Effort.PERSIST: [torn_fully, least_squares, scattered, unbounded],
        }
        return [torn, filled, bounded, *further[effort]]

    def _chain(self, kept: tuple[bool, ...], given: tuple[bool, ...]) -> list[tuple[int, Tape]]:
        """Linear assignments that yield variables which are not `kept`, preferably none `given`."""
        if (key := (kept, given)) not in self._chains:
            equations, variables = self.block.equations, self.block.variables
            rows, among = incidence(equations, variables), set(variables)
            parts = {
                (r, c): split
                for r, row in enumerate(rows)
                for c in row
                if not kept[c]
                and (split := split_affine(equations[r].residual, variables[c]))
                and among.isdisjoint(split[0].symbols)
            }
            solvable = [[c for c in row if (r, c) in parts] for r, row in enumerate(rows)]
            preference = None if kept == given else given
            order = tear(rows, solvable, len(rows), preference=preference) if parts else None
            steps = order.assignments if order else []
            self._chains[key] = [(c, FastTape(parts[r, c])) for r, c in steps]
        return self._chains[key]

    def singular(self, values: Values, points: int) -> list[tuple[Block, Mask]]:
        size = len(self.block.variables)
        if not self.block.linear or size * size * points > _MOST_DENSE_ENTRIES:
            return []
        matrices = self.system.dense(self.system.slopes(np.zeros((size, points)), values))
        for axis in (2, 1, 2, 1):
            largest = np.abs(matrices).max(axis=axis, keepdims=True)
            matrices /= np.where(largest > 0, largest, 1)
        where = np.linalg.matrix_rank(matrices) < size
        return [(self.block, where)] if where.any() else []

    def unmatched(self, values: Values, points: int) -> Mask:
        if not any(n.op == "if" for n in postorder(e.residual for e in self.block.equations)):
            return np.zeros(points, bool)
        x = stacked((values[s] for s in self.block.variables), points)
        patterns, at = np.unique(self.system.slopes(x, values) != 0, axis=1, return_inverse=True)
        matchings = (maximum_matching(self.system.pattern(each), len(x)) for each in patterns.T)
        return np.array([UNMATCHED in each for each in matchings])[at.ravel()]


def _stay_on_branch(method: _Method, x: Array, known: Values, scale: Array) -> None:
    """Points solved from one common start may land on different roots: follow the first one."""
    first = 1
    for _ in range(_MOST_SWEEPS):
        later = np.arange(first, x.shape[1])
        again, good = method(x[:, later - 1], at_points(known, later))
        elsewhere = np.abs(again - x[:, later]) > 1e-5 * (np.abs(again) + scale)
        if not (jumps := good & elsewhere.any(axis=0)).any():
            return
        later = later[np.argmax(jumps) :]
        again, good = method(x[:, np.full(len(later), later[0] - 1)], at_points(known, later))
        x[:, later[good]] = again[:, good]
        if (first := int(later[0]) + 1) == x.shape[1]:
            return


def _descend(
    system: BlockSystem, x: Array, known: Values, scale: Array, low: Array, high: Array
) -> Array:
    """Levenberg-Marquardt at one point: it crosses the singular places where Newton stalls."""
    if len(x) > _LARGEST_FOR_DENSE_METHODS:
        return x
    _, rows, columns = system.equilibrated(x, known, scale)
    residuals, damping = system.residuals(x, known) / rows, 1e-2
    for _ in range(200):
        if not 1e-13 < np.abs(residuals).max() < np.inf or damping > 1e8:
            break
        matrix = system.dense(system.slopes(x, known))[0] * columns.T / rows
        normal = matrix.T @ matrix + damping * np.eye(len(x))
        trial = np.clip(x - columns * np.linalg.solve(normal, matrix.T @ residuals), low, high)
        new = system.residuals(trial, known) / rows
        if np.linalg.norm(new) < np.linalg.norm(residuals):
            x, residuals, damping = trial, new, max(damping / 5, 1e-12)
        else:
            damping *= 4
    return x
