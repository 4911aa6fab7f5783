"""The quadratic program of one iteration, as a function that can become C.

From one step to the next, the active bounds hardly change. A guess of them costs one symmetric
factorization, and is tested. Only if a few guesses fail does CasADi's `qrqp` search for them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from modelc.backends.kkt.system import FIRST_SHIFTS
from modelc.backends.nlp.evaluation.point_code import nonzeros
from modelc.backends.solvers.active_set import HELD

_GUESSES = 3
_DUAL_SHIFT = float(FIRST_SHIFTS[1])
_FEASIBLE, _SIGNED, _INEXACT, _SOLVED = 1e-9, 1e-7, 1e-4, 1e-6
_MOST_ON_STACK = 16_000
"""Numbers. CasADi's C keeps the factor there, so a larger program always goes to `qrqp`."""
_QRQP: dict[str, Any] = {
    **dict.fromkeys(("print_iter", "print_header", "print_info", "error_on_fail"), False),
    "min_lam": 1e-9,
    "dual_inf_tol": _SIGNED,
}


def either(
    test: ca.MX,
    then: Callable[..., Sequence[ca.MX]],
    otherwise: Callable[..., Sequence[ca.MX]],
    arguments: Sequence[ca.MX],
) -> list[ca.MX]:
    """Evaluates one branch only, and unlike `casadi.if_else` nothing that leads up to it again."""
    symbols = [ca.MX.sym("argument", each.sparsity()) for each in arguments]
    branches = (ca.Function("branch", symbols, [*each(*symbols)]) for each in (then, otherwise))
    return list(ca.Function.if_else("either", *branches).call([test, *arguments]))


def solution(problem: Sequence[ca.MX], duals: ca.MX, most_pivots: int) -> list[ca.MX]:
    """The step, its multipliers, and whether they are the solution.

    The problem is the Hessian, the gradient, the Jacobian and two bounds.
    Bounds and multipliers are of the variables, then of the constraints.
    """
    size, guess = problem[1].numel(), _guess(problem)

    def searched(h: ca.MX, g: ca.MX, a: ca.MX, *vectors: ca.MX) -> list[ca.MX]:
        patterns = {"h": h.sparsity(), "a": a.sparsity()}
        program = ca.conic("program", "qrqp", patterns, _QRQP | {"max_iter": most_pivots})
        sides = {"x": slice(size), "a": slice(size, None)}
        names = zip(("lb{}", "ub{}", "lam_{}0"), vectors, strict=False)
        parts = {n.format(k): v[own] for n, v in names for k, own in sides.items()}
        found = program(h=h, g=g, a=a, **parts)
        step, duals = found["x"], ca.vertcat(found["lam_x"], found["lam_a"])
        values, (low, high) = ca.vertcat(step, a @ step), vectors[:2]
        slopes = g + h @ step + (found["lam_a"].T @ a).T + found["lam_x"]
        # Its C can end without a solution and without an error.
        misses = values - ca.fmin(ca.fmax(values + duals, low), high)
        worst = ca.fmax(ca.norm_inf(misses), ca.norm_inf(slopes) / (1 + ca.norm_inf(duals)))
        return [step, duals, worst < _SOLVED]

    def guessed(left: int, *given: ca.MX) -> list[ca.MX]:
        """They end with the first multipliers, and the last guess's values and multipliers."""
        if not (guess and left):
            return searched(*given)
        sound, *found = guess(*given[:5], *given[6:])
        return either(
            sound,
            lambda *own: [own[6][:size], own[7], ca.MX(1)],
            lambda *own: guessed(left - 1, *own),
            [*given[:6], *found],
        )

    return guessed(_GUESSES, *problem, duals, ca.MX.zeros(duals.numel()), duals)


def _guess(problem: Sequence[ca.MX]) -> ca.Function | None:
    """From a guess of the values and multipliers: whether it is the solution, and the next one."""
    h, g, a, low, high = symbols = [ca.MX.sym("problem", each.sparsity()) for each in problem]
    size, values, duals = g.numel(), *(ca.MX.sym(name, low.numel()) for name in ("values", "duals"))
    x, rows, fixed = slice(size), slice(size, None), low == high
    upper = values - high + duals > 0
    held = ca.logic_or(upper, ca.logic_or(values - low + duals < 0, fixed))
    aims = ca.if_else(held, ca.if_else(upper, high, low), 0)
    solved = ca.vertcat(1 - held[x], held[rows])
    """The entries that the linear system decides."""

    def residuals(point: ca.MX) -> ca.MX:
        return ca.vertcat(g + h @ point[x] + (point[rows].T @ a).T, a @ point[x] - aims[rows])

    shifts = ca.vertcat(HELD * held[x], -_DUAL_SHIFT - HELD * (1 - held[rows]))
    matrix = _assembled(h, a, shifts)
    if matrix.sparsity().ldl(True)[0].nnz() + 2 * low.numel() > _MOST_ON_STACK:
        return None
    start = ca.vertcat(aims[x], duals[rows] * held[rows])
    before = residuals(start) * solved
    point = start - ca.solve(matrix, before, "ldl") * solved
    after = residuals(point)
    found = ca.vertcat(point[x], after[rows] + aims[rows])
    multipliers = ca.vertcat(-after[x] * held[x], point[rows])
    outside = ca.fmax(low - found, found - high) * (1 - held) > _FEASIBLE
    turned = multipliers * (1 - 2 * upper) * (1 - fixed) > _SIGNED
    accurate = ca.sumsqr(after * solved) <= _INEXACT**2 * ca.sumsqr(before) + _FEASIBLE**2
    sound = ca.logic_and(accurate, ca.sum1(outside + turned) == 0)
    return ca.Function("guess", [*symbols, values, duals], [sound, found, multipliers])


def _assembled(h: ca.MX, a: ca.MX, shifts: ca.MX) -> ca.MX:
    """The symmetric matrix, gathered at once: CasADi's sums and transposes cost twice as much.

    The Hessian has its whole diagonal.
    """
    size, height = h.size1(), a.size1()
    diagonal = ca.diag(h) + shifts[:size]
    entries = ca.vertcat(nonzeros(h), nonzeros(a), diagonal, shifts[size:])
    places = ca.DM(range(entries.numel()))
    of_h, of_a, of_shifts = ca.vertsplit(places, [0, h.nnz(), h.nnz() + a.nnz(), places.numel()])
    jacobian = ca.DM(a.sparsity(), of_a)
    sources = ca.blockcat(ca.DM(h.sparsity(), of_h), jacobian.T, jacobian, ca.DM(height, height))
    sources[ca.Sparsity.diag(size + height)] = ca.diag(of_shifts)
    return ca.sparsity_cast(entries[[*map(int, sources.nonzeros())]], sources.sparsity())
