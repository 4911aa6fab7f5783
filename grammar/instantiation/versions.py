"""Chooses the versions of all libraries together, from every `uses` that bears on them."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from modelc.grammar.instantiation.search_path import Installed, best_version, numbers
from modelc.grammar.syntax.tree import Argument, Definition
from modelc.ir.diagnostics import Diagnostic, InputError, listing, note, warning

_MOST_ROUNDS = 20
"""Versions that ask for each other in a circle may never settle."""


class Wish(NamedTuple):
    library: str
    version: str | None
    asker: str
    own: bool
    """Whether a class of the user's has it."""


def wishes_of(definition: Definition, own: bool) -> list[Wish]:
    uses = definition.annotation.find("uses")
    return [
        Wish(each.name[0], each.modification.text("version"), definition.name, own)
        for each in (uses.arguments if uses else ())
        if isinstance(each, Argument)
    ]


class Versions:
    """The user's wish wins over a library's, and among equals that for the newest version."""

    def __init__(
        self, installed: Mapping[str, list[Installed]], read: Callable[[Installed], Definition]
    ) -> None:
        self._installed, self._read = installed, read
        self.own: list[Wish] = []
        self.implied: dict[str, str] = {}
        """Versions that the user's text suggests, for want of a wish."""
        self.taken: dict[str, Installed] = {}
        self._foreseen: dict[str, Installed] = {}

    def take(self, name: str, named: Iterable[str]) -> Definition:
        """The libraries that are `named` in the user's text have their say before they are met."""
        if name not in self.taken:
            if len(self._installed[name]) > 1:
                self._foreseen = self._resolved({name, *named})
            self.taken[name] = self._foreseen.get(name, self._installed[name][0])
        return self._read(self.taken[name])

    def remark(self, name: str) -> Diagnostic:
        """Which one is taken. It warns of wishes that conflict, or want another major version."""
        version = self._version(self.taken[name])
        message = f"{name}{f' {version}' if version else ''} is taken from {self.taken[name].place}"
        wishes = _about(name, self._wishes(self._foreseen | self.taken))
        # What it brings along, as the standard library does its services, only echoes its version.
        parts = {each.library for each in wishes_of(self._read(self.taken[name]), own=False)}
        wishes = [each for each in wishes if each.own or each.asker not in parts]
        unmet = [each for each in wishes if version and numbers(each.version) != numbers(version)]
        if not unmet:
            return note("library", message)
        asked = listing(sorted({f"{each.asker} asks for version {each.version}" for each in unmet}))
        conflict = len({numbers(each.version) for each in wishes}) > 1
        serious = conflict or numbers(unmet[0].version)[:1] != numbers(version)[:1]
        return (warning if serious else note)("library", f"{message}, but {asked}")

    def _resolved(self, named: set[str]) -> dict[str, Installed]:
        chosen = dict(self.taken)
        for _ in range(_MOST_ROUNDS):
            wishes, before = self._wishes(chosen), chosen
            needed = (named | {each.library for each in wishes}) & self._installed.keys()
            chosen = {name: self._best(name, wishes) for name in sorted(needed)} | self.taken
            if chosen == before:
                break
        return chosen

    def _wishes(self, libraries: dict[str, Installed]) -> list[Wish]:
        found = list(self.own)
        for library in libraries.values():
            with suppress(InputError):  # it is reported if the model comes to need that library
                found += wishes_of(self._read(library), own=False)
        return found

    def _best(self, name: str, wishes: list[Wish]) -> Installed:
        ranked = sorted(_about(name, wishes), key=lambda each: (each.own, numbers(each.version)))
        wanted = ranked[-1].version if ranked else self.implied.get(name)
        return best_version(self._installed[name], wanted, self._version)

    def _version(self, library: Installed) -> str | None:
        with suppress(InputError):
            return library.version or self._read(library).annotation.text("version")
        return None


def _about(name: str, wishes: list[Wish]) -> list[Wish]:
    return [each for each in wishes if each.library == name and each.version]
