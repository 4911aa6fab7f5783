"""The class attributes of an optimization class: its cost and its horizon."""

from __future__ import annotations

from typing import TYPE_CHECKING

from modelc.grammar.errors import mistyped, unknown
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.flattening.peaks import with_peaks_marked
from modelc.grammar.instantiation.modifiers import NO_MODIFIER, Modifier, merge, modifier
from modelc.grammar.instantiation.scopes import CLASS_ATTRIBUTES, Component, Instance
from modelc.grammar.syntax import tree as syntax
from modelc.ir import build
from modelc.ir.diagnostics import InputError, listing, warning
from modelc.ir.expr import Expr, postorder, timed_in

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Evaluator


def class_attributes(root: Instance) -> dict[str, Modifier]:
    """Those of a class win over its `extends` modifiers, and those over its base class."""
    found = dict.fromkeys(CLASS_ATTRIBUTES, NO_MODIFIER)
    for scope in root.scopes:
        if not scope.is_optimization:
            continue
        own = modifier(scope.definition.attributes, scope, scope.definition.span).members
        for name, member in own.items():
            if name not in found:
                message = f"an optimization class has no attribute {name}"
                raise unknown(member.span, message, name, CLASS_ATTRIBUTES)
        for layer in (scope.written.members, own):
            for name in found:
                found[name] = merge(found[name], layer.get(name, NO_MODIFIER), name)
    return found


def add_horizon(root: Instance, attributes: dict[str, Modifier]) -> list[Component]:
    """Declares the parameters startTime and finalTime."""
    for name, default in (("startTime", build.ZERO), ("finalTime", build.ONE)):
        for scope in root.scopes:
            if clash := scope.definition.components.get(name):
                message = f"{name} is built into an optimization class and cannot be declared"
                raise InputError.at(clash.span, "duplicate-name", message)
        change = attributes[name]
        span = change.span or root.scope.definition.span
        value = syntax.Modification([], syntax.Literal(span, default))
        guessed = "free" in change.members and "start" in change.members
        declaration = syntax.Declaration(span, name, [], None if guessed else value)
        declaration.prefixes, declaration.type = frozenset({"parameter"}), ["Real"]
        root.components[name] = Component.of(declaration, root.scope, change)
    return [root.components["startTime"], root.components["finalTime"]]


def cost(ev: Evaluator, attributes: dict[str, Modifier], name: str) -> Expr:
    change = attributes[name]
    if change.members:
        raise mistyped(f"{name} takes a value: {name} = ...", change.span)
    if change.binding is None:
        return build.ZERO
    written = change.binding.written
    found = ev.scalar(
        with_peaks_marked(written.expression), ev.env(written.scope, timed=True), NUMBER
    )
    if name == "objective":
        untimed = (n for n in postorder([found], set(timed_in([found]))) if n.op == "symbol")
        if varying := [s.label for s in untimed if not ev.constants.is_parametric(s)]:
            message = (
                f"the objective has {listing(varying)} with no time, so only the value at "
                f"finalTime counts; write {varying[0]}(finalTime) if that is meant, "
                "objectiveIntegrand for the integral, or max(...) for the peak"
            )
            ev.warnings.append(warning("varying-objective", message, written.expression.span))
    return found


def is_static(ev: Evaluator, attributes: dict[str, Modifier]) -> bool:
    binding = attributes["static"].binding
    if binding is None:
        return False
    test = ev.condition(binding.written.expression, ev.env(binding.written.scope))
    return ev.constants.required(test, "the attribute static") is build.TRUE
