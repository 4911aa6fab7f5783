"""`emit`: a model after any pass, its DAE or its NLP, as text for people and for other tools."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from modelc.analysis import analyze, as_warnings
from modelc.backends.exports.latex import latex_text
from modelc.data.forms import files_among
from modelc.grammar.load import load_model
from modelc.grammar.reading import trusted
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, listing, warning
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr
from modelc.ir.files import FilePath, check_output, write_file
from modelc.ir.model import Model
from modelc.ir.model_text import model_text
from modelc.options import require_choice
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.peaks import with_peaks_bounded
from modelc.passes.formulation.standalone import guarded, sorted_model, with_final
from modelc.passes.simplification.alias import eliminate_aliases
from modelc.passes.simplification.simplify import simplify
from modelc.passes.structure.initial import with_start_values
from modelc.pipeline import Dae, structure_of
from modelc.problem import Paths, compile, design_of
from modelc.solving.choices import Choices
from modelc.solving.guessing import Guesser, Request, guessed_parameters
from modelc.version import VERSION

SUFFIXES = {
    "modelica": (".mo", ".mop", ".bmo"),
    "nlp": (".nlp.json", ".nlp"),
    "dae": (".dae.json", ".dae"),
    "graphml": (".graphml",),
    "latex": (".tex",),
    "c": (".c",),
    "fmu": (".fmu",),
}
PASSES = ("instantiate", "alias", "variability", "index", "elimination")
_TRANSCRIPTION = (
    "elements",
    "points",
    "tolerance",
    "mesh",
    "guess",
    "hold",
    "inputs",
    "stepwise",
    "ipopt",
    "fill",
    "max_gap",
)
_DATA = ("fit", "noise", "time_unit", "origin")
_CONTROL = ("period", "move_cost", "move_limit", "penalty", "iterations")
_FORECAST = ("inputs", "stepwise", "fill", "max_gap")


@dataclass(frozen=True, repr=False)
class Emission:
    """`str(emission)` is its text."""

    format: str
    after: str
    text: str
    diagnostics: list[Diagnostic] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    """Those that were written."""

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<Emission: {self.format} after {self.after}, {len(self.text)} characters>"


def emit(
    paths: Paths,
    model: str | None = None,
    *,
    format: str | None = None,
    after: str | None = None,
    output: FilePath | None = None,
    parameters: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | None = None,
    allow_external: bool = False,
    **options: Any,
) -> Emission:
    """Write the model out, also to `output` if given, whose suffix is the default `format`.

    `options` are those of `compile` and, for an NLP, of `transcribe`. The formats c and fmu are a
    controller, and take `period` and the other options of `Problem.controller`.
    """
    format, paths = format or _format_of(output), trusted(paths, allow_external)
    require_choice("format", format, list(SUFFIXES))
    after = after or ("instantiate" if format in ("modelica", "latex") else "elimination")
    require_choice("after", after, PASSES)
    if format in ("nlp", "dae", "c", "fmu") and after != "elimination":
        message = f"the format {format} comes after all passes; scheme 0 eliminates nothing"
        raise InputError.at(None, "usage", message)
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    given += files_among(*(options.get(name) for name in ("guess", "inputs", "fit")))
    if output is not None:
        check_output(output, given)
    if format in ("c", "fmu"):
        options |= {"parameters": parameters, "start": start}
        return _controller(paths, model, format, output, given, **options)
    if unused := [name for name in options if name in _CONTROL]:
        message = f"only a controller takes {listing(unused)}: end the output in .c or .fmu"
        raise InputError.at(None, "usage", message)
    if format == "nlp":
        text, diagnostics = _nlp(paths, model, parameters=parameters, start=start, **options)
    elif unused := [name for name in options if name in (*_TRANSCRIPTION, *_DATA)]:
        raise InputError.at(None, "usage", f"only the format nlp takes {listing(unused)}")
    elif format == "graphml" and after == "elimination":
        text, diagnostics = _sorted_graph(
            paths, model, parameters=parameters, start=start, **options
        )
    else:
        with paused_collector():
            flat = with_start_values(load_model(paths, model, parameters), start or {})
            flat = with_peaks_bounded(flat)
            text, diagnostics = _model(flat, format, after, Choices.of(flat, **options))
    if output is not None:
        write_file(output, text)
    return Emission(format, after, text, diagnostics, [os.fspath(output)] if output else [])


def _controller(
    paths: Paths,
    model: str | None,
    format: str,
    output: FilePath | None,
    given: list[FilePath],
    **options: Any,
) -> Emission:
    from modelc.backends.exports.controllers import c_files, fmu  # late: they import CasADi
    from modelc.control.design import Tuning
    from modelc.control.exporting import exported

    if output is None or "period" not in options:
        raise InputError.at(None, "usage", "a controller needs a period and an output file")
    tuning, forecast = (
        {name: options.pop(name) for name in names if name in options}
        for names in ((*_CONTROL, "elements"), _FORECAST)
    )
    if unused := [
        name for name in options if name in (*_TRANSCRIPTION, "fit", "noise", "deadline")
    ]:
        raise InputError.at(None, "usage", f"an exported controller takes no {listing(unused)}")
    target = Path(output)
    siblings = c_files.siblings(target) if format == "c" else {}
    for path in siblings.values():
        check_output(path, given)
    design = design_of(compile(paths, model, **options), Tuning(**tuning), **forecast)
    with paused_collector():
        interface, step, diagnostics = exported(design)
    contents: dict[Path, str | bytes]
    if format == "c":
        texts = c_files.c_files(target.stem, interface, step)
        text, contents = texts[".c"], {path: texts[suffix] for suffix, path in siblings.items()}
    else:
        unit = fmu.fmu(target.stem, interface, step, f"modelc {VERSION}")
        text, contents = unit.description, {target: unit.archive}
        diagnostics += unit.diagnostics
    for path, content in contents.items():
        write_file(path, content)
    diagnostics = [*design.written.diagnostics, *diagnostics]
    return Emission(format, "elimination", text, diagnostics, list(map(os.fspath, contents)))


def _format_of(output: FilePath | None) -> str:
    if output is None:
        return "modelica"
    for format, suffixes in SUFFIXES.items():
        if os.fspath(output).lower().endswith(suffixes):
            return format
    known = ", ".join(suffixes[0] for suffixes in SUFFIXES.values())
    message = f"the name {output} does not tell the format: give one, or end it in one of {known}"
    raise InputError.at(None, "usage", message)


class _Standalone(Choices):
    """Eliminates for a reader that cannot test the bounds afterwards and solve again."""

    def reduce(self, dae: Dae, guess: Values, also: Mapping[Expr, str] | None = None) -> Reduction:
        def plainly(model: Model) -> Reduction:
            changed = dae if model is dae.model else replace(dae, model=model)
            return Choices.reduce(self, changed, guess, also)

        reduction = guarded(dae.model, guess, plainly)
        return replace(reduction, model=with_final(reduction.model, dae.structure.frozen))


def _nlp(paths: Paths, model: str | None, **options: Any) -> tuple[str, list[Diagnostic]]:
    from modelc.backends.exports.casadi_files import nlp_text

    keywords = {name: options.pop(name) for name in _TRANSCRIPTION if name in options}
    problem = compile(paths, model, **options)
    if keywords.get("tolerance"):
        keywords["mesh"] = problem.transcribe(**keywords).solve()
    problem = replace(problem, choices=_Standalone(**vars(problem.choices)))
    start = problem.transcribe(**keywords).plain_start()
    program, collocation = start.transcription.program, start.transcription.collocation
    arguments = start.arguments()
    curves = collocation.unpack(arguments["x0"], start.values, start.scaling)
    program.functions.assign(guess := curves.values)
    curves.add_timed_values(program.functions.timed)
    # What the NLP cannot move is not in it, so its reader would never learn of a violation.
    faults = program.faults
    if broken := faults.contradictions(guess, {}) or faults.broken_unmoved(guess, settled=False):
        failure = SolveError(*broken)
        failure.status = "infeasible"
        raise failure
    warnings = as_warnings(faults.broken_unmoved(guess, settled=True)) + _static_states(program.dae)
    text = nlp_text(collocation, arguments, guess, start.scaling, keywords.get("ipopt") or {})
    return text, [*program.dae.model.diagnostics, *faults.free_starts, *warnings]


def _model(flat: Model, format: str, after: str, choices: Choices) -> tuple[str, list[Diagnostic]]:
    if format == "dae":
        from modelc.backends.exports.casadi_files import dae_text

        guesser, dae = _sorted(flat, computable=True)
        point = guesser.at_start(dae)
        text = dae_text(_Standalone(**vars(choices)).reduce(dae, point), point)
        warnings = [*as_warnings(guesser.initial.faults), *_static_states(dae)]
        return text, [*dae.model.diagnostics, *warnings]
    model = _after(flat, after, choices)
    if format == "graphml":
        from modelc.backends.exports.graphml import graphml_text

        return graphml_text(model), list(model.diagnostics)
    text = latex_text(model) if format == "latex" else model_text(model)
    return text, list(model.diagnostics)


def _sorted_graph(paths: Paths, model: str | None, **options: Any) -> tuple[str, list[Diagnostic]]:
    from modelc.backends.exports.graphml import graphml_text

    analysis = analyze(paths, model, **options)
    shown = analysis.reduction.model if analysis.reduction else analysis.flat
    return graphml_text(shown, analysis.torn_blocks, analysis.reduction), analysis.diagnostics


def _after(flat: Model, after: str, choices: Choices) -> Model:
    if after == "instantiate":
        return flat
    if after == "alias":
        return eliminate_aliases(flat)
    if after == "variability":
        return simplify(flat)
    guesser, dae = _sorted(flat, computable=False)
    model = dae.model
    if after == "elimination":
        model = sorted_model(choices.reduce(dae, guesser.at_start(dae)))
    model = with_final(model, dae.structure.frozen)
    return replace(model, diagnostics=(*model.diagnostics, *_static_states(dae)))


def _static_states(dae: Dae) -> list[Diagnostic]:
    if not (dae.model.states and dae.structure.chooser.can_degrade):
        return []
    message = (
        f"the states {listing(s.name for s in dae.model.states)} suit the start, and a reader "
        "cannot choose others: the output is wrong from any time at which they turn singular"
    )
    return [warning("static-states", message, dae.model.span)]


def _sorted(flat: Model, computable: bool) -> tuple[Guesser, Dae]:
    values = guessed_parameters(flat, {}, None)
    guesser = Guesser(structure_of(flat, values, computable), Request(values))
    return guesser, guesser.first_dae()
