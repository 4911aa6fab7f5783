"""What equation sections and algorithms share: calls that stand alone, and event conditions."""

from __future__ import annotations

from modelc.grammar.errors import mistyped
from modelc.grammar.evaluation.context import Context, Env
from modelc.grammar.evaluation.values import paired, scalar, scalars
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.calls.routines import as_written
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr, exceeds, postorder
from modelc.ir.model import Assertion, EventAction
from modelc.ir.printing import show

CONNECTING = ("connect", "Connections.branch", "Connections.root", "Connections.potentialRoot")
_LONGEST_MESSAGE, _LARGEST_SHOWN = 500, 60
_INITIAL = build.deferred("initial")


def perform(ev: Context, node: s.Bare, env: Env) -> None:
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
        for arguments in _action_arguments(ev, name, call, env):
            ev.event_actions.append(EventAction(name, call.span, ev.guard, arguments))
    elif name in CONNECTING:
        raise InputError.at(node.span, "syntax", f"{name} is allowed only in an equation section")
    else:
        ev.outputs(call, env, 0)


def _action_arguments(ev: Context, name: str, call: s.Call, env: Env) -> list[tuple[Expr, ...]]:
    given = [ev.value(each, env) for each in (*call.arguments, *call.named.values())]
    if not given and ev.guard is build.FALSE:
        return [()]  # how emitted text marks an action
    if name == "terminate" and len(given) == 1:
        return [(build.string(_message(ev.kinds.expect(scalar(given[0]), "String"))),)]
    if name == "reinit" and len(given) == 2 and not call.named:
        return [(x, ev.kinds.match(x, value)) for x, value in paired(*given)]
    wanted = "a message" if name == "terminate" else "a state and its new value"
    raise mistyped(f"{name} takes {wanted}", call.span)


def _assert(ev: Context, call: s.Call, env: Env) -> None:
    names = ("condition", "message", "level")
    given = dict(zip(names, call.arguments, strict=False)) | call.named
    count = len(call.arguments) + len(call.named)
    if len(given) != count or not set(names[:2]) <= given.keys() <= set(names):
        raise mistyped("assert takes a condition, a message and, optionally, a level", call.span)
    condition = ev.condition(given["condition"], env)
    if condition is build.TRUE:
        return
    warns = build.FALSE
    if "level" in given:
        level = ev.scalar(given["level"], env, "enumeration")
        warns = _is_warning(ev, ev.constants.known(level) or level)
    message = _message(ev.scalar(given["message"], env, "String"))
    ev.require(Assertion(build.or_(condition, warns), message, call.span))
    ev.require(Assertion(build.or_(condition, build.not_(warns)), message, call.span, False))


def _is_warning(ev: Context, level: Expr) -> Expr:
    if level.op == "enum":
        return build.boolean(level.value.name == "warning")
    if level.op == "if":
        return build.if_(level.args[0], *(_is_warning(ev, each) for each in level.args[1:]))
    kind = ev.kinds.enumeration(level)
    if kind is None or "warning" not in kind.literals:
        return build.FALSE
    literal = build.enum(kind.name, "warning", kind.literals.index("warning") + 1)
    return build.relation("eq", level, literal)


def _message(text: Expr) -> str:
    """A message, with the names of the variables where their values would stand."""
    result, pending = "", [text]
    while pending and len(result) < _LONGEST_MESSAGE:
        part = pending.pop()
        if part.op in ("joinStrings", "String"):
            pending += part.args[:1] if part.op == "String" else part.args[::-1]
        elif part.op == "string":
            result += part.value
        else:
            result += "..." if exceeds(part, _LARGEST_SHOWN) else as_written(show(part))
    return result


def event_condition(ev: Context, node: s.Node, env: Env) -> Expr:
    """The condition of a when-clause; for a vector, that any of its elements becomes true."""
    if any(each.op == "anyEdge" for each in postorder([ev.guard])):
        raise InputError.at(node.span, "syntax", "a when-clause cannot stand inside another")
    tests = [ev.kinds.expect(each, "Boolean", node.span) for each in scalars(ev.value(node, env))]
    written = node.items if isinstance(node, s.Vector) else [node]
    for k, item in enumerate(written if len(written) == len(tests) else ()):
        if (
            isinstance(item, s.Call)
            and item.function.text != "initial"
            and _INITIAL in postorder([tests[k]])
        ):
            tests[k] = build.if_(tests[k], build.TRUE, build.FALSE)  # it is not `initial()` itself
    if len(tests) == 1:
        return tests[0]
    return ev.kinds.declare(build.deferred("anyEdge", *tests), "Boolean")


def firing(ev: Context, condition: Expr) -> Expr:
    """True at the events at which a when-clause with this condition is active."""
    if condition is build.FALSE or condition.op == "anyEdge":
        return condition
    return ev.kinds.declare(build.deferred("anyEdge", condition), "Boolean")


def at_events(ev: Context, variable: Expr, choices: list[tuple[Expr, Expr]]) -> Expr:
    """The value that a when-clause gives `variable`, which thereby becomes discrete."""
    leaf = ev.leaves.get(variable)
    if leaf is None or leaf.variability != "variable":
        raise mistyped(f"a when-clause can only set a variable, not {show(variable)}")
    leaf.discrete = True
    value = build.deferred("when", *(part for choice in choices for part in choice))
    return ev.kinds.declare(value, ev.kinds.of(variable))
