"""Other starts on the coarse mesh, which may show that an optimum is only one of several."""

from dataclasses import dataclass

import numpy as np

from modelc.ir.diagnostics import note
from modelc.solving.attempt import Attempt, Reason, Step
from modelc.solving.budget import iteration_work
from modelc.solving.repair import converged
from modelc.solving.starts.perturbation import Perturber
from modelc.solving.starts.search import Search

_MOST_STARTS, _MOST_FAILURES = 5, 2
_ALLOWANCES, _WHEN_ASKED = (60, 150), 300
"""A start may take as many iterations as the first optimum did, within these limits."""
_LEAST_WORK, _SHARE = 0.5, 0.25
"""Together they may cost so much, or this share of an easy search, or as much as a hard one."""
_APART = 0.1
"""Of a variable's size."""
_PROMISING, _SAME_COST, _SUSPECT = 0.03, 1e-3, 1e-2
"""Of the cost's size. Constant inputs on a coarse mesh add to the cost."""


@dataclass
class _Basin:
    found: Attempt
    coarse: list[Attempt]
    starts: int = 0


def cheapest_optimum(search: Search, best: Attempt) -> Attempt:
    """With `starts`, all of them are made. Otherwise a few are, until one shows nothing new."""
    runner, asked, budget = search.runner, search.runner.wishes.starts, search.runner.budget
    runner.optima = [{"objective": best.objective, "starts": 1}]
    if not (asked or (runner.wishes.recover and search.guesses and not search.guesses[0].given)):
        return best  # a guess of the user's says which optimum is meant
    basins, failures, first = [_Basin(best, search.lifts[-1:], 1)], 0, best
    limit = budget.work + max(
        _LEAST_WORK, budget.work * (_SHARE if search.outcomes[0].optimal else 1)
    )
    allowance = _WHEN_ASKED if asked else int(np.clip(budget.iterations, *_ALLOWANCES))
    work = iteration_work(best.collocation.nlp, 20 / best.curves.mesh.elements)
    for turn in range((asked or _MOST_STARTS) - 1):
        affordable = failures < _MOST_FAILURES and budget.affords(limit, work) > allowance / 2
        if not (asked or (affordable and not best.program.functions.is_convex)):
            break
        step, seeded = _next_start(search, first, turn if asked else failures)
        found = coarse = converged(runner, step._replace(allowance=allowance))
        if not found.solved:
            failures += 1
            continue
        basin = _basin_of(found, basins)
        if not basin or (not basin.coarse and basin.found.estimate.cost.max() > _SUSPECT):
            if asked or found.objective < _at_worst(best) + _PROMISING * best.cost_size:
                found = search.lifted(found, allowance)
            if not (basin := _basin_of(found, basins) if found.optimal else None):
                basins.append(basin := _Basin(found if found.optimal else coarse, []))
            basin.coarse.append(coarse)
            if found.optimal and _at_worst(found) < _at_worst(best) - _SAME_COST * best.cost_size:
                runner.best = best = basin.found = found
        basin.starts += 1
        if (
            seeded
            and not asked
            and basin.starts > 1 + (basin.found.optimal and basin.found is not best)
        ):
            break
    optima = sorted(
        (b for b in basins if b.found.optimal),
        key=lambda b: _at_worst(b.found) if len(basins) > 1 else 0,
    )
    runner.optima = [{"objective": b.found.objective, "starts": b.starts} for b in optima]
    if len(optima) > 1:
        costs = ", ".join(f"{b.found.objective:.6g}" for b in optima)
        message = f"the starts led to {len(optima)} local optima, with the costs {costs}"
        runner.remarks.append(note("local-optima", f"{message}; --starts N tries more"))
    return best


def _next_start(search: Search, first: Attempt, turn: int) -> tuple[Step, bool]:
    """And whether it is seeded. Simulated states and waves on the guessed ones take turns."""
    guess = search.first_guess
    if search.guesses[-1].rivalled and (rival := search.next_guess()):
        return search.coarse(Reason.OTHER_START, rival.source, rival.curves, True), False
    perturber, seed = Perturber(search.runner, guess, first.curves, first.start), next(search.seeds)
    curves = perturber(seed, simulated=guess.aimed == bool(turn % 2))
    return search.coarse(Reason.OTHER_START, f"seeded start {seed}", curves, True), True


def _at_worst(optimum: Attempt) -> float:
    """An optimum may owe its low cost to the error of its mesh."""
    return optimum.objective + float(optimum.estimate.cost.max()) * abs(optimum.objective)


def _basin_of(found: Attempt, basins: list[_Basin]) -> _Basin | None:
    """Optima on one mesh are the same if their costs are, and on two if their states are."""
    for basin, other in ((b, each) for b in basins for each in (b.found, *b.coarse)):
        if found.curves.mesh.coarse != other.curves.mesh.coarse:
            cheaper = found.objective < other.objective - _PROMISING * other.cost_size
            if not cheaper and _distance(found, other) < _APART:
                return basin
            continue
        excess = abs(found.objective - other.objective) - _SAME_COST * other.cost_size
        if excess <= 0 or (excess <= other.cost_noise and _distance(found, other) < _APART):
            return basin
    return None


def _distance(ours: Attempt, other: Attempt) -> float:
    """The largest root mean square, relative to its variable's range."""
    functions, theirs, distances = ours.program.functions, other.curves.on(ours.curves.mesh), [0.0]
    for s in (*functions.states, *functions.free):
        size = max(np.ptp(theirs[s]), np.ptp(ours.values[s])) or np.abs(theirs[s]).max()
        size = max(size, 1e-3 * ours.start.scaling.variables[functions.slot[s]])
        distances.append(np.sqrt(np.mean((theirs[s] - ours.values[s]) ** 2)) / size)
    return max(distances)
