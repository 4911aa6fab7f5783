"""Union-find, for connection sets."""

from collections.abc import Hashable
from typing import Generic, TypeVar

Member = TypeVar("Member", bound=Hashable)


class Sets(Generic[Member]):
    def __init__(self) -> None:
        self._parent: dict[Member, Member] = {}

    def __contains__(self, member: Member) -> bool:
        return member in self._parent

    def root(self, member: Member) -> Member:
        parent = self._parent
        while (above := parent.get(member, member)) != member:
            parent[member] = parent[above]
            member = parent[member]
        return member

    def join(self, a: Member, b: Member) -> bool:
        """Whether they were apart."""
        first, second = (self.root(self._parent.setdefault(each, each)) for each in (a, b))
        self._parent[second] = first
        return first != second

    def groups(self) -> list[list[Member]]:
        """In the order in which their members were first joined."""
        found: dict[Member, list[Member]] = {}
        for member in list(self._parent):
            found.setdefault(self.root(member), []).append(member)
        return list(found.values())
