"""What the points of a mesh miss of the signals that are known beforehand."""

from collections.abc import Iterator, Sequence

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.delays import overlaps
from modelc.backends.meshes.mesh import Indices, Mesh
from modelc.backends.numerics.trajectories import Recording
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Tape, evaluate, finite
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Delayed

_SAMPLES = 10_000
_MOST_KNOTS = 200_000
_CHUNK = 50


def missed_by_formulas(signals: Sequence[Expr], solution: Curves) -> Iterator[tuple[Expr, Array]]:
    """For each element, the error of each signal's integral, as a share of the signal's area."""
    mesh = solution.mesh
    if not signals:
        return
    times = np.union1d(_samples(mesh), knot_times(signals, solution))
    shares = mesh.locate(times).shares
    times = times[(shares > 0) & (shares < 1)]  # a step on an edge belongs to neither side
    widths = np.diff(
        np.concatenate([mesh.edges[:1], (times[:-1] + times[1:]) / 2, mesh.edges[-1:]])
    )
    places = mesh.locate(times)
    basis = mesh.basis(places, False)
    for first in range(0, len(signals), _CHUNK):
        tape = Tape(signals[first : first + _CHUNK])
        known = {s: solution.values[s] for s in tape.inputs if s is not TIME}
        dense, own = (tape.table(known | {TIME: t}, len(t)) for t in (times, mesh.instants))
        for signal, exact, sampled in zip(tape.outputs, dense, own, strict=True):
            with np.errstate(all="ignore"):
                missed = widths * finite(exact - basis @ sampled)
                area = _area(finite(exact), widths)
            # The samples are no quadrature rule, so they add an error of their own at each edge.
            blur = 2 * np.maximum.reduceat(np.abs(missed), _heads(places.elements))
            sums = np.bincount(places.elements, missed, mesh.elements)
            present = np.unique(places.elements)
            sums[present] = np.sign(sums[present]) * np.maximum(np.abs(sums[present]) - blur / 4, 0)
            yield signal, sums / area


def _samples(mesh: Mesh) -> Array:
    return np.asarray(mesh.edges[0] + (np.arange(_SAMPLES) + 0.5) / _SAMPLES * mesh.horizon)


def knot_times(signals: Sequence[Expr], solution: Curves) -> Array:
    """When an argument passes the knots of its table, between which a peak could hide."""
    found, values, mesh = [np.empty(0)], solution.values, solution.mesh
    times = np.concatenate([mesh.edges[:1], _samples(mesh), mesh.edges[-1:]])
    for node in (n for n in postorder(signals) if n.op == "table"):
        for knots, argument in zip(node.value.table.knots, node.args, strict=False):
            known = {s: values[s] for s in argument.symbols if s is not TIME}
            path = np.broadcast_to(evaluate(argument, known | {TIME: times}), times.shape)
            places = np.searchsorted(knots, path)
            counts = np.abs(np.diff(places))
            if 0 < counts.sum() <= _MOST_KNOTS:
                gaps = np.repeat(np.arange(len(counts)), counts)
                ranks = np.arange(len(gaps)) - np.repeat(np.cumsum(counts) - counts, counts)
                passed = knots[np.minimum(places[:-1], places[1:])[gaps] + ranks]
                shares = (passed - path[gaps]) / np.diff(path)[gaps]
                found.append(times[gaps] + np.nan_to_num(shares) * np.diff(times)[gaps])
    return np.concatenate(found)


def _heads(elements: Indices) -> Indices:
    return np.flatnonzero(np.diff(elements, prepend=-1))


def missed_by_recording(recording: Recording, mesh: Mesh) -> Array:
    """The same for recorded data, whose integral is exact."""
    rows = recording.rows(*mesh.edges[[0, -1]])[0]
    times = np.union1d(np.clip(rows, mesh.edges[0], mesh.edges[-1]), mesh.edges)
    middles, widths = (times[:-1] + times[1:]) / 2, np.diff(times)
    means = recording.at(middles, True)
    elements = np.searchsorted(mesh.edges, times[:-1], "right") - 1
    exact = np.bincount(elements, means * widths, mesh.elements)
    own = mesh.per_element(mesh.weights * recording.at(mesh.instants, ~mesh.is_node))
    return np.asarray((exact - own) / _area(means, widths))


def _area(values: Array, widths: Array) -> float:
    """Round the mean, but not so small that rounding would count."""
    mean = values @ widths / widths.sum()
    return float(np.abs(values - mean) @ widths + 1e-3 * np.abs(values) @ widths) or np.inf


def missed_by_delay(delay: Delayed, solution: Curves) -> Array:
    """For each element, its share of the relative error of a delayed signal over the horizon."""
    mesh = solution.mesh
    now, earlier, weights = overlaps(mesh, float(evaluate(delay.lag, solution.values)))
    point = solution.at(earlier, delay.source.symbols) | {TIME: mesh.times_at(earlier)}
    exact = np.broadcast_to(evaluate(delay.source, point), weights.shape)
    errors = weights * np.abs(solution.at(now, [delay.signal])[delay.signal] - exact)
    own = np.bincount(now.elements, errors, mesh.elements)
    return np.asarray(own * mesh.elements**0.5 / ((np.abs(exact).max() or 1) * mesh.horizon))
