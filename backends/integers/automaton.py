"""All the schedules that a machine of rules allows, as paths through a graph with layers.

States that no later step can tell apart are merged. A unit of flow through this graph is the
tightest linear statement of the rules: each of its corners is a schedule.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.backends.meshes.mesh import Indices
from modelc.ir.build import TIME
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Tape, Values
from modelc.passes.modes.rules import Control, Rules, Transition

_MOST_STATES = 5_000_000
_DIGITS, _SLACK = 9, 1e-9
_BARRED = -1


class Layer(NamedTuple):
    """A row for each state before an interval, and a column for each choice."""

    target: Indices
    """The state after it, or -1 if the choice breaks a rule then or later."""
    outputs: Array
    """With a third axis for the outputs."""


class Automaton:
    def __init__(self, rules: Rules, ends: Sequence[tuple[Values, Values]]) -> None:
        """`ends` has the given values just after the start and before the end of each interval."""
        self.rules, self.choices = rules, np.array(rules.choices)
        self.is_sum = np.array([s in rules.sums for s in rules.outputs], bool)
        self._tapes: dict[tuple[Control, int], tuple[Tape, Tape]] = {}
        self._slack = _SLACK * max(1.0, abs(ends[-1][1][TIME]))
        self.layers = _merged(self._unfolded(ends))

    @property
    def is_empty(self) -> bool:
        return bool((self.layers[0].target == _BARRED).all())

    def _unfolded(self, ends: Sequence[tuple[Values, Values]]) -> list[Layer]:
        states: dict[Control, Array] = {None: np.zeros((1, 0))}
        layers, total = [], 0
        for first, last in ends:
            count, shape = sum(map(len, states.values())), len(self.choices)
            layer = Layer(
                np.full((count, shape), _BARRED), np.zeros((count, shape, len(self.is_sum)))
            )
            arrivals: dict[Control, list[tuple[Indices, int, Array]]] = {}
            row = 0
            for control, data in states.items():
                rows, row = row + np.arange(len(data)), row + len(data)
                for k, transition in enumerate(self.rules.transitions[control]):
                    allowed, after, layer.outputs[rows, k] = self._taken(
                        control, k, data, first, last
                    )
                    arrivals.setdefault(transition.control, []).append(
                        (rows[allowed], k, after[allowed])
                    )
            states, row = {}, 0
            for control, own in arrivals.items():
                states[control], numbers = _distinct(np.concatenate([after for _, _, after in own]))
                places = np.concatenate([rows * shape + k for rows, k, _ in own])
                layer.target.flat[places], row = row + numbers, row + len(states[control])
            layers.append(layer)
            if (total := total + count) > _MOST_STATES:
                message = (
                    f"the when-clauses on {self.rules.decisions[0].variable.name} can be in more "
                    f"than {_MOST_STATES:,} states; hold it over longer intervals"
                )
                raise InputError.at(self.rules.span, "limit", message)
        return layers

    def _taken(
        self, control: Control, k: int, data: Array, first: Values, last: Values
    ) -> tuple[NDArray[np.bool_], Array, Array]:
        """For each state: whether the choice is allowed, the data after it, and the outputs."""
        transition: Transition = self.rules.transitions[control][k]
        kept = [transition.data[s] for s in self.rules.remembered[transition.control]]
        if (control, k) not in self._tapes:
            self._tapes[control, k] = Tape([*kept, *transition.outputs]), Tape(transition.checks)
        results, checks = self._tapes[control, k]
        known = dict(zip(self.rules.remembered[control], data.T, strict=True))
        found = np.round(results.table(first | known, len(data)).T, _DIGITS)
        allowed = np.ones(len(data), bool)
        for given in (first, last) if transition.checks else ():
            allowed &= (checks.table(given | known, len(data)) <= self._slack).all(axis=0)
        return allowed, found[:, : len(kept)], found[:, len(kept) :]

    def walk(self, values: Indices) -> Array | None:
        """The outputs of a schedule, a row for each interval. None if it breaks a rule."""
        columns = (values[:, None, :] == self.choices).all(axis=2).argmax(axis=1)
        state, found = 0, np.empty((len(values), len(self.is_sum)))
        for k, (layer, choice) in enumerate(zip(self.layers, columns.tolist(), strict=True)):
            found[k] = layer.outputs[state, choice]
            if (state := int(layer.target[state, choice])) == _BARRED:
                return None
        return np.where(self.is_sum, found.cumsum(axis=0), found)

    def within(self, low: Indices, high: Indices) -> tuple[Array, Array] | None:
        """The least and the most of each interval's choices and outputs, over the schedules
        between these. None if there is no such schedule."""
        inside = (low[:, None] <= self.choices) & (self.choices <= high[:, None])
        fits = np.asarray(inside.all(axis=2))
        alive, open_ = np.ones(1, bool), []
        for layer, fit in zip(self.layers[::-1], fits[::-1], strict=True):
            open_.append(np.append(alive, False)[layer.target] & fit)
            alive = np.asarray(open_[-1].any(axis=1))
        if not alive[0]:
            return None
        sums, reached, found = np.zeros((1, 2, len(self.is_sum))), np.ones(1, bool), []
        for layer, edges in zip(self.layers, open_[::-1], strict=True):
            rows, columns = np.nonzero(edges & reached[:, None])
            outputs = layer.outputs[rows, columns][:, None] * [[1], [-1]] + sums[rows] * self.is_sum
            chosen = self.choices[columns][:, None] * np.array([[1], [-1]])
            found.append(np.concatenate([chosen, outputs], axis=2).min(axis=0))
            sums = np.full((layer.target.max() + 1, *sums.shape[1:]), np.inf)
            reached = np.isin(np.arange(len(sums)), layer.target[rows, columns])
            np.minimum.at(sums, layer.target[rows, columns], outputs)
        ranges = np.array(found)
        return ranges[:, 0], -ranges[:, 1]


def _distinct(rows: Array) -> tuple[Array, Indices]:
    """The different rows, and the number of each row among them."""
    if not rows.size:
        return rows[:1], np.zeros(len(rows), int)
    order = np.lexsort(rows.T)
    new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(axis=1))
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return rows[order][new], numbers


def _merged(layers: Sequence[Layer]) -> list[Layer]:
    """From the last layer back, with one state for all that have the same future."""
    found, classes = [], np.zeros(layers[-1].target.max(initial=0) + 1, int)
    for layer in layers[::-1]:
        target = np.append(classes, _BARRED)[layer.target]
        outputs = np.where(target[:, :, None] == _BARRED, 0, layer.outputs)
        count, choices, width = outputs.shape
        rows = np.hstack([target, outputs.reshape(count, choices * width)])
        alive = (target != _BARRED).any(axis=1) | (layer is layers[0])
        classes = np.full(count, _BARRED)
        rows, classes[alive] = _distinct(rows[alive])
        outputs = rows[:, choices:].reshape(len(rows), choices, width)
        found.append(Layer(rows[:, :choices].astype(int), outputs))
    return found[::-1]
