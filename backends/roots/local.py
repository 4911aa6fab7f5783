"""Local solvers that move a whole batch of points at once and keep them within the bounds."""

import numpy as np

from modelc.backends.roots.linear import Mask
from modelc.backends.roots.systems import Linearization, Region, System, linearize
from modelc.ir.evaluate import Array

CONVERGED = 1e-10
_LONGEST_STEP = 0.3
_LEAST_DAMPING = 1e-14
_MULTIPLES = np.array([1.0, 2.0, 4.0, 0.4])


def newton(
    system: System, region: Region, points: Array, known: Array, damping: Array, steps: int = 50
) -> tuple[Array, Array]:
    """The points reached and their largest scaled residuals, for a square system.

    No step has to lower the residual, so points pass over the local minima that trap a descent
    method. Each component is limited by itself: one wild component does not stall the others.
    A point's `damping`, times its residual, regularizes its steps.
    """
    points, previous = points.copy(), points.copy()
    error, best = np.full(len(points), np.inf), np.full(len(points), np.inf)
    reach = np.full(len(points), _LONGEST_STEP)
    active = np.arange(len(points))
    for left in reversed(range(steps + 1)):
        x = points[active]
        residuals, slopes, _ = linearize(system, region, system(x, known[active]))
        error[active] = abs(residuals).max(axis=1)
        going = ~_converged(system, region, x, residuals, slopes)
        active, x, residuals, slopes = active[going], x[going], residuals[going], slopes[going]
        if not left or not len(active):
            break
        norm = np.linalg.norm(residuals, axis=1)
        defined = np.isfinite(norm)
        plain = defined & ((damping[active] == 0) | (norm < 1e-5))
        step = np.full(x.shape, np.nan)
        step[plain] = system.jacobian.solve(slopes[plain], -residuals[plain])
        damped = defined & ~np.isfinite(step).all(axis=1)
        damped |= plain & (norm < 1e-5) & (abs(step).max(axis=1) > _LONGEST_STEP)
        if damped.any():
            weight = (damping[active] * norm)[damped] ** 2 + _LEAST_DAMPING
            step[damped] = system.jacobian.solve_damped(slopes[damped], -residuals[damped], weight)
        # Shortening the steps that make no progress breaks cycles.
        growth = np.where(norm < best[active], 1.5, 0.9)
        reach[active] = np.minimum(reach[active] * growth, _LONGEST_STEP)
        best[active] = np.fmin(best[active], norm)
        step = np.clip(np.nan_to_num(step), -reach[active, None], reach[active, None])
        floor, ceiling = (0.9 * bound + 0.1 * x for bound in (region.lower, region.upper))
        moved = np.clip(x + step * region.width, floor, ceiling)
        points[active] = np.where(defined[:, None], moved, (x + previous[active]) / 2)
        previous[active[defined]] = x[defined]
        active = active[(points[active] != x).any(axis=1)]
    return points, np.nan_to_num(error, nan=np.inf)


def least_squares(
    system: System,
    region: Region,
    points: Array,
    known: Array,
    held: Mask | None = None,
    steps: int = 50,
    tolerance: float = CONVERGED,
) -> tuple[Array, Array]:
    """Bounded Gauss-Newton with Levenberg's damping. The entries marked in `held` stay."""
    points = points.copy()
    held = np.zeros(points.shape, bool) if held is None else held
    residuals, slopes, scale = linearize(system, region, system(points, known))
    damping = np.full(len(points), 1e-3)
    active = np.flatnonzero(np.isfinite(residuals).all(axis=1))
    for _ in range(steps):
        x = points[active]
        going = ~_converged(system, region, x, residuals[active], slopes[active], tolerance)
        active, x = active[going], x[going]
        if not len(active):
            break
        here = Linearization(residuals[active], slopes[active], scale[active])
        step = _bounded_step(system, region, x, here, held[active], damping[active])
        trial = np.clip(x + step * region.width, region.lower, region.upper)
        values = system(trial, known[active])
        before, after = _squares(here.residuals), _squares(values[0] / here.scale)
        better = after < before
        moved = active[better]
        points[moved] = trial[better]
        there = linearize(system, region, (values[0][better], values[1][better]))
        residuals[moved], slopes[moved], scale[moved] = there
        damping[active] = np.maximum(damping[active] * np.where(better, 0.1, 8), _LEAST_DAMPING)
        stalled = (abs(after - before) <= 1e-3 * before) & (better | (trial == x).all(axis=1))
        active = active[~stalled & (damping[active] < 1e3)]
    return points, np.nan_to_num(abs(residuals).max(axis=1, initial=0), nan=np.inf)


def polish(
    system: System, region: Region, points: Array, known: Array, held: Mask | None = None
) -> Array:
    """Newton's method down to the rounding error. Longer steps are tried for multiple roots."""
    points = points.copy()
    fixed = np.zeros(points.shape, bool) if held is None else held
    active = np.arange(len(points))
    for _ in range(100):
        if not len(active):
            break
        x = points[active]
        here = linearize(system, region, system(x, known[active]))
        here = here._replace(slopes=np.nan_to_num(here.slopes))
        damping = np.full(len(x), _LEAST_DAMPING)
        steps = [_bounded_step(system, region, x, here, fixed[active], damping)]
        if system.square and held is None:
            steps.append(system.jacobian.solve(here.slopes, -here.residuals))
        start = best = _squares(here.residuals)
        for step in (multiple * step for step in steps for multiple in _MULTIPLES):
            trial = np.clip(x + step * region.width, region.lower, region.upper)
            merit = _squares(system(trial, known[active])[0] / here.scale)
            points[active[merit < best]] = trial[merit < best]
            best = np.fmin(best, merit)
        change = abs(points[active] - x) > 1e-17 * region.size(x)
        active = active[(best < 0.8 * start) & change.any(axis=1)]
    return points


def _squares(residuals: Array) -> Array:
    return np.asarray(np.square(residuals).sum(axis=1))


def _converged(
    system: System,
    region: Region,
    points: Array,
    residuals: Array,
    slopes: Array,
    tolerance: float = CONVERGED,
) -> Mask:
    """Near zero the test is finer than the bounds, which may be very wide."""
    converged = np.asarray((abs(residuals) <= tolerance).all(axis=1))
    if converged.any():
        share = (region.size(points[converged]) / region.width)[:, system.jacobian.columns]
        allowed = tolerance * system.jacobian.row_sums(abs(slopes[converged]) * share)
        converged[converged] = (abs(residuals[converged]) <= allowed).all(axis=1)
    return converged


def _bounded_step(
    system: System, region: Region, points: Array, here: Linearization, held: Mask, damping: Array
) -> Array:
    """The damped step in the variables that are neither held nor pressed against a bound."""
    pattern = system.jacobian
    gradient = pattern.transposed_times(here.slopes, here.residuals)
    pressed = np.where(gradient > 0, points <= region.lower, points >= region.upper)
    slopes = np.where((held | pressed)[:, pattern.columns], 0.0, here.slopes)
    return np.nan_to_num(pattern.solve_damped(slopes, -here.residuals, damping))
