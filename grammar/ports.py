"""Sets a component among unknown neighbours, so that it can be checked by itself."""

from collections.abc import Mapping
from dataclasses import replace

from modelc.grammar.evaluation.evaluator import Evaluator
from modelc.grammar.evaluation.values import items_of
from modelc.grammar.flattening.connections import is_flow
from modelc.grammar.instantiation.components import Leaf, lay_out
from modelc.grammar.instantiation.modifiers import NO_MODIFIER
from modelc.grammar.instantiation.overrides import Overrides
from modelc.grammar.instantiation.scopes import Instance
from modelc.grammar.load import Library
from modelc.ir.build import ZERO, opaque, string
from modelc.ir.expr import Expr
from modelc.ir.model import Equation, Model


def with_open_ports(
    library: Library, model: Model, overrides: Mapping[str, object] | None
) -> Model | None:
    """Replace `flow = 0` on the model's own connectors by some law in the connector's variables.

    None if there is no such equation. The model must be what the library instantiated.
    """
    zeros = {e.lhs: e for e in model.equations if e.rhs is ZERO and e.lhs.op == "symbol"}
    owners = {s.name.split(".")[0].split("[")[0] for s in zeros if "." in s.name}
    if not owners:
        return None
    root = Instance(library.model_class(model.name), NO_MODIFIER, "")
    ev = Evaluator(Overrides(overrides or {}, root.scope))
    laws: dict[Equation, Expr] = {}
    for component in root.members:
        if component.declaration.name in owners and lay_out(ev, component).type.connector:
            for connector in items_of(lay_out(ev, component).elements):
                leaves = _leaves(ev, connector)
                symbols = [leaf.symbol for leaf in leaves if leaf.variability == "variable"]
                for leaf in leaves:
                    if is_flow(leaf) and leaf.symbol in zeros:
                        laws[zeros[leaf.symbol]] = opaque("neighbour", string(leaf.name), *symbols)
    equations = [Equation(laws[e], ZERO, e.span) if e in laws else e for e in model.equations]
    return replace(model, equations=tuple(equations)) if laws else None


def _leaves(ev: Evaluator, connector: Leaf | Instance | None) -> list[Leaf]:
    parts = [connector]
    for part in parts:
        if isinstance(part, Instance):
            parts += [each for m in part.members for each in items_of(lay_out(ev, m).elements)]
    return [part for part in parts if isinstance(part, Leaf)]
