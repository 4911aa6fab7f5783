"""`modelc tear`: order a Matrix Market pattern so that few variables must be guessed."""

import argparse

from modelc.cli.common import Outcome, positive_number
from modelc.ir.diagnostics import listing, warning
from modelc.passes.graph.tearing.methods import METHODS
from modelc.tear_pattern import DEFAULT_TIME_LIMIT, TearResult, tear

EXAMPLES = """\
  modelc tear column.mtx
  modelc tear column.mtx --method ilp --time-limit 120 --json"""
_UNDECIDED = 3
_MOST_LISTED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "pattern",
        metavar="PATTERN.mtx",
        help="Matrix Market: rows are equations, and an entry of 2 must not be solved for",
    )
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="heuristic",
        help="ilp suits large sparse patterns, bnb small or dense ones (default: heuristic)",
    )
    parser.add_argument(
        "--time-limit",
        type=positive_number,
        default=DEFAULT_TIME_LIMIT,
        metavar="S",
        help="seconds after which ilp and bnb report what they know (default: %(default)g)",
    )


def run(arguments: argparse.Namespace) -> Outcome:
    result = tear(arguments.pattern, arguments.method, arguments.time_limit)
    fields = {
        "width": result.width,
        "lower_bound": result.lower_bound,
        "optimal": result.optimal,
        # Numbered as in the file.
        "rows": [row + 1 for row in result.rows],
        "columns": [column + 1 for column in result.columns],
    }
    if result.status != "unknown":
        return Outcome(result.status, _summary(result), fields)
    message = (
        f"the time limit of {arguments.time_limit:g} s ended the search: the ordering is valid, "
        f"and the least width is between {result.lower_bound} and {result.width}"
    )
    notice = warning("tearing-time-limit", message)
    return Outcome(result.status, _summary(result), fields, [notice], _UNDECIDED)


def _summary(result: TearResult) -> str:
    assigned = len(result.columns) - result.width
    proof = "optimal" if result.optimal else f"at least {result.lower_bound} needed"
    lines = [
        f"width {result.width} ({proof})",
        f"{len(result.rows)} rows, {len(result.columns)} columns, {assigned} assigned",
    ]
    for title, order in (("torn columns", result.columns), ("residual rows", result.rows)):
        numbers = listing((str(k + 1) for k in order[assigned:]), _MOST_LISTED)
        lines.append(f"{title}: {numbers or 'none'}")
    return "\n".join(lines)
