"""`modelc control`."""

import argparse

from modelc.backends.tables.files import WRITABLE
from modelc.cli import compiling, showing
from modelc.cli.common import (
    Outcome,
    add_assignments,
    add_model_arguments,
    positive_integer,
    positive_number,
)
from modelc.cli.simulate import summary
from modelc.ir.diagnostics import SolveError
from modelc.summaries import loop_facts

EXAMPLES = """\
  modelc control reactor.mop --period 0.05 --stop 15 --plot loop.png
  modelc control reactor.mop --period 0.05 --stop 15 --plant-set Tf=353 --noise T=0.2 --drift Tf=1
  modelc control house.mop --period 1 --stop 168 --input forecast.csv --disturb weather.csv"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add(
        "--period",
        type=positive_number,
        required=True,
        metavar="T",
        help="the time between two moves",
    )
    add("--stop", type=float, required=True, metavar="T", help="end time")
    compiling.add_input_arguments(parser, "a forecast of inputs, which the plant follows too")
    compiling.add_move_arguments(parser)
    add(
        "--deadline",
        type=positive_number,
        metavar="S",
        help="fall back on the last plan after so many seconds",
    )
    add("--plant", metavar="NAME", help="the class of the plant (default: the problem's own)")
    add_assignments(parser, "--plant-set", "NAME=VALUE", "a parameter that differs in the plant")
    add(
        "--disturb",
        metavar="FILE",
        help="a table of parameters and inputs that only the plant knows",
    )
    add_assignments(parser, "--noise", "NAME=SD", "measure this variable, and estimate the states")
    add_assignments(
        parser, "--drift", "NAME=SD", "estimate this too, as it takes such a step in a period"
    )
    add(
        "--window",
        type=positive_integer,
        default=10,
        metavar="N",
        help="the estimator's periods (default 10)",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default 0)")
    compiling.add_reading_arguments(parser, gaps=False)
    add("--output", metavar="FILE", help="write the history: .csv or .mat")
    showing.add_arguments(parser)


def run(arguments: argparse.Namespace) -> Outcome:
    from modelc.plants.closing import closed_loop  # late: it imports CasADi
    from modelc.reporting import as_integrated

    showing.check_outputs(arguments, output=WRITABLE)
    plain = "period", "stop", "stepwise", "window", "seed", "iterations", "deadline"
    keywords = {name: getattr(arguments, name) for name in plain}
    for name in ("noise", "drift", "move_cost", "move_limit"):
        keywords[name] = compiling.numbers(getattr(arguments, name))
    with showing.progress("compiling") as say:
        try:
            result = closed_loop(
                arguments.files,
                arguments.model,
                parameters=dict(arguments.set),
                plant_model=arguments.plant,
                plant_parameters=dict(arguments.plant_set),
                disturbances=arguments.disturb,
                inputs=arguments.input,
                status=say,
                **keywords,
                **compiling.clock_keywords(arguments),
            )
        except SolveError as failure:
            if failure.result is None:
                raise
            result = failure.result
        if arguments.output:
            result.save(arguments.output)
        if showing.wanted(arguments):
            say("drawing")
            showing.write(
                arguments,
                as_integrated(arguments.files, arguments.model, dict(arguments.set), {}),
                result,
            )
    text = f"{showing.table(result.status, loop_facts(result))}\n\n{summary(result)}"
    return Outcome(
        result.status, text, result.to_json(), result.diagnostics, int(result.status != "ok")
    )
