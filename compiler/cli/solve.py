"""`modelc solve`."""

import argparse
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from modelc.backends.tables.files import WRITABLE
from modelc.cli import compiling, showing
from modelc.cli.common import Outcome, add_model_arguments, positive_integer, positive_number
from modelc.cli.deadline import Deadline
from modelc.ir.diagnostics import Diagnostic, InputError, ModelcError, SolveError, note, warning
from modelc.passes.elimination.defaults import TIME_LIMIT
from modelc.problem import compile
from modelc.result import Result
from modelc.summaries import result_facts

if TYPE_CHECKING:
    from modelc.solver import Solver

EXAMPLES = """\
  modelc --scheme 4 --mu 15 problem.mop
  modelc solve plant.mo startup.mop --model Startup --elements 100 --output result.csv
  modelc estimate.mop --input recorded.csv --fit recorded.csv
  modelc problem.mop --verify --report report.html --plot result.png"""
_LARGE_ERROR = 0.01
_TEARING_SHARE = 0.25
"""Of the time limit, for the exact tearing of one loop."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    compiling.add_elimination_arguments(parser, time_limit=False)
    compiling.add_transcription_arguments(parser)
    purpose = "each --fit file is an experiment with its own value of this; repeatable"
    parser.add_argument(
        "--per-experiment", action="append", default=[], metavar="NAME", help=purpose
    )
    compiling.add_reading_arguments(parser)
    compiling.add_parameters_argument(parser)
    compiling.add_start_argument(parser)
    parser.add_argument("--output", metavar="FILE", help="write the trajectories: .csv or .mat")
    purpose = "write the held inputs, one row for each interval: .csv"
    parser.add_argument("--schedule", metavar="FILE", help=purpose)
    purpose = "write the solution on N equally spaced rows (default: the collocation points)"
    parser.add_argument("--samples", type=positive_integer, metavar="N", help=purpose)
    purpose = "report the derivative of the optimal cost by each parameter"
    parser.add_argument("--sensitivity", action="store_true", help=purpose)
    purpose = (
        "solve from N seeded starts, and list the optima (default: a few, where they are cheap)"
    )
    parser.add_argument("--starts", type=positive_integer, metavar="N", help=purpose)
    purpose = "stop after so many seconds, with the best verified answer so far"
    parser.add_argument("--time-limit", type=positive_number, metavar="S", help=purpose)
    purpose = "do not estimate the mesh's error, and so do not refine it"
    parser.add_argument("--no-estimate", action="store_true", help=purpose)
    purpose = "simulate with the optimal inputs, and report the discretization error"
    parser.add_argument("--verify", action="store_true", help=purpose)
    showing.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    showing.check_outputs(arguments, output=WRITABLE, schedule=(".csv",))
    deadline, elimination = (
        Deadline(arguments.time_limit),
        compiling.elimination_keywords(arguments),
    )
    elimination["time_limit"] = (arguments.time_limit or 0) * _TEARING_SHARE or TIME_LIMIT
    start = compiling.start_values(arguments)
    ipopt_logs = dict(arguments.ipopt).get("print_level", "0") != "0"
    with (
        redirect_stdout(sys.stderr),  # IPOPT's log is progress, not a result
        showing.progress("compiling", enabled=not ipopt_logs) as say,
        showing.reporting_failure(arguments, start=start, **elimination),
    ):
        with deadline.enforced():
            problem = compile(
                arguments.files,
                arguments.model,
                parameters=dict(arguments.set),
                parameters_from=arguments.parameters,
                start=start,
                per_experiment=arguments.per_experiment,
                **compiling.fit_keywords(arguments),
                **compiling.clock_keywords(arguments),
                **elimination,
            )
            flat = problem.structure.flat
            showing.check_names(arguments, flat)
            whole = any(v.type != "Real" for v in flat.of_kind("input"))
            if arguments.schedule and not (arguments.hold or whole):
                message = "--schedule lists the held inputs; add --hold NAME=K"
                raise InputError.at(None, "usage", message)
            say("guessing, eliminating and building")
            solver = problem.transcribe(
                **compiling.transcription_keywords(arguments),
                **compiling.gap_keywords(arguments),
                estimate=not arguments.no_estimate,
            )
        early = [] if arguments.json else solver.doubts
        for doubt in early:
            print(doubt, file=sys.stderr, flush=True)
        say("solving")
        try:
            result = solver.solve(
                status=say,
                starts=arguments.starts,
                time_limit=deadline.left,
                samples=arguments.samples,
                sensitivity=arguments.sensitivity,
            )
        except SolveError as failure:
            if failure.result is None:
                raise
            result = failure.result
        if arguments.output:
            result.save(arguments.output)
        fields, diagnostics, verification = result.to_json(), result.diagnostics, None
        if arguments.schedule and result.status == "optimal":
            result.schedule(arguments.schedule)
        if arguments.output and arguments.samples and arguments.hold:
            message = (
                f"the equally spaced rows of {arguments.output} blur the jumps of held inputs; "
                "for a plan that can be replayed, leave --samples out or write a --schedule"
            )
            diagnostics = [*diagnostics, warning("sampled-plan", message)]
        if arguments.verify:
            say("verifying")
            verification, remarks = _verified(solver, result)
            fields["verification"], diagnostics = verification, diagnostics + remarks
        say("drawing")
        showing.write(arguments, solver, replace(result, diagnostics=diagnostics), verification)
    text = showing.table(result.status, result_facts(flat, result, verification))
    text += showing.fit_tables(result)
    code = {"optimal": 0, "unknown": 3}.get(result.status, 1)
    return Outcome(result.status, text, fields, [d for d in diagnostics if d not in early], code)


def _verified(solver: "Solver", result: Result) -> tuple[dict[str, Any] | None, list[Diagnostic]]:
    """A simulation that fails takes nothing away from the solve."""
    if result.status != "optimal":
        return None, []
    try:
        found = solver.verify(result)
    except ModelcError as failure:
        first = failure.diagnostics[0]
        message = (
            "the simulation with the optimal inputs failed, which on an unstable model says "
            f"nothing about the solution: {first.message}"
        )
        return None, [warning("verify", message, first.span)]
    if "growth" in found:
        message = (
            "the figure of --verify is meaningless here: the model is unstable along this "
            "solution and magnifies the least error; rely on the mesh error instead"
        )
        return found, [note("verify", message)]
    if found["error"] <= _LARGE_ERROR:
        return found, []
    message = (
        f"a simulation with the optimal inputs departs from {found['variable']} by "
        f"{found['error']:.0%} of its size; try a smaller --tolerance"
    )
    return found, [warning("verify", message)]
