"""Estimates, element by element, how far a solution is from that of the continuous problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from modelc.backends.accuracy import accumulation
from modelc.backends.accuracy.corrector import Correction, Corrector
from modelc.backends.accuracy.input_shapes import leading_coefficients
from modelc.backends.accuracy.unseen import missed_by_delay, missed_by_formulas, missed_by_recording
from modelc.backends.meshes.curves import Curves, measured_places
from modelc.backends.meshes.mesh import Mesh, Places
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.measurements import Data
from modelc.backends.verification.residuals import Residuals, bounded
from modelc.ir.build import TIME, symbol
from modelc.ir.evaluate import Array, Tape, Values, evaluate, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import Model, Optimization, Variable
from modelc.ir.printing import brief
from modelc.passes.formulation.slacks import Slack
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.intervals.bounds import Limits

_RANGES = 10
"""A variable's size is its peak, but at most this many times its range."""
_FLOOR = 1e-3
"""Of its scale, the least size of a variable."""
_REGULATED = 1e-2
"""Of its peak, the least size of a state that neither the cost nor a constraint mentions."""
_PROBE = 1e-3
_CARRIED, _NOISE = 1.0, 1e-9
_DENSE = 16


@dataclass(eq=False)
class Estimate:
    """Relative errors. Each array has an entry for each element."""

    mesh: Mesh
    sizes: Array
    """Of `varying`."""
    errors: Array = field(init=False)
    limits: Array = field(init=False)
    """The part that is due to bounds and constraints."""
    cost: Array = field(init=False)
    """The part that is due to the cost, the fitted variables, and what the points miss."""
    states: Array = field(init=False)
    local: Array = field(init=False)
    """A row for each state: its values, and its own error in each element, over its size."""
    what: str | None = None
    """The quantity with the largest error."""

    def __post_init__(self) -> None:
        self.errors, self.limits, self.cost = np.zeros((3, self.mesh.elements))

    def add(self, table: Array, names: Callable[[int], str], part: Array | None) -> None:
        """The table has a row for each quantity. It also counts towards one `part`."""
        if not len(table):
            return
        table = np.minimum(np.fmax(table, 0), 1e3)
        worst = table.max(axis=0)
        if worst.max() > self.error:
            self.what = names(int(table.max(axis=1).argmax()))
        self.errors = np.maximum(self.errors, worst)
        if part is not None:
            np.maximum(part, worst, out=part)

    def add_to_cost(self, row: Array, name: str) -> None:
        self.add(row, lambda _: name, self.cost)

    @property
    def decay(self) -> Array:
        """About the share of the error that would be left with one more node."""
        highest = np.abs(leading_coefficients(self.mesh, self.states.T, True)[1])
        return np.asarray(self.local.max(axis=0, initial=0) / highest.max(axis=1, initial=1e-300))

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def time(self) -> float:
        worst = self.errors.argmax()
        return float(self.mesh.edges[worst] + self.mesh.edges[worst + 1]) / 2


class _Between(NamedTuple):
    """Every variable between the points, as it is reported and as it should be."""

    reported: Curves
    corrected: Curves


class Estimator:
    def __init__(
        self,
        functions: PointFunctions,
        model: Model,
        slacks: Sequence[Slack],
        complete: Callable[[Values], object],
        iterated: list[Expr],
    ) -> None:
        """The model has the problem as it was written.

        `complete` adds the variables that the NLP lacks, from starts for the `iterated` ones."""
        self._iterated = iterated
        self._functions, self._complete = functions, complete
        self._corrector = Corrector(functions, slacks)
        self._bounded = [v for v in bounded(model) if v.kind == "unknown"]
        self._limits = Limits(self._bounded)
        problem, own = (
            model.optimization or Optimization(),
            functions.along[len(functions.reduction.residuals) :],
        )
        self._rows = [k for k, c in enumerate(own) if c in problem.constraints]
        """Those of the NLP's path constraints that are the user's as they stand."""
        path = (c for c in problem.constraints if varies_along_path(c.residual, model))
        self._others = Residuals([c for c in path if c not in own], model)
        self._constraints = [*(own[k] for k in self._rows), *self._others.relations]
        self._cost = Tape([problem.objective, problem.integrand])
        self._irregular = np.random.default_rng(0).uniform(0.5, 1, len(functions.varying))
        asked = [*problem.expressions(), *(target.value for target in functions.targets)]
        mentioned = {s for expression in asked for s in expression.symbols}
        self._unmentioned = np.array([s not in mentioned for s in functions.states], bool)

    def __call__(self, solution: Curves, data: Data, scales: Array, costates: Array) -> Estimate:
        """`scales` are the NLP's. `costates` has a row for each point."""
        functions, mesh, values = self._functions, solution.mesh, solution.values
        table = stacked((values[s] for s in functions.varying), mesh.size)
        floors = np.maximum(np.abs(functions.nominals(values)), _FLOOR * scales[:-1])[: len(table)]
        estimate = Estimate(mesh, np.maximum(_sizes(table), floors))
        correction = self._corrector(solution, data, estimate.sizes)
        tables = correction.between, correction.between + correction.change
        between = _Between(*(self._completed(solution, correction.mesh, each) for each in tables))
        self._add_states(estimate, correction, table)
        probe = self._probe(solution, estimate.sizes)
        if self._bounded:
            self._add_bounds(estimate, solution, between.reported)
        if self._constraints:
            self._add_constraints(estimate, between.reported, correction)
        self._add_cost(estimate, solution, probe, between, data, correction, costates)
        for s, recording in data.recorded.items():
            missed = _accumulated(missed_by_recording(recording, mesh)[None], signed=True)
            estimate.add_to_cost(missed, f"the data of {s.name}")
        for delay in functions.problem.delays:
            missed = missed_by_delay(delay, solution)[None]
            estimate.add_to_cost(missed, f"the delay of {brief(delay.source)}")
        for signal, missed in missed_by_formulas(functions.timeline.dependence.signals, solution):
            estimate.add_to_cost(_accumulated(missed[None], signed=True), brief(signal))
        return estimate

    def _completed(self, solution: Curves, mesh: Mesh, table: Array) -> Curves:
        values = solution.values | {TIME: mesh.instants}
        values |= solution.at(mesh.places, self._iterated)
        values.update(zip(self._functions.varying, np.ascontiguousarray(table.T), strict=True))
        self._complete(values)
        return Curves(mesh, values, solution.states)

    def _add_states(self, estimate: Estimate, correction: Correction, table: Array) -> None:
        states, fine = list(self._functions.states), correction.mesh
        own = slice(len(states), 2 * len(states))
        least = _REGULATED * np.abs(table[own]).max(axis=1) * self._unmentioned
        sizes = np.maximum(estimate.sizes[own], least)
        inside = fine.per_element(correction.doubt.T, np.maximum) / sizes[:, None]
        estimate.states, estimate.local = table[own] / sizes[:, None], inside
        carried = _accumulated((correction.change[fine.last, own] / sizes).T, signed=True)
        estimate.add(np.maximum(inside, carried), lambda k: states[k].name, None)

    def _add_bounds(self, estimate: Estimate, solution: Curves, reported: Curves) -> None:
        fine, variables = reported.mesh, self._bounded
        table = stacked((reported.values[v.symbol] for v in variables), fine.size)
        low, high = (each[:, None] for each in self._limits(reported.values))
        outside = fine.per_element(np.fmax(np.fmax(low - table, table - high), 0), np.maximum)
        if states := [k for k, v in enumerate(variables) if v.symbol in solution.states]:
            # A state can bulge through its bound between two nodes that both touch it.
            signals = stacked(
                (solution.values[variables[k].symbol] for k in states), solution.mesh.size
            )
            dense = solution.mesh.read(_dense_places(fine.elements), True, signals)
            bulges = np.maximum(low[states] - dense, dense - high[states])
            outside[states] = np.maximum(
                outside[states], bulges.reshape(len(states), -1, _DENSE).max(axis=2)
            )
        if broken := np.flatnonzero(outside.any(axis=1)).tolist():
            outer = [variables[k] for k in broken]
            sizes = np.array([[self._size_of(v, reported, estimate)] for v in outer])
            excess = self._magnified(outside[broken] / sizes, [v.symbol for v in outer], fine)
            estimate.add(excess, lambda k: f"the bound of {outer[k].name}", estimate.limits)

    def _add_constraints(
        self, estimate: Estimate, reported: Curves, correction: Correction
    ) -> None:
        fine = reported.mesh
        table = np.vstack(
            [correction.violations.T[self._rows], self._others(reported.values, fine.size)]
        )
        excess = fine.per_element(np.where(table < np.inf, table, 0), np.maximum)
        excess = self._magnified(excess, [c.residual for c in self._constraints], fine)
        estimate.add(
            excess, lambda k: f"the constraint {self._constraints[k].text}", estimate.limits
        )

    def _magnified(self, excess: Array, limited: list[Expr], mesh: Mesh) -> Array:
        """Where inputs reach a limit only through two integrations, touching it at a node instead
        of the true time leaves a wrong slope, which the states carry far."""
        distant = [bool(self._near) and self._near.isdisjoint(e.symbols) for e in limited]
        carried = (excess - _NOISE) * _CARRIED * mesh.horizon / mesh.lengths
        return np.where(np.array(distant, bool)[:, None], np.maximum(excess, carried), excess)

    @cached_property
    def _near(self) -> set[Expr]:
        """The optimized inputs, and what follows from them with one integration at most."""
        near = set(self._functions.controls)
        if near <= self._functions.linear_inputs:
            return set()  # the cost does not decide their course so closely
        for _ in range(2):
            near.update([symbol(s.name) for s in near if s.order])
            for torn in self._functions.reduction.blocks:
                if any(not near.isdisjoint(e.residual.symbols) for e in torn.block.equations):
                    near.update(torn.block.variables)
        return near

    def _size_of(self, variable: Variable, reported: Curves, estimate: Estimate) -> float:
        if (slot := self._functions.slot.get(variable.symbol)) is not None:
            return float(estimate.sizes[slot])
        signal = np.nan_to_num(np.atleast_1d(reported.values[variable.symbol]))
        nominal = abs(evaluate(variable.nominal, reported.values)) if variable.nominal else 0
        return float(
            max(_sizes(signal[None])[0], _FLOOR**2 * np.abs(signal).max(), nominal, 1e-300)
        )

    def _add_cost(
        self,
        estimate: Estimate,
        solution: Curves,
        probe: Curves,
        between: _Between,
        data: Data,
        correction: Correction,
        costates: Array,
    ) -> None:
        """The error of the quadrature, and what the errors of the states go on to cost."""
        functions, mesh, fine = self._functions, solution.mesh, correction.mesh
        objective, own = self._costs(solution)
        errors = self._costs(between.corrected)[1] - own
        states = slice(len(functions.states), 2 * len(functions.states))
        errors += (costates[mesh.last] * correction.change[fine.last, states]).sum(axis=1)
        moved = self._costs(probe)
        size = abs(objective + own.sum())
        floor = abs(moved[0] - objective) + np.abs(moved[1] - own).sum()
        for target, measured in zip(functions.targets, data.measured, strict=True):
            curves = solution, between.corrected, probe
            ours, better, probed = (each.measure(target.value, measured) for each in curves)
            elements, taken = measured_places(mesh, measured).elements, measured.taken
            wrong = np.zeros((1, mesh.elements))
            np.maximum.at(wrong[0], elements, np.abs(better - ours) * taken)
            extent = np.abs(probed - ours).max(initial=0) / _PROBE
            extent = max(extent, _sizes(ours[None])[0], 1e-300) if len(ours) else 1
            estimate.add_to_cost(wrong / extent, f"the fit of {target.name}")
            weights = taken / evaluate(target.unit, solution.values) ** 2
            misses = [weights * (e - np.nan_to_num(measured.values)) ** 2 for e in (ours, better)]
            errors += np.bincount(elements, misses[1] - misses[0], mesh.elements)
            size, floor = size + misses[0].sum(), floor + weights.sum() * (_PROBE * extent) ** 2
        for s, weight in mesh.smoothed.items():
            # Smoothing a jump adds half as much to the cost as is left of its penalty.
            before, after, spans = mesh.steps
            terms = weight * spans * (solution.values[s][after] - solution.values[s][before]) ** 2
            errors = np.abs(errors) + np.bincount(
                mesh.places.elements[after], terms / 2, mesh.elements
            )
        relative = errors[None] / (max(size, floor) or np.inf)
        estimate.add_to_cost(_accumulated(relative), "the cost")

    def _costs(self, curves: Curves) -> tuple[float, Array]:
        """The objective, and the integral over each element."""
        objective, integrand = self._cost.table(curves.values, curves.mesh.size)
        terms = np.where(curves.mesh.is_node, integrand, 0) * curves.mesh.weights
        return float(objective[0]), curves.mesh.per_element(terms)

    def _probe(self, solution: Curves, sizes: Array) -> Curves:
        """Slightly off. That gives a size to a cost or a variable that is near zero."""
        functions, values = self._functions, dict(solution.values)
        steps = _PROBE * sizes * self._irregular
        values.update((s, values[s] + d) for s, d in zip(functions.varying, steps, strict=True))
        values.update((n, values[n] + steps[functions.slot[n.args[0]]]) for n in functions.timed)
        self._complete(values)
        return solution._replace(values=values)


def _sizes(table: Array) -> Array:
    low, high = table.min(axis=1), table.max(axis=1)
    return np.asarray(np.minimum(np.maximum(high, -low), _RANGES * (high - low)))


def _accumulated(errors: Array, signed: bool = False) -> Array:
    charged = np.array(errors, float, order="C")
    accumulation.charge(len(charged), charged.shape[1], charged.ravel(), int(signed))
    return charged


@lru_cache(1)
def _dense_places(elements: int) -> Places:
    owners, steps = np.divmod(np.arange(elements * _DENSE), _DENSE)
    return Places(owners, steps / _DENSE)
