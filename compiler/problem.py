"""`compile`, and the compiled problem that it returns."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeAlias

from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.planning import POINTS, MeshOptions
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.sheets import Sheet
from modelc.data.arguments import checked
from modelc.data.forms import Table, as_sheets
from modelc.data.gaps import Gaps
from modelc.data.saved_parameters import loaded
from modelc.grammar.reading import trusted
from modelc.ir.build import ZERO
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError, listing, warning
from modelc.ir.files import FilePath
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Model
from modelc.passes.elimination import defaults
from modelc.passes.structure.initial import with_start_values
from modelc.pipeline import Structure
from modelc.result import Result, Simulation
from modelc.solving.choices import Choices
from modelc.solving.guessing import guessed_parameters, horizon
from modelc.solving.sources import Sources, structure_for

if TYPE_CHECKING:
    from modelc.control.controller import Controller
    from modelc.control.design import Design, Tuning
    from modelc.data.experiments import Experiments
    from modelc.solver import Solver

Paths: TypeAlias = FilePath | Sequence[FilePath]


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An optimization problem that is read, simplified and differentiated, but not discretized."""

    structure: Structure
    choices: Choices
    seconds: float
    fit: tuple[Sheet, ...] = ()
    noise: Mapping[str, float] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    source: Model | None = None
    """The model as it was read."""
    experiments: Experiments | None = None

    def __repr__(self) -> str:
        return f"<Problem {self.structure.flat.name}>"

    @checked
    def transcribe(
        self,
        elements: int | None = None,
        points: int = POINTS,
        *,
        tolerance: float | None = None,
        estimate: bool = True,
        mesh: Result | Mesh | None = None,
        guess: Table | None = None,
        hold: Mapping[str, int] | None = None,
        inputs: Table | None = None,
        stepwise: Iterable[str] = (),
        ipopt: Mapping[str, Any] | None = None,
        fill: str | None = None,
        max_gap: float | str | None = None,
    ) -> Solver:
        """Build the NLP on a Radau mesh. The guess becomes the default of every solve.

        The mesh is refined to the `tolerance`, unless only `elements` is given. `mesh` is a result
        whose mesh to start from. `hold` keeps inputs constant over so many elements, and `inputs`
        fixes inputs to a table; those named in `stepwise` keep their values from row to row.
        `fill` bridges its gaps, up to the length `max_gap`.
        """
        from modelc.modes.solver import solver_for  # late: they import CasADi
        from modelc.solver import Setup

        options = MeshOptions.of(elements, points, tolerance, estimate)
        setup = Setup(self.choices, options, _mesh_of(mesh), hold or {}, ipopt or {})
        tables, gaps = (as_sheets(guess), as_sheets(inputs)), Gaps.of(fill, max_gap, self.clock)
        names = [stepwise] if isinstance(stepwise, str) else list(stepwise)
        sources = Sources(self.structure, self.fit, self.noise, *tables, names, self.clock, gaps)
        if self.experiments:
            own = self.experiments.inputs(sources.inputs)
            sources = replace(sources, inputs=own, experiments=self.experiments)
        return solver_for(self.source or self.structure.written, sources, setup, self.seconds)

    @checked
    def controller(
        self,
        period: float,
        *,
        inputs: Table | None = None,
        stepwise: Iterable[str] = (),
        move_cost: Mapping[str, float] | None = None,
        move_limit: Mapping[str, float] | None = None,
        penalty: float = 1.0,
        deadline: float | None = None,
        iterations: int | None = None,
        elements: int | None = None,
        ipopt: Mapping[str, Any] | None = None,
        fill: str | None = None,
        max_gap: float | str | None = None,
    ) -> Controller:
        """A model predictive controller, which holds its inputs over each `period`.

        `inputs` is a forecast. `move_cost` weighs the square of an input's move, and `move_limit`
        bounds it. `penalty` is a factor on the price of exceeding a limit. A step falls back after
        `deadline` seconds, or makes exactly so many `iterations`. `elements` divide a period.
        """
        from modelc.control.controller import Controller  # late: they import CasADi
        from modelc.control.design import Tuning

        moves = move_cost or {}, move_limit or {}
        tuning = Tuning(period, *moves, penalty, iterations, elements, ipopt or {})
        return Controller(design_of(self, tuning, inputs, stepwise, fill, max_gap), deadline)


def design_of(
    problem: Problem,
    tuning: Tuning,
    inputs: Table | None = None,
    stepwise: Iterable[str] = (),
    fill: str | None = None,
    max_gap: float | str | None = None,
) -> Design:
    from modelc.control.design import Design

    if problem.fit:
        raise InputError.at(None, "usage", "a controller fits no data; `modelc.estimator` does")
    names = [stepwise] if isinstance(stepwise, str) else list(stepwise)
    gaps, sheets = Gaps.of(fill, max_gap, problem.clock), as_sheets(inputs)
    sources = Sources(problem.structure, (), {}, (), sheets, names, problem.clock, gaps)
    with paused_collector():
        return Design(problem.source or problem.structure.written, sources, problem.choices, tuning)


def compile(
    paths: Paths,
    model: str | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    scheme: int = defaults.SCHEME,
    mu: float | str = defaults.MU,
    measure: str = defaults.MEASURE,
    keep: Iterable[str] = (),
    tearing: str = defaults.TEARING,
    tear: Iterable[str] = (),
    pivots: str = defaults.PIVOTS,
    time_limit: float = defaults.TIME_LIMIT,
    fit: Table | None = None,
    noise: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    parameters_from: FilePath | Simulation | None = None,
    time_unit: str | None = None,
    origin: str | datetime | None = None,
    allow_external: bool = False,
    per_experiment: Iterable[str] = (),
) -> Problem:
    """Read an optimization class. The keywords are the command line's options of the same names.

    `parameters` is `--set`, and `start` maps variables to new start values.
    """
    began, clock = time.perf_counter(), Clock.of(time_unit, origin)
    paths = trusted(paths, allow_external)
    with paused_collector():
        flat = with_start_values(loaded(paths, model, parameters, parameters_from), start or {})
        if flat.optimization is None:
            message = (
                f"{flat.name} is not an optimization class, so there is nothing to solve; "
                "`modelc simulate`, `roots`, `check` and `analyze` take plain models"
            )
            raise InputError.at(flat.span, "no-problem", message)
        sheets, experiments = as_sheets(fit), None
        if own := [per_experiment] if isinstance(per_experiment, str) else list(per_experiment):
            from modelc.data.experiments import Experiments  # late: it is rarely needed

            experiments = Experiments.of(flat, own, sheets, clock)
            flat, sheets = experiments.model(), experiments.measurements()
        choices = Choices.of(flat, scheme, mu, measure, keep, tearing, tear, pivots, time_limit)
        horizon(guessed_parameters(flat, {}, None), flat)
        flat = _well_posed(flat if sheets else _warned_if_costless(flat))
        structure = structure_for(flat)
        if sheets or noise:  # so that a table with nothing to fit is refused now
            Sources(structure, sheets, noise or {}, clock=clock).request({})
    seconds = time.perf_counter() - began
    return Problem(structure, choices, seconds, sheets, dict(noise or {}), clock, flat, experiments)


def _mesh_of(source: Result | Mesh | None) -> Mesh | None:
    if source is None or isinstance(source, Mesh):
        return source
    if not (isinstance(source, Result) and source.warm_start):
        raise InputError.at(None, "usage", "`mesh` takes an optimal result of this problem")
    mesh: Mesh = source.warm_start.curves.mesh
    return mesh


def _well_posed(flat: Model) -> Model:
    problem = flat.optimization
    assert problem is not None
    if not all(flat.variables[s.name].free for s in (START_TIME, FINAL_TIME)):
        return flat
    ordered = Constraint(START_TIME, "<=", FINAL_TIME, problem.span)
    return replace(flat, optimization=replace(problem, constraints=(*problem.constraints, ordered)))


def _warned_if_costless(flat: Model) -> Model:
    problem, free = flat.optimization, [*flat.free_parameters, *flat.of_kind("input")]
    if not problem or any(cost.number is None for cost in (problem.objective, problem.integrand)):
        return flat
    if problem.integrand is not ZERO and any(v.symbol in (START_TIME, FINAL_TIME) for v in free):
        return flat
    what = f"value of {listing(v.name for v in free)}" if free else "solution"
    message = (
        f"the problem has no cost, so any feasible {what} is optimal; "
        "give an objective, an objectiveIntegrand or --fit"
    )
    return replace(flat, diagnostics=(*flat.diagnostics, warning("no-cost", message, problem.span)))
