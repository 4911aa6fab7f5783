"""Reads the model and the recorded inputs of a plant, an estimator or a linearization."""

from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from modelc.backends.numerics.trajectories import Recording
from modelc.backends.tables.clock import Clock
from modelc.control.operating import Operating
from modelc.data.columns import matched
from modelc.data.forms import Table, as_sheets
from modelc.data.recordings import recorded_inputs
from modelc.data.saved_parameters import loaded
from modelc.data.timing import on_one_clock
from modelc.grammar.reading import trusted
from modelc.ir.build import TIME
from modelc.ir.diagnostics import Diagnostic
from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.passes.control.pruning import without_idle_events
from modelc.passes.structure.initial import with_start_values
from modelc.problem import Paths
from modelc.simulating import initialized

Loader = Callable[..., Model]


class Recorded(NamedTuple):
    columns: dict[Expr, Recording]
    clock: Clock
    remarks: list[Diagnostic]


def loader(
    paths: Paths,
    model: str | None,
    parameters: Mapping[str, Any] | None,
    start: Mapping[str, float] | None,
    allow_external: bool,
) -> Loader:
    load = partial(loaded, trusted(paths, allow_external), model, parameters, None)
    return lambda homotopy=False: with_start_values(load(homotopy=homotopy), start or {})


def operating(load: Loader, pruned: bool = False) -> Operating:
    flat = without_idle_events(load()) if pruned else load()
    return Operating.of(flat, partial(initialized, blended=lambda: load(homotopy=True)))


def recorded(
    model: Operating,
    table: Table | None,
    stepwise: Iterable[str],
    time_unit: str | None,
    origin: str | datetime | None,
) -> Recorded:
    clock, flat = Clock.of(time_unit, origin), model.structure.flat
    (sheets,), clock, remarks = on_one_clock([as_sheets(table)], model.known[TIME], clock)
    pairs = [matched(sheet, flat, "input") for sheet in sheets]
    columns, said = recorded_inputs(
        [s for s, _ in pairs], model.structure, model.known, stepwise if pairs else ()
    )
    own = {s: column for s, column in columns.items() if s not in model.events.starts}
    return Recorded(own, clock, [*remarks, *(d for _, each in pairs for d in each), *said])
