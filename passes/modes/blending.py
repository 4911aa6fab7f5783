"""Replaces what jumps at a surface by a mixture of its two sides, as Filippov does."""

from collections.abc import Callable, Sequence

from modelc.ir.build import add, mul, rebuild, sub, substitute
from modelc.ir.calculus import STEPS
from modelc.ir.expr import Expr, postorder
from modelc.passes.modes.surfaces import Surface

Mix = Callable[[int, Expr, Expr], Expr]
"""For a surface's number, and an expression as it is above and below."""


def between(share: Expr, above: Expr, below: Expr) -> Expr:
    return add(below, mul(share, sub(above, below)))


class Blender:
    """Conditions and whole numbers are never mixed, only the Real values that they choose."""

    def __init__(self, surfaces: Sequence[Surface], mix: Mix) -> None:
        self._surfaces, self._mix = surfaces, mix
        self._open = {node: k for k, each in enumerate(surfaces) for node in each.relations}
        """Conditions and choices among constants, each with a surface on which it depends."""
        self._done: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        done, open_ = self._done, self._open
        for node in postorder([expression], done):
            inner = next((open_[arg] for arg in node.args if arg in open_), None)
            if node in open_ or not node.args:
                done[node] = node
            elif inner is not None and self._is_stepwise(node):
                done[node], open_[node] = node, inner
            elif inner is not None and (
                node.op == "call" or (node.op == "if" and node.args[0] in open_)
            ):
                done[node] = self._mixed(node, inner)
            else:
                done[node] = rebuild(node, tuple(map(self._closed, node.args)))
        return self._closed(expression)

    def _is_stepwise(self, node: Expr) -> bool:
        return node.op in STEPS or (
            node.op == "if" and all(a.number is not None or a in self._open for a in node.args[1:])
        )

    def _closed(self, node: Expr) -> Expr:
        return self._mixed(node, self._open[node]) if node in self._open else self._done[node]

    def _mixed(self, node: Expr, k: int) -> Expr:
        above, below = (self(substitute(node, self._surfaces[k].truths(v))) for v in (True, False))
        return above if above is below else self._mix(k, above, below)
