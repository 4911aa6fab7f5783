"""Finds the models in many files and folders, so that a broken one spoils only itself."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from modelc.grammar.instantiation.library import Tree
from modelc.grammar.load import Library, Overrides, read_sources
from modelc.ir.diagnostics import InputError
from modelc.ir.files import read_text
from modelc.ir.model import Model

_SUFFIXES = (".mo", ".mop", ".bmo")
_PACKAGE_FILES = ("package.mo", "package.mop")
Reader = Callable[[Iterable[Path]], Library]


class Loaded(NamedTuple):
    model: Model
    library: Library
    name: str | None
    """As it was asked for."""
    open_ports: bool = False

    @classmethod
    def of(cls, library: Library, name: str | None, overrides: Overrides | None) -> "Loaded":
        """A component that asserts that it is connected gets its neighbours at once."""
        try:
            return cls(library.instantiate(name, overrides), library, name)
        except InputError as failure:
            if failure.diagnostics[0].code != "assertion" or not library.has_ports(name):
                raise
        return cls(library.instantiate(name, overrides, open_ports=True), library, name, True)


class Candidate(NamedTuple):
    name: str
    file: str
    load: Callable[[], Loaded]
    """Raises whatever is wrong with the model or its file."""


def sources_in(paths: Sequence[Path]) -> list[Path]:
    """The files and package folders that are given or lie below a folder given, each once."""
    found: dict[str, Path] = {}
    for path in paths:
        if path.name in _PACKAGE_FILES and path.is_file():
            path = path.parent
        # An empty folder is passed on, to be refused when it is read.
        for source in (_below(path, whole_packages=True) if path.is_dir() else []) or [path]:
            found.setdefault(os.path.realpath(source), source)
    packages = [real for real, source in found.items() if _is_package(source)]
    return [
        source
        for real, source in found.items()
        if not any(real.startswith(package + os.sep) for package in packages)
    ]


def _is_package(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in _PACKAGE_FILES)


def _below(top: Path, whole_packages: bool) -> list[Path]:
    found: list[Path] = []
    closed: list[OSError] = []
    for folder, folders, files in os.walk(top, onerror=closed.append):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        if whole_packages and _is_package(Path(folder)):
            found.append(Path(folder))
            folders.clear()
        else:
            shown = (name for name in sorted(files) if not name.startswith("."))
            found += [Path(folder, name) for name in shown if name.endswith(_SUFFIXES)]
    return found + [Path(failure.filename) for failure in closed]  # reading them will say why


def covers(model: Model, sources: Sequence[Path]) -> bool:
    """Whether each source that holds models has a part in this one."""
    spans = [model.span, *(e.span for e in model.equations)]
    spans += [v.span for v in model.variables.values()]
    used = {Path(os.path.realpath(file)) for file in {span.file for span in spans if span}}
    return all(
        any(file.is_relative_to(os.path.realpath(source)) for file in used)
        or not read_sources([source], ()).model_names()
        for source in sources
    )


class Collection:
    """Each source is read by itself, and with the others only if it lacks a name."""

    def __init__(self, sources: Sequence[Path], read: Reader, overrides: Overrides | None) -> None:
        self._sources, self._read, self._overrides = sources, read, overrides
        self._unreadable: set[Path] = set()
        self._joint: tuple[Library, list[Path]] | None = None

    def candidates(self, every_model: bool) -> Iterator[Candidate]:
        """Every model, or of each source the one that needs no `--model`."""
        for source in self._sources:
            library = None
            try:
                library = self._read([source])
                names = library.model_names()
            except InputError as failure:
                self._unreadable.add(source)
                if library and every_model and source.is_dir():
                    yield from self._file_by_file(source, library)
                else:
                    yield Candidate(str(source), str(source), partial(_fail, failure))
                continue
            for name in names if every_model or len(names) < 2 else [None]:
                load = partial(self._load, source, library, name)
                yield Candidate(name or str(source), str(source), load)

    def _file_by_file(self, package: Path, library: Library) -> Iterator[Candidate]:
        for file in _below(package, whole_packages=False):
            try:
                tree = Tree()
                tree.add_text(read_text(file), str(file))
                names = Library(tree).model_names()
            except InputError as failure:
                yield Candidate(str(file), str(file), partial(_fail, failure))
                continue
            for name in names:
                yield Candidate(name, str(file), partial(self._load, package, library, name))

    def _load(self, source: Path, library: Library, name: str | None) -> Loaded:
        try:
            return Loaded.of(library, name, self._overrides)
        except InputError as failure:
            may_lie_elsewhere = len(self._sources) > 1 and source.suffix != ".bmo"
            if not (name and may_lie_elsewhere and failure.diagnostics[0].code == "unknown-name"):
                raise
        library = self._with_the_others(source)
        return Loaded.of(library, name, self._overrides)

    def _with_the_others(self, own: Path) -> Library:
        """Without those that cannot be read, or that define a name a second time."""
        if self._joint and own in self._joint[1]:
            return self._joint[0]
        sources = [own, *(s for s in self._sources if s != own and s not in self._unreadable)]
        while True:
            taken: list[Path] = []
            try:
                self._joint = self._read(_noting(sources, taken)), sources
                return self._joint[0]
            except InputError:
                if not taken or taken[-1] == own:
                    raise
                sources.remove(taken[-1])


def _noting(sources: list[Path], taken: list[Path]) -> Iterator[Path]:
    for source in sources:
        taken.append(source)
        yield source


def _fail(failure: InputError) -> Loaded:
    raise failure
