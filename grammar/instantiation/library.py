"""The user's files and package folders as one tree of classes, beside the libraries."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from modelc.grammar import limits
from modelc.grammar.instantiation.scopes import NOWHERE
from modelc.grammar.instantiation.search_path import Installed, installed_in, search_folders
from modelc.grammar.instantiation.versions import Versions, wishes_of
from modelc.grammar.syntax.classes import solve_for_unbound_parameters
from modelc.grammar.syntax.parser import parse
from modelc.grammar.syntax.skimming import is_library_like, skim
from modelc.grammar.syntax.tree import Definition, SourceFile
from modelc.ir.diagnostics import Diagnostic, InputError, Span
from modelc.ir.files import read_text

_SUFFIXES = (".mo", ".mop", ".bmo")
_PACKAGE_FILES = ("package.mo", "package.mop")
_BUILT_IN = {
    "Modelica": ("Blocks", "Constants", "Math", "Mechanics", "SIunits", "Units"),
    "Complex": (),
}
"""Each is a file of this package, as are the classes in it that are named here."""
_FILES_INSIDE = _BUILT_IN | {"Blocks": ("Sources", "Tables")}
_FIRST_NAMES = re.compile(r'"(?:[^"\\]|\\.)*+"?|//.*|/\*(?s:.*?)(?:\*/|\Z)|(\w+)[\w.]*')
"""The first part of each name outside strings and comments."""


class Tree:
    def __init__(self, library_folders: Iterable[str] = ()) -> None:
        self.root = Definition(NOWHERE, "", "package")
        self.given: list[list[str]] = []
        """The full names of the top classes of what the user gave."""
        self._read: dict[str, Definition | None] = {}
        self._stubs: set[Definition] = set()
        self._version3 = False
        self.has_export = False
        self.remarks: list[Diagnostic] = []
        """Warnings about the text of the user's files."""
        self._libraries: dict[str, Definition] = {}
        self._installed: dict[str, list[Installed]] = {}
        self.versions = Versions(
            self._installed, cache(lambda each: self._member(each.place, each.name, True))
        )
        self._unsearched: list[str] = []
        self._named: set[str] = set()
        for folder in search_folders(library_folders):
            for each in installed_in(folder):
                self._offer(each)

    def _offer(self, library: Installed) -> None:
        self._installed.setdefault(library.name, []).append(library)
        if library.name not in self.root.classes:
            self.root.unread[library.name] = partial(self._library, library.name)

    def _library(self, name: str) -> Definition:
        while self._unsearched and len(self._installed[name]) > 1:
            self._named.update(_FIRST_NAMES.findall(self._unsearched.pop()))
        if self._version3:
            self.versions.implied["Modelica"] = "3.2.3"
        others = (each for each in self._named & self._installed.keys() if not self._is_own(each))
        self._libraries[name] = self.versions.take(name, others)
        return self._libraries[name]

    def _note_uses(self, definition: Definition, path: Path | None) -> None:
        """A package of the user's may also find what it uses beside itself."""
        for wish in wishes_of(definition, own=True):
            self.versions.own.append(wish)
            if path and path.name == "package.mo" and wish.library not in self._installed:
                for neighbour in installed_in(path.parent):
                    if neighbour.name == wish.library:
                        self._offer(neighbour)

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
            self._note_uses(definition, path)
            package.unread.pop(name, None)
            known = package.classes.get(name)
            if known is not None and known.span[1:] == definition.span[1:] and _same(known, file):
                definition = known
            elif known in self._stubs and known is not None:
                definition.classes |= known.classes
                for inner in known.classes:
                    definition.unread.pop(inner, None)
            elif known is not None and known is not self._libraries.get(name):
                message = f"{name} is also defined at {known.span}"
                raise InputError.at(definition.span, "duplicate-name", message)
            package.classes[name] = definition
            self.given.append([*source.within, name])

    def _parsed(
        self, text: str, file: str, path: Path | None, of_library: bool = False
    ) -> SourceFile:
        source = (skim if of_library or is_library_like(text) else parse)(text, file)
        if not of_library:
            self._version3 |= "Modelica.SIunits" in text
            self.remarks += source.remarks
            self._unsearched.append(text)
        base = file.endswith(".bmo") or text.lstrip("\ufeff").startswith("//! base")
        if base or any(each.exported for each in source.classes):
            self.has_export = True
            for definition, _ in walk(source.classes):
                definition.exported = True
                if base:
                    solve_for_unbound_parameters(definition)
        if path is not None and path.name in _PACKAGE_FILES and source.classes:
            for member in _members(path.parent):
                name = member.name if member.is_dir() else member.stem
                if name not in source.classes[0].classes:
                    source.classes[0].unread[name] = partial(self._member, member, name, of_library)
        return source

    def _member(self, path: Path, name: str, of_library: bool) -> Definition:
        path = _package_file(path) or path
        for definition in self._parsed(read_text(path), str(path), path, of_library).classes:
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
                        self.root.unread.pop(definition.name, None)
                        self._note_uses(definition, top)
        package = self.root
        for name in within:
            inner = package.nested(name)
            if inner is None:
                inner = package.classes[name] = Definition(Span("", 1, 1), name, "package")
                self._stubs.add(inner)
            package = inner
        return package

    @property
    def has_standard_library(self) -> bool:
        return "Modelica" in self._installed and not self._is_own("Modelica")

    def _is_own(self, name: str) -> bool:
        found = self.root.classes.get(name)
        if found is None or found.span.file == NOWHERE.file:
            return False
        return found is not self._libraries.get(name) or any(g[0] == name for g in self.given)

    def choose_standard_library(self, built_in: bool) -> None:
        """The built-in or the installed one. The user's own Modelica package wins over both."""
        for name in _BUILT_IN:
            if not self._is_own(name):
                self.root.classes.pop(name, None)
                source = (
                    self._built_in if built_in or name not in self._installed else self._library
                )
                self.root.unread[name] = partial(source, name)

    def _built_in(self, name: str) -> Definition:
        stem = "Constants3" if name == "Constants" and self._version3 else name
        shared = _parsed_built_in(stem)
        unread = shared.unread | {
            each: partial(self._built_in, each) for each in _FILES_INSIDE.get(name, ())
        }
        return replace(shared, classes=dict(shared.classes), unread=unread)


@cache
def _parsed_built_in(stem: str) -> Definition:
    text = (Path(__file__).parents[1] / "builtin" / f"{stem}.mo").read_text(encoding="utf-8")
    found = skim(text, NOWHERE.file).classes[0]
    found.unread = {name: cache(read) for name, read in found.unread.items()}
    return found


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
