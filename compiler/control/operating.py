"""The compiled model under a plant, an estimator, a linearization and a controller's states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.algebraic.initialization import InitialPoint, explain_unsolved
from modelc.backends.nlp.straight_line import plausible_inputs
from modelc.backends.numerics.recovery import representative
from modelc.backends.numerics.trajectories import Recording
from modelc.backends.simulation.integrator import ELIMINATION
from modelc.backends.simulation.starting import initialize_with_events
from modelc.ir.build import TIME
from modelc.ir.diagnostics import InputError, SolveError
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.frozen import frozen
from modelc.ir.model import START_TIME, Model, Variable
from modelc.ir.parameters import parameter_values
from modelc.options import finite_number, flat_name, unknown_name
from modelc.passes.elimination.schemes import Reduction, eliminate
from modelc.passes.events.splitting import Events
from modelc.passes.simplification.parameters import for_simulation
from modelc.pipeline import Dae, Structure, structure_for_many_runs

Initializer = Callable[[Structure, Events, Values], InitialPoint]


def _plainly(structure: Structure, events: Events, known: Values) -> InitialPoint:
    return initialize_with_events(structure.system, events, known)


@frozen
class Operating:
    written: Model
    structure: Structure
    events: Events
    known: Values
    """The start time, the parameters, and the inputs then."""
    initializer: Initializer

    @classmethod
    def of(cls, written: Model, initializer: Initializer = _plainly) -> "Operating":
        flat = for_simulation(written)
        values = parameter_values(flat)
        structure, events = structure_for_many_runs(flat, values)
        start = values[START_TIME] if written.optimization else flat.experiment.start or 0.0
        rates = {v.symbol: 0.0 for v in structure.flat.of_kind("input") if v.rate_of}
        known = values | rates | plausible_inputs(flat, values) | {TIME: start}
        return cls(written, structure, events, known, initializer)

    def given(self, inputs: Values, recorded: Mapping[Expr, Recording] = {}) -> "Operating":
        """With other inputs at the start."""
        start = np.array([self.known[TIME]])
        first = {s: float(each.at(start, True)[0]) for s, each in recorded.items()}
        return replace(self, known=self.known | first | inputs)

    @cached_property
    def inputs(self) -> list[Variable]:
        return [
            v for v in self.structure.flat.of_kind("input") if v.symbol not in self.events.starts
        ]

    @cached_property
    def initial(self) -> InitialPoint:
        return self.initializer(self.structure, self.events, self.known)

    def require_initial(self) -> Values:
        if self.initial.faults:
            raise SolveError(*self.structure.system.model.diagnostics, *self.initial.faults)
        return self.initial.values

    @cached_property
    def dae(self) -> Dae:
        """With the states that are best at the initial point."""
        return Dae.of(self.structure, self.structure.chooser.choose(self.initial.values))

    @cached_property
    def point(self) -> Values:
        """The initial one, in the names of `dae` too."""
        values = self.initial.values
        return values | self.structure.chooser.in_reduced_names(self.dae.model, values)

    @cached_property
    def states(self) -> dict[str, tuple[Expr, float]]:
        """By the name of a variable that stands for each, with the sign between them."""
        found = {}
        for s in self.dae.model.states:
            names = [n for n, (own, _) in self.meanings.items() if own is s]
            if not names:
                message = (
                    f"the state {s.label} needs a variable of its own, such as `Real v = {s.label}`"
                )
                raise InputError.at(self.dae.model.variables[s.name].span, "unsupported", message)
            name = s.name if s.name in names else names[0]
            found[name] = self.meanings[name]
        return found

    @cached_property
    def meanings(self) -> dict[str, tuple[Expr, float]]:
        """The variables that are a symbol of `dae`, or its negative."""
        varying = (v for v in self.written.variables.values() if v.varies)
        found = ((v.name, representative(v.symbol, self.dae.resolved)) for v in varying)
        return {name: own for name, own in found if own}

    def expression(self, name: str, kind: str = "variable") -> Expr:
        variables = self.written.variables
        if not ((v := variables.get(flat_name(name))) and v.varies):
            raise unknown_name(name, kind, (n for n, v in variables.items() if v.varies))
        return self.dae.resolved.get(v.symbol, v.symbol)

    def input_values(self, given: Mapping[str, Any]) -> Values:
        names, found = {v.name: v for v in self.inputs}, {}
        for name, value in given.items():
            if not (v := names.get(name) or names.get(flat_name(name))):
                raise unknown_name(name, "input", names)
            found[v.symbol] = finite_number(name, value)
            if v.type != "Real" and not found[v.symbol].is_integer():
                message = f"{name} is of type {v.type}, so cannot be {value:g}"
                raise InputError.at(v.span, "usage", message)
        return found

    def settled(self, changes: Values) -> Values:
        """The initial point with other states or inputs, and the equations solved."""
        point, dae = self.point | changes, self.dae
        if failed := dae.solver.solve(point, 1, set(dae.model.unknowns), Effort.PERSIST):
            raise SolveError(*explain_unsolved(failed[0], point, "at the operating point"))
        return {s: float(np.ravel(value)[0]) for s, value in point.items()}

    def reduction(self, outputs: Sequence[Expr], point: Values) -> Reduction:
        wanted = [node for node in postorder(outputs) if node.op == "symbol"]
        return eliminate(self.dae.model, self.dae.blocks, point, ELIMINATION, {}, wanted)

    def refuse_delays(self, user: str) -> None:
        for delay in self.events.delays.values():
            message = f"{user} takes no `delay`; approximate it by first-order lags"
            raise InputError.at(delay.span, "unsupported", message)
