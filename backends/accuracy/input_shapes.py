"""Reads an optimal input's values at the nodes: what it lacks, where it jumps, where it rings."""

import numpy as np

from modelc.backends.meshes import radau
from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mask, Mesh, Places
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr

_LEAST_JUMP = 0.03
"""Of the input's size."""
_FLANK = 0.2
"""A jump stands out if the steps beside it are below this share of it."""
_WIDEST_JUMP = 3
"""In steps from one node to the next."""


def leading_coefficients(mesh: Mesh, values: Array, state: bool) -> Array:
    """The two highest Legendre coefficients of each element, along a new first axis."""
    found = np.empty((2, mesh.elements, *values.shape[1:]))
    for degree, elements, nodes in mesh.by_degree:
        points = np.hstack([nodes[:, :1] - 1, nodes]) if state else nodes
        matrix = radau.leading_coefficients(degree, state)
        found[:, elements] = np.tensordot(matrix, values[points], (1, 1))
    return found


def constant_elements(mesh: Mesh, s: Expr) -> Mask:
    return np.asarray((mesh.degrees == 1) | mesh.flat.get(s, False))


def uncertainty(solution: Curves, s: Expr, fine: Mesh) -> Array:
    """At the points of the `raised` mesh: the next term of the input's series."""
    mesh, signal = solution.mesh, solution.values[s]
    elements, shares = fine.places
    each = np.arange(mesh.elements)
    starts = mesh.read(Places(each, np.zeros(mesh.elements)), False, signal)
    jumps = np.append(0, signal[mesh.last[:-1]] - starts[1:])
    lower, highest = np.abs(leading_coefficients(mesh, signal, False))
    # The polynomial misses its neighbour by about that term, unless the input truly jumps.
    term = np.sign(jumps) * np.minimum(np.abs(jumps), 2 * highest)
    alone = mesh.anchors[:-1]
    term[alone] = (highest**2 / np.maximum(np.maximum(lower, highest), 1e-300))[alone]
    shapes = np.empty(fine.size)
    for degree, _, nodes in fine.by_degree:
        shapes[nodes], shapes[nodes[:, 0] - 1] = radau.next_term(degree - 1), 1
    curved = term[elements] * shapes

    means = mesh.per_element(signal * mesh.unit_weights)
    left, right = (
        means - np.append(means[0], signal[mesh.last[:-1]]),
        np.append(starts[1:], 0) - means,
    )
    left[alone], right[mesh.anchors[1:] - 1] = right[alone], left[mesh.anchors[1:] - 1]
    left[-1] *= mesh.elements > 1
    least = np.minimum(2 * np.minimum(np.abs(left), np.abs(right)), np.abs(left + right) / 2)
    slopes = np.where(left * right > 0, np.sign(left) * least, 0)
    return np.where(constant_elements(mesh, s)[elements], slopes[elements] * (shares - 0.5), curved)


def zigzag(mesh: Mesh, signal: Array) -> Array:
    """How far the input goes back and forth in each element, from the node before it on."""
    steps = np.zeros(mesh.size)
    steps[mesh.is_node] = np.diff(signal[mesh.is_node], prepend=signal[mesh.first[0]])
    steps[mesh.first[mesh.anchors[:-1]]] = 0
    return (mesh.per_element(np.abs(steps)) - np.abs(mesh.per_element(steps))) / 2


def jump_times(mesh: Mesh, signal: Array, s: Expr, size: float) -> Array:
    """Where a sharp step would have the same integral as each steep stretch of the input.

    Each node stands for a cell as wide as its weight, and a constant element for one cell.
    """
    cells = mesh.is_node & ~constant_elements(mesh, s)[mesh.places.elements]
    cells[mesh.last] = True
    values = signal[cells]
    edges = mesh.edges[0] + np.append(0, np.cumsum(mesh.weights)[cells])
    steps = np.diff(values)
    found, taken = [], np.zeros(len(steps), bool)
    for k in np.argsort(-np.abs(steps), kind="stable").tolist():
        if abs(steps[k]) < _LEAST_JUMP * size / 2:
            break
        if not taken[k] and (window := _steep_window(steps, k, _LEAST_JUMP * size)):
            first, last = window
            taken[max(first - 1, 0) : last + 1] = True
            shares = (values[first + 1 : last] - values[last]) / (values[first] - values[last])
            found.append(edges[first + 1] + np.diff(edges[first + 1 : last + 1]) @ shares)
    return np.array(found)


def _steep_window(steps: Array, k: int, least: float) -> tuple[int, int] | None:
    """The steps round this one that make up a jump, if quiet ones lie on both sides."""
    first, last = k, k + 1
    while True:
        sides = [steps[j] / steps[k] if 0 <= j < len(steps) else 0 for j in (first - 1, last)]
        beyond = [steps[j] / steps[k] if 0 <= j < len(steps) else 0 for j in (first - 2, last + 1)]
        # A step belongs to the jump if it goes the same way, and far faster than the next.
        gains = [side * (side > 3 * abs(next_)) for side, next_ in zip(sides, beyond, strict=True)]
        if max(gains) < 1e-5 or last - first == _WIDEST_JUMP:
            break
        first, last = (first - 1, last) if gains[0] > gains[1] else (first, last + 1)
    total = steps[first:last].sum()
    quiet = max(map(abs, sides)) * abs(steps[k]) < _FLANK * abs(total)
    inside = first > 0 and last < len(steps)
    return (first, last) if quiet and inside and abs(total) >= least else None
