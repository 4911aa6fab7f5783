"""Long tapes run in batches. A tape for each output is too short for that, and is the oracle."""

from itertools import product

import numpy as np
import pytest

from modelc.ir import build as b
from modelc.ir.batches import Batches
from modelc.ir.evaluate import OPERATIONS, Tape, evaluate, stacked
from modelc.ir.expr import intern
from modelc.ir.operators import FUNCTIONS

ARITY = {"if": 3} | dict.fromkeys(
    ["add", "sub", "mul", "div", "pow", "atan2", "min", "max", "and", "or", *b.RELATIONS], 2
)
SYMBOLS = [b.symbol(f"x{k}") for k in range(12)]


def random_layers(draw, depth=3, width=700):
    nodes = [*SYMBOLS, b.TWO, b.const(0.5), b.const(-1.5)]
    for _ in range(depth):
        ops = draw.choice(sorted(OPERATIONS), width).tolist()
        picks = (draw.integers(len(nodes), size=ARITY.get(op, 1)) for op in ops)
        nodes += [
            intern(op, tuple(nodes[k] for k in at)) for op, at in zip(ops, picks, strict=True)
        ]
    return nodes


@pytest.fixture
def batch_runs(monkeypatch):
    runs, run = [], Batches._run
    monkeypatch.setattr(Batches, "_run", lambda *args: runs.append(1) or run(*args))
    return runs


@pytest.mark.parametrize("seed", range(3))
def test_batches_give_the_numbers_and_shapes_of_single_steps(seed, batch_runs):
    draw = np.random.default_rng(seed)
    outputs = random_layers(draw)
    tape = Tape(outputs)
    for arrays in (12, 8):
        values = {s: draw.normal(size=5 if k < arrays else None) for k, s in enumerate(SYMBOLS)}
        expected, found = [evaluate(e, values) for e in outputs], tape(values)
        assert list(map(np.shape, found)) == list(map(np.shape, expected))
        np.testing.assert_allclose(stacked(found, 5), stacked(expected, 5), rtol=1e-12)
        np.testing.assert_array_equal(tape.table(values, 5), stacked(found, 5))
    assert len(batch_runs) == 4


def test_arrays_of_different_shapes_still_broadcast():
    outputs = [b.mul(b.add(SYMBOLS[0], b.const(k + 1)), SYMBOLS[1]) for k in range(300)]
    found = Tape(outputs)({SYMBOLS[0]: np.zeros((2, 1)), SYMBOLS[1]: np.ones(3)})
    assert found[41].tolist() == [[42.0] * 3] * 2


@pytest.mark.parametrize("points", [(), (4,)])
def test_each_target_stands_for_its_output_in_the_later_ones(points):
    """Chains x[k] = 2*x[k-1] + 1 from x[0] = c, so x[k] = 2^k*(c + 1) - 1; one is an alias."""
    assignments = {}
    for chain in range(20):
        last = b.symbol(f"alias{chain}")
        assignments[last] = b.symbol(f"c{chain}")
        for k in range(10):
            target = b.symbol(f"x{chain}_{k}")
            assignments[target], last = b.add(b.mul(b.TWO, last), b.ONE), target
    tape = Tape(assignments.values(), list(assignments))
    found = tape({b.symbol(f"c{chain}"): np.full(points, float(chain)) for chain in range(20)})
    assert [s.name for s in tape.inputs] == [f"c{chain}" for chain in range(20)]
    assert [np.max(each) for each in found[10::11]] == [1024 * (c + 1) - 1 for c in range(20)]


def test_floats_give_what_arrays_give():
    x, y = b.symbol("x"), b.symbol("y")
    unary = {*FUNCTIONS, "neg", "not"} - {"atan2", "min", "max"}
    arguments = {op: (x,) if op in unary else (x, y) for op in OPERATIONS} | {"if": (x, y, x)}
    tape = Tape(intern(op, args) for op, args in arguments.items())
    for p, q in product([0.0, -2.5, 0.5, 3.0, 1e300, np.inf, np.nan], repeat=2):
        expected = stacked(tape({x: np.array([p]), y: np.array([q])}), 1)[:, 0]
        np.testing.assert_allclose(tape.at_point({x: p, y: q}), expected, rtol=1e-14)
