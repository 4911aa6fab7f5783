"""Evaluation over many points, against NumPy on the same IR."""

import casadi as ca
import numpy as np
import pytest

from modelc.backends.nlp.site import Site, SiteFunction
from modelc.backends.numerics.symbolic import Translator
from modelc.ir import build as b
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import OPERATIONS, Tape, stacked
from modelc.ir.expr import intern

X, Y, P = b.symbol("x"), b.symbol("y"), b.symbol("p")
BINARY = {"add", "sub", "mul", "div", "pow", "atan2", "min", "max", "and", "or", *b.RELATIONS}
COUNTS = [1, 5, 150]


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
    site = Site(varying, ca.SX(0, 1), shared, ca.SX(0), ca.SX(0, 1))
    points = np.random.default_rng(0).uniform(0.1, 0.9, (2, count))
    function = SiteFunction(site, [to_sx(translate, varying)])
    (found,) = function({"variables": points.T, "parameters": np.array([0.4])})
    return found.T, {X: points[0], Y: points[1], P: 0.4}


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


@pytest.mark.parametrize("count", COUNTS)
def test_what_the_kernel_lacks_is_left_to_casadi(count):
    found, values = evaluated(lambda _, v: ca.hypot(ca.log1p(v[0]), v[1]) + 1, count)
    assert found[0] == pytest.approx(np.hypot(np.log1p(values[X]), values[Y]) + 1)


def test_a_call_that_cannot_be_made_for_many_points_is_refused():
    x, y = ca.MX.sym("x"), ca.MX.sym("y")
    unknown = ca.Function("unknown", [x, y], [x * y], {"never_inline": True})
    with pytest.raises(NotImplementedError, match="unknown"):
        evaluated(lambda _, v: unknown(v[0], v[1]), 5)


def test_the_kernels_stay_within_their_arrays(kernels_in_python):
    test_every_operation_gives_what_numpy_gives(5)
