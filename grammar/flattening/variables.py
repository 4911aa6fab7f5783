"""Turns a leaf of the instance tree into a Variable of the flat model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from modelc.grammar.errors import mistyped
from modelc.grammar.flattening.peaks import refuse_peak
from modelc.grammar.instantiation.components import Leaf
from modelc.grammar.syntax.tree import Literal
from modelc.ir.diagnostics import InputError, Span, warning
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, StateSelect, Variable

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator

_INFINITY = 1e60
"""Modelica.Constants.inf."""
_VALUES = {"start": "start", "nominal": "nominal", "min": "min", "max": "max"}
_VALUES["initialGuess"] = "initial_guess"

Fields = dict[str, Any]


def attributes(ev: Evaluator, leaf: Leaf) -> Fields:
    """Evaluates what the leaf's modifier says. This may make more parameters structural."""
    constants = ev.constants
    fields: Fields = {}
    if ev.overrides.in_optimization and (own := leaf.change.binding):
        refuse_peak(ev, own.written.expression, ev.env(own.written.scope))
    for name, member in leaf.change.members.items():
        if member.binding is None:
            continue
        if name in _VALUES:
            value = constants.scalar_of(leaf, member.binding)
            if ev.overrides.in_optimization and _is_varying_bound(ev, leaf, name, value):
                continue
            fields[_VALUES[name]] = parametric(ev, value, f"{name} of {leaf.name}", member.span)
        elif name in ("fixed", "free"):
            fields[name] = constants.flag(leaf, name)
        elif name == "unit":
            unit = constants.scalar_of(leaf, member.binding, "String")
            fields["unit"] = unit.value if unit.op == "string" else ""
        elif name == "displayUnit":
            literal = member.binding.written.expression  # it must not make a parameter structural
            if isinstance(literal, Literal) and literal.value.op == "string":
                fields["display_unit"] = literal.value.value
        elif name == "stateSelect" and (choice := constants.setting(leaf, name, "enumeration")):
            if choice.op != "enum" or choice.value.name not in StateSelect.__members__:
                raise mistyped(f"{choice} is not a StateSelect", member.span)
            fields["state_select"] = StateSelect[choice.value.name]
    if leaf.variability == "variable" and fields.pop("free", False) and not is_input(leaf):
        message = f"`free` has no effect on {leaf.name}, which is not a parameter"
        ev.warnings.append(warning("idle-attribute", message, leaf.span))
    return fields


def _is_varying_bound(ev: Evaluator, leaf: Leaf, name: str, value: Expr) -> bool:
    is_bound = name in ("min", "max") and leaf.variability == "variable"
    return is_bound and value.number is None and not ev.constants.is_parametric(value)


def varying_bounds(ev: Evaluator) -> Iterator[Constraint]:
    """An optimization class may have a `min` or a `max` that varies in time."""
    for leaf in list(ev.leaves.values()):
        for name in ("min", "max") if leaf.variability == "variable" else ():
            if (member := leaf.change.members.get(name)) and member.binding:
                value = ev.constants.scalar_of(leaf, member.binding)
                if _is_varying_bound(ev, leaf, name, value):
                    yield Constraint(
                        leaf.symbol, ">=" if name == "min" else "<=", value, member.span
                    )


def is_input(leaf: Leaf) -> bool:
    prefixes = leaf.layout.prefixes
    return "input" in prefixes and "public" in prefixes and leaf.variability == "variable"


def parametric(ev: Evaluator, value: Expr, what: str, span: Span | None) -> Expr:
    if value.number is None and not ev.constants.is_parametric(value):
        varying = next(s for s in value.symbols if not ev.constants.is_parametric(s))
        message = f"{what} may depend only on parameters, but it uses {varying.label}"
        if what.startswith(("min of", "max of")):
            message += "; a variable's bound may vary in time if an optimization class is solved"
        raise InputError.at(span, "variability", message)
    return value


def variable(leaf: Leaf, fields: Fields, fold: Callable[[Expr], Expr]) -> Variable:
    """`fields` has the attributes and the kind. A folded leaf becomes a constant."""
    fields = {k: fold(v) if type(v) is Expr and v.number is None else v for k, v in fields.items()}
    if leaf.folded is not None:
        structural = leaf.variability == "parameter"
        fields |= {"kind": "constant", "binding": leaf.folded, "structural": structural}
    for bound, sign in (("min", -1), ("max", 1)):
        if bound in fields and sign * (fields[bound].number or 0) >= _INFINITY:
            del fields[bound]
    kind = leaf.layout.type
    return Variable(
        leaf.name,
        span=leaf.span,
        type=kind.primitive or "Real",
        final=leaf.change.final,
        discrete=leaf.discrete and kind.primitive == "Real" and leaf.variability == "variable",
        enumeration=kind.enumeration,
        output="output" in leaf.layout.prefixes and "public" in leaf.layout.prefixes,
        description=leaf.component.declaration.description,
        **fields,
    )
