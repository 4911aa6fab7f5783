"""Gives each delay the past of its source as data, for a horizon that begins ever later."""

from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import TIME, Substitution, add, if_, rebuild, relation
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import START_TIME, Equation, Model, Variable


class Past(NamedTuple):
    signal: str
    """An input: what the source was a `lag` earlier."""
    source: str
    lag: Expr


def with_pasts(flat: Model) -> tuple[Model, list[Past]]:
    variables, equations, found = dict(flat.variables), list(flat.equations), list[Past]()
    rewrite, seen = Substitution({}), set[Expr]()
    for expression, span in flat.expressions():
        seen.update(nodes := postorder([expression], seen))
        for node in (each for each in nodes if each.op == "delay"):
            args, count = tuple(map(rewrite, node.args)), len(found) + 1
            signal = Variable(f"$earlier[{count}]", "input", span)
            source = Variable(f"$source[{count}]", "unknown", span)
            variables |= {signal.name: signal, source.name: source}
            equations.append(Equation(source.symbol, node.args[0], span))
            early = relation("lt", TIME, add(START_TIME, args[1]))
            rewrite.define(node, if_(early, signal.symbol, rebuild(node, args)))
            found.append(Past(signal.name, source.name, args[1]))
    model = replace(flat, variables=variables, equations=tuple(equations))
    return (model.mapped(rewrite), found) if found else (flat, [])
