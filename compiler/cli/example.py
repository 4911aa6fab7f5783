"""`modelc example`."""

import argparse
from pathlib import Path

from modelc.cli.common import Outcome
from modelc.examples import copy_example, examples

EXAMPLES = """\
  modelc example
  modelc example van_der_pol"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    purpose = "the example to copy into the current folder (default: list them)"
    parser.add_argument("name", nargs="?", metavar="NAME", help=purpose)


def run(arguments: argparse.Namespace) -> Outcome:
    if arguments.name:
        example = copy_example(arguments.name, Path())
        text = f"copied {', '.join(example.files)}\ntry: {example.command}"
        return Outcome("ok", text, example._asdict())
    known = examples()
    width = max(map(len, known))
    lines = [f"{name:<{width}}  {example.description}" for name, example in known.items()]
    return Outcome("ok", "\n".join(lines), {"examples": [e._asdict() for e in known.values()]})
