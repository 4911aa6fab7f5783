"""A reduced problem as the functions of single points. They serve every mesh."""

from collections.abc import Collection, Container, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from modelc.backends.meshes.timeline import Timeline
from modelc.backends.nlp.site import Site, SiteFunction
from modelc.backends.nlp.smoothness import Smoothness
from modelc.backends.numerics.recovery import Assigner
from modelc.backends.numerics.symbolic import Translator
from modelc.ir.build import TIME, ZERO, symbol
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Delayed, Equation, Optimization
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.fitting import Target
from modelc.passes.formulation.roles import assign_roles
from modelc.passes.formulation.rounding import Rounder
from modelc.passes.intervals.bounds import Limits


class Frame(NamedTuple):
    """The symbols of one point, with the numbers that stand for the model's there."""

    translate: Translator
    variables: list[ca.SX]
    constants: list[ca.SX]
    moving: bool

    def variable(self, count: int = 1) -> ca.SX:
        self.variables.append(ca.SX.sym("v", count))
        return self.variables[-1]

    def constant(self, count: int = 1) -> ca.SX:
        self.constants.append(ca.SX.sym("c", count))
        return self.constants[-1]

    def duration(self) -> ca.SX:
        """A time or a length: the part of the fixed ends, plus that of the moving ones."""
        return self.constant() + self.variable() if self.moving else self.constant()

    def site(self, parameters: ca.SX, cost: ca.SX, constraints: ca.SX) -> Site:
        variables, constants = (ca.vcat([ca.SX(0, 1), *each]) for each in self[1:3])
        return Site(variables, constants, parameters, ca.densify(cost), ca.densify(constraints))


class PointFunctions:
    """`backends/nlp/placements.py` supplies each site's variables and constants, in this order."""

    def __init__(
        self,
        reduction: Reduction,
        timeline: Timeline,
        recorded: Collection[Expr],
        targets: Sequence[Target],
        rounded: bool = False,
        bisected: Container[Equation] = (),
        free_ends: bool = False,
    ) -> None:
        """`recorded` inputs are fixed to their data. `rounded` kinks have widths as parameters.

        With `free_ends` they serve meshes whose ends move, even if the timeline's do not.
        """
        self.reduction, self.timeline, self.targets = reduction, timeline, targets
        self.model = model = reduction.model
        self.problem = problem = model.optimization or Optimization()
        self.moving, self.timed = timeline.moving or free_ends, timeline.timed
        self.inputs = [v.symbol for v in model.of_kind("input")]
        self.recorded = [s for s in self.inputs if s in recorded]
        self.states = dict.fromkeys(model.states)
        self.derivatives = [symbol(s.name, 1) for s in self.states]
        self.varying = [*self.derivatives, *self.states, *reduction.algebraic, *self.inputs]
        self.free = [v.symbol for v in model.of_kind("parameter") if v.solved_for]
        self.decided = [*self.varying, *self.free]
        self.slot = {s: k for k, s in enumerate(self.decided)}
        self.roles = assign_roles(reduction, self.decided, recorded)
        self.along, self.once, self.pinned = self.roles.along, self.roles.once, self.roles.pinned
        self.assign = Assigner({p.variable: p.assignment.value for p in reduction.assignments})
        self.limits = Limits([None if s.order else model.variables[s.name] for s in self.decided])
        self._starts = Tape(condition.rhs for condition in self.pinned.values())
        used = [r.residual for r in (*self.along, *self.once)]
        used += [problem.objective, problem.integrand]
        used += [e for each in problem.delays for e in (each.source, each.lag)]
        used += [p.assignment.value for p in reduction.assignments] + [START_TIME, FINAL_TIME]
        used += [*timeline.parameters, *(e for t in targets for e in (t.value, t.unit))]
        known = {v.symbol for v in model.of_kind("parameter") if not v.solved_for}
        self.parameters = [s for s in Tape(used).inputs if s in known]
        self.smoothness = Smoothness(reduction, self.roles, timeline.dependence.switches, bisected)
        corners = self.smoothness.corners if rounded else {}
        self.parameters += (corner.width for corner in corners.values())
        self._rounder = Rounder(corners) if corners else None
        self._frozen, self.flags = timeline.dependence.frozen()
        on_path = set(Tape([problem.integrand, *(r.residual for r in self.along)]).inputs)
        self.timed_on_path = [k for k, node in enumerate(self.timed) if node in on_path]
        self.path, self.stretched = self._path_site()
        """With the rows that are multiplied by the element's length."""
        self.boundary = self._boundary_site()
        self.measurements = [self._measurement_site(target) for target in targets]
        self.delays = [self._delay_site(each) for each in problem.delays]

    def start_values(self, values: Values, pins: Mapping[Expr, float]) -> dict[Expr, float]:
        """Of the pinned variables, with `pins` in place of their own."""
        return {**dict(zip(self.pinned, map(float, self._starts(values)), strict=True)), **pins}

    def ranges(self, values: Values) -> tuple[Array, Array]:
        """The `limits`, and what constraints such as `u <= 1` add to those of the inputs."""
        low, high = (each.copy() for each in self.limits(values))
        for slot, parts in self._input_limits:
            slope, rest = parts(values)
            if slope > 0:
                high[slot] = min(high[slot], -rest / slope)
            elif slope < 0:
                low[slot] = max(low[slot], -rest / slope)
        return low, high

    @cached_property
    def _input_limits(self) -> list[tuple[int, Tape]]:
        found, known = [], set(self.parameters)
        for c in (r for r in self.along if isinstance(r, Constraint) and r.relation != "="):
            own = [s for s in Tape([c.residual]).inputs if s not in known]
            if (
                len(own) == 1
                and own[0] in self.controls
                and (parts := split_affine(c.residual, own[0]))
            ):
                found.append((self.slot[own[0]], Tape(parts)))
        return found

    def point(self, translate: Translator) -> tuple[Frame, ca.SX, ca.SX]:
        """Binds every variable of a point. Also returns its element's length and its weight."""
        frame = Frame(translate, [], [], self.moving)
        physical = ca.SX(frame.variable(len(self.decided)))
        time, length, weight = frame.duration(), frame.duration(), frame.constant()
        if self.derivatives:
            physical[: len(self.derivatives), 0] /= length
        if self.moving:
            translate.bind(self.flags, frame.constant(len(self.flags)))
            if self.recorded:  # the data stay fixed in time, to first order, as the point moves
                slots = [self.slot[s] for s in self.recorded]
                physical[slots, 0] += frame.constant(len(slots)) * (time - frame.constant())
        translate.bind([*self.decided, TIME], ca.vertcat(physical, time))
        return frame, length, weight

    def frozen(self, expression: Expr) -> Expr:
        """Where phases move, each point keeps the branches of its own phase."""
        expression = self._rounder(expression) if self._rounder else expression
        return self._frozen(expression) if self.moving and self.flags else expression

    def _translated(self, translate: Translator, expressions: Sequence[Expr]) -> ca.SX:
        wanted, needed = set(Tape(expressions).inputs), []
        for pivot in reversed(self.reduction.assignments):
            if pivot.variable in wanted:
                wanted.update(pivot.assignment.value.symbols)
                needed.append(pivot)
        for pivot in reversed(needed):
            translate.define(pivot.variable, self.frozen(pivot.assignment.value))
        return translate.vector(map(self.frozen, expressions))

    def _path_site(self) -> tuple[Site, list[int]]:
        translate, integrand = Translator(), self.problem.integrand
        parameters = translate.declare("p", self.parameters)
        frame, length, weight = self.point(translate)
        self._bind_timed(frame, [self.timed[k] for k in self.timed_on_path])
        found = self._translated(translate, [integrand, *(r.residual for r in self.along)])
        cost, constraints = found[0], found[1:, 0]
        if integrand is not ZERO:  # an opening has no weight, and needs no value of the integrand
            cost = ca.if_else(weight > 0, weight * length * cost, 0)
        stretched = []
        if self.moving and self.derivatives and self.along:
            # Then they stay finite as an element shrinks, and do not vanish as it grows.
            changes = frame.variables[0][: len(self.derivatives)]
            depends = ca.which_depends(constraints, changes, 1, True)
            if stretched := [k for k, does in enumerate(depends) if does]:
                # CasADi would cancel the length itself in only one half of the Hessian. It then
                # shares a direction between the two, and rounding swamps a small state's curvature.
                constraints[stretched, 0] *= ca.fabs(length)
        return frame.site(parameters, cost, constraints), stretched

    def _bind_timed(self, frame: Frame, nodes: Sequence[Expr]) -> None:
        translate = frame.translate
        values = ca.SX(frame.variable(len(nodes)))
        for k, node in enumerate(nodes):
            if node.args[0].order:
                values[k] /= frame.duration()
            elif self.moving and node.args[0] in self.recorded:
                values[k] += frame.constant() * (translate(node.args[1]) - frame.constant())
        translate.bind(nodes, values)

    def _boundary_site(self) -> Site:
        translate = Translator()
        parameters = translate.declare("p", self.parameters)
        frame = self.point(translate)[0]
        self.point_constants = sum(each.numel() for each in frame.constants)
        self._bind_timed(frame, self.timed)
        expressions = [self.problem.objective, *(r.residual for r in self.once)]
        found = self._translated(translate, expressions)
        return frame.site(parameters, found[0], found[1:, 0])

    def measured_symbols(self, target: Target) -> list[Expr]:
        return [
            s
            for s in target.value.symbols
            if self.slot.get(s, len(self.varying)) < len(self.varying)
        ]

    def _measurement_site(self, target: Target) -> Site:
        translate, symbols = Translator(), self.measured_symbols(target)
        parameters = translate.declare("p", self.parameters)
        frame = Frame(translate, [], [], self.moving)
        values = ca.SX(frame.variable(len(symbols)))
        translate.bind(self.free, frame.variable(len(self.free)))
        place, length = frame.duration(), frame.duration()
        time, measured, taken = frame.constant(), frame.constant(), frame.constant()
        if self.moving:  # the sample stays fixed in time, to first order, as its place moves
            values += frame.variable(len(symbols)) / length * (time - place)
        for k in (k for k, s in enumerate(symbols) if s.order):
            values[k] /= length
        translate.bind([*symbols, TIME], ca.vertcat(values, time))
        deviation = (translate(target.value) - measured) / translate(target.unit)
        return frame.site(parameters, taken * deviation**2, ca.SX(0, 1))

    def delayed_symbols(self, delay: Delayed) -> list[Expr]:
        return [
            s
            for s in delay.source.symbols
            if self.slot.get(s, len(self.varying)) < len(self.varying)
        ]

    def _delay_site(self, delay: Delayed) -> Site:
        """Ties a delayed signal to its source, which is interpolated at an earlier time."""
        if self.moving:
            message = "a delay needs a horizon and times of switches that are not free"
            raise InputError.at(delay.span, "decided-event", message)
        translate, symbols = Translator(), self.delayed_symbols(delay)
        parameters = translate.declare("p", self.parameters)
        frame = Frame(translate, [], [], False)
        signal = frame.variable()
        translate.bind(symbols, frame.variable(len(symbols)))
        translate.bind(self.free, frame.variable(len(self.free)))
        translate.bind([TIME], frame.constant())
        return frame.site(parameters, ca.SX(0), signal - translate(delay.source))

    def ends_site(self, gaps: Sequence[Expr]) -> Site:
        """Ties each end that moves to the free parameters."""
        translate = Translator()
        parameters = translate.declare("p", self.parameters)
        frame, rows = Frame(translate, [], [], True), []
        free = frame.variable(len(self.free))
        for gap in gaps:
            own = Translator()
            own.bind([*self.parameters, *self.free], ca.vertcat(parameters, free))
            own.bind([TIME], frame.duration())
            rows.append(own(gap))
        return frame.site(parameters, ca.SX(0), ca.vcat(rows))

    @cached_property
    def step_site(self) -> Site:
        """The weighted square of an input's step from one node to the next."""
        frame = Frame(Translator(), [], [], False)
        parameters = frame.translate.declare("p", self.parameters)
        return frame.site(parameters, frame.variable() ** 2 * frame.constant(), ca.SX(0, 1))

    @cached_property
    def linearized(self) -> SiteFunction:
        """The path's constraints, and their slopes by `decided`."""
        return SiteFunction(
            self.path, [self.path.constraints, self.path.jacobian[:, : len(self.decided)]]
        )

    @cached_property
    def nominals(self) -> Tape:
        """Of `decided`; zero where none is given."""
        return Tape(self.model.variables[s.name].nominal or ZERO for s in self.decided)

    @cached_property
    def rate_slopes(self) -> ca.SX:
        """Of the path's constraints, and last of its cost, by the derivatives' variables."""
        path = self.path
        changes = path.variables[: len(self.derivatives), 0]
        return ca.jacobian(ca.vertcat(path.constraints, path.cost), changes)

    @cached_property
    def substituted(self) -> set[Expr]:
        """The derivatives that occur in one or two equations, and linearly.

        Writing the collocation polynomial's slope for any other would couple the points of an
        element in the Hessian, or copy a long row into many equations.
        """
        if not self.derivatives:
            return set()
        slopes, varying = self.rate_slopes, self.path.variables[: len(self.varying)]
        starts = slopes.sparsity().colind()
        nonlinear = ca.which_depends(slopes.nz[:], varying, 1, True) if slopes.nnz() else []
        return {
            s
            for k, s in enumerate(self.derivatives)
            if starts[k + 1] - starts[k] <= 2 and not any(nonlinear[starts[k] : starts[k + 1]])
        }

    @cached_property
    def linear_inputs(self) -> set[Expr]:
        """Those without curvature: their optimum lies at their limits, or on a singular arc."""
        rows, columns = (np.array(e, int) for e in self.path.hessian.sparsity().get_triplet())
        instant = np.arange(self.path.variables.numel()) < len(self.varying)
        instant[[self.slot[s] for s in (*self.states, *self.recorded)]] = False
        inputs = [self.slot[s] for s in self.inputs]
        mixed = np.isin(rows, inputs) & np.isin(columns, inputs) & (rows != columns)
        curved = instant[rows] & instant[columns] & ~mixed
        return set(self.inputs).difference(
            self.varying[k] for k in {*rows[curved], *columns[curved]}
        )

    @cached_property
    def is_convex(self) -> bool:
        """Whether, for given times, the constraints are linear and the cost is a convex square."""
        timing = set(self.timeline.parameters)
        unknowns = [k for k, s in enumerate(self.decided) if s not in (*timing, *self.recorded)]
        first = len(self.decided) + 2 * self.moving
        for site, timed in ((self.path, self.timed_on_path), (self.boundary, self.timed)):
            own = site.variables[[*unknowns, *range(first, first + len(timed))], 0]
            if not (ca.is_linear(site.constraints, own) and _is_convex_square(site, own)):
                return False
        return all(ca.is_quadratic(site.cost, site.variables) for site in self.measurements)

    @cached_property
    def angles(self) -> list[Expr]:
        """The inputs that reach the argument of a sine, a cosine or a tangent."""
        pivots = self.reduction.assignments
        nodes = postorder([r.residual for r in self.along] + [p.assignment.value for p in pivots])
        reached = {s for n in nodes if n.op in ("sin", "cos", "tan") for s in n.symbols}
        for pivot in reversed(pivots):
            if pivot.variable in reached:
                reached.update(pivot.assignment.value.symbols)
        return [s for s in self.controls if s in reached]

    @cached_property
    def holdable(self) -> list[Expr]:
        """The inputs that can be constant in an element, since no equality ties them to others."""
        equalities = (c for c in self.problem.equalities if c in self.along)
        tied = {s for relation in equalities for s in relation.residual.symbols}
        if any(s is TIME or s in self.recorded or s.name in self.model.orders for s in tied):
            return []
        tied.update(each.signal for each in self.problem.delays)
        return [s for s in self.controls if s not in tied]

    @cached_property
    def controls(self) -> list[Expr]:
        """The user's own inputs that the NLP decides, without slacks."""
        own = self.timeline.model.variables
        return [s for s in self.inputs if s not in self.recorded and s.name in own]


def _is_convex_square(site: Site, unknowns: ca.SX) -> bool:
    """Parameters and constants count as positive, as weights and lengths are."""
    hessian = ca.hessian(site.cost, unknowns)[0]
    if ca.depends_on(hessian, unknowns):
        return False
    others = ca.vertcat(site.variables, site.constants, site.parameters)
    numbers = ca.Function("curvature", [others], [hessian])(ca.DM.ones(others.numel())).sparse()
    if not (np.isfinite(numbers.data).all() and len(used := np.unique(numbers.indices))):
        return not numbers.nnz
    eigenvalues = np.linalg.eigvalsh(numbers[used][:, used].toarray())
    return bool(eigenvalues[0] >= -1e-12 * eigenvalues[-1])
