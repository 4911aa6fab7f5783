"""Moves an optimum earlier in time on its own mesh, as the start of a controller's next step."""

from collections.abc import Mapping

import numpy as np

from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.layout import ABSENT
from modelc.ir.evaluate import Array


class Shift:
    """Each point takes the values of the node that is nearest to its time plus the shift.

    The points that have none keep their own, since the end of a plan looks alike in every step.
    """

    def __init__(self, collocation: Collocation, share: float) -> None:
        """`share` is of the horizon."""
        mesh, layout, functions = collocation.mesh, collocation.layout, collocation.functions
        nodes, own = np.flatnonzero(mesh.is_node), np.arange(mesh.size)
        later = mesh.times + share * mesh.horizon
        nearest = np.rint(np.interp(later, mesh.times[nodes], np.arange(len(nodes)))).astype(int)
        moves = (later <= mesh.edges[-1] + 1e-9 * mesh.horizon) & (mesh.is_node | (share > 0))
        self.points = points = np.where(moves, nodes[nearest], own)
        """For each point, the one whose values it takes."""

        targets, sources = layout.columns, layout.columns[points]
        both = (targets != ABSENT) & (sources != ABSENT)
        self._entries, self._stretch = np.arange(layout.size), np.ones(layout.size)
        self._entries[targets[both]] = sources[both]
        ratios = np.ones(targets.shape)
        ratios[:, : len(functions.derivatives)] = (mesh.point_lengths / mesh.point_lengths[points])[
            :, None
        ]
        self._stretch[targets[both]] = ratios[both]

        # An opening's multipliers stand for no stretch of time, so they stay where they are.
        points = np.where(mesh.is_node, points, own)
        opening = layout.columns[~mesh.is_node]
        self._bounds = self._entries.copy()
        self._bounds[opening[opening != ABSENT]] = opening[opening != ABSENT]
        self._rows = np.arange(collocation.nlp.counts["constraints"])
        path = self._rows[: mesh.size * len(functions.along)].reshape(mesh.size, -1)
        path[:] = path[points]
        linear = self._rows[collocation.site_rows :][: len(nodes) * len(layout.retained)]
        linear[:] = linear.reshape(len(nodes), -1)[np.searchsorted(nodes, points[nodes])].ravel()

    def __call__(
        self, x: Array, multipliers: Mapping[str, Array], scaling: Scaling
    ) -> tuple[Array, dict[str, Array]]:
        """It takes CasADi's vectors too."""
        factors = np.ones(len(self._rows))
        factors[: len(scaling.rows)] = scaling.rows
        on_rows = (multipliers["lam_g0"] * factors)[self._rows] / factors
        on_bounds = multipliers["lam_x0"][self._bounds]
        return x[self._entries] * self._stretch, {"lam_x0": on_bounds, "lam_g0": on_rows}
