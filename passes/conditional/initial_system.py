"""Warns where the initial system of a nonsingular model is over- or under-determined.

Its rows are the equations, differentiated as often as the index needs, and the initial
conditions. Its unknowns are the variables with their derivatives, and the unknown parameters.
`pre(x)` may be determined too, but takes its start value if it is not. A condition on unknowns,
such as whether a limiter is saturated, is solved for as well: it takes no edge away.
"""

from typing import NamedTuple

from modelc.ir.build import TIME, ZERO, deferred, neg, symbol
from modelc.ir.diagnostics import Diagnostic, listing, note, warning
from modelc.ir.expr import Expr
from modelc.ir.linearity import nonlinear_symbols
from modelc.ir.model import Equation
from modelc.passes.conditional.states import describe, state_text
from modelc.passes.conditional.system import System
from modelc.passes.graph.conditional.guarded import common_edges, edges_in, has_perfect_matching
from modelc.passes.graph.conditional.logic import ALWAYS, NEVER, State
from modelc.passes.graph.conditional.sat import StateFinder, check_deadline
from modelc.passes.graph.conditional.state_search import search
from modelc.passes.graph.matching.dulmage_mendelsohn import Part, decompose
from modelc.passes.graph.matching.maximum import UNMATCHED, augment, inverse, maximum_matching
from modelc.passes.graph.matching.offsets import offsets
from modelc.passes.structure.initial import fixed_start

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
        return _InitialSystem(system, stated, {ALWAYS}, set(), deadline).faults
    conditions = system.conditions
    starting = conditions.starting()
    finder = StateFinder(conditions.constrain(), deadline)
    state, imposed = finder.find(starting), conditions.imposed_atoms()
    assert state, "the facts about conditions always allow a start"
    first = _InitialSystem(system, stated, state, imposed, deadline)
    if first.faults:
        return first.faults
    logic = conditions.logic.copy()
    logic.facts.append([starting])
    relaxed = logic.relaxed(imposed)
    rows = [{k: relaxed[guard] for k, guard in row.items()} for row in first.completed]
    if has_perfect_matching(common_edges(rows), len(rows)):
        return []
    other = search(rows, len(rows), logic, deadline)
    return _InitialSystem(system, stated, other, imposed, deadline).faults if other else []


def _initial_conditions(system: System) -> list[_Row]:
    """The initial equations, and the fixed start values but for equal ones on aliases."""
    fixed: dict[tuple[Expr, Expr], _Row] = {}
    for v in system.model.of_kind("unknown"):
        if v.fixed:
            root, sign = system.conditions.aliases.find(v.symbol)
            start = v.start or ZERO
            target = v.symbol if v.continuous else deferred("pre", v.symbol)
            row = _Row(fixed_start(v), {target: ALWAYS} | system.occurrences(start))
            fixed.setdefault(
                (root if v.continuous else target, start if sign > 0 else neg(start)), row
            )
    written = [_Row(e, system.occurrences(e.residual)) for e in system.model.initial_equations]
    return [*fixed.values(), *written]


def _offsets(system: System, stated: list[_Row], state: State) -> tuple[list[int], list[int]]:
    """Pryce's offsets, raised so that the derivatives in the initial conditions exist."""
    wanted: dict[int, int] = {}
    for s in (s for row in stated for s in row.guards if s.op == "symbol" and s.order):
        if (k := system.column.get(s.name)) is not None:
            wanted[k] = max(s.order, wanted.get(k, 0))
    size = len(system.names)
    c, d = offsets([*system.signature(state), wanted | {size: 0}], size + 1)
    return c[:size], d[:size]


def _with_derivatives(system: System, row: _Row, times: int) -> list[_Row]:
    equation, guards = row
    variables = system.model.variables
    if equation.lhs.op == "symbol" and _is_when(equation.rhs):  # it holds its value at the start
        row = _Row(equation, guards | {deferred("pre", equation.lhs): ALWAYS})
    rows = [row]
    if not times:
        return rows
    varying = {s for s in equation.residual.symbols if s is TIME or variables[s.name].varies}
    nonlinear = nonlinear_symbols(equation.residual, varying | guards.keys())
    either = system.conditions.logic.either
    for _ in range(times):
        derivative = {s: guard for s, guard in guards.items() if s in nonlinear}
        for s, guard in guards.items():
            if s.op == "symbol" and s.name in system.column:
                higher = symbol(s.name, s.order + 1)
                derivative[higher] = either(derivative.get(higher, NEVER), guard)
                if s in nonlinear:
                    nonlinear.add(higher)
        guards = derivative
        rows.append(_Row(equation, guards))
    return rows


def _is_when(value: Expr) -> bool:
    while value.op == "if":
        value = value.args[1 if value.args[1].op == "when" else 2]
    return value.op == "when"


class _InitialSystem:
    def __init__(
        self, system: System, stated: list[_Row], state: State, imposed: set[int], deadline: float
    ) -> None:
        self.system, model = system, system.model
        c, d = _offsets(system, stated, state)
        needed = [v.symbol for v in model.variables.values() if v.solved_for]
        needed += [symbol(x, k) for x, n in zip(system.names, d, strict=True) for k in range(n + 1)]
        self.rows: list[_Row] = []
        for equation, guards, times in zip(system.equations, system.symbols, c, strict=True):
            check_deadline(deadline)
            self.rows += _with_derivatives(system, _Row(equation, guards), times)
        self.first_stated = len(self.rows)
        self.rows += stated
        self.symbols = list(dict.fromkeys([*needed, *(s for row in self.rows for s in row.guards)]))
        column = {s: k for k, s in enumerate(self.symbols)}
        self.guarded = [{column[s]: guard for s, guard in row.guards.items()} for row in self.rows]
        self.state = {ALWAYS, *(atom if atom in state else -atom for atom in imposed)}
        system.conditions.logic.settle(self.state)

        edges = edges_in(self.guarded, self.state)
        essential = [[k for k in row if k < len(needed)] for row in edges]
        column_of = maximum_matching(essential, len(needed))
        under = decompose(essential, len(needed), column_of).underdetermined
        row_of = inverse(column_of, len(column))
        for row in range(len(edges)):
            if column_of[row] == UNMATCHED:
                check_deadline(deadline)
                augment(edges, row, column_of, row_of)
        self.faults = []
        if UNMATCHED in column_of:
            self.faults += self._too_many(decompose(edges, len(column), column_of).overdetermined)
        if under.columns and not model.optimization:
            self.faults.append(self._too_few(under))
        left_open = [k for k, row in enumerate(row_of) if row == UNMATCHED]
        self.completed = self.guarded + [{k: ALWAYS} for k in left_open]
        """With a start value for each symbol that is left open."""

    def _where(self, guards: list[int]) -> str:
        """The conditions that take these edges away."""
        atoms = self.system.deciding_atoms(guard for guard in guards if -guard in self.state)
        literals = [each for atom in atoms for each in (atom, -atom) if each in self.state]
        return f" where {state_text(describe(literals, self.system.conditions))}" * bool(literals)

    def _too_many(self, part: Part) -> list[Diagnostic]:
        stated = [self.rows[row].equation for row in part.rows if row >= self.first_stated]
        where = self._where([guard for row in part.rows for guard in self.guarded[row].values()])
        message = (
            f"the initial system is over-determined{where}: {len(part.rows) - len(part.columns)} "
            f"too many among {listing(e.text for e in stated)}"
        )
        code = "initial-overdetermined"
        others = [note(code, f"also fixed: {e.text}", e.span) for e in stated[:-1][:_MOST_LISTED]]
        return [warning(code, message, stated[-1].span if stated else None), *others]

    def _too_few(self, part: Part) -> Diagnostic:
        model, columns = self.system.model, set(part.columns)
        where = self._where([g for row in self.guarded for k, g in row.items() if k in columns])
        names = list(dict.fromkeys(self.symbols[k].name for k in part.columns))
        algebraic = set(self.system.names).difference(
            self.system.names[k] for row in self.system.edges for k, order, _ in row if order
        )
        names = [name for name in names if name not in algebraic] or names
        missing = len(part.columns) - len(part.rows)
        message = (
            f"the initial system is under-determined{where}: it lacks {missing} "
            f"condition{'s' * (missing != 1)} on {listing(names)}"
        )
        return warning("initial-underdetermined", message, model.variables[names[0]].span)
