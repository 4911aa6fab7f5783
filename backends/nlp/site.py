"""The cost and constraints of one point, with their derivatives."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array

from modelc.backends.kernels.records import Longs
from modelc.backends.nlp.evaluation.point_code import PointCode, PointRun
from modelc.ir.evaluate import Array
from modelc.ir.frozen import frozen

_MOST_KEPT = 20_000


@frozen
class Site:
    """In the model's units. The constants differ from point to point, and the parameters do not."""

    variables: ca.SX
    constants: ca.SX
    parameters: ca.SX
    cost: ca.SX
    constraints: ca.SX

    @cached_property
    def weight(self) -> ca.SX:
        return ca.SX.sym("weight")

    @cached_property
    def multipliers(self) -> ca.SX:
        return ca.SX.sym("multipliers", self.constraints.numel())

    @cached_property
    def lagrangian(self) -> ca.SX:
        return self.weight * self.cost + ca.dot(self.multipliers, self.constraints)

    @cached_property
    def gradient(self) -> ca.SX:
        return ca.jacobian(self.cost, self.variables)

    @cached_property
    def jacobian(self) -> ca.SX:
        return ca.jacobian(self.constraints, self.variables)

    @cached_property
    def hessian(self) -> ca.SX:
        """The upper triangle of the Lagrangian's."""
        return ca.triu(ca.hessian(self.lagrangian, self.variables)[0])

    @cached_property
    def gradient_entries(self) -> tuple[Longs, Longs]:
        return _entries(self.gradient)

    @cached_property
    def jacobian_entries(self) -> tuple[Longs, Longs]:
        return _entries(self.jacobian)

    @cached_property
    def hessian_entries(self) -> tuple[Longs, Longs]:
        return _entries(self.hessian)

    @cached_property
    def _codes(self) -> dict[int, PointCode]:
        return {}

    def code(self, order: int) -> PointCode:
        """Of the cost and the constraints; of those and their slopes; or of the Hessian."""
        if order not in self._codes:
            outputs = [self.cost, self.constraints]
            if order:
                outputs = [*outputs, self.gradient, self.jacobian] if order == 1 else [self.hessian]
            inputs = self.parameters, self.variables, self.constants, self.multipliers, self.weight
            self._codes[order] = PointCode(inputs, outputs)
        return self._codes[order]


def _entries(matrix: ca.SX) -> tuple[Longs, Longs]:
    """The rows and the columns of its nonzeros."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, np.int64), np.array(columns, np.int64)


class Placement(NamedTuple):
    """Where a site stands in an NLP, and where its numbers are among the NLP's parameters."""

    site: Site
    points: int
    selection: csr_array
    """Takes the decision vector to the scaled variables, one point after the other."""
    scales_at: Longs
    offsets_at: Longs
    shifted: Array
    """For each variable: 1 if it takes its offset too, and 0 for a slope or a duration."""
    cost_scale_at: int
    row_scales_at: int
    constants_at: int
    """Both are for one point after the other, and the sites' row scales follow each other."""


class _Prepared(NamedTuple):
    targets: dict[str, Array]
    run: Callable[[], None]
    results: list[Array]


class SiteFunction:
    """Evaluates expressions in a site's symbols at any number of points, with NumPy's arrays."""

    def __init__(self, site: Site, outputs: Sequence[ca.SX]) -> None:
        inputs = {name: getattr(site, name) for name in ("variables", "constants", "multipliers")}
        self._code = PointCode([site.parameters, *inputs.values()], outputs)
        self._shared, self._widths = (
            site.parameters.numel(),
            {n: s.numel() for n, s in inputs.items()},
        )
        self.pattern = outputs[-1].sparsity()
        """Of the last output."""
        self._idle: dict[int, _Prepared] = {}
        """The last call's buffers, by the number of points. A thread takes them out to use them."""

    def __call__(self, arguments: Mapping[str, Array]) -> list[Array]:
        """The results' nonzeros and all arguments but the parameters have a row per point.

        An argument that is left out is zero.
        """
        count = len(arguments["variables"])
        targets, run, results = own = self._idle.pop(count, None) or self._prepared(count)
        for name, target in targets.items():
            target[:] = arguments[name].reshape(target.shape) if name in arguments else 0
        run()
        if count * sum(self._code.sizes) > _MOST_KEPT:
            return results
        results = [each.copy() for each in results]
        self._idle = {count: own}
        return results

    def _prepared(self, count: int) -> _Prepared:
        shared, sizes, width = self._shared, self._code.sizes, sum(self._widths.values())
        known, results = np.empty(shared + count * width), np.empty((count, sum(sizes)))
        tables = _columns(known[shared:].reshape(count, width), [*self._widths.values()])
        targets = {"parameters": known[:shared], **dict(zip(self._widths, tables, strict=True))}
        bases = np.arange(shared + width)
        run = PointRun(self._code, count, known, bases, width * (bases >= shared), results)
        return _Prepared(targets, run.bound() if count else run, _columns(results, sizes))


def _columns(table: Array, widths: Sequence[int]) -> list[Array]:
    return [table[:, a:b] for a, b in pairwise(accumulate(widths, initial=0))]
