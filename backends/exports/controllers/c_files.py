"""The source, the header and the example of a controller.

Text from the model goes into string literals only, and names into identifiers that we spell.
"""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template

import casadi as ca

from modelc.backends.control.step import Step
from modelc.backends.exports.controllers.interface import Interface, Signal
from modelc.ir.diagnostics import InputError

VERSION = 1
"""Of the header's interface."""
_GENERATOR = {"casadi_int": "int", "with_export": False, "verbose": False}
_PLAIN = re.compile(rb"[^ !#-)+-.0->@-\[\]-~]")
"""Finds what is no printable ASCII, and quotes, backslashes and parts of trigraphs and comments."""


def identifier(name: str) -> str:
    """The prefix of everything that a file of this name declares."""
    plain = _word(name)
    return plain if plain[:1].isalpha() else f"controller_{plain}".rstrip("_")


def siblings(source: Path) -> dict[str, Path]:
    """The files that are written together, by their suffixes."""
    if not re.fullmatch(r"[\w+ ().,-]+", source.stem):
        message = f"C cannot include a header named after {source.name}: choose a plainer name"
        raise InputError.at(None, "usage", message)
    return {".c": source} | {
        end: source.with_name(source.stem + end) for end in (".h", "_example.c")
    }


def c_files(name: str, interface: Interface, step: Step) -> dict[str, str]:
    """By their suffixes. `name` is that of the files, and plain enough for an `#include`."""
    prefix = identifier(name)
    functions = [_renamed(f, f"{prefix}_casadi_{f.name()}") for f in step.functions()]
    generator = ca.CodeGenerator(f"{prefix}_casadi", _GENERATOR)
    for function in functions:
        generator.add(function)
    sizes = {
        "memory": step.memory.size,
        "frame": step.search.frame.size,
        "trial": step.search.trial.size,
        "most": step.search.most,
        "pivots": step.search.most_pivots,
    }
    for kind in ("arg", "res", "iw", "w"):
        sizes[kind] = 1 + max(getattr(function, f"sz_{kind}")() for function in functions)
    fields = common_fields(name, interface) | sizes
    fields |= {"generated": generator.dump(), "casadi": ca.__version__}
    templates = {".c": "source.c", ".h": "header.h", "_example.c": "example.c"}
    return {suffix: filled(template, fields) for suffix, template in templates.items()}


def _renamed(function: ca.Function, name: str) -> ca.Function:
    inputs = function.mx_in()
    return ca.Function(name, inputs, function.call(inputs, True, False))


def filled(template: str, fields: dict[str, object]) -> str:
    text = (Path(__file__).parent / "templates" / template).read_text(encoding="utf-8")
    return Template(text).substitute(fields)


def common_fields(name: str, interface: Interface) -> dict[str, object]:
    prefix, groups = identifier(name), interface.groups
    signals = [each for group in groups.values() for each in group]
    fields: dict[str, object] = {
        "file": name,
        "name": prefix,
        "NAME": prefix.upper(),
        "version": VERSION,
        "model": literal(interface.model),
        "period": number(interface.period),
        "start_time": number(interface.start_time),
        "samples": interface.forecast.shape[1],
        "forecast": _rows(", ".join(map(number, row)) for row in interface.forecast.tolist()),
    }
    for field in ("name", "unit", "description"):
        fields[f"{field}_size"] = 1 + max(len(_encoded(getattr(s, field))) for s in signals)
    for kind, group in groups.items():
        head = f"{prefix.upper()}_{kind.upper()}"
        places = [f"{head}_{each}" for each in _distinct(group)]
        fields[f"{kind}_places"] = "".join(f"    {each},\n" for each in places) + f"    {head}S"
        fields[f"{kind}_room"] = max(len(group), 1)
        fields[f"{kind}_table"] = (
            _rows(map(_entry, group)) if group else '    {"", "", "", 0, 0, 0}'
        )
    return fields


def _distinct(signals: Sequence[Signal]) -> list[str]:
    """`a.b` and `a_b` would be spelled alike, so the later one gets a number."""
    found: dict[str, None] = {}
    for k, signal in enumerate(signals, 1):
        word = _word(signal.name) or str(k)
        while word in found:
            word += f"_{k}"
        found[word] = None
    return list(found)


def _word(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")


def _entry(signal: Signal) -> str:
    return ", ".join([*map(literal, signal[:3]), *map(number, signal[3:])])


def _rows(rows: Iterable[str]) -> str:
    return ",\n".join(f"    {{{row}}}" for row in rows) or "    {0}"


def _encoded(text: str) -> bytes:
    return text.encode(errors="replace")


def literal(text: str) -> str:
    escaped = _PLAIN.sub(lambda found: b"\\%03o" % found[0][0], _encoded(text))
    return '"' + escaped.decode() + '"'


def number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else f"{'-' * (value < 0)}HUGE_VAL"
