"""Inlines calls late, for a solver that gains from their kinks, bounds and second derivatives."""

from collections.abc import Container
from weakref import WeakKeyDictionary

from modelc.ir.build import rebuild
from modelc.ir.calls.gating import Call, gates
from modelc.ir.calls.routines import Body, Routine
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Rewrite

_MOST_OPERATIONS = 20_000
_SIZES: WeakKeyDictionary[Body, int | None] = WeakKeyDictionary()


def can_expand(node: Expr) -> bool:
    """An annotation that passes over an argument is needed if that has no derivative."""
    if node.op != "call" or _size(node.value.body) is None:
        return False
    passed_over = postorder(node.args[k] for k in sorted(node.value.body.ignored))
    return all(
        each.value.body.slope(each.value.place, k) is not None
        for each in passed_over
        if each.op == "call" and _size(each.value.body) is None
        for k, arg in enumerate(each.args)
        if arg.number is None
    )


def _size(body: Body) -> int | None:
    """When it is inlined. None if it would lose a slope, or run a loop that it now skips."""
    if body not in _SIZES:
        _SIZES[body] = None
        if isinstance(body, Routine) and not body.searches:
            nodes = postorder(body.outputs)
            inner = {(n.value.body, n.args): _size(n.value.body) for n in nodes if n.op == "call"}
            size = len(nodes) + sum(filter(None, inner.values()))
            skips = body.iterates and any(each.iterates for each, _ in gates(body.outputs))
            harmless = not skips and not (body.stated and None in inner.values())
            _SIZES[body] = size if harmless and size <= _MOST_OPERATIONS else None
    return _SIZES[body]


class Expansion:
    """Puts bodies in the place of their calls. Those with an inverse may wait for the tearing."""

    def __init__(self, invertible_too: bool = False, fixed: Container[Expr] = ()) -> None:
        """The `fixed` nodes stay as they are."""
        self._invertible_too, self._fixed = invertible_too, fixed
        self._done: dict[Expr, Expr] = {}
        self._calls: dict[Call, dict[Expr, Expr]] = {}

    def __call__(self, expression: Expr) -> Expr:
        return self._rewritten(expression, self._done)

    def after(self, first: Rewrite) -> Rewrite:
        return lambda expression: self(first(expression))

    def _opens(self, call: Expr) -> bool:
        return (self._invertible_too or not call.value.body.inverses) and can_expand(call)

    def _rewritten(self, expression: Expr, done: dict[Expr, Expr]) -> Expr:
        for node in postorder([expression], done):
            args = tuple([done[arg] for arg in node.args])
            if node in self._fixed and done is self._done:
                done[node] = node
            elif (
                (call := rebuild(node, args)).op != "call"
                or node.op != "call"
                or not self._opens(call)
            ):
                done[node] = call
            else:
                body = node.value.body
                inside = self._calls.setdefault(
                    (body, args), dict(zip(body.inputs, args, strict=True))
                )
                done[node] = self._rewritten(body.outputs[node.value.place], inside)
        return done[expression]
