"""Makes the next mesh from an estimate: divides elements, raises degrees, and flattens inputs."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from modelc.backends.accuracy.estimate import Estimate
from modelc.backends.accuracy.input_shapes import constant_elements, jump_times, zigzag
from modelc.backends.accuracy.unseen import knot_times
from modelc.backends.meshes.curves import Curves, timed_times
from modelc.backends.meshes.data_features import corners
from modelc.backends.meshes.mesh import Indices, Mask, Mesh
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.measurements import Data
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr

_AIM = 0.3
"""Of the tolerance: aiming lower saves a round."""
_MOST_PIECES = 6
_CHEAP_GROWTH, _SMALL_MESH = 0.3, 100
_MOST_NODES = 7
_SMOOTH = 0.1
"""An element gets more nodes if one more would leave less than this share of its error."""
_RINGING, _ROUGH = 0.05, 0.005
"""Zigzags, as shares of the input's size."""
_PATIENCE = 2
"""So many rounds of dividing get the chance to calm an input that enters nonlinearly."""
_NEAR_EDGE = 0.25
_FINEST = 1e-9
"""Of the horizon."""
_FEW_CORNERS = 12
_SLIVER = 0.01


class Refiner:
    def __init__(
        self,
        functions: PointFunctions,
        solution: Curves,
        data: Data,
        estimate: Estimate,
        tolerance: float,
    ) -> None:
        self._functions, self._solution, self._data = functions, solution, data
        self._mesh, self._estimate, self._tolerance = solution.mesh, estimate, tolerance
        self._sizes = {
            s: float(estimate.sizes[functions.slot[s]])
            for s in functions.controls
            if s not in self._mesh.holds
        }

    @cached_property
    def _zigzags(self) -> dict[Expr, Array]:
        mesh, values = self._mesh, self._solution.values
        return {
            s: zigzag(mesh, values[s]) / size * ~constant_elements(mesh, s)
            for s, size in self._sizes.items()
        }

    @cached_property
    def ringing(self) -> dict[Expr, Mask]:
        """For each input that does so, where it zigzags in three elements in a row."""
        found = {}
        for s, zigzags in self._zigzags.items():
            wild = np.pad(zigzags > _RINGING, 1)
            if (middles := wild[:-2] & wild[1:-1] & wild[2:]).any():
                found[s] = _widened(middles)
        return found

    def mesh(self, rounds: int) -> Mesh | None:
        """After so many rounds. None if nothing is left to do."""
        mesh, errors = self._mesh, self._estimate.errors
        failing = (errors > self._tolerance / 2) & (errors.max() > self._tolerance)
        failing &= mesh.lengths > _MOST_PIECES * _FINEST * mesh.horizon
        flat, calmed, jumps = self._flattened(failing, rounds)
        cuts = np.concatenate([self._known_corners(failing), *jumps.values()])
        edges = _with_cuts(mesh, cuts)
        cut = np.zeros(mesh.elements, bool)
        cut[mesh.locate(np.setdiff1d(edges, mesh.edges)).elements] = True

        excess = np.maximum(errors / (_AIM * self._tolerance), 1)
        limited = self._estimate.limits > self._tolerance / 2
        rough = np.any([cut, limited, *(z > _ROUGH for z in self._zigzags.values())], axis=0)
        constant = np.any([np.zeros(mesh.elements, bool), *flat.values()], axis=0)
        decay = np.clip(self._estimate.decay, 0.02, 1 - 1e-9)
        degrees = mesh.degrees + np.ceil(np.log(excess) / -np.log(decay)).astype(np.int64)
        raised = failing & ~rough & ~constant & (decay < _SMOOTH) & (degrees <= _MOST_NODES)
        orders = np.where(constant, 2, np.where(rough, 2.5, mesh.degrees + 1))
        pieces = np.clip(np.ceil(excess ** (1 / orders)), 2, _MOST_PIECES).astype(np.int64)
        pieces[~failing | raised | calmed | (cut & (rounds < _PATIENCE))] = 1
        edges = _divided(edges, mesh, _generous(pieces))

        finer = replace(mesh, degrees=np.where(raised, degrees, mesh.degrees), flat=flat)
        finer = finer.with_edges(edges)
        finer = replace(finer, flat=self._flat_at_jumps(finer, jumps, rounds))
        same = finer.same_pattern(mesh) and np.array_equal(finer.edges, mesh.edges)
        return None if same else finer

    def narrowed(self) -> Mesh | None:
        """With a sliver of an element on each side of every jump of an input, if there is one."""
        mesh, values = self._mesh, self._solution.values
        jumps = [jump_times(mesh, values[s], s, size) for s, size in self._sizes.items()]
        if not len(times := np.concatenate([[], *jumps])):
            return None
        width = _SLIVER * mesh.lengths[mesh.locate(times).elements]
        cuts = np.concatenate([times - width, times + width])
        shares = mesh.locate(cuts).shares
        return mesh.with_edges(np.union1d(mesh.edges, cuts[abs(shares - 0.5) < 0.5 - _SLIVER / 10]))

    def _flattened(
        self, failing: Mask, rounds: int
    ) -> tuple[dict[Expr, Mask], Mask, dict[Expr, Array]]:
        """Where each input is to be constant, where that is new, and where the inputs jump."""
        mesh, functions = self._mesh, self._functions
        flat, calmed, jumps = dict(mesh.flat), np.zeros(mesh.elements, bool), {}
        for s, size in self._sizes.items():
            times = jump_times(mesh, self._solution.values[s], s, size)
            jumps[s] = times[_widened(failing)[mesh.locate(times).elements]]
            linear = s in functions.linear_inputs
            if s not in functions.holdable or not (linear or rounds >= _PATIENCE):
                continue
            wild = self.ringing.get(s, np.zeros(mesh.elements, bool))
            if linear:
                wild = wild | (failing & (self._zigzags[s] > _ROUGH))
            if wild.any():
                flat[s] = _widened(wild) | flat.get(s, False)
                calmed |= wild
                jumps[s] = jumps[s][~_widened(wild)[mesh.locate(jumps[s]).elements]]
        return flat, calmed, jumps

    def _flat_at_jumps(
        self, finer: Mesh, jumps: dict[Expr, Array], rounds: int
    ) -> dict[Expr, Mask]:
        """A polynomial beside a jump that is slightly out of place would overshoot."""
        flat, functions = dict(finer.flat), self._functions
        for s, times in jumps.items():
            if s not in functions.linear_inputs:
                limited = _widened(self._estimate.limits > self._tolerance) & (rounds >= _PATIENCE)
                times = times[limited[self._mesh.locate(times).elements]]
            if len(times) and s in functions.holdable:
                edges = np.rint(np.interp(times, finer.edges, range(finer.elements + 1))).astype(
                    int
                )
                beside = np.isin(np.arange(finer.elements), [edges - 1, edges])
                flat[s] = beside | flat.get(s, False)
        return flat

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


def _widened(mask: Mask) -> Mask:
    padded = np.pad(mask, 1)
    return np.asarray(padded[:-2] | mask | padded[2:])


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
