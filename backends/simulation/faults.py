"""Says which variables made an integration fail."""

import numpy as np

from modelc.backends.algebraic.initialization import explain_unsolved
from modelc.backends.numerics.nan_trace import trace_nan
from modelc.backends.simulation.machine import Machine
from modelc.ir.diagnostics import SolveError, error, listing
from modelc.ir.evaluate import Array

_MOST_NAMED = 3
_PROBES = (0, 1e-9, 1e-7, 1e-5)
"""Of the horizon."""


def integration_failure(
    machine: Machine, reason: str, weights: Array, horizon: float
) -> SolveError:
    """The machine is at the last point that was reached. `weights` are the tolerances of its y."""
    form, here = machine.form, machine.state.copy()
    stopped = f"the integration stopped at time {machine.time:.6g}"
    for share in _PROBES:
        machine.drift(share * horizon)
        point = machine.named([machine.state])
        failed = form.settle(point, 1)
        machine.state[:] = here
        if failed and np.abs(share * horizon * machine.rates / weights).max() < 1e6:
            names = listing(s.label for s in failed[0].variables)
            message = f"{stopped}: just after it, the equations give {names} no value"
            causes = trace_nan([(e.residual, e.span) for e in failed[0].equations], point)
            causes = causes or explain_unsolved(failed[0], point, "there")
            return SolveError(error("integration", message, failed[0].equations[0].span), *causes)
    symbols = [*form.states, None, *form.iterated]
    speeds = np.nan_to_num(np.abs(machine.rates) / weights, nan=np.inf)[: len(symbols)]
    speeds[len(form.states)] = 0
    fastest = [k for k in np.argsort(-speeds)[:_MOST_NAMED] if speeds[k] >= speeds.max() / 100]
    named = [(s, k) for k in fastest if (s := symbols[k])]
    if not named:
        return SolveError.at(form.model.span, "integration", f"{stopped}: {reason}")
    values = (
        f"{s.label} = {machine.y[k]:.4g} (by {machine.rates[k]:.3g} per second)" for s, k in named
    )
    first, k = named[0]
    unbounded = abs(machine.y[k]) > 1e6 * machine.scales[k] and machine.y[k] * machine.rates[k] > 0
    advice = (
        f"{first.label} seems to grow without bound"
        if unbounded
        else "a condition that raises no event may chatter there, or the equations turn singular"
    )
    own = {first, *(rate for rate in form.rates if rate.name == first.name)}
    spans = (
        e.span
        for b in form.blocks
        for e, s in zip(b.equations, b.variables, strict=True)
        if s in own
    )
    message = f"{stopped}, as {reason}. What changes fastest is {listing(values)}: {advice}"
    return SolveError.at(next(spans, form.model.span), "integration", message)
