"""One Newton step towards collocation with one more point in each element.

Each element starts from the solution's own state, so the step is that element's own error. Being
implicit, it neither blows up on an unstable model nor mistakes stiffness for error.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from modelc.backends.accuracy.input_shapes import uncertainty
from modelc.backends.meshes.curves import Curves, recorded_values
from modelc.backends.meshes.mesh import Indices, Mesh
from modelc.backends.nlp.placements import path_arguments
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.block_lu import Blocks
from modelc.backends.numerics.measurements import Data
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values, evaluate, finite, stacked
from modelc.passes.formulation.slacks import Slack


class Correction(NamedTuple):
    """The tables have a row for each point of `mesh` and a column for each of `varying`."""

    mesh: Mesh
    between: Array
    """The solution's polynomials, with the algebraic equations solved."""
    change: Array
    """What the finer collocation adds."""
    doubt: Array
    """For the states only: the size of that, or of what inputs of a higher degree might add."""
    violations: Array
    """A column for each path constraint: the share of their sizes by which variables must move."""


class Corrector:
    def __init__(self, functions: PointFunctions, slacks: Sequence[Slack]) -> None:
        self._functions = functions
        self._slacks = [slack for slack in slacks if slack.symbol in functions.inputs]
        rows, columns = (np.array(e, int) for e in functions.linearized.pattern.get_triplet())
        inside = columns < len(functions.varying)
        self._pattern = _Pattern(functions, rows[inside], columns[inside])

    def __call__(self, solution: Curves, data: Data, sizes: Array) -> Correction:
        """`sizes` are those of `varying`."""
        functions, coarse = self._functions, solution.mesh
        mesh, states, width = coarse.raised, len(functions.states), len(functions.varying)
        table = self._sampled(solution, mesh, data)
        table[:, :states] *= mesh.point_lengths[:, None]
        low, high = (each[:width] for each in functions.ranges(solution.values))
        start = np.minimum(np.maximum(table, low), high)  # the model may have no value outside
        residuals, slopes = self._linearized(mesh, start, solution.values)
        scales = sizes.copy()
        scales[:states] = sizes[states : 2 * states]
        system = _System(self._pattern, slopes * scales[self._pattern.columns])

        equations = len(functions.reduction.residuals)
        right = -residuals[:, :equations, None]
        settled = system.pointwise(right)[..., 0]
        between = start + settled * scales
        between[:, states : 2 * states] = table[:, states : 2 * states]
        shaped = {*coarse.smoothed, *coarse.holds}
        if free := [s for s in functions.controls if s not in shaped]:
            lacking = np.zeros_like(table)
            for s in free:
                slot = functions.slot[s]
                lacking[:, slot] = uncertainty(solution, s, mesh) / sizes[slot]
            right = np.concatenate([right, system.times(lacking)[:, :equations, None]], axis=2)
        change, *doubts = system.coupled(mesh, right).transpose(2, 0, 1)
        change = np.where(mesh.is_node[:, None], change - settled, 0)
        violations = residuals[:, equations:]
        if equal := [getattr(r, "relation", "=") == "=" for r in functions.along[equations:]]:
            excess = violations + system.times(settled)[:, equations:]
            excess = np.where(equal, np.abs(excess), np.maximum(excess, 0))
            reach = system.reach(mesh)[:, equations:]
            violations = np.minimum(excess / np.where(reach > 0, reach, np.inf), 1)
        doubt = np.maximum.reduce(np.abs([change, *doubts]))[:, states : 2 * states]
        change *= scales
        for each in (between, change):
            each[:, :states] /= mesh.point_lengths[:, None]
        return Correction(mesh, between, change, doubt * scales[:states], violations)

    def _sampled(self, solution: Curves, mesh: Mesh, data: Data) -> Array:
        functions, coarse = self._functions, solution.mesh
        own = stacked((solution.values[s] for s in functions.varying), coarse.size)
        table = coarse.read(mesh.places, False, own).T
        states = slice(len(functions.states), 2 * len(functions.states))
        table[:, states] = coarse.read(mesh.places, True, own[states]).T
        for s, signal in recorded_values(mesh, data).items():
            table[:, functions.slot[s]] = signal
        for slack in self._slacks:
            point = solution.values | solution.at(mesh.places, slack.kink.symbols)
            table[:, functions.slot[slack.symbol]] = evaluate(
                slack.kink, point | {TIME: mesh.instants}
            )
        return table

    def _linearized(self, mesh: Mesh, table: Array, values: Values) -> tuple[Array, Array]:
        """A point at which the model has no value says nothing, so it gets no residual."""
        found = self._functions.linearized(path_arguments(self._functions, mesh, table, values))
        residuals, slopes = map(finite, found)
        return residuals, slopes[:, : len(self._pattern.rows)]


class _Block(NamedTuple):
    """The equations' entries for some variables: which they are, their rows and their columns."""

    entries: Indices
    rows: Indices
    columns: Indices


class _Pattern:
    """Of the slopes of the path's rows at one point."""

    def __init__(self, functions: PointFunctions, rows: Indices, columns: Indices) -> None:
        self.states, self.width = len(functions.states), len(functions.varying)
        self.equations, self.rows, self.columns = len(functions.reduction.residuals), rows, columns
        ones = np.ones(len(rows)), (rows, np.arange(len(rows)))
        self.sums = csr_array(ones, (len(functions.along), len(rows)))
        rates, algebraic = np.arange(self.states), np.arange(self.states, self.equations)
        self.solved = np.append(rates, self.states + algebraic)
        """The derivatives and the algebraic variables."""
        self.by_solved, self.by_rates = self._block(self.solved), self._block(rates)
        self.by_unknowns = self._block(self.states + np.arange(self.equations))
        self.at_points = Blocks(self.equations, *self.by_solved[1:])
        self._on_elements: dict[int, Blocks] = {}

    def on_elements(self, degree: int) -> Blocks:
        """Each node's entries for the unknowns, and then for its rates by each node's states."""
        if degree not in self._on_elements:
            own, rates, shift = self.by_unknowns, self.by_rates, np.arange(degree)[:, None]
            nodes, sources = (
                self.equations * each for each in np.divmod(np.c_[: degree**2], degree)
            )
            rows = np.append(self.equations * shift + own.rows, nodes + rates.rows)
            columns = np.append(self.equations * shift + own.columns, sources + rates.columns)
            self._on_elements[degree] = Blocks(degree * self.equations, rows, columns)
        return self._on_elements[degree]

    def _block(self, variables: Indices) -> _Block:
        place = np.full(self.width, -1)
        place[variables] = np.arange(len(variables))
        own = np.flatnonzero((self.rows < self.equations) & (place[self.columns] >= 0))
        return _Block(own, self.rows[own], place[self.columns[own]])


@cache
def _inner_slopes(degree: int) -> Array:
    """The part of an element's `slopes` that lies among its nodes."""
    return np.asarray(Mesh.equal(0, 1, points=degree).slopes.toarray()[1:, 1:])


class _System(NamedTuple):
    """The path's rows at every point, linearized in variables that are divided by their sizes."""

    pattern: _Pattern
    slopes: Array

    def times(self, table: Array) -> Array:
        return np.asarray(self.pattern.sums @ (self.slopes * table[:, self.pattern.columns]).T).T

    def reach(self, mesh: Mesh) -> Array:
        """How far each row moves when each variable moves by its size, a rate over the horizon."""
        sizes = np.ones((mesh.size, self.pattern.width))
        sizes[:, : self.pattern.states] = (mesh.point_lengths / mesh.horizon)[:, None]
        return self._replace(slopes=np.abs(self.slopes)).times(sizes)

    def pointwise(self, right: Array) -> Array:
        """Changes the derivatives and algebraic variables only."""
        pattern = self.pattern
        found = np.zeros((len(right), pattern.width, right.shape[2]))
        entries = self.slopes.take(pattern.by_solved.entries, axis=1)
        found[:, pattern.solved] = pattern.at_points.solve(entries, right)
        return found

    def coupled(self, mesh: Mesh, right: Array) -> Array:
        """At the nodes, changes the states, with their derivatives, and the algebraic variables."""
        pattern, count, sides = self.pattern, self.pattern.states, right.shape[2]
        own, rates = (self.slopes[:, b.entries] for b in (pattern.by_unknowns, pattern.by_rates))
        found = np.zeros((mesh.size, pattern.width, sides))
        for degree, _, nodes in mesh.by_degree:
            inner, many = _inner_slopes(degree), len(nodes)
            parts = own[nodes], rates[nodes][:, :, None] * inner[:, :, None]
            entries = np.concatenate([part.reshape(many, -1) for part in parts], axis=1)
            given = right[nodes]
            step = pattern.on_elements(degree).solve(entries, given.reshape(many, -1, sides))
            found[nodes, count : count + pattern.equations] = step = step.reshape(given.shape)
            changes = inner @ step[:, :, :count].reshape(many, degree, -1)
            found[nodes, :count] = changes.reshape(many, degree, count, sides)
        return found
