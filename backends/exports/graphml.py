"""The dependency graph of equations and variables, as GraphML."""

from collections.abc import Sequence

import networkx as nx

from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.ir.printing import printable
from modelc.passes.elimination.diagonal import current_text, diagonal
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.elimination.tearing import TornBlock

VERSION = 1


def graphml_text(
    model: Model, blocks: Sequence[TornBlock] = (), reduction: Reduction | None = None
) -> str:
    """A node for each equation, and for each time-varying variable and derivative.

    An edge leads from a variable to each equation that it occurs in. With `blocks`, the edge to
    its matched equation is turned round, so the loops are the strongly connected components.
    """
    graph = nx.DiGraph(format="modelc-graph", version=VERSION, model=printable(model.name))
    by_variable = {pair.variable: pair for pair in diagonal(blocks, reduction)}
    by_equation = {
        equation: by_variable[s]
        for torn in blocks
        for equation, s in zip(torn.block.equations, torn.block.variables, strict=True)
    }
    states = set(model.states)
    nodes: dict[Expr, str] = {}

    def add_variable(s: Expr) -> None:
        variable = model.variables[s.name]
        role = "derivative" if s.order else "state" if s in states else "algebraic"
        texts = {"kind": "variable", "label": s.label}
        texts["role"] = "input" if variable.kind == "input" else role
        if not s.order:
            texts |= {"unit": variable.unit, "description": variable.description}
        nodes[s] = f"v{len(nodes)}"
        graph.add_node(nodes[s], **{key: printable(text) for key, text in texts.items() if text})
        if pair := by_variable.get(s):
            graph.nodes[nodes[s]].update(
                block=pair.block + 1, fate=pair.treatment, reason=pair.reason
            )

    for variable in model.of_kind("input", "unknown"):
        add_variable(variable.symbol)
    for number, equation in enumerate(by_equation if reduction else model.equations):
        node, pair = f"e{number}", by_equation.get(equation)
        graph.add_node(node, kind="equation", label=printable(current_text(equation)))
        if equation.span:
            graph.nodes[node].update(file=printable(equation.span.file), line=equation.span.line)
        for s in equation.residual.symbols:
            if s.name in model.variables and model.variables[s.name].varies:
                if s not in nodes:
                    add_variable(s)
                if pair is None or s is not pair.variable:
                    graph.add_edge(nodes[s], node)
        if pair:
            graph.nodes[node]["block"] = pair.block + 1
            graph.add_edge(node, nodes[pair.variable])
    lines = nx.generate_graphml(graph, named_key_ids=True)
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *lines, ""])
