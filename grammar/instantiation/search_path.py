"""Finds installed libraries, and chooses among their versions."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from modelc.ir.diagnostics import InputError

_ENTRY = re.compile(r"([A-Za-z_]\w*)(?: (.+))?")


class LibraryFolder(str):
    """Among the paths of a model, a folder in which to look for libraries: `--library`."""

    __slots__ = ()


class Installed(NamedTuple):
    name: str
    file: Path
    """The library's one file, or its `package.mo`."""
    version: str | None
    """As its folder's name gives it."""

    @property
    def place(self) -> Path:
        return self.file.parent if self.file.name == "package.mo" else self.file


def search_folders(given: Iterable[str]) -> list[Path]:
    """Those given, those of MODELICAPATH, and the one that OpenModelica installs into."""
    folders = [Path(each) for each in given]
    for folder in folders:
        if not os.path.isdir(folder):
            raise InputError.at(None, "file", f"the library folder {folder} does not exist")
    folders += [Path(each) for each in os.environ.get("MODELICAPATH", "").split(os.pathsep) if each]
    home = os.environ.get("APPDATA", "") if os.name == "nt" else os.path.expanduser("~")
    return [*folders, Path(home, ".openmodelica", "libraries")]


def installed_in(folder: Path) -> list[Installed]:
    """The newest version first. A library's own folder stands for it and its neighbours."""
    if os.path.isfile(folder / "package.mo"):
        folder = Path(os.path.abspath(folder))
        return sorted(_entries(folder.parent), key=lambda each: each.place != folder)
    return _entries(folder)


def _entries(folder: Path) -> list[Installed]:
    try:
        names = sorted(os.listdir(folder))
    except OSError:
        return []
    found = []
    for name in names:
        file = folder / name if name.endswith(".mo") else folder / name / "package.mo"
        if (match := _ENTRY.fullmatch(name.removesuffix(".mo"))) and os.path.isfile(file):
            found.append(Installed(match[1], file, match[2]))
    return sorted(found, key=lambda each: (not each.version, numbers(each.version)), reverse=True)


def numbers(version: str | None) -> tuple[int, ...]:
    """`4.0.0+maint.om` as (4, 0, 0), and so is `4`."""
    match = re.match(r"\d{1,9}(\.\d{1,9})*", version or "")
    return (*map(int, match[0].split(".")), 0, 0)[:3] if match else ()


def best_version(
    choices: list[Installed], wanted: str | None, version_of: Callable[[Installed], str | None]
) -> Installed:
    """The first with the wanted version, else with its major version, else the first of all."""
    for length in (3, 1) if wanted and len(choices) > 1 else ():
        for each in choices:
            if numbers(version_of(each))[:length] == numbers(wanted)[:length]:
                return each
    return choices[0]
