"""The `Solver` of a problem with whole-number decisions, or switches that its state decides."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from modelc.backends.numerics.recovery import representative, resolve
from modelc.backends.numerics.trajectories import Trajectories
from modelc.data.forms import Table
from modelc.ir.build import symbol
from modelc.ir.diagnostics import Diagnostic, InputError, ModelcError, SolveError, error, warning
from modelc.ir.evaluate import evaluate
from modelc.ir.model import Model
from modelc.ir.parameters import default_start
from modelc.modes.task import Task, without_own_names
from modelc.options import finite_number, flat_name
from modelc.passes.modes.decisions import decisions_of, literal
from modelc.passes.modes.schedule import Schedule
from modelc.passes.modes.switches import switches_of
from modelc.result import Result
from modelc.solver import Setup, Solver
from modelc.solving.budget import Budget, Stopwatch
from modelc.solving.builder import Builder
from modelc.solving.formulation import Transcription
from modelc.solving.guessing import Request
from modelc.solving.runner import Wishes
from modelc.solving.sources import Sources
from modelc.solving.worth import OnDemand


def has_modes(written: Model, sources: Sources) -> bool:
    request = sources.default[0]
    values, recorded = request.parameters, request.data.recorded
    return bool(decisions_of(written, values, recorded) or switches_of(written, values, recorded))


def solver_for(written: Model, sources: Sources, setup: Setup, seconds: float) -> Solver:
    sources = sources.with_input_forms(written, setup.hold, setup.options.elements)
    if has_modes(written, sources):
        return ModalSolver(written, sources, setup, seconds)
    return Solver(sources, setup, seconds)


class ModalSolver(Solver):
    """Each solve restates the problem for the modes that it tries."""

    def __init__(self, written: Model, sources: Sources, setup: Setup, seconds: float) -> None:
        self._prepare(sources, setup)
        self._written, self._seconds = written, seconds
        self._last: Solver | None = None

    @cached_property
    def _builder(self) -> Builder:  # type: ignore[override]
        """Of the problem as one NLP, which only has a meaning if nothing is discrete."""
        if refusal := self._sources.structure.refusal:
            raise refusal
        return self._first_builder(Stopwatch(0.0))

    @property
    def transcription(self) -> Transcription:
        return self._last.transcription if self._last else self._builder.transcription

    def fixed_initial(self) -> dict[str, float]:
        fixed = (v for v in self._written.variables.values() if v.varies and v.fixed)
        return {v.name: float(evaluate(default_start(v), self._default.parameters)) for v in fixed}

    def _solved(
        self,
        sources: Sources,
        overrides: Mapping[str, float],
        wishes: Wishes,
        budget: Budget,
        samples: int | None,
        warm: tuple[Table | None, float],
    ) -> Result:
        from modelc.modes.deciding import Deciding  # late: a smooth problem needs neither
        from modelc.modes.switching import Switching

        request, remarks = sources.request(overrides, self._default)
        task = Task(sources, self._setup, request, wishes, budget, samples)
        task.seconds["compile"], self._seconds = self._seconds, 0.0
        flat = self._with_starts(with_values(self._written, overrides), wishes.initial)
        plainly = partial(super()._solved, sources, overrides, wishes, budget, samples, warm)
        values, recorded = request.parameters, request.data.recorded
        decisions = decisions_of(flat, values, recorded)
        if (
            not (switches := None if decisions else switches_of(flat, values, recorded))
            and not decisions
        ):
            return plainly()  # these parameter values leave only kinks
        # Where the phases fail, one NLP may still find a point, and warns of its jumps.
        has_one_nlp = not (decisions or sources.structure.refusal)
        try:
            with budget.catching_interrupt():
                if switches:
                    result = Switching(task, flat, switches).solve(*_start(request, *warm))
                else:
                    result = Deciding(task, flat, decisions).solve()
        except ModelcError as failure:
            if not has_one_nlp or failure.diagnostics[0].code in ("chattering", "limit"):
                raise
            self._last = None
            return plainly()
        retry = result.status == "failed" and has_one_nlp and not budget.stopped
        if retry and (other := plainly()).status == "optimal":
            self._last = None
            return other
        self._last = next(iter(task.answering), self._last)
        return _presented(result, task, flat, remarks)

    def _with_starts(self, flat: Model, initial: Mapping[str, float]) -> Model:
        resolved, variables = resolve(self._sources.structure.system.model), dict(flat.variables)
        fixed = [v for v in variables.values() if v.varies and v.fixed]
        stands = {
            found[0]: (v, found[1]) for v in fixed if (found := representative(v.symbol, resolved))
        }
        stands |= {v.symbol: (v, 1.0) for v in fixed}
        for name, given in initial.items():
            s = symbol(flat_name(name))
            found = (s, 1.0) if s in stands else representative(s, resolved)
            if not (found and found[0] in stands):
                message = f"{name} is not a variable with a fixed start value"
                raise InputError.at(None, "not-tunable", message)
            v, sign = stands[found[0]]
            value = sign * found[1] * finite_number(name, given)
            variables[v.name] = replace(v, start=literal(v, value))
        return replace(flat, variables=variables)

    def verify(self, result: Result) -> dict[str, Any]:
        if order := getattr(result, "order", None):
            if not order.deviation:
                raise SolveError.at(None, "verify", "the switched model cannot be simulated")
            return dict(order.deviation)
        if not self._last:
            raise InputError.at(None, "usage", "only an optimum of this solver can be verified")
        return self._last.verify(result)


def with_values(flat: Model, overrides: Mapping[str, float]) -> Model:
    variables = dict(flat.variables)
    for v, value in ((variables[n], x) for n, x in overrides.items() if n in variables):
        own = literal(v, value)
        variables[v.name] = replace(v, initial_guess=own) if v.free else replace(v, binding=own)
    return replace(flat, variables=variables)


def _start(
    request: Request, earlier: Table | None, shift: float
) -> tuple[Trajectories | None, Schedule | None]:
    """The guess, and the order of its modes if it is an answer for the same times."""
    if (table := request.table) and shift:
        signals = {name: table.sample(name, table.time + shift) for name in table.signals}
        return replace(table, signals=signals), None
    return table, earlier.order.schedule if isinstance(earlier, Result) and earlier.order else None


def _presented(result: Result, task: Task, flat: Model, remarks: list[Diagnostic]) -> Result:
    """As the answer to the problem that was written, with the runs of all its restatements."""
    found = [*remarks, *result.diagnostics]
    status = result.status
    if task.budget.stopped and not any(d.code in ("interrupted", "time-limit") for d in found):
        code = "interrupted" if task.budget.interrupted else "time-limit"
        cause = "interrupted" if task.budget.interrupted else "the time limit was reached"
        if status == "optimal":
            found.append(
                warning(code, f"{cause}: the answer is verified, but other modes may cost less")
            )
        else:
            found = [d for d in found if d.code != "infeasible"]
            found.append(error(code, f"{cause} before an optimum was found"))
            status = "failed" if task.budget.interrupted else "unknown"
    files, multipliers = result.files, result.multipliers
    return replace(
        result,
        status=status,
        diagnostics=list(dict.fromkeys(found)),
        trajectories=without_own_names(result.trajectories, flat.variables),
        files=OnDemand(
            lambda: {name: without_own_names(t, flat.variables) for name, t in files.items()}
        ),
        multipliers=OnDemand(lambda: {n: x for n, x in multipliers.items() if "$" not in n}),
        sensitivity=result.sensitivity
        and {n: x for n, x in result.sensitivity.items() if "$" not in n},
        models=result.models and (flat, result.models[1]),
        runs=task.runs,
        iterations=sum(run["iterations"] for run in task.runs),
        seconds=task.seconds,
    )
