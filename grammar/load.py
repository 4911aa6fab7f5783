"""The front end's entry points: files or text in, a flat Model out."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

from modelc.grammar import limits
from modelc.grammar.errors import mistyped
from modelc.grammar.flattening.flatten import flatten
from modelc.grammar.instantiation.library import Tree, walk
from modelc.grammar.instantiation.overrides import flat_name
from modelc.grammar.instantiation.scopes import Class, Scope
from modelc.grammar.syntax.tree import Definition, Name
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError, Span, listing, suggestion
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
) -> Model:
    return read_library(paths).instantiate(model, overrides)


@paused_collector()
def load_text(
    text: str, model: str | None = None, overrides: Overrides | None = None, file: str = "<text>"
) -> Model:
    tree = Tree()
    with _room(Span(file, 1, 1)):
        tree.add_text(text.replace("\r\n", "\n").replace("\r", "\n"), file)
    return Library(tree).instantiate(model, overrides)


def read_library(paths: FilePath | Iterable[FilePath]) -> "Library":
    """Parses files, and folders with or without `package.mo`."""
    tree = Tree()
    with _room(None):
        for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
            tree.add_path(Path(path))
    return Library(tree)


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

    def __init__(self, tree: Tree) -> None:
        tree.add_built_in()
        self._tree = tree

    def model_names(self) -> list[str]:
        """The user's models, blocks, classes and optimization classes that are not partial."""
        return list(self._candidates)

    def instantiate(self, model: str | None = None, overrides: Overrides | None = None) -> Model:
        """`model` is a full name or a unique ending of one, quoted or not."""
        cls = self.model_class(model)
        definition = cls.definition
        if definition.kind not in _MODELS:
            raise mistyped(f"{cls.name} is a {definition.kind}, not a model", definition.span)
        if "partial" in definition.prefixes:
            raise mistyped(f"{cls.name} is partial, so it can only be extended", definition.span)
        with _room(definition.span):
            return flatten(cls, overrides or {})

    def model_class(self, model: str | None) -> Class:
        """The class that `instantiate` takes, in a new tree of scopes: they cache its values."""
        top = Class(self._tree.root, None).scope
        with _room(None):
            return self._class(top, self._default(top) if model is None else self._named(model))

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
        if exact and exact.kind in _MODELS:
            return name.split(".")
        ending = [each for each in self._candidates if each == name or each.endswith(f".{name}")]
        if name in ending or len(ending) == 1:
            return self._candidates[name if name in ending else ending[0]][1]
        if ending:
            message = f"{name} could be {listing(ending, _MOST_LISTED)}; give the full name"
            raise InputError.at(None, "which-model", message)
        if exact:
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
