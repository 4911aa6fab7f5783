"""An `Integrand` as compiled functions, which all read one vector of values."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.simulation.functions import Functions, Symbolic, functions_for
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.integrator import Integrand
from modelc.ir.build import (
    ONE,
    TIME,
    ZERO,
    add,
    call,
    const,
    div,
    if_,
    mul,
    neg,
    relation,
    sub,
    symbol,
    total,
)
from modelc.ir.evaluate import Array, Values, finite, stacked
from modelc.ir.expr import Expr, postorder
from modelc.passes.intervals.bounds import limits
from modelc.passes.structure.blocks import Block

ABSOLUTE_SHARE = 1e-2
"""Of a variable's scale: below it, the tolerance is an absolute one."""
_LARGEST_DENSE = 150
_MOST_ITERATIONS = 10
_CONVERGED, _ROUNDING = 1e-10, 1e-7
_NEVER_ZERO, _LARGEST = const(1e-150), const(np.finfo(float).max)
_BLUNT = const(1e-5)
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

    def __init__(self, form: Integrand, inputs: Inputs, point: Values) -> None:
        self.form, self._inputs, self.point = form, inputs, point
        self.owners = np.array([k for k, f in enumerate(form.flags) for _ in f.margins], int)
        """The flag of each margin."""
        self.timed = np.array([form.flags[k].timed for k in self.owners], bool)
        self.crossings = np.flatnonzero(~self.timed)
        self._nodes = (
            1 - np.cos(np.pi * (np.arange(inputs.degree + 1) + 0.5) / (inputs.degree + 1))
        ) / 2
        self._stale = False
        self._lay_out()
        self.scales = np.array(
            [*form.scales(form.states, point), 1, *form.scales(form.iterated, point)]
        )
        self._margins = [m.value for flag in form.flags for m in flag.margins]
        functions = functions_for(self._expressions, len(self.y), self._symbols, self.values)
        self._define(functions)
        self._compile_dae(functions)
        self._compile_roots(functions)
        self._compile_events(functions)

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
            "reach": 1,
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
        self.x, self.z, self.y, self.rates = (values[at[name]] for name in ("x", "z", "y", "rates"))
        self.held, self.flags, self.delays = (
            values[at[name]] for name in ("held", "flags", "delays")
        )
        self.delayed, self.factors = values[at["delayed"]], values[at["factors"]]
        """IDA's factor of the rates in the Jacobian, and what regularizes its algebraic part."""
        self.reach = values[at["reach"]]
        """How long the next step may be, which is how far the root functions look ahead."""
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
        self._symbols = [symbol(f"$value[{k}]") for k in range(len(values))]
        for name, symbols in (*self._named.items(), ("parameters", self._parameters)):
            self._symbols[at[name]] = symbols

    @cached_property
    def _expressions(self) -> list[Expr]:
        form = self.form
        roots = [*form.definitions.values(), *form.residuals, *form.assignments.values()]
        roots += [*form.present, *form.smooth_values, *form.delayed, *form.actions, *form.asserted]
        return [*roots, *(flag.literal for flag in form.flags)]

    @cached_property
    def _parameters(self) -> list[Expr]:
        used = set(postorder(self._expressions))
        return [s for s in self.form.parameters if s in used]

    @cached_property
    def reads_delays(self) -> bool:
        """Otherwise only the output does, as with a moving average."""
        return not self.form.events.delays.keys().isdisjoint(postorder(self._expressions))

    def _part(self, name: str) -> list[Expr]:
        return self._symbols[self.places[name]]

    def _define(self, functions: Functions) -> None:
        start, length, *coefficients = self._part("polynomials")
        share, count = div(sub(TIME, start), length), len(self.form.inputs)
        for k, s in enumerate(self.form.inputs):
            signal = ZERO
            for node, own in zip(self._nodes[::-1], coefficients[k::count][::-1], strict=True):
                signal = add(mul(signal, sub(share, const(node))), own)
            functions.define(s, signal)
        for variable, value in self.form.definitions.items():
            functions.define(variable, value)

    @cached_property
    def _free(self) -> list[tuple[Expr, Expr]]:
        """The margin and the width of each crossing."""
        widths = self._part("widths")
        return [(self._margins[k], widths[k]) for k in self.crossings]

    def _pace(self) -> Expr:
        """It leaves out what may jump, which would make its steps short for nothing.

        A gap does with the noise of the iterated variables, which error control follows anyway.
        """
        form, flags = self.form, (self.form.flags[k] for k in self.owners[self.crossings])
        signals = [
            mul(relation("lt", width, _BLUNT), margin)
            for (margin, width), flag in zip(self._free, flags, strict=True)
            if not flag.is_composite
        ]
        noisy = set(form.iterated)
        for variable, value in form.definitions.items():
            noisy.update([] if noisy.isdisjoint(value.symbols) else [variable])
        plain = (gap for gap, branching in form.gaps.items() if not branching.nested)
        signals += [gap for gap in plain if noisy.isdisjoint(gap.symbols)]
        bounded = [div(x, call("sqrt", add(ONE, mul(x, x)))) for x in signals]
        bounded += [call("sin", travel) for travel in self.form.travels]
        weights = np.random.default_rng(0).uniform(0.5, 1, len(bounded))  # lest they cancel
        return total(mul(const(w), x) for w, x in zip(weights, map(_finite, bounded), strict=True))

    def _compile_dae(self, functions: Functions) -> None:
        form, y, count = self.form, self._part("y"), self.differential
        derivatives = [*form.rates, self._pace()]
        algebraic = [*form.residuals, *map(sub, form.delayed, self._part("delayed"))]
        self.derivatives = functions.vector(derivatives)
        self.residual = functions.vector([*map(sub, derivatives, self._part("rates")), *algebraic])
        of_rates, regularization = self._part("factors")
        rows = [sub(f, mul(of_rates, x)) for f, x in zip([*form.rates, ZERO], y, strict=False)]
        rows += [add(f, mul(regularization, z)) for f, z in zip(algebraic, y[count:], strict=True)]
        self.jacobian, self.pattern = functions.jacobian(rows, y)
        self.equations = functions.vector(form.residuals)
        self._block, pattern = functions.jacobian(form.residuals, form.iterated)
        self._block_pattern, columns = pattern.copy(), np.arange(len(form.iterated))
        self._block_places = pattern.indices, np.repeat(columns, np.diff(pattern.indptr))

    def _compile_roots(self, functions: Functions) -> None:
        """A margin that dips below zero and back within one step shows in its tangent."""
        speeds = {TIME: ONE, **dict(zip(self._part("y"), self._part("rates"), strict=True))}
        crossing, (reach,) = [add(*pair) for pair in self._free], self._part("reach")
        slopes = functions.rates([margin for margin, _ in self._free], speeds)
        ahead = [
            add(x, mul(mul(relation("lt", width, _BLUNT), reach), slope))
            for x, (_, width), slope in zip(crossing, self._free, slopes, strict=True)
        ]
        quiet = [
            if_(audible, add(x, if_(relation("gt", x, ZERO), _NEVER_ZERO, neg(_NEVER_ZERO))), ONE)
            for audible, x in zip(self._part("audible"), [*ahead, *self.form.gaps], strict=True)
        ]
        self.roots = functions.vector(_finite(x, ONE) for x in (*crossing, *quiet))
        self.root_count = len(crossing) + len(quiet)
        self.gaps = functions.vector(self.form.gaps)

    def _compile_events(self, functions: Functions) -> None:
        form, vector = self.form, functions.vector
        self.margins = vector(self._margins)
        timed = [self._margins[k] for k in np.flatnonzero(self.timed)]
        self.schedule = vector([*timed, *functions.rates(timed, {TIME: ONE})])
        """The timed margins, and then their slopes."""
        free = [margin for margin, _ in self._free]
        self.haste = vector(
            div(call("abs", slope), add(call("abs", margin), const(ABSOLUTE_SHARE)))
            for margin, slope in zip(free, functions.rates(free, {TIME: ONE}), strict=True)
        )
        """For each crossing, the relative rate at which time alone changes its margin."""
        self.literals = vector(flag.literal for flag in form.flags)
        self.sizes = vector(m.size for flag in form.flags for m in flag.margins)
        self.present, self.smooth = vector(form.present), vector(form.smooth_values)
        self.sources = vector(form.delayed)
        self.actions, self.asserted = vector(form.actions), vector(form.asserted)
        for target, value in form.assignments.items():
            functions.define(target, value)
        self.assigned = vector(form.held)
        """The held values after the discrete equations have run once."""

    def formulas(self) -> Formulas:
        self._define(functions := Symbolic(self._symbols, self.values))
        form, vector = self.form, functions.translate.vector
        return Formulas(
            functions.inputs,
            ca.densify(vector([*form.rates, *form.residuals])),
            vector(add(*pair) for pair in self._free),
            vector(flag.literal for flag in form.flags) == vector(self._part("flags")),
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
        self.delayed[:] = self.sources()

    def tune(self, parameters: Values) -> None:
        """New values. The inputs are read anew too."""
        self.point = self.point | parameters
        self.values[self.places["parameters"]] = [self.point[s] for s in self._parameters]
        self._stale = True

    def follow_inputs(self, start: float, stop: float) -> None:
        """In Newton's form, which keeps a constant exact."""
        own, nodes = self.values[self.places["polynomials"]], self._nodes
        if (own[0], own[1]) == (start, stop - start) and not self._stale:
            return
        self._stale = False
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
                from scipy.sparse.linalg import splu  # late: it is slow to import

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
            rates[count : count + len(self.z)] = finite(self.newton_step(change) / step)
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


def _finite(x: Expr, otherwise: Expr = ZERO) -> Expr:
    return if_(relation("le", call("abs", x), _LARGEST), x, otherwise)
