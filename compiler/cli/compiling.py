"""The options that solve, analyze, emit and sweep have in common."""

import argparse
from typing import Any

from modelc.cli.common import add_assignments, positive_integer, positive_number
from modelc.ir.diagnostics import InputError
from modelc.ir.files import check_output
from modelc.passes.elimination import defaults


def add_elimination_arguments(parser: argparse.ArgumentParser, time_limit: bool = True) -> None:
    add = parser.add_argument_group("elimination").add_argument
    add(
        "--scheme",
        type=int,
        choices=range(5),
        default=defaults.SCHEME,
        help="0 eliminates nothing; 2 and 4 tear loops; 3 and 4 preserve sparsity "
        "(default %(default)s)",
    )
    add(
        "--mu",
        default=f"{defaults.MU:g}",
        metavar="NUMBER",
        help="density tolerance, inf or auto (default %(default)s)",
    )
    add(
        "--measure",
        choices=["local-fill", "markowitz", "kkt"],
        default=defaults.MEASURE,
        help="density measure (default %(default)s)",
    )
    add(
        "--keep",
        action="append",
        default=[],
        metavar="NAME",
        help="never eliminate it; repeatable; * is a wildcard",
    )
    add(
        "--tearing",
        choices=["heuristic", "ilp", "bnb"],
        default=defaults.TEARING,
        help="how loops are torn (default %(default)s)",
    )
    add(
        "--tear",
        action="append",
        default=[],
        metavar="NAME",
        help="force a tearing variable; repeatable",
    )
    add(
        "--pivots",
        choices=["guess", "proven"],
        default=defaults.PIVOTS,
        help="allow divisions that are safe along the guess (default), or only proven ones",
    )
    if time_limit:
        add(
            "--time-limit",
            type=positive_number,
            default=defaults.TIME_LIMIT,
            metavar="S",
            help="for the exact tearing of each loop (default %(default)g)",
        )


def elimination_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("scheme", "mu", "measure", "keep", "tearing", "tear", "pivots", "time_limit")
    return {name: getattr(arguments, name) for name in names}


def add_transcription_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--elements",
        type=positive_integer,
        metavar="N",
        help="collocation elements; kept, unless --tolerance is given too (default: start from 50)",
    )
    add(
        "--tolerance",
        type=positive_number,
        metavar="X",
        help="refine the mesh until its estimated relative error is below this (solve: 1e-4)",
    )
    add(
        "--points",
        type=positive_integer,
        default=3,
        metavar="N",
        help="Radau points in each element (default 3)",
    )
    purpose = "initial trajectories: CSV or a Dymola result; repeatable (default: simulate)"
    add("--guess", action="append", metavar="FILE", help=purpose)
    add_input_arguments(parser, "fix inputs to the columns of this table")
    purpose = "add the squared deviations from this table to the cost; repeatable"
    add("--fit", action="append", metavar="FILE", help=purpose)
    add_assignments(
        parser, "--noise", "NAME=SD", "a measured variable's standard deviation, as its weight"
    )
    add_assignments(parser, "--hold", "NAME=K", "keep an input constant over K elements")
    add_assignments(parser, "--ipopt", "NAME=VALUE", "an IPOPT option; repeatable")


def add_input_arguments(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--input", action="append", metavar="FILE", help=f"{purpose}; repeatable")
    purpose = "a recorded input that keeps its value from row to row; repeatable; * is a wildcard"
    parser.add_argument("--stepwise", action="append", default=[], metavar="NAME", help=purpose)


def add_reading_arguments(parser: argparse.ArgumentParser, gaps: bool = True) -> None:
    add = parser.add_argument_group("the times and gaps of tables").add_argument
    add("--time-unit", metavar="UNIT", help="one unit of the model's time, such as h (default s)")
    purpose = "the timestamp of the model's time 0 (default: the earliest is the start time)"
    add("--origin", metavar="TIMESTAMP", help=purpose)
    if not gaps:
        return
    add("--fill", choices=["linear", "hold"], help="bridge gaps in inputs (default: refuse them)")
    add("--max-gap", metavar="T", help="the longest gap to bridge: in the model's time, or as 2h")


def clock_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"time_unit": arguments.time_unit, "origin": arguments.origin}


def gap_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"fill": arguments.fill, "max_gap": arguments.max_gap}


def fit_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"fit": arguments.fit, "noise": {name: _typed(value) for name, value in arguments.noise}}


def add_move_arguments(parser: argparse.ArgumentParser) -> None:
    add_assignments(parser, "--move-cost", "NAME=W", "the cost of the square of an input's move")
    add_assignments(parser, "--move-limit", "NAME=D", "the largest move of an input")
    parser.add_argument(
        "--iterations",
        type=positive_integer,
        metavar="N",
        help="make so many in each step (default: converge)",
    )


def transcription_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        "elements": arguments.elements,
        "points": arguments.points,
        "tolerance": arguments.tolerance,
        "guess": arguments.guess,
        "inputs": arguments.input,
        "stepwise": arguments.stepwise,
        "hold": {name: _typed(count) for name, count in arguments.hold},
        "ipopt": {name: _typed(value) for name, value in arguments.ipopt},
    }


def numbers(pairs: list[tuple[str, str]]) -> dict[str, Any]:
    """Of a repeated NAME=VALUE. What is no number is left for the function to refuse."""
    return {name: {"true": 1, "false": 0}.get(text, _typed(text)) for name, text in pairs}


def _typed(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            number: int | float = kind(text)
        except ValueError:
            continue
        return number
    return text


def add_parameters_argument(parser: argparse.ArgumentParser) -> None:
    purpose = "take the parameters of a saved result, such as a fit: .mat or JSON"
    parser.add_argument("--parameters", metavar="FILE", help=purpose)


def add_start_argument(parser: argparse.ArgumentParser) -> None:
    purpose = "take start values from solution N (default 1) in a file from `modelc roots`"
    parser.add_argument("--start", metavar="FILE[:N]", help=purpose)


def start_values(arguments: argparse.Namespace) -> dict[str, float]:
    if arguments.start is None:
        return {}
    from modelc.backends.roots.files import read_root

    file, _, number = arguments.start.rpartition(":")
    if not (file and number.isdecimal()):
        file, number = arguments.start, "1"
    return read_root(file, int(number))


def check_outputs(arguments: argparse.Namespace, **suffixes: tuple[str, ...]) -> None:
    """Before any work: each named option's file has a known suffix, and is no input."""
    start = (getattr(arguments, "start", None) or "").rpartition(":")
    inputs = [*arguments.files, start[0] or None, "".join(start) or None]
    inputs += [
        f
        for name in ("guess", "input", "fit", "compare")
        for f in getattr(arguments, name, None) or ()
    ]
    inputs += (getattr(arguments, name, None) for name in ("parameters", "at", "disturb"))
    for option, allowed in suffixes.items():
        if (path := getattr(arguments, option)) is None:
            continue
        if allowed and not path.lower().endswith(allowed):
            message = f"--{option} {path}: the name must end in {' or '.join(allowed)}"
            raise InputError.at(None, "usage", message)
        check_output(path, inputs)
