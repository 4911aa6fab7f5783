"""Sorts a reduced problem's equations and constraints by the part that they play in the NLP."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from modelc.ir.build import TIME
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Equation, Optimization
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.lifting import LIFTED
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.graph.matching.dulmage_mendelsohn import decompose
from modelc.passes.graph.matching.maximum import maximum_matching
from modelc.passes.structure.blocks import incidence
from modelc.passes.structure.initial import initial_conditions, sort_conditions

Relation = Equation | Constraint


class Roles(NamedTuple):
    movable: set[Expr]
    """The symbols that the NLP's variables can change."""
    along: list[Relation]
    """Rows at every point."""
    once: list[Relation]
    pinned: dict[Expr, Equation]
    """Initial conditions that give a variable a number: its bounds at the start meet."""
    unmoved: list[Constraint]
    """No rows, because nothing can change them; they are only tested."""
    redundant: list[Equation]
    """Initial conditions that the others imply or contradict; they too are only tested."""
    extended: list[Expr]
    """The inputs whose polynomials give their values at an opening."""


def assign_roles(reduction: Reduction, decided: Sequence[Expr], recorded: Container[Expr]) -> Roles:
    model, pivots = reduction.model, reduction.assignments
    unknowns = [s for s in decided if s not in recorded]
    movable = set(unknowns)
    pinnable = {s for s in unknowns if not s.order and model.variables[s.name].kind == "unknown"}
    if not movable.isdisjoint((START_TIME, FINAL_TIME)):
        movable.add(TIME)
    for pivot in pivots:
        if not movable.isdisjoint(pivot.assignment.value.symbols):
            movable.add(pivot.variable)

    states = set(model.states)  # a condition on a state is regular whatever the values are
    conditions = sort_conditions(
        [*reduction.residuals, *(p.equation for p in pivots)],
        sorted(initial_conditions(model), key=lambda c: c.lhs not in states),
        [*unknowns, *(p.variable for p in pivots)],
        (),
    )
    roles = Roles(movable, list(reduction.residuals), [], {}, [], conditions.redundant, [])
    known = {v.symbol for v in model.of_kind("parameter") if not v.solved_for}
    for condition in conditions.needed:
        if condition.lhs in pinnable and known.issuperset(condition.rhs.symbols):
            roles.pinned[condition.lhs] = condition
        else:
            roles.once.append(condition)
    for constraint in model.optimization.constraints if model.optimization else ():
        if movable.isdisjoint(constraint.residual.symbols):
            roles.unmoved.append(constraint)
        else:
            path = varies_along_path(constraint.residual, model)
            (roles.along if path else roles.once).append(constraint)
    inputs = [s for s in unknowns if model.variables[s.name].kind == "input"]
    determined = _determined(reduction, roles.along, inputs)
    determined.update(each.signal for each in (model.optimization or Optimization()).delays)
    roles.extended.extend(
        s for s in inputs if s not in determined and not s.name.startswith(LIFTED)
    )
    return roles


def _determined(reduction: Reduction, along: Sequence[Relation], inputs: list[Expr]) -> set[Expr]:
    """The inputs that equality constraints leave no freedom at any instant."""
    equalities = [r for r in along if isinstance(r, Constraint) and r.relation == "="]
    if not equalities:
        return set()
    model = reduction.model
    unknowns = [*model.unknowns, *inputs]
    rows = incidence([*model.equations, *(Equation(c.lhs, c.rhs) for c in equalities)], unknowns)
    loose = decompose(rows, len(unknowns), maximum_matching(rows, len(unknowns)))[2]
    return set(inputs).difference(unknowns[k] for k in loose.columns)
