import math
import operator
import random
from math import inf

import mpmath
import pytest

from modelc.ir import build
from modelc.ir.build import ONE, TWO, ZERO, add, call, const, div, if_, mul, power, relation, sub
from modelc.ir.expr import intern, postorder
from modelc.ir.operators import FUNCTIONS, RELATIONS
from modelc.passes.intervals.enclosure import Interval, enclose

x, y = build.symbol("x"), build.symbol("y")
EXACT = {
    **{name: getattr(mpmath, name, None) for name in FUNCTIONS},
    **{"abs": abs, "min": min, "max": max, "neg": operator.neg, "pow": mpmath.power},
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv},
}
BINARY = ("add", "sub", "mul", "div", "pow", "min", "max", "atan2")
ENDS = [0.0, 1.0, 2.0, 3.0, 0.1, 0.5, math.pi / 2, math.pi, 1e-200, 5e-324, 1e200, 710.0, inf]


def exact_value(expression, point):
    """None outside the domain."""
    done = {}
    for node in postorder([expression]):
        if not node.args:
            done[node] = mpmath.mpf(point.get(node, node.number))
            continue
        args = [done[arg] for arg in node.args]
        if abs(args[-1]) > {"exp": 1e250, "sinh": 1e250, "pow": 1e6}.get(node.op, inf):
            raise OverflowError  # too slow for mpmath
        try:
            value = done[node] = EXACT[node.op](*args)
        except ZeroDivisionError:
            return None
        if not isinstance(value, mpmath.mpf) or not mpmath.isfinite(value):
            return None
    return done[expression]


def random_interval(draw):
    while True:
        ends = [draw.choice([-1, 1]) * draw.choice([*ENDS, *[draw.random() * 4] * 6]) for _ in "ab"]
        lo, hi = sorted(ends) if draw.random() < 0.8 else ends[:1] * 2
        if lo < inf and hi > -inf:
            return Interval(lo, hi)


def points_in(interval, draw):
    inner = [draw.choice(ENDS[:-1]) * draw.uniform(-1, 1), *ENDS, *(-end for end in ENDS)]
    inside = [p for p in inner if interval.lo <= p <= interval.hi and math.isfinite(p)]
    return [end for end in interval if math.isfinite(end)] + draw.sample(
        inside, min(2, len(inside))
    )


def assert_encloses(expression, draw):
    box = {x: random_interval(draw), y: random_interval(draw)}
    reach = enclose(expression, box)
    if reach is None:
        return 0
    assert reach.lo <= reach.hi and reach.lo < inf and reach.hi > -inf
    for at_x in points_in(box[x], draw):
        for at_y in points_in(box[y], draw) if y in expression.symbols else [0]:
            try:
                with mpmath.workprec(300):
                    value = exact_value(expression, {x: at_x, y: at_y})
            except OverflowError:
                continue
            assert value is not None, (expression, box, at_x, at_y)
            assert reach.lo <= value <= reach.hi, (expression, box, at_x, at_y)
            assert value != 0 or not reach.excludes_zero, (expression, box, at_x, at_y)
    return 1


@pytest.mark.parametrize("op", EXACT)
def test_each_operation_encloses_the_value_from_mpmath(op):
    draw = random.Random(op)
    expression = intern(op, (x, y) if op in BINARY else (x,))
    assert sum(assert_encloses(expression, draw) for _ in range(150)) > 10


def test_compositions_enclose_the_value_from_mpmath():
    draw, enclosed = random.Random(0), 0
    ops = [*BINARY, "exp", "log", "sqrt", "abs", "neg", "sign", "sinh"]
    for _ in range(1000):
        nodes = [x, y, const(draw.choice([-3, -2, 2, 3, 0.5]))]
        for op in draw.choices(ops, k=3):
            args = draw.sample([nodes[-1], draw.choice(nodes)], 2) if op in BINARY else nodes[-1:]
            nodes.append(intern(op, tuple(args)))
        enclosed += assert_encloses(nodes[-1], draw)
    assert enclosed > 300


def test_example_1_of_the_paper():
    reach = enclose(div(sub(x, y), add(x, y)), {x: Interval(3, 9), y: Interval(1, 2)})
    assert reach == pytest.approx((1 / 11, 2))


def test_example_2_of_the_paper():
    box = {x: Interval(0, 1)}
    denominator = add(sub(power(x, TWO), x), ONE)
    assert enclose(denominator, box) == (0, 2)
    assert enclose(div(ONE, denominator), box) is None
    better = div(const(4), add(power(sub(mul(TWO, x), ONE), TWO), const(3)))
    assert enclose(better, box) == pytest.approx((1, 4 / 3))


def test_example_3_of_the_paper():
    assert enclose(call("log", x), {x: Interval(-1, 1)}) is None


def test_facts_that_need_no_bounds():
    growth = call("exp", x)
    assert enclose(add(ONE, power(x, TWO)), {}) == enclose(add(mul(x, x), ONE), {}) == (1, inf)
    for positive in (growth, div(ONE, growth), add(growth, mul(y, y)), call("sqrt", growth)):
        assert enclose(positive, {}).positive
    assert enclose(call("log", growth), {}) == (-inf, inf)
    assert not enclose(sub(growth, call("exp", y)), {}).excludes_zero


def test_only_branches_that_can_be_taken_count():
    guarded = if_(relation("gt", x, ZERO), call("log", x), const(7))
    assert enclose(guarded, {x: Interval(-2, -1)}) == (7, 7)
    assert enclose(guarded, {x: Interval(1, 1)}) == (0, 0)
    assert enclose(guarded, {x: Interval(-1, 1)}) is None
    assert enclose(if_(relation("gt", x, ZERO), ONE, const(-1)), {}).excludes_zero


@pytest.mark.parametrize("op", RELATIONS)
def test_relations_hold_every_outcome(op):
    spans = [Interval(a, b) for a in range(3) for b in range(a, 3)]
    for a in spans:
        for b in spans:
            between = [range(span.lo, span.hi + 1) for span in (a, b)]
            outcomes = [RELATIONS[op].number(p, q) for p in between[0] for q in between[1]]
            assert enclose(relation(op, x, y), {x: a, y: b}) == (min(outcomes), max(outcomes))
