"""`report` and `plot`: a result, or a model's structure, as a page or as a picture."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from modelc.analysis import Analysis
from modelc.backends.reports.incidence import incidence_of
from modelc.backends.reports.page import Page, PassRow, page_text
from modelc.backends.reports.time_axis import TimeAxis
from modelc.grammar.load import load_model
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError, ModelcError
from modelc.ir.files import FilePath, check_output, write_file
from modelc.ir.model import Definition
from modelc.ir.parameters import parameter_values
from modelc.ir.printing import show
from modelc.passes.elimination.diagonal import current_text
from modelc.passes.simplification.parameters import for_simulation
from modelc.passes.structure.initial import with_start_values
from modelc.picturing import drawn, figure_of, rows_of
from modelc.pipeline import structure_for_one_run
from modelc.problem import Paths
from modelc.result import Result, Simulation
from modelc.solving.choices import Choices
from modelc.solving.guessing import Guesser, Request
from modelc.summaries import counted, dae_summary, fit_tables, result_facts

if TYPE_CHECKING:
    from modelc.solver import Solver

PICTURES = (".png", ".svg", ".pdf")
_REMOVALS = {
    "alias": "Merged variables that equal others, up to the sign",
    "variability": "Removed variables that parameters alone determine",
    "discrete": "Replaced discrete variables by their definitions",
}


def report(
    path: FilePath,
    source: Analysis | Solver,
    outcome: Simulation | ModelcError | None = None,
    *,
    show: Iterable[str] = (),
    verification: Mapping[str, Any] | None = None,
) -> None:
    """Write one HTML page about the source's structure, and about a result or a failure.

    `show` names the variables to draw first; `verification` is what `Solver.verify` returned.
    """
    analysis = _analysis(source, path)
    if isinstance(outcome, ModelcError):
        outcome = getattr(outcome, "result", None) or outcome
    page = Page(
        analysis.flat,
        outcome.status if outcome else "ok" if analysis.reduction else "partitioned",
        _structure_facts(analysis),
        (outcome or analysis).diagnostics,
        list(_passes(analysis)),
        incidence_of(analysis.torn_blocks, analysis.reduction),
    )
    if isinstance(outcome, Simulation):
        signals, panels = drawn(_with_models(outcome, analysis), show)
        page = replace(
            page,
            facts=result_facts(analysis.flat, outcome, verification),
            time=rows_of(outcome).time,
            axis=TimeAxis.of(outcome.time, outcome.clock),
            signals=signals,
            panels=panels,
            history=outcome.history if isinstance(outcome, Result) else {},
            runs=outcome.runs if isinstance(outcome, Result) else (),
            fit=fit_tables(outcome),
            element_errors=outcome.element_errors if isinstance(outcome, Result) else None,
        )
    write_file(path, page_text(page))


def plot(
    path: FilePath,
    source: Analysis | Solver,
    result: Simulation | None = None,
    *,
    show: Iterable[str] = (),
) -> None:
    """Draw the result's trajectories or, without one, the incidence. The suffix is the format."""
    from modelc.backends.reports import plots  # late: it imports Matplotlib

    suffix = Path(path).suffix.lower()
    if suffix not in PICTURES:
        message = f"cannot write {os.fspath(path)}: its name must end in {' or '.join(PICTURES)}"
        raise InputError.at(None, "usage", message)
    analysis = _analysis(source, path)
    name = analysis.flat.name
    if result is None:
        incidence = incidence_of(analysis.torn_blocks, analysis.reduction)
        title = f"{name}: {'torn BLT form' if analysis.reduction else 'the observable part'}"
        write_file(path, plots.incidence_picture(suffix[1:], title, incidence))
        return
    write_file(
        path, plots.picture_bytes(figure_of([_with_models(result, analysis)], show), suffix[1:])
    )


def _with_models(result: Simulation, analysis: Analysis) -> Simulation:
    reduced = analysis.reduction.model if analysis.reduction else analysis.flat
    return result if result.models else replace(result, models=(analysis.flat, reduced))


def as_integrated(
    paths: Paths, model: str | None, parameters: Mapping[str, Any], start: Mapping[str, float]
) -> Analysis:
    """The passes as a simulation runs them: with parameters folded, and derivatives solved for."""
    from modelc.backends.simulation.integrator import ELIMINATION

    with paused_collector():
        written = load_model(paths, model, parameters)
        flat = for_simulation(with_start_values(written, start))
        values = parameter_values(flat)
        structure = structure_for_one_run(flat, values)[0]
        guesser = Guesser(structure, Request(values))
        dae = guesser.first_dae()
        reduction = Choices(ELIMINATION, {}).reduce(dae, guesser.at_start(dae))
    return Analysis(flat, [], {}, dae, reduction)


def _analysis(source: Analysis | Solver, output: FilePath) -> Analysis:
    if not isinstance(source, Analysis):
        program = source.transcription.program
        diagnostics = list(program.dae.model.diagnostics)
        source = Analysis(
            program.dae.structure.flat,
            diagnostics,
            {},
            program.dae,
            program.reduction,
        )
    check_output(output, {v.span.file for v in source.flat.variables.values() if v.span})
    return source


def _structure_facts(analysis: Analysis) -> dict[str, str]:
    flat, sizes = analysis.flat, [len(torn.block.variables) for torn in analysis.torn_blocks]
    facts = {"equations": f"{len(flat.equations):,}", "unknowns": f"{len(flat.orders):,}"}
    if analysis.reduction:
        facts |= {"index": str(analysis.index), "DAE": dae_summary(analysis.dae)}
    loops = [size for size in sizes if size > 1]
    facts["blocks"] = f"{len(sizes):,}"
    facts["loops"] = f"{len(loops):,}, of up to {max(loops):,} equations" if loops else "none"
    return facts


def _passes(analysis: Analysis) -> Iterator[PassRow]:
    flat, dae, reduction = analysis.flat, analysis.sorted_dae, analysis.reduction
    left = len(flat.orders)
    yield PassRow(
        "instantiate", f"Flattened to {counted(len(flat.equations), 'equation')}", 0, left
    )
    if parts := analysis.partition:
        redundant = [f"{e.span}: {e.text}" for e in parts.redundant]
        what = f"Set aside {counted(len(redundant), 'redundant equation')}"
        yield PassRow("partition", what, 0, left, redundant)
        what = "Set aside variables that the equations do not determine"
        count = len(parts.observable)
        yield PassRow("partition", what, count - left, count, parts.unobservable)
    if not (dae and reduction):
        return
    system, model = dae.structure.system, reduction.model
    early = len(system.model.definitions)
    for row in _removals(model.definitions[:early], left, always=True):
        left = row.left
        yield row
    later = list(_removals(model.definitions[early:], 0, always=False))
    grown = len(model.orders) - sum(row.change for row in later)
    raised = [chain[-1].text for chain in system.chains if len(chain) > 1]
    what = f"Index {system.index}: differentiated {counted(len(raised), 'equation')}"
    yield PassRow("index", what, grown - left, grown, raised)
    yield from (row._replace(left=row.left + grown) for row in later)
    left = len(model.orders)
    if deferred := [s.label for block in reduction.deferred for s in block.variables]:
        left -= len(deferred)
        what = "Put off what nothing in the problem depends on"
        yield PassRow("defer", what, -len(deferred), left, deferred)
    # An integrator also solves for derivatives, whose states stay.
    solved = [p for p in reduction.assignments if not p.variable.order]
    items = [current_text(p.equation.rewritten(p.variable, p.assignment.value)) for p in solved]
    left -= len(items)
    yield PassRow("elimination", "Solved equations for their variables", -len(items), left, items)
    kept = [f"{name}: a state" for name in analysis.states]
    kept += [f"{name}: {reason}" for name, reason in analysis.kept.items()]
    what = f"{counted(len(analysis.states), 'state')} and {len(analysis.kept):,} algebraic"
    yield PassRow("kept", what, 0, left, kept)


def _removals(definitions: Sequence[Definition], left: int, always: bool) -> Iterator[PassRow]:
    for name, what in _REMOVALS.items():
        own = (d for d in definitions if d.removed_by == name and not d.symbol.order)
        items = [f"{d.symbol.label} = {show(d.value)}" for d in own]
        left -= len(items)
        if items or (always and name != "discrete"):
            yield PassRow(name, what, -len(items), left, items)
