"""Damped Newton iteration on one block, at many points at once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from modelc.backends.numerics.block_lu import Blocks
from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.backends.numerics.minors import minors
from modelc.ir.build import ZERO, Substitution, call, const, mul, total
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Array, Tape, Values, finite, is_array
from modelc.ir.expr import postorder
from modelc.ir.linearity import linear_terms
from modelc.passes.structure.blocks import Block

Mask = NDArray[np.bool_]

TOLERANCE = 1e-9
"""On a residual, relative to the size of its terms."""

_MOST_ITERATIONS = 60
_MOST_HALVINGS = 25
_FADED, _INFINITY = 1e-14, 1e30


class BlockSystem:
    """A block's residuals and Jacobian. `x` has a row per variable and a column per point."""

    def __init__(self, block: Block) -> None:
        self.variables = block.variables
        column = {s: k for k, s in enumerate(block.variables)}
        slopes = [gradient(e.residual, column) for e in block.equations]
        self._rows = np.array([r for r, row in enumerate(slopes) for _ in row], dtype=int)
        self._columns = np.array([column[s] for row in slopes for s in row], dtype=int)
        self._residuals = FastTape(e.residual for e in block.equations)
        self._slopes = FastTape(slope for row in slopes for slope in row.values())
        self._curved = [column[s] for s in set().union(*block.nonlinear)]
        self.known = [s for s in self._residuals.inputs if s not in column]

    def _values(self, x: Array, known: Values) -> Values:
        return known | dict(zip(self.variables, x, strict=True))

    def residuals(self, x: Array, known: Values) -> Array:
        return self._residuals.table(self._values(x, known), x.shape[1])

    def slopes(self, x: Array, known: Values) -> Array:
        """The nonzeros of the Jacobian, with 0 for one that has no value."""
        slopes = self._slopes.table(self._values(x, known), x.shape[1])
        return finite(slopes)

    def equilibrated(self, x: Array, known: Values, nominal: Array) -> tuple[Array, Array, Array]:
        """Scaled nonzeros, with the scales of the rows and of the columns."""
        columns = np.abs(x) + nominal
        slopes = self.slopes(x, known) * columns[self._columns]
        rows = np.zeros_like(x)
        np.add.at(rows, self._rows, np.abs(slopes))
        rows[rows == 0] = 1
        return slopes / rows[self._rows], rows, columns

    def is_pole(self, start: Array, root: Array, known: Values, nominal: Array) -> Mask:
        """Where a residual passes for small only since its slope has grown faster than itself."""
        left = np.abs(self.residuals(root, known))
        if (left > 1).any():
            with np.errstate(all="ignore"):
                rows = self.equilibrated(start, known, nominal)[1]
            left[(left <= rows) & np.isfinite(self.residuals(start, known))] = 0
            sizes = self._terms.table(self._values(root, known), root.shape[1])
            left[left <= TOLERANCE**0.5 * sizes] = 0
        return np.asarray((left > 1).any(axis=0))

    @cached_property
    def _terms(self) -> Tape:
        sums = (linear_terms(residual).items() for residual in self._residuals.outputs)
        return FastTape(total(call("abs", mul(const(k), x)) for x, k in each) for each in sums)

    def has_faded(self, start: Array, root: Array, known: Values) -> Mask:
        """Where the equations hold only because terms that held a variable have vanished.

        An exponential has then underflowed, or a variable has run off to infinity. One that occurs
        only linearly may be as large as its factors make it.
        """
        farthest = np.abs(root[self._curved]).max(axis=0, initial=0)
        faded: Mask = farthest > _INFINITY * (np.abs(start).max(axis=0) + 1)
        if not self._exponentials.outputs:
            return faded
        before, after = (
            np.abs(self._exponentials.table(self._values(x, known), x.shape[1]))
            for x in (start, root)
        )
        for own in self._only_in_exponentials:
            share = (after[own] / (before[own] + 1e-300)).max(axis=0)
            faded |= share < _FADED
            if (fading := share < _FADED**0.5).any():  # near a true root, the next step is tiny
                with np.errstate(all="ignore"):
                    slopes, rows, _ = self.equilibrated(root, known, np.abs(start))
                    step = self.step(slopes, self.residuals(root, known) / rows)
                faded |= fading & (np.abs(step).max(axis=0) > 1e-5)
        return faded

    @cached_property
    def _exponentials(self) -> Tape:
        own = set(self.variables)
        nodes = postorder(self._residuals.outputs)
        return FastTape(n for n in nodes if n.op == "exp" and not own.isdisjoint(n.symbols))

    @cached_property
    def _only_in_exponentials(self) -> list[list[int]]:
        """For each variable that occurs only in exponentials or beside them, which those are."""
        nodes, found = self._exponentials.outputs, []
        without = Substitution(dict.fromkeys(nodes, ZERO))
        left = {s for residual in self._residuals.outputs for s in without(residual).symbols}
        for s in (s for s in self.variables if s not in left):
            found.append([k for k, node in enumerate(nodes) if s in node.symbols])
        return [own for own in found if own]

    def pattern(self, present: Mask) -> list[list[int]]:
        """For each row, the columns of these nonzeros."""
        rows: list[list[int]] = [[] for _ in self.variables]
        for row, column in zip(self._rows[present], self._columns[present].tolist(), strict=True):
            rows[row].append(column)
        return rows

    def dense(self, slopes: Array) -> Array:
        size = len(self.variables)
        matrices = np.zeros((slopes.shape[1], size, size))
        matrices[:, self._rows, self._columns] = slopes.T
        return matrices

    def signs(self, slopes: Array) -> Array:
        """Of the determinant at each point."""
        size = len(self.variables)
        return minors((size, size), self._rows * size + self._columns, slopes.T)[0]

    def step(self, slopes: Array, residuals: Array) -> Array:
        """Newton's step; where a matrix is singular, a regularized least-squares step."""
        size = len(residuals)
        if size == 1:
            if not len(slopes):
                return 0 * residuals
            return -residuals / np.where(slopes == 0, np.inf, slopes)
        blocks = Blocks(size, self._rows, self._columns)
        return blocks.solve(slopes.T, -residuals.T[..., None])[..., 0].T


def at_points(values: Values, points: Any) -> Values:
    return {s: v[points] if is_array(v) else v for s, v in values.items()}


def newton(
    system: BlockSystem,
    start: Array,
    known: Values,
    nominal: Array,
    adjust: Callable[[Array, Values], Array],
) -> tuple[Array, Mask]:
    """The last iterates, and where they are solutions. `adjust` projects each trial point."""
    with np.errstate(all="ignore"):
        x = adjust(start.copy(), known)
        solved = np.zeros(x.shape[1], dtype=bool)
        active = np.arange(x.shape[1])
        residuals = system.residuals(x, known)
        for _ in range(_MOST_ITERATIONS):
            here, values = x[:, active], at_points(known, active)
            slopes, rows, columns = system.equilibrated(here, values, nominal)
            scaled = residuals[:, active] / rows
            error = np.abs(scaled).max(axis=0)
            solved[active] = error <= TOLERANCE
            going = (error > 1e-14) & (error < np.inf)
            if not going.any():
                break
            step = np.zeros_like(here)
            step[:, going] = system.step(slopes[:, going], scaled[:, going])
            size = np.linalg.norm(scaled, axis=0)
            searching, length = np.flatnonzero(going), 1.0
            for _ in range(_MOST_HALVINGS):
                values = at_points(known, active[searching])
                trial = adjust((here + length * step * columns)[:, searching], values)
                new = system.residuals(trial, values)
                better = np.linalg.norm(new / rows[:, searching], axis=0) < size[searching]
                x[:, active[searching[better]]] = trial[:, better]
                residuals[:, active[searching[better]]] = new[:, better]
                only_rounding_left = ~better & solved[active[searching]]
                going[searching[only_rounding_left]] = False
                searching, length = searching[~better & going[searching]], length / 2
                if not len(searching):
                    break
            going[searching] = False
            going &= ~(solved[active] & (np.abs(step).max(axis=0) < 1e-8))
            active = active[going]
            if not len(active):
                break
    return x, solved
