"""The NLP and the DAE as JSON files with serialized CasADi functions. They need no modelc."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csc_matrix

from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.scaling import COST, cost_size
from modelc.backends.nlp.symbolic import bindings
from modelc.backends.numerics.symbolic import Translator
from modelc.backends.solvers.ipopt import DEFAULTS as _IPOPT
from modelc.ir.build import TIME, symbol
from modelc.ir.calls.function_text import require_portable
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Equation, Model
from modelc.ir.parameters import ordered_parameters, value_expression
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.standalone import parameters_behind
from modelc.passes.formulation.timed import timed_values, varies_along_path
from modelc.passes.intervals.bounds import limits, nominal
from modelc.passes.structure.initial import initial_conditions

NLP_VERSION = DAE_VERSION = 1
_OUTPUTS = {
    "nlp": ["f", "g"],
    "grad_f": ["f", "grad_f_x"],
    "jac_g": ["g", "jac_g_x"],
    "hess_lag": ["triu_hess_gamma_x_x"],
}


def nlp_text(
    collocation: Collocation,
    arguments: Mapping[str, Array],
    guess: Values,
    scaling: Scaling,
    ipopt: Mapping[str, Any],
) -> str:
    """`arguments` are the solver's for these scales, which have no offsets."""
    point, nlp, mesh = collocation.functions, collocation.nlp.portable, collocation.mesh
    model = point.model
    _require_portable(model)
    # What is written into the file as numbers cannot follow a parameter, so it pins that down.
    written = [b for s in point.decided for b in _bounds(model, s)]
    written += [condition.rhs for condition in point.pinned.values()]
    written += [c.residual for c in point.roles.unmoved]
    written += [e.residual for e in point.roles.redundant]
    written += point.timeline.parameters
    translate = Translator()
    tunable, p = _declare_parameters(translate, model, guess, written)
    own = ca.Function("own", [p], [translate.vector(point.parameters)])
    outer = ca.MX.sym("p", len(tunable))
    inner = ca.vertcat(own(outer), ca.DM(arguments["p"][len(point.parameters) :].tolist()))
    expand = ca.Function("parameters", [outer], [inner])

    functions = {}
    for name, function in {"nlp": nlp.values, **nlp.derivatives}.items():
        inputs = function.mx_in()
        inputs[1] = ca.MX.sym("p", len(tunable))
        outputs = function.call([inputs[0], expand(inputs[1]), *inputs[2:]])
        names = ["x", "p", "lam_f", "lam_g"][: len(inputs)], _OUTPUTS[name]
        functions[name] = ca.Function(name, inputs, outputs, *names)
    signals, functions["trajectories"] = _trajectories(collocation, translate, p, expand)

    relations = [*point.along, *point.once]
    rows = collocation.row_relations.tolist()
    linear = len(arguments["lbg"]) - len(rows)
    reach = np.ones(len(scaling.variables))
    factor = COST / (cost_size(collocation, arguments["x0"], arguments["p"], reach, False) or COST)
    fields = {
        "mesh": {
            "elements": mesh.elements,
            "points": int(mesh.degrees.max()),
            "edges": _numbers(mesh.edges),
            "degrees": mesh.degrees.tolist(),
        },
        "x": {
            "names": collocation.names(),
            "guess": _numbers(arguments["x0"]),
            "lower": _numbers(arguments["lbx"]),
            "upper": _numbers(arguments["ubx"]),
            "scale": _numbers(scaling.variables[collocation.layout.owners]),
        },
        "p": {"names": [s.name for s in tunable], "values": _numbers(guess[s] for s in tunable)},
        "g": {
            "relation": rows + [None] * linear,
            "lower": _numbers(arguments["lbg"]),
            "upper": _numbers(arguments["ubg"]),
            "scale": _numbers(1 / scaling.rows) + [1.0] * (len(rows) + linear - len(scaling.rows)),
        },
        "relations": [_source(relation) for relation in relations],
        "trajectories": ["time", *(s.label for s in signals)],
        "ipopt": _IPOPT | {"honor_original_bounds": "yes", "obj_scaling_factor": factor, **ipopt},
    }
    return _file("modelc-nlp", NLP_VERSION, model, fields, functions)


def _trajectories(
    collocation: Collocation, translate: Translator, p: ca.SX, expand: ca.Function
) -> tuple[list[Expr], ca.Function]:
    """From x and p to a row for time and for each variable, in the model's units."""
    point, path = collocation.functions, collocation.placements[0]
    frame = point.point(translate)[0]
    signals = [*point.decided, *_define_outputs(translate, point.reduction)]
    symbols = [ca.vcat(frame.variables), ca.vcat(frame.constants), p]
    row = ca.Function("point", symbols, [translate.vector([TIME, *signals])])

    x, inner = (collocation.nlp.portable.problem[name] for name in "xp")
    scaled = ca.densify(ca.DM(csc_matrix(path.selection)) @ x)
    given = ca.Function(
        "given", [x, inner], [values for _, values in bindings(path, scaled, inner)[:2]]
    )
    outer = ca.MX.sym("p", p.numel())
    table = row.map(path.points)(*given(x, expand(outer)), outer)
    return signals, ca.Function("trajectories", [x, outer], [table], ["x", "p"], ["values"])


def _require_portable(model: Model) -> None:
    values = [each for each, _ in model.expressions()] + [d.value for d in model.definitions]
    require_portable(values + [v.binding for v in model.variables.values() if v.binding])


def dae_text(reduction: Reduction, point: Values) -> str:
    """`point` is consistent with the initial conditions, and holds the parameters."""
    model, translate = reduction.model, Translator()
    _require_portable(model)
    groups = {
        "der_x": [symbol(s.name, 1) for s in model.states],
        "x": model.states,
        "z": reduction.algebraic,
        "u": [v.symbol for v in model.of_kind("input")],
        "q": [v.symbol for v in model.of_kind("parameter") if v.solved_for],
    }
    vectors = {"t": translate.declare("t", [TIME])}
    vectors |= {name: translate.declare(name, symbols) for name, symbols in groups.items()}
    problem, timed = model.optimization, timed_values(model)
    for delay in problem.delays if problem else ():
        raise InputError.at(
            delay.span, "unsupported", "a DAE file cannot hold a delay: emit the NLP"
        )
    written = [b for name in model.variables for b in _bounds(model, symbol(name))]
    written += [START_TIME, FINAL_TIME, *(node.args[1] for node in timed)]
    tunable, vectors["p"] = _declare_parameters(translate, model, point, written)
    groups["y"] = _define_outputs(translate, reduction)

    def function(name: str, expressions: Iterable[Expr], **more: ca.SX) -> ca.Function:
        inputs = vectors | more
        output = translate.vector(expressions)
        return ca.Function(name, [*inputs.values()], [output], [*inputs], [name])

    conditions = initial_conditions(model)
    functions = {
        "residual": function("residual", (e.residual for e in reduction.residuals)),
        "initial": function("initial", (e.residual for e in conditions)),
        "y": function("y", groups["y"]),
    }
    values = point | dict(
        zip(groups["y"], _at(functions["y"], groups, tunable, point), strict=True)
    )
    fields: dict[str, Any] = {
        name: _described(model, each, values) for name, each in groups.items()
    }
    fields |= {
        "p": {"names": [s.name for s in tunable], "values": _numbers(point[s] for s in tunable)},
        "start_time": float(point[TIME]),
        "final_time": float(point[FINAL_TIME]) if problem else model.experiment.stop,
        "equations": [_source(e) for e in reduction.residuals],
        "initial_conditions": [_source(e) for e in conditions],
    }
    if problem:
        more = {"timed": translate.declare("timed", timed)}
        costs = {"objective": [problem.objective], "integrand": [problem.integrand]}
        costs["constraints"] = [c.residual for c in problem.constraints]
        functions |= {name: function(name, each, **more) for name, each in costs.items()}
        fields["timed"] = [
            {"name": node.args[0].label, "time": float(evaluate(node.args[1], point))}
            for node in timed
        ]
        fields["constraints"] = [
            _source(c)
            | {"equality": c.relation == "=", "path": varies_along_path(c.residual, model)}
            for c in problem.constraints
        ]
    return _file("modelc-dae", DAE_VERSION, model, fields, functions)


def _at(
    function: ca.Function, groups: Mapping[str, list[Expr]], tunable: list[Expr], point: Values
) -> list[float]:
    symbols = {"t": [TIME], "p": tunable, **groups}
    arguments = [ca.DM([float(point[s]) for s in symbols[name]]) for name in function.name_in()]
    return list(function(*arguments).full().ravel())


def _described(model: Model, symbols: Sequence[Expr], values: Values) -> dict[str, list[Any]]:
    """A derivative has no attributes of its own, and a removed variable's went to its alias."""
    variables = [None if s.order else model.variables.get(s.name) for s in symbols]
    ranges = [limits(v, values) if v else (-math.inf, math.inf) for v in variables]
    return {
        "names": [s.label for s in symbols],
        "guess": _numbers(values[s] for s in symbols),
        "lower": _numbers(low for low, _ in ranges),
        "upper": _numbers(high for _, high in ranges),
        "scale": [nominal(v, values) if v else 1.0 for v in variables],
    }


def _declare_parameters(
    translate: Translator, model: Model, values: Values, written: Iterable[Expr]
) -> tuple[list[Expr], ca.SX]:
    """The parameters that a reader may change. The others follow them, or become numbers."""
    known = [v for v in ordered_parameters(model) if not v.solved_for]
    pinned = parameters_behind(model, (s for each in written for s in each.symbols))
    tunable = [
        v.symbol
        for v in known
        if not (v.final or v.symbol in pinned or value_expression(v).symbols)
    ]
    p, declared = translate.declare("p", tunable), set(tunable)
    for v in known:
        if v.symbol not in declared:
            if v.symbol not in pinned and declared.issuperset(value_expression(v).symbols):
                translate.define(v.symbol, value_expression(v))
            else:
                translate.bind([v.symbol], ca.SX(values[v.symbol]))
            declared.add(v.symbol)
    return tunable, p


def _define_outputs(translate: Translator, reduction: Reduction) -> list[Expr]:
    """Define every eliminated and removed variable that has a formula; return them."""
    model, deferred = reduction.model, set(reduction.deferred)
    formulas = [(p.variable, p.assignment.value) for p in reduction.assignments]
    formulas += [
        (p.variable, p.assignment.value)
        for torn in reduction.blocks
        if torn.block in deferred
        for p in torn.pivots
    ]
    formulas += [(d.symbol, d.value) for d in reversed(model.definitions)]
    known = {TIME, *model.states, *reduction.kept}
    known.update(v.symbol for v in model.of_kind("input", "parameter") if v.type != "String")
    labels = {s.label for s in known}
    outputs = []
    for target, value in formulas:
        if value.op != "string" and known.issuperset(value.symbols):
            translate.define(target, value)
            known.add(target)
            if target.label not in labels:
                labels.add(target.label)
                outputs.append(target)
    return outputs


def _bounds(model: Model, s: Expr) -> list[Expr]:
    variable = model.variables[s.name]
    moves = variable.varies or variable.solved_for
    return [bound for bound in (variable.min, variable.max) if bound and moves]


def _source(relation: Equation | Constraint) -> dict[str, Any]:
    file, line, _ = relation.span or (None, None, None)
    return {"file": file, "line": line, "text": relation.text}


def _numbers(values: Iterable[Any]) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _file(
    kind: str, version: int, model: Model, fields: dict[str, Any], functions: dict[str, ca.Function]
) -> str:
    """A line for each field, so that `head` shows what the file is."""
    head = {"format": kind, "version": version, "casadi": ca.__version__, "model": model.name}
    content = head | fields | {"functions": {name: f.serialize() for name, f in functions.items()}}
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
