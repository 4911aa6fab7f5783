"""The conditions of a model: which are held between events, and where each must change."""

from collections.abc import Collection, Container, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

from modelc.backends.numerics.bytecode.scopes import ALWAYS, Scope, scopes
from modelc.backends.simulation.margins import (
    CONNECTIVES,
    ORDERINGS,
    Margin,
    margin_of_whole,
    margins_of_step,
    row_search,
    signed,
    skeleton,
)
from modelc.ir import build
from modelc.ir.build import MINUS_ONE, ONE, TIME, ZERO, const, if_, neg, relation, sub, total
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr, intern, postorder
from modelc.ir.model import Assertion

_STEPS = (*ORDERINGS, "floor", "ceil")
_KINKS = ("abs", "min", "max", "sign")
_PARTIAL = ("sqrt", "log", "log10", "asin", "acos", "pow")
_LONGEST_WATCHED = 60
"""In operations, of an assertion that gets a margin of its own."""


class Motion(IntEnum):
    """How an expression changes between events."""

    STILL = 0
    STEADY = 1
    """At a constant rate, so that the time of a crossing can be worked out."""
    FREE = 2


class Flag(NamedTuple):
    """A relation, a step function or what is asserted, whose value is held in `symbol`."""

    symbol: Expr
    written: Expr
    span: Span | None
    literal: Expr
    """Its value as of now."""
    margins: tuple[Margin, ...]
    timed: bool
    essential: bool
    """False for that of an assertion."""

    @property
    def is_composite(self) -> bool:
        """Then its margin has corners and jumps that mean nothing."""
        return self.literal.op not in _STEPS


class Branching(NamedTuple):
    written: Expr
    span: Span | None
    nested: bool = False
    """Whether its terms are computed only within a branch."""


class Watched(NamedTuple):
    holds: Expr
    flags: Expr
    """Its symbols are the flags whose change makes the simulator look."""


class Conditions:
    """Give it the definitions in their order, and then the other expressions."""

    def __init__(self, still: Container[Expr], forced: Container[Expr], watch: bool) -> None:
        """`forced` relations raise events even if unmarked. Without `watch` only timed ones do."""
        self._still, self._forced, self._watch = still, forced, watch
        self._motion: dict[Expr, Motion] = {TIME: Motion.STEADY}
        self._held: dict[Expr, Expr] = {}
        self._all_held: dict[Expr, Expr] = {}
        self._literal: set[Expr] = set()
        self.flags: dict[Expr, Flag] = {}
        self._eventless: dict[Expr, Branching] = {}
        self.travels: dict[Expr, None] = {}
        """For each axis of a table that turns back, how far its value has gone up and down."""

    def keep_guards_literal(self, expressions: Iterable[Expr]) -> None:
        """A test that keeps a function within its domain cannot be held beyond its crossing."""
        at_risk: dict[Expr, frozenset[Expr]] = {}
        for node in postorder(expressions):
            parts = [at_risk[arg] for arg in node.args if arg in at_risk]
            if node.op in _PARTIAL and (node.op != "pow" or (node.args[1].number or 0.5) % 1):
                parts.append(frozenset(s for s in node.args[0].symbols if s not in self._still))
            if not parts:
                continue
            at_risk[node] = own = parts[0] if len(parts) == 1 else frozenset().union(*parts)
            if node.op == "if":
                tests = (each for each in postorder(node.args[:1]) if each.op in ORDERINGS)
                self._literal.update(test for test in tests if not own.isdisjoint(test.symbols))

    def define(self, variable: Expr, value: Expr, span: Span | None) -> Expr:
        held = self.continuous(value, span)
        self._motion[variable] = self._motion_of(held)
        return held

    def continuous(self, expression: Expr, span: Span | None) -> Expr:
        """As it is integrated: with flags for what raises events, and for what is timed."""
        done = self._held
        for node in postorder([expression], done):
            new = (
                build.rebuild(node, tuple([done[arg] for arg in node.args])) if node.args else node
            )
            if new.op in _STEPS or new.op in _KINKS:
                new = self._in_equation(node, new, span)
            elif new.op == "table" and self._watch and len(new.args) == len(new.value.orders):
                self._follow(new)
            done[node] = new
        return done[expression]

    def discrete(self, expression: Expr, span: Span | None, firings: Collection[Expr]) -> Expr:
        """With flags for all conditions, but for those that only active when-clauses evaluate."""
        done = self._all_held
        stack = [expression]
        while stack:
            node = stack[-1]
            momentary = node.op == "if" and node.args[0] in firings
            waiting = [a for a in (node.args[2:] if momentary else node.args) if a not in done]
            if waiting:
                stack += waiting
                continue
            if stack.pop() in done:
                continue
            args = (
                (*node.args[:2], done[node.args[2]])
                if momentary
                else tuple([done[a] for a in node.args])
            )
            new = build.rebuild(node, args)
            if new.op in _STEPS and (motion := self._motion_of_step(new)):
                new = self._flag(node, new, span, motion, True)
            done[node] = new
        return done[expression]

    def asserted(self, assertions: Sequence[Assertion]) -> list[Watched]:
        """A short one is one flag, since a part of it may be noise where another part decides.

        The rest, which mostly guard the branches of functions, share a flag without a true margin.
        """
        done: dict[Expr, Expr] = {}
        for node in postorder(a.condition for a in assertions):
            new = build.rebuild(node, tuple([done[a] for a in node.args])) if node.args else node
            motion = self._motion_of_step(new) if new.op in _STEPS else Motion.STILL
            if motion is Motion.STEADY or (motion and intern(new.op, new.args) in self.flags):
                new = self._flag(node, new, None, motion, False)
            done[node] = new
        found = {a: self._watched(done[a.condition], a) for a in assertions}
        if rest := {a: done[a.condition] for a, own in found.items() if not own}:
            failures = (if_(x, ZERO, const(k)) for k, x in enumerate(rest.values(), 1))
            s, which, first = self._new_symbol(), total(failures), next(iter(rest))
            margin = Margin(if_(relation("eq", which, s), ONE, MINUS_ONE), ZERO)
            self.flags[which] = Flag(s, first.condition, first.span, which, (margin,), False, False)
            found |= {a: Watched(x, s) for a, x in rest.items()}
        return [own for a in assertions if (own := found[a])]

    def _watched(self, held: Expr, assertion: Assertion) -> Watched | None:
        if self.is_still(held):
            return Watched(held, held)
        if held not in self.flags:
            parts = (x for x in skeleton(held) if x.op not in (*CONNECTIVES, *ORDERINGS))
            if not all(map(self.is_still, parts)) or not _is_short(held):
                return None
            s, (condition, span) = self._new_symbol(), (assertion.condition, assertion.span)
            margins = (signed(margin_of_whole(held), s),)
            self.flags[held] = Flag(s, condition, span, held, margins, False, False)
        return Watched(self.flags[held].symbol, self.flags[held].symbol)

    def gaps(self, held: Sequence[Expr]) -> dict[Expr, Branching]:
        """Each is zero where something in these expressions changes branch without an event.

        It is 1 where its terms belong to a branch that is not taken, and so may be anything.
        """
        nodes = postorder(held)
        needs = scopes(nodes, ((each, ALWAYS) for each in held))
        place = {node: k for k, node in enumerate(nodes)}
        found: dict[Expr, Branching] = {}
        for node, branching in self._eventless.items():
            gap = sub(*(*node.args, ZERO)[:2])
            scope: Scope = ALWAYS.union(*(needs.get(arg, ALWAYS) for arg in node.args))
            for test, value in sorted(scope, key=lambda t: (-place[t[0]], t[1])):
                gap = if_(test, gap, ONE) if value else if_(test, ONE, gap)
            found.setdefault(gap, branching._replace(nested=bool(scope)))
        return found

    def is_still(self, held: Expr) -> bool:
        return self._motion_of(held) is Motion.STILL

    def _in_equation(self, written: Expr, node: Expr, span: Span | None) -> Expr:
        motion = self._motion_of_step(node)
        if motion is Motion.STILL:
            return node
        if node.op in _KINKS:
            if motion is Motion.STEADY:
                return self.continuous(_kink_as_branches(node), span)
        elif motion is Motion.STEADY:
            return self._flag(written, node, span, motion, True)
        elif self._watch and (written.value or written in self._forced):
            flag = self._flag(written, node, span, motion, True)
            return node if written in self._literal else flag
        if self._watch and node.op not in ("floor", "ceil"):
            self._eventless.setdefault(node, Branching(written, span))
        return node

    def _follow(self, lookup: Expr) -> None:
        for travel, x in zip(lookup.value.table.travels, lookup.args, strict=True):
            if travel and self._motion_of(x):
                self.travels[build.lookup(travel, x)] = None

    def _flag(
        self, written: Expr, node: Expr, span: Span | None, motion: Motion, essential: bool
    ) -> Expr:
        key = intern(node.op, node.args)
        if key not in self.flags:
            s, timed, place = self._new_symbol(), motion is Motion.STEADY, written.value or span
            margins = margins_of_step(key, s)
            self.flags[key] = Flag(s, written, place, key, margins, timed, essential)
        return self.flags[key].symbol

    def _new_symbol(self) -> Expr:
        s = build.symbol(f"$flag[{len(self.flags) + 1}]")
        self._motion[s] = Motion.STILL
        return s

    def _motion_of_step(self, node: Expr) -> Motion:
        return max(map(self._motion_of, row_search(node) or node.args))

    def _motion_of(self, expression: Expr) -> Motion:
        motion = self._motion
        for node in postorder([expression], motion):
            parts = [motion[arg] for arg in node.args]
            if node.op == "symbol":
                motion[node] = Motion.STILL if node in self._still else Motion.FREE
            elif not any(parts):
                motion[node] = Motion.STILL
            else:
                motion[node] = max(parts) if _is_affine(node, parts) else Motion.FREE
        return motion[expression]


def _is_short(condition: Expr) -> bool:
    nodes = [node for node in postorder([condition]) if node.args]
    return len(nodes) <= _LONGEST_WATCHED and all(node.op != "call" for node in nodes)


def _is_affine(node: Expr, parts: Sequence[Motion]) -> bool:
    if node.op == "table":  # on a piece that is held
        return (
            len(parts) > len(node.value.orders)
            and not parts[1]
            and node.value.table.coefficients.shape[1] < 3
        )
    return (
        node.op in ("add", "sub", "neg")
        or (node.op in ("mul", "if") and not parts[0])
        or (node.op in ("mul", "div") and not parts[1])
    )


def _kink_as_branches(kink: Expr) -> Expr:
    a, b = (*kink.args, ZERO)[:2]
    if kink.op == "sign":
        return if_(relation("gt", a, b), ONE, if_(relation("lt", a, b), MINUS_ONE, ZERO))
    return if_(
        relation("le" if kink.op == "min" else "ge", a, b), a, neg(a) if kink.op == "abs" else b
    )
