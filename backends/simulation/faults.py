"""Says why an integration failed, and which variables are at fault."""

from collections.abc import Iterator

import numpy as np

from modelc.backends.algebraic.initialization import explain_unsolved
from modelc.backends.algebraic.newton import BlockSystem
from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.backends.numerics.nan_trace import trace_nan
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.rows import Row
from modelc.backends.simulation.steps.stepping import Stepper
from modelc.ir.diagnostics import Diagnostic, SolveError, error, listing
from modelc.ir.evaluate import Array, Values, stacked
from modelc.ir.expr import postorder
from modelc.ir.printing import brief
from modelc.passes.structure.blocks import Block

_MOST_NAMED = 3
_PROBES = (0, 1e-9, 1e-7, 1e-5)
"""Of the horizon."""
_VANISHED = 0.03
"""The share of its value shortly before, to which a divisor or a determinant has shrunk."""


def integration_failure(
    machine: Machine, stepper: Stepper, earlier: Row | None, horizon: float
) -> SolveError:
    """The machine is at the last point that was reached, and `earlier` a little before it."""
    stopped = f"the integration stopped at time {machine.time:.6g}"
    if chattering := _chattering(machine, horizon):
        return SolveError(chattering)
    weights, causes = stepper.weights(), _singularity(machine, earlier)
    if failed := _unsolved_ahead(machine, weights, horizon):
        block, point = failed
        names = listing(s.label for s in block.variables)
        message = f"{stopped}: just after it, the equations give {names} no value"
        undefined = trace_nan([(e.residual, e.span) for e in block.equations], point)
        causes = undefined or causes or explain_unsolved(block, point, "there")
        return SolveError(error("integration", message, block.equations[0].span), *causes)
    return SolveError(_fastest(machine, weights, f"{stopped}, as {stepper.reason}"), *causes)


def _chattering(machine: Machine, horizon: float) -> Diagnostic | None:
    """A switch without events that has changed until it was no longer heard, and is still close."""
    here, sides = machine.state.copy(), []
    for step in np.array([-1, 1]) * _PROBES[-1] * horizon:
        machine.drift(step)
        sides.append(np.sign(machine.gaps()))
        machine.state[:] = here
    restless = (sides[0] != sides[1]) & (machine.audible[len(machine.crossings) :] == 0)
    for (written, span, _), suspect in zip(machine.form.gaps.values(), restless, strict=True):
        if suspect and written.op not in ("abs", "min", "max"):
            message = (
                f"the model chatters at time {machine.time:.6g}: {brief(written)} changes back as "
                "soon as it has changed. Replace the switch by a steep smooth function"
            )
            return error("chattering", message, span)
    return None


def _unsolved_ahead(
    machine: Machine, weights: Array, horizon: float
) -> tuple[Block, Values] | None:
    here = machine.state.copy()
    for share in _PROBES:
        if share:
            machine.drift(share * horizon)
        point = machine.named([machine.state])
        failed = machine.form.settle(point, 1)
        machine.state[:] = here
        if failed and not (np.abs(share * horizon * machine.rates / weights) > 1e6).any():
            return failed[0], point
    return None


def _singularity(machine: Machine, earlier: Row | None) -> list[Diagnostic]:
    """The first divisor or determinant, in the order of computation, that is about to vanish."""
    if earlier is None:
        return []
    points = [earlier.machine.named([earlier.state]), machine.named([machine.state])]
    for form, point in zip((earlier.machine.form, machine.form), points, strict=True):
        form.estimate(point)
        form.recover(point)
    found = (each for block in machine.form.blocks for each in _vanishing(block, *points))
    return [first] if (first := next(found, None)) else []


def _vanishing(block: Block, before: Values, now: Values) -> Iterator[Diagnostic]:
    if any(s not in before for e in block.equations for s in e.residual.symbols):
        return
    tests = FastTape(
        n.args[0] for n in postorder(e.residual for e in block.equations) if n.op == "if"
    )
    if not np.array_equal(tests(before), tests(now)):  # a switch may change them by any factor
        return
    names = listing(s.label for s in block.variables)
    for equation in block.equations:
        for node in postorder([equation.residual]):
            inverts = node.op == "pow" and (node.args[1].number or 0) < 0
            if node.op == "div" or inverts:
                divisor = node.args[0 if inverts else 1]
                old, new = (float(FastTape([divisor])(point)[0]) for point in (before, now))
                if abs(new) < _VANISHED * abs(old):
                    message = (
                        f"the equation for {names} divides by {brief(divisor)}, which goes to "
                        f"zero: it is {new:.3g}"
                    )
                    yield error("singular-point", message, equation.span)
    system = BlockSystem(block)
    slopes = (system.slopes(stacked((p[s] for s in block.variables), 1), p) for p in (before, now))
    old, new = (np.linalg.slogdet(system.dense(each))[1][0] for each in slopes)
    if new - old < np.log(_VANISHED):
        texts = listing((e.text for e in block.equations), _MOST_NAMED)
        message = (
            f"the equations for {names} turn singular, as at a dead point or a pole: the "
            f"determinant of {texts} goes to zero"
        )
        yield error("singular-point", message, block.equations[0].span)


def _fastest(machine: Machine, weights: Array, stopped: str) -> Diagnostic:
    form = machine.form
    symbols = [*form.states, None, *form.iterated]
    speeds = np.nan_to_num(np.abs(machine.rates) / weights, nan=np.inf)[: len(symbols)]
    speeds[len(form.states)] = 0
    fastest = [k for k in np.argsort(-speeds)[:_MOST_NAMED] if speeds[k] >= speeds.max() / 100]
    named = [(s, k) for k in fastest if (s := symbols[k])]
    if not named:
        return error("integration", stopped, form.model.span)
    values = (
        f"{s.label} = {machine.y[k]:.4g} (by {machine.rates[k]:.3g} per second)" for s, k in named
    )
    message = f"{stopped}. What changes fastest is {listing(values)}"
    first, k = named[0]
    if abs(machine.y[k]) > 1e6 * machine.scales[k] and machine.y[k] * machine.rates[k] > 0:
        message += f": {first.label} seems to grow without bound"
    own = {first, *(rate for rate in form.rates if rate.name == first.name)}
    spans = (
        e.span
        for b in form.blocks
        for e, s in zip(b.equations, b.variables, strict=True)
        if s in own
    )
    return error("integration", message, next(spans, form.model.span))
