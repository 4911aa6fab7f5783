"""Makes the next mesh from an estimate: divides elements, raises degrees, and treats the inputs."""

from dataclasses import replace

import numpy as np

from modelc.backends.accuracy.estimate import Estimate
from modelc.backends.accuracy.input_treatment import InputTreatment
from modelc.backends.accuracy.unseen import knot_times
from modelc.backends.meshes.curves import Curves, timed_times
from modelc.backends.meshes.data_features import corners
from modelc.backends.meshes.mesh import Indices, Mask, Mesh
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.measurements import Data
from modelc.ir.evaluate import Array

_AIM = 0.3
"""Of the tolerance: aiming lower saves a round."""
_MOST_PIECES = 6
_CHEAP_GROWTH, _SMALL_MESH = 0.3, 100
_MOST_NODES = 7
_SMOOTH = 0.1
"""An element gets more nodes if one more would leave less than this share of its error."""
_FIRST_ROUNDS = 2
"""In these, an edge at a jump and shorter elements get the chance to be enough."""
_NEAR_EDGE = 0.25
_FINEST = 1e-9
"""Of the horizon."""
_FEW_CORNERS = 12


class Refiner:
    def __init__(
        self,
        functions: PointFunctions,
        solution: Curves,
        data: Data,
        estimate: Estimate,
        tolerance: float,
        cost: float,
        junctions: bool = False,
    ) -> None:
        """`cost` is the size of the cost."""
        self._functions, self._solution, self._data, self._cost = functions, solution, data, cost
        self._mesh, self._estimate, self._tolerance = solution.mesh, estimate, tolerance
        self.inputs = InputTreatment(functions, solution, data, estimate.sizes, junctions)

    def mesh(self, rounds: int, leniency: float = 1.0) -> Mesh | None:
        """After so many rounds. None if nothing is left to do.

        The states and the limits may have `leniency` times the tolerance.
        """
        mesh, estimate, late = self._mesh, self._estimate, rounds >= _FIRST_ROUNDS
        errors = np.maximum(estimate.errors / leniency, estimate.cost) / self._tolerance
        failing = (errors > 1 / 2) & (errors.max() > 1)
        failing &= mesh.lengths > _MOST_PIECES * _FINEST * mesh.horizon
        smoothed, calmed = self.inputs.smoothed(self._cost, late)
        jumps = self.inputs.jumps(failing, smoothed, calmed)
        known = self._known_corners(failing)
        edges = _with_cuts(mesh, np.concatenate([known, *jumps.values()]))
        linear = (times for s, times in jumps.items() if s in self._functions.linear_inputs)
        cut = np.zeros(mesh.elements, bool)
        cut[mesh.locate(np.concatenate([np.setdiff1d(known, mesh.edges), *linear])).elements] = True

        excess, limited = np.maximum(errors / _AIM, 1), estimate.limits / leniency / self._tolerance
        uneven = cut | (limited > 1 / 2) | self.inputs.uneven
        uneven[mesh.locate(np.setdiff1d(edges, mesh.edges)).elements] = True
        constant = np.any([np.zeros(mesh.elements, bool), *mesh.flat.values()], axis=0)
        decay = np.clip(estimate.decay, 0.02, 1 - 1e-9)
        degrees = mesh.degrees + np.ceil(np.log(excess) / -np.log(decay)).astype(np.int64)
        raised = failing & ~uneven & ~constant & (decay < _SMOOTH) & (degrees <= _MOST_NODES)
        orders = np.where(constant, 2, np.where(uneven, 2.5, mesh.degrees + 1))
        pieces = np.clip(np.ceil(excess ** (1 / orders)), 2, _MOST_PIECES).astype(np.int64)
        pieces[~failing | raised | calmed | (cut & (not late))] = 1
        edges = _divided(edges, mesh, _generous(pieces))

        finer = replace(mesh, degrees=np.where(raised, degrees, mesh.degrees), smoothed=smoothed)
        finer = self.inputs.with_jumps(finer.with_edges(edges), jumps, (limited > 1) & late)
        same = finer.same_pattern(mesh) and np.array_equal(finer.edges, mesh.edges)
        return None if same and (finer.ends, smoothed) == (mesh.ends, mesh.smoothed) else finer

    def _known_corners(self, failing: Mask) -> Array:
        """Of timed values, tables and the data, in elements that hold but a few."""
        mesh, found = self._mesh, []
        recorded = (corners(each, *mesh.edges[[0, -1]]) for each in self._data.recorded.values())
        knots = knot_times(self._functions.timeline.dependence.signals, self._solution)
        for times in (timed_times(self._functions.timed, self._solution.values), knots, *recorded):
            elements, shares = mesh.locate(times)
            few = np.bincount(elements, minlength=mesh.elements) <= _FEW_CORNERS
            found.append(times[(failing & few)[elements] & (shares > 0) & (shares < 1)])
        return np.concatenate(found)


def _generous(pieces: Indices) -> Indices:
    """Where few of many elements fail, more pieces cost far less than another round would."""
    added = max(int((pieces - 1).sum()), 1)
    factor = np.clip(_CHEAP_GROWTH * (len(pieces) - _SMALL_MESH) // added, 1, _MOST_PIECES)
    return np.asarray(1 + (pieces - 1) * int(factor))


def _with_cuts(mesh: Mesh, cuts: Array) -> Array:
    """An edge near a cut moves there, if it is free to; otherwise the cut is a new edge."""
    edges, fixed, inside = mesh.edges.copy(), mesh.fixed_edges.copy(), []
    for time, element, share in zip(cuts, *mesh.locate(cuts), strict=True):
        edge, distance = element + (share > 0.5), min(share, 1 - share)
        if distance < _NEAR_EDGE and not fixed[edge]:
            edges[edge], fixed[edge] = time, True
        elif distance > 1e-4:
            inside.append(time)
    new = np.unique(inside)
    new = new[np.diff(new, prepend=-np.inf) > 1e-4 * mesh.lengths[mesh.locate(new).elements]]
    nearest = edges[np.rint(np.interp(new, edges, range(len(edges)))).astype(int)]
    return np.union1d(edges, new[np.abs(new - nearest) > _FINEST * mesh.horizon])


def _divided(edges: Array, mesh: Mesh, pieces: Indices) -> Array:
    """Into elements no longer than their share of the element of the mesh that they lie in."""
    parents, lengths = mesh.parents(edges), np.diff(edges)
    wanted = np.ceil(pieces[parents] * np.minimum(lengths / mesh.lengths[parents], 1) - 0.01)
    marks = np.append(0, np.cumsum(np.maximum(wanted, 1)))
    return np.asarray(np.interp(np.arange(marks[-1] + 1), marks, edges))
