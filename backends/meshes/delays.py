"""A signal at an earlier time, as rows on its values at the points of a mesh."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from modelc.backends.meshes.mesh import Mesh, Places
from modelc.ir.evaluate import Array


def earlier_places(mesh: Mesh, lag: float) -> Places:
    """Where the points were a lag ago. Before the start that is the start."""
    return mesh.locate(np.maximum(mesh.times - lag, mesh.edges[0]), ~mesh.is_node)


def overlaps(mesh: Mesh, lag: float) -> tuple[Places, Places, Array]:
    """Gauss points that are exact across the edges of both times: now, earlier, and weights."""
    cuts = np.union1d(mesh.edges, np.minimum(mesh.edges + lag, mesh.edges[-1]))
    nodes, weights = np.polynomial.legendre.leggauss(int(mesh.degrees.max()) + 1)
    halves = np.diff(cuts)[:, None] / 2
    times = (cuts[:-1, None] + halves * (1 + nodes)).ravel()
    earlier = mesh.locate(np.maximum(times - lag, mesh.edges[0]))
    return mesh.locate(times), earlier, (halves * weights).ravel()


def delayed_rows(mesh: Mesh, lag: float, state: bool) -> csr_array:
    """A state is interpolated. Anything else is projected onto each element's polynomial.

    Interpolating an input would let the optimizer put it to work only at the instants that are
    looked up. The projection keeps its integral, and is the same where the elements line up.
    """
    interpolated = mesh.interpolation(earlier_places(mesh, lag), state)
    if state:
        return interpolated
    now, earlier, weights = overlaps(mesh, lag)
    moments = mesh.basis(now, False).T @ diags_array(weights) @ mesh.interpolation(earlier, False)
    inverse = np.divide(1, mesh.weights, np.zeros(mesh.size), where=mesh.is_node)
    rows = csr_array(
        diags_array(inverse) @ moments + diags_array(1.0 * ~mesh.is_node) @ interpolated
    )
    rows.data[np.abs(rows.data) < 1e-11] = 0
    rows.eliminate_zeros()
    return rows
