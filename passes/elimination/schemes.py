"""Sparsity-preserving elimination: schemes 0 to 4 of Magnusson and Åkesson."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.ir.model import Equation, Model
from modelc.passes.elimination import defaults
from modelc.passes.elimination.conditioning import LARGEST_GROWTH, ErrorGrowth
from modelc.passes.elimination.density import Density
from modelc.passes.elimination.iteration_cost import Load, load_of
from modelc.passes.elimination.pivots import Pivot, PivotRule, Trust
from modelc.passes.elimination.tearing import TornBlock, solve_scalar, tear_block
from modelc.passes.structure.blocks import Block
from modelc.passes.structure.initial import initial_conditions

_AUTOMATIC_TOLERANCES = (2.0, 5.0, 15.0, 40.0, 150.0, 1000.0)
_HOPELESS = 1.2
"""Of the least cost so far."""


@dataclass(frozen=True)
class EliminationOptions:
    scheme: int = defaults.SCHEME
    mu: float | None = defaults.MU
    """None chooses it by the predicted cost of an iteration."""
    measure: str = defaults.MEASURE
    tearing: str = defaults.TEARING
    proven_pivots: bool = False
    time_limit: float = defaults.TIME_LIMIT
    """Seconds for the exact tearing of each loop."""
    for_integrator: bool = False
    """Also solve for derivatives, and take no chance on a pivot inside a loop."""

    @property
    def tolerance(self) -> float:
        mu = math.inf if self.mu is None else self.mu
        return (-math.inf, math.inf, math.inf, mu, mu)[self.scheme]

    @property
    def tears(self) -> bool:
        return self.scheme in (2, 4)


@frozen
class Reduction:
    """A DAE as ordered assignments and the equations that are left. Nothing is substituted."""

    model: Model
    tolerance: float
    blocks: list[TornBlock]
    assignments: list[Pivot] = field(default_factory=list)
    residuals: list[Equation] = field(default_factory=list)
    kept: dict[Expr, str] = field(default_factory=dict)
    """The unknowns of the residuals, each with the reason why it stays."""
    deferred: list[Block] = field(default_factory=list)
    """What nothing in the problem depends on: solved afterwards."""
    density: dict[Expr, int] = field(default_factory=dict)

    @property
    def algebraic(self) -> list[Expr]:
        return [s for s in self.kept if not s.order]

    @cached_property
    def load(self) -> Load:
        return load_of(self.assignments, self.residuals, _counted(self.model))

    def counts(self) -> dict[str, int]:
        """Aliases and static variables, which every scheme removes, are not among these."""
        states, algebraic = len(self.model.states), len(self.algebraic)
        return {
            "states": states,
            "inputs": len(self.model.of_kind("input")),
            "algebraic": algebraic,
            "eliminated": len(self.model.orders) - states - algebraic,
        }


def eliminate(
    model: Model,
    blocks: Sequence[Block],
    guess: Values,
    options: EliminationOptions,
    keep: Mapping[Expr, str],
    wanted: Iterable[Expr] = (),
) -> Reduction:
    """`keep` gives the variables that must stay, with the reasons; `guess` tests the pivots.

    The `wanted` variables may be eliminated, but are not put off until afterwards.
    """
    pinned = dict(keep)
    if not options.for_integrator:
        pinned |= {s: "a derivative" for s in model.unknowns if s.order}
    if options.tolerance == -math.inf:
        reason = f"scheme {options.scheme} eliminates nothing"
        pinned = dict.fromkeys(model.unknowns, reason) | pinned
    needed = _needed(model, blocks, [*pinned, *wanted], options)
    counted = _counted(model)
    rule = PivotRule(model, guess, options.tears, options.proven_pivots)
    torn_blocks = [_torn(block, rule, pinned, options) for block in blocks]
    equations = [e for block in blocks if block in needed for e in block.equations]

    def reduced(tolerance: float, earlier: Reduction | None = None) -> Reduction:
        """Loops are torn anew at the variables that an `earlier` one could not eliminate."""
        own, forced = torn_blocks, pinned
        if earlier:
            pivots = (p.variable for torn in earlier.blocks for p in torn.pivots)
            forced = {s: earlier.kept[s] for s in pivots if s in earlier.kept} | pinned
            own = [
                _torn(t.block, rule, forced, options)
                if any(p.variable in forced for p in t.pivots)
                else t
                for t in earlier.blocks
            ]
        result = Reduction(model, tolerance, own)
        density = Density(equations, counted, options.measure) if math.isfinite(tolerance) else None
        for torn in own:
            if torn.block not in needed:
                result.deferred.append(torn.block)
                continue
            for s in torn.tearing_variables:
                result.kept[s] = forced.get(s) or _why_unsolved(torn.block, rule, options)
            taken = _take_pivots(torn, density, rule, options.measure, result)
            result.residuals.extend(e for e in torn.block.equations if e not in taken)
        return result

    if options.mu is not None or options.scheme < 3:
        return reduced(options.tolerance)
    return _cheapest(reduced)


def _cheapest(reduced: Callable[[float, Reduction | None], Reduction]) -> Reduction:
    """A variable that is kept cuts its loop too, and may make a tearing variable needless."""
    best = None
    for tolerance in _AUTOMATIC_TOLERANCES:
        found = reduced(tolerance, None)
        best = found if not best or found.load.cost < best.load.cost else best
        refused = max(found.density.values(), default=0) > tolerance
        if not refused or found.load.cost > _HOPELESS * best.load.cost:
            break
    assert best is not None
    cut = any(p.variable in best.kept for t in best.blocks if t.tearing_variables for p in t.pivots)
    return min(best, reduced(best.tolerance, best), key=lambda r: r.load.cost) if cut else best


def _counted(model: Model) -> set[Expr]:
    moving = (v.symbol for v in model.variables.values() if v.varies or v.solved_for)
    return {*model.unknowns, *model.states, *moving}


def _needed(
    model: Model, blocks: Sequence[Block], roots: Iterable[Expr], options: EliminationOptions
) -> set[Block]:
    wanted = {*roots, *(s for s in model.unknowns if s.order)}
    if not options.for_integrator:
        if model.optimization is None:
            return set(blocks)
        used = model.optimization.expressions() + [e.residual for e in initial_conditions(model)]
        wanted.update(s for expression in used for s in expression.symbols)
    needed = set()
    for block in reversed(blocks):
        if not wanted.isdisjoint(block.variables):
            needed.add(block)
            wanted.update(s for e in block.equations for s in e.residual.symbols)
    return needed


def _torn(
    block: Block, rule: PivotRule, pinned: Mapping[Expr, str], options: EliminationOptions
) -> TornBlock:
    if len(block.variables) == 1:
        return solve_scalar(block, rule, pinned)
    if not options.tears:
        return TornBlock(block, [])

    def preference(s: Expr) -> float:
        """Iterate on what the user has bounded or given a start value."""
        variable = rule.model.variables[s.name]
        return (variable.start is not None) + 0.5 * bool(variable.min or variable.max)

    daring = Trust.PARAMETRIC if options.for_integrator else Trust.ALONG_GUESS
    return tear_block(block, rule, pinned, preference, options.tearing, options.time_limit, daring)


def _take_pivots(
    torn: TornBlock, density: Density | None, rule: PivotRule, measure: str, into: Reduction
) -> set[Equation]:
    """Eliminate by each pivot that keeps the DAE sparse and accurate; return their equations."""
    errors = ErrorGrowth(torn.block, rule) if len(torn.block.variables) > 1 else None
    taken = set()
    for pivot in torn.pivots:
        equation, variable = pivot.equation, pivot.variable
        if density:
            into.density[variable] = density.measure(equation, variable)
        if (mu := into.density.get(variable, 0)) > into.tolerance:
            into.kept[variable] = f"too dense: {measure} {mu} > {into.tolerance:g}"
        elif errors and (growth := errors.growth(pivot)) > LARGEST_GROWTH:
            into.kept[variable] = f"cuts a chain that would amplify errors {growth:.0e} times"
        else:
            if density:
                density.eliminate(equation, variable)
            if errors:
                errors.eliminate(variable)
            into.assignments.append(pivot)
            taken.add(equation)
    return taken


def _why_unsolved(block: Block, rule: PivotRule, options: EliminationOptions) -> str:
    size = len(block.variables)
    if size > 1:
        if options.tears:
            return f"a tearing variable of a loop of {size} equations"
        return f"in a loop of {size} equations, which scheme {options.scheme} does not tear"
    lenient = PivotRule(rule.model, rule.guess, rule.nonlinear, proven_only=False)
    if lenient.pivot(block.equations[0], block.variables[0]):
        if options.proven_pivots:
            return "its solution is not proven safe within the bounds"
    elif not block.linear:
        return "its equation is nonlinear in it"
    return "solving for it would divide by something that can be zero"
