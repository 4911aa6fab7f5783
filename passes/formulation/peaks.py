"""Restates the peak of a signal as a free parameter that bounds it.

That is exact where a lower maximum, or a higher minimum, is never worse. Any other use is refused.
"""

from collections.abc import Iterator
from dataclasses import replace

from modelc.ir.build import ZERO, Substitution, neg, relation, symbol
from modelc.ir.calculus import partial, smooth_symbols
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.model import PEAK_TIMES, Assertion, Constraint, Model, Variable
from modelc.ir.parameters import parameter_values
from modelc.ir.printing import show
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.intervals.bounds import box
from modelc.passes.intervals.enclosure import WHOLE, enclose

_WORDS = {time: word for word, time in PEAK_TIMES.items()}


def with_peaks_bounded(model: Model) -> Model:
    """The model itself if it has no peaks."""
    problem = model.optimization
    if not problem or not (peaks := [n for n in problem.timed_values if n.args[1] in _WORDS]):
        return model
    rewrite, variables, limits = Substitution({}), dict(model.variables), []
    model = replace(model, variables=variables)
    ranges = box(model, parameter_values(model))
    for node in peaks:
        signal, word = rewrite(node.args[0]), _WORDS[node.args[1]]
        if not varies_along_path(signal, model):
            rewrite.define(node, signal)
            continue
        peak = symbol(f"{word}({show(signal)})")
        nominal = (
            variables[signal.name].nominal
            if signal.op == "symbol" and signal.name in variables
            else None
        )
        variables[peak.name] = Variable(
            peak.name, "parameter", problem.span, nominal=nominal, free=True, internal=True
        )
        ranges[peak] = enclose(signal, ranges) or WHOLE
        limits.append(Constraint(signal, "<=" if word == "max" else ">=", peak, problem.span))
        rewrite.define(node, peak)
    problem = problem.mapped(rewrite)
    problem = replace(problem, constraints=(*problem.constraints, *limits))
    model, assertions = replace(model, optimization=problem), []
    known = {v.symbol for v in model.of_kind("parameter") if not v.solved_for}
    for limit in limits:
        for slope, span in _slopes(model, limit):
            message = _complaint(limit)
            untimed = Substitution({node: node.args[0] for node in timed_in([slope])})
            if (enclose(untimed(slope), ranges) or WHOLE)[0] < 0:
                raise InputError.at(span, "peak", message)
            if slope.symbols and known.issuperset(slope.symbols):
                # A later solve may give a weight another sign.
                assertions.append(Assertion(relation("ge", slope, ZERO), message, span))
    return replace(model, assertions=(*model.assertions, *assertions))


def _slopes(model: Model, limit: Constraint) -> Iterator[tuple[Expr, Span | None]]:
    """Of the costs and the other constraints, as the peak moves away from its signal."""
    problem, peak = model.optimization, limit.rhs
    assert problem is not None
    uses = [(cost, problem.span, False) for cost in (problem.objective, problem.integrand)]
    uses += [(c.residual, c.span, c.relation == "=") for c in problem.constraints if c is not limit]
    for expression, span, is_equality in uses:
        if peak not in expression.symbols:
            continue
        nodes = postorder([expression])
        tested = any(node.op == "if" and peak in node.args[0].symbols for node in nodes)
        if is_equality or tested or peak not in smooth_symbols(expression):
            raise InputError.at(span, "peak", _complaint(limit))
        hidden = Substitution({node: node.args[0] for node in timed_in([expression])})
        slope = partial(hidden(expression), peak)
        yield slope if limit.relation == "<=" else neg(slope), span


def _complaint(limit: Constraint) -> str:
    use = (
        "minimized or limited from above"
        if limit.relation == "<="
        else "maximized or limited from below"
    )
    return (
        f"{limit.rhs.name} is a peak over the horizon, and can only be {use}; "
        "if it is, give bounds that prove the signs of its factors"
    )
