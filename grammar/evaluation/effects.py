"""What equation sections and algorithms share: calls that stand alone, and event conditions."""

from __future__ import annotations

from typing import TYPE_CHECKING

from modelc.grammar.errors import mistyped
from modelc.grammar.evaluation import calls
from modelc.grammar.evaluation.values import scalars
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion, EventAction
from modelc.ir.printing import show

if TYPE_CHECKING:
    from modelc.grammar.evaluation.evaluator import Env, Evaluator

CONNECTING = ("connect", "Connections.branch", "Connections.root", "Connections.potentialRoot")
_LONGEST_MESSAGE = 500


def perform(ev: Evaluator, node: s.Bare, env: Env) -> None:
    call = node.expression
    if not isinstance(call, s.Call):
        message = "expected an equation, an assignment or a call"
        operators = [sign for sign, _ in call.rest] if isinstance(call, s.Chain) else []
        if operators and operators[-1] in ("<=", ">=", "<", ">", "=="):
            message = "an equation takes `=`; inequalities belong in a `constraint` section"
        raise InputError.at(node.span, "syntax", message)
    name = call.function.text.removeprefix(".")
    if name == "assert":
        _assert(ev, call, env)
    elif name in ("reinit", "terminate"):
        for argument in call.arguments:
            ev.value(argument, env)
        ev.event_actions.append(EventAction(name, call.span))
    elif name in CONNECTING:
        raise InputError.at(node.span, "syntax", f"{name} is allowed only in an equation section")
    else:
        calls.outputs(ev, call, env, 0)


def _assert(ev: Evaluator, call: s.Call, env: Env) -> None:
    names = ("condition", "message", "level")
    given = dict(zip(names, call.arguments, strict=False)) | call.named
    count = len(call.arguments) + len(call.named)
    if len(given) != count or not set(names[:2]) <= given.keys() <= set(names):
        raise mistyped("assert takes a condition, a message and, optionally, a level", call.span)
    condition = ev.condition(given["condition"], env)
    if condition is build.TRUE:
        return
    fatal = True
    if "level" in given:
        level = ev.constants.known(ev.scalar(given["level"], env, "enumeration"))
        fatal = level is None or level.value.name != "warning"
    message = _message(ev.scalar(given["message"], env, "String"))
    ev.require(Assertion(condition, message, call.span, fatal))


def _message(text: Expr) -> str:
    """A message, with the names of the variables where their values would stand."""
    result, pending = "", [text]
    while pending and len(result) < _LONGEST_MESSAGE:
        part = pending.pop()
        if part.op == "opaque" and part.value in ("joinStrings", "String"):
            pending += part.args[:1] if part.value == "String" else part.args[::-1]
        else:
            result += part.value if part.op == "string" else show(part)
    return result


def event_condition(ev: Evaluator, node: s.Node, env: Env) -> Expr:
    """The condition of a when-clause; for a vector, that any of its elements becomes true."""
    tests = [ev.kinds.expect(each, "Boolean", node.span) for each in scalars(ev.value(node, env))]
    if len(tests) == 1:
        return tests[0]
    return ev.kinds.declare(build.opaque("anyEdge", *tests), "Boolean")


def at_events(ev: Evaluator, variable: Expr, choices: list[tuple[Expr, Expr]]) -> Expr:
    """The value that a when-clause gives `variable`, which thereby becomes discrete."""
    leaf = ev.leaves.get(variable)
    if leaf is None or leaf.variability != "variable":
        raise mistyped(f"a when-clause can only set a variable, not {show(variable)}")
    leaf.discrete = True
    value = build.opaque("when", *(part for choice in choices for part in choice))
    return ev.kinds.declare(value, ev.kinds.of(variable))
