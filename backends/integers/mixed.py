"""An NLP in which some entries stand for whole numbers, with the rules on those.

A schedule is one vector of whole numbers: each decision's value in each of its intervals.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from modelc.backends.integers.automaton import Automaton
from modelc.backends.meshes.mesh import Indices
from modelc.backends.nlp.assembly import Nlp
from modelc.ir.evaluate import Array
from modelc.ir.frozen import frozen


class Steps(NamedTuple):
    """The NLP's whole entries: `shift` plus how far the owner is above `base`, up to `top`."""

    columns: Indices
    owners: Indices
    base: Indices
    top: Indices
    shift: Indices


class Machine(NamedTuple):
    automaton: Automaton
    places: Indices
    """In the schedule: a row for each of its intervals, and a column for each decision."""
    outputs: Indices
    """The same in the NLP, for its outputs."""


class Products(NamedTuple):
    """Entries of the NLP: each result is its step times its factor, which has these bounds."""

    results: Indices
    steps: Indices
    factors: Indices
    low: Array
    high: Array


@frozen
class Mixed:
    nlp: Nlp
    arguments: Mapping[str, Array]
    scales: Array
    offsets: Array
    """A variable is its offset plus its scale times its entry. The steps are not scaled."""
    steps: Steps
    parts: Sequence[slice]
    """Of the schedule, one for each decision."""
    low: Indices
    high: Indices
    machines: Sequence[Machine]
    products: Sequence[Products]
    inner: Indices
    """The entries of the states inside the elements."""

    def entries(self, schedule: Indices) -> Indices:
        """The values of the steps."""
        _, owners, base, top, shift = self.steps
        return np.asarray(shift + np.clip(schedule[owners] - base, 0, top))

    def levels(self, x: Array) -> Array:
        """The schedule of a point, in fractions if the point is a relaxed one."""
        columns, owners, _, _, shift = self.steps
        return np.asarray(self.low + np.bincount(owners, x[columns] - shift, len(self.low)), float)

    def schedule(self, x: Array) -> Indices:
        return np.asarray(np.rint(self.levels(x)), int)

    def bounds(self, low: Indices, high: Indices) -> tuple[Array, Array] | None:
        """On the NLP's entries, for the schedules between these. None if the rules allow none."""
        lbx, ubx = self.arguments["lbx"].copy(), self.arguments["ubx"].copy()
        low, high, single = low.copy(), high.copy(), np.array_equal(low, high)
        for automaton, places, outputs in self.machines:
            count = places.shape[1]
            if single and (course := automaton.walk(low[places])) is not None:
                least = most = course
            elif not single and (found := automaton.within(low[places], high[places])):
                np.maximum.at(low, places, found[0][:, :count].astype(int))
                np.minimum.at(high, places, found[1][:, :count].astype(int))
                least, most = (each[:, count:] for each in found)
            else:
                return None
            least, most = (
                (x - self.offsets[outputs]) / self.scales[outputs] for x in (least, most)
            )
            if (least > ubx[outputs] + 1e-9).any() or (most < lbx[outputs] - 1e-9).any():
                return None
            lbx[outputs], ubx[outputs] = (
                np.clip(x, lbx[outputs], ubx[outputs]) for x in (least, most)
            )
        lbx[self.steps.columns], ubx[self.steps.columns] = self.entries(low), self.entries(high)
        return (lbx, ubx) if (low <= high).all() else None

    @cached_property
    def pattern(self) -> csr_array:
        nlp = self.nlp
        shape = nlp.counts["constraints"], nlp.counts["variables"]
        ones = np.ones(nlp.jacobian_nonzeros)
        return csr_array((ones, (nlp.jacobian_rows, nlp.jacobian_columns)), shape)
