"""A controller's whole step as CasADi functions of the state, the parameters and a memory.

`begin` states the problem, `Search` solves it, and `finish` gives the move and the next memory.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from modelc.backends.control.horizon import Memory
from modelc.backends.control.records import Record
from modelc.backends.control.search import SOLVED, Search
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.shifting import Shift
from modelc.ir.evaluate import Array

STATUSES = ("optimal", "softened", "fallback")
EXCEEDED = 1e-7
"""Of a limit's scale."""
_ACTIVE = 1e-5
"""An interior point leaves every multiplier above zero, which an active set must not follow."""


class Entries(NamedTuple):
    """Where a controller reads and writes the decision vector."""

    ends: NDArray[np.intp]
    """A row for each input and then each state, with its entry at the end of each period."""
    units: Array
    origins: Array
    """Of each row. A value is its origin plus its unit times its entry."""
    pins: NDArray[np.intp]
    """The states at the start."""
    slacks: list[NDArray[np.intp]]
    """Of each limit."""


class Blueprint(NamedTuple):
    collocation: Collocation
    scaling: Scaling
    entries: Entries
    arguments: ca.Function
    """From the inputs and states, the parameters and forecast, and the time, to p and bounds."""
    ranges: ca.Function
    """From the parameters to the inputs' lower and upper bounds."""
    guess: Array
    first: Memory
    known: Array
    """The inputs and states at the start."""
    parameters: Array
    forecast: Array
    """A row for each given input, with its value at each edge of a period."""
    iterations: int | None


class Step:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, ends = blueprint, blueprint.entries.ends
        self._inputs = len(ends) - len(blueprint.entries.pins)
        self.search = Search(blueprint.collocation.nlp.portable, blueprint.iterations)
        size, rows = (blueprint.collocation.nlp.problem[name].numel() for name in "xg")
        self.memory = Record(
            doubt=1,
            known=len(ends),
            parameters=len(blueprint.parameters) + blueprint.forecast.size,
            plan=ends.size,
            x=size,
            lam_x=size,
            lam_g=rows,
        )
        """`known` has the last inputs, and what the plan expects of the states."""

    def functions(self) -> list[ca.Function]:
        search = self.search
        return [self._reset(), self._begin(), search.iterate(), search.retreat(), self._finish()]

    def _reset(self) -> ca.Function:
        own = self._blueprint
        duals = (own.first.multipliers[name] for name in ("lam_x0", "lam_g0"))
        lam_x, lam_g = (_numbers(np.where(np.abs(each) > _ACTIVE, each, 0)) for each in duals)
        memory = self.memory.pack(
            doubt=0,
            known=_numbers(own.known),
            parameters=_numbers(np.append(own.parameters, own.forecast)),
            plan=ca.repmat(_numbers(own.known), own.entries.ends.shape[1], 1),
            x=_numbers(own.first.x),
            lam_x=lam_x,
            lam_g=lam_g,
        )
        return ca.Function("reset", [], [memory])

    def _begin(self) -> ca.Function:
        own, count = self._blueprint, self._inputs
        entries, layout = own.entries, own.collocation.layout
        before, memory = self.memory.symbols()
        sizes = count, len(entries.pins), len(own.parameters), own.forecast.size, 1
        applied, state, *parts, time = given = [ca.MX.sym("given", size) for size in sizes]
        tuned = ca.vcat(parts)
        known = _finite_or(ca.vertcat(applied, state), memory["known"])
        parameters = _finite_or(tuned, memory["parameters"])
        doubt = ca.logic_not(ca.sum1(ca.fabs(ca.vertcat(state, tuned, time))) < ca.inf)
        p, lbx, ubx, lbg, ubg = own.arguments(known, parameters, time)
        scaled = (known - _numbers(entries.origins)) / _numbers(entries.units)
        resting = ca.MX(_numbers(own.guess))
        for k, row in enumerate(entries.ends):
            resting[np.flatnonzero(layout.owners == layout.owners[row[0]]).tolist()] = scaled[k]
        resting[np.flatnonzero(layout.owners < len(layout.states)).tolist()] = 0
        if len(entries.pins):
            lbx[entries.pins.tolist()] = ubx[entries.pins.tolist()] = scaled[count:]
        resting, x = (ca.fmin(ca.fmax(each, lbx), ubx) for each in (resting, memory["x"]))
        frame = self.search.frame.pack(p=p, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, resting=resting)
        after = memory | {"doubt": doubt, "known": known, "parameters": parameters}
        trial = self.search.start(x, memory["lam_x"], memory["lam_g"])
        return ca.Function("begin", [*given, before], [frame, trial, self.memory.pack(**after)])

    def _finish(self) -> ca.Function:
        """Gives the inputs, the status, the excess of each limit, and the memory."""
        own, entries, count = self._blueprint, self._blueprint.entries, self._inputs
        (found, trial), (before, memory) = self.search.trial.symbols(), self.memory.symbols()
        solved, (height, periods) = trial["verdict"] == SOLVED, entries.ends.shape
        x, lam_x, lam_g = (ca.if_else(solved, trial[n], memory[n]) for n in ("x", "lam_x", "lam_g"))
        units, origins = (_numbers(np.tile(a, periods)) for a in (entries.units, entries.origins))
        fresh = x[entries.ends.T.ravel().tolist()] * units + origins
        plan = ca.reshape(ca.if_else(solved, fresh, memory["plan"]), height, periods)
        low, high = own.ranges(memory["parameters"])
        inputs = ca.fmin(ca.fmax(plan[:count, 0], low), high)
        excess = self._excess(x, solved)
        status = ca.if_else(ca.logic_or(memory["doubt"], 1 - solved), 2, ca.sum1(excess) > 0)
        shift = Shift(own.collocation, 1 / periods)
        duals = {"lam_x0": lam_x, "lam_g0": lam_g}
        x, duals = shift(x, duals, own.scaling)
        after = memory | {
            "known": ca.vertcat(inputs, ca.vec(plan[count:, 0])),
            "plan": plan[:, [*range(1, periods), periods - 1]],
            "x": x,
            "lam_x": duals["lam_x0"],
            "lam_g": duals["lam_g0"],
        }
        results = [inputs, status, excess, self.memory.pack(**after)]
        return ca.Function("finish", [found, before], [ca.densify(each) for each in results])

    def _excess(self, x: ca.MX, solved: ca.MX) -> ca.MX:
        own, found = self._blueprint, [ca.MX(0, 1)]
        for entries in own.entries.slacks:
            most = ca.mmax(x[entries.tolist()])
            scale = float(own.scaling.variables[own.collocation.layout.owners[entries[0]]])
            found.append(ca.if_else(ca.logic_and(solved, most > EXCEEDED), scale * most, 0))
        return ca.vcat(found)


def _finite_or(values: ca.MX, others: ca.MX) -> ca.MX:
    return ca.if_else(ca.fabs(values) < ca.inf, values, others) if values.numel() else values


def _numbers(values: Sequence[float] | Array) -> ca.DM:
    return ca.DM(np.asarray(values, float).tolist()) if len(values) else ca.DM(0, 1)
