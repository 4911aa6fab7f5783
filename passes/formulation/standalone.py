"""Prepares models for files, whose readers cannot go back and compile again as a solver does."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from modelc.ir.build import TIME
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, Equation, Model
from modelc.ir.parameters import value_expression
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.intervals.bounds import INFINITE, bound_constraints


def parameters_behind(model: Model, symbols: Iterable[Expr]) -> set[Expr]:
    """The known parameters among the symbols, and all that their values depend on."""
    known = {v.symbol: v for v in model.of_kind("parameter") if not v.solved_for}
    found: set[Expr] = set()
    stack = list(symbols)
    while stack:
        if (s := stack.pop()) in known and s not in found:
            found.add(s)
            stack += value_expression(known[s]).symbols
    return found


def with_final(model: Model, folded: Iterable[Expr]) -> Model:
    """Parameters whose values were written into the equations can no longer be set."""
    final = parameters_behind(model, folded)
    variables = {
        name: replace(v, final=True) if v.symbol in final else v
        for name, v in model.variables.items()
    }
    return replace(model, variables=variables)


def guarded(model: Model, values: Values, reduce: Callable[[Model], Reduction]) -> Reduction:
    """A reduction in whose problem the bounds of the eliminated variables are constraints.

    A bounded variable is not deferred, and neither is a nonlinear block without a formula, whose
    equations may have no solution.
    """
    first = reduce(model)
    if model.optimization is None:
        return first
    deferred = set(first.deferred)
    implicit = [
        s
        for torn in first.blocks
        if torn.block in deferred and not torn.block.linear
        for s in torn.tearing_variables
    ]
    bounds = {
        s: [c for c in bound_constraints(model.variables[s.name]) if _is_finite(c, values)]
        for s in model.unknowns
        if not s.order
    }
    wanted = [*implicit, *(s for block in first.deferred for s in block.variables if bounds.get(s))]
    # A constraint that mentions a variable is what keeps it from being deferred.
    mentions = [Constraint(s, "<=", TIME) for s in wanted]
    reduction = reduce(_constrained(model, mentions)) if mentions else first
    lost = (c for pivot in reduction.assignments for c in bounds.get(pivot.variable, ()))
    return replace(reduction, model=_constrained(model, lost))


def _is_finite(bound: Constraint, values: Values) -> bool:
    return bool(abs(evaluate(bound.rhs, values)) < INFINITE)


def _constrained(model: Model, constraints: Iterable[Constraint]) -> Model:
    problem = model.optimization
    assert problem is not None
    more = replace(problem, constraints=(*problem.constraints, *constraints))
    return replace(model, optimization=more)


def sorted_model(reduction: Reduction) -> Model:
    """The equations in BLT order, with each eliminated variable alone on the left of its own.

    The description of each algebraic variable ends with what became of it.
    """
    model, taken = reduction.model, {p.equation: p for p in reduction.assignments}
    equations: list[Equation] = []
    for torn in reduction.blocks:
        pivots = [p for p in torn.pivots if p.equation in taken]
        equations += (p.equation.rewritten(p.variable, p.assignment.value) for p in pivots)
        equations += (e for e in torn.block.equations if e not in taken)
    treatments = {s: "deferred" for block in reduction.deferred for s in block.variables}
    treatments |= {p.variable: "eliminated" for p in reduction.assignments}
    treatments |= {s: f"kept: {reason}" for s, reason in reduction.kept.items()}
    variables = {
        name: replace(v, description=f"{v.description} [{treatments[v.symbol]}]".lstrip())
        if v.symbol in treatments
        else v
        for name, v in model.variables.items()
    }
    return replace(model, variables=variables, equations=tuple(equations))
