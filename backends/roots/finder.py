"""From a model to its steady states: search, recover every variable, verify, and describe."""

import numpy as np

from modelc.backends.roots.accuracy import ErrorTape
from modelc.backends.roots.branching import Branches, solve_blocks
from modelc.backends.roots.linear import condition
from modelc.backends.roots.regions import Bounds
from modelc.backends.roots.result import Root, Roots
from modelc.backends.roots.search import Search
from modelc.backends.roots.stability import Dynamics, Stability
from modelc.backends.roots.systems import System
from modelc.ir.build import symbol
from modelc.ir.diagnostics import Diagnostic, error, listing, note, warning
from modelc.ir.evaluate import Array, Tape, Values, evaluate, stacked
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model
from modelc.ir.operators import VALUELESS
from modelc.passes.formulation.steady_state import SteadyState, steady_state
from modelc.passes.intervals.propagation import is_bounded


def find_roots(model: Model, search: Search) -> Roots:
    steady = steady_state(model)
    bounds = Bounds(steady.original)
    diagnostics = list(steady.reduced.diagnostics)
    solutions: list[Root] = []
    with np.errstate(all="ignore"):
        branches = solve_blocks(steady.reduced, search)
        if len(branches):
            _recover(steady.reduced, branches)
            diagnostics += _drop_invalid(model, steady, bounds, branches)
        continuum = tuple(dict.fromkeys(s for free in branches.free for s in free))
        branches.select(np.flatnonzero([not free for free in branches.free]))
        if len(branches):
            solutions = _describe(model, steady, bounds, branches)
    diagnostics += _conclusions(model, search, branches, continuum)
    if continuum:
        return Roots("continuum", tuple(solutions), tuple(diagnostics))
    if search.timed_out:
        return Roots("unknown", tuple(solutions), tuple(diagnostics))
    return Roots("solved" if solutions else "infeasible", tuple(solutions), tuple(diagnostics))


def _recover(reduced: Model, branches: Branches) -> None:
    values, shape = branches.values, len(branches)
    for definition in reversed(reduced.definitions):
        values[definition.symbol] = np.full(shape, evaluate(definition.value, values), float)


def _drop_invalid(
    model: Model, steady: SteadyState, bounds: Bounds, branches: Branches
) -> list[Diagnostic]:
    """Keep what satisfies the bounds, equations and assertions as they were written."""
    found, symbols, count = [], list(bounds.declared), len(branches)
    valid = np.ones(count, bool)
    if symbols:
        valid = bounds.contain(symbols, stacked((branches.values[s] for s in symbols), count).T)
    equations = steady.original.equations
    holds = ErrorTape(e.residual for e in equations)(branches.values, count, bounds.units).vanish
    for row in np.flatnonzero((~holds & valid).any(axis=1))[:1]:
        message = f"a candidate is left out because {equations[row].text} does not hold there"
        found.append(warning("root-rejected", message, equations[row].span))
    valid &= holds.all(axis=0)
    values = steady.held | branches.values
    for assertion in model.assertions:
        test = assertion.condition
        values.update((s, 0.0) for s in test.symbols if s.order)
        nodes = postorder([test])
        if assertion.initial or any(n.op in (*VALUELESS, "string", "at") for n in nodes):
            continue
        if any(s not in values for s in test.symbols):
            continue
        fails = valid & (np.asarray(Tape([test])(values)[0]) == 0)
        if fails.any():
            outcome = "left out" if assertion.fatal else "kept"
            message = f"{fails.sum()} of the solutions, {outcome}, break this: {assertion.message}"
            found.append(warning("root-rejected", message, assertion.span))
            valid &= ~(fails & assertion.fatal)
    branches.select(np.flatnonzero(valid))
    return found


def _describe(model: Model, steady: SteadyState, bounds: Bounds, branches: Branches) -> list[Root]:
    count = len(branches)
    values = steady.held | branches.values
    names = [v.name for v in model.variables.values() if v.varies and v.symbol in values]
    table = stacked((values[symbol(name)] for name in names), count).T + 0.0
    tape = ErrorTape(e.residual for e in steady.original.equations)
    residuals = tape(values, count).residuals.max(axis=0, initial=0)
    conditions = _conditions(steady.reduced, bounds, values, count)
    stabilities: list[Stability] = []
    if steady.dynamic:
        dynamics = Dynamics(steady.dynamic)
        units = np.array([bounds.units[s] for s in dynamics.symbols])
        points = stacked((values[s] for s in dynamics.symbols), count).T
        stabilities = [dynamics.stability(x, abs(x) + units) for x in points]
    return [
        Root(
            dict(zip(names, table[k].tolist(), strict=True)),
            float(residuals[k]),
            conditions[k],
            *(stabilities[k] if stabilities else ()),
        )
        for k in _order(table)
    ]


def _order(table: Array) -> list[int]:
    """By the first variable in which solutions differ by more than rounding."""
    ranks = []
    for column in table.T:
        levels = np.sort(column)
        gaps = np.diff(levels) > 1e-7 * (abs(levels[1:]) + 1e-3 * abs(levels).max())
        ranks.append(np.searchsorted(levels[1:][gaps], column, "right"))
    return [int(k) for k in np.lexsort(ranks[::-1])] if ranks else [0]


def _conditions(reduced: Model, bounds: Bounds, values: Values, count: int) -> list[float]:
    """Variables are scaled by their bounds or else by their size, and rows to one length."""
    symbols = [v.symbol for v in reduced.of_kind("unknown")]
    if not symbols:
        return [1.0] * count
    system = System.of([e.residual for e in reduced.equations], symbols, [])
    pattern, points = system.jacobian, stacked((values[s] for s in symbols), count).T
    boxes = [bounds.declared[s] for s in symbols]
    widths = np.array([box.hi - box.lo if is_bounded(box) else 0.0 for box in boxes])
    sizes = np.where(widths > 0, widths, abs(points) + [bounds.units[s] for s in symbols])
    slopes = system(points, np.empty((count, 0)))[1] * sizes[:, pattern.columns]
    slopes /= pattern.row_sums(abs(slopes))[:, pattern.rows]
    return [condition(pattern.sparse(each)) for each in slopes]


def _conclusions(
    model: Model, search: Search, branches: Branches, continuum: tuple[Expr, ...]
) -> list[Diagnostic]:
    found = []
    if continuum:
        message = (
            f"there is a continuum of solutions, along which {listing(s.name for s in continuum)} "
            "can change: the equations are dependent or too few there, as where a quantity is "
            "conserved; only isolated solutions are listed"
        )
        found.append(error("continuum", message, model.variables[continuum[0].name].span))
    elif free := branches.saw_continuum:
        message = (
            f"the equations for {listing(s.name for s in free)} hold on a whole range, but the "
            "samples of it fail later equations or bounds; a narrow part of it may not"
        )
        found.append(warning("search-unsettled", message, model.variables[free[0].name].span))
    for block in branches.unsettled[:1]:
        message = (
            f"the largest sample still gave new solutions for "
            f"{listing(s.name for s in block.variables)}; raise --samples or narrow the bounds"
        )
        found.append(warning("search-unsettled", message, block.equations[0].span))
    if search.timed_out:
        found.append(warning("time-limit", "the time limit ended the search; there may be more"))
    elif not len(branches) and not continuum:
        message, span = "no solution was found within the bounds", None
        if end := branches.dead_end:
            span, names = end.equations[0].span, listing(s.name for s in end.variables)
            message += f" for {names}" if names else f": {end.equations[0].text} cannot hold"
        found.append(error("no-solution", message, span))
    message = "the search is by sampling, and is not a proof that no other solution exists"
    return [*found, note("not-a-proof", message)]
