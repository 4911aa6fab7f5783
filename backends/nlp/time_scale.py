"""How long a model takes to get as far as its constraints ask, as the guess of a free horizon.

The model is driven by a few constant inputs, in implicit Euler steps that grow geometrically. That
is inexact, but it covers twenty orders of magnitude in some forty steps, however stiff the model.
"""

from collections.abc import Iterator

import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.nlp.placements import path_arguments
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.block_lu import Blocks
from modelc.ir.evaluate import Array, Tape, Values, finite
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint

_SHORTEST, _LONGEST = 1e-12, 1e13
_SLOW, _FAST = 0.4, 9.0
"""Steps, as shares of the time so far: while the states move, and while they hardly do."""
_GROWTH, _MOST_STEPS = 0.5, 200
"""A step in which a state grew by much more than this share would miss exponential growth."""
_RANDOM_DRIVES = 5
_NEWTON_STEPS = 2
_NEARLY, _NOTICEABLE = 0.8, 1e-3
"""Shares of the way."""


def time_scale(functions: PointFunctions, guess: Curves) -> float | None:
    """The time that the slowest demand takes with the inputs that suit it. None if nothing moves.

    A demand is a constraint that the start does not meet. Where there is none, each state that
    has a size is asked to change by that size.
    """
    first = {s: float(np.ravel(guess.values[s])[0]) for s in functions.varying}
    way = _Way(functions, guess.values | first)
    times, progress = [0.0], [np.zeros(len(way.lengths))]
    if not (functions.states and len(way.lengths)):
        return None
    table, time = _drives(functions, way.start), _SHORTEST
    states = len(functions.states) + np.flatnonzero([first[s] for s in functions.states])
    while time < _LONGEST and progress[-1].min() < _NEARLY and len(times) < _MOST_STEPS:
        before, table = table, _step(functions, way.start, table, times[-1], time)
        times.append(time)
        progress.append(np.fmax(progress[-1], way.covered(table)))
        gain = (np.minimum(progress[-1], _NEARLY) - np.minimum(progress[-2], _NEARLY)).max()
        sizes = np.maximum(
            np.abs(before[:, states]), np.abs([way.start[functions.varying[k]] for k in states])
        )
        growth = (np.abs(table[:, states]) / sizes).max(initial=0) - 1
        longest = (time - times[-2]) * _GROWTH / max(growth, 1e-300)
        time += min(time * (_SLOW if gain > _NOTICEABLE else _FAST), longest)
    return max(_durations(np.array(times), np.array(progress).T), default=None)


def _durations(times: Array, progress: Array) -> Iterator[float]:
    for own in progress[progress[:, -1] > _NOTICEABLE]:
        goal = _NEARLY * (own[-1] if own[-1] < _NEARLY else 1)
        k = int(np.argmax(own >= goal))
        yield float(np.interp(goal, own[k - 1 : k + 1], times[k - 1 : k + 1]) / _NEARLY)


class _Way:
    """The demands, as expressions in the variables at the final time."""

    def __init__(self, functions: PointFunctions, start: Values) -> None:
        self._final = {
            node: functions.slot[node.args[0]]
            for node in functions.timed
            if FINAL_TIME in node.args[1].symbols and not node.args[0].order
        }
        self.start = start | {node: start[node.args[0]] for node in functions.timed}
        once = [c for c in functions.once if isinstance(c, Constraint)]
        once = [c for c in once if not self._final.keys().isdisjoint(Tape([c.residual]).inputs)]
        self._tape = Tape(c.residual for c in once)
        misses = self._tape.table(self.start, 1)[:, 0]
        lengths = np.where([c.relation == "=" for c in once], np.abs(misses), np.maximum(misses, 0))
        if not (lengths > 0).any():
            self._final = {s: functions.slot[s] for s in functions.states}
            self._tape = Tape(functions.states)
            misses = self._tape.table(self.start, 1)[:, 0]
            nominals = np.abs(functions.nominals(start))[: len(misses)]
            lengths = np.where(nominals > 0, nominals, np.abs(misses))
        self._demands = np.flatnonzero(lengths > 0)
        self._origins, self.lengths = misses[self._demands], lengths[self._demands]

    def covered(self, table: Array) -> Array:
        """The largest share of each way, in any direction, among the table's rows."""
        final = {node: table[:, slot] for node, slot in self._final.items()}
        found = self._tape.table(self.start | final, len(table))[self._demands]
        moves = np.nan_to_num(np.abs(found - self._origins[:, None]), posinf=0)
        return np.asarray(moves.max(axis=1) / self.lengths)


def _drives(functions: PointFunctions, start: Values) -> Array:
    """A row of `varying` for the guess, for all inputs low, for all high, and for random ones."""
    table = np.tile([start[s] for s in functions.varying], (3 + _RANDOM_DRIVES, 1))
    table[:, : len(functions.states)] = 0
    (low, high), nominals = functions.ranges(start), np.abs(functions.nominals(start))
    random = np.random.default_rng(0)
    for k in (functions.slot[s] for s in functions.controls):
        size = nominals[k] or abs(table[0, k]) or 1.0
        ends = (
            b if np.isfinite(b) else table[0, k] + d for b, d in ((low[k], -size), (high[k], size))
        )
        table[1:, k] = np.interp(
            [0, 1, *random.uniform(-0.3, 1.3, _RANDOM_DRIVES)], [0, 1], [*ends]
        )
    return table


def _step(functions: PointFunctions, values: Values, table: Array, old: float, new: float) -> Array:
    """The states keep to their bounds. A row whose model has no value stays where it is."""
    count, equations, width = (
        len(functions.states),
        len(functions.reduction.residuals),
        len(table.T),
    )
    states, solved = slice(count, 2 * count), np.r_[:count, 2 * count : count + equations]
    start = float(values[START_TIME])
    mesh = Mesh.equal(start + old, max(start + new, np.nextafter(start + old, np.inf)))
    frame = path_arguments(functions, mesh, table[[0, 0]], values)
    frame |= {name: frame[name][[1] * len(table)] for name in ("variables", "constants")}
    rows, columns = (np.array(each, int) for each in functions.linearized.pattern.get_triplet())
    used = (rows < equations) & (columns < count + equations)
    columns = np.where(columns < count, columns, columns - count)
    blocks = Blocks(equations, rows[used], columns[used])
    low, high = (each[:width] for each in functions.ranges(values))
    moved = table.copy()
    moved[:, :count] = 0
    for _ in range(_NEWTON_STEPS):
        frame["variables"][:, :width] = moved
        residuals, slopes = functions.linearized(frame)
        sound = np.isfinite(residuals[:, :equations]).all(axis=1, keepdims=True)
        right = np.where(sound, -residuals[:, :equations], 0)[..., None]
        slopes = finite(slopes[:, used])
        moved[:, solved] += np.nan_to_num(blocks.solve(slopes, right)[..., 0])
        moved[:, states] = table[:, states] + moved[:, :count]
    return np.where(sound, np.clip(moved, low, high), table)
