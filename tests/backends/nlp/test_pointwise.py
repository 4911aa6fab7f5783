"""Evaluation over many points, against NumPy on the same IR."""

import casadi as ca
import numpy as np
import pytest

from modelc.backends.nlp.pointwise import FEWEST_VECTORIZED, Group, over_points
from modelc.backends.numerics.symbolic import Translator
from modelc.ir import build as b
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import OPERATIONS, Tape, stacked
from modelc.ir.expr import intern

X, Y, P = b.symbol("x"), b.symbol("y"), b.symbol("p")
BINARY = {"add", "sub", "mul", "div", "pow", "atan2", "min", "max", "and", "or", *b.RELATIONS}
COUNTS = [1, 5, FEWEST_VECTORIZED]


def every_operation():
    for op in sorted(OPERATIONS.keys() - {"if"}):
        pairs = [(X, Y), (X, P), (P, Y), (P, P), (X, X), (X, b.const(2)), (b.const(0.5), Y)]
        yield from (intern(op, args) for args in (pairs if op in BINARY else [(X,), (P,)]))
    yield from (b.if_(b.relation("lt", X, side), b.call("sqrt", Y), P) for side in (Y, P))
    yield from (X, P, b.ZERO, b.ONE)


def evaluated(to_sx, count):
    """What `to_sx` makes of x, y and p at random points, and those points."""
    translate = Translator()
    varying, shared = translate.declare("v", [X, Y]), translate.declare("p", [P])
    table, parameter = ca.MX.sym("table", 2, count), ca.MX.sym("parameter")
    bindings = [(varying, table), (shared, parameter)]
    ((result,),) = over_points([Group([to_sx(translate, varying)])], bindings, count)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (2, count))
    found = ca.Function("f", [table, parameter], [result])(points, 0.4).full()
    return found, {X: points[0], Y: points[1], P: 0.4}


@pytest.mark.parametrize("count", COUNTS)
def test_every_operation_gives_what_numpy_gives(count):
    expressions = list(every_operation())
    found, values = evaluated(lambda translate, _: translate.vector(expressions), count)
    assert found == pytest.approx(stacked(Tape(expressions)(values), count), rel=1e-13)


@pytest.mark.parametrize("count", COUNTS)
def test_slopes_are_those_of_our_own_calculus(count):
    smooth = [e for e in every_operation() if X in gradient(e, {X}) and e.args != (X, X)]

    def slopes(translate, varying):
        return ca.densify(ca.jacobian(translate.vector(smooth), varying)[:, 0])

    found, values = evaluated(slopes, count)
    expected = Tape(gradient(e, {X})[X] for e in smooth)(values)
    assert found == pytest.approx(stacked(expected, count), rel=1e-12)


@pytest.mark.parametrize("count", COUNTS)
def test_a_branch_that_is_not_taken_leaks_no_nan(count):
    guarded = b.if_(b.relation("gt", X, b.ONE), b.call("log", b.sub(X, b.ONE)), Y)
    found, values = evaluated(lambda translate, _: translate(guarded), count)
    assert found[0] == pytest.approx(values[Y])


@pytest.mark.parametrize("count", COUNTS)
def test_an_expression_without_nonzeros_gives_no_rows(count):
    assert evaluated(lambda *_: ca.SX(2, 3), count)[0].shape == (0, count)
