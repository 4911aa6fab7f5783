"""Steady states in files, from which a solve or a simulation can start."""

import json
import math
from pathlib import Path

import numpy as np

from modelc.backends.roots.result import Roots
from modelc.backends.tables.csv_tables import format_csv, parse_csv
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.files import FilePath, read_text, write_file

WRITABLE = (".csv", ".json")
_SCHEMA = 1
_KEY = "solution"


def check_suffix(path: FilePath) -> None:
    if Path(path).suffix.lower() not in WRITABLE:
        message = f"cannot write {path}: its name must end in {' or '.join(WRITABLE)}"
        raise InputError.at(None, "usage", message)


def write_roots(path: FilePath, roots: Roots) -> None:
    """JSON as `--json` prints it, or CSV with a row for each solution."""
    check_suffix(path)
    if Path(path).suffix.lower() == ".json":
        diagnostics = [d.to_json() for d in roots.diagnostics]
        head = {"schema": _SCHEMA, "status": roots.status, "diagnostics": diagnostics}
        write_file(path, json.dumps(head | roots.to_json(), indent=1) + "\n")
        return
    names = list(roots.solutions[0].values) if roots.solutions else []
    rows = [[k, *root.values.values()] for k, root in enumerate(roots.solutions, 1)]
    key = _KEY.capitalize() if _KEY in names else _KEY  # a variable keeps its own name
    write_file(path, format_csv([key, *names], np.array(rows, float)))


def read_root(path: FilePath, number: int) -> dict[str, float]:
    """The values of one solution, counted from 1, in a file that `write_roots` wrote."""
    text, file = read_text(path), str(path)
    solutions = _from_json(text, file) if text.lstrip()[:1] == "{" else _from_csv(text, file)
    if number not in solutions:
        held = f"{len(solutions)} solution{'s' * (len(solutions) != 1)}"
        message = f"{file} has no solution number {number}: it holds {held}, counted from 1"
        raise InputError.at(None, "roots-file", message)
    return solutions[number]


def _from_csv(text: str, file: str) -> dict[float, dict[str, float]]:
    if text.strip() == _KEY:
        return {}
    key = _KEY.capitalize() if text.startswith(_KEY.capitalize() + ",") else _KEY
    names, values, _ = parse_csv(text, file, key)
    return {row[0]: dict(zip(names[1:], row[1:], strict=True)) for row in values.tolist()}


def _from_json(text: str, file: str) -> dict[float, dict[str, float]]:
    try:
        content = json.loads(text, parse_int=float)
    except json.JSONDecodeError as failure:
        place = Span(file, failure.lineno, failure.colno)
        raise InputError.at(place, "roots-file", f"this is not JSON: {failure.msg}") from None
    except RecursionError:
        content = {}
    solutions = content.get("solutions")
    if not isinstance(solutions, list) or not all(isinstance(each, dict) for each in solutions):
        raise InputError.at(None, "roots-file", f"{file} is not a result of `modelc roots`")
    if content.get("schema") != _SCHEMA:
        message = f"{file} does not have schema {_SCHEMA}, the one that this modelc reads"
        raise InputError.at(None, "roots-file", message)
    for name, value in (item for solution in solutions for item in solution.items()):
        if not isinstance(value, float | bool) or not math.isfinite(value):
            message = f"the value of {name} in {file} is not a finite number"
            raise InputError.at(None, "roots-file", message)
    return {
        k: {name: float(value) for name, value in solution.items()}
        for k, solution in enumerate(solutions, 1)
    }
