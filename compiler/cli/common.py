"""What the commands share: their outcome, and the options that read a model."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from modelc.ir.diagnostics import Diagnostic


@dataclass(frozen=True)
class Outcome:
    """What a command's `run` returns. `main` prints it as text or as JSON."""

    status: str
    text: str = ""
    fields: dict[str, Any] = field(default_factory=dict)
    diagnostics: Sequence[Diagnostic] = ()
    exit_code: int = 0


def assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def positive_number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value > 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def add_assignments(parser: argparse.ArgumentParser, flag: str, form: str, purpose: str) -> None:
    """A repeatable NAME=VALUE option, which yields a list of pairs."""
    parser.add_argument(
        flag, type=assignment, action="append", default=[], metavar=form, help=purpose
    )


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", metavar="FILE", help="model files or package folders")
    parser.add_argument("--model", metavar="NAME", help="the class, if the files hold several")
    add_assignments(parser, "--set", "NAME=VALUE", "override a parameter; repeatable")
    purpose = "look for libraries here, before MODELICAPATH; repeatable"
    parser.add_argument("--library", action="append", default=[], metavar="FOLDER", help=purpose)
    purpose = "compile and run the C code that the model names"
    parser.add_argument("--allow-external", action="store_true", help=purpose)
