"""The flat model: scalar variables and equations. Passes build a new one and never mutate."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar, dataclass_transform

from modelc.ir.build import TRUE, ZERO, const, deferred, if_, sub, symbol
from modelc.ir.diagnostics import Diagnostic, Span
from modelc.ir.expr import Expr, timed_in
from modelc.ir.frozen import frozen
from modelc.ir.printing import show

Rewrite = Callable[[Expr], Expr]


_Class = TypeVar("_Class")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def _record(eq: bool = True) -> Callable[[type[_Class]], type[_Class]]:
    """Frozen to the type checker only: enforcing that makes it four times as slow to build."""
    return dataclass(slots=True, eq=eq, unsafe_hash=eq)


class StateSelect(IntEnum):
    never = 1
    avoid = 2
    default = 3
    prefer = 4
    always = 5


class Enumeration(NamedTuple):
    name: str
    literals: tuple[str, ...]


@_record()
class Variable:
    """One scalar. An attribute is None where the source does not set it.

    Attributes and bindings are expressions in parameters only. Constants, structural parameters
    among them, are already folded into every expression, and are listed only to be reported.
    The binding of an unknown is an equation instead. `input` means a top-level input.
    """

    name: str
    kind: Literal["constant", "parameter", "input", "unknown"]
    span: Span | None = None
    type: Literal["Real", "Integer", "Boolean", "String", "enumeration"] = "Real"
    binding: Expr | None = None
    start: Expr | None = None
    fixed: bool | None = None
    nominal: Expr | None = None
    min: Expr | None = None
    max: Expr | None = None
    initial_guess: Expr | None = None
    free: bool = False
    state_select: StateSelect = StateSelect.default
    structural: bool = False
    """A constant that was declared as a parameter."""
    final: bool = False
    discrete: bool = False
    """A Real that changes only at events."""
    enumeration: Enumeration | None = None
    unit: str = ""
    description: str = ""
    start_from: str | None = None
    """The alias that `start` was taken from."""
    internal: bool = False
    """Made by a pass, and left out of results."""
    display_unit: str = ""
    steered: bool = False
    """An input that a pass has made a state, since its derivative is needed."""
    rate_of: str | None = None
    """For an input that a pass has added, the one whose derivative it is."""
    follows: bool = field(default=False, compare=False)
    """A parameter that is bound to others, even if their values have taken their place."""
    output: bool = field(default=False, compare=False)
    """Declared so at the top level."""
    symbol: Expr = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "symbol", symbol(self.name))

    @property
    def varies(self) -> bool:
        return self.kind in ("input", "unknown")

    @property
    def continuous(self) -> bool:
        return self.varies and self.type == "Real" and not self.discrete

    @property
    def solved_for(self) -> bool:
        """A parameter that the optimizer or the initial equations determine."""
        return self.kind == "parameter" and (self.free or self.fixed is False)


class Branch(NamedTuple):
    """One of the source equations that a row of an if-equation stands for."""

    guard: Expr
    """True exactly where this equation holds, the tests of outer and earlier branches included."""
    equation: Equation


@_record(eq=False)
class Equation:
    """`lhs = rhs`. Equations compare by identity: two may be written alike.

    An if-equation is one Equation for each row, which chooses among the rows of its branches
    by if-expressions and lists them in `branches`. A when-equation is `v = deferred("when", ...)`.
    """

    lhs: Expr
    rhs: Expr
    span: Span | None = None
    branches: tuple[Branch, ...] = ()
    source: Equation | None = None
    """The equation as instantiated, if a pass has rewritten it."""
    differentiated: int = 0
    residual: Expr = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "residual", sub(self.lhs, self.rhs))

    def rewritten(self, lhs: Expr, rhs: Expr = ZERO, differentiated: int = 0) -> Equation:
        if lhs is self.lhs and rhs is self.rhs and not differentiated:
            return self
        order = self.differentiated + differentiated
        return Equation(lhs, rhs, self.span, (), self.source or self, order)

    def mapped(self, rewrite: Rewrite) -> Equation:
        return self.rewritten(rewrite(self.lhs), rewrite(self.rhs))

    @property
    def text(self) -> str:
        """The equation as the user wrote it, with flat names."""
        written = self.source or self
        text = f"{show(written.lhs)} = {show(written.rhs)}"
        return "d/dt " * self.differentiated + f"({text})" if self.differentiated else text

    def to_json(self) -> dict[str, Any]:
        file, line, _ = self.span or (None, None, None)
        return {"file": file, "line": line, "text": self.text}


_IDLE_SIDES: dict[Literal["<=", ">=", "="], Expr] = {"<=": const(-1), ">=": const(1)}


@dataclass(frozen=True, slots=True, eq=False)
class Constraint:
    lhs: Expr
    relation: Literal["<=", ">=", "="]
    rhs: Expr
    span: Span | None = None
    source: Constraint | None = None

    @property
    def residual(self) -> Expr:
        """Zero for an equality that holds, at most zero for an inequality that holds."""
        return sub(self.rhs, self.lhs) if self.relation == ">=" else sub(self.lhs, self.rhs)

    def during(self, window: Expr) -> list[Constraint]:
        """Inequalities that say this while the condition is true, and otherwise hold with room."""
        return [
            Constraint(if_(window, self.lhs, idle), sign, if_(window, self.rhs, ZERO), self.span)
            for sign, idle in _IDLE_SIDES.items()
            if self.relation in (sign, "=")
        ]

    @property
    def window(self) -> Expr | None:
        """The condition of one that `during` has made."""
        lhs, rhs = self.lhs, self.rhs
        if lhs.op != "if" or lhs.args[2] is not _IDLE_SIDES.get(self.relation):
            return None
        alike = rhs is ZERO or (rhs.op == "if" and rhs.args[::2] == (lhs.args[0], ZERO))
        return lhs.args[0] if alike else None

    @property
    def sides(self) -> tuple[Expr, Expr]:
        """As they are within its window, if it has one."""
        if not self.window:
            return self.lhs, self.rhs
        return self.lhs.args[1], self.rhs.args[1] if self.rhs.args else self.rhs

    def mapped(self, rewrite: Rewrite) -> Constraint:
        lhs, rhs = rewrite(self.lhs), rewrite(self.rhs)
        return Constraint(lhs, self.relation, rhs, self.span, self.source or self)

    @property
    def text(self) -> str:
        written = self.source or self
        text = f" {written.relation} ".join(map(show, written.sides))
        return f"{text} while {show(written.window)}" if written.window else text


class Delayed(NamedTuple):
    """The input `signal` is no decision: it is what the `source` was a constant `lag` earlier."""

    signal: Expr
    source: Expr
    lag: Expr
    span: Span | None


@dataclass(frozen=True)
class Optimization:
    """What Optimica adds. The horizon is in the parameters `startTime` and `finalTime`."""

    objective: Expr = ZERO
    integrand: Expr = ZERO
    constraints: tuple[Constraint, ...] = ()
    span: Span | None = None
    starts_as_simulated: bool = False
    """In OpenModelica's dialect, a state without an initial condition takes its start value."""
    delays: tuple[Delayed, ...] = ()

    def mapped(self, rewrite: Rewrite) -> Optimization:
        constraints = tuple(c.mapped(rewrite) for c in self.constraints)
        objective, integrand = rewrite(self.objective), rewrite(self.integrand)
        delays = tuple(each._replace(source=rewrite(each.source)) for each in self.delays)
        return replace(
            self, objective=objective, integrand=integrand, constraints=constraints, delays=delays
        )

    def expressions(self) -> list[Expr]:
        delayed = (each.source for each in self.delays)
        return [self.objective, self.integrand, *(c.residual for c in self.constraints), *delayed]

    @cached_property
    def equalities(self) -> list[Constraint]:
        """One that holds for a time is two inequalities, of which this has one."""
        above = {(c.window, c.sides) for c in self.constraints if c.relation == ">=" and c.window}
        return [
            c
            for c in self.constraints
            if c.relation == "=" or (c.relation == "<=" and (c.window, c.sides) in above)
        ]

    @cached_property
    def timed_values(self) -> tuple[Expr, ...]:
        return tuple(timed_in(self.expressions()))


START_TIME, FINAL_TIME = symbol("startTime"), symbol("finalTime")
HOMOTOPY = symbol("$homotopy")
"""Goes from 0 for the simplified model to 1 for the actual one."""
PEAK_TIMES = {word: deferred(f"timeOf{word.title()}") for word in ("max", "min")}
"""The peak of a signal is its timed value at one of these."""
DELAYED_RATE = "the derivative of a delayed signal is not supported: delay the derivative instead"


class Assertion(NamedTuple):
    condition: Expr
    message: str
    span: Span | None = None
    fatal: bool = True
    initial: bool = False


class EventAction(NamedTuple):
    """`reinit` or `terminate`: no part of the structure."""

    construct: str
    span: Span | None = None
    condition: Expr = TRUE
    arguments: tuple[Expr, ...] = ()
    """The state and its new value, or the message."""

    def mapped(self, rewrite: Rewrite) -> EventAction:
        arguments = tuple(map(rewrite, self.arguments))
        return self._replace(condition=rewrite(self.condition), arguments=arguments)


class Experiment(NamedTuple):
    start: float | None = None
    stop: float | None = None
    tolerance: float | None = None


class Definition(NamedTuple):
    """How to compute a symbol that a pass removed."""

    symbol: Expr
    value: Expr
    equation: Equation | None
    removed_by: str


@frozen
class Model:
    name: str
    variables: Mapping[str, Variable]
    equations: tuple[Equation, ...] = ()
    initial_equations: tuple[Equation, ...] = ()
    optimization: Optimization | None = None
    assertions: tuple[Assertion, ...] = ()
    event_actions: tuple[EventAction, ...] = ()
    experiment: Experiment = field(default_factory=Experiment)
    definitions: tuple[Definition, ...] = ()
    """Removed symbols. Each uses only the model's symbols and *later* definitions."""
    diagnostics: tuple[Diagnostic, ...] = ()
    span: Span | None = None
    event_sources: Mapping[Expr, Span] = field(default_factory=dict)
    """The relations and step functions that were written outside `noEvent` and functions."""
    wording: Mapping[Expr, str] = field(default_factory=dict)
    """How the relations were written that inlining has made too long to show."""

    def of_kind(self, *kinds: str) -> list[Variable]:
        if kinds not in self._of_kinds:
            self._of_kinds[kinds] = [v for v in self.variables.values() if v.kind in kinds]
        return list(self._of_kinds[kinds])

    @cached_property
    def _of_kinds(self) -> dict[tuple[str, ...], list[Variable]]:
        return {}

    @cached_property
    def free_parameters(self) -> list[Variable]:
        return [v for v in self.of_kind("parameter") if v.free and not v.internal]

    @cached_property
    def orders(self) -> dict[str, int]:
        """For each unknown, the highest derivative that the equations contain."""
        orders = {v.name: 0 for v in self.of_kind("unknown")}
        for equation in self.equations:
            for s in equation.residual.symbols:
                name, order = s.value
                if order and order > orders.get(name, order):
                    orders[name] = order
        return orders

    @property
    def states(self) -> list[Expr]:
        return [symbol(name) for name, order in self.orders.items() if order]

    @property
    def unknowns(self) -> list[Expr]:
        """What the equations determine at one instant: each unknown's highest derivative."""
        return [symbol(name, order) for name, order in self.orders.items()]

    def expressions(self) -> Iterator[tuple[Expr, Span | None]]:
        """Everything that a solver evaluates, attributes and assertions aside."""
        for equation in (*self.equations, *self.initial_equations):
            yield equation.residual, equation.span
        if problem := self.optimization:
            yield problem.objective, problem.span
            yield problem.integrand, problem.span
            yield from ((c.residual, c.span) for c in problem.constraints)
            yield from ((each.source, each.span) for each in problem.delays)

    def mapped(self, rewrite: Rewrite) -> Model:
        """Rewrite the equations, the initial equations and the optimization problem."""
        return replace(
            self,
            equations=tuple(e.mapped(rewrite) for e in self.equations),
            initial_equations=tuple(e.mapped(rewrite) for e in self.initial_equations),
            optimization=self.optimization and self.optimization.mapped(rewrite),
        )
