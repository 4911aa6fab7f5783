"""A portfolio of starts, which are tried, the likely ones first, until one gives an optimum."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, count, islice

from modelc.backends.accuracy.periodic import unwrapped
from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.planning import ELEMENTS
from modelc.backends.nlp.time_scale import time_scale
from modelc.backends.solvers.ipopt import Origin
from modelc.backends.solvers.runs import Ending
from modelc.backends.verification.residuals import TOLERANCE
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.passes.formulation.bracketing import bracketed_roots
from modelc.solving.attempt import WINDOW, Attempt, Reason, Step
from modelc.solving.budget import iteration_work
from modelc.solving.formulation import Formulation, Start, TrustRegion
from modelc.solving.guessing import Guess
from modelc.solving.repair import BLUNT, converged
from modelc.solving.runner import Runner
from modelc.solving.starts.feasibility import least_infeasible, without_optimum
from modelc.solving.starts.perturbation import Perturber

_FIRST, _COARSE, _TRUSTED, _LAST = 120, 170, 300, 1000
"""Allowances: from our own guess, on the coarse mesh, from the user's, and for the last try."""
_MOST_ITERATIONS, _LEAST_WORK = 1200, 5.0
"""The search may cost so many iterations on the mesh, or else so much work."""
_MIDDLE_WINDOW, _LONG_WINDOW = 50, 90
"""For starts near a guess of the user's, and from that guess itself."""
_NEARLY_FEASIBLE = 10 * TOLERANCE
_SEEDS, _LONGER = 4, 4.0


class Search:
    def __init__(self, runner: Runner, formulation: Formulation | None = None) -> None:
        self.runner, self.formulation = runner, formulation or runner.builder.formulation
        """It takes on what the runs have shown the problem to need."""
        self.guesses: list[Guess] = []
        self.seeds, self._untried = count(1), runner.builder.guesses(runner.request)
        self.outcomes: list[Attempt] = []
        self.lifts: list[Attempt] = []
        """The optima on the coarse mesh that were taken to the real one."""
        self._least: Attempt | None = None
        """Where the search for a feasible point has ended."""

    def first_optimum(self, warm: Step | None = None, limit: float = 0.0) -> Attempt:
        """The `limit` is on all work, if it is not to be the usual one."""
        budget = self.runner.budget
        for step in self._portfolio(warm):
            work = iteration_work(step.start.transcription.collocation.nlp)
            limit = limit or budget.work + max(_LEAST_WORK, _MOST_ITERATIONS * work)
            allowance = max(min(step.allowance, budget.affords(limit, work)), WINDOW)
            if self.outcomes and allowance == WINDOW:
                continue
            found = self.lifted(converged(self.runner, step._replace(allowance=allowance)))
            self.outcomes.append(found)
            if self._is_final(found):
                break
        last = self.outcomes[-1]
        if optima := [each for each in self.outcomes if each.optimal]:
            return min(optima, key=lambda each: each.objective)
        if self._is_final(last):
            return last
        return without_optimum(self.outcomes, self._least)

    def _portfolio(self, warm: Step | None) -> Iterator[Step]:
        recover, functions = self.runner.wishes.recover, self.formulation.program.functions
        yield from filter(None, [warm])
        if recover or not warm:
            first = self.first_guess
            start = self.start(first.curves)
            if first.given:
                start = start._replace(origin=Origin.NEAR, region=TrustRegion.NONE)
            limits = (_TRUSTED, _LONG_WINDOW) if first.trusted else (_FIRST,)
            yield Step(Reason.GUESS, first.source, start, *limits)
        if recover:
            self._nest_stiff_loops()
            yield self.coarse(Reason.COARSE, "a coarse mesh may find the way", first.curves)
        if self._refusals:
            yield from self._feasible_start(3)
        if not recover or (self._least and functions.is_convex and not functions.moving):
            return
        seeded, horizons = self._seeded(), self._other_horizons()
        for kind in (seeded, horizons, seeded, horizons):
            yield from islice(kind, 1)
        while guess := self.next_guess():
            yield Step(Reason.GUESS, guess.source, self.start(guess.curves), _FIRST)
        yield from chain(seeded, self._feasible_start(5))
        hopeful = [a for a in self.outcomes if a.run.ending in (Ending.SLOW, Ending.STALLED)]
        if len(hopeful) > self._refusals:
            chosen = min(hopeful, key=lambda a: a.rank)
            detail = f"{chosen.step.detail}, with MUMPS and without giving up"
            yield Step(Reason.PERSIST, detail, chosen.start._replace(mumps=True), _LAST, _LAST)

    @property
    def first_guess(self) -> Guess:
        if not self.guesses:
            self.next_guess()
        return self.guesses[0]

    def next_guess(self) -> Guess | None:
        if guess := next(self._untried, None):
            self.guesses.append(guess)
        return guess

    @property
    def _refusals(self) -> int:
        return sum(each.run.ending is Ending.INFEASIBLE for each in self.outcomes)

    def start(self, guess: Curves, mesh: Mesh | None = None) -> Start:
        start = self.runner.cold(
            self.formulation._replace(mesh=mesh or self.formulation.mesh), guess
        )
        if self.outcomes and not any(each.optimal for each in self.outcomes):
            start = start._replace(origin=Origin.ASTRAY)
        return start._replace(region=TrustRegion.ALL if self.outcomes else TrustRegion.HORIZON)

    def coarse(self, reason: Reason, detail: str, guess: Curves, seeded: bool = False) -> Step:
        """A few elements with constant inputs have fewer local optima, and cheap iterations."""
        start = self.start(guess, replace(self.formulation.mesh, coarse=True))
        start = start._replace(region=TrustRegion.HORIZON) if seeded else start
        return Step(
            reason, detail, start, _COARSE, _MIDDLE_WINDOW if self.first_guess.trusted else WINDOW
        )

    def lifted(self, found: Attempt, allowance: int = _TRUSTED) -> Attempt:
        """An optimum on the coarse mesh goes to the real one, to a fine one in two steps."""
        runner, planner, (program, _, rounding) = (
            self.runner,
            self.runner.builder.planner,
            found.formulation,
        )
        self.formulation = self.formulation._replace(
            program=program.plain, rounding=BLUNT * bool(rounding)
        )
        if not (found.curves.mesh.coarse and found.run.converged):
            return found
        self.lifts.append(found)
        meshes = [planner.mesh(found.values, runner.data, self.formulation.mesh)]
        if planner.options.elements >= 3 * ELEMENTS:
            meshes.insert(0, planner.coarse(found.values, runner.data, (), ELEMENTS))
        for mesh in (mesh for mesh in meshes if found.run.converged):
            angles = unwrapped(found.program.functions, found.curves)
            start = runner.warm(found, found.formulation._replace(mesh=mesh), angles)
            step = Step(Reason.LIFT, "the optimum on a coarse mesh", start, allowance)
            found = converged(runner, step)
        return found

    def _guess_in_use(self) -> Curves:
        guess = self.first_guess.curves
        return self.runner.builder.placed(
            self.formulation._replace(mesh=guess.mesh), guess, self.runner.data
        )

    def _nest_stiff_loops(self) -> None:
        """IPOPT's steps cannot follow a stiff algebraic equation, so it is solved inside them."""
        runner, guess = self.runner, self._guess_in_use()
        if roots := bracketed_roots(self.formulation.program.reduction, guess.values):
            self.formulation = runner.builder.restated(
                self.formulation, guess, runner.data, bisected=roots
            )

    def _perturbed(self, seed: int, simulated: bool) -> Curves:
        first = self.first_guess
        return Perturber(self.runner, first, first.curves, self.outcomes[-1].start)(seed, simulated)

    def _seeded(self) -> Iterator[Step]:
        for seed in islice(self.seeds, _SEEDS):
            yield self.coarse(
                Reason.COARSE, f"seeded start {seed}", self._perturbed(seed, seed != 3), True
            )

    def _feasible_start(self, seed: int) -> Iterator[Step]:
        """Before anything is called infeasible, a feasible point is sought on purpose."""
        if not self._least:
            self._least = found = least_infeasible(
                self.runner, self.start(self._perturbed(seed, True))
            )
            if found and found.assessment.status != "infeasible":
                start = self.runner.cold(self.formulation, found.finite())
                yield Step(Reason.GUESS, "a feasible point", start._replace(origin=Origin.NEAR))

    def _other_horizons(self) -> Iterator[Step]:
        """The guess of a free final time may leave far too little time, or far too much."""
        builder, request = self.runner.builder, self.runner.request
        functions = self.formulation.program.functions
        if FINAL_TIME not in functions.free:
            return
        guess = self._guess_in_use()
        own, guessed = time_scale(functions, guess) or 0.0, guess.mesh.horizon
        duration = (
            own if own and not _LONGER**-3 < own / guessed < _LONGER**2 else _LONGER * guessed
        )
        for end in (guess.values[START_TIME] + duration * factor for factor in (1, _LONGER)):
            values = builder.with_free(request.parameters, {FINAL_TIME: end})
            other = next(
                builder.guesses(request._replace(parameters=values, table=None, open_horizon=False))
            )
            yield self.coarse(
                Reason.HORIZON, f"a final time of {values[FINAL_TIME]:g}", other.curves
            )

    @property
    def feasible_cost(self) -> float:
        """The least among the runs that were given up at a feasible point."""
        unfinished = (
            each.objective
            for each in self.outcomes
            if each.run.ending in (Ending.SLOW, Ending.STALLED)
            and each.assessment.residual <= _NEARLY_FEASIBLE
            and not (each.curves.mesh.coarse or each.start.rounding)
        )
        return min(unfinished, default=math.inf)

    def is_undercut(self, optimum: Attempt, by: Iterable[Guess] = ()) -> bool:
        ceiling = min([self.feasible_cost, *(guess.feasible_cost for guess in by)])
        return optimum.objective > ceiling + 1e-2 * abs(ceiling) + optimum.cost_noise

    def _is_final(self, found: Attempt) -> bool:
        """Whether no other start could do better. An optimum must beat each feasible point."""
        if found.optimal:
            return not self.is_undercut(found, self.guesses)
        ending, verdict = found.run.ending, found.assessment
        return (
            ending in (Ending.LIMIT, Ending.OUTGROWN)
            or (ending is Ending.OVERDETERMINED and not found.curves.mesh.coarse)
            or (found.run.converged and verdict.final and verdict.residual <= TOLERANCE)
            or bool(found.program.faults.broken_unmoved(found.values, False))
            or (self.runner.wishes.recover and found.meets_singular_states)
        )
