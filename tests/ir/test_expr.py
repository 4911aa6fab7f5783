import pickle

import numpy as np
import pytest

from modelc.ir import build as b
from modelc.ir.calculus import gradient, partial, smooth_symbols, time_derivative
from modelc.ir.evaluate import evaluate
from modelc.ir.expr import postorder
from modelc.ir.linearity import linear_terms, nonlinear_symbols, split_affine

x, y, z = map(b.symbol, "xyz")
POINT = {x: 0.3, y: 0.7}
BINARY = {name: lambda u, v, name=name: b.call(name, u, v) for name in ("atan2", "min", "max")}
BINARY |= {"mul": b.mul, "div": b.div, "pow": b.power, "sub": b.sub}


def doubling_chain(links):
    e = x
    for _ in range(links):
        e = b.add(b.call("sin", e), b.call("cos", e))
    return e


def test_equal_expressions_are_one_object():
    assert b.add(x, b.mul(b.TWO, y)) is b.add(b.symbol("x"), b.mul(b.const(2), y))


def test_folding_keeps_to_identities_that_always_hold():
    assert b.mul(x, b.const(-0.0)) is b.ZERO
    assert b.add(x, b.neg(x)) is b.ZERO
    assert evaluate(b.power(b.power(x, b.TWO), b.const(0.5)), {x: -3.0}) == 3
    assert b.div(b.ONE, b.ZERO).number is None


def test_a_deep_shared_chain_needs_no_recursion():
    e = doubling_chain(5000)
    assert len(postorder([e])) == 3 * 5000 + 1
    assert pickle.loads(pickle.dumps(e)) is e
    assert b.substitute(e, {x: y}).symbols == (y,)
    assert partial(e, x).symbols == (x,)


@pytest.mark.parametrize("name", sorted({*b.FUNCTIONS, *BINARY}))
def test_derivatives_agree_with_finite_differences(name):
    e = BINARY[name](b.mul(x, x), y) if name in BINARY else b.call(name, b.mul(x, y))
    for s in (x, y):
        above, below = (evaluate(e, POINT | {s: POINT[s] + h}) for h in (1e-6, -1e-6))
        expected = pytest.approx((above - below) / 2e-6, abs=1e-8)
        assert evaluate(partial(e, s), POINT) == expected
        assert evaluate(gradient(e, {x, y}).get(s, b.ZERO), POINT) == expected


def test_time_derivative_raises_the_order_of_what_varies():
    e = time_derivative({"x"}.__contains__)(b.add(b.mul(y, b.symbol("x", 1)), b.TIME))
    assert e is b.add(b.mul(y, b.symbol("x", 2)), b.ONE)


def test_a_variable_in_a_condition_is_not_smooth():
    assert smooth_symbols(b.if_(b.relation("gt", z, b.ZERO), x, y)) == [x, y]


def test_linearity_is_judged_against_the_given_variables():
    e = b.add(b.mul(x, y), b.call("sqrt", z))
    assert nonlinear_symbols(e, {x, y}) == {x, y}
    assert nonlinear_symbols(e, {x, z}) == {z}
    assert split_affine(e, x) == (y, b.call("sqrt", z))
    assert split_affine(e, z) is None


def test_terms_cancel_across_a_sum():
    assert linear_terms(b.sub(b.add(b.add(x, y), b.TWO), x)) == {x: 0, y: 1, b.ONE: 2}


def test_evaluation_is_pointwise_and_masks_the_branch_not_taken():
    e = b.if_(b.relation("gt", x, b.ZERO), b.call("sqrt", x), b.MINUS_ONE)
    assert evaluate(e, {x: np.array([-4.0, 4.0])}).tolist() == [-1, 2]
