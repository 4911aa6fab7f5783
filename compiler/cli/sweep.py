"""`modelc sweep`."""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from modelc.cli import compiling
from modelc.cli.common import (
    Outcome,
    add_assignments,
    add_model_arguments,
    positive_integer,
    positive_number,
)
from modelc.ir.diagnostics import InputError, error
from modelc.sweeps.driver import DEFAULT_INSTANCES, DEFAULT_SIGMA, OUTPUTS, Progress, sweep
from modelc.sweeps.journal import SUFFIX, read_sweep
from modelc.sweeps.profile import PLOTS, draw_profile
from modelc.sweeps.records import Interrupted, Sweep
from modelc.sweeps.report import summary

EXAMPLES = """\
  modelc sweep car.mop --scheme 0,4 --instances 100 --output runs.jsonl --plot profile.png
  modelc sweep car.mop --table cases.csv --output answers.csv
  modelc sweep car.mop --scheme 3,4 --mu 5,15,30 --scheduler tcp://127.0.0.1:8786
  modelc sweep runs.jsonl"""
_INTERRUPTED = 130
_SECONDS_BETWEEN_LINES = 10.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.conflict_handler = "resolve"  # three options of `solve` mean more here
    add_model_arguments(parser)
    compiling.add_elimination_arguments(parser)
    compiling.add_transcription_arguments(parser)
    compiling.add_reading_arguments(parser)
    compiling.add_start_argument(parser)
    add = parser.add_argument_group("instances").add_argument
    add(
        "--instances",
        type=positive_integer,
        metavar="N",
        help=f"random initial states (default {DEFAULT_INSTANCES})",
    )
    add(
        "--sigma",
        type=positive_number,
        metavar="X",
        help=f"deviation of the random factors on the initial state (default {DEFAULT_SIGMA})",
    )
    add("--seed", type=int, metavar="N", help="of the random factors (default 0)")
    add("--table", metavar="FILE", help="instead, solve each row of this CSV table of parameters")
    add_assignments(parser, "--limit", "NAME=LOW:HIGH", "keep a random start within this range")
    add = parser.add_argument_group("solving").add_argument
    add(
        "--scheme", type=_schemes, action="extend", metavar="LIST", help="as 0,4 or all (default 4)"
    )
    add(
        "--mu",
        type=lambda text: [word.strip() for word in text.split(",")],
        action="extend",
        metavar="LIST",
        help="density tolerances for schemes 3 and 4, as 5,15,inf (default 15)",
    )
    add(
        "--time-limit",
        type=positive_number,
        metavar="S",
        help="CPU seconds after which IPOPT counts as having failed (default: none)",
    )
    add("--recover", action="store_true", help="try other guesses after a failure, as solve does")
    add(
        "--multipliers",
        action="store_true",
        help="start from the nominal multipliers too: faster for small changes only",
    )
    add("--workers", type=positive_integer, metavar="N", help="processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add = parser.add_argument_group("results").add_argument
    add("--output", metavar="FILE", help="keep the runs, and resume from them: .jsonl or .csv")
    add("--plot", metavar="FILE", help="draw the performance profile: .png, .svg or .pdf")


def run(arguments: argparse.Namespace) -> Outcome:
    compiling.check_outputs(arguments, output=OUTPUTS, plot=PLOTS)
    try:
        stored = any(file.lower().endswith(SUFFIX) for file in arguments.files)
        found = _read(arguments) if stored else _sweep(arguments)
    except Interrupted as interruption:
        found = interruption.sweep
        advice = "the same command resumes" if arguments.output else "--output lets a sweep resume"
        diagnostics = [*found.diagnostics, error("interrupted", f"interrupted; {advice}")]
        return Outcome("error", summary(found), found.to_json(), diagnostics, _INTERRUPTED)
    if arguments.plot:
        draw_profile(found.ratios(), found.model, arguments.plot)
    if found.runs and not any(each.succeeded for each in found.runs):
        diagnostics = [*found.diagnostics, error("nothing-solved", "no instance was solved")]
        return Outcome("failed", summary(found), found.to_json(), diagnostics, 1)
    return Outcome("ok", summary(found), found.to_json(), found.diagnostics)


def _sweep(arguments: argparse.Namespace) -> Sweep:
    names = ("instances", "sigma", "seed", "table", "recover", "multipliers")
    keywords = {n: getattr(arguments, n) for n in (*names, "workers", "scheduler", "output")}
    keywords |= compiling.elimination_keywords(arguments)
    keywords |= compiling.transcription_keywords(arguments) | compiling.fit_keywords(arguments)
    keywords |= compiling.clock_keywords(arguments) | compiling.gap_keywords(arguments)
    keywords |= {"scheme": arguments.scheme or 4, "mu": arguments.mu or 15}
    with redirect_stdout(sys.stderr), shown_progress() as progress:
        return sweep(
            arguments.files,
            arguments.model,
            parameters=dict(arguments.set),
            start=compiling.start_values(arguments),
            limits={name: _range(text) for name, text in arguments.limit},
            progress=progress,
            **keywords,
        )


def _read(arguments: argparse.Namespace) -> Sweep:
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    plain = vars(parser.parse_args(["file"]))
    given = {name for name, default in plain.items() if getattr(arguments, name) != default}
    if len(arguments.files) > 1 or given - {"files", "plot"}:
        message = (
            "a sweep file is shown alone, with --plot or --json at most; "
            "to resume it, give the model and name the file with --output"
        )
        raise InputError.at(None, "usage", message)
    return read_sweep(arguments.files[0])


def _schemes(text: str) -> list[int]:
    words = [word.strip() for word in ("0,1,2,3,4" if text == "all" else text).split(",")]
    if not all(word in tuple("01234") for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not `all` or a list of schemes from 0 to 4")
    return [int(word) for word in words]


def _range(text: str) -> tuple[float, float]:
    try:
        low, high = text.split(":")
        return float(low or -math.inf), float(high or math.inf)
    except ValueError:
        message = f"--limit needs a range such as 0:1, 0: or :1, not {text!r}"
        raise InputError.at(None, "usage", message) from None


@contextmanager
def shown_progress(prefix: str = "") -> Iterator[Progress]:
    """A bar on a terminal; in a log, a line for each step and one every ten seconds."""
    if not sys.stderr.isatty():
        last = "", 0.0

        def line(done: int, total: int, what: str) -> None:
            nonlocal last
            now = time.monotonic()
            if what != last[0] or done == total or now - last[1] > _SECONDS_BETWEEN_LINES:
                print(f"{prefix}{done}/{total} {what}", file=sys.stderr, flush=True)
                last = what, now

        yield line
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (*bars.Progress.get_default_columns(), bars.MofNCompleteColumn())
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(f"{prefix}compiling", total=None)
        yield lambda done, total, what: bar.update(
            task, completed=done, total=total, description=prefix + what
        )
