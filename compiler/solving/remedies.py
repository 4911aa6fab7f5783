"""The solve loop, and what it can do about a run that falls short.

A remedy looks at the attempts so far. It returns the next run, or None if it does not apply.
"""

from collections.abc import Callable

import numpy as np

from modelc.backends.nlp.scaling import balanced_sizes, is_too_coarse
from modelc.backends.verification.residuals import TOLERANCE
from modelc.ir.diagnostics import listing
from modelc.ir.expr import Expr
from modelc.passes.elimination.pivots import Trust
from modelc.solving.attempts import Attempts, Step
from modelc.solving.transcription import Start

MOST_RUNS = 30
"""The budget that all remedies share."""
_CHOOSY_ROUNDS = 2
_FAR_OUTSIDE = 0.1

Remedy = Callable[[Attempts], Step | None]


def solve(attempts: Attempts, first: Step) -> None:
    """Run, assess, and take the first remedy that applies, until none does."""
    step: Step | None = first
    while step:
        attempts.make(step)
        if attempts.last.run.stopped or len(attempts.made) == MOST_RUNS:
            return
        step = next(filter(None, (remedy(attempts) for remedy in REMEDIES)), None)


def keep_bounded(attempts: Attempts) -> Step | None:
    """An eliminated variable has left its bounds, or its equation has no solution there."""
    last = attempts.last
    keep = dict.fromkeys(last.transcription.out_of_bounds(last.values), "its bound is active")
    if keep and attempts.count("keep") >= _CHOOSY_ROUNDS:
        keep = {v.symbol: "its bound may be active" for v in last.transcription.unguarded} | keep
    if last.run.converged:
        keep |= dict.fromkeys(last.lost, "its equation restricts the solution")
    return _keeping(attempts, keep)


def keep_undefined(attempts: Attempts) -> Step | None:
    """IPOPT met a NaN where the eliminated variables are far from their guesses."""
    last = attempts.last
    if last.run.status != "Invalid_Number_Detected":
        return None
    eliminated = (p.variable for p in last.transcription.reduction.assignments)
    guess = last.step.start.values
    moved = (s for s in eliminated if not np.allclose(last.values[s], guess[s], 0.1, 0))
    return _keeping(
        attempts, dict.fromkeys(moved, "eliminating it gave a value that is not finite")
    )


def keep_divided(attempts: Attempts) -> Step | None:
    """A run failed with divisions that were only known to be safe along the guess."""
    last = attempts.last
    if last.run.converged or not attempts.recover:
        return None
    pivots = last.transcription.reduction.assignments
    doubtful = (p.variable for p in pivots if p.trust is Trust.ALONG_GUESS)
    reason = "a solve failed while dividing by its coefficient"
    return _keeping(attempts, dict.fromkeys(doubtful, reason))


def rescale(attempts: Attempts) -> Step | None:
    """Scales from a distant guess can leave too loose a tolerance at the solution."""
    last = attempts.last
    if not last.run.converged or attempts.count("rescale"):
        return None
    collocation, scaling = last.transcription.collocation, last.step.start.scaling
    coarse = is_too_coarse(collocation, scaling, last.values, last.objective)
    if not coarse and last.assessment.residual <= TOLERANCE:
        return None
    return Step("rescale", "the solution is far from its scales", _resumed(attempts), True)


def start_cautiously(attempts: Attempts) -> Step | None:
    """A given guess was taken to be near the optimum, and was not."""
    given = attempts.guesses and attempts.guesses[-1].given
    if not (given and _wants_new_start(attempts)) or attempts.count("cautious"):
        return None
    start = attempts.builder.start(attempts.guesses[-1].values, len(attempts.guesses) == 1)
    return Step("cautious", "the given guess may be far from the optimum", start)


def scale_by_equations(attempts: Attempts) -> Step | None:
    """The first guess left variables at zero that the equations show to be large or small."""
    if len(attempts.guesses) != 1 or attempts.count("balance") or not _wants_new_start(attempts):
        return None
    builder, guess = attempts.builder, attempts.guesses[0].values
    if not (sizes := balanced_sizes(builder.transcription.dae.model, guess)):
        return None
    detail = f"the equations give sizes for {listing(s.name for s in sizes)}"
    return Step("balance", detail, builder.start(guess, sizes=sizes))


def guess_again(attempts: Attempts) -> Step | None:
    return next_guess(attempts) if _wants_new_start(attempts) else None


REMEDIES: tuple[Remedy, ...] = (
    keep_bounded,
    keep_undefined,
    keep_divided,
    rescale,
    start_cautiously,
    scale_by_equations,
    guess_again,
)


def next_guess(attempts: Attempts) -> Step | None:
    if not (guess := attempts.take_guess()):
        return None
    # Scales taken from a guess that failed are suspect too.
    start = attempts.builder.start(guess.values, trust_small=len(attempts.guesses) == 1)
    return Step("guess", guess.source, start._replace(near=guess.given))


def _wants_new_start(attempts: Attempts) -> bool:
    """After a failure that another start could avoid, or a cost above a feasible guess's."""
    last = attempts.last
    if not attempts.recover:
        return False
    if last.run.converged and last.assessment.residual <= TOLERANCE:
        ceiling = attempts.guesses[-1].feasible_cost if attempts.guesses else np.inf
        return not last.objective <= ceiling + 1e-2 * abs(ceiling) + 1e-6
    if last.run.status == "Not_Enough_Degrees_Of_Freedom":
        return False
    return not last.transcription.faults.broken_unmoved(last.values, False)


def _keeping(attempts: Attempts, variables: dict[Expr, str]) -> Step | None:
    builder = attempts.builder
    if not (new := {s: why for s, why in variables.items() if s not in builder.kept}):
        return None
    detail = f"keeps {listing(s.label for s in new)}: {next(iter(new.values()))}"
    return Step("keep", detail, _resumed(attempts, new))


def _resumed(attempts: Attempts, keep: dict[Expr, str] | None = None) -> Start:
    """From the last point, unless it is far outside a bound and so worse than its guess."""
    last, builder = attempts.last, attempts.builder
    before = last.step.start
    near = last.run.converged and not last.transcription.out_of_bounds(last.values, _FAR_OUTSIDE)
    guess = before.values
    if near:
        guess = {
            s: np.asarray(np.where(np.isfinite(v), v, guess.get(s, 0.0)))[()]
            for s, v in last.values.items()
        }
    if keep:
        builder.keep(keep, guess)
    return builder.start(guess)._replace(near=near or before.near)
