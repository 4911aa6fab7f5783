"""Works out beforehand the events that need no states."""

import numpy as np

from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.simulator import Simulator
from modelc.backends.simulation.starting import initialize_with_events
from modelc.ir.build import TIME
from modelc.ir.diagnostics import Diagnostic, SolveError
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.passes.events.splitting import Events
from modelc.passes.index_reduction.dummy_derivatives import StateChooser

_TOLERANCE = 1e-8


def course_of(
    chooser: StateChooser, events: Events, values: Values, start: float, stop: float
) -> tuple[Array, dict[Expr, Array], list[Diagnostic]]:
    """The start twice, for initialization and after it, then each event before the stop."""
    initial = initialize_with_events(chooser.system, events, values | {TIME: start})
    if initial.faults:
        raise SolveError(*initial.faults)
    simulator = Simulator(chooser, Inputs({}), _TOLERANCE, events=events, both_sides=True)
    found = simulator.run(initial.values, np.array([start, stop]))
    if any(each.severity == "error" for each in simulator.warnings):
        raise SolveError(*simulator.warnings)
    times = found[TIME]
    last = np.flatnonzero(np.diff(times) > 0)
    columns = {s: np.append(initial.values[s], found[s][last]) for s in events.starts}
    return np.append(start, times[last]), columns, simulator.warnings
