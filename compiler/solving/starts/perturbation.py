"""Seeded starting points round a guess, which share none of its symmetries."""

from dataclasses import dataclass

import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.meshes.curves import Curves
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.solving.formulation import Start
from modelc.solving.guessing import Guess
from modelc.solving.runner import Runner

_WAVES = 3

_STATE, _INPUT = 0.4, 0.5
"""The waves' heights, as shares of a variable's range."""
_STILL = 1e-6
_STEERED = 2
_HORIZONS = 0.85, 0.7, 1.25, 0.55, 1.6, 1.0, 0.92
_LEVELS = 0.3, 0.7, 0.07, 0.93
"""Where a simulated input lies between its bounds, counted from the one that it is further from."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples fill an interval more evenly than random numbers do."""
_DECADES = 0.7
_WIDE = 100
"""Bounds so many scales apart say nothing of where a value is likely to lie."""


@dataclass(frozen=True)
class Perturber:
    runner: Runner
    guess: Guess
    like: Curves
    """It gives the free parameters, and the range of each variable."""
    scaled: Start
    """It gives the size of one that stands still."""

    def __call__(self, seed: int, simulated: bool) -> Curves:
        """New free parameters, and slow random waves on the inputs.

        The states are `simulated` if that succeeds. Otherwise they get waves that keep their ends.
        """
        builder, program = self.runner.builder, self.scaled.transcription.program
        random, request, guess = np.random.default_rng(seed), self.runner.request, self.guess.curves
        steered = self.guess.trusted and seed <= _STEERED and FINAL_TIME in program.functions.free
        if free := self._parameters(seed, steered, random):
            parameters = builder.with_free(request.parameters, free)
            request = request._replace(parameters=parameters, open_horizon=False)
            guess = next(builder.guesses(request)).curves
        if steered:  # the user's inputs, for another time, lead elsewhere
            return guess
        mesh, values = guess.mesh, dict(guess.values)
        angles = np.outer(np.pi * (mesh.times - mesh.edges[0]) / mesh.horizon, range(_WAVES + 1))
        for s in program.functions.controls:
            (low, high, scale), share = self._extent(s), _INPUT
            if simulated and high - low < _WIDE * scale:
                level = random.choice(_LEVELS) if seed > len(_LEVELS) else _LEVELS[seed - 1]
                level = (
                    1 - level if np.mean(self.like.values[s]) < 0.6 * low + 0.4 * high else level
                )
                values[s], share = low + level * (high - low), min(level, 1 - level)
            values[s] = self._waved(s, values, np.cos(angles), share, random)
        if simulated and (found := builder.simulated(request, guess._replace(values=values))):
            return found
        for s in program.functions.states:
            values[s] = self._waved(s, values, np.sin(angles), _STATE, random)
        unknowns, solved = set(program.dae.model.unknowns), dict(values)
        with builder.timing("guess"):
            program.dae.solver.solve(solved, mesh.size, unknowns, Effort.QUICK)
        values |= {s: solved[s] for s in unknowns if np.isfinite(solved[s]).all()}
        return Curves(mesh, values, guess.states)

    def _extent(self, s: Expr) -> tuple[float, float, float]:
        functions = self.scaled.transcription.program.functions
        low, high = (float(each[functions.slot[s]]) for each in functions.ranges(self.like.values))
        return low, high, float(self.scaled.scaling.variables[functions.slot[s]])

    def _waved(
        self, s: Expr, values: Values, shapes: Array, share: float, random: np.random.Generator
    ) -> Array:
        (low, high, scale), height = self._extent(s), np.ptp(self.like.values[s])
        height = height if height > _STILL * scale else min(scale, high - low)
        wave = shapes @ random.standard_normal(_WAVES + 1)
        return np.asarray(
            np.clip(values[s] + share * height * wave / np.abs(wave).max(), low, high)
        )

    def _parameters(self, seed: int, steered: bool, random: np.random.Generator) -> Values:
        found, values = {}, self.like.values
        for k, s in enumerate(
            v.symbol for v in self.runner.builder.planner.timeline.independent if v.free
        ):
            low, high, scale = self._extent(s)
            if s is FINAL_TIME:
                factor = _HORIZONS[(seed - 1) % len(_HORIZONS)]
                found[s] = (
                    values[START_TIME]
                    + factor * (self.guess.curves if self.guess.trusted else self.like).mesh.horizon
                )
            elif steered or s is START_TIME:
                found[s] = self.guess.curves.values[s]
            elif high - low < _WIDE * scale:
                found[s] = low + (high - low) * ((seed * _GOLDEN + k * 2**0.5 * seed) % 1)
            else:
                factor = 10 ** random.uniform(-_DECADES, _DECADES)
                found[s] = values[s] * factor or scale * random.normal()
        return found
