"""Where each variable at each mesh point lies in the decision vector."""

from collections.abc import Container, Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from modelc.backends.nlp.mesh import Mesh
from modelc.ir.expr import Expr

_ABSENT = -1


class Layout:
    """The free parameters come first, then the variables of one point after those of another.

    A derivative's entry is its state's change over one element. One that is `substituted` has
    no entries after the start: the slope of its state's polynomial stands in for it.
    """

    def __init__(
        self,
        mesh: Mesh,
        varying: Sequence[Expr],
        parameters: Sequence[Expr],
        substituted: Container[Expr],
        holds: Mapping[Expr, int],
        extrapolated: Sequence[Expr],
    ) -> None:
        self.mesh = mesh
        self.slot = {s: k for k, s in enumerate(varying)}
        self._states = {s.name for s in varying if s.order}
        point = np.arange(mesh.size)
        owner = np.repeat(point[:, None], len(varying), axis=1)
        for s, elements in holds.items():
            stretch = elements * mesh.points
            first = (np.maximum(point, 1) - 1) // stretch * stretch
            owner[:, self.slot[s]] = np.where(first, first + 1, 0)
        owns = owner == point[:, None]
        absent = [k for k, s in enumerate(varying) if s in substituted]
        owns[1:, absent] = False
        numbers = np.where(owns, len(parameters) + np.cumsum(owns).reshape(owns.shape) - 1, _ABSENT)
        self.columns = np.take_along_axis(numbers, owner, axis=0)
        """A row for each point and a column for each of `varying`."""
        self.size = len(parameters) + int(owns.sum())
        free = len(varying) + np.arange(len(parameters))
        self.owners = np.append(free, np.nonzero(owns)[1])
        """For each entry, its place in `varying` followed by the free parameters."""

        present = np.flatnonzero(self.columns != _ABSENT)
        shape = self.columns.size, self.size
        direct = csr_array((np.ones(len(present)), (present, self.columns.flat[present])), shape)
        self.selection = direct + self._state_slopes([varying[k] for k in absent])
        """Takes the decision vector to every variable at every point."""
        retained = [s for s in varying if s.order and s not in substituted]
        slots = np.array([self.slot[s] for s in retained], dtype=int)
        rows = (point[1:, None] * len(varying) + slots).ravel()
        collocation = (self._state_slopes(retained) - direct)[rows]
        starts = [self.value_at(s, 0, after=True) - self.value_at(s, 0) for s in extrapolated]
        self.linear = csr_array(vstack([collocation, *starts]))
        """The collocation equations, and each input's extrapolation to the start: all zero."""

    def _state_slopes(self, derivatives: Sequence[Expr]) -> csr_array:
        """In the rows of these derivatives, the slopes of their states' polynomials."""
        mesh, width = self.mesh, len(self.slot)
        state_of = {s.name: k for s, k in self.slot.items() if not s.order}
        own = np.array([self.slot[s] for s in derivatives], dtype=int)
        states = np.array([state_of[s.name] for s in derivatives], dtype=int)
        start = mesh.points * np.arange(mesh.elements)[:, None, None, None]
        node, other = np.arange(mesh.points)[:, None, None], np.arange(mesh.points + 1)[:, None]
        rows, columns, factors = np.broadcast_arrays(
            (start + 1 + node) * width + own,
            self.columns[start + other, states],
            mesh.slopes[:, :, None],
        )
        places = rows.ravel(), columns.ravel()
        return csr_array(coo_array((factors.ravel(), places), (self.columns.size, self.size)))

    def is_state(self, s: Expr) -> bool:
        return not s.order and s.name in self._states

    def value_at(self, s: Expr, position: float, after: bool = False) -> csr_array:
        """The row that interpolates a variable."""
        points, weights = self.mesh.interpolation(position, self.is_state(s), after)
        rows = np.arange(points.start, points.stop) * len(self.slot) + self.slot[s]
        return csr_array(csr_array(weights[None, :]) @ self.selection[rows])
