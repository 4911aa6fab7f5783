"""Index reduction, first half: differentiate until the highest derivatives are determined."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from modelc.ir.build import Substitution, substitute, symbol
from modelc.ir.calculus import NONSMOOTH, smooth_symbols, time_derivative
from modelc.ir.diagnostics import InputError, SingularError, Span
from modelc.ir.expr import Expr, postorder
from modelc.ir.frozen import frozen
from modelc.ir.model import DELAYED_RATE, Definition, Equation, Model, StateSelect, Variable
from modelc.passes.graph.matching.maximum import UNMATCHED, maximum_matching
from modelc.passes.graph.matching.offsets import leading_pattern, offsets
from modelc.passes.index_reduction.dependencies import expose_hidden_constraints
from modelc.passes.simplification.removal import cancelled
from modelc.passes.structure.blocks import explain_singular


class MissingRates(InputError):
    """The derivatives of these inputs are needed, and the model has nothing to stand for them."""

    inputs: tuple[str, ...] = ()


@frozen
class Differentiated:
    """A model with the derivatives of its equations. It does not yet say which are the states."""

    model: Model
    chains: list[list[Equation]]
    """Each equation, followed by its derivatives."""
    orders: dict[str, int]
    """The highest derivative of each unknown in the chains."""
    index: int
    """The structural index of the model as written: 0 for an ODE."""

    @cached_property
    def equations(self) -> list[Equation]:
        return [equation for chain in self.chains for equation in chain]

    @cached_property
    def symbols(self) -> list[Expr]:
        return [symbol(name, k) for name, order in self.orders.items() for k in range(order + 1)]

    @property
    def high_index(self) -> bool:
        return len(self.equations) > len(self.chains)


def differentiate(model: Model) -> Differentiated:
    """Raises SingularError, before any differentiation, if no number of them could help."""
    model = _with_rates_put_in(model)
    system = _differentiate(_with_derivatives(model, _missing_derivatives(model)))
    _refuse_input_derivatives(system)
    # A variable that is asked for as a state needs a derivative, where it has a smooth one.
    wanted = [v for v in model.of_kind("unknown") if v.state_select >= StateSelect.prefer]
    asked = {symbol(v.name, 1): v.span for v in wanted if not system.orders[v.name]}
    if asked and len(system.symbols) > len(system.equations):
        with suppress(InputError):
            wider = _differentiate(_with_derivatives(system.model, asked))
            _refuse_input_derivatives(wider)
            more = (
                b[0].residual
                for a, b in zip(system.chains, wider.chains, strict=False)
                if len(b) > len(a)
            )
            if _are_smooth(list(more)):
                return replace(wider, index=system.index)
    return system


def _are_smooth(residuals: list[Expr]) -> bool:
    """A call answers for its own modes, as a medium does for the phase that it is told."""
    calls = (node for node in postorder(residuals) if node.op == "call")
    modes = {arg for call in calls for arg in call.args if not smooth_symbols(arg)}
    others = postorder(residuals, modes)
    outside = (arg for node in others if node.op != "call" for arg in node.args if arg in modes)
    return not any(node.op in NONSMOOTH for node in (*others, *postorder(outside)))


def _given_rates(model: Model) -> dict[Expr, Expr]:
    """The derivatives of inputs, for which other inputs stand."""
    inputs = {v.name: v for v in model.of_kind("input")}
    return {
        symbol(v.rate_of, 1): v.symbol for v in inputs.values() if v.rate_of and v.rate_of in inputs
    }


def _with_rates_put_in(model: Model) -> Model:
    if not (rates := _given_rates(model)):
        return model
    known = {d.symbol for d in model.definitions}
    new = (Definition(s, rate, None, "alias") for s, rate in rates.items() if s not in known)
    return replace(model.mapped(Substitution(rates)), definitions=(*model.definitions, *new))


def _differentiate(model: Model) -> Differentiated:
    plain = time_derivative({v.name for v in model.variables.values() if v.continuous}.__contains__)
    rates = _given_rates(model)

    def derivative(expression: Expr) -> Expr:
        return substitute(plain(expression), rates) if rates else plain(expression)

    names = list(model.orders)
    # Each exposed constraint takes a degree of freedom away, so this ends.
    while True:
        signature = require_nonsingular(model)
        c, d = offsets(signature, len(names))
        chains = [[equation] for equation in model.equations]
        for chain, count in zip(chains, c, strict=True):
            for _ in range(count):
                last = chain[-1]
                chain.append(
                    cancelled(last.rewritten(derivative(last.lhs), derivative(last.rhs), 1))
                )
        leading = [symbol(name, order) for name, order in zip(names, d, strict=True)]
        exposed = expose_hidden_constraints(chains, leading, leading_pattern(signature, c, d))
        if not exposed:
            break
        equations = tuple(exposed.get(row, e) for row, e in enumerate(model.equations))
        model = replace(model, equations=equations)
    index = max(c, default=0) + (0 in d)
    return Differentiated(model, chains, dict(zip(names, d, strict=True)), index)


def require_nonsingular(model: Model) -> list[dict[int, int]]:
    """The signature matrix. A variable that only switches a branch does not count in it."""
    column = {name: k for k, name in enumerate(model.orders)}
    signature = []
    for equation in model.equations:
        row: dict[int, int] = {}
        for s in smooth_symbols(equation.residual):
            name, order = s.value
            if (k := column.get(name)) is not None and order >= row.get(k, 0):
                row[k] = order
        signature.append(row)
    rows = [list(row) for row in signature]
    matching = maximum_matching(rows, len(column))
    if len(rows) != len(column) or UNMATCHED in matching:
        raise SingularError(*explain_singular(model.equations, list(column), rows, matching, model))
    return signature


def _missing_derivatives(model: Model) -> dict[Expr, Span | None]:
    """Those that only conditions, initial equations or the optimization problem use."""
    provided: dict[str, int] = {}
    for equation in model.equations:
        if any(s.value[1] for s in equation.residual.symbols):
            for s in smooth_symbols(equation.residual):
                provided[s.name] = max(provided.get(s.name, 0), s.order)
    return {
        s: span
        for expression, span in model.expressions()
        for s in expression.symbols
        if s.value[1] > provided.get(s.value[0], 0)
    }


def _with_derivatives(model: Model, missing: dict[Expr, Span | None]) -> Model:
    """Each is given a name by an equation, which makes the offsets provide it."""
    if not missing:
        return model
    helpers = {s: Variable(f"${s.label}", "unknown", span) for s, span in missing.items()}
    model = model.mapped(Substitution((s, v.symbol) for s, v in helpers.items()))
    variables = {**model.variables, **{v.name: v for v in helpers.values()}}
    naming = tuple(Equation(v.symbol, s, v.span) for s, v in helpers.items())
    return replace(model, variables=variables, equations=model.equations + naming)


def _refuse_input_derivatives(system: Differentiated) -> None:
    inputs = {v.name for v in system.model.of_kind("input")}
    needed: dict[str, tuple[Expr, Equation]] = {}
    for equation in system.equations if inputs else ():
        for s in equation.residual.symbols:
            if s.order and s.name in inputs:
                if s.name.startswith("$delay"):
                    raise InputError.at(equation.span, "unsupported", DELAYED_RATE)
                needed.setdefault(s.name, (s, equation))
    for s, equation in needed.values():
        where = "" if "$" in equation.text else f" in {equation.text}"
        message = (
            f"{s.label} is needed{where}, and a recorded or held input has only a first "
            "derivative; pass the input through a filter"
        )
        failure = MissingRates.at(equation.span, "input-derivative", message)
        failure.inputs = tuple(needed)
        raise failure
