"""Simulates a switched model with given inputs, sliding included, to see the order of its modes.

What jumps at a surface is blended over a thin layer around it, in which a state can then stay.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modelc.backends.algebraic.block_solver import start_values
from modelc.backends.numerics.recovery import Naming, resolve
from modelc.backends.numerics.switches import switch_times, time_switches
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.simulator import Simulator
from modelc.backends.simulation.starting import initialize_with_events
from modelc.ir import build
from modelc.ir.build import ONE, TIME, TWO, ZERO, add, and_, const, div, if_, mul, neg, not_, symbol
from modelc.ir.diagnostics import InputError, SolveError
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Equation, EventAction, Model, Variable
from modelc.ir.parameters import default_start, parameter_values
from modelc.modes.reading import Trace
from modelc.passes.events.assignments import Assignment
from modelc.passes.events.splitting import Events
from modelc.passes.formulation.rates import InputForms
from modelc.passes.intervals.bounds import nominal
from modelc.passes.modes.blending import Blender, between
from modelc.passes.modes.phasing import gap_name
from modelc.passes.modes.switches import Switches
from modelc.passes.simplification.parameters import (
    for_simulation,
    known_parameters,
    mark_dependent_parameters,
)
from modelc.pipeline import structure_of

MOST_SWITCHES = 200
_LAYER, _TOLERANCE = 1e-5, 1e-7
"""The half width of the layer, of the gap's size."""
_ROWS, _MOST_STEPS = 201, 20_000
_RESIZED, _MOST_GROWTH = 10, 1e3


class Run(NamedTuple):
    table: Trajectories
    trace: Trace


class Replay:
    def __init__(self, switches: Switches, values: Values) -> None:
        self._switches, count = switches, len(switches.surfaces)
        self._widths = [symbol(f"$layer[{k + 1}]") for k in range(count)]
        self._gaps = [symbol(gap_name(k)) for k in range(count)]
        self._above, self._below, self._passes = (
            [symbol(f"${word}[{k + 1}]") for k in range(count)]
            for word in ("above", "below", "passes")
        )
        self._counters = [symbol(f"$fired[{k + 1}]") for k in range(len(switches.tests))]
        self._blend = Blender(switches.surfaces[: switches.direct], self._mix)
        self._events = self._watching(switches.events)
        self._open = [
            s for s in switches.model.states if not switches.model.variables[s.name].fixed
        ]
        self._model = model = self._probe(for_simulation(switches.model))
        forms = InputForms(recorded={v.name for v in model.of_kind("input")})
        self._structure = structure_of(model, parameter_values(model) | values, forms=forms)
        self._naming = Naming(self._structure.flat, resolve(self._structure.system.model))
        self.sizes = [self._first_size(gap, values) for gap in switches.gaps]
        """Of the gaps. They are guessed until a run has shown them."""
        self._seen = [False] * count
        marked = mark_dependent_parameters(switches.model)
        known = set(known_parameters(marked, values))
        timed = time_switches((e for e, _ in switches.model.expressions()), known)
        self.switch_times = switch_times(timed, values, values[START_TIME], values[FINAL_TIME])
        """Of the switches that time alone decides."""

    def _first_size(self, gap: Expr, values: Values) -> float:
        variables = [self._model.variables[s.name] for s in gap.symbols if s is not TIME]
        return max((nominal(v, values) for v in variables if v.continuous), default=1.0)

    def _mix(self, k: int, above: Expr, below: Expr) -> Expr:
        gap, width = self._blend(self._switches.surfaces[k].gap), self._widths[k]
        inside = between(div(add(gap, width), mul(TWO, width)), above, below)
        lower = if_(build.relation("le", gap, neg(width)), below, inside)
        return if_(build.relation("ge", gap, width), above, lower)

    def _probe(self, model: Model) -> Model:
        surfaces, variables = self._switches.surfaces, dict(model.variables)
        added = [Variable(s.name, "parameter", binding=ONE) for s in self._widths]
        added += (Variable(s.name, "unknown") for s in self._gaps)
        added += (
            Variable(s.name, "input", discrete=True, internal=True)
            for s in self._events.starts
            if s.name not in variables
        )
        for v in (variables[s.name] for s in self._open):
            added.append(Variable(f"$start({v.name})", "parameter", binding=default_start(v)))
            variables[v.name] = replace(v, start=added[-1].symbol)
        gaps = (
            Equation(s, each.gap, each.span) for s, each in zip(self._gaps, surfaces, strict=True)
        )
        variables |= {v.name: v for v in added}
        probe = replace(model, variables=variables, equations=(*model.equations, *gaps))
        return replace(probe.mapped(self._blend), assertions=())

    def _watching(self, events: Events) -> Events:
        """With variables that tell the side of each surface, and count the passes and firings."""
        switches = self._switches
        kept = [*self._above, *self._passes, *self._counters]
        before = {s: symbol(f"$pre({s.name})") for s in kept}
        values, actions = dict[Expr, Expr](), []
        for k, surface in enumerate(switches.surfaces):
            above, below, passes = self._above[k], self._below[k], self._passes[k]
            values[above] = next(iter(surface.relations))
            values[below] = not_(above)
            if k < switches.direct:
                edge = mul(TWO, self._widths[k])
                values[above] = build.relation("gt", self._gaps[k], edge)
                values[below] = build.relation("lt", self._gaps[k], neg(edge))
            values[passes] = add(before[passes], if_(and_(above, not_(before[above])), ONE, ZERO))
            enough = build.relation("gt", passes, const(MOST_SWITCHES))
            actions.append(EventAction("terminate", surface.span, enough, (build.string(""),)))
        for s, test in zip(self._counters, switches.tests, strict=True):
            values[s] = add(before[s], if_(test, ONE, ZERO))
        spans = {
            s: each.span
            for own in (self._above, self._below)
            for s, each in zip(own, switches.surfaces, strict=True)
        }
        own = tuple(Assignment(s, e, Equation(s, e, spans.get(s))) for s, e in values.items())
        return replace(
            events,
            starts={**events.starts, **dict.fromkeys([*values, *before.values()], ZERO)},
            assignments=(*events.assignments, *own),
            initial=(*events.initial, *own),
            previous={**events.previous, **before},
            actions=(*(a for a in events.actions if a.construct == "reinit"), *actions),
            assertions=(),
        )

    def __call__(
        self,
        parameters: Mapping[str, float],
        inputs: Inputs,
        initial: Mapping[str, float] = {},
        share: float = 1.0,
    ) -> Run:
        """Over this `share` of the horizon. Open start values are taken from `initial`."""
        given = dict(parameters) | {f"$start({n})": value for n, value in initial.items()}
        while True:
            widths = {s.name: _LAYER * x for s, x in zip(self._widths, self.sizes, strict=True)}
            run = self._run(parameter_values(self._model, given | widths), inputs, share)
            gaps = np.abs(run.trace.gaps)
            # A run that blows up says nothing about sizes.
            peaks = np.minimum(gaps.max(axis=1), _MOST_GROWTH * np.maximum(gaps[:, 0], self.sizes))
            if share < 1 or not self._resize(peaks):
                return run

    def shrink(self, shares: Array) -> bool:
        """Takes the sizes down to these shares of them, where they are far too large."""
        large = [k for k, share in enumerate(shares) if _LAYER < share < 1 / _RESIZED]
        for k in large:
            self.sizes[k], self._seen[k] = self.sizes[k] * float(shares[k]), True
        return bool(large)

    def _resize(self, peaks: Array) -> bool:
        """Whether a size was so wrong that the run must be made again."""
        again = False
        for k, (peak, size) in enumerate(zip(peaks.tolist(), self.sizes, strict=True)):
            if not self._seen[k] and 10 * _LAYER * size < peak < np.inf:
                again |= k < self._switches.direct and not 1 / _RESIZED < peak / size < _RESIZED
                self.sizes[k], self._seen[k] = peak, True
        return again

    def _run(self, values: Values, inputs: Inputs, share: float) -> Run:
        structure, events = self._structure, self._events
        if not structure.holds_for(values):
            structure = structure.rebuilt(values)
        own = [v.symbol for v in structure.flat.of_kind("input") if v.symbol not in events.starts]
        signals = dict(Inputs.of(start_values(structure.flat, own, values)[0]).signals)
        inputs = replace(inputs, signals={s: inputs.signals.get(s, e) for s, e in signals.items()})
        inputs = replace(inputs, knots=np.union1d(inputs.knots, self.switch_times))
        start, stop = values[START_TIME], values[FINAL_TIME]
        times = np.linspace(start, start + share * (stop - start), _ROWS)
        initial = initialize_with_events(
            structure.system, events, values | inputs.at_instant(start)
        )
        if initial.faults:
            raise SolveError(*initial.faults)
        simulator = Simulator(structure.chooser, inputs, _TOLERANCE, _MOST_STEPS, events, True)
        try:
            found = simulator.run(initial.values, times)
        except SolveError as failure:
            if failure.diagnostics[0].code == "chattering":
                raise InputError(failure.diagnostics[0]) from None
            raise
        if found[TIME][-1] < times[-1]:
            passes = [found[s][-1] for s in self._passes]
            raise too_many(self._switches, int(np.argmax(passes)), found[TIME][-1])
        table = self._naming(found)

        def rows(symbols: Sequence[Expr]) -> Array:
            return np.array([found[s] for s in symbols]).reshape(len(symbols), len(table.time))

        trace = Trace(
            table.time,
            np.array([table.signals[s.name] for s in self._gaps]),
            np.array([values[s] for s in self._widths]),
            (rows(self._above) - rows(self._below)).astype(int),
            rows([each.target for each in self._switches.scheduled]),
            rows(self._counters),
        )
        return Run(table, trace)


def too_many(switches: Switches, surface: int, time: float) -> InputError:
    own = switches.surfaces[surface]
    message = (
        f"the problem switches more than {MOST_SWITCHES} times by the time {time:.6g}, most often "
        f"at {own.text}; shorten the horizon, widen a hysteresis, or use a smooth function"
    )
    return InputError.at(own.span, "limit", message)
