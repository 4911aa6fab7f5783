"""The built-in functions that build, reshape and reduce arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

from modelc.grammar.errors import misshapen
from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.operators import diagonal_matrix, unit_matrix
from modelc.grammar.evaluation.values import Value, describe, scalar, scalars, stacked
from modelc.grammar.instantiation.shapes import Array, Shape, items_of, shape_of, size_of
from modelc.ir import build
from modelc.ir.expr import Expr


def _of_rank(value: Value, rank: int) -> Array:
    if isinstance(value, Array) and len(value.shape) == rank:
        return value
    wanted = "a vector" if rank == 1 else "a matrix"
    raise misshapen(f"expected {wanted}, but this is {describe(value)}")


def _numbers(ev: Context, value: Value, length: int | None = None) -> list[Expr]:
    vector = _of_rank(value, 1)
    if length is not None and vector.shape != (length,):
        raise misshapen(f"expected a vector of {length} elements, but this is {describe(value)}")
    return [ev.kinds.expect(scalar(each), NUMBER) for each in vector.items]


def _sizes(ev: Context, values: Sequence[Value]) -> Shape:
    shape = tuple(ev.constants.whole(scalar(each), "a size") for each in values)
    if min(shape) < 0:
        raise misshapen(f"a size cannot be {min(shape)}")
    return shape


def concatenated(axis: int, parts: Sequence[Value]) -> Array:
    shapes = [shape_of(part) for part in parts]
    others = {shape[:axis] + shape[axis + 1 :] for shape in shapes}
    if len(others) > 1 or any(not 0 <= axis < len(shape) for shape in shapes):
        described = " and ".join(dict.fromkeys(map(describe, parts)))
        raise misshapen(f"cannot join {described} along dimension {axis + 1}")
    shape = (*shapes[0][:axis], sum(each[axis] for each in shapes), *shapes[0][axis + 1 :])
    size_of(shape)
    blocks = [size_of(each[axis:]) for each in shapes]
    items = []
    for k in range(size_of(shape[:axis])):
        for part, block in zip(parts, blocks, strict=True):
            items += items_of(part)[k * block : (k + 1) * block]
    return Array(shape, items)


def _promoted(value: Value, rank: int) -> Array:
    shape = shape_of(value)
    return Array(shape + (1,) * (rank - len(shape)), items_of(value))


def block_matrix(rows: list[list[Value]]) -> Array:
    rank = max(2, *(len(shape_of(each)) for row in rows for each in row))
    return concatenated(0, [concatenated(1, [_promoted(v, rank) for v in row]) for row in rows])


def _cat(ev: Context, axis: Value, first: Value, *more: Value) -> Value:
    return concatenated(ev.constants.whole(scalar(axis), "the dimension") - 1, [first, *more])


def _fill(ev: Context, value: Value, size: Value, *more: Value) -> Value:
    outer = _sizes(ev, [size, *more])
    shape = outer + shape_of(value)
    ev.spend(size_of(shape) // 100)
    return Array(shape, items_of(value) * size_of(outer))


def _filled_with(value: Expr) -> Callable[..., Value]:
    def filled(ev: Context, size: Value, *more: Value) -> Value:
        return _fill(ev, value, size, *more)

    return filled


def _array(ev: Context, *items: Value) -> Value:
    result: Value = stacked(items)
    return result


def _linspace(ev: Context, first: Value, last: Value, count: Value) -> Value:
    n = size_of(_sizes(ev, [count]))
    if n < 2:
        raise misshapen("linspace needs at least 2 points")
    ev.spend(n)
    a, b = _numbers(ev, stacked([first, last]))
    width = build.sub(b, a)
    steps = (build.div(build.mul(width, build.const(k)), build.const(n - 1)) for k in range(n))
    return Array((n,), [build.add(a, step) for step in steps])


def _transpose(ev: Context, value: Value) -> Value:
    shape = shape_of(value)
    if len(shape) < 2:
        raise misshapen(f"expected a matrix, but this is {describe(value)}")
    rows, columns, block, items = shape[0], shape[1], size_of(shape[2:]), items_of(value)
    ev.spend(len(items))
    starts = ((i * columns + j) * block for j in range(columns) for i in range(rows))
    return Array((columns, rows, *shape[2:]), [x for k in starts for x in items[k : k + block]])


def _symmetric(ev: Context, value: Value) -> Value:
    matrix = _of_rank(value, 2)
    n = matrix.shape[0]
    if matrix.shape[1] != n:
        raise misshapen(f"expected a square matrix, but this is {describe(value)}")
    items = [matrix.items[min(i, j) * n + max(i, j)] for i in range(n) for j in range(n)]
    return Array(matrix.shape, items)


def _cross(ev: Context, left: Value, right: Value) -> Value:
    a, b = _numbers(ev, left, 3), _numbers(ev, right, 3)
    turns = ((1, 2), (2, 0), (0, 1))
    return Array((3,), [build.sub(build.mul(a[i], b[j]), build.mul(a[j], b[i])) for i, j in turns])


def _skew(ev: Context, value: Value) -> Value:
    x, y, z = _numbers(ev, value, 3)
    zero, neg = build.ZERO, build.neg
    return Array((3, 3), [zero, neg(z), y, z, zero, neg(x), neg(y), x, zero])


def _outer_product(ev: Context, left: Value, right: Value) -> Value:
    a, b = _numbers(ev, left), _numbers(ev, right)
    ev.spend(size_of((len(a), len(b))))
    return Array((len(a), len(b)), [build.mul(x, y) for x in a for y in b])


def _scalar(ev: Context, value: Value) -> Value:
    if len(items_of(value)) != 1:
        raise misshapen(f"{describe(value)} cannot become a scalar")
    only: Value = items_of(value)[0]
    return only


def _vector(ev: Context, value: Value) -> Value:
    if sum(size > 1 for size in shape_of(value)) > 1:
        raise misshapen(f"{describe(value)} cannot become a vector")
    return Array((len(items_of(value)),), items_of(value))


def _matrix(ev: Context, value: Value) -> Value:
    shape = _promoted(value, 2).shape
    if any(size != 1 for size in shape[2:]):
        raise misshapen(f"{describe(value)} cannot become a matrix")
    return Array(shape[:2], items_of(value))


def _sum(ev: Context, value: Value) -> Value:
    ev.spend(len(items_of(value)))
    return build.total(ev.kinds.expect(each, NUMBER) for each in scalars(value))


def _product(ev: Context, value: Value) -> Value:
    ev.spend(len(items_of(value)))
    return reduce(build.mul, [ev.kinds.expect(each, NUMBER) for each in scalars(value)], build.ONE)


def _extreme(name: str) -> Callable[..., Value]:
    def pick(ev: Context, a: Expr, b: Expr) -> Expr:
        ev.kinds.match(a, b)
        if ev.kinds.of(a) in (NUMBER, None):
            return build.call(name, a, b)
        return build.if_(build.relation("le" if name == "min" else "ge", a, b), a, b)

    def extreme(ev: Context, a: Value, b: Value | None = None) -> Value:
        if b is not None and (shape := shape_of(a) or shape_of(b)):
            if shape_of(b) not in ((), shape):
                raise misshapen(f"{name} cannot take {describe(a)} and {describe(b)}")
            left, right = (items_of(x) if shape_of(x) else [x] * size_of(shape) for x in (a, b))
            return Array(shape, [extreme(ev, x, y) for x, y in zip(left, right, strict=True)])
        items = scalars(a) if b is None else [scalar(a), scalar(b)]
        ev.spend(len(items))
        if not items:
            return build.const(1e60 if name == "min" else -1e60)
        return reduce(lambda x, y: pick(ev, x, y), items)

    return extreme


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "array": _array,
    "cat": _cat,
    "cross": _cross,
    "diagonal": lambda ev, v: diagonal_matrix(_numbers(ev, v)),
    "fill": _fill,
    "identity": lambda ev, n: unit_matrix(_sizes(ev, [n])[0]),
    "linspace": _linspace,
    "matrix": _matrix,
    "max": _extreme("max"),
    "min": _extreme("min"),
    "ndims": lambda ev, a: build.const(len(shape_of(a))),
    "ones": _filled_with(build.ONE),
    "outerProduct": _outer_product,
    "product": _product,
    "promote": lambda ev, a, n: _promoted(a, min(_sizes(ev, [n])[0], 100)),
    "scalar": _scalar,
    "skew": _skew,
    "sum": _sum,
    "symmetric": _symmetric,
    "transpose": _transpose,
    "vector": _vector,
    "zeros": _filled_with(build.ZERO),
}
