"""Alias elimination: of the variables that equations `a = b` or `a = -b` tie together, keep one."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import NamedTuple

from modelc.ir.build import ZERO, call, neg, symbol
from modelc.ir.diagnostics import Diagnostic, warning
from modelc.ir.evaluate import evaluate
from modelc.ir.expr import Expr
from modelc.ir.linearity import equal_or_opposite
from modelc.ir.model import Definition, Equation, Model, StateSelect, Variable
from modelc.ir.parameters import parameter_values
from modelc.ir.printing import show
from modelc.passes.graph.signed_sets import SignedSets
from modelc.passes.simplification.removal import derivatives_in, without
from modelc.passes.structure.initial import fixed_start

_MOST_START_WARNINGS = 3


class _Member(NamedTuple):
    """`variable = sign * representative`, by way of `equation`."""

    variable: Variable
    sign: int
    equation: Equation | None

    def signed(self, value: Expr) -> Expr:
        return value if self.sign > 0 else neg(value)


class _AliasSets(SignedSets[str]):
    """Also keeps the spanning forest of the equations."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._with_input = {v.name for v in model.of_kind("input")}
        self.links: dict[str, list[tuple[str, int, Equation]]] = {}

    def join(self, a: str, b: str, sign: int, equation: Equation) -> str:
        """Record `a = sign*b`: "joined", "repeated", or "left" if it is to stay an equation."""
        (root_a, sign_a), (root_b, sign_b) = self.find(a), self.find(b)
        if root_a == root_b:
            return "repeated" if sign_a == sign * sign_b else "left"
        if root_a in self._with_input:
            if root_b in self._with_input:
                return "left"
            self._with_input.add(root_b)
        self.attach(root_a, root_b, sign * sign_a * sign_b)
        self.links.setdefault(a, []).append((b, sign, equation))
        self.links.setdefault(b, []).append((a, sign, equation))
        return "joined"

    def members(self, representative: Variable, model: Model) -> list[_Member]:
        found = [_Member(representative, 1, None)]
        for member in found:
            for name, sign, equation in self.links[member.variable.name]:
                if equation is not member.equation:
                    found.append(_Member(model.variables[name], sign * member.sign, equation))
        return found


def eliminate_aliases(model: Model) -> Model:
    """The same solutions with fewer variables. Returns `model` itself if it has no aliases."""
    sets = _AliasSets(model)
    equations, warnings = _join_aliases(model, sets)
    if not sets.links:
        return model
    derivatives = derivatives_in(model)
    groups: dict[str, list[Variable]] = {}
    for variable in model.variables.values():
        if variable.name in sets.links:
            groups.setdefault(sets.find(variable.name)[0], []).append(variable)

    variables = dict(model.variables)
    definitions: list[Definition] = []
    initial: list[Equation] = []
    rivals: list[tuple[_Member, _Member]] = []
    for group in groups.values():
        kept = max(group, key=lambda v: _claim(v, v.name in derivatives))
        members = sets.members(kept, model)
        variables[kept.name] = _merged(members, initial, rivals)
        for member in members[1:]:
            del variables[member.variable.name]
            for s in (member.variable.symbol, *derivatives.get(member.variable.name, ())):
                value = member.signed(symbol(kept.name, s.order))
                definitions.append(Definition(s, value, member.equation, "alias"))
    already = sum(d.code == "start-conflict" for d in model.diagnostics)
    warnings += islice(_start_conflicts(rivals, model), max(0, _MOST_START_WARNINGS - already))
    reduced = without(model, definitions, variables, equations, initial)
    return replace(reduced, diagnostics=(*model.diagnostics, *warnings))


def _join_aliases(model: Model, sets: _AliasSets) -> tuple[list[Equation], list[Diagnostic]]:
    """Returns the equations that remain."""
    equations, warnings = [], []
    named_derivatives: dict[Expr, tuple[Expr, int]] = {}
    for equation in model.equations:
        outcome = "left"
        if pair := _alias_pair(equation, model):
            a, b, sign = pair
            if b.order:  # v = der(x) and w = der(x) make w an alias of v
                b, first_sign = named_derivatives.setdefault(b, (a, sign))
                sign *= first_sign
            if a is not b:
                outcome = sets.join(a.name, b.name, sign, equation)
        if outcome == "left":
            equations.append(equation)
        elif outcome == "repeated":
            message = f"{equation.text} repeats what other equations say, and is left out"
            warnings.append(warning("repeated-alias", message, equation.span))
    return equations, warnings


def _alias_pair(equation: Equation, model: Model) -> tuple[Expr, Expr, int] | None:
    """(a, b, sign) for `a = sign*b`, where only b may be a derivative."""
    symbols = equation.residual.symbols
    if len(symbols) != 2:
        return None
    a, b = symbols if symbols[1].order else symbols[::-1]
    first, second = model.variables.get(a.name), model.variables.get(b.name)
    if a.order or not (first and second and first.varies and second.varies):
        return None
    if (first.type, first.discrete) != (second.type, second.discrete):
        return None
    pair = equal_or_opposite(equation.residual)
    return (a, b, pair[2]) if pair else None


def _claim(variable: Variable, differentiated: bool) -> tuple[int, ...]:
    """The highest claim names the set. Of equal ones, the first declared wins."""
    preferred = max(variable.state_select, StateSelect.default)
    declared = not variable.name.startswith("der(")
    depth = variable.name.count(".")
    is_input = variable.kind == "input"
    return is_input, preferred, differentiated, declared, bool(variable.fixed), -depth


def _merged(
    members: list[_Member], initial: list[Equation], rivals: list[tuple[_Member, _Member]]
) -> Variable:
    """The representative with everybody's attributes. Extends the two lists."""
    kept = members[0].variable
    lower, upper = [], []
    for member in members:
        low, high = (member.variable.min, member.variable.max)[:: member.sign]
        lower += [member.signed(low)] if low else []
        upper += [member.signed(high)] if high else []
    choices = [m.variable.state_select for m in members]
    guesses = (m.signed(g) for m in members if (g := m.variable.initial_guess))
    merged = replace(
        kept,
        min=_tightest("max", lower),
        max=_tightest("min", upper),
        nominal=next((m.variable.nominal for m in members if m.variable.nominal), None),
        initial_guess=next(guesses, None),
        state_select=max((c for c in choices if c != StateSelect.default), default=choices[0]),
    )
    fixed = [
        m
        for m in members
        if m.variable.fixed and m.variable.kind != "input" and kept.type == "Real"
    ]
    started = fixed or sorted(
        (m for m in members if m.variable.start), key=lambda m: _depth(m.variable)
    )
    if not started:
        return merged
    first, start = started[0], _start(started[0])
    if kept.kind == "input":  # its start value is what a simulation holds it at
        initial += [fixed_start(m.variable) for m in fixed]
        return replace(merged, initial_guess=merged.initial_guess or kept.start or start)
    others = [m for m in started[1:] if _start(m) is not start]
    if fixed:
        initial += [fixed_start(m.variable) for m in others]
    else:
        rivals += [(first, m) for m in others if _depth(m.variable) == _depth(first.variable)]
    origin = first.variable.start_from or first.variable.name
    return replace(merged, start=start, fixed=bool(fixed) or kept.fixed, start_from=origin)


def _depth(variable: Variable) -> int:
    return (variable.start_from or variable.name).count(".")


def _start(member: _Member) -> Expr:
    return member.signed(member.variable.start or ZERO)


def _tightest(function: str, bounds: Iterable[Expr]) -> Expr | None:
    distinct = list(dict.fromkeys(bounds))
    return reduce(lambda a, b: call(function, a, b), distinct) if distinct else None


def _start_conflicts(rivals: list[tuple[_Member, _Member]], model: Model) -> Iterator[Diagnostic]:
    values = parameter_values(model) if rivals else {}
    for pair in rivals:
        if evaluate(_start(pair[0]), values) != evaluate(_start(pair[1]), values):
            used, other = (member.variable for member in pair)
            message = (
                f"{used.name} and {other.name} are aliases with different start values; "
                f"{used.name}.start = {show(used.start or ZERO)} is used"
            )
            yield warning("start-conflict", message, other.span)
