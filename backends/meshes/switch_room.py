"""How far a switching time may move in one run, and the mesh on which it can go further."""

from dataclasses import replace

import numpy as np

from modelc.backends.meshes.mesh import Mesh

YIELD = 0.45
"""A switching time takes at most this share of the element beside it."""
_PRESSED = 0.999 * YIELD
_WIDENING = 3


def with_room(start: Mesh, end: Mesh) -> Mesh | None:
    """The elements give way where a run has taken a switching time as far as it could.

    None if it has taken none so far, or if the edges in the way must stay.
    """
    switches = [k for k, e in zip(end.anchors, end.ends, strict=True) if e.moves and e.switching]
    walls = np.union1d(np.flatnonzero(end.without_free_ends().fixed_edges), switches).astype(int)
    edges = end.edges.copy()
    for k in switches:
        moved = end.edges[k] - start.edges[k]
        side = 1 if moved > 0 else -1
        length = abs(start.edges[k + side] - start.edges[k])
        wall = walls[np.searchsorted(walls, k) + side]
        if abs(moved) >= _PRESSED * length and wall != k + side:
            between = np.arange(k + side, wall, side)
            room = edges[wall] - edges[k + side]
            share = min(_WIDENING * moved / room, 1 / 2)
            edges[between] += share * (edges[wall] - edges[between])
    if np.array_equal(edges, end.edges):
        return None
    ends = (e._replace(time=float(edges[k])) for k, e in zip(end.anchors, end.ends, strict=True))
    return replace(end, edges=edges, ends=tuple(ends))
