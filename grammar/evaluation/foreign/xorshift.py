"""The standard library's random generators, as routines that need only floating-point arithmetic.

A word of 64 bits is the list of its bits, lowest first. The state holds it as two signed halves.
"""

from collections.abc import Callable, Sequence
from functools import cache

from modelc.ir import build
from modelc.ir.build import ONE, ZERO, add, call, const, mul, relation, sub
from modelc.ir.calls.routines import Routine, placeholder
from modelc.ir.expr import Expr

Word = list[Expr]
_LIMB = 16
"""Bits in a digit of a product, whose sums a float then holds exactly."""


def _bits(x: Expr, count: int) -> Word:
    """In two's complement, since `floor` rounds down."""
    halves = [call("floor", mul(x, const(2.0**-k))) for k in range(count + 1)]
    return [sub(halves[k], mul(build.TWO, halves[k + 1])) for k in range(count)]


def _number(bits: Word) -> Expr:
    return build.total(mul(const(2.0**k), bit) for k, bit in enumerate(bits))


def _word(halves: Sequence[Expr]) -> Word:
    return _bits(halves[0], 32) + _bits(halves[1], 32)


def _halves(word: Word) -> list[Expr]:
    return [sub(_number(word[k : k + 31]), mul(const(2.0**31), word[k + 31])) for k in (0, 32)]


def _xor(a: Word, b: Word) -> Word:
    return [x if y is ZERO else call("abs", sub(x, y)) for x, y in zip(a, b, strict=True)]


def _mixed(x: Word, shift: int) -> Word:
    """With itself, shifted to the left, or to the right if `shift` is negative."""
    return _xor(x, [x[k - shift] if 0 <= k - shift < 64 else ZERO for k in range(64)])


def _digits(x: Word) -> list[Expr]:
    return [_number(x[k : k + _LIMB]) for k in range(0, 64, _LIMB)]


def _carried(sums: list[Expr]) -> Word:
    word, carry = [], ZERO
    for each in sums:
        word += _bits(whole := add(each, carry), _LIMB)
        carry = call("floor", mul(whole, const(2.0**-_LIMB)))
    return word


def _times(x: Word, factor: int) -> Word:
    a, b = _digits(x), [const((factor >> k) % 2**_LIMB) for k in range(0, 64, _LIMB)]
    return _carried([build.total(mul(a[j], b[k - j]) for j in range(k + 1)) for k in range(4)])


def _uniform(word: Word) -> Expr:
    low, high = _number(word[:32]), _halves(word)[1]
    return add(mul(add(mul(high, const(2.0**32)), low), const(2.0**-64)), const(0.5))


def _star64(state: list[Expr]) -> list[Expr]:
    x = _times(_mixed(_mixed(_mixed(_word(state), -12), 25), -27), 2685821657736338717)
    return [*_halves(x), _uniform(x)]


def _plus128(state: list[Expr]) -> list[Expr]:
    older, newer = _word(state), _word(state[2:])
    x = _xor(_mixed(_mixed(older, 23), -17), _mixed(newer, -26))
    x = _carried(list(map(add, _digits(x), _digits(newer))))
    return [*state[2:], *_halves(x), _uniform(x)]


def _star1024(state: list[Expr]) -> list[Expr]:
    """Sixteen words, and the place of the one that was made last."""

    def word_at(place: Expr) -> Word:
        tests = [relation("eq", place, const(k)) for k in range(16)]
        picked = (
            [build.if_(t, state[2 * k + j], ZERO) for k, t in enumerate(tests)] for j in (0, 1)
        )
        return _word([build.total(each) for each in picked])

    last, place = (_number(_bits(each, 4)) for each in (state[32], add(state[32], ONE)))
    x = _xor(_mixed(word_at(last), -30), _mixed(_mixed(word_at(place), 31), -11))
    new = _halves(x)
    kept = [
        build.if_(relation("eq", place, const(k // 2)), new[k % 2], state[k]) for k in range(32)
    ]
    return [*kept, place, _uniform(_times(x, 1181783497276652981))]


GENERATORS: dict[str, tuple[int, Callable[[list[Expr]], list[Expr]]]] = {
    "ModelicaRandom_xorshift64star": (2, _star64),
    "ModelicaRandom_xorshift128plus": (4, _plus128),
    "ModelicaRandom_xorshift1024star": (33, _star1024),
}
"""By the C name: the length of the state, and one step."""


@cache
def generator(name: str) -> Routine:
    """Its outputs are the next state, and then a number between 0 and 1."""
    size, step = GENERATORS[name]
    state = [placeholder() for _ in range(size)]
    names = [f"{name}.state[{k + 1}]" for k in range(size)]
    return Routine(state, step(state), [*names, name], [*["Integer"] * size, "Real"])
