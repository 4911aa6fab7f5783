"""A model as flat Modelica or Optimica text, which the front end reads back as the same model."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from modelc.ir.build import OTHERWISE, ZERO, Substitution, deferred, symbol
from modelc.ir.calls.function_text import Functions
from modelc.ir.expr import Expr, intern, postorder, timed_in
from modelc.ir.model import Constraint, Enumeration, Equation, Model, StateSelect, Variable
from modelc.ir.operators import DEFERRED, OPERATORS
from modelc.ir.printing import number_text, string_text, to_text

_HEADER = "//! base 0.1.0"
"""Marks an export, in which a function that is not declared is opaque."""
_RESERVED = (
    "algorithm and annotation block break class connect connector constant constrainedby "
    "constraint discrete each else elseif elsewhen encapsulated end enumeration equation "
    "expandable extends external false final flow for function if import impure in initial inner "
    "input loop model not operator optimization or outer output package parameter partial "
    "protected public pure record redeclare replaceable return stream then true type when while "
    "within"
)
_KEYWORDS = frozenset(_RESERVED.split())
_PREDEFINED = ("StateSelect", "AssertionLevel")
_HORIZON = ("startTime", "finalTime")
_BOOLEAN = {"bool", *(op for op, each in OPERATORS.items() if each.result == "Boolean")}
_LOOSE = {"if", *_BOOLEAN} - {"bool", *DEFERRED}
_CHAINED = {"add": 0, "sub": 0, "if": 2}
"""The operand by which each operation grows without parentheses."""
_LARGEST, _DEEPEST = 4000, 200
"""Nodes and levels in an expression that is written out in full."""
_LARGEST_REPEATED = 12


def quoted(name: str) -> str:
    if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) and name not in _KEYWORDS:
        return name
    return "'" + re.sub(r"(['\\])", r"\\\1", name).replace("\n", r"\n").replace("\r", r"\r") + "'"


def model_text(model: Model, strict: bool = True) -> str:
    """Reading it gives the same variables and attributes, and identical sides of every equation.

    What the passes removed comes back as further variables and equations. An expression that is
    too large to write out becomes a call of a function whose variables name its shared parts.
    A call comes with its body. One that has no text is refused, or only named if not `strict`.
    """
    return _Writer(model, strict).text()


class _Writer:
    def __init__(self, model: Model, strict: bool) -> None:
        self._model = model
        self._variables = dict(model.variables)
        self._functions: list[str] = []
        self._bodies = Functions(self, quoted, strict)
        self._with_names: dict[Expr, Expr] = {}
        self._types: dict[Expr, Variable] = {}
        self._parts = count(1)
        self._calls: dict[Expr, str] = {}
        self._literals: dict[str, dict[int, str]] = {}

    def text(self) -> str:
        model = self._model
        removed, defining = self._removed()
        hidden = _HORIZON if model.optimization else ()
        lines = [self._heading()]
        lines += [self._declaration(v) for v in model.variables.values() if v.name not in hidden]
        lines += _group("  // Removed by the passes", [self._declaration(v) for v in removed])
        initial = [self._equation(each, events=False) for each in model.initial_equations]
        lines += _group("initial equation", initial + list(self._assertions(initial=True)))
        body = [self._equation(each, events=True) for each in model.equations]
        body += self._assertions(initial=False)
        body += [
            f"  when false then {action.construct}(); end when; // only its presence is kept"
            for action in model.event_actions
        ]
        body += _group("  // What the passes removed", [self._equation(e, False) for e in defining])
        lines += _group("equation", body)
        constraints = model.optimization.constraints if model.optimization else ()
        for each in model.optimization.delays if model.optimization else ():
            constraints += (Constraint(each.signal, "=", deferred("delay", each.source, each.lag)),)
        lines += _group(
            "constraint",
            [f"  {self._side(c.lhs)} {c.relation} {self._side(c.rhs)};" for c in constraints],
        )
        settings = zip(("StartTime", "StopTime", "Tolerance"), model.experiment, strict=True)
        if given := [f"{k} = {number_text(float(v))}" for k, v in settings if v is not None]:
            lines.append(f"  annotation(experiment({', '.join(given)}));")
        lines.append(f"end {quoted(model.name)};")
        functions = [*self._bodies.texts, *self._functions]
        return "\n".join([_HEADER, *self._enumerations(), *functions, *lines, ""])

    def _removed(self) -> tuple[list[Variable], list[Equation]]:
        """A removed derivative cannot be declared, so its value stands in for it."""
        derivatives = Substitution({})
        variables, equations = [], []
        for definition in reversed(self._model.definitions):
            target, value = definition.symbol, derivatives(definition.value)
            if target.order and not value.args:
                derivatives.define(target, value)
                continue
            name = target.label
            while target.order and name in self._variables:
                name += "'"
            if target.order:
                derivatives.define(target, symbol(name))
            if name not in self._variables:
                variables.append(self._like(name, value))
                self._variables[name] = variables[-1]
            equations.append(Equation(symbol(name), value))
        return variables[::-1], equations[::-1]

    def _like(self, name: str, value: Expr) -> Variable:
        """A variable that can hold this value."""
        value = self._named(value)
        while value.op in ("if", "when", "pre"):
            value = value.args[value.op != "pre"]
        plain = Variable(name, "unknown")
        known = self._types.get(value)
        if value.op == "symbol" and not value.order:
            known = known or self._variables.get(value.name)
        if known:
            return replace(plain, type=known.type, enumeration=known.enumeration)
        if value.op == "enum":
            unlisted = Enumeration(value.value.type_name, ())
            return replace(plain, type="enumeration", enumeration=unlisted)
        if value.op in _BOOLEAN:
            return replace(plain, type="Boolean")
        if value.op in ("string", "String", "joinStrings"):
            return replace(plain, type="String")
        return plain

    def _type(self, v: Variable) -> str:
        if v.enumeration:
            known = self._literals.setdefault(v.enumeration.name, {})
            known.update(enumerate(v.enumeration.literals, 1))
            return quoted(v.enumeration.name)
        return v.type

    def _enumerations(self) -> Iterator[str]:
        for name, known in self._literals.items():
            if name not in _PREDEFINED:
                literals = (known.get(k, f"unused literal {k}") for k in range(1, max(known) + 1))
                yield f"type {quoted(name)} = enumeration({', '.join(map(quoted, literals))});"

    def _heading(self) -> str:
        name, problem = quoted(self._model.name), self._model.optimization
        if problem is None:
            return f"model {name}"
        costs = {"objective": problem.objective, "objectiveIntegrand": problem.integrand}
        parts = [f"{k} = {self._expression(cost)}" for k, cost in costs.items() if cost is not ZERO]
        for v in filter(None, map(self._variables.get, _HORIZON)):
            parts.append("final " * v.final + v.name + self._modification(v))
        return f"optimization {name}(\n    " + ",\n    ".join(parts) + ")"

    def _declaration(self, v: Variable) -> str:
        prefix = "parameter" if v.structural else "" if v.kind == "unknown" else v.kind
        words = ["final" * v.final, "discrete" * v.discrete, prefix, self._type(v)]
        words += [quoted(v.name) + self._modification(v)]
        words += [v.description and string_text(v.description)]
        words += ["annotation(Evaluate = true)" * v.structural]
        return "  " + " ".join(filter(None, words)) + ";"

    def _modification(self, v: Variable) -> str:
        values = {"start": v.start, "nominal": v.nominal, "min": v.min, "max": v.max}
        values["initialGuess"] = v.initial_guess
        parts = [f"{k} = {self._expression(value)}" for k, value in values.items() if value]
        if v.fixed is not None:
            parts.append(f"fixed = {str(v.fixed).lower()}")
        if v.free:
            parts.append("free = true")
        if v.state_select != StateSelect.default:
            parts.append(f"stateSelect = StateSelect.{v.state_select.name}")
        if v.unit:
            parts.append(f"unit = {string_text(v.unit)}")
        text = f"({', '.join(parts)})" if parts else ""
        return f"{text} = {self._expression(v.binding)}" if v.binding else text

    def _equation(self, equation: Equation, events: bool) -> str:
        lhs, rhs = equation.lhs, equation.rhs
        if not (events and lhs.op == "symbol" and rhs.op == "when"):
            return f"  {self._side(lhs)} = {self._expression(rhs)};"
        clauses = [
            f"{self._trigger(test)} then {self._side(lhs)} = {self._expression(value)};"
            for test, value in zip(rhs.args[::2], rhs.args[1::2], strict=True)
            if test is not OTHERWISE or value is not deferred("pre", lhs)
        ]
        return f"  when {' elsewhen '.join(clauses)} end when;"

    def _trigger(self, test: Expr) -> str:
        if test.op == "anyEdge":
            return "{" + ", ".join(map(self._expression, test.args)) + "}"
        return self._expression(test)

    def _assertions(self, initial: bool) -> Iterator[str]:
        for each in self._model.assertions:
            if each.initial == initial:
                condition, message = self._expression(each.condition), string_text(each.message)
                level = "" if each.fatal else ", AssertionLevel.warning"
                yield f"  assert({condition}, {message}{level});"

    def _side(self, expression: Expr) -> str:
        text = self._expression(expression)
        return f"({text})" if expression.op in _LOOSE else text

    def _named(self, root: Expr) -> Expr:
        """Declares the functions and the literals in it."""
        done = self._with_names
        for node in postorder([root], done):
            if node.op == "enum":
                type_name, name, ordinal = node.value
                self._literals.setdefault(type_name, {})[ordinal] = name
            args = tuple([done[arg] for arg in node.args])
            if node.op == "call":
                done[node] = self._bodies.named(node, args)
            else:
                done[node] = intern(node.op, args, node.value) if args != node.args else node
        return done[root]

    def declare(self, local: Expr, like: Expr) -> None:
        self._types[local] = self._like("", like)

    def assignments(
        self, targets: Sequence[str], values: Sequence[Expr]
    ) -> tuple[list[str], list[str]]:
        nodes = postorder(values := [self._named(each) for each in values])
        uses = Counter([*values, *(arg for node in nodes for arg in node.args)])
        declarations, statements, names = [], [], dict[Expr, str]()
        for node in _parts_to_name(nodes, uses):
            name = f"t{next(self._parts)}"
            declarations.append(f"  {self.type_of(node)} {name};")
            statements.append(f"  {name} := {to_text(node, quoted, names)};")
            names[node] = name
        pairs = zip(targets, values, strict=True)
        return declarations, statements + [
            f"  {y} := {to_text(x, quoted, names)};" for y, x in pairs
        ]

    def _expression(self, root: Expr) -> str:
        root = self._named(root)
        if root not in self._calls and _parts_to_name(postorder([root]), {}):
            self._calls[root] = self._call(root)
        return self._calls.get(root) or to_text(root, quoted)

    def _call(self, root: Expr) -> str:
        """Declares a function that computes `root`. Inlining it rebuilds the very same nodes."""
        timed = timed_in([root])
        nodes = postorder([root], set(timed))
        inputs = [*(node for node in nodes if node.op == "symbol"), *timed]
        uses: dict[Expr, int] = {}
        for node in nodes:
            for arg in node.args:
                uses[arg] = uses.get(arg, 0) + 1
        names = {node: f"u{k}" for k, node in enumerate(inputs, 1)}
        lines = [f"  input {self.type_of(node)} {name};" for node, name in names.items()]
        lines += [f"  output {self.type_of(root)} y;", "protected"]
        for k, node in enumerate(_parts_to_name(nodes, uses), 1):
            lines.append(f"  {self.type_of(node)} t{k} = {to_text(node, quoted, names)};")
            names[node] = f"t{k}"
        lines += ["algorithm", f"  y := {to_text(root, quoted, names)};"]
        arguments = [
            f"({self._expression(node.args[0])})({self._expression(node.args[1])})"
            if node.op == "at"
            else to_text(node, quoted)
            for node in inputs
        ]
        name = quoted(f"expression {len(self._functions) + 1}")
        self._functions.append("\n".join([f"function {name}", *lines, f"end {name};"]))
        return f"{name}({', '.join(arguments)})"

    def type_of(self, node: Expr) -> str:
        return self._type(self._like("", node))


def _parts_to_name(nodes: list[Expr], uses: dict[Expr, int]) -> list[Expr]:
    """The nodes, in order, without whose names the text would be too long or too deep."""
    named = []
    extent: dict[Expr, tuple[int, int]] = {}
    for node in nodes:
        size, depth = 1, 0
        for k, arg in enumerate(node.args):
            inner_size, inner_depth = extent.get(arg, (1, 0))
            size += inner_size
            depth = max(depth, inner_depth + (k != _CHAINED.get(node.op)))
        if size > (_LARGEST_REPEATED if uses.get(node, 1) > 1 else _LARGEST) or depth > _DEEPEST:
            named.append(node)
        else:
            extent[node] = size, depth
    return named


def _group(heading: str, lines: list[str]) -> list[str]:
    return [heading, *lines] if lines else []
