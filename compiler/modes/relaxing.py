"""Builds the relaxed NLP of a problem with whole-number decisions, and finds them in it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modelc.backends.integers.automaton import Automaton
from modelc.backends.integers.mixed import Machine, Mixed, Products, Steps
from modelc.backends.meshes.mesh import Indices
from modelc.backends.numerics.measurements import Data
from modelc.backends.verification.residuals import bounded
from modelc.ir.build import TIME, call, const
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Equation, Model
from modelc.modes.task import Task, as_exact_sheets
from modelc.options import held_inputs
from modelc.passes.modes.decisions import Decision
from modelc.passes.modes.products import Product, is_linear, linearized
from modelc.passes.modes.relaxation import relaxed, with_real_parameters
from modelc.passes.modes.rules import Rules
from modelc.solver import Solver
from modelc.solving.formulation import Start
from modelc.solving.guessing import Guesser
from modelc.solving.sources import structure_for

_INSIDE = 1e-9
"""Of an interval: how far from its ends the rules read time and data."""


class Relaxation:
    def __init__(
        self, task: Task, model: Model, decisions: Sequence[Decision], rules: Sequence[Rules]
    ) -> None:
        """The `model` has no rules, and takes their outputs as inputs."""
        self._task, self.decisions, self.rules = task, decisions, rules
        values, data = task.request.parameters, task.request.data
        self._elements = task.setup.options.elements
        self.holds = held_inputs(model, task.setup.hold, data.recorded)
        self.holds |= {
            d.symbol: self.holds.get(d.symbol, 1) for d in decisions if d.variable.varies
        }
        self._lengths = [
            math.gcd(*(self.holds[d.symbol] for d in each.decisions)) for each in rules
        ]
        with task.timing("compile"):
            self.automata = self._automata(values, data)
            model, derived = self._with_bounded_outputs(with_real_parameters(model, decisions))
            mixture, self._steps = relaxed(self._of_index_one(model), [*decisions, *derived])
            whole = {s for d in (*decisions, *derived) for s in self._steps[d.symbol]}
            whole |= {d.symbol for d in (*decisions, *derived) if d.high - d.low == 1}
            lifted = None if data.measured else linearized(mixture, whole, data.recorded, values)
        self._products: Sequence[Product] = lifted[1] if lifted else ()
        self.solver = self._solver(lifted[0] if lifted else mixture)
        program = self.solver.transcription.program
        self.linear = bool(lifted) and is_linear(program.restatement.dae.model, data.recorded)
        if self._products and not self.linear:
            self._products, self.solver = (), self._solver(mixture)

    def _automata(self, values: Values, data: Data) -> list[Automaton]:
        start, stop, found = values[START_TIME], values[FINAL_TIME], []
        for rules, length in zip(self.rules, self._lengths, strict=True):
            shares = (
                np.append(np.arange(0, self._elements, length), self._elements) / self._elements
            )
            edges = start + shares * (stop - start)
            inside = _INSIDE * np.diff(edges)
            sides: list[list[Values]] = []
            for times, probes in (
                (edges[:-1], edges[:-1] + inside),
                (edges[1:], edges[1:] - inside),
            ):
                columns = {s: each.at(probes, True) for s, each in data.recorded.items()}
                columns[TIME] = probes if sides else times
                sides.append(
                    [values | {s: x[k] for s, x in columns.items()} for k in range(len(times))]
                )
            found.append(Automaton(rules, list(zip(*sides, strict=True))))
        return found

    def _with_bounded_outputs(self, model: Model) -> tuple[Model, list[Decision]]:
        """A Boolean output has modes, as a decision has. Another is a Real within its range."""
        variables, derived = dict(model.variables), []
        for automaton, length in zip(self.automata, self._lengths, strict=True):
            rules, count = automaton.rules, len(automaton.layers)
            low, high = (
                np.tile(pick(automaton.choices, axis=0), (count, 1)) for pick in (np.min, np.max)
            )
            least, most = (
                automaton.within(low, high)
                or (np.zeros((1, low.shape[1] + len(rules.outputs))),) * 2
            )
            for k, s in enumerate(rules.outputs, low.shape[1]):
                self.holds[s], v = length, variables[s.name]
                if v.type == "Boolean":
                    derived.append(Decision(v, 0, 1))
                    continue
                lower, upper = const(least[:, k].min()), const(most[:, k].max())
                v = replace(v, type="Real", enumeration=None, start=None)
                variables[s.name] = replace(
                    v, min=_tightest("max", lower, v.min), max=_tightest("min", upper, v.max)
                )
        return replace(model, variables=variables), derived

    def _of_index_one(self, model: Model) -> Model:
        """Simplified and reduced, but with the variables that are measured."""
        task, variables = self._task, model.variables
        sources = replace(task.sources, structure=structure_for(model))
        sources = sources.with_input_forms(model, self._held_in(model), self._elements)
        if sources.structure.refusal:
            raise sources.structure.refusal
        request = sources.default[0]
        self._recorded = request.data.recorded
        dae = Guesser(sources.structure, request._replace(table=None)).first_dae()
        lost = [
            variables[m.name] for m in request.data.measured if m.name not in dae.model.variables
        ]
        lost = [
            replace(v, kind="unknown", type="Real", fixed=None, min=None, max=None) for v in lost
        ]
        return replace(
            dae.model,
            variables={**dae.model.variables, **{v.name: v for v in lost}},
            equations=(
                *dae.model.equations,
                *(Equation(v.symbol, dae.resolved[v.symbol], v.span) for v in lost),
            ),
        )

    def _held_in(self, model: Model) -> dict[str, int]:
        own = {v.symbol for v in model.of_kind("input") if not v.rate_of}
        return {s.name: count for s, count in self.holds.items() if s in own}

    def _solver(self, model: Model) -> Solver:
        task, setup = self._task, self._task.setup
        hold = self._held_in(model)
        hold |= {
            step.name: self.holds[s]
            for s, own in self._steps.items()
            if s in self.holds
            for step in own
        }
        keep = {v.name: "its bound must hold for every schedule" for v in bounded(model)}
        setup = setup._replace(
            hold=hold, choices=replace(setup.choices, keep={**keep, **setup.choices.keep})
        )
        sources = replace(task.sources, inputs=as_exact_sheets(self._recorded), stepwise=())
        guess = task.request.table
        if guess and not any(name in model.variables for name in guess.signals):
            guess = None
        return task.solver(model, guess, False, setup, sources)

    def mixed(self, start: Start) -> Mixed:
        """With the steps unscaled, so that they are whole numbers in the NLP too."""
        collocation, (scales, offsets, *_) = start.transcription.collocation, start.scaling
        own = [
            collocation.functions.slot[s] for d in self.decisions for s in self._entering(d.symbol)
        ]
        scales, offsets = scales.copy(), offsets.copy()
        scales[own], offsets[own] = 1, 0
        scaling = start.scaling._replace(variables=scales, offsets=offsets, profile=None)
        start = start._replace(scaling=scaling, x=collocation.pack(start.values, scaling))
        steps, parts, ends = [], [], 0
        for d in self.decisions:
            count = len(self._intervals(start, self._entering(d.symbol)[0]))
            parts.append(slice(ends, ends := ends + count))
            for k, s in enumerate(self._entering(d.symbol)):
                top, shift = (1, 0) if self._steps[d.symbol] else (d.high - d.low, d.low)
                numbers = np.arange(ends - count, ends), d.low + k, top, shift
                steps.append(np.broadcast_arrays(self._intervals(start, s), *numbers))
        table = np.concatenate(steps, axis=1)
        # The earliest first, for branching.
        shares = np.concatenate([np.arange(len(each[0])) / len(each[0]) for each in steps])
        low, high = (
            np.repeat([d[side] for d in self.decisions], [p.stop - p.start for p in parts])
            for side in (1, 2)
        )
        layout, mesh = collocation.layout, collocation.mesh
        ends_of_elements = np.append(mesh.last, np.flatnonzero(~mesh.is_node))
        states = [layout.slot[s] for s in collocation.functions.states]
        return Mixed(
            collocation.nlp,
            start.arguments(),
            scales[layout.owners],
            offsets[layout.owners],
            Steps(*table[:, np.argsort(shares, kind="stable")]),
            parts,
            low,
            high,
            [self._machine(start, parts, k) for k in range(len(self.rules))],
            [self._product_entries(start, each) for each in self._products],
            np.delete(layout.columns, ends_of_elements, axis=0)[:, states].ravel(),
        )

    def _entering(self, s: Expr) -> Sequence[Expr]:
        return self._steps.get(s) or [s]

    def _at_nodes(self, start: Start, s: Expr) -> Indices:
        collocation = start.transcription.collocation
        nodes, layout = collocation.mesh.is_node, collocation.layout
        if s in layout.slot:
            return layout.columns[nodes, layout.slot[s]]
        return np.full(np.count_nonzero(nodes), collocation.functions.free.index(s))

    def _intervals(self, start: Start, s: Expr) -> Indices:
        return np.unique(self._at_nodes(start, s))

    def _machine(self, start: Start, parts: Sequence[slice], k: int) -> Machine:
        rules, elements = self.rules[k], np.arange(0, self._elements, self._lengths[k])
        first = {d.symbol: part.start for d, part in zip(self.decisions, parts, strict=True)}
        places = [first[d.symbol] + elements // self.holds[d.symbol] for d in rules.decisions]
        outputs = [self._intervals(start, self._entering(s)[0]) for s in rules.outputs]
        return Machine(
            self.automata[k],
            np.array(places).T,
            np.array(outputs, int).reshape(-1, len(elements)).T,
        )

    def _product_entries(self, start: Start, product: Product) -> Products:
        entries = np.unique([self._at_nodes(start, s) for s in product[:3]], axis=1)
        return Products(*entries, *(np.full(entries.shape[1], x) for x in product[3:]))

    def courses(self, mixed: Mixed, schedule: Indices) -> dict[Expr, Array]:
        """Each decision, and each output of the rules: one value, or one for each element."""
        found: dict[Expr, Array] = {}
        for d, part in zip(self.decisions, mixed.parts, strict=True):
            own = schedule[part].astype(float)
            found[d.symbol] = (
                own.repeat(self.holds[d.symbol])[: self._elements] if d.variable.varies else own
            )
        for (automaton, places, _), length in zip(mixed.machines, self._lengths, strict=True):
            outputs = automaton.walk(schedule[places])
            assert outputs is not None
            found |= zip(
                automaton.rules.outputs, outputs.repeat(length, 0)[: self._elements].T, strict=True
            )
        return found


def _tightest(function: str, limit: Expr, own: Expr | None) -> Expr:
    return call(function, limit, own) if own else limit
