"""Expands equation, algorithm and constraint sections into scalar rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

from modelc.grammar.errors import mistyped, placed
from modelc.grammar.evaluation import effects
from modelc.grammar.evaluation.context import Env
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.values import Value, paired, scalars
from modelc.grammar.flattening.branches import Arm, joined_rows
from modelc.grammar.flattening.connections import Connections
from modelc.grammar.flattening.model_algorithms import Algorithm
from modelc.grammar.flattening.peaks import refuse_peak, with_peaks_marked
from modelc.grammar.flattening.variables import varying_bounds
from modelc.grammar.instantiation.scopes import Scope
from modelc.grammar.instantiation.shapes import Array, items_of
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Constraint, Equation

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator

_RELATIONS: dict[str, Literal["<=", ">=", "="]] = {"<=": "<=", ">=": ">=", "==": "="}


class Sections:
    def __init__(self, ev: Evaluator) -> None:
        self._ev = ev
        self.connections = Connections(ev)
        self.equations: list[Equation] = []
        self.initial_equations: list[Equation] = []
        self._written_constraints: list[Constraint] = []
        self._in_initial_section = False

    @property
    def constraints(self) -> list[Constraint]:
        return [*self._written_constraints, *varying_bounds(self._ev)]

    def note_connections(self, nodes: list[s.Node], env: Env) -> None:
        """A first pass over an equation section, since other equations may ask about them."""
        for node in nodes:
            if isinstance(node, s.Equality) or not _holds(node, _connecting):
                continue
            try:
                if isinstance(node, s.For):
                    for _ in self._ev.loop(node.iterators, env):
                        self.note_connections(node.body, env)
                elif isinstance(node, s.If):
                    self.note_connections(self._taken(node, env, "a condition around connect"), env)
                elif call := _connecting(node):
                    self.connections.note(call.function.text.removeprefix("."), call, env)
            except InputError as failure:
                raise placed(failure, node.span) from None

    def add(self, section: s.Section, scope: Scope) -> None:
        ev = self._ev
        initial = self._in_initial_section = section.kind.startswith("initial")
        rows = self.initial_equations if initial else self.equations
        known = len(ev.assertions)
        if section.kind == "constraint":
            if scope.definition.kind != "optimization" or scope.instance.owner:
                message = "only the optimization class itself can have a constraint section"
                raise InputError.at(section.span, "syntax", message)
            self._constraints(section.items, ev.env(scope, timed=True))
        elif section.kind.endswith("algorithm"):
            rows += Algorithm(ev, section, scope).equations()
        else:
            self._block(section.items, ev.env(scope), rows)
        if initial:
            ev.assertions[known:] = [a._replace(initial=True) for a in ev.assertions[known:]]

    def equate(self, lhs: Value, rhs: Value, span: Span, rows: list[Equation]) -> None:
        kinds = self._ev.kinds
        for a, b in [(lhs, rhs)] if type(lhs) is Expr and type(rhs) is Expr else paired(lhs, rhs):
            if kinds.of(a) != NUMBER or kinds.of(b) != NUMBER:
                kinds.match(a, b)
                if a.op != "symbol" and b.op == "symbol" and kinds.of(b) != NUMBER:
                    a, b = b, a
            if self._ev.inverses:
                a, b = self._by_inverse(a, b) or self._by_inverse(b, a) or (a, b)
            rows.append(Equation(a, b, span))

    def _by_inverse(self, call: Expr, result: Expr) -> tuple[Expr, Expr] | None:
        """`f(x) = y` as `x = g(y)`, if only the inverse g can be inlined."""
        inverse = self._ev.inverses.get(call)
        return inverse(result) if inverse and self._ev.guard is build.TRUE else None

    def _block(self, nodes: list[s.Node], env: Env, rows: list[Equation]) -> None:
        for node in nodes:
            try:
                self._equation(node, env, rows)
            except InputError as failure:
                raise placed(failure, node.span) from None

    def _equation(self, node: s.Node, env: Env, rows: list[Equation]) -> None:
        ev = self._ev
        if isinstance(node, s.Equality):
            if ev.overrides.in_optimization:
                refuse_peak(ev, node.rhs, env)
            if isinstance(node.lhs, s.Outputs) and isinstance(node.rhs, s.Call):
                values = ev.outputs(node.rhs, env, len(node.lhs.targets))
                for target, value in zip(node.lhs.targets, values, strict=False):
                    if target is not None:
                        self.equate(ev.value(target, env), value, node.span, rows)
            else:
                self.equate(ev.value(node.lhs, env), ev.value(node.rhs, env), node.span, rows)
        elif isinstance(node, s.For):
            for _ in ev.loop(node.iterators, env):
                self._block(node.body, env, rows)
        elif isinstance(node, s.If):
            self._if(node, env, rows)
        elif isinstance(node, s.When):
            self._when(node, env, rows)
        elif isinstance(node, s.Bare):
            if _connecting(node):
                if ev.guard is not build.TRUE:
                    raise mistyped("connect cannot depend on a condition that varies")
                if self._in_initial_section:
                    raise mistyped("connect cannot stand in an initial equation section")
            else:
                effects.perform(ev, node, env)

    def _taken(self, node: s.If, env: Env, what: str) -> list[s.Node]:
        for test, body in node.clauses:
            try:
                if self._ev.constants.required(self._ev.condition(test, env), what).number:
                    return body
            except InputError as failure:
                raise placed(failure, test.span) from None
        return node.otherwise

    def _if(self, node: s.If, env: Env, rows: list[Equation]) -> None:
        ev = self._ev
        if _holds(node, lambda each: isinstance(each, s.When) or _connecting(each)):
            what = "a condition around connect or when"
            self._block(self._taken(node, env, what), env, rows)
            return

        def rows_of(body: list[s.Node]) -> list[Equation]:
            found: list[Equation] = []
            self._block(body, env, found)
            return found

        arms = [Arm(*each) for each in ev.live_branches(node.clauses, node.otherwise, env, rows_of)]
        arms = self._balanced(arms)
        rows += joined_rows(arms, ev.kinds, node.span) if len(arms) > 1 else arms[0].rows

    def _balanced(self, arms: list[Arm]) -> list[Arm]:
        """Branches may differ in their number of equations only if parameters choose."""
        counts = [len(arm.rows) for arm in arms]
        if len(set(counts)) == 1:
            return arms
        possible = []
        for arm in arms:
            known = self._ev.constants.known(arm.test)
            if known is not build.FALSE:
                possible.append(arm)
            if known is build.TRUE:
                break
        if len({len(arm.rows) for arm in possible}) > 1:
            message = (
                f"the branches have {', '.join(map(str, counts))} equations; they need as many "
                "each, since the conditions are not known at compile time"
            )
            raise InputError.at(None, "unbalanced-branches", message)
        return possible

    def _when(self, node: s.When, env: Env, rows: list[Equation]) -> None:
        ev = self._ev
        outer = idle = ev.guard
        choices: dict[Expr, list[tuple[Expr, Expr]]] = {}
        spans: dict[Expr, Span | None] = {}
        tests: list[Expr] = []
        try:
            for test, body in node.clauses:
                ev.guard = outer
                condition = effects.event_condition(ev, test, env)
                fires = effects.firing(ev, condition)
                ev.guard, idle = build.and_(idle, fires), build.and_(idle, build.not_(fires))
                inner: list[Equation] = []
                self._block(body, env, inner)
                for row in inner:
                    choices.setdefault(row.lhs, []).append((condition, row.rhs))
                    spans.setdefault(row.lhs, row.span)
                if len({row.lhs for row in inner}) < len(inner):
                    raise mistyped("this when-clause sets a variable twice", test.span)
                tests.append(condition)
        finally:
            ev.guard = outer
        for variable, options in choices.items():
            if len(options) < len(tests):
                message = f"every branch of this when-equation must set {variable}"
                raise mistyped(message, spans[variable])
            rows.append(
                Equation(variable, effects.at_events(ev, variable, options), spans[variable])
            )

    def _constraints(self, nodes: list[s.Node], env: Env) -> None:
        for node in nodes:
            try:
                self._constraint(node, env)
            except InputError as failure:
                raise placed(failure, node.span) from None

    def _conditional_constraints(self, node: s.If, env: Env) -> None:
        """Parameters choose a branch now. A condition that varies gives its branch a window."""
        ev, remaining = self._ev, build.TRUE
        for test, body in node.clauses:
            condition = ev.condition(test, env)
            if any(n.op == "eq" and build.TIME in n.args for n in postorder([condition])):
                message = "for a constraint at one instant, write the value at that time: x(2) <= 1"
                raise InputError.at(test.span, "unsupported", message)
            if not ev.constants.is_parametric(condition):
                self._during(build.and_(remaining, condition), body, env)
                remaining = build.and_(remaining, build.not_(condition))
            elif ev.constants.required(condition, "a condition around constraints").number:
                self._during(remaining, body, env)
                return
        self._during(remaining, node.otherwise, env)

    def _during(self, window: Expr, nodes: list[s.Node], env: Env) -> None:
        found, known = self._written_constraints, len(self._written_constraints)
        self._constraints(nodes, env)
        if window is build.TRUE:
            return
        inner, found[known:] = found[known:], []
        for c in inner:
            plain = Constraint(c.sides[0], c.relation, c.sides[1], c.span)
            found += plain.during(build.and_(window, c.window or build.TRUE))

    def _are_bounded(self, value: Value) -> bool:
        leaves = [self._ev.leaves.get(each) for each in scalars(value)]
        return all(leaf and leaf.change.members.keys() & {"min", "max"} for leaf in leaves)

    def _constraint(self, node: s.Node, env: Env) -> None:
        ev = self._ev
        relation: Literal["<=", ">=", "="]
        match node:
            case s.For():
                for _ in ev.loop(node.iterators, env):
                    self._constraints(node.body, env)
                return
            case s.If():
                self._conditional_constraints(node, env)
                return
            case s.Bare(_, s.Reference() as named) if self._are_bounded(ev.value(named, env)):
                return  # OpenModelica's way to ask for bounds, which hold anyway
            case s.Equality(_, lhs, rhs):
                relation = "="
            case s.Bare(_, s.Chain(span, first, [*rest, (sign, rhs)])) if sign in _RELATIONS:
                lhs, relation = s.Chain(span, first, rest), _RELATIONS[sign]
            case _:
                raise InputError.at(node.span, "syntax", "a constraint takes `=`, `<=` or `>=`")
        left, right = (ev.value(with_peaks_marked(side), env) for side in (lhs, rhs))
        if isinstance(left, Array) and isinstance(right, Expr):
            right = Array(left.shape, [right] * len(items_of(left)))
        elif isinstance(right, Array) and isinstance(left, Expr):
            left = Array(right.shape, [left] * len(items_of(right)))
        for pair in paired(left, right):
            a, b = (ev.kinds.expect(each, NUMBER) for each in pair)
            self._written_constraints.append(Constraint(a, relation, b, node.span))


def _connecting(node: s.Node) -> s.Call | None:
    call = node.expression if isinstance(node, s.Bare) else None
    if isinstance(call, s.Call) and call.function.text.removeprefix(".") in effects.CONNECTING:
        return call
    return None


def _holds(node: s.Node, wanted: Callable[[s.Node], object]) -> bool:
    """Whether the equation, or one in its branches and loops, is of the wanted kind."""
    pending = [node]
    while pending:
        each = pending.pop()
        if wanted(each):
            return True
        if isinstance(each, s.If):
            pending += [inner for _, body in each.clauses for inner in body] + each.otherwise
        elif isinstance(each, s.For):
            pending += each.body
    return False
