"""IDAS on a reduced DAE, for one choice of states."""

import contextlib
import io
import math
import re
from collections.abc import Sequence
from enum import Enum, auto

import casadi as ca
import numpy as np

from modelc.backends.algebraic.block_solver import BlockSolver, Effort
from modelc.backends.numerics.recovery import Assigner, removed_variables, resolve
from modelc.backends.numerics.switches import time_switches
from modelc.backends.numerics.symbolic import Translator
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.thresholds import Thresholds, nearness
from modelc.ir.build import TIME, Substitution, const, div, symbol
from modelc.ir.evaluate import Array, Tape, Values, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.ir.parameters import attribute
from modelc.passes.elimination.logarithms import join_logarithms
from modelc.passes.elimination.rotations import orient_rotations
from modelc.passes.elimination.schemes import EliminationOptions, eliminate
from modelc.passes.index_reduction.dummy_derivatives import StateChooser
from modelc.passes.intervals.bounds import nominal
from modelc.passes.structure.blocks import Block, sort_blocks

ELIMINATION = EliminationOptions(mu=200, for_integrator=True)
_ABSOLUTE_SHARE = 1e-2
_WATCH_TOLERANCE = 1e-6


class Care(Enum):
    ROUGH = auto()
    """Enough for a guess."""
    THRESHOLDS = auto()
    """Slow down wherever a condition comes near to changing."""
    TRACKING = auto()
    """Also follow each nonlinear equation's root, whether the states need it or not."""


class IntegrationFailure(Exception):
    """IDAS gave up; the text is its reason."""


class Integrator:
    """Steps over equal intervals. Over each call, inputs are polynomials and switches frozen."""

    def __init__(
        self,
        model: Model,
        point: Values,
        chooser: StateChooser,
        inputs: Inputs,
        tolerance: float,
        most_steps: int,
        care: Care,
    ) -> None:
        """`estimate` covers what the chooser's pivots need, whether the states need it or not."""
        since = len(chooser.system.model.definitions)
        self.model, self._signals = model, inputs
        count = inputs.degree + 1
        self._nodes = (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2  # Chebyshev's
        blocks = orient_rotations(sort_blocks(model.equations, model.unknowns, model))
        blocks = join_logarithms(blocks, model)
        self.solver = BlockSolver(model, blocks)
        self.recover = removed_variables(model, since)
        resolved = resolve(model)
        wanted = [s for each in chooser.pivot_symbols for s in resolved.get(each, each).symbols]
        roots = [s for block in blocks if not block.linear for s in block.variables]
        wanted += roots if care is Care.TRACKING else []
        self.reduction = reduction = eliminate(model, blocks, point, ELIMINATION, {}, wanted)
        self._states, self.iterated = model.states, list(reduction.kept)
        self._inputs = [v.symbol for v in model.of_kind("input")]
        self._assign = Assigner({p.variable: p.assignment.value for p in reduction.assignments})

        expand = Substitution({})
        for pivot in reduction.assignments:
            expand.define(pivot.variable, expand(pivot.assignment.value))
        rates = [expand(symbol(s.name, 1)) for s in self._states]
        residuals = [expand(e.residual) for e in reduction.residuals]
        parameters = {v.symbol for v in model.of_kind("parameter")}
        self.switches = time_switches(rates + residuals, parameters)
        self.thresholds = Thresholds(rates + residuals, parameters)
        self._switch_values = Tape(self.switches)
        self._parameters = [s for s in Tape(rates + residuals).inputs if s in parameters]
        followed = [s for s in roots if s in reduction.kept]
        self.tracks = care is Care.TRACKING and bool(followed)
        tracked = [div(s, const(_scale(model, s, point))) for s in followed]
        watched = [*nearness(rates + residuals, parameters, self.switches), *tracked]
        watched = [] if care is Care.ROUGH else watched
        self._dae = self._build(rates, residuals, watched)
        scales = [_scale(model, s, point) for s in (*self._states, *self.iterated)]
        scales = scales if self._states else [1.0, *scales]
        self._options = {
            "quad_err_con": bool(watched),
            "abstol": _WATCH_TOLERANCE,  # `abstolv` overrides it for all but the integrals
            "reltol": tolerance,
            "abstolv": [_ABSOLUTE_SHARE * tolerance * scale for scale in scales],
            "max_num_steps": most_steps,
            "suppress_algebraic": True,  # they may jump; they are solved again afterwards
            "linear_solver": "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        self._steppers: dict[tuple[int, bool], ca.Function] = {}

    def _build(
        self, rates: Sequence[Expr], residuals: Sequence[Expr], watched: Sequence[Expr]
    ) -> ca.Function:
        """In a time that runs from 0 to 1, so that one integrator serves every interval.

        The integrals of `watched` are of no interest, but error control on them keeps the steps
        short enough to follow them.
        """
        translate = Translator()
        share, start, length = (ca.SX.sym(name) for name in ("share", "start", "length"))
        samples = ca.SX.sym("samples", len(self._inputs), len(self._nodes))
        basis = [
            math.prod((share - other) / (node - other) for other in self._nodes if other != node)
            for node in self._nodes
        ]
        translate.bind([TIME], start + share * length)
        translate.bind(self._inputs, ca.mtimes(samples, ca.vcat(basis)))
        frozen = translate.declare("p", [*self._parameters, *self.switches])
        clock = ca.SX.sym("clock", int(not self._states))  # IDAS needs a state
        dae = {
            "t": share,
            "x": ca.vertcat(translate.declare("x", self._states), clock),
            "z": translate.declare("z", self.iterated),
            "p": ca.vertcat(start, length, ca.vec(samples), frozen),
            "ode": ca.vertcat(length * translate.vector(rates), ca.SX.ones(clock.shape)),
            "alg": translate.vector(residuals),
        }
        if watched:
            signals = translate.vector(watched)
            dae["quad"] = ca.if_else(ca.fabs(signals) < ca.inf, signals, 0)
        dae = dict.fromkeys([*ca.dyn_in(), *ca.dyn_out()], ca.SX(0, 1)) | dae
        return ca.Function("dae", dae, ca.dyn_in(), ca.dyn_out())

    def advance(self, point: Values, end: float, intervals: int) -> Values:
        """The states and iterated unknowns after each interval."""
        if not self._states and not self.tracks:
            return {}
        start, length = point[TIME], end - point[TIME]
        middle = {TIME: start + length / 2} | {s: point[s] for s in self._parameters}
        samples = self._signals.at(start + length * self._nodes)
        p = [start, length, *stacked((samples[s] for s in self._inputs), len(self._nodes)).T.flat]
        p += [point[s] for s in self._parameters] + self._switch_values(middle)
        x, z = ([point[s] for s in symbols] for symbols in (self._states, self.iterated))
        reason = ""
        # IDAS's own start-up fails on some points that are consistent already.
        for start_up in (True, False):
            stepper = self._stepper(intervals, start_up)
            try:
                with contextlib.redirect_stderr(io.StringIO()):
                    found = stepper(x0=x or [0], z0=z, p=ca.DM(p))
            except RuntimeError as failure:
                code = re.search(r"IDA_\w+", str(failure))
                reason = code[0] if code else "IDAS failed"
                if "IDACalcIC" not in str(failure):
                    break
            else:
                rows: Array = np.vstack(
                    [found["xf"].full()[: len(x)], found["zf"].full().reshape(len(z), intervals)]
                )
                if np.isfinite(rows).all():
                    return dict(zip((*self._states, *self.iterated), rows, strict=True))
        raise IntegrationFailure(reason or "a value is not finite")

    def _stepper(self, intervals: int, start_up: bool) -> ca.Function:
        if (intervals, start_up) not in self._steppers:
            grid = np.linspace(0, 1, intervals + 1)[1:].tolist()
            # A step longer than two samples could pass over a brief change in a quiet model.
            options = self._options | {"calc_ic": start_up, "max_step_size": 2 / intervals}
            self._steppers[intervals, start_up] = ca.integrator(
                "idas", "idas", self._dae, 0, grid, options
            )
        return self._steppers[intervals, start_up]

    def estimate(self, values: Values) -> None:
        """Add what follows explicitly from the states and the iterated unknowns."""
        self._assign(values)

    def settle(self, values: Values, points: int) -> list[Block]:
        """Solve every equation for the given states, and add the removed variables."""
        before = dict(values)
        self.estimate(values)
        estimated = set(self.iterated)
        for s in self.model.unknowns:
            if values[s] is not before[s]:
                estimated.add(s)
                values[s] = np.where(np.isfinite(values[s]), values[s], before[s])[()]
        failed = self.solver.solve(values, points, estimated or before, Effort.FOLLOW)
        self.recover(values)
        return failed


def _scale(model: Model, s: Expr, point: Values) -> float:
    """`nominal`; without it, a start value below one shows that the variable is small."""
    variable = model.variables[s.name]
    if variable.nominal or s.order:
        return nominal(variable, point)
    return min(abs(attribute(variable.start, point, 1.0)), 1.0) or 1.0
