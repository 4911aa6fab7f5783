"""`modelc simulate`."""

import argparse

from modelc.backends.tables.files import WRITABLE
from modelc.cli import compiling, showing
from modelc.cli.common import Outcome, add_model_arguments, positive_integer, positive_number
from modelc.ir.diagnostics import SolveError
from modelc.result import Simulation
from modelc.simulating import simulate

EXAMPLES = """\
  modelc simulate plant.mo --stop 10 --output plant.csv
  modelc simulate plant.mo --input recorded.csv --set k=2
  modelc simulate house.mo --parameters fit.mat --input week.csv --compare week.csv
  modelc simulate plant.mo --plot plant.svg --show 'tank.*'"""
_MOST_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("--stop", type=float, metavar="T", help="end time (default: the experiment's, else 1)")
    add(
        "--samples",
        type=positive_integer,
        default=501,
        metavar="N",
        help="output rows (default 501)",
    )
    add(
        "--tolerance",
        type=positive_number,
        metavar="X",
        help="relative tolerance (default: the experiment's, else 1e-6)",
    )
    add("--events", action="store_true", help="add a row for each side of every event")
    compiling.add_input_arguments(parser, "a table of inputs (default: their start values)")
    compiling.add_parameters_argument(parser)
    purpose = "run over these measurements, and give each signal's error; repeatable"
    add("--compare", action="append", metavar="FILE", help=purpose)
    compiling.add_reading_arguments(parser)
    compiling.add_start_argument(parser)
    add("--output", metavar="FILE", help="write the trajectories: .csv or .mat")
    showing.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    showing.check_outputs(arguments, output=WRITABLE)
    start = compiling.start_values(arguments)
    with showing.progress("simulating") as say, showing.reporting_failure(arguments, start=start):
        analysis = None
        if showing.wanted(arguments):
            from modelc.reporting import as_integrated

            analysis = as_integrated(arguments.files, arguments.model, dict(arguments.set), start)
            showing.check_names(arguments, analysis.flat)
        try:
            result = simulate(
                arguments.files,
                arguments.model,
                parameters=dict(arguments.set),
                stop=arguments.stop,
                samples=arguments.samples,
                tolerance=arguments.tolerance,
                inputs=arguments.input,
                stepwise=arguments.stepwise,
                start=start,
                events=arguments.events,
                compare=arguments.compare,
                parameters_from=arguments.parameters,
                **compiling.clock_keywords(arguments),
                **compiling.gap_keywords(arguments),
            )
        except SolveError as failure:
            if failure.result is None:
                raise
            result = failure.result
        if arguments.output:
            result.save(arguments.output)
        if analysis:
            say("drawing")
            showing.write(arguments, analysis, result)
    failed = result.status != "ok"
    return Outcome(
        result.status,
        summary(result) + showing.fit_tables(result),
        result.to_json(),
        result.diagnostics,
        int(failed),
    )


def summary(result: Simulation) -> str:
    """The first and last values; of a large model, only of the variables nearest the top level."""
    names = sorted(result, key=lambda name: (name.startswith("der("), name.count(".")))
    shown = names[:_MOST_SHOWN]
    width = max(map(len, ["time", *shown]))
    lines = [
        f"{n:<{width}}  {result[n][0]:>14.7g}  {result[n][-1]:>14.7g}" for n in ("time", *shown)
    ]
    if len(names) > len(shown):
        lines.append(f"and {len(names) - len(shown)} more variables; --output writes them all")
    return "\n".join(lines)
