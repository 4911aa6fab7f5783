"""The range in which a library's model is valid, as a medium asserts it, becomes bounds."""

from dataclasses import replace
from pathlib import Path

from modelc.ir.build import call
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion, Model

_Limit = tuple[str, bool, Expr]
"""A variable, whether it is bounded from above, and by what."""


def with_asserted_ranges(model: Model) -> Model:
    """An optimizer would leave that range, and its user cannot add a bound to a library's class."""
    if not model.optimization:
        return model
    variables, others = dict(model.variables), []
    for assertion in model.assertions:
        if not (limits := _limits(assertion, model)):
            others.append(assertion)
        for name, above, limit in limits:
            v = variables[name]
            if above:
                variables[name] = replace(v, max=call("min", v.max or limit, limit))
            else:
                variables[name] = replace(v, min=call("max", v.min or limit, limit))
    if len(others) == len(model.assertions):
        return model
    return replace(model, variables=variables, assertions=tuple(others))


def _limits(assertion: Assertion, model: Model) -> list[_Limit]:
    """Empty, unless they are all that it says."""
    found, parts = [], [assertion.condition]
    for part in parts:
        if part.op == "and":
            parts += part.args
        elif limit := _limit(part, model):
            found.append(limit)
        else:
            return []
    if assertion.initial or not (assertion.fatal and assertion.span and model.span):
        return []
    file = Path(assertion.span.file)
    return found if file != Path(model.span.file) and (file.parent / "package.mo").is_file() else []


def _limit(test: Expr, model: Model) -> _Limit | None:
    if test.op not in ("le", "ge"):
        return None
    for above, (x, limit) in ((test.op == "le", test.args), (test.op == "ge", test.args[::-1])):
        v = model.variables.get(x.name) if x.op == "symbol" and not x.order else None
        if v and v.kind == "unknown" and v.continuous and limit.number is not None:
            return v.name, above, limit
    return None
