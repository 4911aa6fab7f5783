import math
import random

import pytest

from modelc.grammar.load import load_text
from modelc.ir.build import add, call, const, div, if_, mul, power, relation, sub, symbol
from modelc.ir.evaluate import evaluate
from modelc.ir.expr import postorder
from modelc.passes.intervals.enclosure import WHOLE, Interval
from modelc.passes.intervals.propagation import Propagator, is_bounded

X, Y = symbol("x"), symbol("y")
UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"


def contract(equations, box):
    model = load_text(f"model M Real x, y; equation {equations}; end M;")
    return Propagator(e.residual for e in model.equations).contract({X: WHOLE} | box, [X])


@pytest.mark.parametrize(
    ("equations", "y", "expected"),
    [
        ("x^2 + y^2 = 4", WHOLE, (-2, 2)),
        ("3*x - x = y", Interval(2, 4), (1, 2)),
        ("exp(x) = y", Interval(1, 2), (0, math.log(2))),
        ("sqrt(x) + y = 2", Interval(0, math.inf), (0, 4)),
        ("1/x = y", Interval(2, 4), (0.25, 0.5)),
        ("2^x = y", Interval(2, 8), (1, 3)),
        ("x + y = 3; x - y = 1", WHOLE, (2, 2)),
    ],
)
def test_bounds_follow_from_equations(equations, y, expected):
    assert contract(equations, {Y: y})[X] == pytest.approx(expected, abs=1e-5)


def test_a_periodic_equation_stays_unbounded():
    assert not is_bounded(contract("sin(x) = y", {Y: Interval(0, 1)})[X])


def test_a_contradiction_leaves_nothing():
    assert contract("x^2 + exp(y) = -1", {}) is None


def random_expression(rng):
    nodes = [X, Y, const(rng.uniform(-2, 2))]
    for _ in range(rng.randint(1, 4)):
        a, b = nodes[-1] if len(nodes) > 3 else X, rng.choice(nodes)
        a, b = rng.sample([a, b], 2)
        choices = [
            rng.choice([add, sub, mul, div, power])(a, b),
            rng.choice([add, sub, mul, div])(a, b),
            call(rng.choice(UNARY.split()), a),
            call(rng.choice(["min", "max", "atan2"]), a, b),
            power(a, const(rng.choice([2, 3, -1, -2, 0.5, 1.5, -0.5]))),
            if_(relation("lt", X, Y), a, b),
        ]
        nodes.append(rng.choice(choices))
    return nodes[-1]


def test_no_solution_is_ever_cut_off():
    rng, tried = random.Random(0), 0
    for _ in range(1500):
        expression, point = random_expression(rng), {s: rng.uniform(-3, 3) for s in (X, Y)}
        if not all(abs(evaluate(node, point)) < 1e6 for node in postorder([expression])):
            continue
        value, z = float(evaluate(expression, point)), symbol("z")
        box = {
            s: Interval(x - rng.choice([0.1, 5, math.inf]), x + rng.choice([0.1, 5, math.inf]))
            for s, x in point.items()
        }
        box[z] = Interval(value - 1e-7, value + 1e-7)
        narrowed = Propagator([sub(expression, z)]).contract(box, [X, Y])
        assert narrowed, (expression, point, box)
        assert all(narrowed[s].lo <= x <= narrowed[s].hi for s, x in point.items()), expression
        tried += 1
    assert tried > 1000
