"""The problem linearized at a point, with its whole numbers and its rules, for HiGHS."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from modelc.backends.integers.mixed import Machine, Mixed, Products
from modelc.backends.meshes.mesh import Indices
from modelc.ir.evaluate import Array

PROVEN = 1e-6
"""The relative gap at which a schedule counts as the best."""
_MET = 1e-7
_STATUS = highspy.HighsModelStatus


def is_proof(cost: float, bound: float) -> bool:
    return cost - bound <= 2 * PROVEN * abs(cost) + 1e-12


class Outcome(NamedTuple):
    x: Array | None
    """The best point, if one was found."""
    cost: float
    bound: float
    complete: bool
    """Whether the search has ended by itself: with the best point, or with the proof of none."""
    work: float = 0.0
    """Simplex iterations times columns."""


class Limits(NamedTuple):
    nodes: int
    seconds: Callable[[], float | None]
    """Those that are left."""
    stopped: Callable[[], bool]
    gap: float = PROVEN


class Milp:
    def __init__(self, mixed: Mixed, x: Array) -> None:
        nlp, arguments, self._mixed = mixed.nlp, mixed.arguments, mixed
        point = {"x": x, "p": arguments["p"]}
        (g, slopes), (f, gradient) = nlp.jacobian(point).values(), nlp.gradient(point).values()
        matrix = csr_array((slopes, (nlp.jacobian_rows, nlp.jacobian_columns)), mixed.pattern.shape)
        rest, self._size = g - matrix @ x, len(x)
        self._rows = [(coo_array(matrix), arguments["lbg"] - rest, arguments["ubg"] - rest)]
        self._low, self._high = arguments["lbx"].copy(), arguments["ubx"].copy()
        self._lazy = np.concatenate(
            [mixed.inner, *(each.outputs.ravel() for each in mixed.machines)]
        )
        self.costs, self._offset = gradient, float(f[0] - gradient @ x)
        for machine in mixed.machines:
            self._add_flows(machine)
        for products in mixed.products:
            self._add_products(products)

    def _columns(self, count: int, high: float) -> Indices:
        self._low, self._high = (
            np.append(self._low, [0] * count),
            np.append(self._high, [high] * count),
        )
        self.costs = np.append(self.costs, np.zeros(count))
        return np.arange(len(self.costs) - count, len(self.costs))

    def _require(self, count: int, low: Any, high: Any, *terms: tuple[Any, Indices, Any]) -> None:
        """So many rows. A term is rows, columns and factors on the variables' own values."""
        parts = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
        rows, columns, factors = (np.concatenate([a.ravel() for a in each]) for each in parts)
        spare = len(self.costs) - self._size
        scales, offsets = (
            np.pad(self._mixed.scales, (0, spare), constant_values=1),
            np.pad(self._mixed.offsets, (0, spare)),
        )
        known = np.bincount(rows, factors * offsets[columns], count)
        matrix = coo_array((factors * scales[columns], (rows, columns)), (count, len(self.costs)))
        self._rows.append((matrix, low - known, high - known))

    def _add_flows(self, machine: Machine) -> None:
        """One unit flows through the automaton, and sets the steps and the outputs."""
        (automaton, places, outputs), steps = machine, self._mixed.steps
        layers, intervals = automaton.layers, np.arange(len(places))
        first = np.cumsum([0, *(len(layer.target) for layer in layers)])
        target = np.concatenate([layer.target for layer in layers])
        source, choice = np.nonzero(target >= 0)
        layer = np.searchsorted(first, source, "right") - 1
        flows, inner = self._columns(len(source), 1), layer + 1 < len(layers)
        arrival = first[layer + 1] + target[source, choice]
        supply = np.append(1.0, np.zeros(first[-1] - 1))
        self._require(
            len(supply), supply, supply, (source, flows, 1.0), (arrival[inner], flows[inner], -1.0)
        )
        order = np.argsort(steps.owners, kind="stable")
        for own, values in zip(places.T, automaton.choices.T, strict=True):
            begins = np.searchsorted(steps.owners[order], own)
            for k in range(np.count_nonzero(steps.owners == own[0])):
                step = order[begins + k]
                taken = steps.shift[step[0]] + np.clip(
                    values - steps.base[step[0]], 0, steps.top[step[0]]
                )
                terms = (intervals, steps.columns[step], -1.0), (layer, flows, taken[choice] * 1.0)
                self._require(len(places), 0, 0, *terms)
        given = np.concatenate([each.outputs for each in layers])[source, choice]
        for columns, amounts, is_sum in zip(outputs.T, given.T, automaton.is_sum, strict=True):
            earlier = intervals[1:], columns[:-1], float(is_sum)
            self._require(
                len(places), 0, 0, (intervals, columns, -1.0), (layer, flows, amounts), earlier
            )

    def _add_products(self, products: Products) -> None:
        """McCormick's inequalities."""
        results, steps, factors, low, high = products
        rows, result = np.arange(len(results)), (np.arange(len(results)), results, 1.0)
        self._require(len(rows), 0, np.inf, result, (rows, steps, -low))
        self._require(len(rows), -np.inf, 0, result, (rows, steps, -high))
        self._require(len(rows), -high, np.inf, result, (rows, factors, -1.0), (rows, steps, -high))
        self._require(len(rows), -np.inf, -low, result, (rows, factors, -1.0), (rows, steps, -low))

    def _distances(self, columns: Indices, targets: Array) -> Indices:
        """New columns, each at least the distance of one of these from its target."""
        rows, distances = np.arange(len(columns)), self._columns(len(columns), np.inf)
        for sign in (1.0, -1.0):
            self._require(
                len(rows), sign * targets, np.inf, (rows, distances, 1.0), (rows, columns, sign)
            )
        return distances

    def stay_near(self, schedule: Indices, radius: int) -> None:
        targets = self._mixed.entries(schedule).astype(float)
        distances = self._distances(self._mixed.steps.columns, targets)
        self._require(1, -np.inf, radius, (0, distances, 1.0))

    def follow(self, levels: Array, price: float) -> None:
        """Puts a price on how far a decision's running sum strays from that of the levels."""
        steps, rows = self._mixed.steps, np.arange(len(levels))
        sums = self._columns(len(levels), np.inf)
        self._low[sums] = -np.inf
        goes_on = np.ones(len(levels))
        goes_on[[part.start for part in self._mixed.parts]] = 0
        known = levels - self._mixed.low + np.bincount(steps.owners, steps.shift, len(levels))
        terms = (
            (steps.owners, steps.columns, 1.0),
            (rows, sums, -1.0),
            (rows, np.roll(sums, 1), goes_on),
        )
        self._require(len(rows), known, known, *terms)
        distances = self._distances(sums, np.zeros(len(sums)))
        self.costs[distances] = price

    def solve(self, limits: Limits, whole: bool = True, start: Indices | None = None) -> Outcome:
        """First without the bounds that rarely matter, whose columns HiGHS then eliminates."""
        found, lazy = self._run(limits, whole, start), self._lazy
        if found.x is None:
            holds = found.complete or found.bound > -math.inf
        else:
            holds = (
                np.abs(np.clip(found.x[lazy], self._low[lazy], self._high[lazy]) - found.x[lazy])
                < _MET
            ).all()
        if holds or not len(lazy):
            return found
        self._lazy = lazy[:0]
        return self._run(limits, whole, start)

    def _run(self, limits: Limits, whole: bool, start: Indices | None) -> Outcome:
        highs, unit = highspy.Highs(), float(np.abs(self.costs).max()) or 1.0
        options = {"output_flag": False, "threads": 1, "mip_abs_gap": 1e-9}
        options |= {"mip_rel_gap": limits.gap, "mip_max_nodes": limits.nodes}
        for name, value in (options | {"time_limit": limits.seconds() or math.inf}).items():
            highs.setOptionValue(name, value)
        highs.passModel(self._model(unit, whole))
        columns = self._mixed.steps.columns
        if start is not None:
            highs.setSolution(
                len(columns), columns.astype(np.int32), self._mixed.entries(start) * 1.0
            )
        highs.cbMipInterrupt.subscribe(lambda event: limits.stopped() and event.interrupt())
        highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            bound = info.mip_dual_bound if whole and status != _STATUS.kUnbounded else -math.inf
            return Outcome(None, math.inf, unit * bound, status == _STATUS.kInfeasible)
        x, cost = (
            np.array(highs.getSolution().col_value[: self._size]),
            info.objective_function_value,
        )
        bound = info.mip_dual_bound if whole else cost
        return Outcome(
            x,
            unit * cost,
            unit * bound,
            status == _STATUS.kOptimal,
            info.simplex_iteration_count * len(self.costs),
        )

    def _model(self, unit: float, whole: bool) -> highspy.HighsLp:
        width, model = len(self.costs), highspy.HighsLp()
        blocks = [
            coo_array((m.data, (m.row, m.col)), (m.shape[0], width)) for m, _, _ in self._rows
        ]
        matrix = csr_array(vstack(blocks))
        matrix.eliminate_zeros()
        model.num_row_, model.num_col_ = matrix.shape
        model.col_cost_, model.offset_ = self.costs / unit, self._offset / unit
        low, high = self._low.copy(), self._high.copy()
        low[self._lazy], high[self._lazy] = -np.inf, np.inf
        model.col_lower_, model.col_upper_ = low, high
        model.row_lower_, model.row_upper_ = (
            np.concatenate([np.broadcast_to(row[k], row[0].shape[0]) for row in self._rows])
            for k in (1, 2)
        )
        own = model.a_matrix_
        own.format_ = highspy.MatrixFormat.kRowwise
        own.start_, own.index_, own.value_ = matrix.indptr, matrix.indices, matrix.data
        kinds = [highspy.HighsVarType.kContinuous] * width
        for column in self._mixed.steps.columns.tolist() if whole else ():
            kinds[column] = highspy.HighsVarType.kInteger
        model.integrality_ = kinds
        return model
