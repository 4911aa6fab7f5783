"""Random initial states, by (33) and (34) of Magnusson and Åkesson's section 5.2."""

import math
from collections.abc import Mapping

import numpy as np

from modelc.backends.algebraic.block_solver import BlockSolver, Effort, start_values
from modelc.backends.numerics.recovery import removed_variables, representative, resolve
from modelc.backends.verification.residuals import TOLERANCE, bounded
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import InputError, SolveError, listing
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr
from modelc.ir.model import Equation
from modelc.options import matching_names
from modelc.passes.elimination.rotations import orient_rotations
from modelc.passes.intervals.bounds import INFINITE, bound_constraints, limits
from modelc.passes.structure.blocks import sort_blocks
from modelc.passes.structure.initial import initial_conditions, sort_conditions
from modelc.pipeline import Structure
from modelc.result import Result
from modelc.solving.guessing import guessed_parameters
from modelc.sweeps.records import Instance

Ranges = Mapping[str, tuple[float, float]]

_REACH = 0.9
"""How much of its distance to a bound or constraint a start may give up."""
_MOST_DRAWS = 1000


def named_ranges(structure: Structure, ranges: Ranges) -> dict[str, tuple[float, float]]:
    """The ranges by variable, where they were given by pattern."""
    names = [v.name for v in structure.flat.variables.values() if v.varies]
    found = {}
    for pattern, (low, high) in ranges.items():
        if not low < high:
            message = f"the limits of {pattern} leave no room: {low:g} is not below {high:g}"
            raise InputError.at(None, "usage", message)
        found.update(dict.fromkeys(matching_names(pattern, names, "variable"), (low, high)))
    return found


class Perturber:
    """Draws starts round a solution. Instance k depends on the seed and on k alone."""

    def __init__(
        self, structure: Structure, nominal: Result, fixed: Mapping[str, float], ranges: Ranges
    ) -> None:
        if not any(fixed.values()):
            message = (
                "no state has a fixed start value other than 0, so random factors change nothing; "
                "give a table of parameters or start values instead"
            )
            raise InputError.at(structure.flat.span, "nothing-to-perturb", message)
        self._names, self._x0 = list(fixed), np.array(list(fixed.values()))
        self._start = _InitialSystem(structure, nominal, self._names)
        point = self._start.solve(self._x0)
        if point is None:
            message = "the equations at the start cannot be solved, so no start can be tested"
            raise SolveError.at(structure.flat.span, "no-feasible-start", message)
        self._low, self._high = self._box(structure, point, ranges)
        flat = structure.flat
        assert flat.optimization is not None
        path = [c for c in flat.optimization.constraints if c.relation != "="]
        path += [c for v in bounded(flat) for c in bound_constraints(v)]
        # Constraints on timed values say nothing about the start.
        self._path = [c for c in path if all(s in point for s in Tape([c.residual]).inputs)]
        self._sides = Tape(side for c in self._path for side in (c.lhs, c.rhs))
        self._sign = np.array([1.0 if c.relation == ">=" else -1.0 for c in self._path])
        room, size = self._room(point)
        least = np.minimum((1 - _REACH) * room, room) - TOLERANCE * size
        self._least = np.where(size < INFINITE, least, -math.inf)
        asserted = ((a.message, Tape([a.condition])) for a in flat.assertions if a.fatal)
        self._asserted = [(m, tape) for m, tape in asserted if all(s in point for s in tape.inputs)]

    def instance(self, number: int, sigma: float, seed: int) -> Instance:
        random, x0 = np.random.default_rng([seed, number]), self._x0
        reason = ""
        for discarded in range(_MOST_DRAWS):
            x = np.clip(random.normal(1, sigma, len(x0)) * x0, self._low, self._high)
            point = self._start.solve(x)
            if point is None:
                reason = "the equations have no solution"
            elif len(broken := np.flatnonzero(~(self._room(point)[0] >= self._least))):
                reason = f"{self._path[broken[0]].text} is broken, or nearly so"
            elif failed := [message for message, tape in self._asserted if tape(point)[0] == 0]:
                reason = f"an assertion fails: {failed[0]}"
            else:
                initial = {n: float(point[symbol(n)]) for n in self._names}
                return Instance(number, initial=initial, discarded=discarded)
        message = (
            f"{_MOST_DRAWS} random starts in a row were infeasible (at the last, {reason}); "
            f"choose a sigma below {sigma:g}"
        )
        raise SolveError.at(None, "no-feasible-start", message)

    def _room(self, point: Values) -> tuple[Array, Array]:
        """How far each constraint is from being active, and the size of its sides."""
        left, right = np.array(self._sides(point), dtype=float).reshape(-1, 2).T
        size = np.maximum(np.abs(left), np.abs(right))
        return self._sign * (left - right), np.maximum(size, TOLERANCE)

    def _box(self, structure: Structure, point: Values, ranges: Ranges) -> tuple[Array, Array]:
        """The ends of (34), from the bounds of each state and of its aliases."""
        resolved = resolve(structure.system.model)
        bounds = [(v.name, limits(v, point)) for v in bounded(structure.flat)]
        place = {}
        for k, name in enumerate(self._names):
            if stands := representative(symbol(name), resolved):
                place[stands[0]] = k, stands[1]
        low, high = np.full(len(self._x0), -math.inf), np.full(len(self._x0), math.inf)
        limited = set()
        for name, ends in (*bounds, *ranges.items()):
            stands = representative(symbol(name), resolved)
            if stands and stands[0] in place:
                k, sign = place[stands[0]]
                lower, upper = sorted(sign * stands[1] * end for end in ends)
                if name in ranges and ends is ranges[name] and not lower <= self._x0[k] <= upper:
                    message = f"the nominal start of {name} is outside its limits"
                    raise InputError.at(None, "usage", message)
                low[k], high[k] = max(low[k], lower), min(high[k], upper)
                limited.add(name)
        if idle := [name for name in ranges if name not in limited]:
            message = f"limits apply to states with a fixed start, and so not to {listing(idle)}"
            raise InputError.at(None, "usage", message)
        return self._x0 - _REACH * (self._x0 - low), self._x0 + _REACH * (high - self._x0)


class _InitialSystem:
    """Every variable at the start, for given states. Inputs and free values stay nominal."""

    def __init__(self, structure: Structure, nominal: Result, names: list[str]) -> None:
        system, model = structure.system, structure.system.model
        known = guessed_parameters(structure.flat, {}, nominal.trajectories)
        known |= guessed_parameters(model, {}, nominal.trajectories)
        dependent = [v.symbol for v in model.of_kind("parameter") if v.solved_for and not v.free]
        unknowns = [*system.symbols, *dependent]
        inputs = [v.symbol for v in model.of_kind("input")]
        solution = {**nominal.parameters, **nominal.initial}
        values = start_values(model, [*unknowns, *inputs], known)[0]
        values |= {s: solution[s.label] for s in values if s.label in solution}
        self._nominal = known | values | {TIME: float(nominal.time[0])}
        self._targets = [symbol(f"<start {k}>") for k in range(len(names))]
        resolved = resolve(model)
        pins = [
            Equation(resolved.get(symbol(name), symbol(name)), target)
            for name, target in zip(names, self._targets, strict=True)
        ]
        states = [symbol(name, k) for name, order in system.orders.items() for k in range(order)]
        # The pins come first, which makes the conditions that they replace redundant.
        conditions = sort_conditions(
            system.equations, [*pins, *initial_conditions(model)], unknowns, [*states, *dependent]
        )
        held = set(conditions.open)
        self._unknowns: list[Expr] = [s for s in unknowns if s not in held]
        blocks = sort_blocks([*system.equations, *conditions.needed], self._unknowns, model)
        self._solver = BlockSolver(model, orient_rotations(blocks))
        self._removed = removed_variables(model)

    def solve(self, x: Array) -> Values | None:
        values = self._nominal | dict(zip(self._targets, x.tolist(), strict=True))
        # Restarts from afar could land on another branch, such as a linkage's mirror image.
        if self._solver.solve(values, 1, set(self._unknowns), Effort.FOLLOW):
            return None
        self._removed(values)
        return values
