"""The algebraic equations that hold when nothing changes, and the order in which to solve them."""

import math
from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import TIME, ZERO, Substitution, const, div, neg
from modelc.ir.diagnostics import Diagnostic, InputError, listing, warning
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.ir.model import Equation, Model, Variable
from modelc.ir.operators import VALUELESS
from modelc.ir.parameters import attribute, ordered_parameters, parameter_values, value_expression
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.dulmage_mendelsohn import decompose, transpose
from modelc.passes.graph.matching.maximum import maximum_matching
from modelc.passes.intervals.bounds import limits, nominal
from modelc.passes.simplification.discrete import inline_discrete
from modelc.passes.simplification.parameters import fold_parameters, for_simulation
from modelc.passes.simplification.simplify import simplify
from modelc.passes.simplification.solvable import require_computable, require_finite_parameters
from modelc.passes.structure.blocks import Block, incidence, sort_blocks


class SteadyState(NamedTuple):
    """The models have numbers in place of parameters, inputs and time, in their bounds too."""

    held: Values
    """The parameters, the inputs and time."""
    dynamic: Model | None
    """Simplified, but with its derivatives. None if it has none."""
    original: Model
    """Every equation as written, with the derivatives at zero."""
    reduced: Model
    """`original`, simplified. Its definitions give the other variables."""


def steady_state(model: Model) -> SteadyState:
    """Inputs are held at their start values. Initial equations count only if all in parameters."""
    model = for_simulation(model)
    values, guessed = _parameters(model)
    model = replace(model, initial_equations=())
    require_finite_parameters(model, values)
    held = {v.symbol: attribute(v.start, values, 0.0) for v in model.of_kind("input")}
    held[TIME] = model.experiment.start or 0.0
    used = dict.fromkeys(s for e in model.equations for s in e.residual.symbols)
    diagnostics = (*model.diagnostics, *_caveats(model, used, held[TIME], guessed))
    unknowns = {
        v.name: _with_numbers(v, values) for v in model.of_kind("unknown") if v.type != "String"
    }
    fix = Substitution(
        {s: const(value) for s, value in held.items()}
        | {s: ZERO for s in used if s.order and s.name not in unknowns}
    )
    frozen = fold_parameters(model, values, values).mapped(fix)
    frozen = replace(frozen, variables=unknowns, diagnostics=diagnostics)
    original = frozen.mapped(Substitution((s, ZERO) for s in used if s.order))
    reduced = simplify(inline_discrete(original))
    require_computable(reduced)
    dynamic = simplify(inline_discrete(frozen)) if frozen.states else None
    return SteadyState(values | held, dynamic, original, reduced)


def steady_blocks(model: Model) -> list[Block]:
    """Blocks in an order in which they can be solved, whether or not the system is square.

    Overdetermined blocks come first, and the underdetermined part is the last block.
    """
    equations, unknowns = model.equations, [v.symbol for v in model.of_kind("unknown")]
    rows = incidence(equations, unknowns)
    over, square, under = decompose(rows, len(unknowns), maximum_matching(rows, len(unknowns)))
    blocks = []
    for group in _connected([rows[r] for r in over.rows], len(unknowns)):
        members = [over.rows[k] for k in group]
        columns = sorted({c for r in members for c in rows[r]})
        blocks.append(
            Block(tuple(equations[r] for r in members), tuple(unknowns[c] for c in columns))
        )
    blocks += sort_blocks(
        [equations[r] for r in square.rows], [unknowns[c] for c in square.columns]
    )
    if under.columns:
        left = tuple(equations[r] for r in under.rows) or (Equation(ZERO, ZERO),)
        blocks.append(Block(left, tuple(unknowns[c] for c in under.columns)))
    return blocks


def _connected(rows: list[list[int]], columns: int) -> list[list[int]]:
    """The rows in groups that share no column: the strong components of a symmetric graph."""
    links = [{r} for r in range(len(rows))]
    for users in transpose(rows, columns):
        for user in users:
            links[user].add(users[0])
            links[users[0]].add(user)
    return block_triangular([sorted(near) for near in links], len(rows), range(len(rows)))


def _parameters(model: Model) -> tuple[Values, list[Variable]]:
    """The parameters' values, and those with `fixed = false` that were left at their guesses."""
    solved: dict[str, float] = {}
    unfixed = {v.symbol: v for v in model.of_kind("parameter") if v.solved_for and not v.binding}
    while True:
        values, count = parameter_values(model, solved), len(solved)
        unsure = set(unfixed)
        for v in ordered_parameters(model):
            if v.name not in solved and not unsure.isdisjoint(value_expression(v).symbols):
                unsure.add(v.symbol)
        for equation in model.initial_equations:
            left = [s for s in equation.residual.symbols if s in unsure or s not in values]
            if len(left) != 1 or left[0] not in unfixed:
                continue
            parts = split_affine(equation.residual, left[0])
            if parts and all(node.op not in VALUELESS for node in postorder(parts)):
                value = evaluate(div(neg(parts[1]), parts[0]), values)
                if math.isfinite(value):
                    solved[unfixed.pop(left[0]).name] = value
        if len(solved) == count:
            return values, list(unfixed.values())


def _with_numbers(variable: Variable, values: Values) -> Variable:
    low, high = limits(variable, values)
    if not low <= high:
        message = f"{variable.name} has min = {low:g}, which is not below its max = {high:g}"
        raise InputError.at(variable.span, "bounds", message)
    return replace(
        variable,
        min=const(low) if low > -math.inf else None,
        max=const(high) if high < math.inf else None,
        nominal=variable.nominal and const(nominal(variable, values)),
        start=None,
        fixed=None,
    )


def _caveats(
    model: Model, used: dict[Expr, None], time: float, guessed: list[Variable]
) -> list[Diagnostic]:
    found = []
    if TIME in used:
        span = next(e.span for e in model.equations if TIME in e.residual.symbols)
        message = f"the equations depend on time, which is held at {time:g}"
        found.append(warning("time-held", message, span))
    needed = set(used)
    for v in reversed(ordered_parameters(model)):
        if v.symbol in needed:
            needed.update(value_expression(v).symbols)
    if unfixed := [v for v in guessed if v.symbol in needed]:
        message = (
            f"no initial equation gives {listing(v.name for v in unfixed)} explicitly from other "
            "parameters, so the start value is used; --set gives another"
        )
        found.append(warning("parameter-held", message, unfixed[0].span))
    return found
