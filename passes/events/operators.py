"""Rewrites the event operators as plain expressions in variables that are held between events."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from modelc.ir import build
from modelc.ir.build import FALSE, MINUS_ONE, ONE, OTHERWISE, ZERO, and_, if_, not_, or_, relation
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.expr import Expr, intern, postorder
from modelc.ir.model import DELAYED_RATE, Equation, Model, Variable
from modelc.ir.operators import VALUELESS

INITIAL, TERMINAL = build.symbol("$initial"), build.symbol("$terminal")


class Sample(NamedTuple):
    start: Expr
    interval: Expr
    span: Span | None


class Delay(NamedTuple):
    source: Expr
    lag: Expr
    longest: Expr | None
    span: Span | None


class Lowering:
    """Also puts in known values, and marks the `sources` of events with their places."""

    def __init__(
        self, model: Model, known: Mapping[Expr, Expr], sources: Mapping[Expr, Span]
    ) -> None:
        self._model, self._sources, self._done = model, sources, dict(known)
        self._span: Span | None = None
        self.added: dict[str, Variable] = {}
        self.previous: dict[Expr, Expr] = {}
        """For each variable, the symbol of its `pre`."""
        self.triggers: dict[Expr, Equation] = {}
        """For each condition of a when-clause, the equation of a Boolean that holds it."""
        self.firings: set[Expr] = set()
        """Tests that are true only at an event."""
        self.samples: dict[Expr, Sample] = {}
        self.delays: dict[Expr, Delay] = {}
        self.profiles: dict[Expr, tuple[Expr, ...]] = {}

    def equation(self, equation: Equation) -> Equation:
        lhs, rhs = equation.lhs, equation.rhs
        if rhs.op == "when" and rhs.args[-2] is not OTHERWISE:
            rhs = build.deferred("when", *rhs.args, OTHERWISE, build.deferred("pre", lhs))
        return equation.rewritten(self(lhs, equation.span), self(rhs, equation.span))

    def __call__(self, expression: Expr, span: Span | None) -> Expr:
        done, self._span = self._done, span
        for node in postorder([expression], done):
            args = tuple([done[arg] for arg in node.args])
            if node.op in VALUELESS:
                done[node] = self._operator(node, args)
                continue
            done[node] = new = build.rebuild(node, args)
            if new.args and node in self._sources:
                done[node] = intern(new.op, new.args, self._sources[node])
        return done[expression]

    def _operator(self, node: Expr, args: tuple[Expr, ...]) -> Expr:
        match node.op, len(args):
            case "initial" | "terminal", 0:
                return self._variable(f"${node.op}", "Boolean")
            case "pre", 1:
                return self._before(args[0])
            case "edge", 1:
                return and_(args[0], not_(self._before(args[0])))
            case "change", 1:
                return relation("ne", args[0], self._before(args[0]))
            case "ordinal", 1:
                return args[0]
            case "sample", 2:
                flag = self._variable(f"$sample[{len(self.samples) + 1}]", "Boolean")
                self.samples[flag] = Sample(args[0], args[1], self._span)
                return flag
            case "delay", 2 | 3:
                return self._delayed(Delay(args[0], args[1], (*args, None)[2], self._span))
            case "transported", count if count >= 6 and not count % 2:
                signal = self._signal(Delay(args[0], args[1], None, self._span))
                self.profiles[signal] = args[2:]
                return signal
            case "delayRate", _:
                raise InputError.at(self._span, "unsupported", DELAYED_RATE)
            case "anyEdge", _:
                return self._fires(args)
            case "when", _:
                result = args[-1]
                for k in range(len(args) - 4, -1, -2):
                    fires = (
                        args[k] if node.args[k].op == "anyEdge" else self._fires(args[k : k + 1])
                    )
                    result = if_(fires, args[k + 1], result)
                return result
        return build.rebuild(node, args)

    def _variable(self, name: str, kind: Literal["Real", "Boolean"]) -> Expr:
        self.added.setdefault(name, Variable(name, "input", self._span, kind, internal=True))
        return build.symbol(name)

    def pre(self, s: Expr) -> Expr:
        if s not in self.previous:
            name = f"$pre({s.label})"
            self.added[name] = Variable(name, "input", self._span, discrete=True, internal=True)
            self.previous[s] = build.symbol(name)
        return self.previous[s]

    def _before(self, value: Expr) -> Expr:
        variables = self._model.variables
        varying = (s for s in value.symbols if s.name in variables and variables[s.name].varies)
        return build.substitute(value, {s: self.pre(s) for s in varying})

    def _delayed(self, delay: Delay) -> Expr:
        if delay.lag is ZERO or delay.source.number is not None:
            return delay.source
        return self._signal(delay)

    def _signal(self, delay: Delay) -> Expr:
        signal = self._variable(f"$delay[{len(self.delays) + 1}]", "Real")
        self.delays[signal] = delay
        return signal

    def _fires(self, conditions: tuple[Expr, ...]) -> Expr:
        """During initialization only a clause that asks for `initial()` is active."""
        initial, result = self._variable(INITIAL.name, "Boolean"), FALSE
        for condition in conditions:
            if initial in _alternatives(condition):
                result = or_(initial, result)
            if condition.number is None and condition is not initial:
                held = self._trigger(condition)
                result = or_(result, and_(not_(initial), and_(held, not_(self.pre(held)))))
        self.firings.add(result)
        return result

    def _trigger(self, condition: Expr) -> Expr:
        if condition not in self.triggers:
            held = self._variable(f"$when[{len(self.triggers) + 1}]", "Boolean")
            self.triggers[condition] = Equation(held, condition, self._span)
        return self.triggers[condition].lhs


def _alternatives(condition: Expr) -> list[Expr]:
    found = [condition]
    for each in found:
        found += each.args if each.op == "or" else ()
    return found


def with_signs_as_relations(expression: Expr, done: dict[Expr, Expr]) -> Expr:
    """A discrete variable may follow a `sign`, which must then raise events."""
    for node in postorder([expression], done):
        done[node] = new = build.rebuild(node, tuple([done[arg] for arg in node.args]))
        if new.op == "sign":
            below = if_(relation("lt", new.args[0], ZERO), MINUS_ONE, ZERO)
            done[node] = if_(relation("gt", new.args[0], ZERO), ONE, below)
    return done[expression]
