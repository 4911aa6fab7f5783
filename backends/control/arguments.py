"""The arguments of a controller's NLP as CasADi functions, where Python computes them anew."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from modelc.backends.meshes.mesh import Mesh
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.numerics.symbolic import Translator
from modelc.ir.build import const
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Model, Variable
from modelc.ir.parameters import ordered_parameters, value_expression
from modelc.passes.intervals.bounds import INFINITE


class Changing(NamedTuple):
    """What differs from step to step."""

    known: Sequence[Expr]
    """The parameter that stands for each last input, and for each state."""
    tunable: Sequence[Expr]
    forecast: Mapping[Expr, bool]
    """For each given input, whether it keeps its value over a period."""
    periods: int

    @property
    def size(self) -> int:
        """Of the parameters and the forecast, which share a vector."""
        return len(self.tunable) + len(self.forecast) * (self.periods + 1)


def arguments_function(
    collocation: Collocation,
    scaling: Scaling,
    values: Values,
    changing: Changing,
    clock: tuple[Mapping[str, Array], Array],
) -> ca.Function:
    """`clock` has the arguments at the start time, and 1 for each entry of p that follows time."""
    functions, layout, (first, moves) = collocation.functions, collocation.layout, clock
    inner = [ca.SX.sym("given", size) for size in (len(changing.known), changing.size, 1)]
    given = {s: inner[0][k] for k, s in enumerate(changing.known)}
    given |= {s: inner[1][k] for k, s in enumerate(changing.tunable)}
    given |= {START_TIME: inner[2], FINAL_TIME: inner[2] + collocation.mesh.horizon}
    translate, model = _translator(functions.model, values, given), functions.model
    decided = [None if s.order else model.variables[s.name] for s in functions.decided]
    starts = translate.vector(condition.rhs for condition in functions.pinned.values())
    results = [translate.vector(functions.parameters), starts, *_limits(translate, decided)]
    outer = [ca.MX.sym("given", each.numel()) for each in inner]
    own, pinned, *limits = ca.Function("of_parameters", inner, results)(*outer)

    count, elapsed = len(functions.parameters), outer[2] - values[START_TIME]
    p = ca.vertcat(own, ca.DM(first["p"][count:]) + ca.DM(moves[count:]) * elapsed)

    # Each entry takes its bounds from one list: the variables' limits, the forecast, the pins.
    places, fixed, width = layout.owners.copy(), [], changing.periods + 1
    for k, (s, stepwise) in enumerate(changing.forecast.items()):
        points = np.arange(collocation.mesh.size)
        places[layout.columns[:, layout.slot[s]]] = len(decided) + k * len(points) + points
        samples = outer[1][(begin := len(changing.tunable) + k * width) : begin + width]
        fixed.append(ca.densify(_spread(collocation.mesh, changing.periods, stepwise) @ samples))
    pins = np.array([layout.columns[0, functions.slot[s]] for s in functions.pinned], int)
    places[pins] = len(decided) + len(fixed) * collocation.mesh.size + np.arange(len(pins))
    offsets, scales = (ca.DM(a[layout.owners]) for a in (scaling.offsets, scaling.variables))
    bounds = (ca.vertcat(each, *fixed, pinned)[places.tolist()] for each in limits)
    rows = (ca.MX(ca.DM(first[name])) for name in ("lbg", "ubg"))
    return ca.Function("arguments", outer, [p, *((b - offsets) / scales for b in bounds), *rows])


def ranges_function(
    model: Model, values: Values, changing: Changing, inputs: Sequence[Variable]
) -> ca.Function:
    vector = ca.SX.sym("given", changing.size)
    translate = _translator(model, values, {s: vector[k] for k, s in enumerate(changing.tunable)})
    return ca.Function("ranges", [vector], _limits(translate, inputs))


def _translator(model: Model, values: Values, given: Mapping[Expr, ca.SX]) -> Translator:
    """The parameters that are bound to the `given` ones follow them, and the others are numbers."""
    translate, moving = Translator(), set(given)
    for s, value in given.items():
        translate.bind([s], value)
    for v in ordered_parameters(model):
        if v.symbol in given or v.solved_for:
            continue
        if moving.isdisjoint(value_expression(v).symbols):
            translate.bind([v.symbol], ca.SX(values[v.symbol]))
        else:
            translate.define(v.symbol, value_expression(v))
            moving.add(v.symbol)
    return translate


def _limits(translate: Translator, variables: Sequence[Variable | None]) -> list[ca.SX]:
    low = translate.vector((v and v.min) or const(-INFINITE) for v in variables)
    high = translate.vector((v and v.max) or const(INFINITE) for v in variables)
    return [ca.if_else(low <= -INFINITE, -ca.inf, low), ca.if_else(high >= INFINITE, ca.inf, high)]


def _spread(mesh: Mesh, periods: int, stepwise: bool) -> ca.DM:
    """From the values at the edges of the periods to those at the points."""
    period = mesh.places.elements // (mesh.elements // periods)
    share = ((mesh.times - mesh.edges[0]) / mesh.horizon * periods - period) * (not stepwise)
    entries = np.tile(np.arange(mesh.size), 2), np.append(period, period + 1)
    rows, columns = (each.tolist() for each in entries)
    return ca.DM.triplet(rows, columns, ca.DM([*(1 - share), *share]), mesh.size, periods + 1)
