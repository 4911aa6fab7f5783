"""Values at the points of a mesh, read as polynomials at any time."""

from collections.abc import Container, Iterable
from typing import NamedTuple

import numpy as np

from modelc.backends.meshes.data_features import same_time
from modelc.backends.meshes.mesh import Mesh, Places
from modelc.backends.numerics.measurements import Data, Measured
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values, evaluate, is_array
from modelc.ir.expr import Expr


class Curves(NamedTuple):
    mesh: Mesh
    values: Values
    states: Container[Expr]

    def at(self, places: Places, symbols: Iterable[Expr]) -> Values:
        """What is constant stays a number."""
        found = {s: self.values[s] for s in symbols if s is not TIME}
        for state in (True, False):
            own = [s for s, v in found.items() if is_array(v) and (s in self.states) == state]
            if own:
                signals, (openings, points) = (
                    np.array([found[s] for s in own]),
                    self.mesh.openings(places),
                )
                rows = self.mesh.read(places, state, signals)
                rows[:, openings] = signals[:, points]
                found.update(zip(own, rows, strict=True))
        return found

    def add_timed_values(self, nodes: Iterable[Expr]) -> None:
        """Of any expressions in the symbols that have values."""
        if not (nodes := list(nodes)):
            return
        times = timed_times(nodes, self.values)
        symbols = dict.fromkeys(s for node in nodes for s in node.args[0].symbols)
        found = self.at(self.mesh.locate(times), symbols) | {TIME: times}
        for k, node in enumerate(nodes):
            point = {
                s: found[s][k] if is_array(found[s]) else found[s] for s in node.args[0].symbols
            }
            self.values[node] = evaluate(node.args[0], point)

    def measure(self, expression: Expr, measured: Measured) -> Array:
        """The model's counterpart to each sample."""
        places = measured_places(self.mesh, measured)
        point = self.at(places, expression.symbols) | {TIME: instants_at(self.mesh, places)}
        return np.broadcast_to(evaluate(expression, point), measured.times.shape)

    def on(self, mesh: Mesh) -> Values:
        """At the points of another mesh, with one horizon stretched to the other."""
        times = np.interp(mesh.times, mesh.edges[[0, -1]], self.mesh.edges[[0, -1]])
        places = self.mesh.locate(times, ~mesh.is_node)
        return self.at(places, self.values) | {TIME: mesh.instants}


def timed_times(nodes: Iterable[Expr], values: Values) -> Array:
    return np.array([evaluate(node.args[1], values) for node in nodes], float)


def instants_at(mesh: Mesh, places: Places) -> Array:
    """As `Mesh.instants`, for any places."""
    before, after = np.zeros((2, mesh.elements + 1))
    before[mesh.anchors], after[mesh.anchors] = np.array([(e.before, e.after) for e in mesh.ends]).T
    before[-1] *= not mesh.open[-1]
    elements, shares = places
    shift = (shares == 0) * after[elements] - (shares == 1) * before[elements + 1]
    return np.asarray(mesh.times_at(places) + shift)


def measured_places(mesh: Mesh, measured: Measured) -> Places:
    """At a jump, each of two rows gets its own side, and a lone row the side that holds then."""
    times, after = measured.times, measured.sides > 0
    if jumps := [end.time for end in mesh.ends if end.jump]:
        nearest = np.array(jumps)[np.rint(np.interp(times, jumps, range(len(jumps)))).astype(int)]
        at_jump = np.abs(times - nearest) <= same_time(*mesh.edges[[0, -1]])
        strict = nearest == np.nextafter(times, np.inf)  # as `time > 2` is still false at 2
        after = after | (at_jump & (measured.sides == 0) & ~strict)
        times = np.where(at_jump, nearest, times)
    return mesh.locate(times, after)


def recorded_values(mesh: Mesh, data: Data) -> Values:
    return {s: recording.at(mesh.instants, ~mesh.is_node) for s, recording in data.recorded.items()}
