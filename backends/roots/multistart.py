"""Starting points for a local solver, spread over the whole region."""

import re
from collections.abc import Sequence

import numpy as np

from modelc.backends.roots.sampling import latin_hypercube, place
from modelc.backends.roots.systems import Region
from modelc.ir.evaluate import Array

_SHORTEST_CHAIN = 4


class Multistart:
    """In a chain of like units, independent random values average out and lead to one solution.

    So most starts give like variables, such as `x[1,2]` to `x[50,2]`, one value up to some point
    of the chain and another after it, or join two known solutions there.
    """

    def __init__(self, names: Sequence[str]) -> None:
        families: dict[str, list[int]] = {}
        for k, name in enumerate(names):
            families.setdefault(re.sub(r"\d+", "#", name), []).append(k)
        kinds: dict[tuple[str, ...], int] = {}
        self._kind, self._position = np.zeros(len(names), np.intp), np.zeros(len(names))
        for family, members in families.items():
            numbers = [re.findall(r"\d+", names[k]) for k in members]
            values = [sorted(set(slot), key=int) for slot in zip(*numbers, strict=False)]
            along = max(range(len(values)), key=lambda slot: len(values[slot]), default=0)
            for k, own in zip(members, numbers, strict=True):
                if values and len(values[along]) >= _SHORTEST_CHAIN:
                    self._position[k] = values[along].index(own.pop(along)) / len(values[along])
                self._kind[k] = kinds.setdefault((family, *own), len(kinds))
        self._kinds = len(kinds)
        self.sees_chain = 2 * len(kinds) <= len(names)

    def starts(self, region: Region, count: int, found: Array, rng: "np.random.Generator") -> Array:
        points = place(latin_hypercube(count, len(self._kind), rng), region, rng)
        if len(found) > 1 and not self.sees_chain:
            points[3::4] = _among(found, region, len(points[3::4]), rng)
        if self._kinds == len(self._kind):
            return points
        head, tail = (
            place(latin_hypercube(count, self._kinds, rng)[:, self._kind], region, rng)
            for _ in range(2)
        )
        style = np.arange(count) % 8
        if len(found) > 1:
            joined = np.flatnonzero(style >= 5)
            first = rng.integers(len(found), size=len(joined))
            second = (first + rng.integers(1, len(found), size=len(joined))) % len(found)
            head[joined], tail[joined] = found[first], found[second]
        cut = np.where(style == 2, 1.0, rng.random(count))
        chained = np.where(self._position < cut[:, None], head, tail)
        # Exactly equal values would keep a symmetric system among its symmetric solutions.
        chained += 1e-3 * (points - chained)
        independent = np.isin(style, (0, 1) if self.sees_chain else (0, 1, 3, 7))
        return np.where(independent[:, None], points, chained)


def _among(found: Array, region: Region, count: int, rng: "np.random.Generator") -> Array:
    """Points near known roots, at their spacing: where roots crowd, their basins are small."""
    centres = found[rng.integers(len(found), size=count)]
    spacing = [np.sort((abs(found - x) / region.width).max(axis=1))[1] for x in centres]
    radius = np.array(spacing) * 3 ** rng.uniform(-1, 1, count)
    offsets = radius[:, None] * rng.uniform(-1, 1, centres.shape) * region.width
    return np.asarray(np.clip(centres + offsets, region.lower, region.upper))
