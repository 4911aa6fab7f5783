"""Runs an algorithm symbolically: loops are unrolled, and branches merge into if-expressions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import reduce
from itertools import count
from typing import Any, TypeAlias

from modelc.grammar import limits
from modelc.grammar.errors import code_of, mistyped, placed, unknown
from modelc.grammar.evaluation import effects, references
from modelc.grammar.evaluation.context import Context, Env, VaryingSlice
from modelc.grammar.evaluation.elementary import OPERATORS
from modelc.grammar.evaluation.frames import Frame
from modelc.grammar.evaluation.values import (
    Record,
    Unshaped,
    Value,
    chosen,
    paired,
    scalar,
    scalars,
    zipped,
)
from modelc.grammar.instantiation.components import holds_reals
from modelc.grammar.instantiation.shapes import Array, items_of, positions, shape_of, shaped
from modelc.grammar.syntax import tree as s
from modelc.grammar.syntax.statements import assigned_in
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Assertion

State: TypeAlias = dict[str | Expr, Value]
Paths: TypeAlias = list[tuple[Expr, State]]
"""States, each with the test that selects it if no earlier one does."""
_MOST_COUNTED_TURNS = 200
_FEW_TURNS = 3
COST_OF_A_TURN = 40
"""Unlike for-loops, nested while-loops cannot be counted beforehand, so they run out sooner."""


class Runner:
    """`env.names` is the state on the path that goes on, and `ev.guard` is where it is taken."""

    def __init__(self, ev: Context, env: Env, frame: Frame | None = None) -> None:
        self._ev, self._env, self._frame = ev, env, frame
        self.assigned: dict[str | Expr, None] = {}
        self._returns: Paths = []
        self._breaks: list[Paths] = []
        self._iterators: list[str] = []
        self._chosen: set[Expr] = set()
        """The Reals that variables have chosen in loops."""
        self._compared: set[Expr] = set()

    def run(self, statements: list[s.Node]) -> None:
        guard = self._ev.guard
        try:
            self._block(statements)
            self._rejoin(self._returns)
        finally:
            self._ev.guard, self._returns = guard, []

    def _block(self, statements: list[s.Node]) -> None:
        for statement in statements:
            if self._ev.guard is build.FALSE:
                return
            try:
                self._statement(statement)
            except VaryingSlice as failure:
                if not isinstance(statement, s.Equality):
                    raise InputError(*failure.diagnostics) from None
                self._by_cases(statement, failure.end, failure.size)
            except InputError as failure:
                raise placed(failure, statement.span) from None

    def _by_cases(self, statement: s.Equality, end: Expr, size: int) -> None:
        """Runs it for each value of the end of a slice with which its sizes fit."""
        ev, before = self._ev, dict(self._env.names)
        outer, paths, faults = ev.guard, Paths(), []
        for k in range(size + 2):
            ev.assumed[end] = build.const(k)
            test = build.relation("eq", end, ev.assumed[end])
            ev.guard = build.and_(outer, test)
            try:
                self._block([statement])
                paths.append((test, dict(self._env.names)))
            except InputError as failure:
                if code_of(failure) not in ("subscript", "shape"):
                    raise
                faults.append(failure)
            finally:
                ev.guard = outer
                del ev.assumed[end]
                self._restore(before)
        if not paths:
            raise faults[0]
        fits = reduce(build.or_, (test for test, _ in paths))
        ev.require(Assertion(fits, "a slice does not fit its array", statement.span))
        self._merge(paths)

    def _statement(self, node: s.Node) -> None:
        ev, env = self._ev, self._env
        match node:
            case s.Equality(_, s.Outputs(_, targets), s.Call() as call):
                values = ev.outputs(call, env, len(targets))
                for target, value in zip(targets, values, strict=False):
                    if target is not None:
                        self._assign(target, value)
            case s.Equality():
                self._assign(node.lhs, ev.value(node.rhs, env))
            case s.If():
                self._if(node)
            case s.For():
                self._for(node)
            case s.While():
                self._while(node)
            case s.When() if self._frame is None:
                self._when(node)
            case s.Mark(_, "return") if self._frame:
                self._leave(self._returns, build.TRUE)
            case s.Mark(_, "break") if self._breaks:
                self._leave(self._breaks[-1], build.TRUE)
            case s.Bare():
                effects.perform(ev, node, env)
            case _:
                word = node.word if isinstance(node, s.Mark) else "when"
                raise InputError.at(node.span, "syntax", f"`{word}` is not allowed here")

    def _leave(self, exits: Paths, condition: Expr) -> None:
        guard = self._ev.guard
        exits.append((build.and_(guard, condition), dict(self._env.names)))
        self._ev.guard = build.and_(guard, build.not_(condition))

    def _rejoin(self, exits: Paths) -> None:
        if not exits:
            return
        live = self._ev.guard is not build.FALSE
        self._merge([*exits, (build.TRUE, dict(self._env.names))] if live else exits)

    def _merge(self, paths: Paths) -> None:
        merged = dict(paths[-1][1])
        for condition, state in reversed(paths[:-1]):
            self._ev.spend(1 + len(state) // 10)
            for key in {**merged, **state}:
                fallback = key if isinstance(key, Expr) else None
                then, otherwise = state.get(key, fallback), merged.get(key, fallback)
                if then is not otherwise and then is not None and otherwise is not None:
                    merged[key] = self._ev.choice(condition, then, otherwise)
        self._restore(merged)

    def _restore(self, state: State) -> None:
        self._env.names.clear()
        self._env.names.update(state)

    def _if(self, node: s.If) -> None:
        ev, env = self._ev, self._env
        outer, rest = ev.guard, build.TRUE
        before: State | None = None
        paths: Paths = []
        still, someone_left = build.FALSE, False
        for test, body in (*node.clauses, (None, node.otherwise)):
            ev.guard = build.and_(outer, rest)
            condition = ev.condition(test, env) if test else build.TRUE
            if condition is build.FALSE:
                continue
            if condition is build.TRUE and before is None:
                self._block(body)
                return
            before = before or dict(env.names)
            entered = ev.guard = build.and_(ev.guard, condition)
            depth = len(self._breaks), len(self._iterators)
            try:
                self._block(body)
            except InputError as failure:
                if not ev.is_dead(failure, build.and_(rest, condition), env):
                    raise
                del self._breaks[depth[0] :], self._iterators[depth[1] :]
                ev.guard = build.FALSE
            someone_left |= ev.guard is not entered
            if ev.guard is not build.FALSE:
                paths.append((condition, dict(env.names)))
                still = build.or_(still, ev.guard)
            self._restore(before)
            if condition is build.TRUE:
                break
            rest = build.and_(rest, build.not_(condition))
        ev.guard = still if someone_left else outer
        if paths:
            self._merge(paths)
        if self._frame and self._breaks and len(paths) > 1 and not self._frame.searches:
            self._watch_choice(self._frame, paths)

    def _watch_choice(self, frame: Frame, paths: Paths) -> None:
        nodes = postorder((condition for condition, _ in paths), self._compared)
        self._compared.update(nodes)
        for name, value in self._env.names.items():
            own = isinstance(value, Expr) and value.op == "if" and value.args[0] is paths[0][0]
            if own and (component := frame.components.get(str(name))) and holds_reals(component):
                frame.searches |= not self._chosen.isdisjoint(nodes)
                if self._ev.varies(paths[0][0]):
                    self._chosen.add(scalar(value))

    def _loop(self, turns: Iterator[None], body: list[s.Node]) -> None:
        ev = self._ev
        outer, returns = ev.guard, len(self._returns)
        self._breaks.append([])
        for _ in turns:
            self._block(body)
            if ev.guard is build.FALSE:
                break
        iterators = {name: self._env.names.get(name) for name in self._iterators}
        exits = self._breaks.pop()
        self._rejoin(exits)
        self._env.names.update({k: v for k, v in iterators.items() if v is not None})
        if len(self._returns) == returns:
            ev.guard = outer
        else:
            for guard, _ in exits:
                ev.guard = build.or_(ev.guard, guard)

    def _for(self, node: s.For) -> None:
        self._iterators += [name for name, _ in node.iterators]
        with closing(self._ev.loop(node.iterators, self._env)) as turns:
            self._loop(turns, node.body)
        del self._iterators[-len(node.iterators) :]

    def _while(self, node: s.While) -> None:
        outer = self._ev.guard
        try:
            self._loop(self._while_turns(node), node.body)
        except InputError as failure:
            if code_of(failure) == "subscript" and self._ev.guard is not outer:
                raise endless(node) from None
            raise

    def _while_turns(self, node: s.While) -> Iterator[None]:
        ev = self._ev
        outer, undecided = ev.guard, 0
        before: object = None
        counters: dict[Expr, float] = {}
        for turn in count(1):
            test = ev.condition(node.condition, self._env)
            test = ev.constants.known(test) or test
            if test is build.FALSE:
                return
            earlier, counters = counters, _counters(test)
            limit = next((n for x, n in counters.items() if _follows(x, earlier)), None)
            if limit is not None and turn > limit + 1:
                message = "this loop runs longer than its counter's limit suggests"
                ev.require(Assertion(build.not_(test), message, node.span))
                return
            if test is not build.TRUE:
                self._leave(self._breaks[-1], build.not_(test))
            undecided += ev.guard is not outer
            if undecided == 2 and self._frame and any(map(_is_external, postorder([test]))):
                raise endless(node)  # each further turn would add another call
            if undecided == _FEW_TURNS and self._iterates(node):
                raise endless(node)
            if undecided > 1 and limit is None:
                # Only a known value that changes, such as a counter, can bring the end.
                state = self._known_state()
                if state == before or undecided > limits.UNDECIDED_ITERATIONS:
                    raise endless(node)
                before = state
            limits.check(turn, limits.WHILE_ITERATIONS, "iterations of a while-loop", node.span)
            ev.spend(COST_OF_A_TURN)
            yield

    def _iterates(self, node: s.While) -> bool:
        """Whether it computes with variables. One that looks for a place in a table does not."""
        frame, varies = self._frame, self._ev.varies
        own = frame.components if frame else {}
        reals = (n for n in assigned_in(node.body) if n in own and holds_reals(own[n]))
        return any(varies(x) for name in reals for x in scalars(self._env.names[name]))

    def _known_state(self) -> list[Expr | None]:
        """The values of all variables, with None for each that depends on something that varies."""
        is_parametric = self._ev.constants.is_parametric
        values = (x for each in self._env.names.values() for x in scalars(each))
        return [x if is_parametric(x) else None for x in values]

    def _when(self, node: s.When) -> None:
        ev, env = self._ev, self._env
        outer, before = ev.guard, dict(env.names)
        assigned = self.assigned
        clauses: list[tuple[Expr, dict[Expr, Expr]]] = []
        idle = outer
        for test, body in node.clauses:
            ev.guard = outer
            condition = effects.event_condition(ev, test, env)
            fires = effects.firing(ev, condition)
            ev.guard, idle = build.and_(idle, fires), build.and_(idle, build.not_(fires))
            self.assigned = {}
            self._block(body)
            changed = (key for key in self.assigned if isinstance(key, Expr))
            clauses.append((condition, {key: scalar(env.names[key]) for key in changed}))
            self._restore(before)
        ev.guard, self.assigned = outer, assigned
        for variable in dict.fromkeys(key for _, values in clauses for key in values):
            kept = scalar(before.get(variable) or OPERATORS["pre"](ev, variable))
            options = [(condition, values.get(variable, kept)) for condition, values in clauses]
            assigned[variable] = None
            env.names[variable] = effects.at_events(
                ev, variable, [*options, (build.OTHERWISE, kept)]
            )

    def _assign(self, target: s.Node, value: Value) -> None:
        if not isinstance(target, s.Reference):
            raise mistyped("only a variable can be assigned to", target.span)
        name = target.parts[0][0]
        if name in self._iterators:
            raise mistyped(f"the loop variable {name} cannot be assigned to")
        if self._frame is None:
            self._assign_variables(target, value)
            return
        if name not in self._frame.components:
            raise unknown(
                None, f"this function has no variable {name}", name, self._frame.components
            )
        component = self._frame.components[name]
        if "input" in component.declaration.prefixes and not component.scope.definition.exported:
            raise mistyped(f"the input {name} cannot be assigned to")
        names = self._env.names
        self.assigned[name] = None
        if target.parts == [(name, None)] and self._frame.is_resizable(name):
            names[name] = value
        else:
            steps = [step for part in target.parts for step in part if step is not None]
            names[name] = self._updated(names[name], steps[1:], value)

    def _assign_variables(self, target: s.Reference, value: Value) -> None:
        ev, env = self._ev, self._env
        variables = references.value_of(ev, references.resolve(ev, target, env))
        for variable, new in paired(variables, value):
            ev.kinds.match(variable, new)
            self._assign_symbol(variable, new)

    def _assign_symbol(self, variable: Expr, new: Expr) -> None:
        names = self._env.names
        for test, symbol in _elements(variable, build.TRUE):
            if symbol not in self._ev.leaves:
                raise mistyped("only a variable can be assigned to")
            self.assigned[symbol] = None
            names[symbol] = build.if_(test, new, scalar(names.get(symbol, symbol)))

    def _updated(self, old: Value, steps: list[Any], value: Value) -> Value:
        """`old`, with `value` in the place that the subscripts and field names lead to."""
        ev = self._ev
        if not steps:
            return zipped(ev.kinds.match, old, value)
        step, rest = steps[0], steps[1:]
        if isinstance(step, str):
            inner = references.member(ev, old, step)
            if not isinstance(old, Record):
                raise InputError.at(None, "not-inlined", "it assigns to a field of a whole array")
            return replace(old, fields=old.fields | {step: self._updated(inner, rest, value)})
        if isinstance(old, Unshaped):
            raise InputError.at(None, "not-inlined", f"the size of {old.name} is unknown")
        subscripts = references.subscripts_of(ev, shape_of(old), step, self._env)
        return self._with_slice(old, subscripts, step, rest, value)

    def _with_slice(
        self, old: Value, subscripts: list[Any], nodes: list[s.Node], rest: list[Any], value: Value
    ) -> Value:
        shape, items = shape_of(old), list(items_of(old))
        self._ev.spend(len(items) // 1000)
        for axis, subscript in enumerate(subscripts):
            if isinstance(subscript, Expr):
                result = old
                references.require_within(self._ev, subscript, shape[axis], nodes[axis].span)
                self._ev.spend(shape[axis] * len(items))
                for k in range(1, shape[axis] + 1):
                    fixed = [*subscripts[:axis], k, *subscripts[axis + 1 :]]
                    option = self._with_slice(old, fixed, nodes, rest, value)
                    result = chosen(references.selects(self._ev, subscript, k), option, result)
                return result
        inner, places = positions(shape, subscripts)
        new = self._updated(shaped(inner, [items[k] for k in places]), rest, value)
        for k, item in zip(places, items_of(new), strict=True):
            items[k] = item
        return Array(shape, items)


def _elements(target: Expr, guard: Expr) -> Iterator[tuple[Expr, Expr]]:
    """What subscripts that vary may select, and when.

    The tests of one subscript exclude each other, so none needs to repeat those before it.
    """
    rest, subscript = guard, None
    while target.op == "if":
        test, first, target = target.args
        if test.op != "eq" or test.args[0] is not subscript:
            guard, subscript = rest, test.args[0] if test.op == "eq" else None
        yield from _elements(first, build.and_(guard, test))
        rest = build.and_(rest, build.not_(test))
    yield rest, target


def _counters(test: Expr) -> dict[Expr, float]:
    """What the condition of a loop keeps below a small number, as in `k < n and x > a[k]`."""
    found, terms = {}, [test]
    for term in terms:
        if term.op == "and":
            terms += term.args
        elif term.op in ("lt", "le") and 0 < (term.args[1].number or 0) <= _MOST_COUNTED_TURNS:
            found[term.args[0]] = term.args[1].value
    return found


def _follows(counter: Expr, earlier: dict[Expr, float]) -> bool:
    return counter.op == "add" and counter.args[0] in earlier and counter.args[1] is build.ONE


def _is_external(node: Expr) -> bool:
    return node.op in ("call", "external")


def endless(node: s.While) -> InputError:
    return InputError.at(node.span, "not-inlined", "the end of this loop depends on variables")
