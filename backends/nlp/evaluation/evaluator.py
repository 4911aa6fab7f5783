"""Computes an NLP's functions and their derivatives on NumPy's arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from modelc.backends.kernels.records import Ints, Longs
from modelc.backends.nlp.evaluation import chain_rule
from modelc.backends.nlp.evaluation.chain_rule import Factors, Image, Terms
from modelc.backends.nlp.evaluation.point_code import PointCode, PointRun
from modelc.backends.nlp.site import Placement
from modelc.ir.evaluate import Array

Lookup = tuple[Longs | int, int, Longs | int]
"""Of the two factors on some results: where the first is, its stride, and where the second is."""


class Pattern(NamedTuple):
    """Of a sparse matrix, by columns."""

    height: int
    starts: Longs
    rows: Ints

    @property
    def columns(self) -> Longs:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class _Sum:
    """A sparse matrix whose nonzeros are sums of weighted results."""

    def __init__(self, parts: Sequence[Terms], height: int, width: int) -> None:
        rows, columns, self._sources, self._weights = (
            np.concatenate([getattr(each, name) for each in parts])
            for name in ("rows", "columns", "sources", "weights")
        )
        terms = Terms(len(rows), rows, columns, self._sources, self._weights)
        ends, starts = (np.zeros(size + 1, np.int64) for size in (max(height, width), width))
        order, found, self._targets = (np.empty(len(rows), np.int32) for _ in range(3))
        count = chain_rule.compress(terms, height, width, ends, order, starts, found, self._targets)
        self.pattern = Pattern(height, starts, found[:count].copy())

    def __call__(self, results: Array) -> Array:
        sums, terms = (
            np.zeros(len(self.pattern.rows)),
            (self._targets, self._sources, self._weights),
        )
        chain_rule.gather(len(self._targets), *terms, results, sums)
        return sums


def _blank(count: int) -> Terms:
    rows, columns, sources = np.empty((3, count), np.int32)
    return Terms(count, rows, columns, sources, np.empty(count))


class _Places(NamedTuple):
    """In what is known, which begins with the NLP's parameters."""

    weight: int
    zero: int
    one: int
    multipliers: int


class _Part:
    """One site at its points."""

    def __init__(self, placement: Placement, row: int, at: int, places: _Places) -> None:
        """Its constraints begin at that `row`, and its variables are known from `at` on."""
        self.placement, self.site, self.points = placement, placement.site, placement.points
        site, selection = placement.site, placement.selection
        selection.sum_duplicates()
        self.row, self.height, width = row, site.constraints.numel(), site.variables.numel()
        self._scales = placement.scales_at
        self.image = Image(
            self.points,
            width,
            selection.indptr.astype(np.int64),
            selection.indices.astype(np.int32),
            selection.data.astype(float),
            self._scales,
            np.where(placement.shifted, placement.offsets_at, places.zero),
            at,
        )
        self._lengths = np.diff(self.image.starts).reshape(self.points, width)
        self._one, constants = places.one, site.constants.numel()
        inputs = [
            (0, site.parameters.numel(), 0),
            (at, width, width),
            (placement.constants_at, constants, constants),
            (places.multipliers + row, self.height, self.height),
            (places.weight, 1, 0),
        ]
        self.bases = np.concatenate([first + np.arange(count) for first, count, _ in inputs])
        self.strides = np.repeat([each[2] for each in inputs], [each[1] for each in inputs])

    def factors(self, order: int, results: Array) -> Factors:
        site, own, scales = self.site, self.placement, self._scales
        rows = own.row_scales_at + np.arange(self.height)
        groups: list[tuple[int, Lookup]] = [
            (1, (own.cost_scale_at, 0, self._one)),
            (self.height, (rows, self.height, self._one)),
        ]
        if order == 1:
            (_, slopes), (of, by) = site.gradient_entries, site.jacobian_entries
            groups.append((len(slopes), (own.cost_scale_at, 0, scales[slopes])))
            groups.append((len(of), (rows[of], self.height, scales[by])))
        elif order == 2:
            left, right = site.hessian_entries
            groups = [(len(left), (scales[left], 0, scales[right]))]
        columns = [
            np.concatenate([np.full(count, lookup[k], np.int64) for count, lookup in groups])
            for k in range(3)
        ]
        return Factors(self.points, len(columns[0]), columns[0], columns[1], columns[2], results)

    def slopes(self, of_cost: bool, first: int) -> Terms:
        """Its results begin at `first`."""
        site, sizes = self.site, self.site.code(1).sizes
        rows, variables = site.gradient_entries if of_cost else site.jacobian_entries
        sources = first + sum(sizes[: 2 if of_cost else 3]) + np.arange(len(rows))
        terms = _blank(int(self._lengths.sum(axis=0)[variables].sum()))
        places = (rows, 0) if of_cost else (self.row + rows, self.height)
        chain_rule.list_slopes(
            self.image, len(rows), variables, *places, sources, sum(sizes), terms
        )
        return terms

    def curvatures(self, first: int) -> Terms:
        left, right = self.site.hessian_entries
        lengths, mixed = self._lengths, left != right
        own = lengths[:, left[~mixed]]
        count = (lengths[:, left[mixed]] * lengths[:, right[mixed]]).sum() + (
            own * (own + 1)
        ).sum() // 2
        terms = _blank(int(count))
        chain_rule.list_curvatures(self.image, len(left), left, right, first, terms)
        return terms


class _Stage:
    """All sites' results of one order of derivatives, scaled. A last one is 1."""

    def __init__(self, parts: Sequence[_Part], order: int, known: Array) -> None:
        codes: list[PointCode] = [part.site.code(order) for part in parts]
        sizes = [part.points * sum(code.sizes) for part, code in zip(parts, codes, strict=True)]
        self.firsts = np.cumsum([0, *sizes]).tolist()
        self.results, self._known = np.ones(self.firsts[-1] + 1), known
        self._runs, self.tables = [], []
        for part, code, first, size in zip(parts, codes, self.firsts, sizes, strict=False):
            own = self.results[first : first + size]
            self.tables.append(own.reshape(part.points, sum(code.sizes)))
            if size:
                run = PointRun(code, part.points, known, part.bases, part.strides, own)
                self._runs.append((run, part.factors(order, own)))

    def __call__(self) -> Array:
        for run, factors in self._runs:
            run()
            chain_rule.multiply(factors, self._known)
        return self.results


class Evaluator:
    """It remembers its last point. So results must not be changed, nor two calls overlap."""

    def __init__(self, placements: Sequence[Placement], parameters: int, linear: csr_array) -> None:
        heights = [each.site.constraints.numel() * each.points for each in placements]
        self._site_rows, self.parameters = sum(heights), parameters
        self.variables, self.constraints = linear.shape[1], sum(heights) + linear.shape[0]
        self._linear, self._places = linear, _Places(*range(parameters, parameters + 4))
        sizes = [each.selection.shape[0] for each in placements]
        rows = np.cumsum([0, *heights]).tolist()
        firsts = np.cumsum([self._places.multipliers + self._site_rows, *sizes]).tolist()
        self._parts = [
            _Part(*each, self._places) for each in zip(placements, rows, firsts, strict=False)
        ]
        self._known = np.zeros(firsts[-1])
        self._known[self._places.one] = 1
        self._stages = [_Stage(self._parts, order, self._known) for order in range(3)]
        self._x, self._point = np.zeros(self.variables), (b"", b"")
        self._values: tuple[Array, Array] | None = None
        self._slopes: tuple[Array, Array] | None = None

        firsts, entries = self._stages[1].firsts, linear.tocoo()
        rows_of, columns = (
            each.astype(np.int32) for each in (self._site_rows + entries.row, entries.col)
        )
        ones = Terms(
            entries.nnz, rows_of, columns, np.full(entries.nnz, firsts[-1], np.int32), entries.data
        )
        pairs = list(zip(self._parts, firsts, strict=False))
        self._gradient = _Sum(
            [part.slopes(True, first) for part, first in pairs], 1, self.variables
        )
        slopes = [*(part.slopes(False, first) for part, first in pairs), ones]
        self._jacobian = _Sum(slopes, self.constraints, self.variables)
        pairs = list(zip(self._parts, self._stages[2].firsts, strict=False))
        curvatures = [part.curvatures(first) for part, first in pairs]
        self._hessian = _Sum(curvatures, self.variables, self.variables)
        self.jacobian, self.hessian = self._jacobian.pattern, self._hessian.pattern
        """The latter is the upper triangle of the Lagrangian's."""

    @cached_property
    def _sloping(self) -> Longs:
        return self._gradient.pattern.columns

    def move(self, x: Array, p: Array) -> None:
        if (point := (x.tobytes(), p.tobytes())) != self._point:
            self._point, self._values, self._slopes = (b"", b""), None, None
            self._x[:], self._known[: self.parameters] = x, p
            for part in self._parts:
                chain_rule.place_variables(part.image, self._x, self._known)
            self._point = point

    def values(self) -> tuple[Array, Array]:
        """f and g."""
        if self._values is None:
            self._stages[0]()
            self._values = self._collected(self._stages[0])
        return self._values

    def cost_with_slopes(self) -> tuple[Array, Array]:
        gradient, _ = self._first_order()
        return self.values()[0], gradient

    def rows_with_slopes(self) -> tuple[Array, Array]:
        _, jacobian = self._first_order()
        return self.values()[1], jacobian

    def _first_order(self) -> tuple[Array, Array]:
        """The dense gradient, and the Jacobian's nonzeros."""
        if self._slopes is None:
            results, gradient = self._stages[1](), np.zeros(self.variables)
            gradient[self._sloping] = self._gradient(results)
            self._values = self._values or self._collected(self._stages[1])
            self._slopes = gradient, self._jacobian(results)
        return self._slopes

    def curvature(self, lam_f: float, lam_g: Array) -> Array:
        known, places = self._known, self._places
        known[places.weight] = lam_f * known[self._parts[0].placement.cost_scale_at]
        scales = known[self._parts[0].placement.row_scales_at :][: self._site_rows]
        known[places.multipliers :][: self._site_rows] = scales * lam_g[: self._site_rows]
        return self._hessian(self._stages[2]())

    def _collected(self, stage: _Stage) -> tuple[Array, Array]:
        f, g = np.zeros(1), np.empty(self.constraints)
        for part, table in zip(self._parts, stage.tables, strict=True):
            f += table[:, 0].sum()
            rows = g[part.row : part.row + part.points * part.height]
            rows.reshape(part.points, part.height)[:] = table[:, 1 : 1 + part.height]
        if self._site_rows < self.constraints:
            g[self._site_rows :] = self._linear @ self._x
        return f, g
