"""What each site of `PointFunctions` gets at each of its points: variables, and constants."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from modelc.backends.meshes.curves import instants_at, measured_places, timed_times
from modelc.backends.meshes.delays import delayed_rows, earlier_places
from modelc.backends.meshes.mesh import Indices, Mesh, Places
from modelc.backends.nlp.layout import ABSENT, Layout
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.nlp.site import Site
from modelc.backends.numerics.measurements import Data
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr


class Sampling(NamedTuple):
    """Where the timed values and the measurements lie in a mesh."""

    timed: Places
    measured: list[Places]
    delayed: list[Places]
    lags: list[float]

    @classmethod
    def of(cls, functions: PointFunctions, mesh: Mesh, values: Values, data: Data) -> "Sampling":
        timed = mesh.locate(timed_times(functions.timed, values))
        lags = [float(evaluate(each.lag, values)) for each in functions.problem.delays]
        delayed = [earlier_places(mesh, lag) for lag in lags]
        return cls(timed, [measured_places(mesh, each) for each in data.measured], delayed, lags)

    def same_as(self, other: "Sampling") -> bool:
        pairs = zip(
            [self.timed, *self.measured, *self.delayed],
            [other.timed, *other.measured, *other.delayed],
            strict=True,
        )
        return all(ours.same_as(theirs) for ours, theirs in pairs)


class Selection(NamedTuple):
    """A site's variables as a linear image of the decision vector."""

    site: Site
    points: int
    rows: csr_array
    """The scaled variables, one point after the other."""
    scaled_as: Indices
    """For each variable, a place in `decided`, or the one after the last for a time."""
    shifted: Array
    """1 for a variable that takes its offset too, and 0 for a slope or a duration."""


class _Gatherer:
    """Collects groups of variables, each with rows for one point after the other."""

    def __init__(self, functions: PointFunctions, layout: Layout, places: Places) -> None:
        self._functions, self._layout, self._places = functions, layout, places
        self._points = len(places.shares)
        self._groups: list[tuple[csr_array, int]] = []
        self._slots: list[tuple[int, bool]] = []

    def add(self, rows: csr_array, slots: Sequence[int], shifted: bool = True) -> None:
        self._groups.append((rows, len(slots)))
        self._slots += [(slot, shifted) for slot in slots]

    def free(self) -> None:
        count, first = len(self._functions.free), len(self._functions.varying)
        rows = self._layout.entries(np.tile(np.arange(count), self._points))
        self.add(rows, range(first, first + count))

    def durations(self, *weights: csr_array) -> None:
        for each in weights:
            self.add(self._layout.of_ends(each), [len(self._functions.decided)], shifted=False)

    def clock(self) -> None:
        if self._functions.moving:
            self.durations(*self._layout.mesh.motion(self._places))

    def point(self) -> None:
        count = len(self._functions.varying)
        self.add(self._layout.selection[: count * self._points], range(count))
        self.free()
        self.clock()

    def timed(self, places: Places, which: list[int]) -> None:
        functions, layout, points = self._functions, self._layout, self._points
        if not which:
            return
        symbols = [functions.timed[k].args[0] for k in which]
        rows = _timed_rows(layout, symbols, places.part(which))
        self.add(rows[np.tile(np.arange(len(which)), points)], [functions.slot[s] for s in symbols])
        for k, s in zip(which, symbols, strict=True):
            if s.order and functions.moving:
                self.durations(layout.mesh.motion(places.part([k] * points))[1])

    def selection(self, site: Site) -> Selection:
        numbers, first = [], 0
        for _, width in self._groups:
            numbers.append(first + np.arange(self._points * width).reshape(self._points, width))
            first += self._points * width
        rows = csr_array(vstack([rows for rows, _ in self._groups], format="csr"))
        slots = np.array(self._slots, dtype=np.int64).reshape(-1, 2)
        return Selection(site, self._points, rows[np.hstack(numbers).ravel()], *slots.T)


def selections(
    functions: PointFunctions, layout: Layout, sampling: Sampling, gaps: Sequence[Expr]
) -> list[Selection]:
    """Of the path, the boundary, each measured variable, any ends that parameters move, each delay
    and each smoothed input."""
    mesh, slot = layout.mesh, functions.slot
    start = mesh.places.part(slice(1))
    path, boundary = _Gatherer(functions, layout, mesh.places), _Gatherer(functions, layout, start)
    path.point()
    boundary.point()
    path.timed(sampling.timed, functions.timed_on_path)
    boundary.timed(sampling.timed, list(range(len(functions.timed))))
    found = [path.selection(functions.path), boundary.selection(functions.boundary)]
    measured = zip(functions.targets, functions.measurements, sampling.measured, strict=True)
    for target, site, places in measured:
        own, symbols = _Gatherer(functions, layout, places), functions.measured_symbols(target)
        for s in symbols:
            own.add(layout.of(s, mesh.interpolation(places, s in layout.states)), [slot[s]])
        own.free()
        own.clock()
        for s in symbols if functions.moving else ():
            slopes = mesh.basis(places, s in layout.states, slope=True)
            own.add(layout.of(s, slopes), [slot[s]], shifted=False)
        found.append(own.selection(site))
    if gaps:
        ends, each = _Gatherer(functions, layout, start), csr_array(eye_array(len(mesh.ends)))
        ends.free()
        ends.durations(*(each[[k]] for k in _inner_moving(layout)))
        found.append(ends.selection(functions.ends_site(gaps)))
    for delay, site, places, lag in zip(
        functions.problem.delays, functions.delays, sampling.delayed, sampling.lags, strict=True
    ):
        own = _Gatherer(functions, layout, places)
        own.add(layout.of(delay.signal, csr_array(eye_array(mesh.size))), [slot[delay.signal]])
        for s in functions.delayed_symbols(delay):
            own.add(layout.of(s, delayed_rows(mesh, lag, s in layout.states)), [slot[s]])
        own.free()
        found.append(own.selection(site))
    for s in mesh.smoothed:
        (before, after, _), each = mesh.steps, csr_array(eye_array(mesh.size))
        own = _Gatherer(functions, layout, mesh.places.part(after))
        own.add(layout.of(s, each[after] - each[before]), [slot[s]], shifted=False)
        found.append(own.selection(functions.step_site))
    return found


def _timed_rows(layout: Layout, symbols: Sequence[Expr], places: Places) -> csr_array:
    weights = [layout.mesh.interpolation(places, state) for state in (False, True)]
    chosen = [k + len(symbols) * (s in layout.states) for k, s in enumerate(symbols)]
    own = csr_array(vstack(weights, format="csr"))[np.array(chosen, dtype=int)].tocoo()
    slots = np.array([layout.slot[s] for s in symbols], dtype=int)
    entries = own.data, (own.row, own.col * len(layout.slot) + slots[own.row])
    return csr_array(csr_array(entries, (len(symbols), layout.columns.size)) @ layout.selection)


def _inner_moving(layout: Layout) -> Indices:
    """The ends that are tied to free parameters."""
    return np.flatnonzero([end.moves and not end.switching for end in layout.mesh.ends[1:-1]]) + 1


def _clock(mesh: Mesh, places: Places, instants: Array, moved: Array | None) -> list[Array]:
    """The times and lengths, without what the NLP's variables add for the ends that move."""
    lengths = mesh.lengths[places.elements]
    if moved is None:
        return [instants, lengths]
    motion = mesh.motion(places)
    return [instants - motion[0] @ moved, lengths - motion[1] @ moved]


def _point_constants(
    functions: PointFunctions, mesh: Mesh, values: Values, moved: Array | None = None
) -> Array:
    """A row for each point. `moved` is the part of each end's time that variables supply."""
    columns = [*_clock(mesh, mesh.places, mesh.instants, moved), mesh.unit_weights]
    if functions.moving:
        columns += list(functions.timeline.switch_values(values, mesh.instants))
        if functions.recorded:
            columns += [slopes_in_time(mesh, mesh.places, values[s]) for s in functions.recorded]
            columns.append(mesh.instants)
    return np.array(columns).T


def _timed_constants(
    functions: PointFunctions, mesh: Mesh, values: Values, places: Places, moved: Array | None
) -> list[list[Array]]:
    found: list[list[Array]] = []
    for k, node in enumerate(functions.timed):
        s, place = node.args[0], places.part(slice(k, k + 1))
        found.append(_clock(mesh, place, np.zeros(1), moved)[1:] if s.order else [])
        if functions.moving and s in functions.recorded:
            found[-1] += [slopes_in_time(mesh, place, values[s]), mesh.times_at(place)]
    return found


def _with_timed(table: Array, timed: list[list[Array]]) -> Array:
    if not any(timed):
        return table
    row = np.concatenate([column for own in timed for column in own])
    return np.hstack([table, np.tile(row, (len(table), 1))])


def path_arguments(
    functions: PointFunctions, mesh: Mesh, table: Array, values: Values
) -> dict[str, Array]:
    """For the path's site on a mesh that stands still. The table's columns are `varying`."""
    values = values | {s: table[:, functions.slot[s]] for s in functions.recorded}
    places = mesh.locate(timed_times(functions.timed, values)) if functions.timed else mesh.places
    timed = _timed_constants(functions, mesh, values, places, None)
    shared = [values[s] for s in functions.free] + [0, 0] * functions.moving
    for k in functions.timed_on_path:
        node = functions.timed[k]
        shared.append(values[node] * mesh.lengths[places.elements[k]] ** node.args[0].order)
    shared += [0] * (functions.path.variables.numel() - table.shape[1] - len(shared))
    point = _point_constants(functions, mesh, values)
    return {
        "parameters": np.array([values[s] for s in functions.parameters], float),
        "variables": np.hstack([table, np.tile(shared, (mesh.size, 1))])
        if shared
        else table.copy(),
        "constants": _with_timed(point, [timed[k] for k in functions.timed_on_path]),
    }


def slopes_in_time(mesh: Mesh, places: Places, signal: Array) -> Array:
    return np.asarray(
        mesh.basis(places, False, slope=True) @ signal / mesh.lengths[places.elements]
    )


def constants(
    functions: PointFunctions,
    layout: Layout,
    mesh: Mesh,
    sampling: Sampling,
    values: Values,
    data: Data,
    origin: float,
    smoothing: float,
) -> list[Array]:
    """For each of `selections`. The variable of an end that moves counts time from `origin`."""
    moved = None
    if functions.moving:
        moved = np.where(layout.end_columns != ABSENT, mesh.edges[mesh.anchors] - origin, 0)
    path = _point_constants(functions, mesh, values, moved)
    timed = _timed_constants(functions, mesh, values, sampling.timed, moved)
    found = [
        _with_timed(path, [timed[k] for k in functions.timed_on_path]),
        _with_timed(path[:1], timed),
    ]
    for measured, places in zip(data.measured, sampling.measured, strict=True):
        times = instants_at(mesh, places)
        samples = [times, np.nan_to_num(measured.values), measured.taken]
        found.append(np.array([*_clock(mesh, places, times, moved), *samples]).T)
    if functions.moving and (count := len(_inner_moving(layout))):
        found.append(np.full((1, count), origin))
    found += (instants_at(mesh, places)[:, None] for places in sampling.delayed)
    return found + [
        smoothing * weight * mesh.steps[2][:, None] for weight in mesh.smoothed.values()
    ]
