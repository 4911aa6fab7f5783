"""`modelc emit`."""

import argparse
import io
import sys

from modelc.cli import compiling
from modelc.cli.common import Outcome, add_model_arguments, positive_number
from modelc.emitting import PASSES, SUFFIXES, emit

EXAMPLES = """\
  modelc emit plant.mo --after index
  modelc emit problem.mop --elements 100 --output problem.nlp.json
  modelc emit plant.mo --format latex --output plant.tex
  modelc emit reactor.mop --period 0.05 --output controller.fmu"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("--format", choices=list(SUFFIXES), help="default: by the output's name, else modelica")
    purpose = "the last pass to run (default: instantiate for modelica and latex, else elimination)"
    add("--after", choices=PASSES, help=purpose)
    names = ", ".join(suffixes[0] for suffixes in SUFFIXES.values())
    add("--output", metavar="FILE", help=f"{names} (default: standard output)")
    compiling.add_elimination_arguments(parser)
    compiling.add_transcription_arguments(parser)
    compiling.add_reading_arguments(parser)
    compiling.add_start_argument(parser)
    purpose = "write the controller with this time between two moves, as .c or .fmu"
    add("--period", type=positive_number, metavar="T", help=purpose)
    compiling.add_move_arguments(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    compiling.check_outputs(arguments, output=())
    reading = compiling.clock_keywords(arguments) | compiling.gap_keywords(arguments)
    tuning = {
        name: compiling.numbers(getattr(arguments, name)) for name in ("move_cost", "move_limit")
    }
    tuning |= {name: getattr(arguments, name) for name in ("period", "iterations")}
    emission = emit(
        arguments.files,
        arguments.model,
        format=arguments.format,
        after=arguments.after,
        output=arguments.output,
        parameters=dict(arguments.set),
        allow_external=arguments.allow_external,
        start=compiling.start_values(arguments),
        **compiling.elimination_keywords(arguments),
        **_changed_transcription(arguments),
        **{name: value for name, value in reading.items() if value is not None},
        **{name: value for name, value in tuning.items() if value},
    )
    fields = {"format": emission.format, "after": emission.after, "output": arguments.output}
    fields |= {"files": emission.files} if arguments.period else {}
    if arguments.output:
        return Outcome("ok", "", fields, emission.diagnostics)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # this is a file's content, under any locale
    text = emission.text
    return Outcome("ok", text.removesuffix("\n"), fields | {"text": text}, emission.diagnostics)


def _changed_transcription(arguments: argparse.Namespace) -> dict[str, object]:
    """Only what the user asked for, so that other formats can refuse it."""
    parser = argparse.ArgumentParser()
    compiling.add_transcription_arguments(parser)
    defaults, given = (
        compiling.transcription_keywords(each) | compiling.fit_keywords(each)
        for each in (parser.parse_args([]), arguments)
    )
    return {name: value for name, value in given.items() if value != defaults[name]}
