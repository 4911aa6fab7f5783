"""One Newton step towards collocation with one more point in each element.

Each element starts from the solution's own state, so the step is that element's own error. Being
implicit, it neither blows up on an unstable model nor mistakes stiffness for error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from modelc.backends.accuracy.input_shapes import uncertainty
from modelc.backends.meshes.curves import Curves, recorded_values
from modelc.backends.meshes.mesh import Indices, Mesh
from modelc.backends.nlp.placements import path_arguments
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.block_lu import solve_blocks
from modelc.backends.numerics.measurements import Data
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values, evaluate, stacked
from modelc.passes.formulation.slacks import Slack


class Correction(NamedTuple):
    """The tables have a row for each point of `mesh` and a column for each of `varying`."""

    mesh: Mesh
    between: Array
    """The solution's polynomials, with the algebraic equations solved."""
    change: Array
    """What the finer collocation adds."""
    doubt: Array
    """What inputs of a higher degree might add."""
    violations: Array
    """A column for each path constraint: the share of their sizes by which variables must move."""


class Corrector:
    def __init__(self, functions: PointFunctions, slacks: Sequence[Slack]) -> None:
        self._functions = functions
        self._slacks = [slack for slack in slacks if slack.symbol in functions.inputs]
        rows, columns = (np.array(e, int) for e in functions.linearized.pattern.get_triplet())
        inside = columns < len(functions.varying)
        self._rows, self._columns = rows[inside], columns[inside]

    def __call__(self, solution: Curves, data: Data, sizes: Array) -> Correction:
        """`sizes` are those of `varying`."""
        functions, coarse = self._functions, solution.mesh
        opened = np.arange(coarse.elements + 1) < coarse.elements
        mesh = replace(coarse, degrees=coarse.degrees + 1, open=opened, holds={}, flat={})
        states, width = len(functions.states), len(functions.varying)
        table = self._sampled(solution, mesh, data)
        table[:, :states] *= mesh.point_lengths[:, None]
        low, high = (each[:width] for each in functions.ranges(solution.values))
        start = np.clip(table, low, high)  # the model may have no value outside
        residuals, slopes = self._linearized(mesh, start, solution.values)
        scales = sizes.copy()
        scales[:states] = sizes[states : 2 * states]
        system = _System(functions, self._rows, self._columns, slopes * scales[self._columns])

        equations = len(functions.reduction.residuals)
        right = -residuals[:, :equations, None]
        settled = system.pointwise(right)[..., 0]
        between = start + settled * scales
        between[:, states : 2 * states] = table[:, states : 2 * states]
        lacking = np.zeros_like(table)
        for s in (s for s in functions.controls if s not in coarse.smoothed):
            lacking[:, functions.slot[s]] = (
                uncertainty(solution, s, mesh) / sizes[functions.slot[s]]
            )
        right = np.concatenate([right, system.times(lacking)[:, :equations, None]], axis=2)
        change, doubt = np.moveaxis(system.coupled(mesh, right), 2, 0)
        change = np.where(mesh.is_node[:, None], change - settled, 0)
        excess = (residuals + system.times(settled))[:, equations:]
        equal = [getattr(r, "relation", "=") == "=" for r in functions.along[equations:]]
        excess = np.where(equal, np.abs(excess), np.maximum(excess, 0))
        reach = system.reach(mesh)[:, equations:]
        violations = np.minimum(excess / np.where(reach > 0, reach, np.inf), 1)
        tables = between, change * scales, doubt * scales
        for each in tables:
            each[:, :states] /= mesh.point_lengths[:, None]
        return Correction(mesh, *tables, violations)

    def _sampled(self, solution: Curves, mesh: Mesh, data: Data) -> Array:
        functions, coarse = self._functions, solution.mesh
        own = stacked((solution.values[s] for s in functions.varying), coarse.size).T
        table: Array = coarse.basis(mesh.places, False) @ own
        states = slice(len(functions.states), 2 * len(functions.states))
        table[:, states] = coarse.basis(mesh.places, True) @ own[:, states]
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
        residuals, slopes = (np.nan_to_num(each, posinf=0, neginf=0) for each in found)
        return residuals, slopes[:, : len(self._rows)]


class _System:
    """The path's rows at every point, linearized in variables that are divided by their sizes."""

    def __init__(
        self, functions: PointFunctions, rows: Indices, columns: Indices, slopes: Array
    ) -> None:
        self._states, self._width = len(functions.states), len(functions.varying)
        self._equations, self._height = len(functions.reduction.residuals), len(functions.along)
        self._rows, self._columns, self._slopes = rows, columns, slopes
        count = len(self._rows)
        self._sums = csr_array(
            (np.ones(count), (self._rows, np.arange(count))), (self._height, count)
        )
        states, algebraic = np.arange(self._states), np.arange(self._states, self._equations)
        self._solved = np.append(states, self._states + algebraic)
        """The derivatives and the algebraic variables."""

    def times(self, table: Array) -> Array:
        return np.asarray(self._sums @ (self._slopes * table[:, self._columns]).T).T

    def reach(self, mesh: Mesh) -> Array:
        """How far each row moves when each variable moves by its size, a rate over the horizon."""
        sizes = np.ones((mesh.size, self._width))
        sizes[:, : self._states] = (mesh.point_lengths / mesh.horizon)[:, None]
        return np.asarray(self._sums @ (np.abs(self._slopes) * sizes[:, self._columns]).T).T

    def _block(self, variables: Indices, points: Indices) -> tuple[Array, Indices, Indices]:
        """The equations' slopes by these variables at these points, with rows and columns."""
        place = np.full(self._width, -1)
        place[variables] = np.arange(len(variables))
        own = (self._rows < self._equations) & (place[self._columns] >= 0)
        return self._slopes[np.ix_(points, own)], self._rows[own], place[self._columns[own]]

    def pointwise(self, right: Array) -> Array:
        """Changes the derivatives and algebraic variables only."""
        points = np.arange(len(right))
        slopes, rows, columns = self._block(self._solved, points)
        shift = self._equations * points[:, None]
        found = np.zeros((len(right), self._width, right.shape[2]))
        found[:, self._solved] = solve_blocks([(slopes, shift + rows, shift + columns)], right)
        return found

    def coupled(self, mesh: Mesh, right: Array) -> Array:
        """At the nodes, changes the states, with their derivatives, and the algebraic variables."""
        nodes, count = np.flatnonzero(mesh.is_node), self._states
        unknowns = np.arange(count, count + self._equations)
        slopes, rows, columns = self._block(unknowns, nodes)
        shift = self._equations * np.arange(len(nodes))[:, None]
        parts = [(slopes, shift + rows, shift + columns)]
        inner = mesh.slopes[nodes][:, nodes]
        weights = inner.tocoo()
        slopes, rows, columns = self._block(np.arange(count), nodes)
        entries = slopes[weights.row] * weights.data[:, None]
        parts.append((entries, shift[weights.row] + rows, shift[weights.col] + columns))
        step = solve_blocks(parts, right[nodes])
        found = np.zeros((mesh.size, self._width, right.shape[2]))
        found[np.ix_(nodes, unknowns)] = step
        rates = inner @ step[:, :count].reshape(len(nodes), -1)
        found[nodes, :count] = rates.reshape(step[:, :count].shape)
        return found
