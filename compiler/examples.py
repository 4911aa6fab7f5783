"""The packaged example models."""

import re
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from modelc.ir.diagnostics import InputError, listing
from modelc.ir.files import write_file

_MODEL_SUFFIXES = (".mo", ".mop")
_RANKS = {"optimization": 0, "model": 1}
_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*")|//[^\n]*|/\*.*?\*/', re.S)
# The parser drops the descriptions of classes. In these files, top-level classes start a line.
_HEADING = re.compile(
    r"^(?P<partial>partial +)?(?P<kind>model|block|optimization|package|function|connector|record)"
    r' +(?P<name>\w+)\s*(?:\([^;"]*\))?\s*(?:"(?P<description>(?:[^"\\]|\\.)*)")?',
    re.M,
)


class Example(NamedTuple):
    name: str
    description: str
    files: list[str]
    """Those with its classes, in the order for a command line, then the tables that it names."""
    command: str


def examples() -> dict[str, Example]:
    """By name, which is that of the file without its suffix. Files of one name go together."""
    packaged = {each.name: each for each in files("modelc.testmodels").iterdir() if each.is_file()}
    texts = {
        name: packaged[name].read_text("utf-8")
        for name in sorted(packaged)
        if name.endswith(_MODEL_SUFFIXES)
    }
    tables = sorted(name for name in packaged if name.endswith(".csv"))
    code = {name: _COMMENT.sub(r"\1", text) for name, text in texts.items()}
    found = {}
    for file, text in texts.items():  # `a.mop` comes after `a.mo`, and stands for both
        name, models = Path(file).stem, _with_needed(file, code)
        data = [t for t in tables if t in text or t.startswith((f"{name}.", f"{name}_"))]
        headings = [h for h in _HEADING.finditer(code[file]) if not h["partial"]]
        # Of equal ones, the first that is not a part of another.
        headings.sort(key=lambda h: len(re.findall(rf"\b{h['name']}\b", code[file])) > 2)
        main = min(headings, key=lambda h: (not h["description"], _RANKS.get(h["kind"], 2)))
        description = " ".join((main["description"] or "").split())
        stated = re.search(r"\bmodelc [^\n`]*\.(?:mop?|csv)\b[^\n`]*", text)
        verb = "solve" if file.endswith(".mop") else "analyze"
        command = stated[0].rstrip(" .") if stated else f"modelc {verb} {' '.join(models)}"
        found[name] = Example(name, description, models + data, command)
    return found


def _with_needed(file: str, code: dict[str, str]) -> list[str]:
    """The file, after those that define the classes that it uses but lacks."""
    defined = {name: {h["name"] for h in _HEADING.finditer(text)} for name, text in code.items()}
    needed = [file]
    for user in needed:
        used = set(re.findall(r"(?:\bextends|\bimport|^)[ \t]+([A-Z]\w*)", code[user], re.M))
        used -= set(re.findall(r"\bend +(\w+)", code[user]))
        used = used.difference(*(defined[name] for name in needed))
        needed += [name for name in code if used & defined[name] and name not in needed]
    return needed[::-1]


def copy_example(name: str, folder: Path) -> Example:
    """Copies nothing if a file of the same name, with other content, is there already."""
    known = examples()
    example = known.get(Path(name).stem if name.endswith(_MODEL_SUFFIXES) else name)
    if example is None:
        message = f"there is no example {name}; there are {listing(known, len(known))}"
        raise InputError.at(None, "unknown-name", message)
    contents = {
        folder / file: files("modelc.testmodels").joinpath(file).read_bytes()
        for file in example.files
    }
    for target, content in contents.items():
        same = target.is_file() and target.read_bytes() == content
        if not same and (target.exists() or target.is_symlink()):
            raise InputError.at(None, "file", f"will not write over {target}, which exists")
    for target, content in contents.items():
        if not target.exists():
            write_file(target, content)
    return example
