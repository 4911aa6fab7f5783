"""Rounds kinks and jumps over a width that is a parameter, so that it can shrink step by step."""

from collections.abc import Iterable
from typing import NamedTuple

from modelc.ir.build import ONE, add, call, const, div, mul, neg, rebuild, sub, symbol
from modelc.ir.expr import Expr, postorder

_HALF = const(0.5)
ORDERINGS = ("lt", "le", "gt", "ge")
_PARTIAL = ("div", "pow", "sqrt", "log", "log10", "asin", "acos")
"""A branch with one of these may have no value on the other side, so it cannot be blended."""


class Corner(NamedTuple):
    gap: Expr
    """Zero at the corner."""
    width: Expr


def corners_of(nonsmooth: Iterable[Expr]) -> dict[Expr, Corner]:
    """Those of the nodes that can be rounded."""
    found: dict[Expr, Corner] = {}
    for node in nonsmooth:
        if node.op in ("abs", "sign", "min", "max", *ORDERINGS):
            found[node] = Corner(gap_of(node.op, node.args), symbol(f"$width[{len(found) + 1}]"))
    return found


def gap_of(op: str, args: tuple[Expr, ...]) -> Expr:
    if len(args) == 1:
        return args[0]
    return sub(*args[::-1]) if op in ("lt", "le") else sub(*args)


class Rounder:
    def __init__(self, corners: dict[Expr, Corner]) -> None:
        self._corners = corners
        self._done: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        done = self._done
        for node in postorder([expression], done):
            args = tuple(done[arg] for arg in node.args)
            done[node] = self._rounded(node, args) or rebuild(node, args)
        return done[expression]

    def _rounded(self, node: Expr, args: tuple[Expr, ...]) -> Expr | None:
        if node.op == "if" and (test := node.args[0]) in self._corners and test.op in ORDERINGS:
            if not all(map(_is_total, node.args[1:])):
                return None
            gap = gap_of(test.op, tuple(self._done[arg] for arg in test.args))
            share = mul(_HALF, add(ONE, call("tanh", div(gap, self._corners[test].width))))
            return add(args[2], mul(share, sub(args[1], args[2])))
        if node not in self._corners or node.op in ORDERINGS:
            return None
        gap, width = gap_of(node.op, args), self._corners[node].width
        if node.op == "sign":
            return call("tanh", div(gap, width))
        size = call("sqrt", add(mul(gap, gap), mul(width, width)))
        if node.op == "abs":
            return size
        return mul(_HALF, add(add(*args), size if node.op == "max" else neg(size)))


def _is_total(branch: Expr) -> bool:
    def harmless(node: Expr) -> bool:
        number = node.args[-1].number if node.op in ("div", "pow") else None
        return number is not None and (node.op == "div" or (number >= 0 and number.is_integer()))

    return all(node.op not in _PARTIAL or harmless(node) for node in postorder([branch]))
