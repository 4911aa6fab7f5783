"""Union-find in which each member equals the root of its set, or the root's negative."""

from collections.abc import Hashable
from typing import Generic, TypeVar

Member = TypeVar("Member", bound=Hashable)


class SignedSets(Generic[Member]):
    def __init__(self) -> None:
        self._parent: dict[Member, tuple[Member, int]] = {}

    def find(self, member: Member) -> tuple[Member, int]:
        """The root of its set, and its sign against that."""
        path = []
        while member in self._parent:
            path.append(member)
            member = self._parent[member][0]
        sign = 1
        for step in reversed(path):
            sign *= self._parent[step][1]
            self._parent[step] = member, sign
        return member, sign

    def attach(self, root: Member, other_root: Member, sign: int) -> None:
        """Record `root = sign*other_root`. The latter stays a root."""
        self._parent[root] = other_root, sign

    def attached(self) -> list[Member]:
        """The members that are not roots."""
        return list(self._parent)
