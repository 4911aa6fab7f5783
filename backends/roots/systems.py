"""Equations as CasADi functions that evaluate many points in one call."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from modelc.backends.numerics.symbolic import Translator
from modelc.backends.roots.linear import Indices, Matrices
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr


class Region(NamedTuple):
    """A finite box. `unit` is the size below which a variable counts as near zero."""

    lower: Array
    upper: Array
    unit: Array

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def size(self, points: Array) -> Array:
        """What a difference between points is measured against."""
        return np.minimum(abs(points) + self.unit, self.width + 1e-6 * abs(points))

    def part(self, columns: Sequence[int]) -> "Region":
        return Region(self.lower[columns], self.upper[columns], self.unit[columns])


class System:
    """Residuals in some unknowns and some known values. Each row of an array is one point."""

    def __init__(self, residuals: ca.SX, unknowns: ca.SX, knowns: ca.SX) -> None:
        self._residuals, self._symbols = residuals, ca.vertcat(unknowns, knowns)
        jacobian = ca.jacobian(residuals, unknowns)
        rows, columns = (np.array(each, np.intp) for each in jacobian.sparsity().get_triplet())
        self.jacobian = Matrices(rows, columns, jacobian.shape)
        outputs = [ca.densify(residuals), jacobian.nz[:]]
        self._function = ca.Function("system", [unknowns, knowns], outputs)
        self.cost: int = self._function.n_instructions()
        self._mapped: dict[int, ca.Function] = {}

    @classmethod
    def of(
        cls, residuals: Sequence[Expr], unknowns: Sequence[Expr], knowns: Sequence[Expr]
    ) -> Self:
        translator = Translator()
        x, p = translator.declare("x", unknowns), translator.declare("p", knowns)
        return cls(translator.vector(residuals), x, p)

    @property
    def square(self) -> bool:
        return self.jacobian.shape[0] == self.jacobian.shape[1]

    def part(self, rows: Sequence[int], columns: Sequence[int]) -> tuple["System", Indices]:
        """Some rows in some unknowns, and where its knowns are among our unknowns and knowns."""
        used = self.jacobian.columns[np.isin(self.jacobian.rows, rows)]
        ours = np.arange(self.jacobian.shape[1], self._symbols.numel())
        others = np.concatenate([np.setdiff1d(used, columns), ours])
        unknowns, knowns = self._symbols[list(columns), 0], self._symbols[others.tolist(), 0]
        return System(self._residuals[list(rows), 0], unknowns, knowns), others

    def __call__(self, points: Array, known: Array) -> tuple[Array, Array]:
        """The residuals, and the entries of the Jacobian."""
        count = len(points)
        results = [np.empty((count, n)) for n in (self.jacobian.shape[0], len(self.jacobian.rows))]
        if count:
            if count not in self._mapped:
                self._mapped[count] = self._function.map(count)
            # Through buffers, CasADi reads and writes the arrays in place.
            buffer, run = self._mapped[count].buffer()
            arguments = [np.ascontiguousarray(each, float) for each in (points, known)]
            for k in range(2):
                if arguments[k].size:
                    buffer.set_arg(k, arguments[k].data)
                if results[k].size:
                    buffer.set_res(k, results[k].data)
            run()
        return results[0], results[1]


class Linearization(NamedTuple):
    """Residuals and slopes, in variables scaled by the bounds and rows divided by `scale`."""

    residuals: Array
    slopes: Array
    scale: Array


def linearize(system: System, region: Region, values: tuple[Array, Array]) -> Linearization:
    """Scale so that a residual estimates the distance to its equation's zeros, up to 1."""
    residuals, slopes = values
    pattern = system.jacobian
    slopes = np.where(np.isfinite(slopes), slopes, 0.0) * region.width[pattern.columns]
    scale = pattern.row_sums(abs(slopes)) + abs(residuals)
    scale[scale == 0] = 1.0
    return Linearization(residuals / scale, slopes / scale[:, pattern.rows], scale)
