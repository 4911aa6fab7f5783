"""The interpreter against NumPy's evaluation, and its Jacobians against symbolic ones."""

import numpy as np
import pytest

from modelc.backends.numerics.bytecode.interpreter import interpreter
from modelc.backends.numerics.bytecode.programs import Program
from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.grammar.load import load_text
from modelc.ir import build
from modelc.ir.build import const, symbol
from modelc.ir.calculus import partial
from modelc.ir.calls.routines import Body, placeholder
from modelc.ir.evaluate import Tape
from modelc.ir.operators import FUNCTIONS, RELATIONS
from modelc.ir.tables import Lookup, Table

X = [symbol(f"x{k}") for k in range(20)]
x, y = X[:2]
NEWTON = """
function root input Real a; output Real x; output Real turns;
algorithm x := a; turns := 0;
  while abs(x*x - a) > 1e-14*a loop x := (x + a/x)/2; turns := turns + 1; end while;
end root;
model M Real x0, x1, y, z; equation (y, z) = root(x0*x1); x0 = time; x1 = time; end M;
"""


@pytest.fixture(params=[False, True], ids=["interpreted", "compiled"])
def taken(request):
    """How a function is run."""
    return in_machine_code if request.param else lambda function: function


def results(taken, outputs, points):
    values = np.zeros(len(points[0]))
    vector = taken(Program(X[: len(values)], values).vector(outputs))
    found = []
    for values[:] in points:
        found.append(vector().copy())
    return np.array(found).T


def in_machine_code(function):
    calls = function.calls(np.inf)
    assert calls is not function.calls(0)

    def run():
        calls.result[:] = 77
        interpreter().sequence(calls.table.ctypes.data)
        return calls.result

    return run


def by_numpy(outputs, points):
    return Tape(outputs).table(dict(zip(X, np.array(points).T, strict=False)), len(points))


def random_graph(seed, size=300):
    """Its branches share terms and conditions, and many have no value where they are not taken."""
    random, nodes, tests = np.random.default_rng(seed), list(X), []
    for _ in range(size):
        a, b, c = (nodes[k] for k in random.integers(len(nodes), size=3))
        tests.append(build.relation("gt", c, const(0.1)))
        guarded = build.if_(tests[-1], build.mul(a, build.call("log", c)), b)
        first, second = (tests[k] for k in random.integers(len(tests), size=2))
        join = build.and_ if random.random() < 0.5 else build.or_
        tests.append(join(first, build.not_(second)))
        shared = build.if_(tests[random.integers(len(tests))], a, b)
        choices = build.sub(a, b), build.call("sin", build.mul(a, b)), guarded, guarded, shared
        nodes.append(choices[random.integers(len(choices))])
    return nodes[-25:], random.uniform(-1, 1, (6, len(X)))


def test_every_operation_agrees_with_numpy_even_outside_its_domain(taken):
    outputs = [build.relation(op, x, y) for op in RELATIONS]
    outputs += [build.call(f, *X[: 1 + (f in ("atan2", "min", "max"))]) for f in FUNCTIONS]
    outputs += [f(x, y) for f in (build.add, build.sub, build.mul, build.div, build.power)]
    outputs += [build.and_(x, y), build.or_(x, y), build.not_(x), build.neg(x)]
    numbers = [-2.5, -1, 0, 0.3, 2, np.inf, np.nan]
    points = [(a, b) for a in numbers for b in numbers]
    np.testing.assert_allclose(
        results(taken, outputs, points), by_numpy(outputs, points), rtol=1e-14
    )


@pytest.mark.parametrize("seed", range(8))
def test_functions_and_jacobians_that_share_branches(taken, seed):
    rows, points = random_graph(seed)
    program = Program(X, values := np.zeros(len(X)))
    parts = [program.vector(rows[k::3]) for k in range(3)]
    slopes, pattern = program.jacobian(rows[5:], X)
    slopes, *parts = map(taken, (slopes, *parts))
    exact = by_numpy([partial(row, s) for row in rows[5:] for s in X], points)
    for at, (values[:], expected) in enumerate(zip(points, by_numpy(rows, points).T, strict=True)):
        assert parts[at % 3]() == pytest.approx(expected[at % 3 :: 3], rel=1e-9)
        pattern.data[:] = slopes()
        assert pattern.toarray().ravel() == pytest.approx(exact[:, at], rel=1e-8, abs=1e-12)


def test_tables_of_one_and_two_axes_with_their_derivatives_and_a_held_piece(taken):
    random, knots = np.random.default_rng(0), np.array([-1.0, 0, 0.5, 2])
    line = Table("line", (knots,), random.normal(size=(5, 4)))
    grid = Table("grid", (knots, knots[:3]), random.normal(size=(5, 4, 3, 2)))
    outputs = [build.lookup(Lookup(line, (n,)), *X[:count]) for n in range(3) for count in (1, 2)]
    outputs += [build.lookup(Lookup(grid, orders), x, y) for orders in ((0, 0), (2, 0), (1, 1))]
    points = [(a, b) for a in (-3, *knots, 0.2, 7) for b in (-2, 0, 1, 3, 9)]
    assert results(taken, outputs, points) == pytest.approx(by_numpy(outputs, points))


def test_a_loop_gives_the_square_root_and_its_slopes(taken):
    root = load_text(NEWTON).equations[0].rhs
    program = Program([x, y], np.array([2.0, 8.0]))
    value, (slopes, _) = program.vector([root]), program.jacobian([root], [x, y])
    assert taken(value)() == pytest.approx([4])
    assert taken(slopes)() == pytest.approx([1, 0.25])


def test_a_tape_of_calls_takes_arrays_and_feeds_its_targets():
    root, z = load_text(NEWTON).equations[0].rhs, symbol("z")
    tape = FastTape([build.add(y, y), build.substitute(root, {y: z})], [z, symbol("w")])
    doubled, roots = tape({x: np.array([1.0, 4, 9]), y: 2.0})
    assert list(doubled) == [4, 4, 4]
    assert roots == pytest.approx([2, 4, 6])


def test_a_call_runs_once_for_all_outputs_and_only_in_the_branch_that_is_taken(taken):
    seen = []

    class Halves(Body):
        def _computed(self, given):
            (number,) = given.values()
            seen.append(float(number))
            return [number / 2, -number / 2]

    half, other = Halves([placeholder()], ["a", "b"], ["Real", "Real"]).calls([x])
    output = build.if_(build.relation("gt", x, y), build.sub(half, other), y)
    assert list(results(taken, [output], [(1, 5), (7, 5), (2, 6)])[0]) == [5, 7, 6]
    assert seen == [7]
