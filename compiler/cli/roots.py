"""`modelc roots`."""

import argparse
import math
import sys
import time
from typing import TYPE_CHECKING

from modelc.cli.common import Outcome, add_model_arguments, positive_integer, positive_number
from modelc.ir.files import check_output

if TYPE_CHECKING:
    from modelc.backends.roots.result import Roots

EXAMPLES = """\
  modelc roots reactor.mo
  modelc roots column.mo --set N=40 --set feedStage=20 --output states.json
  modelc roots column.mo --method cloud --seed 7 --time-limit 60"""

_EXIT_CODES = {"solved": 0, "infeasible": 1, "continuum": 1, "unknown": 3}
_MOST_COLUMNS, _MOST_ROWS = 5, 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    methods = ("auto", "cloud", "multistart")
    add("--method", choices=methods, default="auto", help="where starting points come from")
    add("--seed", type=int, default=0, metavar="N", help="of the sampling (default 0)")
    add("--samples", type=positive_integer, metavar="N", help="the first sample, which doubles")
    add("--time-limit", type=positive_number, metavar="S", help="stop and report what is known")
    add("--output", metavar="FILE", help="write the solutions as .json or .csv")


def run(arguments: argparse.Namespace) -> Outcome:
    from modelc.backends.roots.files import check_suffix, write_roots
    from modelc.steady_states import roots

    if arguments.output:
        check_output(arguments.output, arguments.files)
        check_suffix(arguments.output)
    progress = _Progress()
    try:
        found = roots(
            arguments.files,
            arguments.model,
            dict(arguments.set),
            method=arguments.method,
            seed=arguments.seed,
            samples=arguments.samples,
            time_limit=arguments.time_limit,
            progress=progress,
        )
    finally:
        progress.clear()
    if arguments.output:
        write_roots(arguments.output, found)
    exit_code = _EXIT_CODES[found.status]
    return Outcome(found.status, _summary(found), found.to_json(), found.diagnostics, exit_code)


class _Progress:
    """One line that is rewritten in a terminal; in a pipe, a line a second at most."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._last = -math.inf

    def __call__(self, message: str) -> None:
        if time.monotonic() - self._last >= (0.1 if self._live else 1.0):
            self._last = time.monotonic()
            sys.stderr.write(f"\r{message}\x1b[K" if self._live else f"{message}\n")
            sys.stderr.flush()

    def clear(self) -> None:
        if self._live:
            sys.stderr.write("\r\x1b[K")


def _summary(found: "Roots") -> str:
    isolated = " isolated" * (found.status == "continuum")
    heading = f"{found.count}{isolated} solution{'s' * (found.count != 1)}"
    if not found.solutions:
        return heading
    names = _telling_names(found)
    table = [["", *names, "residual", "condition", "stability"]]
    for number, root in enumerate(found.solutions[:_MOST_ROWS], 1):
        quality = [f"{root.residual:.0e}", f"{root.condition:.1e}", root.stability or ""]
        table.append([str(number), *(f"{root[name]:.7g}" for name in names), *quality])
    columns = [column for column in zip(*table, strict=True) if column[1]]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    lines = [heading, *("  ".join(row) for row in zip(*padded, strict=True))]
    if len(names) < len(found.solutions[0].values) or found.count > _MOST_ROWS:
        lines.append("--json and --output give every value.")
    return "\n".join(lines)


def _telling_names(found: "Roots") -> list[str]:
    """A few variables, spread over those in which the solutions differ."""
    names = list(found.solutions[0].values)
    if len(names) <= _MOST_COLUMNS:
        return names
    differing = [n for n in names if len({f"{root[n]:.4f}" for root in found.solutions}) > 1]
    names = differing or names
    places = {k * (len(names) - 1) // (_MOST_COLUMNS - 1) for k in range(_MOST_COLUMNS)}
    return [names[k] for k in sorted(places)]
