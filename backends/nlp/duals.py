"""An optimum's multipliers in the model's units, which mean the same on any mesh and scales."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from modelc.backends.meshes.mesh import Mesh
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.layout import ABSENT
from modelc.ir.evaluate import Array


class Duals(NamedTuple):
    """The tables have a row for each point of the mesh."""

    mesh: Mesh
    along: Array
    once: Array
    bounds: Array
    """Of `varying`: positive at an upper bound, and negative at a lower one."""
    free: Array
    collocation: Array
    """Of the equations for `derivatives`; zero where one is substituted."""

    @classmethod
    def of(
        cls, nlp: Collocation, mesh: Mesh, scaling: Scaling, multipliers: Mapping[str, Array]
    ) -> "Duals":
        """`mesh` is the NLP's, as it has moved."""
        functions, layout = nlp.functions, nlp.layout
        on_rows = multipliers["lam_g0"] / scaling.cost
        on_bounds = multipliers["lam_x0"] / scaling.cost / scaling.variables[layout.owners]
        rows, path = on_rows[: nlp.site_rows] * scaling.rows, mesh.size * len(functions.along)
        along = rows[:path].reshape(mesh.size, -1)
        along[:, functions.stretched] *= mesh.point_lengths[:, None]
        columns, weights = layout.columns, np.where(mesh.is_node, mesh.weights, 1e-300)[:, None]
        present, shares = columns != ABSENT, np.broadcast_to(weights, columns.shape)
        totals = np.bincount(columns[present], shares[present], layout.size)
        bounds = np.where(present, on_bounds[columns] * (shares / totals[columns]), 0)
        slots = [layout.slot[s] for s in layout.retained]
        collocation = np.zeros((mesh.size, len(functions.derivatives)))
        linear = on_rows[nlp.site_rows :][: mesh.is_node.sum() * len(slots)]
        collocation[np.flatnonzero(mesh.is_node)[:, None], slots] = (
            linear.reshape(mesh.is_node.sum(), -1) / scaling.variables[slots]
        )
        once = rows[path : path + len(functions.once)]
        return cls(mesh, along, once, bounds, on_bounds[: len(functions.free)], collocation)

    def scaled(self, nlp: Collocation, scaling: Scaling) -> dict[str, Array]:
        """As IPOPT takes them, for an NLP of the same functions on any mesh."""
        functions, layout, mesh = nlp.functions, nlp.layout, nlp.mesh
        smooth, lumps = self._transfers(mesh)
        equal = [getattr(r, "relation", "=") == "=" for r in functions.along]
        along = np.where(equal, smooth @ self.along, lumps @ self.along)
        along[:, functions.stretched] /= mesh.point_lengths[:, None]
        rows = np.concatenate([along.ravel(), self.once])
        slots = [layout.slot[s] for s in layout.retained]
        rates = smooth @ (self.collocation[:, slots] * self.mesh.point_lengths[:, None])
        linear = (rates / mesh.point_lengths[:, None] * scaling.variables[slots])[mesh.is_node]
        on_rows = np.zeros(nlp.nlp.counts["constraints"])
        on_rows[: len(rows)] = rows / scaling.rows[: len(rows)]
        on_rows[nlp.site_rows :][: linear.size] = linear.ravel()
        present = layout.columns != ABSENT
        on_bounds = np.zeros(layout.size)
        np.add.at(on_bounds, layout.columns[present], (lumps @ self.bounds)[present])
        on_bounds[: len(self.free)] = self.free
        on_bounds *= scaling.variables[layout.owners]
        return {"lam_x0": on_bounds * scaling.cost, "lam_g0": on_rows * scaling.cost}

    def _transfers(self, mesh: Mesh) -> tuple[csr_array, csr_array]:
        """To another mesh: for a smooth density, and for lumps, which keep sign and sum."""
        old = self.mesh
        times = np.interp(mesh.times, mesh.edges[[0, -1]], old.edges[[0, -1]])
        density = np.divide(1, old.weights, np.zeros(old.size), where=old.is_node)
        basis = old.basis(old.locate(times, ~mesh.is_node), False)
        smooth = basis.multiply(density).multiply(mesh.weights[:, None])
        ours, theirs = (np.cumsum(each.weights) / each.horizon for each in (old, mesh))
        cuts = np.union1d(ours, theirs)
        middles = (cuts[:-1] + cuts[1:]) / 2
        rows, columns = (
            np.minimum(np.searchsorted(c, middles), len(c) - 1) for c in (theirs, ours)
        )
        shares = np.diff(cuts) * old.horizon * density[columns]
        lumps = csr_array((shares, (rows, columns)), (mesh.size, old.size))
        start = csr_array(([1.0], ([0], [0])), lumps.shape)
        return csr_array(smooth + start), csr_array(lumps + start)
