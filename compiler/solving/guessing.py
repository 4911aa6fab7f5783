"""Initial trajectories for a solve: from a table, from a simulation, or constant."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelc.backends.algebraic.block_solver import Effort, start_values
from modelc.backends.algebraic.initialization import InitialPoint, initialize
from modelc.backends.algebraic.newton import at_points
from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.nlp.guess_quality import is_worse, quality_of
from modelc.backends.nlp.straight_line import plausible_inputs, straight_lines
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.recovery import removed_variables, representative, resolve
from modelc.backends.numerics.trajectories import Recording, Trajectories
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.tables.clock import Clock
from modelc.backends.verification.residuals import Bounds, bounded
from modelc.data.columns import columns_for
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import (
    InputError,
    ModelcError,
    SingularError,
)
from modelc.ir.evaluate import Array, Values, evaluate, is_array, spread_over
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.parameters import parameter_values
from modelc.passes.formulation.fitting import Target
from modelc.passes.index_reduction.dummy_derivatives import Selection
from modelc.passes.intervals.bounds import limits
from modelc.pipeline import Dae, Structure

_TOLERANCE, _ROUNDING = 1e-5, 1e-14
_MOST_STEPS = 500
_FEW_ROWS, _MOST_ROWS = 151, 2001
_POOR_PIVOT, _MOST_PIVOT_POINTS = 0.05, 64


def guessed_parameters(
    model: Model, overrides: Mapping[str, float], table: Trajectories | None
) -> Values:
    """Every parameter; a free one from the table if that has it, and within its bounds."""
    free = model.free_parameters
    guesses = {}
    for v in free if table else ():
        assert table is not None
        if v.name in table.parameters:
            guesses[v.name] = table.parameters[v.name]
        elif v.name in table.signals:
            guesses[v.name] = float(table.signals[v.name][0])
        elif v.symbol in (START_TIME, FINAL_TIME) and table.time[-1] > table.time[0]:
            guesses[v.name] = float(table.time[0 if v.symbol is START_TIME else -1])
    values = parameter_values(model, guesses | dict(overrides))
    if not free:
        return values
    guesses = {v.name: float(np.clip(values[v.symbol], *limits(v, values))) for v in free}
    if FINAL_TIME.name in guesses and guesses[FINAL_TIME.name] <= values[START_TIME]:
        guesses[FINAL_TIME.name] = values[START_TIME] + 1
    elif START_TIME.name in guesses and guesses[START_TIME.name] >= values[FINAL_TIME]:
        guesses[START_TIME.name] = values[FINAL_TIME] - 1
    return parameter_values(model, dict(overrides) | guesses)


def horizon(values: Values, model: Model) -> tuple[float, float]:
    if model.optimization is None:
        start = model.experiment.start or 0.0
        return start, start + 1
    start, end = values[START_TIME], values[FINAL_TIME]
    if not start < end:
        message = f"finalTime ({end:g}) must be later than startTime ({start:g})"
        raise InputError.at(model.optimization.span, "horizon", message)
    return start, end


class Request(NamedTuple):
    """What a guess is made from."""

    parameters: Values
    table: Trajectories | None = None
    data: Data = Data()
    open_horizon: bool = False
    """Whether the final time is free, and the user has made no guess of it."""
    clock: Clock = Clock()

    def same_as(self, other: "Request") -> bool:
        tables = self.table is other.table and self.data is other.data
        same = self.parameters == other.parameters and self.open_horizon == other.open_horizon
        return tables and same


class Guess(NamedTuple):
    curves: Curves
    source: str
    feasible_cost: float = math.inf
    """Its cost, if it is known to satisfy the whole problem."""
    given: bool = False
    trusted: bool = False
    """Whether it comes from what the user knows, and so deserves more patience."""
    aimed: bool = False
    """Whether its states head for where the constraints want them."""
    rivalled: bool = False
    """Whether the next guess is as plausible, and may lead to another optimum."""


class Guesser:
    def __init__(self, structure: Structure, request: Request, persist: bool = False) -> None:
        self.structure, self.request, self._persist = structure, request, persist
        self.parameters, self.table = request.parameters, request.table
        if any(v.internal for v in structure.flat.of_kind("parameter")):
            self.parameters = parameter_values(structure.flat) | self.parameters
        self.recorded = request.data.recorded
        self._start = horizon(self.parameters, structure.flat)[0]

    @cached_property
    def _columns(self) -> dict[Expr, Recording]:
        structure = self.structure
        if not self.table:
            return dict(self.recorded)
        found = columns_for(self.table, structure.flat, resolve(structure.system.model))
        if not found and not any(v.free for v in structure.flat.variables.values()):
            message = f"no column of the guess names a variable of {structure.flat.name}"
            raise InputError.at(None, "guess", message)
        return found | dict(self.recorded)

    @cached_property
    def _inputs(self) -> Inputs:
        model = self.structure.system.model
        held = plausible_inputs(model, self.parameters)
        return Inputs.of(held, ((s, *c) for s, c in self._columns.items() if s in held))

    @cached_property
    def initial(self) -> InitialPoint:
        """The root near the start values comes first even if it breaks a bound: other inputs
        may well bring it inside, while a distant root is another branch of the model."""
        system = self.structure.system
        columns = ((s, c) for s, c in self._columns.items() if s.name in system.orders)
        starts = {s: float(c.at(np.array([self._start]), True)[0]) for s, c in columns}
        known = self.parameters | self._inputs.at_instant(self._start)
        found = initialize(system, known, starts, self._persist)
        return initialize(system, known, starts) if found.faults and not self._persist else found

    @cached_property
    def _table_suffices(self) -> bool:
        """Whether it has every state, and nothing else needs the initial point."""
        system = self.structure.system
        return (
            self.table is not None
            and all(len(chain) == 1 for chain in system.chains)
            and all(symbol(name) in self._columns for name, order in system.orders.items() if order)
            and not any(v.solved_for and not v.free for v in system.model.of_kind("parameter"))
        )

    @cached_property
    def _start_values(self) -> Values:
        system = self.structure.system
        known = self.parameters | self._inputs.at_instant(self._start)
        return known | start_values(system.model, system.symbols, known)[0]

    def first_dae(self) -> Dae:
        """With the states that are best at the initial point or, if it is singular, near it."""
        chooser = self.structure.chooser
        point = self._start_values if self._table_suffices else self.initial.values
        try:
            return Dae.of(self.structure, chooser.choose(point))
        except SingularError:
            random = np.random.default_rng(0)
            moved = {s: point[s] + random.uniform(0.1, 0.2) for s in self.structure.system.symbols}
            moved |= {s: 1.0 for s, value in point.items() if not np.isfinite(value)}
            return Dae.of(self.structure, chooser.choose(point | moved))

    def at_start(self, dae: Dae, tabulated: bool = False) -> Values:
        point = self._start_values if self._table_suffices and tabulated else self.initial.values
        return point | self.structure.chooser.in_reduced_names(dae.model, point)

    def candidates(self, dae: Dae, mesh: Mesh, targets: Sequence[Target]) -> Iterator[Guess]:
        """The most promising first. Each is made when it is asked for."""
        yield from self._candidates(dae, mesh, targets)
        point = self.initial.values
        if not self._persist and Bounds(bounded(self.structure.system.model))(point, 1).any():
            other = Guesser(self.structure, self.request, persist=True)
            if other.initial.values != point:
                yield from other.candidates(dae, mesh, targets)

    def _candidates(self, dae: Dae, mesh: Mesh, targets: Sequence[Target]) -> Iterator[Guess]:
        states = dae.model.states
        if not self._reduced_columns(dae).keys().isdisjoint(states):
            yield Guess(self._completed(dae, mesh, {}), "the given guess", given=True, trusted=True)
        asked = ((s, dae.model.variables[s.name].initial_guess) for s in states)
        guessed = {s: evaluate(value, self.parameters) for s, value in asked if value}
        constant = Guess(self._completed(dae, mesh, guessed, with_states=False), "constant states")
        lines = straight_lines(dae.model, dae.resolved, constant.curves, self.request.data)
        steered = any(v.initial_guess for v in dae.model.of_kind("input"))
        if lines and not steered and len(lines) == len(states):
            # They take nothing from the simulation, which may now never be needed.
            yield self._along(dae, mesh, lines)
            lines = {}
        values = self.simulated(dae, mesh) if states else None
        found = [constant]
        if values is not None:
            ours, theirs = (
                quality_of(each, dae.model, targets, self.request.data)
                for each in (values, constant.curves)
            )
            delayed = dae.model.optimization and dae.model.optimization.delays  # it ignores those
            cost = math.inf if ours.violation > _ROUNDING or delayed else ours.cost
            simulated = Guess(values, "a simulation", cost, trusted=steered)
            worse = bool(guessed) or is_worse(ours, theirs)
            found = [constant, simulated] if worse else [simulated, constant]
        if lines:
            others = {s: found[0].curves.values[s] for s in states}
            line = self._along(dae, mesh, others | lines)
            # Inputs that the user has guessed are meant to lead towards the goal.
            if steered and found[0] is not constant:
                yield found.pop(0)._replace(rivalled=True)
            yield line
        yield from found

    def _along(self, dae: Dae, mesh: Mesh, lines: Values) -> Guess:
        return Guess(
            self._completed(dae, mesh, lines, with_states=False), "straight lines", aimed=True
        )

    def _reduced_columns(self, dae: Dae) -> dict[Expr, Recording]:
        found = {}
        for s, (table, name, sign) in self._columns.items():
            if stands := representative(s, dae.resolved):
                found[stands[0]] = Recording(table, name, sign * stands[1])
        return found

    def _completed(self, dae: Dae, mesh: Mesh, known: Values, with_states: bool = True) -> Curves:
        """The table's columns, the initial point for the rest, and the equations solved."""
        variables = dae.model.variables
        values = self.at_start(dae, with_states) | known | self._inputs.at(mesh.instants)
        for s, column in self._reduced_columns(dae).items():
            if s.name in variables and (
                variables[s.name].kind == "input" or (with_states and variables[s.name].varies)
            ):
                values[s] = column.at(mesh.instants, ~mesh.is_node)
        given = start_values(dae.model, dae.model.unknowns, self.parameters)[1]
        given.update(s for s in dae.model.unknowns if is_array(values[s]))
        effort = Effort.QUICK if with_states and self._table_suffices else Effort.FOLLOW
        dae.solver.solve(values, mesh.size, given, effort)
        return Curves(mesh, values, set(dae.model.states))

    def simulated(self, dae: Dae, mesh: Mesh) -> Curves | None:
        if self.initial.faults:
            return None
        from modelc.backends.simulation.simulator import (
            Simulator,  # late: `analyze` needs no CasADi
        )

        simulator = Simulator(self.structure.chooser, self._thinned(mesh), _TOLERANCE, _MOST_STEPS)
        times = np.linspace(
            mesh.edges[0],
            mesh.edges[-1],
            int(np.clip(mesh.elements + 1, min(mesh.size, _FEW_ROWS), _MOST_ROWS)),
        )
        try:
            run = simulator.run(self.initial.values, times, as_guess=True)
        except ModelcError:
            return None
        run |= self.structure.chooser.in_reduced_names(dae.model, run)
        wanted = (*dae.model.states, *dae.model.unknowns)
        sampled = {s: np.interp(mesh.times, times, run[s]) for s in wanted}
        return self._completed(dae, mesh, sampled, with_states=False)

    def _thinned(self, mesh: Mesh) -> Inputs:
        """The integrator stops at every row of a table, and a guess needs only the mesh's."""
        if len(self._inputs.knots) <= mesh.size:
            return self._inputs
        values, times = self._inputs.at(mesh.instants), mesh.instants
        table = Trajectories(times, {s.name: values[s] for s in self._inputs.signals})
        return Inputs.of({}, ((s, table, s.name, 1.0) for s in self._inputs.signals))

    def better_states(self, dae: Dae, guess: Values) -> Selection | None:
        """Another static choice, if a pivot of this one nearly vanishes along the guess."""
        chooser, points = self.structure.chooser, min(len(guess[TIME]), _MOST_PIVOT_POINTS)
        if not chooser.can_degrade:
            return None
        values = at_points(guess, spread_over(len(guess[TIME]), points))
        removed_variables(dae.model)(values)

        def margins(selection: Selection) -> Array:
            return np.asarray(
                chooser.pivots(selection, values, points).margins_to_peak().min(axis=0)
            )

        current = margins(dae.selection)
        if current.min() > _POOR_PIVOT:
            return None
        try:
            worst = at_points(values, int(np.abs(current).argmin()))
            other = chooser.choose(worst, by_preference=False)
        except SingularError:
            return None
        return other if margins(other).min() > max(2 * current.min(), _POOR_PIVOT / 10) else None
