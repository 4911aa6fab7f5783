"""Finds the part of a model's events that time and known parameters decide alone."""

from collections.abc import Iterable
from dataclasses import replace

from modelc.ir.build import ONE, TIME, ZERO, Substitution, add, if_, symbol
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Equation, Model, Variable
from modelc.passes.events.assignments import Assignment
from modelc.passes.events.splitting import Events
from modelc.passes.events.substituting import solved_in_turn


class Foresight:
    def __init__(self, model: Model, events: Events) -> None:
        """Parameters that follow from free ones must be marked as solved for."""
        for s in events.profiles:
            message = "`solve` does not support `spatialDistribution`: divide the pipe into volumes"
            raise InputError.at(events.delays[s].span, "unsupported", message)
        self._model, self._events = model, events
        self.parameters = {v.symbol for v in model.of_kind("parameter")}
        self.formulas: dict[Expr, tuple[Expr, Equation]] = {}
        """For continuous variables that need no states and no inputs, in order."""
        self._find_formulas()
        self.expand = Substitution({})
        for s, (value, _) in self.formulas.items():
            self.expand.define(s, self.expand(value))
        self._uses: dict[Expr, list[Expr]] = {s: list(e.symbols) for s, e in events.starts.items()}
        for each in (*events.assignments, *events.initial):
            self._uses[each.target] += each.value.symbols
        for s, before in events.previous.items():
            self._uses[before].append(s)
            self._uses.get(s, []).append(before)
        for flag, sample in events.samples.items():
            self._uses[flag] += (*sample.start.symbols, *sample.interval.symbols)
        self._uses |= {s: list(value.symbols) for s, (value, _) in self.formulas.items()}
        self._uses |= {v.symbol: [] for v in model.of_kind("parameter") if not v.solved_for}
        self.known = self._find_known()

    def _find_formulas(self) -> None:
        given = {TIME, *self.parameters, *self._events.starts} - self._events.delays.keys()
        orders = self._model.orders
        found = solved_in_turn(self._model.equations, given, lambda s: not orders.get(s.name, 1))
        self.formulas.update((s, (value, equation)) for s, value, equation in found)

    def _find_known(self) -> set[Expr]:
        known = {TIME, *self._uses} - self._events.delays.keys()
        users: dict[Expr, list[Expr]] = {}
        for s, used in self._uses.items():
            for each in used:
                users.setdefault(each, []).append(s)
        decided = [s for s in users if s not in known]
        for s in decided:
            for user in users.get(s, ()):
                if user in known:
                    known.remove(user)
                    decided.append(user)
        return known

    def cause(self, expression: Expr) -> Expr | None:
        """A state, an input or a free parameter on which the expression depends."""
        reached = list(expression.symbols)
        seen = set(reached)
        for s in (s for s in reached if s not in self.known):
            if s not in self._uses or s in self._events.delays:
                return s
            reached += [each for each in self._uses[s] if each not in seen]
            seen.update(self._uses[s])
        return None

    def part(self, counted: Iterable[Expr]) -> tuple[Model, Events, dict[Expr, Expr]]:
        """A model of the known events alone, with a counter of each of the `counted` conditions."""
        model, events, known = self._model, self._events, self.known
        counters = {
            test: symbol(f"$count[{k + 1}]") for k, test in enumerate(dict.fromkeys(counted))
        }
        previous = {s: before for s, before in events.previous.items() if before in known}
        previous |= {s: symbol(f"$pre({s.name})") for s in counters.values()}
        counting = tuple(
            Assignment(s, add(previous[s], if_(test, ONE, ZERO)), Equation(s, test))
            for test, s in counters.items()
        )
        added = [each for s in counters.values() for each in (s, previous[s])]
        own = Events(
            {s: e for s, e in events.starts.items() if s in known} | dict.fromkeys(added, ZERO),
            (*(a for a in events.assignments if a.target in known), *counting),
            (*(a for a in events.initial if a.target in known), *counting),
            previous,
            events.firings,
            {s: sample for s, sample in events.samples.items() if s in known},
            assertions=tuple(
                each
                for each in events.assertions
                if known.issuperset(each.condition.symbols) and events.is_momentary(each.condition)
            ),
        )
        used = [*(e for e, _ in own.expressions()), *(a.value for a in own.initial), *previous]
        wanted = set(postorder([*used, *(each.condition for each in own.assertions)]))
        equations = []
        for s, (value, equation) in reversed(self.formulas.items()):
            if s in wanted:
                wanted.update(value.symbols)
                equations.append(equation)
        variables = {
            name: replace(v, fixed=None) if v.varies else v
            for name, v in model.variables.items()
            if not v.solved_for and (not v.varies or v.symbol in wanted or v.symbol in own.starts)
        }
        variables |= {s.name: Variable(s.name, "input", discrete=True) for s in added}
        return Model(model.name, variables, tuple(equations), span=model.span), own, counters
