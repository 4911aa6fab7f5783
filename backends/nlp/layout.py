"""Where each variable at each mesh point lies in the decision vector."""

from collections.abc import Container, Sequence

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from modelc.backends.meshes.mesh import Indices, Mesh, Places
from modelc.ir.build import symbol
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME

ABSENT = -1


class Layout:
    """The free parameters and moving ends come first, then one point's variables after another's.

    A derivative's entry is its state's change over one element. One that is `substituted` has
    entries at openings only: elsewhere the slope of its state's polynomial stands in for it.
    """

    def __init__(
        self,
        mesh: Mesh,
        varying: Sequence[Expr],
        parameters: Sequence[Expr],
        substituted: Container[Expr],
        extrapolated: Sequence[Expr],
    ) -> None:
        self.mesh = mesh
        self.slot = {s: k for k, s in enumerate(varying)}
        self.states = set(_integrals(varying))
        inner = np.flatnonzero([end.moves for end in mesh.ends[1:-1]]) + 1
        self.end_columns = np.full(len(mesh.ends), ABSENT)
        """For each end that the NLP decides, its entry."""
        self.end_columns[inner] = len(parameters) + np.arange(len(inner))
        for k, s in ((0, START_TIME), (-1, FINAL_TIME)):
            self.end_columns[k] = parameters.index(s) if s in parameters else ABSENT
        self.shared = len(parameters) + len(inner)

        point, openings = np.arange(mesh.size), np.flatnonzero(~mesh.is_node)
        owner = np.repeat(point[:, None], len(varying), axis=1)
        owner[openings[1:, None], [self.slot[s] for s in self.states]] -= 1
        for s in (*mesh.holds, *mesh.flat):
            owner[:, self.slot[s]] = mesh.constant_from(s)
        owns = owner == point[:, None]
        absent = [k for k, s in enumerate(varying) if s in substituted]
        owns[point[mesh.is_node, None], absent] = False
        numbers = np.where(owns, self.shared + np.cumsum(owns).reshape(owns.shape) - 1, ABSENT)
        self.columns = np.take_along_axis(numbers, owner, axis=0)
        """A row for each point and a column for each of `varying`."""
        self.size = self.shared + int(owns.sum())
        first = len(varying) + np.minimum(np.arange(self.shared), len(parameters))
        self.owners = np.append(first, np.nonzero(owns)[1])
        """For each entry, its place in `varying` followed by the free parameters and time."""

        present = np.flatnonzero(self.columns != ABSENT)
        shape = self.columns.size, self.size
        direct = csr_array((np.ones(len(present)), (present, self.columns.flat[present])), shape)
        self.selection = direct + self._state_slopes([varying[k] for k in absent])
        """Takes the decision vector to every variable at every point."""
        self.retained = [s for s in varying if s.order and s not in substituted]
        slots = np.array([self.slot[s] for s in self.retained], dtype=int)
        rows = (point[mesh.is_node, None] * len(varying) + slots).ravel()
        collocation = (self._state_slopes(self.retained) - direct)[rows]
        starts = [self._extrapolation(s, openings) for s in extrapolated]
        self.linear = csr_array(vstack([collocation, *starts]))
        """The collocation equations, and each input's extrapolation to the openings: all zero."""

    def _state_slopes(self, derivatives: Sequence[Expr]) -> csr_array:
        """In the rows of these derivatives, the slopes of their states' polynomials."""
        slopes, width = self.mesh.slopes.tocoo(), len(self.slot)
        own = np.array([self.slot[s] for s in derivatives], dtype=int)
        states = np.array([self.slot[s] for s in _integrals(derivatives)], dtype=int)
        rows = slopes.row[:, None].astype(np.int64) * width + own
        columns = self.columns[slopes.col[:, None], states]
        entries = np.repeat(slopes.data, len(own)), (rows.ravel(), columns.ravel())
        return csr_array(coo_array(entries, (self.columns.size, self.size)))

    def _extrapolation(self, s: Expr, openings: Indices) -> csr_array:
        mesh, columns = self.mesh, self.columns[:, self.slot[s]]
        elements, shares = mesh.places
        own = openings[columns[openings] != columns[mesh.first[elements[openings]]]]
        polynomial = mesh.basis(Places(elements[own], shares[own]), False)
        return self.of(s, polynomial) - self.selection[own * len(self.slot) + self.slot[s]]

    def of(self, s: Expr, weights: csr_array) -> csr_array:
        """Rows on the decision vector, from rows on one variable's values at the points."""
        points = np.arange(self.mesh.size)
        return csr_array(weights @ self.selection[points * len(self.slot) + self.slot[s]])

    def of_ends(self, weights: csr_array) -> csr_array:
        """The same from rows on the times of the ends. Those that are fixed drop out."""
        moving = np.flatnonzero(self.end_columns != ABSENT)
        entries = np.ones(len(moving)), (moving, self.end_columns[moving])
        found = csr_array(weights @ csr_array(entries, (len(self.end_columns), self.size)))
        found.eliminate_zeros()
        return found

    def entries(self, columns: Indices) -> csr_array:
        """Rows that pick these entries."""
        return csr_array(
            (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), self.size)
        )


def _integrals(symbols: Sequence[Expr]) -> list[Expr]:
    return [symbol(s.name) for s in symbols if s.order]
