"""Decides whether a function that could be inlined should stay a call all the same."""

from typing import Literal

from modelc.grammar.evaluation.frames import Frame
from modelc.grammar.evaluation.functions import derivatives
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.values import Unshaped, Value, scalars
from modelc.grammar.instantiation.scopes import Class
from modelc.ir.calculus import smooth_symbols
from modelc.ir.calls.gating import gates
from modelc.ir.expr import Expr, postorder

_LARGE, _LARGE_IF_SMOOTH = 100, 400
"""Operations that depend on variables or parameters."""
_LINEAR = ("add", "sub", "neg")


def wish(cls: Class) -> Literal["inline", "late", "call"] | None:
    """What the annotations ask for. Of a function and its base classes, the first decides."""
    for scope in cls.scope.instance.scopes:
        notes = scope.definition.annotation
        if notes.is_true("LateInline") and not notes.find("Inline"):
            return "late"
        if notes.is_true("Inline"):
            return "late" if notes.is_true("LateInline") else "inline"
        if notes.find("Inline"):
            return "late" if notes.is_true("LateInline") else "call"
    return None


def is_better_called(frame: Frame, cls: Class, given: list[Expr], results: list[Value]) -> bool:
    """From what inlining has made of it."""
    values = [x for each in results if not isinstance(each, Unshaped) for x in scalars(each)]
    if frame.searches and (derivatives.is_annotated(cls) or _lacks_slopes(frame, values)):
        return True
    own = [node for node in postorder(values, set(given)) if node.args]
    if not own and not any(x.op == "call" for x in given):
        return False
    if (wanted := wish(cls)) == "call":
        return True
    # Only a routine skips the branches that are not taken.
    loops = {(n.value.body, n.args) for n in own if n.op == "call" and n.value.body.iterates}
    if loops and any(frame.ev.varies(t) for call, t in gates(values).items() if call in loops):
        return True
    # Until it is inlined, its annotation spares the differentiation of the calls that it takes.
    if wanted == "late" and derivatives.is_annotated(cls) and any(x.op == "call" for x in given):
        return True
    return wanted != "inline" and not cls.definition.exported and _is_large(frame, own)


def _is_large(frame: Frame, nodes: list[Expr]) -> bool:
    """Linear algebra is never large, since elimination gains from seeing it."""
    if len(nodes) <= _LARGE:
        return False
    if any(node.op == "if" for node in nodes):
        return True
    polynomial = all(node.op in (*_LINEAR, "mul", "div") for node in nodes)
    return len(nodes) > _LARGE_IF_SMOOTH and not polynomial


def _lacks_slopes(frame: Frame, values: list[Expr]) -> bool:
    """Whether variables reach a result through comparisons alone."""
    ev = frame.ev
    return any(
        ev.kinds.of(x) == NUMBER and ev.varies(x) and not any(map(ev.varies, smooth_symbols(x)))
        for x in values
    )
