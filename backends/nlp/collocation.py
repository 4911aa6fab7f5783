"""Transcribes a reduced optimization problem into an NLP.

The NLP's parameters are the model's, followed by the scales of the variables, of the residuals
and of the cost. So neither new parameter values nor a new guess need a rebuild.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from modelc.backends.nlp.assembly import Placement, Site, assemble, split
from modelc.backends.nlp.layout import Layout
from modelc.backends.nlp.mesh import Mesh
from modelc.backends.numerics.recovery import Assigner
from modelc.backends.numerics.symbolic import Translator
from modelc.ir.build import TIME, ZERO, symbol
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Tape, Values, evaluate, is_array, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Optimization
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.roles import assign_roles
from modelc.passes.intervals.bounds import Limits

MOST_VARIABLES = 20_000_000
_SHORTEST_HORIZON = 1e-9


class Scaling(NamedTuple):
    variables: Array
    """One for each of `Collocation.decided`. A derivative's is its state's."""
    rows: Array
    cost: float


class Collocation:
    def __init__(
        self,
        reduction: Reduction,
        mesh: Mesh,
        timed: Mapping[Expr, float],
        holds: Mapping[Expr, int],
        recorded: Container[Expr],
    ) -> None:
        """`timed` places each timed value in [0, 1]. `recorded` inputs are fixed to the guess."""
        self.reduction, self.mesh, self.timed = reduction, mesh, timed
        self.model = model = reduction.model
        self._problem = model.optimization or Optimization()
        inputs = [v.symbol for v in model.of_kind("input")]
        derivatives = [symbol(s.name, 1) for s in model.states]
        self.varying = [*derivatives, *model.states, *reduction.algebraic, *inputs]
        self._derivatives = len(derivatives)
        self.free = [v.symbol for v in model.of_kind("parameter") if v.solved_for]
        self.decided = [*self.varying, *self.free]
        self.states_without_nominal = [
            s for s in model.states if not model.variables[s.name].nominal
        ]
        self._recorded = [s for s in inputs if s in recorded]
        if len(self.varying) * mesh.size > MOST_VARIABLES:
            message = f"the NLP would have more than {MOST_VARIABLES:,} variables"
            raise InputError.at(None, "limit", message)
        self.roles = assign_roles(reduction, self.decided, recorded)
        self.along, self.once, self.pinned = self.roles.along, self.roles.once, self.roles.pinned
        self.assign = Assigner({p.variable: p.assignment.value for p in reduction.assignments})
        self.limits = Limits([None if s.order else model.variables[s.name] for s in self.decided])
        self._starts = Tape(condition.rhs for condition in self.pinned.values())
        extrapolated = [s for s in inputs if s not in holds and s not in recorded]
        self._build(holds, extrapolated)
        self._repeated_rows = self._rows_repeated_by(holds)

    def _rows_repeated_by(self, holds: Container[Expr]) -> list[int]:
        """Where a path constraint on held inputs alone says again what it said a point earlier."""
        varying = {TIME, *self.varying, *(p.variable for p in self.reduction.assignments)}
        found = []
        for k, relation in enumerate(self.along):
            symbols = [s for s in relation.residual.symbols if s in varying]
            if symbols and all(s in holds for s in symbols):
                columns = self.layout.columns[:, [self.layout.slot[s] for s in symbols]]
                same = 1 + np.flatnonzero((columns[1:] == columns[:-1]).all(axis=1))
                found += (same * len(self.along) + k).tolist()
        return found

    def _build(self, holds: Mapping[Expr, int], extrapolated: Sequence[Expr]) -> None:
        mesh, problem = self.mesh, self._problem
        used = [r.residual for r in (*self.along, *self.once)]
        used += [problem.objective, problem.integrand]
        used += [p.assignment.value for p in self.reduction.assignments] + [START_TIME, FINAL_TIME]
        known = {v.symbol for v in self.model.of_kind("parameter") if not v.solved_for}
        self.parameters = [s for s in Tape(used).inputs if s in known]
        point, boundary = self._functions(along=True), self._functions(along=False)
        substituted = self._cheap_to_substitute(point)
        self.layout = layout = Layout(
            mesh, self.varying, self.free, substituted, holds, extrapolated
        )
        timed = (layout.value_at(node.args[0], place) for node, place in self.timed.items())
        rows = csr_array(vstack([layout.selection, eye_array(len(self.free), layout.size), *timed]))
        sizes = len(self.parameters), len(self.decided), len(self.along), len(self.once), 1
        p = ca.MX.sym("p", sum(sizes))
        parameters, scales, *row_scales, cost_scale = split(p, sizes)
        place = {s: k for k, s in enumerate(self.decided)}
        scaled_as = [place[s] for s in (*self.free, *(node.args[0] for node in self.timed))]
        placements = []
        for (site, extras), own_scales in zip((point, boundary), row_scales, strict=True):
            own = np.arange(site.points * len(self.varying)).reshape(site.points, -1)
            shared = np.tile(layout.columns.size + np.array(extras, dtype=int), (len(own), 1))
            selection = rows[np.hstack([own, shared]).ravel()]
            slots = [*range(len(self.varying)), *(scaled_as[k] for k in extras)]
            placements.append(
                Placement(site, selection, parameters, scales[slots, 0], own_scales, cost_scale)
            )
        self.nlp = assemble(placements, p, layout.linear)
        self.row_relations = np.concatenate(
            [
                np.tile(np.arange(len(self.along)), mesh.size),
                len(self.along) + np.arange(len(self.once)),
            ]
        )
        """For each row of g but the linear ones, its place in `along + once`."""

    def _functions(self, along: bool) -> tuple[Site, list[int]]:
        """One point's cost and constraints, and which free parameters and timed values it takes."""
        relations = self.along if along else self.once
        term = self._problem.integrand if along else self._problem.objective
        wanted = set(Tape([term, *(r.residual for r in relations)]).inputs)
        timed = [(k, node) for k, node in enumerate(self.timed) if node in wanted]
        slots = [*self.decided, *(node.args[0] for _, node in timed)]
        variables, constants = ca.SX.sym("v", len(slots)), ca.SX.sym("point", 2)
        position, weight = ca.vertsplit(constants)
        physical = ca.SX(variables)

        translate = Translator()
        parameters = translate.declare("p", self.parameters)
        translate.bind(self.free, physical[len(self.varying) : len(self.decided), 0])
        horizon = translate(FINAL_TIME) - translate(START_TIME)
        if rates := [k for k, s in enumerate(slots) if s.order]:
            physical[rates, 0] *= self.mesh.elements / horizon
        translate.bind([*self.decided, *(node for _, node in timed)], physical)
        translate.bind([TIME], translate(START_TIME) + position * horizon)
        needed = []
        for pivot in reversed(self.reduction.assignments):
            if pivot.variable in wanted:
                wanted.update(pivot.assignment.value.symbols)
                needed.append(pivot)
        for pivot in reversed(needed):
            translate.define(pivot.variable, pivot.assignment.value)

        cost = translate(term)
        if along:  # the start has no weight, and the integrand need not have a value there
            cost = ca.if_else(weight > 0, weight * horizon * cost, 0) if term is not ZERO else cost
        constraints = translate.vector(r.residual for r in relations)
        data = np.vstack([self.mesh.instants, self.mesh.weights])[:, : None if along else 1]
        extras = [*range(len(self.free)), *(len(self.free) + k for k, _ in timed)]
        return Site(variables, constants, parameters, cost, constraints, data), extras

    def _cheap_to_substitute(self, point: tuple[Site, list[int]]) -> set[Expr]:
        """The derivatives that occur in one or two equations, and linearly.

        Writing the collocation polynomial's slope for any other would couple the points of an
        element in the Hessian, or copy a long row into many equations.
        """
        site, derivatives = point[0], [s for s in self.varying if s.order]
        if not derivatives:
            return set()
        slopes = ca.jacobian(
            ca.vertcat(site.constraints, site.cost), site.variables[: len(derivatives)]
        )
        starts = slopes.sparsity().colind()
        varying = site.variables[: len(self.varying)]
        nonlinear = ca.which_depends(slopes.nz[:], varying, 1, True) if slopes.nnz() else []
        return {
            s
            for k, s in enumerate(derivatives)
            if starts[k + 1] - starts[k] <= 2 and not any(nonlinear[starts[k] : starts[k + 1]])
        }

    def p(self, values: Values, scaling: Scaling) -> Array:
        parameters = [values[s] for s in self.parameters]
        return np.concatenate([parameters, scaling.variables, scaling.rows, [scaling.cost]])

    def _units(self, values: Values, scales: Array) -> Array:
        """What one unit of each decision variable is in the model's terms."""
        rate = self.mesh.elements / (values[FINAL_TIME] - values[START_TIME])
        units = scales.copy()
        units[: self._derivatives] *= rate
        return units

    def pack(self, values: Values, scales: Array) -> Array:
        matrix = stacked((values[s] for s in self.decided), self.mesh.size)
        matrix /= self._units(values, scales)[:, None]
        vector, count = np.empty(self.layout.size), len(self.varying)
        vector[: len(self.free)] = matrix[count:, 0]
        present = self.layout.columns >= 0
        vector[self.layout.columns[present]] = matrix[:count].T[present]
        return vector

    def unpack(self, vector: Array, parameters: Values, scales: Array) -> Values:
        """The decided and the eliminated variables at the mesh points, with time and parameters."""
        count = len(self.varying)
        free = vector[: len(self.free)] * scales[count:]
        values = parameters | dict(zip(self.free, free.tolist(), strict=True))
        matrix = (self.layout.selection @ vector).reshape(self.mesh.size, count).T
        values.update(
            zip(self.varying, matrix * self._units(values, scales)[:count, None], strict=True)
        )
        start, end = values[START_TIME], values[FINAL_TIME]
        values[TIME] = start + self.mesh.instants * (end - start)
        self.assign(values)
        return values

    def add_timed_values(self, nodes: Iterable[Expr], values: Values) -> None:
        """Interpolate timed values of expressions in the DAE's symbols."""
        start, length = values[START_TIME], values[FINAL_TIME] - values[START_TIME]
        for node in nodes:
            inner, time = node.args[0], evaluate(node.args[1], values)
            position = np.array([(time - start) / length])
            point = {s: values[s] for s in inner.symbols} | {TIME: time}
            for s in (s for s in inner.symbols if s is not TIME and is_array(values[s])):
                state = self.layout.is_state(s)
                point[s] = self.mesh.interpolate(values[s], position, state)[0]
            values[node] = evaluate(inner, point)

    def start_values(self, values: Values, pins: Mapping[Expr, float]) -> dict[Expr, float]:
        """Of the pinned variables, with `pins` in place of their own."""
        return {**dict(zip(self.pinned, map(float, self._starts(values)), strict=True)), **pins}

    def bounds(
        self, values: Values, scales: Array, pins: Mapping[Expr, float] = {}
    ) -> dict[str, Array]:
        """lbx, ubx, lbg and ubg. `values` holds the parameters and the recorded inputs."""
        low, high = (each.copy() for each in self.limits(values))
        if FINAL_TIME in self.free and START_TIME not in self.free:
            k = self.decided.index(FINAL_TIME)
            low[k] = max(low[k], values[START_TIME] + _SHORTEST_HORIZON * scales[k])
        if START_TIME in self.free and FINAL_TIME not in self.free:
            k = self.decided.index(START_TIME)
            high[k] = min(high[k], values[FINAL_TIME] - _SHORTEST_HORIZON * scales[k])
        columns, slot = self.layout.columns, self.layout.slot
        lower, upper = (low / scales)[self.layout.owners], (high / scales)[self.layout.owners]
        for s in self._recorded:
            lower[columns[:, slot[s]]] = upper[columns[:, slot[s]]] = values[s] / scales[slot[s]]
        for s, value in self.start_values(values, pins).items():
            lower[columns[0, slot[s]]] = upper[columns[0, slot[s]]] = value / scales[slot[s]]
        lbg, ubg = (each.copy() for each in self._row_bounds)
        return {"lbx": lower, "ubx": upper, "lbg": lbg, "ubg": ubg}

    @cached_property
    def _row_bounds(self) -> tuple[Array, Array]:
        relations = (*self.along, *self.once)
        least = np.array([0 if getattr(r, "relation", "=") == "=" else -np.inf for r in relations])
        lower = np.append(least[self.row_relations], np.zeros(self.layout.linear.shape[0]))
        upper = np.zeros(len(lower))
        lower[self._repeated_rows], upper[self._repeated_rows] = -np.inf, np.inf
        return lower, upper

    def names(self) -> list[str]:
        """`name@point` for each entry of the decision vector; a free parameter by its name."""
        names = [s.label for s in self.free] + [""] * (self.layout.size - len(self.free))
        for point in reversed(range(self.mesh.size)):
            for s, column in zip(self.varying, self.layout.columns[point], strict=True):
                if column >= 0:
                    names[column] = f"{s.label}@{point}"
        return names
