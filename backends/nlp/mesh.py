"""Radau collocation on equal elements of the unit interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array

MOST_POINTS = 100
MOST_MESH_POINTS = 1_000_000


@dataclass(frozen=True)
class Mesh:
    """Point 0 is the start; point `1 + e*points + j` is collocation point j of element e."""

    elements: int = 50
    points: int = 3

    def __post_init__(self) -> None:
        if not all(isinstance(n, int | np.integer) and n > 0 for n in (self.elements, self.points)):
            raise InputError.at(None, "usage", "elements and points must be positive whole numbers")
        if self.points > MOST_POINTS or self.size > MOST_MESH_POINTS:
            message = f"a mesh has at most {MOST_MESH_POINTS:,} points, {MOST_POINTS} per element"
            raise InputError.at(None, "limit", message)

    @property
    def size(self) -> int:
        return self.elements * self.points + 1

    @cached_property
    def nodes(self) -> Array:
        """The roots of P(n) - P(n-1), moved to (0, 1]; the last is 1."""
        roots = legendre.legroots([0.0] * (self.points - 1) + [-1.0, 1.0])
        return np.append((np.sort(roots.real)[:-1] + 1) / 2, 1.0)

    @cached_property
    def positions(self) -> Array:
        inside = np.arange(self.elements)[:, None] + self.nodes
        return np.append(0.0, inside.ravel() / self.elements)

    @cached_property
    def instants(self) -> Array:
        """The positions for evaluating `time`: an element ends just before a switch at its end."""
        instants = self.positions.copy()
        instants[self.points : -1 : self.points] -= 1e-12
        return instants

    @cached_property
    def weights(self) -> Array:
        """The quadrature weight of each point; they add up to 1."""
        below = legendre.legval(2 * self.nodes - 1, [0.0] * (self.points - 1) + [1.0])
        inside = self.nodes / (self.points * below) ** 2
        return np.append(0.0, np.tile(inside, self.elements) / self.elements)

    @cached_property
    def slopes(self) -> Array:
        """Takes a state's values at an element's start and nodes to its slopes at the nodes."""
        nodes = np.append(0.0, self.nodes)
        gaps = nodes[:, None] - nodes + np.eye(len(nodes))
        products = gaps.prod(axis=1)
        matrix = products[:, None] / products / gaps
        np.fill_diagonal(matrix, 0)
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        slopes: Array = matrix[1:]
        return slopes

    def interpolation(
        self, position: float, state: bool, after: bool = False
    ) -> tuple[slice, Array]:
        """The points and weights that give a value anywhere.

        A state is continuous. Anything else has a polynomial of one degree less and may jump
        between elements; there it takes the value before the jump, unless `after`.
        """
        scaled = position * self.elements
        if abs(scaled - round(scaled)) < 1e-9:
            scaled = round(scaled)
        if scaled == 0 and not after:
            return slice(0, 1), np.ones(1)
        element = min(int(scaled) if after else int(np.ceil(scaled)) - 1, self.elements - 1)
        nodes = np.append(0.0, self.nodes) if state else self.nodes
        last = (element + 1) * self.points
        return slice(last + 1 - len(nodes), last + 1), _lagrange(nodes, scaled - element)

    def interpolate(
        self, values: Array, positions: Array, state: bool, after: bool = False
    ) -> Array:
        stencils = (self.interpolation(p, state, after) for p in np.clip(positions, 0, 1))
        return np.array([weights @ values[points] for points, weights in stencils])


def _lagrange(nodes: Array, at: float) -> Array:
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    factors = (at - nodes) / gaps
    np.fill_diagonal(factors, 1)
    weights: Array = factors.prod(axis=1)
    return weights
