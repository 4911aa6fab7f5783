"""What solve, simulate and analyze share in showing their work: pictures, pages and progress."""

from __future__ import annotations

import argparse
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from modelc import summaries
from modelc.cli import compiling
from modelc.ir.build import symbol
from modelc.ir.diagnostics import InputError, SingularError, SolveError
from modelc.ir.model import Model
from modelc.options import matching_names
from modelc.result import Simulation

if TYPE_CHECKING:
    from modelc.analysis import Analysis
    from modelc.solver import Solver

_PATIENCE = 0.5
"""Seconds before progress is shown. Quicker work is spared the time to load the display."""


def add_arguments(parser: argparse.ArgumentParser, trajectories: bool = True) -> None:
    add = parser.add_argument_group("pictures").add_argument
    add("--report", metavar="FILE", help="write one self-contained page: .html")
    subject = "trajectories" if trajectories else "incidence"
    add("--plot", metavar="FILE", help=f"draw the {subject}: .png, .svg or .pdf")
    if trajectories:
        purpose = "a variable to draw; repeatable; * is a wildcard (default: inputs and states)"
        add("--show", action="append", default=[], metavar="NAME", help=purpose)


def wanted(arguments: argparse.Namespace) -> bool:
    return arguments.report is not None or arguments.plot is not None


def check_outputs(arguments: argparse.Namespace, **others: tuple[str, ...]) -> None:
    pictures = (".png", ".svg", ".pdf")
    compiling.check_outputs(arguments, report=(".html", ".htm"), plot=pictures, **others)
    if getattr(arguments, "show", None) and not wanted(arguments):
        raise InputError.at(None, "usage", "--show chooses what --plot or --report draws; add one")


def check_names(arguments: argparse.Namespace, flat: Model) -> None:
    """So that a slip in `--show` does not cost a long run."""
    if not wanted(arguments):
        return
    names = [v.name for v in flat.variables.values() if v.varies and v.type != "String"]
    names += [symbol(n, k + 1).label for n, order in flat.orders.items() for k in range(order)]
    if arguments.plot and not names:
        raise InputError.at(None, "usage", f"{flat.name} has no time-varying variable to plot")
    for pattern in arguments.show:
        matching_names(pattern, names, "variable")


def write(
    arguments: argparse.Namespace,
    source: Analysis | Solver,
    result: Simulation | None = None,
    verification: Mapping[str, Any] | None = None,
) -> None:
    if not wanted(arguments):
        return
    from modelc.reporting import plot, report

    show = getattr(arguments, "show", ())
    if arguments.report:
        report(arguments.report, source, result, show=show, verification=verification)
    if arguments.plot:
        plot(arguments.plot, source, result, show=show)


@contextmanager
def reporting_failure(arguments: argparse.Namespace, **options: Any) -> Iterator[None]:
    """A run that fails before it has any trajectory still gets its page, by `analyze`'s options."""
    try:
        yield
    except (SolveError, SingularError) as failure:
        if arguments.report:
            from modelc.analysis import analyze
            from modelc.reporting import report

            parameters = dict(arguments.set)
            analysis = analyze(arguments.files, arguments.model, parameters=parameters, **options)
            report(arguments.report, analysis, failure)
        raise


def _is_terminal(stream: Any) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


@contextmanager
def progress(first: str, enabled: bool = True) -> Iterator[Callable[[str], None]]:
    """Yields a function that says what goes on, in a line that only a terminal gets and loses."""
    if not (enabled and _is_terminal(sys.stderr)):
        yield lambda text: None
        return
    line = _Line(first)
    timer = threading.Timer(_PATIENCE, line.show)
    timer.start()
    try:
        yield line.say
    finally:
        timer.cancel()
        timer.join()
        line.remove()


class _Line:
    def __init__(self, text: str) -> None:
        self._text, self._began = text, time.monotonic()
        self._shown = ExitStack()

    def say(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return f"{timedelta(seconds=int(time.monotonic() - self._began))} {self._text}"

    def show(self) -> None:
        """Standard output is left alone, since the working thread redirects it now and then."""
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn

        columns = SpinnerColumn(), TextColumn("{task.fields[line]}", markup=False)
        console = Console(stderr=True)
        display = Progress(*columns, console=console, transient=True, redirect_stdout=False)
        display.add_task("", total=None, line=self)
        self._shown.enter_context(display)

    def remove(self) -> None:
        self._shown.close()


def table(status: str, facts: Mapping[str, str]) -> str:
    """Two columns. On a terminal the status has a colour."""
    if _is_terminal(sys.stdout) and os.name == "posix" and not os.environ.get("NO_COLOR"):
        status = f"\x1b[1;{32 if status in ('optimal', 'ok') else 31}m{status}\x1b[0m"
    rows = {"status": status, **facts}
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in rows.items())


def fit_tables(result: Simulation) -> str:
    """Each after a blank line."""
    text = ""
    for rows in summaries.fit_tables(result):
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        text += "\n" + "".join("\n" + "".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return text
