"""Routines and loops as CasADi functions, which need neither Python nor a compiler to run."""

from collections.abc import Callable, Sequence
from functools import reduce
from weakref import WeakKeyDictionary

import casadi as ca

from modelc.ir.calls.loops import DOUBLINGS, Loop
from modelc.ir.calls.native import Native
from modelc.ir.calls.routines import Body, Routine
from modelc.ir.expr import Expr

CALL_NAME = "routine"
_GRID = 2.0**200
_FUNCTIONS: WeakKeyDictionary[Body, dict[bool, ca.Function]] = WeakKeyDictionary()

Translate = Callable[[Sequence[Expr], Sequence[Expr]], tuple[ca.SX, ca.SX]]
"""From inputs and outputs to a vector of each."""


def frozen(x: ca.SX) -> ca.SX:
    """The same number, to the last bit if it is above 1e-44, but without a derivative."""
    return ca.floor(x * _GRID) / _GRID


def function_of(body: Body, translate: Translate, gated: bool = False) -> ca.Function:
    """From the vector of the inputs to that of the outputs.

    If it is `gated`, a further first input says whether to run at all.
    """
    known = _FUNCTIONS.setdefault(body, {})
    if gated not in known:
        if gated:
            inputs, outputs = _gated(function_of(body, translate))
        elif isinstance(body, Routine):
            inputs, outputs = translate(body.inputs, body.outputs)
        elif isinstance(body, Native):
            inputs, outputs = _native(body)
        else:
            assert isinstance(body, Loop)
            inputs, outputs = _looped(body, translate)
        options = {"never_inline": True, "is_diff_in": [False], "is_diff_out": [False]}
        known[gated] = ca.Function(CALL_NAME, [inputs], [ca.densify(outputs)], options)
    return known[gated]


def _gated(function: ca.Function) -> tuple[ca.MX, ca.MX]:
    x, own = (ca.MX.sym("x", function.numel_in(0) + k) for k in (1, 0))
    idle = ca.Function("idle", [own], [ca.DM.zeros(function.numel_out(0))])
    return x, ca.Function.if_else("gated", function, idle)(x[0] != 0, x[1:])


def _native(body: Native) -> tuple[ca.MX, ca.MX]:
    x, addresses = ca.MX.sym("x", len(body.inputs)), [each.address() for each in body.objects]
    return x, ca.external(body.entry, body.unit.load()._name)(ca.vcat([x, *addresses]))


def _looped(loop: Loop, translate: Translate) -> tuple[ca.MX, ca.MX]:
    """CasADi has no loops, but skips a branch: up to 2n turns are twice up to n, or none."""
    turn, test = (
        ca.Function("part", *([each] for each in translate(loop.inputs, outputs)))
        for outputs in ([*loop.steps.values(), *loop.given], [loop.test])
    )
    x = ca.MX.sym("x", len(loop.inputs))
    idle = ca.Function("idle", [x], [x])

    def while_going(first: ca.Function, then: ca.Function) -> ca.Function:
        both = ca.Function("both", [x], [then(first(x))])
        return ca.Function("turns", [x], [ca.Function.if_else("branch", both, idle)(test(x), x)])

    runs = [while_going(turn, idle)]
    while len(runs) < DOUBLINGS:
        runs.append(while_going(runs[-1], runs[-1]))
    # The short runs come first, so that a few turns never enter the long ones.
    last = reduce(lambda rest, run: while_going(run, rest), reversed(runs))(x)
    going = test(last) != 0
    return x, ca.vertcat(ca.if_else(going, ca.MX(float("nan")), last[: len(loop.steps)]), 1 - going)
