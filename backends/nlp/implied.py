"""Finds the equality constraints that the model keeps by itself, which IPOPT cannot take."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from modelc.backends.algebraic.block_solver import BlockSolver, Effort
from modelc.backends.algebraic.newton import at_points
from modelc.backends.meshes.curves import Curves
from modelc.ir.build import TIME, at, substitute, symbol
from modelc.ir.evaluate import Array, Tape, Values, spread_over, stacked
from modelc.ir.expr import Expr, timed_in
from modelc.ir.model import START_TIME, Constraint, Model
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.intervals.bounds import limits

_SAMPLES = 12
_SPREAD, _STEP = 0.2, 1e-5
_CANCELLED = 1e-6
"""A sum below this share of its terms, at every random point, is zero everywhere."""
_PROJECTIONS = 8


def without_implied(
    model: Model, solver: BlockSolver, guess: Curves, recorded: Collection[Expr]
) -> Model:
    """One that holds whenever it has held at the start is kept there, unless it does so already."""
    problem = model.optimization
    assert problem is not None
    constraints = []
    for c in problem.constraints:
        plain = c.relation == "=" and not timed_in([c.residual])
        if not (plain and varies_along_path(c.residual, model)):
            constraints.append(c)
            continue
        sampler = _Sampler(model, solver, guess, recorded, c)
        if sampler.is_identity():
            continue
        if not sampler.is_invariant():
            constraints.append(c)
        elif not _is_settled(c, model):
            starts = {
                s: at(s, START_TIME)
                for s in c.residual.symbols
                if s is not TIME and model.variables[s.name].varies
            }
            constraints.append(c.mapped(lambda e, s=starts: substitute(e, s | {TIME: START_TIME})))  # type: ignore[misc]
    if constraints == list(problem.constraints):
        return model
    return replace(model, optimization=replace(problem, constraints=tuple(constraints)))


def _is_settled(constraint: Constraint, model: Model) -> bool:
    """Whether fixed start values decide it. Verification then tests it."""
    states = (model.variables[s.name] for s in model.states)
    solved = any(
        v.solved_for for v in model.of_kind("parameter") if v.symbol in constraint.residual.symbols
    )
    return not solved and all(
        v.fixed
        and not (v.start and any(model.variables[s.name].solved_for for s in v.start.symbols))
        for v in states
    )


class _Sampler:
    """The constraint at random states and inputs round the guess, with the equations solved."""

    def __init__(
        self,
        model: Model,
        solver: BlockSolver,
        guess: Curves,
        recorded: Collection[Expr],
        constraint: Constraint,
    ) -> None:
        self._model, self._solver, self._tape = model, solver, Tape([constraint.residual])
        self._random, self._horizon = np.random.default_rng(0), guess.mesh.horizon
        self._point = at_points(guess.values, spread_over(guess.mesh.size, _SAMPLES))
        self._states = model.states
        self._inputs = [v.symbol for v in model.of_kind("input") if v.continuous]
        self._sizes = {
            s: float(np.abs(guess.values[s]).max()) or 1.0 for s in (*self._states, *self._inputs)
        }
        self._point = self._solved(self._shaken([*self._states, *self._inputs], _SPREAD))

    def _shaken(self, symbols: list[Expr], spread: float) -> Values:
        found = {}
        for s in symbols:
            step = spread * self._sizes[s] * self._random.uniform(-1, 1, _SAMPLES)
            found[s] = self._point[s] + step
            if spread == _SPREAD:
                found[s] = np.clip(found[s], *limits(self._model.variables[s.name], self._point))
        return found

    def _solved(self, changes: Values) -> Values:
        point = self._point | changes
        if self._solver.solve(point, _SAMPLES, set(self._model.unknowns), Effort.FOLLOW):
            point[TIME] = np.full(_SAMPLES, np.nan)
        return point

    def _value(self, changes: Values) -> Array:
        point = self._solved(changes) if changes else self._point
        return np.asarray(self._tape.table(point, _SAMPLES)[0] + 0 * point[TIME])

    def is_identity(self) -> bool:
        """Whether it holds at any states and inputs."""
        own = {
            s: self._point[s] * (1 + _SPREAD * self._random.uniform(0.5, 1))
            for s in self._tape.inputs
        }
        size = np.abs(self._tape.table(own, _SAMPLES)[0]).max()
        return bool((np.abs(self._value({})) < 1e-3 * _CANCELLED * size).all())

    def is_invariant(self) -> bool:
        """Whether the inputs have no part in it, and the dynamics never leave it."""
        states, here = self._states, self._value({})
        if not states or not np.allclose(
            self._value(self._shaken(self._inputs, _SPREAD)), here, 1e-9, 0
        ):
            return False
        sizes = np.array([self._sizes[s] for s in states])[:, None]

        def slopes(directions: Array, duration: Array | float = 0.0) -> Array:
            x = stacked((self._point[s] for s in states), _SAMPLES)
            ends = [
                self._value(
                    dict(zip(states, x + step * directions, strict=True))
                    | {TIME: self._point[TIME] + step * duration}
                )
                for step in (_STEP, -_STEP)
            ]
            return np.asarray((ends[0] - ends[1]) / (2 * _STEP))

        across = sizes * self._random.standard_normal((len(states), 4, _SAMPLES)).swapaxes(0, 1)
        steepest = np.abs([slopes(each) for each in across]).argmax(axis=0)
        direction = np.take_along_axis(across, steepest[None, None], axis=0)[0]
        for _ in range(_PROJECTIONS):
            with np.errstate(all="ignore"):
                step = np.clip(np.nan_to_num(self._value({}) / slopes(direction)), -1, 1)
            self._point = self._solved(
                {s: self._point[s] - step * d for s, d in zip(states, direction, strict=True)}
            )
        rates = stacked((self._point[symbol(s.name, 1)] for s in states), _SAMPLES)
        duration = 1 / np.maximum(np.abs(rates / sizes).max(axis=0), 1 / self._horizon)
        terms = np.abs(slopes(direction))
        on_it = np.abs(self._value({})) < 1e-3 * _CANCELLED * terms
        kept = np.abs(slopes(rates * duration, duration)) < _CANCELLED * terms
        return bool(on_it.sum() >= _SAMPLES // 3 and kept[on_it].all())
