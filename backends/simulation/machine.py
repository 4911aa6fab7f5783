"""An `Integrand` as CasADi functions, which all read one vector of values."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.numerics.symbolic import Translator
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.integrator import Integrand
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values, stacked
from modelc.ir.expr import Expr, postorder
from modelc.passes.intervals.bounds import limits
from modelc.passes.structure.blocks import Block

Function = Callable[[], Array]
"""Its result is overwritten by its next call."""

ABSOLUTE_SHARE = 1e-2
"""Of a variable's scale: below it, the tolerance is an absolute one."""
_LARGEST_DENSE = 150
_LONG_ROW = 50
_MOST_ITERATIONS = 10
_CONVERGED, _ROUNDING = 1e-10, 1e-7
_NEVER_ZERO = 1e-150
_BLUNT = 1e-5
"""A margin that needs so wide a hysteresis is noise, which steps should not try to follow."""


class Formulas(NamedTuple):
    """In the symbols `values`."""

    values: ca.SX
    sides: ca.SX
    """The rates of the states, and the residuals of the iterated variables."""
    margins: ca.SX
    """Of the crossings, with their hysteresis."""
    settled: ca.SX
    """For each flag, whether it has the value of its condition."""
    gaps: ca.SX
    travels: ca.SX


class Machine:
    """The attributes `x` to `widths` are views of `values`.

    IDA's unknowns `y` are the states, a pace, the iterated variables, and the sources and lags of
    the delays. The pace integrates the conditions' gaps and the tables' travels, so that error
    control keeps the steps short enough to follow them.
    """

    def __init__(self, form: Integrand, inputs: Inputs, point: Values, longest_step: float) -> None:
        self.form, self._inputs, self.point = form, inputs, point
        self.owners = np.array([k for k, f in enumerate(form.flags) for _ in f.margins], int)
        """The flag of each margin."""
        self.timed = np.array([form.flags[k].timed for k in self.owners], bool)
        self.crossings = np.flatnonzero(~self.timed)
        self._nodes = (
            1 - np.cos(np.pi * (np.arange(inputs.degree + 1) + 0.5) / (inputs.degree + 1))
        ) / 2
        self._lay_out()
        self.scales = np.array(
            [*form.scales(form.states, point), 1, *form.scales(form.iterated, point)]
        )
        self._translate = translate = Translator(order=1)
        self._bind(translate)
        for variable, value in form.definitions.items():
            translate.define(variable, value)
        self._margins = translate.vector(m for flag in form.flags for m in flag.margins)
        self._equations = translate.vector(form.residuals)
        self._compile_dae(longest_step)
        self._compile_events()

    def _lay_out(self) -> None:
        form = self.form
        sizes = {
            "clock": 1,
            "x": len(form.states),
            "pace": 1,
            "z": len(form.iterated),
            "delayed": len(form.delayed),
            "held": len(form.held),
            "flags": len(form.flags),
            "delays": len(form.events.delays),
            "polynomials": 2 + len(form.inputs) * len(self._nodes),
            "rates": len(form.states) + 1 + len(form.iterated) + len(form.delayed),
            "factors": 2,
            "widths": len(self.owners),
            "audible": len(self.crossings) + len(form.gaps),
            "parameters": len(self._parameters),
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        self.places = at = {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        at["y"] = slice(1, at["delayed"].stop)
        self.values = values = np.zeros(ends[-1])
        self._symbols = ca.SX.sym("v", len(values))
        self.x, self.z, self.y, self.rates = (values[at[name]] for name in ("x", "z", "y", "rates"))
        self.held, self.flags, self.delays = (
            values[at[name]] for name in ("held", "flags", "delays")
        )
        self.delayed, self.factors = values[at["delayed"]], values[at["factors"]]
        """IDA's factor of the rates in the Jacobian, and what regularizes its algebraic part."""
        self.widths, self.audible = values[at["widths"]], values[at["audible"]]
        self.state = values[: at["polynomials"].stop]
        """All that changes over time."""
        self.discrete = values[at["held"].start : at["flags"].stop]
        self.differential = len(form.states) + 1
        self.audible[:] = 1
        values[at["parameters"]] = [self.point[s] for s in self._parameters]
        self._named = {
            "clock": [TIME],
            "x": form.states,
            "z": form.iterated,
            "held": form.held,
            "flags": [flag.symbol for flag in form.flags],
            "delays": list(form.events.delays),
        }

    @cached_property
    def _parameters(self) -> list[Expr]:
        form = self.form
        roots = [*form.definitions.values(), *form.residuals, *form.assignments.values()]
        roots += [*form.present, *form.smooth_values, *form.delayed, *form.actions, *form.asserted]
        used = set(postorder([*roots, *(flag.literal for flag in form.flags)]))
        return [s for s in form.parameters if s in used]

    def _part(self, name: str) -> ca.SX:
        return self._symbols[self.places[name], 0]

    def _bind(self, translate: Translator) -> None:
        for name, symbols in (*self._named.items(), ("parameters", self._parameters)):
            translate.bind(symbols, self._part(name))
        polynomials, count = self._part("polynomials"), len(self.form.inputs)
        share, signals = (self._symbols[0] - polynomials[0]) / polynomials[1], ca.SX(count, 1)
        for k in reversed(range(len(self._nodes)) if count else ()):
            signals = (
                signals * (share - self._nodes[k])
                + polynomials[2 + k * count : 2 + (k + 1) * count]
            )
        translate.bind(self.form.inputs, signals)

    def _compiled(self, *parts: ca.SX, dense: bool = True) -> Function:
        output = ca.densify(ca.vcat([ca.SX(0, 1), *parts])) if dense else parts[0]
        result = np.zeros(output.nnz())
        if not len(result):
            return lambda: result
        # Given a matrix, the search for common expressions takes memory for all of its entries.
        column = ca.sparsity_cast(output, ca.Sparsity.dense(len(result), 1))
        function = ca.Function("f", [self._symbols], [column], {"cse": True})
        buffer, evaluate = function.buffer()
        buffer.set_arg(0, self.values.data)
        buffer.set_res(0, result.data)

        def call(keep: object = (function, buffer)) -> Array:
            evaluate()
            return result

        return call

    def _vector(self, expressions: Iterable[Expr]) -> Function:
        return self._compiled(self._translate.vector(expressions))

    def _compile_dae(self, longest_step: float) -> None:
        form, translate = self.form, self._translate
        y, rates, count = self._part("y"), self._part("rates"), self.differential
        free = self._margins[self.crossings.tolist(), 0]
        gaps = translate.vector(form.gaps)
        self.gaps = self._compiled(gaps)
        widths = self._part("widths")[self.crossings.tolist(), 0]
        sharp = widths < _BLUNT
        signals = ca.vertcat(sharp * free, gaps)
        bounded = ca.vertcat(
            signals / ca.sqrt(1 + signals**2), ca.sin(translate.vector(form.travels))
        )
        weights = np.random.default_rng(0).uniform(0.5, 1, bounded.numel())  # lest they cancel
        pace = (
            ca.dot(ca.DM(weights), ca.if_else(ca.fabs(bounded) <= 1, bounded, 0))
            if len(weights)
            else ca.SX(0)
        )
        derivatives = translate.vector(form.rates)
        algebraic = ca.vertcat(
            self._equations, translate.vector(form.delayed) - self._part("delayed")
        )
        self.derivatives = self._compiled(derivatives, pace)
        self.residual = self._compiled(ca.vertcat(derivatives, pace) - rates[:count], algebraic)
        diagonal = ca.diag(ca.sparsify(ca.DM((np.arange(y.numel()) < count) * 1.0)))
        slopes = _jacobian(ca.vertcat(derivatives, ca.SX(1, 1), algebraic), y)
        factors = self._part("factors")
        matrix = (
            slopes
            - factors[0] * diagonal
            + factors[1] * ca.sparsify(ca.DM.eye(y.numel()) - diagonal)
        )
        self.jacobian, self.pattern = self._compiled(matrix, dense=False), _pattern(matrix)
        own = slice(count, count + len(form.iterated))
        block = slopes[own, own]
        self.equations, self._block_pattern = self._compiled(self._equations), _pattern(block)
        self._block = self._compiled(block, dense=False)
        self._block_places = tuple(np.array(each, int) for each in block.sparsity().get_triplet())

        # A margin that dips below zero and back within one step shows in its tangent.
        crossing = free + widths
        moving, speeds = ca.vertcat(self._symbols[0], y), ca.vertcat(1, rates)
        ahead = (
            crossing + sharp * longest_step * ca.jtimes(free, moving, speeds)
            if free.numel()
            else free
        )
        quiet = ca.vertcat(ahead, gaps)
        quiet = ca.if_else(self._part("audible"), quiet, 1) if quiet.numel() else quiet
        roots = ca.vertcat(crossing, quiet + ca.if_else(quiet > 0, _NEVER_ZERO, -_NEVER_ZERO))
        self.roots = self._compiled(ca.if_else(ca.fabs(roots) < ca.inf, roots, 1))
        self.root_count = roots.numel()

    def _compile_events(self) -> None:
        form, translate = self.form, self._translate
        self.margins = self._compiled(self._margins)
        timed = self._margins[np.flatnonzero(self.timed).tolist(), 0]
        self.schedule = self._compiled(timed, ca.jacobian(timed, self._symbols[0]))
        """The timed margins, and then their slopes."""
        free = self._margins[self.crossings.tolist(), 0]
        self.haste = self._compiled(
            ca.fabs(ca.jacobian(free, self._symbols[0])) / (ca.fabs(free) + ABSOLUTE_SHARE)
        )
        """For each crossing, the relative rate at which time alone changes its margin."""
        self.literals = self._vector(flag.literal for flag in form.flags)
        sides = (form.flags[k].literal.args for k in self.owners)
        self.sizes = self._compiled(*(ca.norm_1(translate.vector(each)) for each in sides))
        self.present, self.smooth = self._vector(form.present), self._vector(form.smooth_values)
        self.sources = self._vector(form.delayed)
        self.actions, self.asserted = self._vector(form.actions), self._vector(form.asserted)
        for target, value in form.assignments.items():
            translate.define(target, value)
        self.assigned = self._vector(form.held)
        """The held values after the discrete equations have run once."""

    def formulas(self) -> Formulas:
        form, vector = self.form, self._translate.vector
        return Formulas(
            self._symbols,
            ca.densify(ca.vertcat(vector(form.rates), self._equations)),
            (self._margins + self._part("widths"))[self.crossings.tolist(), 0],
            vector(flag.literal for flag in form.flags) == self._part("flags"),
            vector(form.gaps),
            vector(form.travels),
        )

    @property
    def time(self) -> float:
        return float(self.values[0])

    def load(self, point: Values) -> None:
        """The flags take the values that their conditions have there."""
        for name, symbols in self._named.items():
            if name != "flags":
                self.values[self.places[name]] = [point[s] for s in symbols]
        self.delayed[:] = 0
        for _ in self.flags:
            if np.array_equal(literal := np.nan_to_num(self.literals()), self.flags):
                break
            self.flags[:] = literal

    def follow_inputs(self, start: float, stop: float) -> None:
        """In Newton's form, which keeps a constant exact."""
        own, nodes = self.values[self.places["polynomials"]], self._nodes
        if (own[0], own[1]) == (start, stop - start):
            return
        samples = self._inputs.at(start + (stop - start) * nodes)
        table = stacked((samples[s] for s in self.form.inputs), len(nodes)).T.copy()
        for k in range(1, len(nodes)):
            table[k:] = (table[k:] - table[k - 1 : -1]) / (nodes[k:] - nodes[:-k])[:, None]
        own[:] = [start, stop - start, *table.flat]

    def straight_inputs(self, times: Array, first: Array, last: Array) -> Array:
        """The `polynomials` of each interval, from the values of linear inputs at its ends."""
        rise = last - first
        return np.column_stack([times[:-1], np.diff(times), first + self._nodes[0] * rise, rise])

    def named(self, states: Sequence[Array], after: bool = True) -> Values:
        """The values in copies of `state`: arrays for several, and floats for one."""
        table = np.array(states).T
        values = self.point | self._inputs.at(table[0], after)
        for name, symbols in self._named.items():
            values.update(zip(symbols, table[self.places[name]], strict=True))
        if len(states) == 1:
            return {
                s: v[0] if isinstance(v, np.ndarray) and v.ndim else v for s, v in values.items()
            }
        return values

    def newton_step(self, residuals: Array) -> Array:
        """Not finite where the equations of the iterated variables are singular."""
        slopes, count = self._block(), len(self.z)
        try:
            if count > _LARGEST_DENSE:
                self._block_pattern.data[:] = slopes
                return np.asarray(-splu(self._block_pattern).solve(residuals))
            matrix = np.zeros((count, count))
            matrix[self._block_places] = slopes
            return np.asarray(-np.linalg.solve(matrix, residuals), float)
        except (np.linalg.LinAlgError, RuntimeError):
            return np.where(residuals == 0, 0, np.nan)

    def solve(self, effort: Effort = Effort.FOLLOW) -> list[Block]:
        """For the iterated variables, with the flags as they are. Returns the unsolved blocks."""
        z, first = self.z, self.z.copy()
        # Beyond a fold, the root that is left often lies on the other side of zero.
        for sign in (1, -1) if effort is Effort.PERSIST else (1,):
            z[:] = sign * first
            if not len(z) or (self._newton() and (sign > 0 or self._is_within_bounds())):
                return []
        z[:] = first
        point = self.named([self.state])
        deferred = {s for block in self.form.reduction.deferred for s in block.variables}
        failed = self.form.settle(point, 1, by_flags=True, effort=effort)
        z[:] = [point[s] for s in self.form.iterated]
        return [block for block in failed if block.variables[0] not in deferred]

    def _is_within_bounds(self) -> bool:
        variables = self.form.model.variables
        pairs = (
            (limits(variables[s.name], self.point), x)
            for s, x in zip(self.form.iterated, self.z, strict=True)
            if not s.order
        )
        return all(low <= x <= high for (low, high), x in pairs)

    def _newton(self) -> bool:
        z, scales, last = self.z, self.scales[self.differential :], np.inf
        for _ in range(_MOST_ITERATIONS):
            step = self.newton_step(self.equations())
            z += step
            size = float((np.abs(step) / (np.abs(z) + scales)).max())
            if size < _CONVERGED or last / 4 < size < _ROUNDING:
                return True
            if not size < 2 * last:
                break
            last = size
        return False

    def find_rates(self, horizon: float) -> float:
        """Fills `rates` at a consistent point. Returns a step short enough to probe with."""
        count, rates = self.differential, self.rates
        rates[:] = 0
        rates[:count] = self.derivatives()
        speed = float(
            np.fmax.reduce(
                np.abs(rates[: count - 1]) / (np.abs(self.x) + self.scales[: count - 1]), initial=0
            )
        )
        time = self.time
        step = time + max(1e-8 / max(speed, 1 / horizon), 1e3 * float(np.spacing(time))) - time
        self.delayed[:] = self.sources()
        if len(self.z):
            here, before = self.state.copy(), self.equations().copy()
            self.drift(step)
            change = self.equations() - before
            self.state[:] = here
            rates[count : count + len(self.z)] = np.nan_to_num(
                self.newton_step(change) / step, posinf=0, neginf=0
            )
        if len(self.delayed):
            here = self.state.copy()
            self.drift(step)
            change = self.sources() - self.delayed
            self.state[:] = here
            rates[len(rates) - len(change) :] = change / step
        return step

    def drift(self, step: float) -> None:
        """One step of Euler's method."""
        self.values[0] += step
        self.y += step * self.rates


def _jacobian(rows: ca.SX, y: ca.SX) -> ca.SX:
    """Long rows are taken apart: with a long column too, each entry would need its own sweep."""
    if y.numel() <= _LARGEST_DENSE:
        return ca.jacobian(rows, y)
    counts = np.bincount(ca.jacobian_sparsity(rows, y).row(), minlength=rows.numel())
    groups = np.flatnonzero(counts <= _LONG_ROW), np.flatnonzero(counts > _LONG_ROW)
    parts = [ca.jacobian(rows[group.tolist(), 0], y) for group in groups if len(group)]
    return ca.vcat(parts)[np.argsort(np.concatenate(groups)).tolist(), :]


def _pattern(matrix: ca.SX) -> csc_matrix:
    starts, rows = matrix.sparsity().get_ccs()
    return csc_matrix((np.ones(len(rows)), rows, starts), matrix.shape)
