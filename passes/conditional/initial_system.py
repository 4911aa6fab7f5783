"""Warns where the initial system of a nonsingular model is over- or under-determined."""

from typing import NamedTuple

from modelc.ir.build import TIME, TRUE, ZERO, and_, const, neg, opaque, relation, symbol
from modelc.ir.diagnostics import Diagnostic, listing, note, warning
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import nonlinear_symbols
from modelc.ir.model import Equation
from modelc.passes.conditional.system import System
from modelc.passes.graph.dulmage_mendelsohn import decompose
from modelc.passes.graph.guarded import common_edges, edges_in, has_perfect_matching
from modelc.passes.graph.logic import ALWAYS, State
from modelc.passes.graph.matching import UNMATCHED, augment, inverse, maximum_matching
from modelc.passes.graph.offsets import offsets
from modelc.passes.graph.sat import StateFinder
from modelc.passes.graph.state_search import search
from modelc.passes.initial import fixed_start

_MOST_LISTED = 10


class _Row(NamedTuple):
    equation: Equation
    guards: dict[Expr, int]


def initial_faults(system: System, deadline: float) -> list[Diagnostic]:
    """The faults in one state that is possible at the start, if any has some."""
    stated = _initial_conditions(system)
    differentiated = any(order for row in system.edges for _, order, _ in row)
    if not (stated or differentiated or system.initial_parameters):
        return []
    guards = [*system.symbols, *(row.guards for row in stated)]
    if all(guard == ALWAYS for row in guards for guard in row.values()):
        return _InitialSystem(system, stated, {ALWAYS}).faults
    starting = system.conditions.literal(_at_the_start(system))
    logic = system.conditions.constrain().copy()
    logic.facts.append([starting])
    state = StateFinder(logic, deadline).find()
    assert state, "time and initial() are free"
    first = _InitialSystem(system, stated, state)
    rows = first.completed
    if first.faults or has_perfect_matching(common_edges(rows), len(rows)):
        return first.faults
    other = search(rows, len(rows), logic, deadline)
    return _InitialSystem(system, stated, other).faults if other else []


def _at_the_start(system: System) -> Expr:
    model = system.model
    now = relation("eq", TIME, const(model.experiment.start or 0.0))
    return and_(opaque("initial"), TRUE if model.optimization else now)


def _initial_conditions(system: System) -> list[_Row]:
    """The initial equations, and the fixed start values but for equal ones on aliases."""
    fixed: dict[tuple[Expr, Expr], _Row] = {}
    for v in system.model.of_kind("unknown"):
        if v.fixed:
            root, sign = system.conditions.aliases.find(v.symbol)
            start = v.start or ZERO
            target = v.symbol if v.continuous else opaque("pre", v.symbol)
            key = (root if v.continuous else target), start if sign > 0 else neg(start)
            fixed.setdefault(
                key, _Row(fixed_start(v), {target: ALWAYS} | system.occurrences(start))
            )
    written = [_Row(e, system.occurrences(e.residual)) for e in system.model.initial_equations]
    return [*fixed.values(), *written]


class _InitialSystem:
    """The equations, differentiated as often as one state needs, and the initial conditions.

    Its unknowns are the variables with their derivatives and the unknown parameters. `pre(x)`
    may be determined too, but takes its start value if it is not.
    """

    def __init__(self, system: System, stated: list[_Row], state: State) -> None:
        self.system = system
        c, d = offsets(system.signature(state), len(system.names))
        model = system.model
        needed = [v.symbol for v in model.variables.values() if v.solved_for]
        needed += [symbol(x, k) for x, n in zip(system.names, d, strict=True) for k in range(n + 1)]
        self.rows = [
            row
            for equation, guards, times in zip(system.equations, system.symbols, c, strict=True)
            for row in self._differentiated(equation, guards, times)
        ]
        self.first_stated = len(self.rows)
        self.rows += stated
        self.symbols = list(dict.fromkeys([*needed, *(s for row in self.rows for s in row.guards)]))
        column = {s: k for k, s in enumerate(self.symbols)}
        guarded = [{column[s]: guard for s, guard in row.guards.items()} for row in self.rows]

        edges = edges_in(guarded, state)
        essential = [[k for k in row if k < len(needed)] for row in edges]
        column_of = maximum_matching(essential, len(needed))
        under = decompose(essential, len(needed), column_of).underdetermined
        row_of = inverse(column_of, len(column))
        for row in range(len(edges)):
            if column_of[row] == UNMATCHED:
                augment(edges, row, column_of, row_of)
        self.faults = []
        if surplus := column_of.count(UNMATCHED):
            over = decompose(edges, len(column), column_of).overdetermined
            self.faults += self._overdetermined(surplus, over.rows)
        if under.columns and not model.optimization:
            missing = len(under.columns) - len(under.rows)
            self.faults.append(self._underdetermined(missing, under.columns))
        self.completed = guarded + [{k: ALWAYS} for k, row in enumerate(row_of) if row == UNMATCHED]
        """With a start value for each symbol that is left open."""

    def _differentiated(
        self, equation: Equation, guards: dict[Expr, int], times: int
    ) -> list[_Row]:
        system = self.system
        assigned = (
            system.model.variables.get(equation.lhs.name) if equation.lhs.op == "symbol" else None
        )
        discrete = assigned is not None and not assigned.continuous
        if discrete and any(node.value == "when" for node in postorder([equation.rhs])):
            rows = [_Row(equation, guards | {opaque("pre", equation.lhs): ALWAYS})]
        else:
            rows = [_Row(equation, guards)]
        if not times:
            return rows
        variables = system.model.variables
        varying = {s for s in equation.residual.symbols if s is TIME or variables[s.name].varies}
        nonlinear = nonlinear_symbols(equation.residual, varying | guards.keys())
        either = system.conditions.logic.either
        for _ in range(times):
            derivative = {s: guard for s, guard in guards.items() if s in nonlinear}
            for s, guard in guards.items():
                if s.op == "symbol" and s.name in system.column:
                    higher = symbol(s.name, s.order + 1)
                    derivative[higher] = either(derivative.get(higher, -ALWAYS), guard)
                    if s in nonlinear:
                        nonlinear.add(higher)
            guards = derivative
            rows.append(_Row(equation, guards))
        return rows

    def _overdetermined(self, surplus: int, rows: list[int]) -> list[Diagnostic]:
        stated = [self.rows[row].equation for row in rows if row >= self.first_stated]
        message = (
            f"the initial system is over-determined: {surplus} too many among "
            f"{listing(e.text for e in stated)}"
        )
        code = "initial-overdetermined"
        found = [warning(code, message, stated[-1].span if stated else None)]
        return found + [
            note(code, f"also fixes {e.text}", e.span) for e in stated[:-1][:_MOST_LISTED]
        ]

    def _underdetermined(self, missing: int, columns: list[int]) -> Diagnostic:
        model = self.system.model
        open_ = [self.symbols[k] for k in columns if not self.symbols[k].order]
        names = [s.name for s in open_ if model.orders.get(s.name, 1)] or [s.name for s in open_]
        message = (
            f"the initial system is under-determined: it lacks {missing} "
            f"condition{'s' * (missing != 1)} on {listing(names)}, so start values will be used"
        )
        span = model.variables[names[0]].span if names else None
        return warning("initial-underdetermined", message, span)
