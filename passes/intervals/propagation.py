"""Derives bounds on the solutions of equations, by forward and backward interval propagation."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from math import inf

import numpy as np

from modelc.ir.build import ONE, symbol
from modelc.ir.expr import Expr, intern, postorder
from modelc.ir.linearity import from_terms, linear_terms
from modelc.passes.intervals import arithmetic
from modelc.passes.intervals.enclosure import WHOLE, Box, Interval, enclose

HUGE = 1e15
"""A bound of this size is no bound: libraries write 1e60 for infinity."""

_VISITS_PER_EQUATION = 12
_WORTHWHILE = 0.9
_SLACK = 1e-12  # covers the rounding of the inverse functions
_MOST_ELIMINATED = 1500
_MOST_PROBED = 12
_TAILS = (1e1, 1e3, 1e6)
_NONNEGATIVE = Interval(0.0, inf)
_ARGUMENTS = (symbol("1"), symbol("2"), symbol("3"))
_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log10"), _NONNEGATIVE),
    **dict.fromkeys(("asin", "acos"), Interval(-1.0, 1.0)),
}
_INVERSES: dict[str, Callable[[float], float]] = {
    "exp": np.log,
    "log": np.exp,
    "log10": lambda y: np.power(10.0, y),
    "sqrt": np.square,
    "sinh": np.arcsinh,
    "tanh": np.arctanh,
    "asin": np.sin,
    "atan": lambda y: np.tan(y) if abs(y) < 1.57 else math.copysign(inf, y),
}


class _Empty(Exception):
    """The box holds no solution."""


def is_bounded(interval: Interval) -> bool:
    return interval.lo > -HUGE and interval.hi < HUGE


class Propagator:
    """Contracts boxes around the points at which all the residuals are defined and zero."""

    def __init__(self, residuals: Iterable[Expr]) -> None:
        self._terms = [
            {term: factor for term, factor in linear_terms(residual).items() if factor}
            for residual in residuals
        ]
        # With like terms collected, `2*x - x` bounds x.
        self._nodes = [postorder([from_terms(terms)]) for terms in self._terms]
        self._users: dict[Expr, list[int]] = {}
        for k, nodes in enumerate(self._nodes):
            for s in nodes[-1].symbols:
                self._users.setdefault(s, []).append(k)

    def contract(self, box: Box, wanted: Sequence[Expr] = ()) -> dict[Expr, Interval] | None:
        """A box within this one that holds all its solutions, or None if there are none.

        More effort goes into the symbols in `wanted` for as long as they are unbounded.
        """
        result = dict.fromkeys(self._users, WHOLE) | dict(box)
        try:
            self._propagate(result, range(len(self._nodes)))
            if not all(is_bounded(result[s]) for s in wanted):
                self._eliminate(result)
            for s in [s for s in wanted if not is_bounded(result[s])][:_MOST_PROBED]:
                self._cut_tails(result, s)
        except _Empty:
            return None
        return result

    def _propagate(self, box: dict[Expr, Interval], first: Iterable[int]) -> None:
        queue = deque(first)
        waiting = set(queue)
        visits = [0] * len(self._nodes)
        while queue:
            k = queue.popleft()
            waiting.remove(k)
            visits[k] += 1
            for s in _revise(self._nodes[k], box):
                for user in self._users[s]:
                    if user not in waiting and visits[user] < _VISITS_PER_EQUATION:
                        waiting.add(user)
                        queue.append(user)

    def _cut_tails(self, box: dict[Expr, Interval], s: Expr) -> None:
        """Refute far values one side at a time, which bounds the x of `x*(1 - x) = 0`."""
        for sign in (1, -1):
            for distance in _TAILS:
                lo, hi = box[s] if sign > 0 else arithmetic.neg(box[s])
                cut = max(lo, 0) + distance
                if hi < HUGE:
                    break
                tail, rest = Interval(cut, hi), Interval(lo, cut)
                try:
                    far = box | {s: tail if sign > 0 else arithmetic.neg(tail)}
                    self._propagate(far, self._users.get(s, ()))
                except _Empty:
                    box[s] = rest if sign > 0 else arithmetic.neg(rest)
                    self._propagate(box, self._users.get(s, ()))

    def _eliminate(self, box: dict[Expr, Interval]) -> None:
        """Bound what a linear loop determines, which no single equation of the loop can."""
        ranges = {n: x for nodes in self._nodes for n, x in _forward(nodes, box).items()}
        ranges[ONE] = Interval(1.0, 1.0)
        terms = {t: ranges.get(t, WHOLE) for row in self._terms for t in row}
        rows = [row for row in self._terms if not all(is_bounded(terms[t]) for t in row)]
        if not 0 < len(rows) <= _MOST_ELIMINATED:
            return
        column = {t: k for k, t in enumerate(dict.fromkeys(t for row in rows for t in row))}
        matrix = np.zeros((len(rows), len(column)))
        for k, row in enumerate(rows):
            matrix[k, [column[t] for t in row]] = list(row.values())
        loose = np.array([not is_bounded(terms[t]) for t in column])
        matrix /= abs(matrix[:, loose]).max(axis=1, keepdims=True)
        if not np.isfinite(matrix).all():
            return
        inverse = np.linalg.pinv(matrix[:, loose])
        missed = abs(inverse @ matrix[:, loose] - np.eye(loose.sum())).max(axis=1)
        ends = np.array([terms[t] for t in column])[~loose]
        gain = -inverse @ matrix[:, ~loose]
        centres = gain @ ends.mean(axis=1)
        radii = abs(gain) @ (ends[:, 1] - ends[:, 0]) / 2
        radii += 1e-6 * abs(inverse) @ (abs(matrix[:, ~loose]) @ abs(ends).max(axis=1))
        unbounded = [t for t in column if loose[column[t]]]
        for t, miss, centre, radius in zip(unbounded, missed, centres, radii, strict=True):
            if t.op == "symbol" and miss < 1e-10:
                box[t] = _meet(box[t], Interval(float(centre - radius), float(centre + radius)))
        self._propagate(box, range(len(self._nodes)))


def _meet(a: Interval, b: Interval) -> Interval:
    if b.lo <= a.lo and a.hi <= b.hi:
        return a
    lo, hi = max(a.lo, b.lo), min(a.hi, b.hi)
    if lo > hi or lo == inf or hi == -inf or (lo == hi == 0 and a.excludes_zero):
        raise _Empty
    return Interval(lo, hi)


def _widened(lo: float, hi: float) -> Interval:
    lo, hi = min(float(lo), 1e300), max(float(hi), -1e300)
    return Interval(lo - abs(lo) * _SLACK, hi + abs(hi) * _SLACK)


def _forward(nodes: list[Expr], box: Box) -> dict[Expr, Interval]:
    """Each node's range over the points of the box at which it is defined."""
    ranges: dict[Expr, Interval] = {}
    for node in nodes:
        args = [ranges[arg] for arg in node.args]
        domain = _NONNEGATIVE if _is_root(node) else _DOMAINS.get(node.op)
        if domain and args[0].hi >= domain.lo and args[0].lo <= domain.hi:
            args[0] = Interval(max(args[0].lo, domain.lo), min(args[0].hi, domain.hi))
        if node.op in ("log", "log10", "div"):
            args[-1] = _off_zero(args[-1])
        if not args:
            result = enclose(node, box)
        elif node.op == "mul" and node.args[0] is node.args[1]:
            result = arithmetic.integer_power(args[0], 2)
        elif node.op in arithmetic.OPERATIONS:
            result = arithmetic.OPERATIONS[node.op](*args)
        else:
            shape = intern(node.op, _ARGUMENTS[: len(args)])
            result = enclose(shape, dict(zip(_ARGUMENTS, args, strict=False)))
        ranges[node] = result or WHOLE
    return ranges


def _off_zero(x: Interval) -> Interval:
    """Without an end at zero."""
    if x.lo == 0 < x.hi:
        return Interval(math.ulp(0), x.hi)
    return Interval(x.lo, -math.ulp(0)) if x.lo < 0 == x.hi else x


def _is_root(node: Expr) -> bool:
    exponent = node.args[1].number if node.op == "pow" else None
    return exponent is not None and not exponent.is_integer()


def _revise(nodes: list[Expr], box: dict[Expr, Interval]) -> list[Expr]:
    """Narrow the box by one equation. Returns the symbols that narrowed noticeably."""
    ranges = _forward(nodes, box)
    allowed = {nodes[-1]: _meet(ranges[nodes[-1]], Interval(0.0, 0.0))}
    changed = []
    for node in reversed(nodes):
        if node not in allowed:  # in a branch that may not be taken
            continue
        if node.op == "symbol":
            old, new = box[node], allowed[node]
            box[node] = new
            gained = sum(map(math.isinf, old)) > sum(map(math.isinf, new))
            if gained or _extent(new) < _WORTHWHILE * _extent(old):
                changed.append(node)
        elif node.args:
            args = [allowed.get(arg, ranges[arg]) for arg in node.args]
            for arg, limit in zip(node.args, _backward(node, allowed[node], args), strict=True):
                if limit is not None:
                    allowed[arg] = _meet(allowed.get(arg, ranges[arg]), limit)
    return changed


def _extent(x: Interval) -> float:
    """The width; for a half-line, a measure that falls as its end moves outwards."""
    if math.isinf(x.lo) == math.isinf(x.hi):
        return x.hi - x.lo
    end = x.lo if math.isinf(x.hi) else -x.hi
    return 1 - end if end < 0 else 1 / (1 + end)


def _quotient(a: Interval, b: Interval) -> Interval:
    """Every x with `x*b = a`."""
    return arithmetic.div(a, _off_zero(b) if a.excludes_zero else b) or WHOLE


def _backward(node: Expr, y: Interval, args: list[Interval]) -> Sequence[Interval | None]:
    """What the value y of a node allows each argument; None for one that need not be defined."""
    op, a, b = node.op, args[0], args[-1]
    if op == "add":
        return arithmetic.add(y, arithmetic.neg(b)), arithmetic.add(y, arithmetic.neg(a))
    if op == "sub":
        return arithmetic.add(y, b), arithmetic.add(a, arithmetic.neg(y))
    if op == "neg":
        return [arithmetic.neg(y)]
    if op == "mul" and node.args[0] is node.args[1]:
        return [_base(y, a, 2)] * 2
    if op == "mul":
        return _quotient(y, b), _quotient(y, a)
    if op == "div":
        return arithmetic.mul(y, b), _quotient(a, y)
    if op == "pow" and (exponent := node.args[1].number):
        return _base(y, a, exponent), None
    if op == "pow" and a.lo > 0:
        logarithms = [_inverse("exp", each) for each in (y, a)]
        return WHOLE, _quotient(*logarithms)
    if op == "abs":
        return [_base(y, a, 1, even=True)]
    if op == "cosh":
        return [_base(_widened(0, math.acosh(max(y.hi, 1.0))), a, 1, even=True)]
    if op in ("min", "max"):
        side = Interval(y.lo, inf) if op == "min" else Interval(-inf, y.hi)
        return [side if other.lo <= y.hi and y.lo <= other.hi else y for other in (b, a)]
    if op == "if":
        return None, y if a.excludes_zero else None, y if a.lo == a.hi == 0 else None
    if op in ("floor", "ceil"):
        return [_widened(y.lo - 1, y.hi + 1)]
    if op in _INVERSES:
        return [_meet(_inverse(op, y), _DOMAINS.get(op, WHOLE))]
    return [None if op in ("and", "or") else _DOMAINS.get(op, WHOLE)] * len(args)


def _inverse(op: str, y: Interval) -> Interval:
    with np.errstate(all="ignore"):
        lo, hi = (_INVERSES[op](end) for end in _widened(*y))
    return _widened(-inf if math.isnan(lo) else lo, inf if math.isnan(hi) else hi)


def _base(y: Interval, x: Interval, exponent: float, even: bool = False) -> Interval:
    """The hull of the points of x whose power lies in y."""
    if exponent < 0:
        y, exponent = _quotient(Interval(1.0, 1.0), y), -exponent
    with np.errstate(all="ignore"):
        roots = _widened(*(np.sign(end) * np.power(abs(end), 1 / exponent) for end in y))
    if exponent % 2 == 1 and not even:
        return roots
    roots = _meet(roots, _NONNEGATIVE)
    if exponent % 1 or x.lo > -roots.lo:
        return roots
    return arithmetic.neg(roots) if x.hi < roots.lo else Interval(-roots.hi, roots.hi)
