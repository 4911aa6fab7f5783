"""Infers how far each variable will move, from the problem itself and in any units.

The guess and what the constraints, the cost and the measurements demand give some variations.
Each equation passes them on: a variable must move enough to matter beside the other terms.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.mesh import Indices, Mask, Mesh
from modelc.backends.nlp.placements import path_arguments
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.nlp.site import SiteFunction
from modelc.backends.numerics.measurements import Data
from modelc.ir.build import substitute, symbol
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Array, Tape, evaluate, finite, stacked
from modelc.ir.model import FINAL_TIME, START_TIME

_ROUNDING = 1e-13
_STEADY = 1e-12
"""A change below this share of a value is none."""
_ON_BOUND = 1e-8
"""An interior point method leaves about this share of a value between it and its bound."""
_WIDE = 1e3
"""Bounds so many times wider than a variable needs say nothing about its size."""
_ORDINARY = 100
"""An inference is rough, so it is followed only where it is further than this from 1.

A computed guess that is so small may only be at rest, so the equations must vouch for it.
"""
NEARLY_CONSTANT = 1e-3
"""A variable that varies by less than this share of its value is counted from an offset."""
_FAR_SMALLER = 1e-5
_OUTRUN = 1e4
"""A guess of a state that is so many times smaller than its equation asks for says nothing."""
_MOST_ROUNDS = 12
_SHIFT = 0.3


class Variations:
    def __init__(self, functions: PointFunctions) -> None:
        self._functions, site = functions, functions.path
        self._count, self._states = len(functions.decided), len(functions.states)
        self._rows, self._columns = (
            np.array(each, int) for each in functions.linearized.pattern.get_triplet()
        )
        variables = site.variables[: self._count, 0]
        slopes = ca.densify(ca.gradient(site.cost, variables))
        curvature = ca.densify(ca.diag(ca.jacobian(slopes, variables))) if self._count else slopes
        self._cost = SiteFunction(site, [site.cost, slopes, curvature])

    def __call__(self, guess: Curves, data: Data) -> tuple[Array, Array]:
        """For each of `decided`, its peak, or zero if that says nothing, and its variation."""
        functions, states = self._functions, self._states
        table = stacked((guess.values[s] for s in functions.decided), guess.mesh.size)
        peaks, spans = np.abs(table).max(axis=1), np.ptp(table, axis=1)
        low, high = functions.limits(guess.values)
        widths = np.where(high - low < np.inf, high - low, 0)
        slots = np.arange(self._count)
        drivers = slots >= len(functions.varying) - len(functions.inputs)
        doubtful = (peaks * _ORDINARY < 1) & ~self._stated
        sizes = np.where(doubtful, 0, peaks)
        probe = _Probe(self, guess, np.where(doubtful[:, None], 0, table))
        demanded = self._demanded(guess, data, probe, sizes)

        demanded[demanded <= _STEADY * sizes] = 0
        evidence = np.maximum(np.maximum(demanded, spans), probe.by_curvature)
        room = np.minimum(table[:, 0] - low, high - table[:, 0])
        fixed = np.array([s in functions.pinned for s in functions.decided], bool)
        hemmed = (room > _ON_BOUND * sizes * ~fixed) & ~drivers  # others may leave their bounds
        hemmed &= np.maximum(room, spans) < NEARLY_CONSTANT / 10 * sizes
        allowed = np.where(hemmed, np.maximum(room, spans), widths)
        evidence = np.where(demanded > 0, evidence, allowed)
        narrow = (evidence > 0) & (evidence < NEARLY_CONSTANT * sizes)
        narrow &= drivers | (slots < 2 * states) | hemmed
        still = (
            (sizes > 0)
            & (spans < NEARLY_CONSTANT * sizes)
            & ~narrow
            & (drivers | (slots < 2 * states))
        )
        needed = probe.needed_by(evidence * narrow, still)
        # What a variable with wide moves needs is less certain, so it must be far smaller.
        for_any = probe.needed_by(demanded, still)
        needed = np.where((needed == 0) & (for_any < _FAR_SMALLER * sizes), for_any, needed)
        narrow |= (needed > 0) & (needed < NEARLY_CONSTANT * sizes)
        evidence = np.where(still & (needed > 0), needed, evidence)
        found = np.where(narrow, evidence, np.maximum(sizes, demanded * (~drivers | (sizes > 0))))
        found[[functions.slot[s] for s in (START_TIME, FINAL_TIME) if s in functions.slot]] = 0
        found[:states] = 0
        unknown = (found == 0) & (sizes == 0)
        unknown[:states] = unknown[[functions.slot[s] for s in functions.recorded]] = False
        inferred = unknown.copy()
        probe.spread(found, unknown, with_misses=False)
        by_cost = np.maximum(demanded, probe.by_curvature)
        fallbacks = (
            drivers * widths,
            np.zeros(self._count),
            by_cost,
            widths,
            spans * (spans > _ROUNDING),
            drivers * 1.0,
        )
        for k, fallback in enumerate((*fallbacks, np.ones(self._count))):
            new = unknown & (fallback > 0)
            found[new], unknown[new] = fallback[new], False
            if new.any() or k == 1:
                probe.spread(found, unknown, with_misses=k > 0)

        algebraic = inferred & ~drivers & (slots >= 2 * states)
        probe.doubt_small(found, algebraic, inferred & (slots < 2 * states))
        found = np.where(inferred, np.maximum(found, demanded), found)
        found[inferred & (found < _ORDINARY) & (found * _ORDINARY > 1)] = 1
        driven = probe.driven(found)
        found = np.where(driven > _OUTRUN * np.maximum(found, peaks), driven, found)
        fitting = (widths > 0) & ((found > widths) | (drivers & (found * _WIDE > widths)))
        found = np.where(fitting, widths, found)
        peaks = np.where(doubtful & (peaks < found), 0, peaks)
        for each in (peaks, found):
            each[:states] = each[states : 2 * states]
        return peaks, found

    @cached_property
    def _stated(self) -> Mask:
        """The variables whose guess comes from a number that the user wrote."""
        functions = self._functions
        written = (functions.model.variables[s.name] for s in functions.decided)
        given = [any(e and e.number != 0 for e in (v.start, v.initial_guess)) for v in written]
        stated = np.array(given, bool)
        stated[[functions.slot[s] for s in functions.recorded]] = True
        return stated

    def _demanded(self, guess: Curves, data: Data, probe: "_Probe", sizes: Array) -> Array:
        """From the start to point constraints, and from the guess to data and the cost's aim."""
        functions, values = self._functions, dict(guess.values)
        found = probe.by_newton.copy()
        stand_ins = {node: symbol(f"$timed[{k}]") for k, node in enumerate(functions.timed)}
        values |= {s: np.ravel(values[node.args[0]])[0] for node, s in stand_ins.items()}
        slots = {
            s: functions.slot[node.args[0]]
            for node, s in stand_ins.items()
            if not node.args[0].order
        }
        for relation in functions.problem.constraints if slots else ():
            residual = substitute(relation.residual, stand_ins)
            if relation in functions.once and (slopes := gradient(residual, slots)):
                miss, *rates = Tape([residual, *slopes.values()])(values)
                if relation.relation == "=" or miss > 0:
                    own = [slots[s] for s in slopes]
                    weights = sizes[own] ** 2 if len(own) > 1 else 1  # the least relative step
                    steps = _quotient(
                        np.abs(miss * np.array(rates)) * weights, (np.square(rates) * weights).sum()
                    )
                    np.maximum.at(found, own, steps * (steps > _STEADY * sizes[own]))
        for target, measured in zip(functions.targets, data.measured, strict=True):
            symbols = functions.measured_symbols(target)
            if len(symbols) == 1 and measured.taken.any() and not symbols[0].order:
                miss = np.nanmax(np.abs(guess.measure(target.value, measured) - measured.values))
                miss = max(miss, np.nanmax(measured.values) - np.nanmin(measured.values))
                rate = evaluate(
                    gradient(target.value, symbols).get(symbols[0], target.value), values
                )
                slot = functions.slot[symbols[0]]
                found[slot] = max(found[slot], miss / (np.abs(rate).max() or np.inf))
        return found


class _Probe:
    """The path's site at a few points of the guess, in an element as long as the horizon."""

    def __init__(self, owner: Variations, guess: Curves, table: Array) -> None:
        self._owner, self._guess, self._functions = owner, guess, owner._functions
        self._mesh = Mesh.equal(guess.mesh.edges[0], guess.mesh.edges[-1], 1, 3)
        rows = np.minimum(np.searchsorted(guess.mesh.times, self._mesh.times), guess.mesh.size - 1)
        self._table = table[:, rows].T.copy()
        states = owner._states
        slopes = guess.mesh.basis(guess.mesh.places.part(rows), True, slope=True)
        rates = slopes @ table[states : 2 * states].T / guess.mesh.point_lengths[rows, None]
        self._table[:, :states] = rates * self._mesh.horizon
        self._limits = self._functions.limits(guess.values)
        arguments = self._arguments(self._table)
        cost, slope, curvature = (finite(each) for each in owner._cost(arguments))
        self.by_newton = _quotient(np.abs(slope).sum(axis=0), curvature.sum(axis=0))
        """The distance to the least cost."""
        self.by_curvature = _quotient(2 * np.abs(cost).sum(), curvature.sum(axis=0)) ** 0.5
        """The change that costs as much as the guess does."""
        residuals, slopes = (finite(each) for each in self._functions.linearized(arguments))
        residuals = np.where(self._one_sided, np.maximum(residuals, 0), np.abs(residuals)).max(
            axis=0
        )
        terms = (np.abs(slopes) * np.abs(self._table)[:, owner._columns]).max(axis=0)
        noise = _STEADY * np.bincount(owner._rows, terms, len(residuals))
        self._misses = np.where(residuals > noise, residuals, 0)

    @cached_property
    def _one_sided(self) -> Mask:
        return np.array([getattr(r, "relation", "=") != "=" for r in self._functions.along], bool)

    def _arguments(self, table: Array) -> dict[str, Array]:
        functions, count = self._functions, len(self._functions.varying)
        values = self._guess.values | dict(zip(functions.free, table[0, count:], strict=True))
        values |= {n: table[-1, functions.slot[n.args[0]]] for n in functions.timed}
        return path_arguments(functions, self._mesh, table[:, :count], values)

    def spread(self, found: Array, unknown: Mask, with_misses: bool) -> None:
        """Fills in what the equations give for `unknown` variations.

        `with_misses`, a variable may also have to make up for what an equation lacks at the guess.
        """
        rows, misses = self._owner._rows, self._misses * with_misses
        for _ in range(_MOST_ROUNDS):
            if not (
                unknown.any()
                and _pass_on(found, unknown, rows, self._columns, self._slopes(found), misses)
            ):
                break

    def needed_by(self, narrow: Array, still: Mask) -> Array:
        """How far `still` variables may move for the states that they drive to stay `narrow`."""
        found, unknown, owner = narrow.copy(), still.copy(), self._owner
        while found.any() and unknown.any():
            driven = owner._rows[(owner._columns < owner._states) & (found[self._columns] > 0)]
            own = np.isin(owner._rows, driven)
            entries = owner._rows[own], self._columns[own], self._slopes(found)[own]
            if not _pass_on(found, unknown, *entries, 0 * self._misses):
                break
        return found * still

    def driven(self, found: Array) -> Array:
        """How far each state must move to make up for what its own equation lacks at the guess."""
        owner, moves = self._owner, np.zeros(len(found))
        rates = owner._columns < owner._states
        if self._misses[owner._rows[rates]].any():
            alone = rates & (np.bincount(owner._rows, rates)[owner._rows] == 1)
            needed = _quotient(self._misses[owner._rows], self._summed_slopes(found))
            np.maximum.at(moves, self._columns[alone], needed[alone])
        return moves

    def doubt_small(self, found: Array, algebraic: Mask, states: Mask) -> None:
        """Raises, up to 1, what is small in one equation but has room in another.

        A state has room only in an equation for its derivative.
        """
        if not (found[algebraic | states] < 1).any():
            return
        rows, columns, slopes = self._owner._rows, self._columns, self._summed_slopes(found)
        rates = states[columns] & (self._owner._columns < self._owner._states)
        for own in (algebraic[columns], algebraic[columns], algebraic[columns], rates):
            levels = np.zeros(len(self._misses))
            np.maximum.at(levels, rows, slopes * found[columns])
            room = np.minimum(_quotient(levels[rows], slopes), 1)
            np.maximum.at(found, columns[own], room[own])

    @cached_property
    def _columns(self) -> Indices:
        """Of the slopes, with a derivative's counted as its state's."""
        columns, states = self._owner._columns, self._owner._states
        return np.where(columns < states, columns + states, columns)

    def _summed_slopes(self, found: Array) -> Array:
        """By a state and its derivative together, since a stiff state does not pile up."""
        pairs = np.unique(self._owner._rows * len(found) + self._columns, return_inverse=True)[1]
        return np.bincount(pairs, self._slopes(found)).astype(float)[pairs]

    def _slopes(self, found: Array) -> Array:
        """Moved by what is known, so that a product does not vanish with one factor's guess."""
        first = np.abs(self._table[0])
        shift = _SHIFT * np.minimum(found, np.where(first == 0, np.inf, 0.01 * first))
        arguments = self._arguments(np.clip(self._table + shift, *self._limits))
        return np.asarray(np.abs(finite(self._functions.linearized(arguments)[1])).max(axis=0))


def _pass_on(
    found: Array, unknown: Mask, rows: Indices, columns: Indices, slopes: Array, misses: Array
) -> bool:
    count = unknown.sum()
    while True:
        levels = misses.copy()
        np.maximum.at(levels, rows, slopes * found[columns])
        sizes = _quotient(levels[rows], slopes)
        usable = unknown[columns] & (sizes > _ROUNDING)
        if not usable.any():
            return bool(unknown.sum() < count)
        found[columns[usable]], unknown[columns[usable]] = np.inf, False
        np.minimum.at(found, columns[usable], sizes[usable])


def _quotient(above: Array | float, below: Array | float) -> Array:
    """Zero where there is none."""
    with np.errstate(all="ignore"):
        return finite(np.where(below > 0, above / below, 0))
