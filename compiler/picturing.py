"""A result as a figure, and as a summary for a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.reports.page import summary_fragment
from modelc.backends.reports.panels import (
    MOST_PANELS,
    Panel,
    Signal,
    displayed,
    panels_of,
    signals_of,
    telling_names,
    with_measurements,
)
from modelc.backends.reports.time_axis import TimeAxis
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.timestamps import kind_of
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array
from modelc.ir.model import Model
from modelc.options import matching_names
from modelc.result import Result, Simulation
from modelc.summaries import fit_tables, result_facts

_MOST_NAMED_PANELS = 60
_UNKNOWN = Model("result", {})


def figure_of(
    results: Sequence[Simulation], show: Iterable[str], labels: Iterable[str] = ()
) -> Any:
    """The first result chooses the panels, the units and the time axis."""
    from modelc.backends.reports import plots  # late: it imports Matplotlib

    first, names = results[0], [labels] if isinstance(labels, str) else list(labels)
    if not all(isinstance(each, Simulation) for each in results):
        raise TypeError("`plot` draws results over each other; name the variables with `show`")
    if names and len(names) != len(results):
        raise ValueError(f"`labels` needs a name for each of the {len(results)} results")
    flat, panels = _models(first)[0], drawn(first, show)[1]
    if not panels:
        raise InputError.at(None, "usage", f"{flat.name} has no time-varying variable to plot")
    overlays = [
        plots.Overlay(_on_clock(other, first.clock), _signals(other, flat)) for other in results[1:]
    ]
    title = flat.name if overlays else _title(first)
    if overlays and not names:
        names = [f"{k + 1}. {_title(each)}" for k, each in enumerate(results)]
    time = rows_of(first).time
    axis = TimeAxis.of(np.sort(np.concatenate([time, *(e.time for e in overlays)])), first.clock)
    switches = [each["time"] for each in getattr(first, "switches", None) or ()]
    return plots.trajectory_figure(title, axis, time, panels, overlays, names, switches)


def summary_html(result: Simulation) -> str:
    facts = result_facts(_models(result)[0], result)
    return summary_fragment(result.status, facts, fit_tables(result), result.diagnostics)


def _title(result: Simulation) -> str:
    name = _models(result)[0].name
    if isinstance(result, Result) and result.status == "optimal":
        return f"{name}: optimal, objective {result.objective:.6g}"
    return name if result.status == "ok" else f"{name}: {result.status}"


def _models(result: Simulation) -> tuple[Model, Model]:
    """A result that was pickled has lost its own."""
    return result.models or (_UNKNOWN, _UNKNOWN)


def rows_of(result: Simulation) -> Trajectories:
    return result.files.get("rows", result.trajectories)


def _on_clock(result: Simulation, clock: Clock) -> Array:
    """Two results with dates are laid side by side by them."""
    own, time = result.clock, rows_of(result).time * result.clock.seconds / clock.seconds
    if own.origin and clock.origin and kind_of(own.origin) == kind_of(clock.origin):
        return time + clock.time_of(own.origin)
    return time


def _signals(result: Simulation, units: Model) -> dict[str, Signal]:
    """The measured ones first."""
    signals = signals_of(*_models(result), rows_of(result))
    fitted = with_measurements(signals, result.measurements)
    return {name: displayed(signal, units) for name, signal in (fitted | signals | fitted).items()}


def drawn(result: Simulation, patterns: Iterable[str]) -> tuple[dict[str, Signal], list[Panel]]:
    flat, reduced = _models(result)
    signals = _signals(result, flat)
    patterns = [patterns] if isinstance(patterns, str) else list(patterns)
    if not patterns:
        fitted = [name for name, signal in signals.items() if signal.dots]
        telling = [*fitted, *telling_names(flat, reduced, signals)]
        return signals, panels_of(signals, telling)[:MOST_PANELS]
    names = (n for pattern in patterns for n in matching_names(pattern, list(signals), "variable"))
    return signals, panels_of(signals, names)[:_MOST_NAMED_PANELS]
