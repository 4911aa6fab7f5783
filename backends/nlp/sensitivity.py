"""What the multipliers of an optimum say: its costates, and the slopes of its cost."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import End, Mesh, Places
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.layout import ABSENT
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.nlp.site import Site, SiteFunction
from modelc.ir.build import TIME, add, const, mul, relation, sub
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Array, Values, evaluate, finite
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.ir.parameters import ordered_parameters, value_expression


@frozen
class Optimum:
    collocation: Collocation
    solution: Curves
    start: Values
    scaling: Scaling
    pins: Mapping[Expr, float]
    x: Array
    multipliers: Mapping[str, Array]

    def site_arguments(self) -> Iterator[dict[str, Array]]:
        """For each site in turn, in the model's units."""
        collocation, scaling = self.collocation, self.scaling
        parameters = np.array([self.start[s] for s in collocation.functions.parameters], float)
        rows = self.multipliers["lam_g0"][: collocation.site_rows] * scaling.rows / scaling.cost
        tables = collocation.constants(self.start, scaling)
        for (site, points, selection, slots, shifted), table in zip(
            collocation.selections, tables, strict=True
        ):
            scaled = (selection @ self.x).reshape(points, -1)
            own, rows = rows[: (height := points * site.constraints.numel())], rows[height:]
            yield {
                "parameters": parameters,
                "variables": scaled * scaling.variables[slots] + shifted * scaling.offsets[slots],
                "constants": table,
                "multipliers": own,
            }

    @cached_property
    def on_bounds(self) -> Array:
        """The cost's slope by the active bound of each entry of the decision vector."""
        scales = self.scaling.variables[self.collocation.layout.owners]
        return np.asarray(-self.multipliers["lam_x0"] / scales / self.scaling.cost)


class Sensitivities:
    def __init__(self, functions: PointFunctions) -> None:
        self._functions = functions
        self._gradients: dict[Site, SiteFunction] = {}

    @cached_property
    def _by_rates(self) -> SiteFunction:
        site = self._functions.path
        slopes = ca.mtimes(self._functions.rate_slopes.T, ca.vertcat(site.multipliers, 1))
        return SiteFunction(site, [ca.densify(slopes)])

    def costates(self, optimum: Optimum) -> Array:
        """A row for each point: the slopes of the cost that is still to come, by the states."""
        mesh = optimum.solution.mesh
        if not self._functions.states:
            return np.zeros((mesh.size, 0))
        (slopes,) = self._by_rates(next(optimum.site_arguments()))
        at_nodes = -slopes / np.where(mesh.is_node, mesh.unit_weights, np.inf)[:, None]
        return mesh.read(mesh.places, False, finite(at_nodes).T).T

    def _slopes(self, site: Site, arguments: Mapping[str, Array]) -> list[Array]:
        """Of the Lagrangian, by a site's parameters, variables and constants at each point."""
        if site not in self._gradients:
            symbols = site.parameters, site.variables, site.constants
            lagrangian = site.cost + ca.dot(site.multipliers, site.constraints)
            whole = ca.densify(ca.gradient(lagrangian, ca.vertcat(*symbols)))
            self._gradients[site] = SiteFunction(site, [whole])
        cuts = np.cumsum([site.parameters.numel(), site.variables.numel()])
        return np.split(self._gradients[site](arguments)[0], cuts, axis=1)

    def by_parameters(self, optimum: Optimum) -> dict[Expr, float]:
        """The optimal cost's derivative by each known parameter, and through those bound to it."""
        functions = self._functions
        sites = (selection.site for selection in optimum.collocation.selections)
        slopes = list(map(self._slopes, sites, optimum.site_arguments()))
        total = _Total(optimum.solution.values)
        direct = sum(each[0].sum(axis=0) for each in slopes)
        total.slopes.update(zip(functions.parameters, np.asarray(direct).tolist(), strict=True))
        _add_bounds(total, optimum)
        _add_times(total, optimum, slopes)
        known = [v for v in ordered_parameters(functions.model) if not v.solved_for]
        for v in reversed(known):
            total.add(value_expression(v), total.slopes[v.symbol])
        return {v.symbol: total.slopes[v.symbol] for v in known}


class _Total:
    def __init__(self, values: Values) -> None:
        self.values = values
        self.slopes: defaultdict[Expr, float] = defaultdict(float)

    def add(self, expression: Expr | None, slope: float) -> None:
        """The chain rule, given the cost's slope by an expression in parameters."""
        if expression and slope:
            for s, partial in gradient(expression, set(expression.symbols)).items():
                self.slopes[s] += slope * float(evaluate(partial, self.values))

    def add_end(self, functions: PointFunctions, end: End, slope: float) -> None:
        if end.cause and not end.moves and slope:
            for s, partial in functions.timeline.slopes(end, self.values).items():
                self.slopes[s] += slope * partial


def _add_bounds(total: _Total, optimum: Optimum) -> None:
    collocation, slopes = optimum.collocation, optimum.on_bounds.copy()
    functions, layout, ends = collocation.functions, collocation.layout, optimum.solution.mesh.ends
    for s, condition in functions.pinned.items():
        column = layout.columns[0, layout.slot[s]]
        total.add(None if s in optimum.pins else condition.rhs, slopes[column])
        slopes[column] = 0
    for column, *neighbours in collocation.order_limits():
        if (k := neighbours[int(slopes[column] < 0)]) != ABSENT:
            time = ends[int(np.argmax(layout.end_columns == column))].time
            if abs(time - ends[k].time) < 1e-4 * optimum.solution.mesh.horizon:
                total.add_end(functions, ends[k], slopes[column])
                slopes[column] = 0
    count = len(functions.decided) + 1
    lower, upper = (
        np.bincount(layout.owners, f(slopes, 0), count) for f in (np.maximum, np.minimum)
    )
    for k, s in enumerate(functions.decided):
        if not s.order and s not in functions.recorded:
            total.add(functions.model.variables[s.name].min, lower[k])
            total.add(functions.model.variables[s.name].max, upper[k])


def _add_times(total: _Total, optimum: Optimum, slopes: list[list[Array]]) -> None:
    """The mesh moves with its ends, while timed values and data keep their own times."""
    collocation, values = optimum.collocation, optimum.solution.values
    functions, sampling = collocation.functions, collocation.sampling
    mesh = _anchored(optimum.solution.mesh, functions, sampling.timed)
    on_ends = np.zeros(len(mesh.ends))

    def add(places: Places, by_time: Array | float, by_length: Array | float = 0.0) -> None:
        for matrix, by in zip(mesh.motion(places), (by_time, by_length), strict=True):
            on_ends[:] += matrix.T @ np.broadcast_to(by, places.shares.shape)

    def rates(s: Expr, places: Places) -> Array:
        """Of a site's variable; that of a derivative is its change over the element."""
        changes = mesh.basis(places, s in functions.states, slope=True) @ values[s]
        return np.asarray(changes if s.order else changes / mesh.lengths[places.elements])

    path, boundary, *others = slopes
    for s in () if functions.moving else functions.recorded:
        columns = collocation.layout.columns[:, functions.slot[s]]
        add(mesh.places, optimum.on_bounds[columns] * rates(s, mesh.places))
    first = len(functions.decided) + 2 * functions.moving
    every = range(len(functions.timed))
    for (_, variables, constants), timed in ((path, functions.timed_on_path), (boundary, every)):
        add(mesh.places.part(slice(len(constants))), *constants.T[:2])
        column = functions.point_constants
        for k, variable in zip(timed, variables.sum(axis=0)[first:], strict=False):
            s, time = functions.timed[k].args
            if functions.moving and s in functions.recorded:
                column += 2
                continue
            place = sampling.timed.part([k])
            slope = float(variable * rates(s, place)[0])
            add(place, -slope, constants[:, column].sum() if s.order else 0.0)
            total.add(time, slope)
            column += s.order
    for target, places, own in zip(functions.targets, sampling.measured, others, strict=False):
        add(places, own[2][:, 0], own[2][:, 1])
        for k, s in enumerate(() if functions.moving else functions.measured_symbols(target)):
            add(places, -own[1][:, k] * rates(s, places))
    for end, slope in zip(mesh.ends, on_ends.tolist(), strict=True):
        total.add_end(functions, end, slope)


def _anchored(mesh: Mesh, functions: PointFunctions, timed: Places) -> Mesh:
    """With ends at the held intervals, and at timed values on edges, where a state may bend."""
    times: dict[int, Expr] = {}
    for node, element, share in zip(functions.timed, *timed, strict=True):
        if share == 1:
            times[int(element) + 1] = node.args[1]
    for edge in np.flatnonzero(mesh.fixed_edges).tolist():
        share = const((mesh.edges[edge] - mesh.edges[0]) / mesh.horizon)
        times[edge] = add(START_TIME, mul(share, sub(FINAL_TIME, START_TIME)))
    ends = {k: End(float(mesh.edges[k]), relation("ge", TIME, time)) for k, time in times.items()}
    ends |= dict(zip(mesh.anchors.tolist(), mesh.ends, strict=True))
    anchors = sorted(ends)
    return replace(mesh, ends=tuple(ends[k] for k in anchors), anchors=np.array(anchors))
