"""What the next mesh does about inputs that no polynomial follows: those that ring, and that jump.

An input rings where the cost hardly depends on it, as on a singular arc, and the optimizer then
lives on the error of the mesh. A small penalty on its steps, which vanishes with their lengths,
chooses the smooth course. A jump gets an edge, whose time is a variable if it is a bang-bang one.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from modelc.backends.accuracy.input_shapes import constant_elements, jump_times, zigzag
from modelc.backends.accuracy.unseen import knot_times
from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mask, Mesh
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.measurements import Data
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr

_RINGING, _UNEVEN, _RESTING = 0.05, 0.005, 1e-3
"""Two zigzags, and a distance from a bound, as shares of the input's size."""
_WIDESPREAD = 0.1
"""Of the elements."""
_PENALTY, _STIFFER = 1e-2, 10
"""The share of the cost that ringing at full height everywhere would add, and its next factor."""


class InputTreatment:
    def __init__(
        self, functions: PointFunctions, solution: Curves, data: Data, sizes: Array, junctions: bool
    ) -> None:
        """`sizes` are those of `varying`.

        With `junctions`, a jump between a bound and an arc inside the bounds is a switch too. That
        makes the multipliers exact there, but the NLP harder.
        """
        self._junctions = junctions
        self._functions, self._solution, self._data = functions, solution, data
        self._mesh = mesh = solution.mesh
        self._sizes = {
            s: float(sizes[functions.slot[s]]) for s in functions.controls if s not in mesh.holds
        }

    @cached_property
    def _zigzags(self) -> dict[Expr, Array]:
        mesh, values = self._mesh, self._solution.values
        return {
            s: zigzag(mesh, values[s]) / size * ~constant_elements(mesh, s)
            for s, size in self._sizes.items()
        }

    @property
    def uneven(self) -> Mask:
        """Where an input is too far from smooth for more nodes to help."""
        nowhere = np.zeros(self._mesh.elements, bool)
        return np.asarray(np.any([nowhere, *(z > _UNEVEN for z in self._zigzags.values())], axis=0))

    @cached_property
    def ringing(self) -> dict[Expr, Mask]:
        """For each input that does so, where it zigzags in three elements in a row."""
        found = {}
        for s, zigzags in self._zigzags.items():
            wild = np.pad(zigzags > _RINGING, 1)
            if (middles := wild[:-2] & wild[1:-1] & wild[2:]).any():
                found[s] = widened(middles)
        return found

    def smoothed(self, cost: float, divided: bool) -> tuple[dict[Expr, float], Mask]:
        """The weights of the penalties for a cost of this size, and where they are to calm.

        An input with curvature may only be too quick for its elements, until those are `divided`.
        """
        weights, calmed = dict(self._mesh.smoothed), np.zeros(self._mesh.elements, bool)
        for s, wild in self.ringing.items():
            if divided or s in self._functions.linear_inputs or wild.mean() > _WIDESPREAD:
                first = _PENALTY * cost / self._sizes[s] ** 2
                weights[s] = weights[s] * _STIFFER if s in weights else first
                calmed |= wild
        return weights, calmed

    def jumps(
        self, failing: Mask, smoothed: Mapping[Expr, float], calmed: Mask
    ) -> dict[Expr, Array]:
        """The times of those that spoil the mesh, and of those that are bang-bang."""
        mesh, found = self._mesh, {}
        for s, size in ((s, size) for s, size in self._sizes.items() if s not in smoothed):
            times = jump_times(mesh, self._solution.values[s], s, size)
            elements = mesh.locate(times).elements
            wanted = widened(failing)[elements] | self.are_switches(s, times)
            found[s] = times[wanted & ~calmed[elements]]
        return found

    def are_switches(self, s: Expr, times: Array) -> Mask:
        """Whether the input goes from one bound to the other there, at a time that can be freed."""
        mesh, slot, signal = self._mesh, self._functions.slot[s], self._solution.values[s]
        if not (len(times) and s in self._functions.linear_inputs and self._can_move):
            return np.zeros(len(times), bool)
        low, high = (each[slot] for each in self._functions.ranges(self._solution.values))
        elements = mesh.locate(times).elements
        beside = np.array(
            [mesh.first[np.maximum(elements - 1, 0)], np.append(mesh.last, -1)[elements + 1]]
        )
        gaps = np.minimum(signal[beside] - low, high - signal[beside])
        resting = gaps < _RESTING * self._sizes[s]
        across = np.abs(signal[beside[0]] - signal[beside[1]]) > (high - low) / 2
        return np.asarray(resting.any(axis=0) if self._junctions else resting.all(axis=0) & across)

    @cached_property
    def _can_move(self) -> bool:
        """Under a free horizon all elements move with a switch, and would leave their data."""
        functions, data = self._functions, self._data
        if functions.delays or data.measured:
            return False
        knots = knot_times(functions.timeline.dependence.signals, self._solution)
        return not (functions.timeline.moving and (data.recorded or self._mesh.holds or len(knots)))

    def with_jumps(self, finer: Mesh, jumps: Mapping[Expr, Array], limited: Mask) -> Mesh:
        """The input is constant on both sides of a jump, where a polynomial could overshoot.

        One with curvature is so only where that has broken a limit.
        """
        flat, functions, switches = dict(finer.flat), self._functions, set[int]()
        for s, times in jumps.items():
            if s not in functions.linear_inputs:
                times = times[widened(limited)[self._mesh.locate(times).elements]]
            if len(times) and s in functions.holdable:
                edges = np.rint(np.interp(times, finer.edges, range(finer.elements + 1)))
                beside = np.isin(np.arange(finer.elements), [edges - 1, edges])
                flat[s] = beside | flat.get(s, False)
                switches.update(edges[self.are_switches(s, times)].astype(int).tolist())
        movable = [k for k in sorted(switches) if not finer.fixed_edges[k]]
        return replace(finer, flat=flat).with_free_ends(movable, not functions.timeline.moving)


def widened(mask: Mask) -> Mask:
    padded = np.pad(mask, 1)
    return np.asarray(padded[:-2] | mask | padded[2:])
