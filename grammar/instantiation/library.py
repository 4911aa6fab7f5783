"""The user's files and package folders as one tree of classes, beside the built-in library."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib.resources import files
from pathlib import Path

from modelc.grammar import limits
from modelc.grammar.instantiation.scopes import NOWHERE
from modelc.grammar.syntax.parser import parse
from modelc.grammar.syntax.tree import Definition, SourceFile
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.files import read_text

_SUFFIXES = (".mo", ".mop", ".bmo")
_PACKAGE_FILES = ("package.mo", "package.mop")
_BUILT_IN = {
    "Modelica": ("Constants", "Math", "Mechanics", "SIunits", "Units"),
    "Complex": (),
}
"""Each is a file of this package, as are the classes in it that are named here."""


class Tree:
    def __init__(self) -> None:
        self.root = Definition(NOWHERE, "", "package")
        self.given: list[list[str]] = []
        """The full names of the top classes of what the user gave."""
        self._read: dict[str, Definition | None] = {}
        self._stubs: set[Definition] = set()
        self._version3 = False

    def add_path(self, path: Path) -> None:
        if path.name in _PACKAGE_FILES and path.is_file():
            path = path.parent
        if not path.is_dir():
            self._add_file(path, read_text(path))
        elif package := _package_file(path):
            self._add_file(package, read_text(package))
        else:
            members = _members(path)
            if not members:
                raise InputError.at(None, "file", f"the folder {path} holds no Modelica files")
            for member in members:
                self.add_path(member)

    def _add_file(self, path: Path, text: str) -> None:
        if os.path.realpath(path) not in self._read:
            self._read[os.path.realpath(path)] = None
            self.add_text(text, str(path), path)

    def add_text(self, text: str, file: str, path: Path | None = None) -> None:
        source = self._parsed(text, file, path)
        package = self._enclosing(source.within, path) if source.within else self.root
        for definition in source.classes:
            name = definition.name
            package.unread.pop(name, None)
            known = package.classes.get(name)
            if known is not None and known.span[1:] == definition.span[1:] and _same(known, file):
                definition = known
            elif known in self._stubs and known is not None:
                definition.classes |= known.classes
                for inner in known.classes:
                    definition.unread.pop(inner, None)
            elif known is not None:
                message = f"{name} is also defined at {known.span}"
                raise InputError.at(definition.span, "duplicate-name", message)
            package.classes[name] = definition
            self.given.append([*source.within, name])

    def _parsed(self, text: str, file: str, path: Path | None) -> SourceFile:
        source = parse(text, file)
        self._version3 |= "Modelica.SIunits" in text
        exported = file.endswith(".bmo") or text.lstrip("\ufeff").startswith("//! base")
        if exported or any(each.exported for each in source.classes):
            for definition, _ in walk(source.classes):
                definition.exported = True
        if path is not None and path.name in _PACKAGE_FILES and source.classes:
            for member in _members(path.parent):
                name = member.name if member.is_dir() else member.stem
                if name not in source.classes[0].classes:
                    source.classes[0].unread[name] = partial(self._member, member, name)
        return source

    def _member(self, path: Path, name: str) -> Definition:
        path = _package_file(path) or path
        for definition in self._parsed(read_text(path), str(path), path).classes:
            if definition.name == name:
                return definition
        message = f"this file of a package folder must define the class {name}"
        raise InputError.at(Span(str(path), 1, 1), "file", message)

    def _enclosing(self, within: list[str], path: Path | None) -> Definition:
        """The package that `within` names: loaded, or in the folders above, or else empty."""
        if within[0] not in self.root.classes and path is not None:
            above = Path(os.path.abspath(path)).parents
            levels = len(within) - (path.name not in _PACKAGE_FILES)
            if levels < len(above) and (top := _package_file(above[levels])):
                for definition in self._parsed(read_text(top), str(top), top).classes:
                    if definition.name == within[0]:
                        self.root.classes[definition.name] = definition
        package = self.root
        for name in within:
            inner = package.nested(name)
            if inner is None:
                inner = package.classes[name] = Definition(Span("", 1, 1), name, "package")
                self._stubs.add(inner)
            package = inner
        return package

    def add_built_in(self) -> None:
        """Called last: the user's own Modelica package wins."""
        for name in _BUILT_IN:
            if name not in self.root.classes:
                self.root.unread[name] = partial(self._built_in, name)

    def _built_in(self, name: str) -> Definition:
        stem = "Constants3" if name == "Constants" and self._version3 else name
        shared = _parsed_built_in(stem)
        unread: dict[str, Callable[[], Definition]] = {
            each: partial(self._built_in, each) for each in _BUILT_IN.get(name, ())
        }
        return replace(shared, classes=dict(shared.classes), unread=unread)


@cache
def _parsed_built_in(stem: str) -> Definition:
    text = files("modelc.grammar.builtin").joinpath(f"{stem}.mo").read_text(encoding="utf-8")
    return parse(text, NOWHERE.file).classes[0]


def _same(known: Definition, file: str) -> bool:
    return os.path.realpath(known.span.file) == os.path.realpath(file)


def _package_file(folder: Path) -> Path | None:
    return next((folder / name for name in _PACKAGE_FILES if (folder / name).is_file()), None)


def _members(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as failure:
        raise InputError.at(None, "file", f"cannot read {folder}: {failure.strerror}") from None
    inside = Path(os.path.realpath(folder))
    return [
        each
        for each in entries
        if each.name not in _PACKAGE_FILES and not each.name.startswith(".")
        if (each.suffix in _SUFFIXES and each.is_file()) or _package_file(each)
        if not inside.is_relative_to(os.path.realpath(each))  # a link back up
    ]


def walk(definitions: list[Definition]) -> Iterator[tuple[Definition, list[str]]]:
    """The classes that are already parsed, each with the names that lead to it."""
    pending = [(each, [each.name]) for each in definitions[::-1]]
    while pending:
        definition, path = pending.pop()
        limits.check(len(path), limits.CLASS_DEPTH, "levels of classes", definition.span)
        yield definition, path
        pending += [(each, [*path, name]) for name, each in definition.classes.items()][::-1]
