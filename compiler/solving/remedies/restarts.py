"""The remedies that begin again after a run has failed, or has ended at a poor local optimum."""

from dataclasses import replace

import numpy as np

from modelc.backends.solvers.ipopt import GIVEN_UP, LDL, Origin
from modelc.backends.verification.residuals import TOLERANCE
from modelc.ir.diagnostics import listing
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.passes.formulation.bracketing import bracketed_roots
from modelc.solving.attempt import Step
from modelc.solving.attempts import Attempts
from modelc.solving.transcription import Leash, Start

_MOST_INFEASIBLE = 4
"""After so many runs have found no feasible point, there is taken to be none."""
_STRETCH, _SHORTER = 4.0, (0.85, 0.7)
_HARD_WON = 100
_SEARCHING = "guess", "cautious", "bisect", "rough", "lift", "horizon", "plain", "pivot", "persist"


def next_guess(attempts: Attempts) -> Step | None:
    if not (guess := attempts.take_guess()):
        return None
    start = attempts.builder.start(guess.curves, attempts.data)
    if guess.given:
        return Step("guess", guess.source, start._replace(origin=Origin.NEAR))
    return Step("guess", guess.source, _leashed(attempts, start))


def start_cautiously(attempts: Attempts) -> Step | None:
    """A given guess was taken to be near the optimum, and was not."""
    given = attempts.guesses and attempts.guesses[-1].given
    if not (given and wants_new_start(attempts)) or attempts.count("cautious"):
        return None
    start = attempts.builder.start(attempts.guesses[-1].curves, attempts.data)
    return Step(
        "cautious", "the given guess may be far from the optimum", _leashed(attempts, start)
    )


def bisect_loops(attempts: Attempts) -> Step | None:
    """A stiff algebraic equation may have defeated IPOPT's steps."""
    if not (attempts.guesses and wants_new_start(attempts)):
        return None
    builder, guess, last = attempts.builder, attempts.guesses[-1].curves, attempts.last
    if attempts.total("bisect") or last.run.converged:
        if last.run.converged and not last.optimal:  # a root may have left its bracket
            builder.aid(replace(builder.aids, bisected={}), guess, attempts.data)
        return None
    if builder.aids.bisected or not (
        roots := bracketed_roots(
            builder.program.reduction, builder.placed(guess, attempts.data, guess.mesh).values
        )
    ):
        return None
    builder.aid(replace(builder.aids, bisected=roots), guess, attempts.data)
    names = listing(equation.lhs.name for equation in roots.values())
    start = _leashed(attempts, builder.start(guess, attempts.data))
    return Step("bisect", f"{names} is found by bisection", start)


def start_roughly(attempts: Attempts) -> Step | None:
    """A few elements with constant inputs have fewer local optima, and cheap iterations."""
    if not attempts.guesses or attempts.count("rough"):
        return None
    # Infeasibility near a given guess may be only local, and is not reported without a second look.
    verdict = (
        attempts.last.run.status == "Infeasible_Problem_Detected" and attempts.guesses[-1].given
    )
    if not (wants_new_start(attempts) or (verdict and not attempts.recover)):
        return None
    start = attempts.builder.rough_start(attempts.guesses[-1].curves, attempts.data)
    return Step("rough", "a coarse mesh may find the way", _leashed(attempts, start))


def guess_again(attempts: Attempts) -> Step | None:
    return next_guess(attempts) if wants_new_start(attempts) else None


def stretch_horizon(attempts: Attempts) -> Step | None:
    """The guess of a free final time may leave too little time to meet the constraints."""
    builder, tries = attempts.builder, attempts.total("horizon")
    free = FINAL_TIME in builder.program.functions.free
    if not (free and attempts.guesses and wants_new_start(attempts, True)) or tries >= 2:
        return None
    values = attempts.guesses[0].curves.values
    longer = values[START_TIME] + _STRETCH ** (tries + 1) * (
        values[FINAL_TIME] - values[START_TIME]
    )
    if not (guess := builder.guess_with(attempts.request, {FINAL_TIME.name: longer})):
        return None
    start = _leashed(attempts, builder.rough_start(guess.curves, attempts.data))
    return Step("horizon", f"a final time of {guess.curves.values[FINAL_TIME]:g}", start)


def scale_plainly(attempts: Attempts) -> Step | None:
    """Every guess has failed with the scales that were inferred from it."""
    if not attempts.guesses or attempts.total("plain") or not wants_new_start(attempts):
        return None
    start = attempts.builder.start(attempts.guesses[0].curves, attempts.data, plain=True)
    start = _leashed(attempts, start)._replace(origin=Origin.WARY)
    return Step("plain", "the inferred scales may have misled", start)


def pivot(attempts: Attempts) -> Step | None:
    """The runs have failed without pivoting. From now on MUMPS, which pivots, makes the steps."""
    failed = [a for a in attempts.made if a.refinements == attempts.refinements]
    unpivoted = [a for a in failed if a.run.linear_solver == LDL and not a.run.converged]
    if (
        attempts.total("pivot")
        or attempts.last.optimal
        or not (unpivoted and wants_new_start(attempts))
    ):
        return None
    step = unpivoted[0].step
    start = _once_more(attempts, step.start)._replace(pivoting=True)
    return Step("pivot", f"{step.detail}, with MUMPS", start)


def _once_more(attempts: Attempts, start: Start) -> Start:
    builder = attempts.builder
    builder.return_to(start, attempts.data)
    if start.transcription.program is not builder.program:
        return builder.start(start.curves, attempts.data)
    return start


def persist(attempts: Attempts) -> Step | None:
    """Nothing else is left, so the most promising run that was given up gets all its iterations."""
    given_up = [a for a in attempts.made if a.run.status == GIVEN_UP and not a.curves.mesh.rough]
    if (
        not given_up
        or attempts.last.unbounded
        or attempts.total("persist")
        or any(a.optimal for a in attempts.made)
    ):
        return None
    if sum(a.assessment.status == "infeasible" for a in attempts.made) >= 2:
        return None
    chosen = min(given_up, key=lambda a: a.infeasibility)
    start = _once_more(attempts, chosen.step.start)
    return Step("persist", f"{chosen.step.detail}, without giving up", start._replace(patient=True))


def ask_again(attempts: Attempts) -> Step | None:
    """An optimum may be one of several if it took long to reach, or if its guess has a rival."""
    builder, made, tries = attempts.builder, attempts.made, attempts.total("again")
    if not (attempts.recover and attempts.guesses) or attempts.guesses[0].given:
        return None
    if not any(a.optimal for a in made) or attempts.refinements:
        return None
    if sum(a.run.iterations for a in made if a.step.reason in _SEARCHING) <= _HARD_WON:
        guess = attempts.take_guess() if attempts.guesses[-1].rivalled else None
    elif FINAL_TIME in builder.program.functions.free and tries < len(_SHORTER):
        start, end = (attempts.guesses[0].curves.values[s] for s in (START_TIME, FINAL_TIME))
        shorter = {FINAL_TIME.name: start + _SHORTER[tries] * (end - start)}
        guess = builder.guess_with(attempts.request, shorter)
    else:
        guess = None if tries else attempts.take_guess()
    if not guess:
        return None
    first = _leashed(attempts, builder.rough_start(guess.curves, attempts.data))
    return Step("again", f"{guess.source}, to see whether another optimum is cheaper", first)


def follow_plunge(attempts: Attempts) -> Step | None:
    """The cost has fallen far beyond its scale, which may only have been too small."""
    last = attempts.last
    if not (last.unbounded and attempts.recover) or attempts.total("plunge"):
        return None
    start = attempts.builder.start(last.finite(), attempts.data)._replace(pivoting=True)
    return Step("plunge", "the variables have outgrown their scales", start)


def unleash(attempts: Attempts) -> Step | None:
    """A free time or parameter has ended at a limit that was only meant to keep it near."""
    last = attempts.last
    pulled = last.run.converged or last.run.status == "Infeasible_Problem_Detected"
    if not (last.strained and pulled):
        return None
    mesh = last.curves.mesh if last.curves.mesh.rough else None
    start = attempts.builder.start(last.finite(), attempts.data, mesh)
    start = start._replace(origin=Origin.NEAR if last.run.converged else Origin.FAR)
    return Step(
        "unleash", f"{listing(s.name for s in last.strained)} went far from its guess", start, True
    )


def wants_new_start(attempts: Attempts, even_if_infeasible: bool = False) -> bool:
    """After a failure that another start could avoid, or a cost above a feasible guess's."""
    last, made = attempts.last, attempts.made
    if not attempts.recover or last.unbounded:
        return False
    if last.optimal:
        ceiling = min((guess.feasible_cost for guess in attempts.guesses), default=np.inf)
        cheapest = attempts.best().objective
        slack = 1e-2 * abs(ceiling) + last.cost_noise
        return not attempts.refinements and not cheapest <= ceiling + slack
    if any(a.optimal and a.refinements == attempts.refinements for a in made):
        return False
    if last.run.converged and last.assessment.residual <= TOLERANCE and last.assessment.final:
        return False
    if last.run.status == "Not_Enough_Degrees_Of_Freedom" and not last.curves.mesh.rough:
        return False
    refuted = sum(a.assessment.status == "infeasible" for a in made) >= _MOST_INFEASIBLE
    if refuted and not even_if_infeasible:
        return False
    return not last.program.faults.broken_unmoved(last.values, False)


def _leashed(attempts: Attempts, start: Start) -> Start:
    return start._replace(leash=Leash.ALL if attempts.made else Leash.HORIZON)
