"""The front end's entry points: files or text in, a flat Model out."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from modelc.grammar import limits
from modelc.grammar.errors import code_of, mistyped
from modelc.grammar.flattening.flatten import flatten
from modelc.grammar.instantiation.components import declared_type
from modelc.grammar.instantiation.library import Tree, walk
from modelc.grammar.instantiation.overrides import flat_name
from modelc.grammar.instantiation.scopes import NOWHERE, Class, Scope
from modelc.grammar.instantiation.search_path import LibraryFolder
from modelc.grammar.reading import Reading, Trusted
from modelc.grammar.syntax.tree import Definition, Name
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError, Span, listing, suggestion
from modelc.ir.files import FilePath
from modelc.ir.model import Model

Overrides = Mapping[str, object]
"""Flat names to numbers, Booleans, nested lists of them, or Modelica expressions as text."""
_MODELS = ("model", "block", "class", "optimization")
_MOST_LISTED = 40


@paused_collector()
def load_model(
    paths: FilePath | Iterable[FilePath],
    model: str | None = None,
    overrides: Overrides | None = None,
    homotopy: bool = False,
) -> Model:
    return read_library(paths).instantiate(model, overrides, homotopy=homotopy)


@paused_collector()
def load_text(
    text: str,
    model: str | None = None,
    overrides: Overrides | None = None,
    file: str = "<text>",
    homotopy: bool = False,
) -> Model:
    tree = Tree()
    with _room(Span(file, 1, 1)):
        tree.add_text(text.replace("\r\n", "\n").replace("\r", "\n"), file)
    return Library(tree).instantiate(model, overrides, homotopy=homotopy)


def read_library(paths: FilePath | Iterable[FilePath]) -> "Library":
    """Parses files, and folders with or without `package.mo`."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    own, folders = split_paths(given)
    return read_sources(own, folders, isinstance(paths, Trusted))


def split_paths(paths: Iterable[FilePath]) -> tuple[list[Path], list[LibraryFolder]]:
    """The user's own files and folders, and the folders in which to look for libraries."""
    paths = list(paths)
    folders = [each for each in paths if isinstance(each, LibraryFolder)]
    return [Path(each) for each in paths if not isinstance(each, LibraryFolder)], folders


def read_sources(
    sources: Iterable[Path], folders: Iterable[str], allow_external: bool = False
) -> "Library":
    tree = Tree(folders)
    with _room(None):
        for path in sources:
            tree.add_path(path)
    return Library(tree, allow_external)


@contextmanager
def _room(span: Span | None) -> Iterator[None]:
    """Pauses the garbage collector, which would halve the speed, and allows deep nesting."""
    frames = sys.getrecursionlimit()
    sys.setrecursionlimit(max(frames, limits.PYTHON_FRAMES))
    try:
        with paused_collector():
            yield
    except RecursionError:
        message = "the model nests expressions, classes or definitions too deeply"
        raise InputError.at(span, "limit", message) from None
    finally:
        sys.setrecursionlimit(frames)


class Library:
    """Parsed classes, of which any can be instantiated, any number of times."""

    def __init__(self, tree: Tree, allow_external: bool = False) -> None:
        tree.choose_standard_library(built_in=tree.has_export)
        self._tree, self._allow_external = tree, allow_external

    def model_names(self) -> list[str]:
        """The user's models, blocks, classes and optimization classes that are not partial."""
        return list(self._candidates)

    def instantiate(
        self,
        model: str | None = None,
        overrides: Overrides | None = None,
        open_ports: bool = False,
        homotopy: bool = False,
    ) -> Model:
        """`model` is a full name or a unique ending of one, quoted or not."""
        tree, reading = self._tree, Reading(self._allow_external, homotopy)
        if not tree.has_standard_library:
            return self._instantiated(model, overrides, reading, open_ports)
        # An export has the built-in package first; any other model may be written for it.
        failures = []
        for built_in in (tree.has_export, not tree.has_export):
            tree.choose_standard_library(built_in)
            try:
                return self._instantiated(model, overrides, reading, open_ports)
            except InputError as failure:
                failures.append(failure)
                if code_of(failure) not in ("unknown-name", "missing-library", "final"):
                    break
        raise failures[-1] if code_of(failures[0]) == "missing-library" else failures[0]

    def _instantiated(
        self, model: str | None, overrides: Overrides | None, reading: Reading, open_ports: bool
    ) -> Model:
        cls = self.model_class(model)
        definition = cls.definition
        if definition.kind not in _MODELS:
            raise mistyped(f"{cls.name} is a {definition.kind}, not a model", definition.span)
        if "partial" in definition.prefixes:
            raise mistyped(f"{cls.name} is partial, so it can only be extended", definition.span)
        try:
            with _room(definition.span):
                flat = flatten(cls, overrides or {}, reading, open_ports)
        except InputError as failure:
            raise InputError(*failure.diagnostics, *self._libraries_of(cls)) from None
        remarks = self._tree.remarks
        if remarks:
            spans = [flat.span, *(v.span for v in flat.variables.values())]
            files = {span.file for span in spans if span}
            remarks = [each for each in remarks if each.span and each.span.file in files]
        return replace(flat, diagnostics=(*self._libraries_of(cls), *remarks, *flat.diagnostics))

    def has_ports(self, model: str | None) -> bool:
        """Whether the model has connectors of its own, other than single signals."""
        cls = self.model_class(model)
        with _room(cls.definition.span):
            for component in cls.scope.instance.members:
                with suppress(InputError):  # a conditional component may be of any class
                    kind = declared_type(component)
                    if kind.connector and not kind.primitive:
                        return True
        return False

    def _libraries_of(self, cls: Class) -> list[Diagnostic]:
        used = cls.parent.root.classes_used if cls.parent else []
        names = [each.definition.name for each in used if each.definition.span.file != NOWHERE.file]
        versions = self._tree.versions
        return [versions.remark(name) for name in names if name in versions.taken]

    def model_class(self, model: str | None) -> Class:
        """The class that `instantiate` takes, in a new tree of scopes: they cache its values."""
        with _room(None):
            path = self._default(self._top()) if model is None else self._named(model)
            return self._class(self._top(), path)

    def _top(self) -> Scope:
        return Class(self._tree.root, None).scope

    def _definition(self, path: Name) -> Definition | None:
        found: Definition | None = self._tree.root
        for name in path:
            found = found and found.nested(name)
        return found

    @staticmethod
    def _class(top: Scope, path: Name) -> Class:
        return top.descend(path[:-1], None).nested_class(path[-1], None)

    @cached_property
    def _classes(self) -> dict[str, tuple[Definition, Name]]:
        found = {}
        with _room(None):
            for given in self._tree.given:
                start = self._definition(given)
                for definition, path in walk([start] if start else []):
                    for name in list(definition.unread):
                        definition.nested(name)
                    found[".".join(given[:-1] + path)] = definition, given[:-1] + path
        return found

    @cached_property
    def _candidates(self) -> dict[str, tuple[Definition, Name]]:
        return {
            name: (definition, path)
            for name, (definition, path) in self._classes.items()
            if definition.kind in _MODELS and "partial" not in definition.prefixes
            if not any(clause.name == ["ExternalObject"] for clause in definition.bases)
        }

    def _named(self, model: str) -> Name:
        name = flat_name(model).removeprefix(".")
        exact = self._definition(name.split("."))
        own = any(name.partition(".")[0] == each[0] for each in self._tree.given)
        if exact and exact.kind in _MODELS and (own or "." in name):
            return name.split(".")
        ending = [each for each in self._candidates if each == name or each.endswith(f".{name}")]
        if name in ending or len(ending) == 1:
            return self._candidates[name if name in ending else ending[0]][1]
        if ending:
            message = f"{name} could be {listing(ending, _MOST_LISTED)}; give the full name"
            raise InputError.at(None, "which-model", message)
        first = name.partition(".")[0]
        of_library = first in self._tree.versions.taken or first == "Modelica"
        if exact or (of_library and not any(each[0] == first for each in self._tree.given)):
            return name.split(".")
        names = list(self._candidates)
        hint = suggestion(name, names) or suggestion(name, [n.rpartition(".")[2] for n in names])
        known = f"; the files hold {listing(names, _MOST_LISTED)}" if names else ""
        raise InputError.at(None, "unknown-name", f"there is no model {name}{hint or known}")

    def _default(self, top: Scope) -> Name:
        candidates = self._candidates
        if not candidates:
            raise InputError.at(None, "which-model", "the files hold no model")
        names = [name for name, (each, _) in candidates.items() if each.kind == "optimization"]
        if not names:
            used = self._used(top) if len(candidates) > 1 else set()
            names = [name for name, (each, _) in candidates.items() if each not in used]
        if len(names) == 1:
            return candidates[names[0]][1]
        message = f"choose a model with --model: {listing(names or candidates, _MOST_LISTED)}"
        raise InputError.at(None, "which-model", message)

    def _used(self, top: Scope) -> set[Definition]:
        """The classes that another one extends or has a component of."""
        used: set[Definition] = set()
        for definition, path in self._classes.values():
            names = [each.type for each in definition.components.values()]
            names += [clause.name for clause in definition.bases]
            for name in dict.fromkeys(tuple(each) for each in names if isinstance(each, list)):
                with suppress(InputError):
                    found = self._class(top, path).scope.find_class(list(name), None).definition
                    used |= {found} - {definition}
        return used
