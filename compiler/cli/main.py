"""The entry point: picks the command, runs it, and turns every failure into an exit status."""

import argparse
import errno
import os
import re
import sys
import traceback
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from itertools import pairwise
from typing import NoReturn

from modelc.cli.common import Outcome, assignment
from modelc.cli.output import print_outcome
from modelc.grammar.instantiation.search_path import LibraryFolder
from modelc.grammar.reading import trusted
from modelc.ir.diagnostics import Diagnostic, InputError, ModelcError, error, warning
from modelc.version import VERSION

# Each is a module of this package with EXAMPLES, add_arguments(parser) and run(arguments).
COMMANDS = {
    "solve": "compile an optimization problem and solve it (the default)",
    "check": "prove that a model is structurally nonsingular in every state",
    "analyze": "show the structure, and what each pass did and why",
    "simulate": "initialize and integrate",
    "control": "run a model predictive controller against a simulated plant",
    "linearize": "give the state-space matrices at an operating point",
    "emit": "write the model or the NLP out, without solving",
    "roots": "find all well-separated steady states within the bounds",
    "tear": "tear a bare sparsity pattern",
    "sweep": "solve many instances: perturbed starts, parameters, schemes",
    "example": "list the packaged examples, or copy one out",
}
_OVERVIEW = """\
usage: modelc [COMMAND] FILE... [options]

Compiles Modelica and Optimica models into small, sparse problems and solves them.

commands:
{commands}

examples:
  modelc example van_der_pol
  modelc --scheme 4 --mu 15 van_der_pol.mop --plot result.png
  modelc check models/ --all
  modelc simulate plant.mo --stop 10 --output plant.csv

`modelc COMMAND --help` lists a command's options; `modelc --version` prints the version."""
_INTERRUPTED, _BUG = 130, 70
_NO_MEMORY = re.compile(
    "bad.alloc|failed to map segment|cannot allocate memory|can't start new thread|"
    "malloc fails|(insufficient|not enough|out of) memory",
    re.IGNORECASE,
)
"""How compiled libraries and the loader say it."""


class _Help(Exception):
    """Carries the text, so that it is printed as any other outcome is."""


class _Parser(argparse.ArgumentParser):
    def print_help(self, file: object = None) -> NoReturn:
        raise _Help(self.format_help().rstrip("\n"))

    def error(self, message: str) -> NoReturn:
        raise InputError.at(None, "usage", f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        outcome = _run(words)
    except ModelcError as failure:
        outcome = Outcome(failure.status, "", {}, failure.diagnostics, failure.exit_code)
    except _Help as text:
        raise SystemExit(print_outcome(Outcome("ok", str(text)), as_json=False)) from None
    except KeyboardInterrupt:
        outcome = Outcome("error", "", {}, [error("interrupted", "interrupted")], _INTERRUPTED)
    except Exception as bug:
        if "--debug" in words:
            traceback.print_exc()
        outcome = _unforeseen(bug)
    return print_outcome(outcome, as_json="--json" in words)


def _unforeseen(failure: Exception) -> Outcome:
    """A bug, unless the machine has run out of something."""
    failure.__traceback__ = None  # its frames hold on to the memory
    number = failure.errno if isinstance(failure, OSError) else None
    if (
        isinstance(failure, MemoryError)
        or number == errno.ENOMEM
        or _NO_MEMORY.search(str(failure))
    ):
        message = "there is not enough memory; allow more, or take a smaller model, mesh or output"
        return Outcome("error", "", {}, [error("limit", message)], InputError.exit_code)
    if number in (errno.ENOSPC, errno.EDQUOT):
        message = f"cannot write: {os.strerror(number)}"
        return Outcome("error", "", {}, [error("file", message)], InputError.exit_code)
    what = " ".join(f"{type(failure).__name__}: {failure}".split())[:300]
    message = f"this is a bug in modelc ({what}); --debug shows where"
    return Outcome("error", "", {}, [error("internal", message)], _BUG)


def _run(words: list[str]) -> Outcome:
    if "--version" in words:
        return _version()
    if words in ([], ["-h"], ["--help"]):
        commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
        return Outcome("ok", _OVERVIEW.format(commands=commands), exit_code=0 if words else 2)
    name, rest = _split_command(words)
    command = import_module(f"modelc.cli.{name}")
    parser = _Parser(
        prog=f"modelc {name}",
        description=COMMANDS[name],
        epilog=f"examples:\n{command.EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--debug", action="store_true", help="show the traceback of a bug")
    arguments = parser.parse_intermixed_args(rest)
    if "library" in arguments:
        if not (arguments.files or arguments.model):
            parser.error("give a FILE, or the --model of a library")
        arguments.files += map(LibraryFolder, arguments.library)
        arguments.files = trusted(arguments.files, arguments.allow_external)
    outcome: Outcome = command.run(arguments)
    return replace(outcome, diagnostics=[*_overridden(parser, rest), *outcome.diagnostics])


def _version() -> Outcome:
    from modelc.backends.kkt.native import availability  # late: it loads CasADi

    routines, obstacle = availability()
    fields = {"linear_solver": "ldl" if routines else "mumps", "linear_solver_reason": obstacle}
    solver = "ldl, with mumps in reserve" if routines else f"mumps; ldl is absent, as {obstacle}"
    return Outcome(
        "ok", f"modelc {VERSION}\nlinear solver: {solver}", {"version": VERSION} | fields
    )


def _overridden(parser: argparse.ArgumentParser, words: list[str]) -> list[Diagnostic]:
    """About an option, or one of its names, that is given a second value in place of the first."""
    given: dict[str, list[str]] = {}
    for word, following in pairwise([*words, ""]):
        flag, _, value = word.partition("=") if "=" in word else (word, "", following)
        action = parser._option_string_actions.get(flag)
        if action and action.type is assignment:
            name, _, value = value.partition("=")
            given.setdefault(f"{flag} {name.strip()}", []).append(value.strip())
        elif isinstance(action, argparse._StoreAction):
            given.setdefault(flag, []).append(value)
    return [
        warning("repeated-option", f"{what} is given more than once; only {values[-1]} counts")
        for what, values in given.items()
        if len(set(values)) > 1
    ]


def _split_command(words: list[str]) -> tuple[str, list[str]]:
    """The command is the first word that is neither an option nor an option's value."""
    for k, word in enumerate(words):
        is_value = k > 0 and words[k - 1].startswith("--") and "=" not in words[k - 1]
        if word.startswith("-") or (
            is_value and words[k - 1] not in ("--json", "--debug", "--allow-external")
        ):
            continue
        if word in COMMANDS:
            return word, words[:k] + words[k + 1 :]
        break
    return "solve", words
