"""`modelc linearize`."""

import argparse
from collections.abc import Sequence

from modelc.cli import compiling
from modelc.cli.common import Outcome, add_assignments, add_model_arguments
from modelc.ir.evaluate import Array

EXAMPLES = """\
  modelc linearize plant.mo --output plant.mat
  modelc linearize plant.mo --steady --value u=2 --outputs 'tank.*'
  modelc linearize plant.mo --at result.csv --time 30"""
_MOST_SHOWN = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add_assignments(parser, "--value", "NAME=VALUE", "an input's value (default: its start)")
    purpose = "an output; repeatable; * is a wildcard (default: the model's, else the states)"
    add("--outputs", action="append", default=[], metavar="NAME", help=purpose)
    add("--steady", action="store_true", help="at the steady state nearest to the point")
    add("--at", metavar="FILE", help="at a row of this result (default: the initial state)")
    add("--time", type=float, metavar="T", help="the time of that row (default: the last)")
    compiling.add_start_argument(parser)
    add("--output", metavar="FILE", help="write the matrices and their names: .mat")


def run(arguments: argparse.Namespace) -> Outcome:
    from modelc.plants.linearization import linearize  # late: it imports CasADi

    compiling.check_outputs(arguments, output=(".mat",))
    found = linearize(
        arguments.files,
        arguments.model,
        parameters=dict(arguments.set),
        start=compiling.start_values(arguments),
        inputs=compiling.numbers(arguments.value),
        outputs=arguments.outputs,
        steady=arguments.steady,
        at=arguments.at,
        time=arguments.time,
    )
    if arguments.output:
        found.save(arguments.output)
    rates = [f"der({name})" for name in found.states]
    sides = (
        (rows, columns)
        for rows in (rates, found.outputs)
        for columns in (found.states, found.inputs)
    )
    parts = [
        _matrix(name, *names, x)
        for name, names, x in zip("ABCD", sides, found, strict=True)
        if x.size
    ]
    roots = [f"{x.real:.6g}" + f"{x.imag:+.6g}j" * bool(x.imag) for x in found.eigenvalues[::-1]]
    more = ", ..." * (len(roots) > _MOST_SHOWN)
    parts.append(f"eigenvalues  {', '.join(roots[:_MOST_SHOWN]) or 'none'}{more}")
    return Outcome("ok", "\n\n".join(parts), found.to_json(), found.diagnostics)


def _matrix(name: str, rows: Sequence[str], columns: Sequence[str], matrix: Array) -> str:
    if max(matrix.shape) > _MOST_SHOWN:
        return (
            f"{name} has {len(rows)} rows and {len(columns)} columns; --json or --output gives it"
        )
    table = [
        [name, *columns],
        *([n, *(f"{x:.6g}" for x in row)] for n, row in zip(rows, matrix, strict=True)),
    ]
    widths = [max(map(len, column)) + 2 for column in zip(*table, strict=True)]
    return "\n".join(
        row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:])) for row in table
    )
