"""Index reduction, second half: the method of Mattsson and Söderlind.

For each differentiated equation one derivative becomes an algebraic variable, a dummy, so the
constraints stay in the model and cannot drift. What is still integrated are the states.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from modelc.ir.build import TIME, Substitution, symbol
from modelc.ir.diagnostics import Diagnostic, SingularError, listing, warning
from modelc.ir.evaluate import Array, Tape, Values, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import Definition, Equation, Model, StateSelect, Variable
from modelc.passes.index_reduction.constraint_groups import Cut, Group, groups_of
from modelc.passes.index_reduction.determinant import Determinant, Minors, dense_minors
from modelc.passes.index_reduction.differentiation import Differentiated
from modelc.passes.intervals.bounds import nominal
from modelc.passes.simplification.simplify import simplify

Selection: TypeAlias = tuple[tuple[tuple[int, ...], ...], ...]
"""For each group of constraints and each level of differentiation, the dummy columns."""

_SINGULAR = 1e-10
_WELL_AWAY = 1e-4
_LEAST_NORM = 1e-8
"""A shift that picks the smallest of the scalings that fit equally well."""
_ROUNDING = 1e-14
_LOG_ZERO = -1e6


def state_claim(system: Differentiated, candidate: Expr) -> tuple[int, bool, bool]:
    """How much a symbol is wanted as a state: by `stateSelect`, then `fixed`, then `start`."""
    variable = system.model.variables[candidate.name]
    written = system.model.orders[candidate.name] > candidate.order
    if candidate.order:
        return 1 + written, False, False
    rank = 2 * variable.state_select
    if variable.state_select == StateSelect.never:
        rank = 0
    elif not written and variable.state_select < StateSelect.prefer:
        rank = 3
    return rank, bool(variable.fixed), variable.start is not None


class Pivots(NamedTuple):
    """How regular a choice is: a row for each level of each group, a column for each point."""

    signs: Array
    logs: Array
    """Of two sizes: the determinant, and its share of the volume that all columns span. Either
    can shrink for harmless reasons of scale; a choice is in trouble only when both do."""

    def margins(self, signs: Array, best: Array) -> Array:
        """Relative to these signs and logarithms: 1 is as good, and 0 or less is singular."""
        return np.asarray(self.signs * signs * np.exp((self.logs - best).max(axis=0)))

    def margins_to_peak(self) -> Array:
        peak = self.logs[1].argmax(axis=1)[:, None]
        signs = np.take_along_axis(self.signs, peak, axis=1)
        return self.margins(signs, self.logs.max(axis=2, keepdims=True))


class StateChooser:
    """Chooses dummies by numerical pivoting, and tells how good a choice still is."""

    def __init__(self, system: Differentiated, tape: type[Tape] = Tape) -> None:
        self.system = system
        self._groups = list(groups_of(system, tape))
        self._cuts: dict[tuple[int, int, tuple[int, ...]], Cut] = {}

    @cached_property
    def pivot_symbols(self) -> list[Expr]:
        return [s for group in self._groups for s in group.slopes.inputs]

    @cached_property
    def can_degrade(self) -> bool:
        """Whether any pivot changes with time."""
        variables = self.system.model.variables
        return any(s is TIME or variables[s.name].varies for s in self.pivot_symbols)

    def choose(self, point: Values, by_preference: bool = True) -> Selection:
        """A regular choice at a consistent point. Without preferences, the best conditioned."""

        def claim(candidate: Expr) -> tuple[int, ...]:
            if by_preference:
                return state_claim(self.system, candidate)[:2]
            return (state_claim(self.system, candidate)[0] > 0,)

        return tuple(self._choose_in(group, point, claim) for group in self._groups)

    def _choose_in(
        self, group: Group, point: Values, claim: Callable[[Expr], tuple[int, ...]]
    ) -> tuple[tuple[int, ...], ...]:
        matrix, units = self._equilibrated(group, point)
        levels: list[tuple[int, ...]] = []
        columns: Sequence[int] = range(len(group.columns))
        while rows := group.rows_at(level := len(levels)):
            claims = {
                c: claim(group.candidate(c, level))
                for c in columns
                if group.columns[c].order > level
            }
            ranked = groupby(sorted(claims, key=claims.__getitem__), claims.__getitem__)
            columns = _pivot_columns(matrix[rows], units, [list(tier) for _, tier in ranked])
            if len(columns) < len(rows):
                first = group.chains[rows[0]][0]
                names = listing(group.columns[c].name for c in claims)
                message = (
                    f"the constraints on {names}, among them {first.text}, are numerically "
                    "singular at the initial point, so no states can be chosen"
                )
                raise SingularError.at(first.span, "singular-constraints", message)
            levels.append(tuple(sorted(columns)))
        return tuple(levels)

    def _equilibrated(self, group: Group, point: Values) -> tuple[Array, Array]:
        """The Jacobian with the units taken out, and what each column was divided by.

        The scales also look at a point nearby, so an entry that merely happens to be near zero
        stays small, while one that is small for its units does not.
        """
        variables, random = self.system.model.variables, np.random.default_rng(0)
        nearby = {
            s: point[s] + np.array([0, random.uniform(0.05, 0.1)]) * max(abs(point[s]), 1)
            for s in group.slopes.inputs
            if s is TIME or variables[s.name].varies
        }
        slopes, scales = self._slopes(group, point | nearby, 2)
        both = np.zeros((2, len(group.chains), len(group.columns)))
        both[:, *group.entries] = slopes
        matrix = both[0]
        sizes = np.maximum(np.abs(matrix), np.abs(both[1]) * (scales[1] / scales[0])[:, None])
        # Curtis and Reid's scaling: bring the logarithms of the entries nearest to zero.
        present = (sizes > _ROUNDING).astype(float)
        logs = np.log(np.where(present, sizes, 1))
        shares = present / (present.sum(axis=1, keepdims=True) + _LEAST_NORM)
        normal = np.diag(present.sum(axis=0) + _LEAST_NORM) - present.T @ shares
        units = np.exp(np.linalg.solve(normal, logs.sum(axis=0) - logs.sum(axis=1) @ shares))
        largest = (sizes / units).max(axis=1, keepdims=True)
        return matrix / units / np.where(largest > 0, largest, 1), units

    def pivots(
        self, selection: Selection, values: Values, points: int, minors: Minors = dense_minors
    ) -> Pivots:
        signs, sizes, shares = [], [], []
        for k, (group, levels) in enumerate(zip(self._groups, selection, strict=True)):
            slopes, scales = self._slopes(group, values, points)
            for level, columns in enumerate(levels):
                if (key := (k, level, columns)) not in self._cuts:
                    self._cuts[key] = group.cut(level, columns)
                rows, entries, shape, places = self._cuts[key]
                sign, chosen, share = minors(shape, places, slopes[:, entries])
                signs.append(sign)
                sizes.append(np.maximum(chosen, _LOG_ZERO) + np.log(scales[:, rows]).sum(axis=1))
                shares.append(np.maximum(share, _LOG_ZERO))
        logs = np.array([stacked(sizes, points), stacked(shares, points)])
        return Pivots(stacked(signs, points), logs)

    def determinants(self, selection: Selection) -> list[Determinant]:
        """One for each row of `pivots`."""
        return [
            group.determinant(level, columns)
            for group, levels in zip(self._groups, selection, strict=True)
            for level, columns in enumerate(levels)
        ]

    def constraint_of(self, row: int, selection: Selection) -> Equation:
        """An equation behind a row of `pivots`."""
        levels = zip(self._groups, selection, strict=True)
        return [g.chains[g.rows_at(k)[0]][0] for g, own in levels for k in range(len(own))][row]

    def _slopes(self, group: Group, values: Values, points: int) -> tuple[Array, Array]:
        """The Jacobian's entries for each point, with its rows scaled, and those scales."""
        rows, columns = group.entries
        nominals = np.array(
            [nominal(self.system.model.variables[s.name], values) for s in group.columns]
        )
        slopes = group.slopes.table(values, points).T * nominals[columns]
        slopes[~np.isfinite(slopes)] = 0
        scales = np.zeros((points, len(group.chains)))
        np.maximum.at(scales.T, rows, np.abs(slopes).T)
        scales[scales == 0] = 1
        return slopes / scales[:, rows], scales

    def reduce(self, selection: Selection) -> Model:
        """The model of index at most one, with the aliases that differentiation revealed merged."""
        dummies = {
            symbol(group.columns[c].name, group.columns[c].order - level)
            for group, levels in zip(self._groups, selection, strict=True)
            for level, columns in enumerate(levels)
            for c in columns
        }
        reduced = first_order_model(self.system, dummies)
        remarks = _disregarded(self.system, dummies)
        if not remarks:
            return reduced
        return replace(reduced, diagnostics=(*reduced.diagnostics, *remarks))

    def in_reduced_names(self, reduced: Model, values: Values) -> Values:
        """The values of the differentiated system's symbols, for those that `reduce` renamed."""
        new = reduced.definitions[len(self.system.model.definitions) :]
        renamed = {d.value: values[d.symbol] for d in new if d.removed_by == "index"}
        # A state's derivative may occur in no equation until an alias is merged into the state.
        for d in new:
            alias, sign = (d.value.args[0], -1) if d.value.op == "neg" else (d.value, 1)
            if d.removed_by == "alias" and alias not in values and alias not in renamed:
                renamed[alias] = sign * (renamed if d.symbol in renamed else values)[d.symbol]
        return renamed


def _disregarded(system: Differentiated, dummies: set[Expr]) -> list[Diagnostic]:
    found = []
    for v in system.model.of_kind("unknown"):
        if v.state_select in (StateSelect.always, StateSelect.never):
            is_state = system.orders[v.name] > 0 and symbol(v.name, 1) not in dummies
            if is_state != (v.state_select is StateSelect.always):
                verb = "has to" if is_state else "cannot"
                message = f"{v.name} {verb} be a state, despite StateSelect.{v.state_select.name}"
                found.append(warning("state-select", message, v.span))
    return found


def _pivot_columns(matrix: Array, units: Array, tiers: list[list[int]]) -> list[int]:
    """Independent columns, from the earliest tiers that have them: Gram-Schmidt with pivoting."""
    rest = matrix.copy()
    chosen: list[int] = []
    for threshold in (_WELL_AWAY, _SINGULAR):
        for tier in tiers:
            while len(chosen) < len(matrix):
                # Rounding makes ties independent of the last bits; the last declared gives way.
                sizes = np.linalg.norm(rest[:, tier], axis=0)
                if sizes.max() <= threshold:
                    break
                pivots = np.where(sizes > threshold, sizes * units[tier], 0).astype(np.float32)
                best = tier[::-1][int(np.argmax(pivots[::-1]))]
                chosen.append(best)
                direction = rest[:, best] / np.linalg.norm(rest[:, best])
                rest -= np.outer(direction, direction @ rest)
    return chosen


def first_order_model(system: Differentiated, dummies: set[Expr]) -> Model:
    """Dummies, and derivatives that are states themselves, become variables named `der(x)`."""
    model = system.model
    variables = dict(model.variables)
    renamed: dict[Expr, Expr] = {}
    links = []
    for name, order in system.orders.items():
        base = model.variables[name]
        for s in (symbol(name, k) for k in range(1, order + 1)):
            below = symbol(name, s.order - 1)
            as_derivative = symbol(renamed.get(below, below).name, 1)
            if s in dummies or (s.order < order and symbol(name, s.order + 1) not in dummies):
                label = s.label
                while label in variables:
                    label += "'"
                variables[label] = Variable(label, "unknown", base.span)
                renamed[s] = symbol(label)
                if s not in dummies:
                    links.append(Equation(as_derivative, renamed[s], base.span))
            elif s.order > 1:
                renamed[s] = as_derivative
    if not renamed:
        return model
    whole = replace(model, equations=tuple(system.equations)).mapped(Substitution(renamed))
    definitions = tuple(Definition(s, new, None, "index") for s, new in renamed.items())
    return simplify(
        replace(
            whole,
            variables=variables,
            equations=whole.equations + tuple(links),
            definitions=model.definitions + definitions,
        )
    )
