"""One solve of a problem with modes, which solves many restatements of it on one budget."""

import math
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

from modelc.backends.numerics.trajectories import Recording, Trajectories
from modelc.backends.tables.sheets import Sheet
from modelc.ir.diagnostics import SolveError
from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.result import Result
from modelc.solver import Setup, Solver
from modelc.solving.budget import Budget
from modelc.solving.guessing import Request
from modelc.solving.runner import Wishes
from modelc.solving.sources import Sources, structure_for

_STAGES = "compile", "guess", "build", "solve"


@dataclass(eq=False)
class Task:
    sources: Sources
    setup: Setup
    request: Request
    wishes: Wishes
    budget: Budget
    samples: int | None = None
    runs: list[dict[str, Any]] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_STAGES, 0.0))
    answering: list[Solver] = field(default_factory=list)
    """The solver of the answer so far, if there is one."""
    _contradiction: SolveError | None = None

    def about(self, setup: Setup, request: Request) -> "Task":
        """For a part of the work, on the same budget and record."""
        return replace(self, setup=setup, request=request)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        began = perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] += perf_counter() - began

    def say(self, text: str) -> None:
        if self.wishes.status:
            self.wishes.status(text)

    def solver(
        self,
        model: Model,
        guess: Trajectories | None,
        final: bool = False,
        setup: Setup | None = None,
        sources: Sources | None = None,
    ) -> Solver:
        """Only a `final` one estimates its error and refines its mesh."""
        setup, sources = setup or self.setup, sources or self.sources
        if not final:
            setup = setup._replace(options=replace(setup.options, refine=False, estimate=False))
        with self.timing("compile"):
            sheets = (Sheet(guess, "the guess", exact=True),) if guess else ()
            sources = replace(sources, structure=structure_for(model), guess=sheets)
            if not any(v.rate_of for v in model.of_kind("input")):
                sources = sources.with_input_forms(model, setup.hold, setup.options.elements)
        return Solver(sources, setup._replace(like=None), 0.0)

    def solve(
        self, solver: Solver, purpose: str, final: bool = False, **more: Any
    ) -> Result | None:
        """An optimum or a failure; None if the start values already break the constraints."""
        status = self.wishes.status
        keywords: dict[str, Any] = {"recover": False, "starts": 1, "progress": self.wishes.progress}
        if final:
            keywords |= {"samples": self.samples, "sensitivity": self.wishes.sensitivity}
        try:
            result = solver.solve(
                status=status and (lambda text: status(f"{purpose}; {text}")),
                time_limit=None if final and self.budget.stopped else self.budget.left,
                **(keywords | more),
            )
        except SolveError as failure:
            if (result := failure.result) is None:
                self._contradiction = failure
                return None
        if final or not self.answering:
            self.answering[:] = [solver]
        self.budget.interrupted |= any(d.code == "interrupted" for d in result.diagnostics)
        self.budget.charge_solve(result.nlp, result.iterations, len(result.runs))
        self.runs += (run | {"detail": f"{purpose}: {run['detail']}"} for run in result.runs)
        for stage, spent in result.seconds.items():
            self.seconds[stage] = self.seconds.get(stage, 0.0) + spent
        return result

    def note_search(
        self, runs: int, iterations: int, elements: int, cost: float, seconds: float
    ) -> None:
        """As one entry of the runs."""
        detail = f"{runs} short runs with some of the whole numbers fixed"
        found = {
            "status": "optimal" if cost < math.inf else "failed",
            "ipopt": "",
            "linear_solver": "",
        }
        sizes = {"iterations": iterations, "elements": elements, "objective": cost, "gap": 0.0}
        self.runs.append(
            {"reason": "integers", "detail": detail, **found, **sizes, "seconds": seconds}
        )

    def contradiction(self) -> SolveError:
        assert self._contradiction
        return self._contradiction


def as_exact_sheets(recorded: Mapping[Expr, Recording]) -> tuple[Sheet, ...]:
    """For a restated model, whose inputs may have lost their aliases."""
    tables = (
        type(table)(table.time, {s.name: sign * table.signals[name]})
        for s, (table, name, sign) in recorded.items()
    )
    return tuple(Sheet(table, "the inputs", exact=True) for table in tables)


def without_own_names(table: Trajectories, kept: Container[str] = ()) -> Trajectories:
    """Without what a restatement has added, whose names have a dollar sign."""
    signals = {n: table.signals[n] for n in table.signals if "$" not in n or n in kept}
    parameters = {n: table.parameters[n] for n in table.parameters if "$" not in n or n in kept}
    return Trajectories(table.time, signals, parameters)
