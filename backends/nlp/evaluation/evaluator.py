"""Computes an NLP's functions and their derivatives on NumPy's arrays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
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


def _terms(rows: Longs, columns: Longs, sources: Longs, weights: Array) -> Terms:
    indices = (each.astype(np.int32, copy=False) for each in (rows, columns, sources))
    return Terms(len(rows), next(indices), next(indices), next(indices), weights)


def _joined(parts: Sequence[Terms]) -> Terms:
    names = "rows", "columns", "sources", "weights"
    return _terms(*(np.concatenate([getattr(each, name) for each in parts]) for name in names))


def _compressed(terms: Terms, height: int, width: int) -> tuple[Pattern, Terms]:
    """The same terms, with the place among the nonzeros as the row of each."""
    ends, starts = (np.zeros(size + 1, np.int64) for size in (max(height, width), width))
    order, rows, targets = (np.empty(terms.count, np.int32) for _ in range(3))
    count = chain_rule.compress(terms, height, width, ends, order, starts, rows, targets)
    return Pattern(height, starts, rows[:count].copy()), replace(
        terms, rows=targets, columns=targets
    )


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

    def values(self, order: int, first: int) -> Terms:
        """Of the cost, as row 0, and of the constraints after it. Its results begin at `first`."""
        points, own = np.arange(self.points)[:, None], np.arange(1 + self.height)
        rows = ((self.row + points * self.height + own) * (own > 0)).ravel()
        sources = first + points * sum(self.site.code(order).sizes) + own
        return _terms(rows, rows, sources.ravel(), np.ones(len(rows)))

    def slopes(self, of_cost: bool, first: int) -> Terms:
        site, sizes = self.site, self.site.code(1).sizes
        rows, variables = site.gradient_entries if of_cost else site.jacobian_entries
        sources = first + sum(sizes[: 2 if of_cost else 3]) + np.arange(len(rows))
        terms = _blank(int(self._lengths.sum(axis=0)[variables].sum()))
        own = variables, self.row + rows, self.height, sources, sum(sizes)
        chain_rule.list_slopes(self.image, len(rows), *own, terms)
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
    """The steps that compute all sites' results of one order of derivatives. A last result is 1."""

    def __init__(self, parts: Sequence[_Part], order: int, known: Array) -> None:
        codes: list[PointCode] = [part.site.code(order) for part in parts]
        sizes = [part.points * sum(code.sizes) for part, code in zip(parts, codes, strict=True)]
        self.parts = list(zip(parts, np.cumsum([0, *sizes]).tolist(), strict=False))
        """Each with the place of its first result."""
        self.results, self._steps = np.ones(sum(sizes) + 1), list[Callable[[], None]]()
        for (part, first), code, size in zip(self.parts, codes, sizes, strict=True):
            if len(own := self.results[first : first + size]):
                run = PointRun(code, part.points, known, part.bases, part.strides, own)
                self._steps += (
                    run.bound(),
                    chain_rule.multiply.bound(part.factors(order, own), known),
                )

    def gather(self, terms: Terms, sums: Array, source: Array | None = None) -> None:
        """Adds a step. The terms of another source than the results add to what the sums hold."""
        own = (self.results, sums, len(sums)) if source is None else (source, sums, 0)
        self._steps.append(chain_rule.gather.bound(terms, *own))

    def __call__(self) -> None:
        for step in self._steps:
            step()


class Evaluator:
    """Each call fills the same arrays, and does no work that was done for its point."""

    def __init__(self, placements: Sequence[Placement], parameters: int, linear: csr_array) -> None:
        heights = [each.site.constraints.numel() * each.points for each in placements]
        rows, self.parameters = sum(heights), parameters
        self.variables, self.constraints = linear.shape[1], rows + linear.shape[0]
        places = _Places(*range(parameters, parameters + 4))
        sizes = [each.selection.shape[0] for each in placements]
        firsts = np.cumsum([places.multipliers + rows, *sizes]).tolist()
        starts = zip(placements, np.cumsum([0, *heights]).tolist(), firsts, strict=False)
        parts, known = [_Part(*each, places) for each in starts], np.zeros(firsts[-1])
        known[places.one], self._p, self._x = 1, known[:parameters], np.zeros(self.variables)
        self._placing = [chain_rule.place_variables.bound(e.image, self._x, known) for e in parts]
        self._stages = _, first, second = [_Stage(parts, order, known) for order in range(3)]
        self._point, self._done = (b"", b""), -1

        values, self.gradient = np.zeros(1 + self.constraints), np.zeros(self.variables)
        self.f, self.g = values[:1], values[1:]
        own = rows + np.repeat(np.arange(linear.shape[0]), np.diff(linear.indptr))
        for order, stage in enumerate(self._stages[:2]):
            stage.gather(_joined([part.values(order, at) for part, at in stage.parts]), values)
            stage.gather(_terms(own, own, linear.indices, linear.data), self.g, self._x)
        terms = _joined([part.slopes(True, at) for part, at in first.parts])
        first.gather(replace(terms, rows=terms.columns), self.gradient)
        ones = _terms(own, linear.indices, np.full(len(own), len(first.results) - 1), linear.data)
        terms = _joined([*(part.slopes(False, at) for part, at in first.parts), ones])
        jacobian, terms = _compressed(terms, self.constraints, self.variables)
        self.jacobian = np.zeros(len(jacobian.rows))
        first.gather(terms, self.jacobian)
        terms = _joined([part.curvatures(at) for part, at in second.parts])
        hessian, terms = _compressed(terms, self.variables, self.variables)
        self.hessian, self.patterns = np.zeros(len(hessian.rows)), (jacobian, hessian)
        second.gather(terms, self.hessian)

        self.lam_f, self.lam_g = np.zeros(1), np.zeros(self.constraints)
        """To be set for the Hessian, which is the upper triangle of the Lagrangian's."""
        cost_scale, row_scales = (
            known[placements[0].cost_scale_at :],
            known[placements[0].row_scales_at :],
        )
        self._weighing = [
            chain_rule.weigh.bound(1, cost_scale, self.lam_f, known[places.weight :]),
            chain_rule.weigh.bound(rows, row_scales, self.lam_g, known[places.multipliers :]),
        ]

    def compute(self, x: bytes, p: bytes, order: int) -> None:
        """Order 0 gives f and g, order 1 their slopes too, and order 2 only the Hessian."""
        if (x, p) != self._point:
            self._point, self._done = (b"", b""), -1
            self._x[:], self._p[:] = np.frombuffer(x), np.frombuffer(p)
            for step in self._placing:
                step()
            self._point = x, p
        if order == 2:
            for step in self._weighing:
                step()
            self._stages[2]()
        elif order > self._done:
            self._done = -1
            self._stages[order]()
            self._done = order
