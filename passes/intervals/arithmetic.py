"""Interval arithmetic on floats, rounded outwards.

An infinite bound means "unbounded": the values themselves are real. Results that are exact stay
exact, so `1 + x^2` starts at 1. An operation that may leave its domain returns None.
"""

import math
from collections.abc import Callable
from math import inf, nextafter
from typing import NamedTuple

_LIBRARY_ERROR = 2.0**-49
"""The relative error allowed to the C library's functions: eight units in the last place."""
_SMALLEST_NORMAL = 2.0**-1022
_HALF_PI = nextafter(math.pi / 2, inf)


class Interval(NamedTuple):
    lo: float
    hi: float

    @property
    def excludes_zero(self) -> bool:
        """True also where zero is only a limit, as for `exp(x)` with no bound on x."""
        return self.lo > 0 or self.hi < 0 or isinstance(self, _Nonzero)

    @property
    def positive(self) -> bool:
        return self.lo >= 0 and self.excludes_zero


class _Nonzero(Interval):
    """An interval without the point zero."""

    __slots__ = ()


WHOLE = Interval(-inf, inf)


def _interval(lo: float, hi: float, nonzero: bool) -> Interval:
    return _Nonzero(lo, hi) if nonzero and lo <= 0 <= hi else Interval(lo, hi)


# Each of these rounds one operation on floats towards `side`, which is -inf or inf.


def _sum(a: float, b: float, side: float) -> float:
    result = a + b
    if math.isinf(result):
        return nextafter(result, side)
    part = result - a
    error = (a - (result - part)) + (b - part)  # exact: Knuth's two-sum
    return result if error == 0 or error * side < 0 else nextafter(result, side)


def _multiplies_exactly(a: float, b: float) -> bool:
    if not _SMALLEST_NORMAL < abs(a * b) < inf:
        return False
    a, b = abs(math.frexp(a)[0]), abs(math.frexp(b)[0])
    return a == 0.5 or b == 0.5 or ((a * 2**26).is_integer() and (b * 2**26).is_integer())


def _step(result: float, side: float) -> float:
    """The next float, but a result that underflowed keeps its sign."""
    if result == 0 and math.copysign(1, result) * side < 0:
        return 0.0
    return nextafter(result, side)


def _product(a: float, b: float, side: float) -> float:
    if a == 0 or b == 0:
        return 0.0
    result = a * b
    return result if result == side or _multiplies_exactly(a, b) else _step(result, side)


def _quotient(a: float, b: float, side: float) -> float:
    """For b >= 0, where 0 stands for the limit from above."""
    if a == 0 or (b == inf and math.isfinite(a)):
        return 0.0
    if b == 0 or math.isinf(a):
        return math.copysign(inf, a)
    result = a / b
    return result if result * b == a and _multiplies_exactly(result, b) else _step(result, side)


def _raised(base: float, exponent: int, side: float) -> float:
    """For base >= 0."""
    result = 1.0
    while exponent:
        if exponent & 1:
            result = _product(result, base, side)
        base, exponent = _product(base, base, side), exponent >> 1
    return result


def _root(x: float, side: float) -> float:
    result = math.sqrt(x)
    exact = x == 0 or (result * result == x and _multiplies_exactly(result, result))
    return result if exact else nextafter(result, side)


def _widened(value: float, side: float) -> float:
    if math.isfinite(value):
        value += math.copysign(abs(value) * _LIBRARY_ERROR, side)
    return _step(value, side)


def _library(function: Callable[[float], float], x: float, side: float) -> float:
    try:
        value = function(x)
    except OverflowError:
        value = -inf if x < 0 and function is math.sinh else inf
    exact = value in (0, 1) if x == 0 else x == 1 and value == 0
    return value if exact else _widened(value, side)


def _increasing(
    function: Callable[[float], float], x: Interval, least: float = -inf, most: float = inf
) -> Interval:
    lo, hi = _library(function, x.lo, -inf), _library(function, x.hi, inf)
    return Interval(max(lo, least), min(hi, most))


def hull(a: Interval, b: Interval) -> Interval:
    return _interval(min(a.lo, b.lo), max(a.hi, b.hi), a.excludes_zero and b.excludes_zero)


def neg(a: Interval) -> Interval:
    return _interval(-a.hi, -a.lo, a.excludes_zero)


def add(a: Interval, b: Interval) -> Interval:
    lo, hi = _sum(a.lo, b.lo, -inf), _sum(a.hi, b.hi, inf)
    one_sign = a.lo == b.lo == 0 or a.hi == b.hi == 0
    return _interval(lo, hi, one_sign and (a.excludes_zero or b.excludes_zero))


def mul(a: Interval, b: Interval) -> Interval:
    if a.lo >= 0 and b.lo >= 0:
        lo, hi = _product(a.lo, b.lo, -inf), _product(a.hi, b.hi, inf)
    else:
        lo = min([_product(x, y, -inf) for x in a for y in b])
        hi = max([_product(x, y, inf) for x in a for y in b])
    return _interval(lo, hi, a.excludes_zero and b.excludes_zero)


def div(a: Interval, b: Interval) -> Interval | None:
    if not b.excludes_zero:
        return None
    if b.lo < 0 < b.hi:
        return _interval(-inf, inf, a.excludes_zero)
    if b.lo < 0:
        a, b = neg(a), neg(b)
    lo = _quotient(a.lo, b.hi if a.lo >= 0 else b.lo, -inf)
    hi = _quotient(a.hi, b.lo if a.hi >= 0 else b.hi, inf)
    return _interval(lo, hi, a.excludes_zero)


def absolute(a: Interval) -> Interval:
    return _interval(max(a.lo, -a.hi, 0.0), max(-a.lo, a.hi), a.excludes_zero)


def integer_power(a: Interval, n: int) -> Interval | None:
    if n < 0:
        raised = integer_power(a, -n)
        return raised and div(Interval(1.0, 1.0), raised)
    if n % 2 == 0:
        a = absolute(a)
    lo = _raised(a.lo, n, -inf) if a.lo >= 0 else -_raised(-a.lo, n, inf)
    hi = _raised(a.hi, n, inf) if a.hi >= 0 else -_raised(-a.hi, n, -inf)
    return _interval(lo, hi, a.excludes_zero)


def power(a: Interval, b: Interval) -> Interval | None:
    if b.lo == b.hi and float(b.lo).is_integer():
        return integer_power(a, int(b.lo))
    if a.lo < 0 or not (a.excludes_zero or b.positive):
        return None
    logarithm = _logarithm(math.log, _Nonzero(*a)) if a.hi else None
    if logarithm is None:
        return Interval(0.0, 0.0)
    return _interval(*_exp(mul(b, logarithm)), a.excludes_zero)


def _exp(x: Interval) -> Interval:
    return _interval(*_increasing(math.exp, x, least=0.0), True)


def _logarithm(function: Callable[[float], float], x: Interval) -> Interval | None:
    if not x.positive:
        return None
    return Interval(_library(function, x.lo, -inf) if x.lo else -inf, _library(function, x.hi, inf))


def _sqrt(x: Interval) -> Interval | None:
    return None if x.lo < 0 else _interval(_root(x.lo, -inf), _root(x.hi, inf), x.excludes_zero)


def _may_hold(x: Interval, phase: float, period: float) -> bool:
    """Whether x may hold a point `phase + k*period`."""
    if not x.hi - x.lo < period:
        return True
    first, last = (x.lo - phase) / period, (x.hi - phase) / period
    slack = 1e-14 * (1 + abs(first) + abs(last))
    return slack > 1 or math.ceil(first - slack) <= last + slack


def _wave(function: Callable[[float], float], crest: float, x: Interval) -> Interval:
    lo, hi = -1.0, 1.0
    if not _may_hold(x, crest + math.pi, math.tau):
        lo = max(lo, min(_library(function, end, -inf) for end in x))
    if not _may_hold(x, crest, math.tau):
        hi = min(hi, max(_library(function, end, inf) for end in x))
    return Interval(lo, hi)


def _acos(x: Interval) -> Interval | None:
    if x.lo < -1 or x.hi > 1:
        return None
    return Interval(_library(math.acos, x.hi, -inf), _library(math.acos, x.lo, inf))


def _atan2(y: Interval, x: Interval) -> Interval | None:
    if x.positive:
        slope = div(y, x)
        return slope and _increasing(math.atan, slope)
    if not (x.excludes_zero or y.excludes_zero):
        return None
    return Interval(0.0 if y.positive else -2 * _HALF_PI, 0.0 if y.hi < 0 else 2 * _HALF_PI)


def _sign(x: Interval) -> Interval:
    lo = 1.0 if x.positive else 0.0 if x.lo == 0 else -1.0
    hi = -1.0 if neg(x).positive else 0.0 if x.hi == 0 else 1.0
    return _interval(lo, hi, x.excludes_zero)


def _max(a: Interval, b: Interval) -> Interval:
    return _interval(max(a.lo, b.lo), max(a.hi, b.hi), a.positive or b.positive)


def _rounded(function: Callable[[float], int], x: Interval) -> Interval:
    return Interval(*[float(function(end)) if math.isfinite(end) else end for end in x])


OPERATIONS: dict[str, Callable[..., Interval | None]] = {
    "add": add,
    "sub": lambda a, b: add(a, neg(b)),
    "mul": mul,
    "div": div,
    "pow": power,
    "neg": neg,
    "sin": lambda x: _wave(math.sin, math.pi / 2, x),
    "cos": lambda x: _wave(math.cos, 0.0, x),
    "tan": lambda x: None if _may_hold(x, math.pi / 2, math.pi) else _increasing(math.tan, x),
    "asin": lambda x: None if x.lo < -1 or x.hi > 1 else _increasing(math.asin, x),
    "acos": _acos,
    "atan": lambda x: _increasing(math.atan, x, -_HALF_PI, _HALF_PI),
    "atan2": _atan2,
    "sinh": lambda x: _increasing(math.sinh, x),
    "cosh": lambda x: _increasing(math.cosh, absolute(x), least=1.0),
    "tanh": lambda x: _increasing(math.tanh, x, -1.0, 1.0),
    "exp": _exp,
    "log": lambda x: _logarithm(math.log, x),
    "log10": lambda x: _logarithm(math.log10, x),
    "sqrt": _sqrt,
    "abs": absolute,
    "sign": _sign,
    "min": lambda a, b: neg(_max(neg(a), neg(b))),
    "max": _max,
    "floor": lambda x: _rounded(math.floor, x),
    "ceil": lambda x: _rounded(math.ceil, x),
}
