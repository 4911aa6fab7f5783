"""`modelc solve`."""

import argparse
import sys
from contextlib import redirect_stdout

from modelc.backends.tables import WRITABLE
from modelc.cli import compiling
from modelc.cli.common import Outcome, add_model_arguments
from modelc.ir.diagnostics import SolveError
from modelc.problem import compile
from modelc.result import Result

EXAMPLES = """\
  modelc --scheme 4 --mu 15 problem.mop
  modelc solve plant.mo startup.mop --model Startup --elements 100 --output result.csv
  modelc estimate.mop --input recorded.csv --fit recorded.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    compiling.add_elimination_arguments(parser)
    compiling.add_transcription_arguments(parser)
    compiling.add_start_argument(parser)
    parser.add_argument("--output", metavar="FILE", help="write the trajectories: .csv or .mat")


def run(arguments: argparse.Namespace) -> Outcome:
    compiling.check_outputs(arguments, output=WRITABLE)
    with redirect_stdout(sys.stderr):  # IPOPT's log is progress, not a result
        problem = compile(
            arguments.files,
            arguments.model,
            parameters=dict(arguments.set),
            fit=arguments.fit,
            start=compiling.start_values(arguments),
            **compiling.elimination_keywords(arguments),
        )
        solver = problem.transcribe(**compiling.transcription_keywords(arguments))
        try:
            result = solver.solve()
        except SolveError as failure:
            if failure.result is None:
                raise
            result = failure.result
    if arguments.output:
        result.save(arguments.output)
    failed = result.status != "optimal"
    return Outcome(
        result.status, summary(result), result.to_json(), result.diagnostics, int(failed)
    )


def summary(result: Result) -> str:
    dae, nlp = result.dae, result.nlp
    rows = {
        "status": result.status,
        "objective": f"{result.objective:.9g}",
        "final time": f"{result.final_time:.9g}",
        "iterations": result.iterations,
        "residual": f"{result.residual:.1e}",
        "DAE": f"{dae['states']} states, {dae['inputs']} inputs, {dae['algebraic']} algebraic, {dae['eliminated']} eliminated",
        "NLP": f"{nlp['variables']} variables, {nlp['constraints']} constraints",
        "seconds": ", ".join(f"{name} {value:.2f}" for name, value in result.seconds.items()),
    }
    return "\n".join(f"{name:<12}{value}" for name, value in rows.items())
