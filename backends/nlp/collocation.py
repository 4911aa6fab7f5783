"""Transcribes a reduced optimization problem into an NLP on one mesh.

The NLP's parameters are the model's, the scales, and the times and data of each point. So new
parameter values, a new guess, new data and a stretched mesh need no rebuild.
"""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Indices, Mesh
from modelc.backends.meshes.phases import SHORTEST
from modelc.backends.meshes.switch_room import YIELD
from modelc.backends.nlp.assembly import Assembled
from modelc.backends.nlp.layout import ABSENT, Layout
from modelc.backends.nlp.placements import Sampling, constants, selections, slopes_in_time
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.nlp.site import Placement
from modelc.backends.numerics.measurements import Data
from modelc.ir.build import TIME
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME

MOST_VARIABLES = 20_000_000
_SHORTEST_HORIZON = 1e-9
_FAR = 1e15
"""A bound so many scales away only hampers IPOPT; `unpack` still keeps to it."""


class Scaling(NamedTuple):
    """A variable is its offset plus its scale times its entry in the decision vector."""

    variables: Array
    """One for each of `PointFunctions.decided`, and last one for the times of the ends.

    A derivative's is its state's, and that of a free start or final time is the last.
    """
    offsets: Array
    rows: Array
    """The factor of each row of g but the linear ones."""
    cost: float
    profile: Array | None = None
    """Where scales vary in time, a further factor for each entry, which the solver applies."""
    smoothing: float = 1.0
    """A factor on the penalties of the mesh's smoothed inputs."""


class Collocation:
    def __init__(
        self,
        functions: PointFunctions,
        mesh: Mesh,
        values: Values,
        data: Data,
    ) -> None:
        """The mesh must be one for these parameter values."""
        self.functions, self.mesh, self.data = functions, mesh, data
        if len(functions.varying) * mesh.size > MOST_VARIABLES:
            message = f"the NLP would have more than {MOST_VARIABLES:,} variables"
            raise InputError.at(None, "limit", message)
        self.sampling = Sampling.of(functions, mesh, values, data)
        self._gaps = self._gaps_of(mesh, values)
        self.layout = layout = Layout(
            mesh, functions.varying, functions.free, functions.substituted, functions.roles.extended
        )
        self.selections = selections(functions, layout, self.sampling, self._gaps)
        moving = layout.end_columns != ABSENT
        self._pairs = np.flatnonzero(moving[:-1] & moving[1:] & (len(moving) > 2))
        each = csr_array(eye_array(len(moving)))
        order = layout.of_ends(each[self._pairs + 1] - each[self._pairs])
        self._assemble(csr_array(vstack([layout.linear, order])))
        along, once = len(functions.along), len(functions.once)
        self.row_relations = np.append(
            np.tile(np.arange(along), mesh.size), along + np.arange(once)
        )
        """For the first rows of g, their places in `along + once`."""
        self.site_rows = (
            len(self.row_relations) + len(self._gaps) + len(functions.delays) * mesh.size
        )
        """The number of rows of g before the linear ones."""

    def _gaps_of(self, mesh: Mesh, values: Values) -> list[Expr]:
        tied = (end for end in mesh.ends[1:-1] if end.moves and not end.switching)
        return [self.functions.timeline.gap(end, values) for end in tied]

    def _assemble(self, linear: csr_array) -> None:
        """`p` has the parameters in the same order."""
        count = len(self.functions.decided) + 1
        tables = [each.site.constants.numel() * each.points for each in self.selections]
        heights = [each.site.constraints.numel() * each.points for each in self.selections]
        sizes = len(self.functions.parameters), count, count, 1, *heights, *tables
        scales, offsets, cost, *rest = np.cumsum(sizes).tolist()
        self.placements = [
            Placement(
                *(site, points, rows, scales + slots, offsets + slots, shifted),
                *(cost, rest[k], rest[len(heights) + k]),
            )
            for k, (site, points, rows, slots, shifted) in enumerate(self.selections)
        ]
        self.nlp = Assembled(self.placements, sum(sizes), linear)

    def on(self, mesh: Mesh, values: Values, data: Data) -> "Collocation | None":
        """The same NLP for another mesh and other data, if they differ only in its parameters."""
        if mesh is not self.mesh:
            if not mesh.same_pattern(self.mesh):
                return None
            if self.functions.moving and not (
                np.array_equal(mesh.anchors, self.mesh.anchors)
                and np.allclose(mesh.end_shares[1], self.mesh.end_shares[1], 0, 1e-7)
                and [end.moves for end in mesh.ends] == [end.moves for end in self.mesh.ends]
                and self._gaps_of(mesh, values) == self._gaps
            ):
                return None
        elif data is self.data and not self.functions.timed:
            return self
        if not Sampling.of(self.functions, mesh, values, data).same_as(self.sampling):
            return None
        if mesh is self.mesh and data is self.data:
            return self
        twin = copy(self)
        twin.mesh, twin.data = mesh, data
        return twin

    def constants(self, values: Values, scaling: Scaling) -> list[Array]:
        """For each site, a row for each of its points."""
        numbers = values, self.data, float(scaling.offsets[-1]), scaling.smoothing
        return constants(self.functions, self.layout, self.mesh, self.sampling, *numbers)

    def p(self, values: Values, scaling: Scaling) -> Array:
        parameters = [values[s] for s in self.functions.parameters]
        scales = scaling.variables, scaling.offsets, [scaling.cost], scaling.rows
        tables = (table.ravel() for table in self.constants(values, scaling))
        return np.concatenate([parameters, *scales, *tables])

    def pack(self, values: Values, scaling: Scaling) -> Array:
        functions, layout, mesh = self.functions, self.layout, self.mesh
        matrix = stacked((values[s] for s in functions.varying), mesh.size)
        matrix[: len(functions.derivatives)] *= mesh.point_lengths
        vector, present = np.empty(layout.size), layout.columns != ABSENT
        vector[layout.columns[present]] = matrix.T[present]
        for s in mesh.flat:  # the mean keeps what the input does to the states
            own, weights = layout.columns[:, layout.slot[s]], mesh.weights + 1e-300
            sums = (
                np.bincount(own, each)[own] for each in (weights * matrix[layout.slot[s]], weights)
            )
            vector[own] = np.divide(*sums)
        moving = np.flatnonzero(layout.end_columns != ABSENT)  # other data may have other ends
        vector[layout.end_columns[moving]] = mesh.edges[mesh.anchors[moving]]
        vector[: len(functions.free)] = [values[s] for s in functions.free]
        return self._scaled(vector, scaling)

    def _scaled(self, vector: Array, scaling: Scaling) -> Array:
        owners = self.layout.owners
        return np.asarray((vector - scaling.offsets[owners]) / scaling.variables[owners])

    def unpack(
        self, vector: Array, start: Values, scaling: Scaling, clipped: bool = True
    ) -> Curves:
        """The parameters, and the decided variables at the points of the mesh as it has moved."""
        functions, layout, mesh = self.functions, self.layout, self.mesh
        count, owners = len(functions.varying), layout.owners[: layout.shared]
        shared = vector[: layout.shared] * scaling.variables[owners] + scaling.offsets[owners]
        low, high = self._limits(start)  # IPOPT relaxes them a little
        if not clipped:
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
        free = shared[: len(functions.free)]
        np.minimum(np.maximum(free, low[count:]), high[count:], out=free)
        values = start | dict(zip(functions.free, shared.tolist(), strict=False))
        if functions.moving:
            pairs = zip(mesh.ends, layout.end_columns.tolist(), strict=True)
            ends = [end if k == ABSENT else end._replace(time=float(shared[k])) for end, k in pairs]
            if (np.diff([end.time for end in ends]) > 0).all():
                mesh = mesh.with_ends(ends)
        matrix = (layout.selection @ vector).reshape(mesh.size, count).T
        matrix = matrix * scaling.variables[:count, None] + scaling.offsets[:count, None]
        matrix[: len(functions.derivatives)] /= mesh.point_lengths
        np.minimum(np.maximum(matrix, low[:count, None]), high[:count, None], out=matrix)
        values.update(zip(functions.varying, matrix, strict=True))
        values.update((s, start[s]) for s in functions.recorded)
        if functions.moving:
            for s in functions.recorded:
                slopes = slopes_in_time(self.mesh, self.mesh.places, start[s])
                values[s] = start[s] + slopes * (mesh.times - self.mesh.times)
        return Curves(mesh, values, functions.states)

    def bounds(
        self, values: Values, scaling: Scaling, pins: Mapping[Expr, float] = {}
    ) -> dict[str, Array]:
        """lbx, ubx, lbg and ubg. `values` holds the parameters and the recorded inputs."""
        functions, columns, slot = self.functions, self.layout.columns, self.layout.slot
        low, high = self._limits(values)
        lower, upper = np.append(low, -np.inf), np.append(high, np.inf)
        lower, upper = lower[self.layout.owners], upper[self.layout.owners]
        lbg, ubg = (each.copy() for each in self._row_bounds)
        if functions.moving:
            self._keep_order(lower, upper)
            lbg[len(lbg) - len(self._pairs) :] = self._shortest / scaling.variables[-1]
        for s in functions.recorded:
            lower[columns[:, slot[s]]] = upper[columns[:, slot[s]]] = values[s]
        for s, value in functions.start_values(values, pins).items():
            lower[columns[0, slot[s]]] = upper[columns[0, slot[s]]] = value
        lbx, ubx = self._scaled(lower, scaling), self._scaled(upper, scaling)
        lbx[lbx < -_FAR] = -np.inf
        ubx[ubx > _FAR] = np.inf
        return {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}

    def _limits(self, values: Values) -> tuple[Array, Array]:
        low, high = self.functions.limits(values)
        if (latest := self.mesh.ends[-1].latest) < np.inf and FINAL_TIME in self.functions.free:
            high, slot = high.copy(), self.functions.slot[FINAL_TIME]
            high[slot] = max(min(high[slot], latest), low[slot])
        return low, high

    @property
    def _shortest(self) -> float:
        return self.mesh.horizon * (SHORTEST if len(self.mesh.ends) > 2 else _SHORTEST_HORIZON)

    def order_limits(self) -> list[tuple[int, int, int]]:
        """For each end that moves, its entry and the fixed ends before and after it, or ABSENT."""
        columns = self.layout.end_columns
        fixed = np.concatenate([[ABSENT], np.flatnonzero(columns == ABSENT), [ABSENT]])
        moving = np.flatnonzero(columns != ABSENT)
        before = np.searchsorted(fixed[1:-1], moving)
        return list(zip(columns[moving], fixed[before], fixed[before + 1], strict=True))

    def _keep_order(self, lower: Array, upper: Array) -> None:
        ends = self.mesh.ends
        for k in (k for k, end in enumerate(ends) if end.moves and end.switching):
            column, edge = self.layout.end_columns[k], self.mesh.anchors[k]
            lower[column] = ends[k].time - YIELD * self.mesh.lengths[edge - 1]
            upper[column] = ends[k].time + YIELD * self.mesh.lengths[edge]
        for column, before, after in self.order_limits():
            if before != ABSENT:
                lower[column] = max(lower[column], ends[before].time + self._shortest)
            if after != ABSENT:
                upper[column] = min(upper[column], ends[after].time - self._shortest)
            if lower[column] > upper[column]:  # fixed ends so close together leave no more room
                lower[column] = upper[column] = (lower[column] + upper[column]) / 2

    @cached_property
    def _row_bounds(self) -> tuple[Array, Array]:
        relations = (*self.functions.along, *self.functions.once)
        least = np.array([0 if getattr(r, "relation", "=") == "=" else -np.inf for r in relations])
        lower, upper = np.zeros((2, self.nlp.counts["constraints"]))
        lower[: len(self.row_relations)] = least[self.row_relations]
        upper[len(upper) - len(self._pairs) :] = np.inf
        repeated = self._repeated_rows()
        lower[repeated], upper[repeated] = -np.inf, np.inf
        return lower, upper

    def _repeated_rows(self) -> Indices:
        """Where a path constraint says again what it said a point earlier."""
        functions, layout = self.functions, self.layout
        eliminated = {TIME, *(p.variable for p in functions.reduction.assignments)}
        found = [np.empty(0, np.int64)]
        for k, relation in enumerate(functions.along):
            symbols = relation.residual.symbols
            if k >= len(functions.reduction.residuals) and eliminated.isdisjoint(symbols):
                columns = layout.columns[:, [layout.slot[s] for s in symbols if s in layout.slot]]
                same = ((columns[1:] == columns[:-1]) & (columns[1:] != ABSENT)).all(axis=1)
                found.append((1 + np.flatnonzero(same)) * len(functions.along) + k)
        return np.concatenate(found)

    def names(self) -> list[str]:
        """`name@point` for each entry of the decision vector; a free parameter by its name."""
        functions, layout = self.functions, self.layout
        names = [s.label for s in functions.free]
        names += [f"$end[{k + 1}]" for k in range(layout.shared - len(names))]
        names += [""] * (layout.size - layout.shared)
        for point in reversed(range(self.mesh.size)):
            for s, column in zip(functions.varying, layout.columns[point], strict=True):
                if column != ABSENT:
                    names[column] = f"{s.label}@{point}"
        return names
