"""`explain`: one variable's story through the passes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from modelc.analysis import Analysis
from modelc.backends.numerics.recovery import representative
from modelc.ir.build import symbol
from modelc.ir.diagnostics import listing
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Definition, Equation, Model
from modelc.ir.printing import brief, show
from modelc.options import flat_name, unknown_name
from modelc.passes.elimination.diagonal import diagonal
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.formulation.slacks import with_slacks
from modelc.passes.structure.partition import Partition
from modelc.solving.guessing import guessed_parameters
from modelc.summaries import counted

_REMOVALS = {
    "alias": "{name} is an alias, and is replaced by {value}",
    "variability": "{name} does not vary, and is replaced by {value}",
    "discrete": "{name} is discrete, and is replaced by {value}",
}


class Step(NamedTuple):
    by: str
    """The pass."""
    text: str
    equation: Equation | None = None

    def __str__(self) -> str:
        line = f"{self.by:<13}{self.text}"
        if self.equation is None:
            return line
        place = f"{self.equation.span}: " if self.equation.span else ""
        return f"{line}\n{'':<15}{place}{self.equation.text}"


@dataclass(frozen=True)
class Explanation:
    name: str
    steps: list[Step]

    def __str__(self) -> str:
        return "\n".join(map(str, self.steps))

    def to_json(self) -> dict[str, Any]:
        steps = [
            {"pass": by, "text": text, "equation": equation and equation.to_json()}
            for by, text, equation in self.steps
        ]
        return {"name": self.name, "steps": steps}


def explain(analysis: Analysis, name: str) -> Explanation:
    """Follows an alias to the variable that stands for it, and a state to its derivative."""
    flat, reduction = analysis.flat, analysis.reduction
    symbols: list[Expr] = []
    if reduction:
        symbols += reduction.model.unknowns
        symbols += [d.symbol for d in reversed(reduction.model.definitions)]
    symbols += [symbol(n, k + 1) for n, most in flat.orders.items() for k in range(most)]
    known = {s.label: s for s in symbols}
    known |= {v.name: v.symbol for v in flat.variables.values()}
    name = name if name in known else flat_name(name)
    if name not in known:
        raise unknown_name(name, "variable", known)
    s = known[name]
    steps = [Step("instantiate", _declaration(flat, s))] if s.name in flat.variables else []
    if reduction:
        steps += _through_passes(analysis, reduction, s)
        steps += _kinks(analysis, s)
    elif analysis.partition and flat.variables[s.name].kind == "unknown":
        steps.append(_observability(analysis.partition, s))
    return Explanation(name, steps)


def _declaration(flat: Model, s: Expr) -> str:
    v = flat.variables[s.name]
    count = sum(s in e.residual.symbols for e in flat.equations)
    uses = f"it occurs in {counted(count, 'equation')}"
    if s.order:
        return f"{s.label} is a derivative of {v.name}; {uses}"
    kind = {"unknown": "variable"}.get(v.kind, v.kind)
    kind = "structural parameter" if v.structural else f"free {kind}" if v.free else kind
    given = {"value": v.binding, "start": v.start, "min": v.min, "max": v.max}
    attributes = [f"{key} {show(value)}" for key, value in given.items() if value]
    attributes += ["fixed"] * bool(v.fixed and v.varies)
    parts = [
        v.name,
        v.description and f'"{v.description}"',
        f"is {'an' if v.type[0] in 'Ie' else 'a'} {v.type} {kind}",
        f"({', '.join(attributes)})" if attributes else "",
        f"declared at {v.span}" if v.span else "",
    ]
    treatment = "its value is written into the equations" if v.kind == "constant" else uses
    return f"{' '.join(filter(None, parts))}; {treatment}"


def _observability(parts: Partition, s: Expr) -> Step:
    for block in parts.blocks:
        for equation, variable in zip(block.equations, block.variables, strict=True):
            if variable.name == s.name:
                size = counted(len(block.equations), "equation")
                return Step(
                    "partition", f"{s.name} is observable, from a block of {size}", equation
                )
    return Step("partition", f"{s.name} is unobservable: the equations do not determine it")


def _through_passes(analysis: Analysis, reduction: Reduction, s: Expr) -> Iterator[Step]:
    model, dae = reduction.model, analysis.sorted_dae
    assert dae is not None
    definitions = {d.symbol: d for d in model.definitions}
    asked = s
    while definition := definitions.get(s):
        yield _removal(definition)
        stands = representative(definition.value, {})
        if definition.removed_by not in ("alias", "index") or stands is None:
            return
        s = stands[0]
    variable = model.variables.get(s.name)
    if variable is None or not variable.varies:
        if s in dae.structure.frozen:
            yield Step("variability", "its value decides the structure, and is written in")
        return
    if s is asked and not s.order:
        aliases = [
            d.symbol.label
            for d in model.definitions
            if d.removed_by == "alias" and dae.resolved[d.symbol].symbols == (s,)
        ]
        if aliases:
            yield Step("alias", f"{s.label} also stands for {listing(aliases)}")
    if variable.kind == "input":
        yield Step("elimination", f"{s.label} is an input, and inputs stay")
        return
    if not s.order and model.orders[s.name]:
        yield Step("index", f"{s.label} is a state, and states stay")
        s = symbol(s.name, 1)
    elif not s.order and dae.structure.system.orders.get(s.name):
        yield Step(
            "index", f"{s.label} is differentiated, but a constraint keeps it from being a state"
        )
    yield from _sorting(reduction, s)


def _kinks(analysis: Analysis, s: Expr) -> Iterator[Step]:
    """The slacks that a solve puts in place of kinks in which the variable occurs."""
    dae = analysis.sorted_dae
    assert dae is not None
    own = set(dae.resolved.get(s, s).symbols)
    defining = (b.equations[0].residual for b in dae.blocks if not own.isdisjoint(b.variables))
    parts = set(postorder(defining))
    for slack in with_slacks(dae.model, dae.blocks, guessed_parameters(dae.model, {}, None))[1]:
        if slack.kink in parts or not own.isdisjoint(slack.kink.symbols):
            side = "below" if slack.kink.op == "min" else "above"
            what = (
                "its argument and the negative of that"
                if slack.kink.op == "abs"
                else "both arguments"
            )
            yield Step(
                "kinks",
                f"{brief(slack.kink)} becomes the slack {slack.symbol.name}, kept {side} {what}",
            )


def _removal(definition: Definition) -> Step:
    name, value = definition.symbol.label, show(definition.value)
    if definition.removed_by == "index":
        role = "is renamed" if definition.value.order else "becomes a variable of its own,"
        return Step("index", f"{name} {role} {value}".removesuffix(f", {name}"))
    wording = _REMOVALS.get(definition.removed_by, "{name} is replaced by {value}")
    text = wording.format(name=name, value=value)
    return Step(definition.removed_by, text, definition.equation)


def _sorting(reduction: Reduction, s: Expr) -> Iterator[Step]:
    pair = next((p for p in diagonal(reduction.blocks, reduction) if p.variable is s), None)
    if pair is None:
        return
    torn = reduction.blocks[pair.block]
    size, place = len(torn.block.variables), f"block {pair.block + 1} of {len(reduction.blocks)}"
    shape = "linear" if torn.block.linear else "nonlinear"
    if size == 1:
        yield Step("sorting", f"{s.label} is alone in {place}, and {shape} there", pair.equation)
    else:
        yield Step("sorting", f"{s.label} is in {place}, a {shape} loop of {size} equations")
        if pair.pivot:
            others = listing(each.label for each in torn.tearing_variables)
            text = f"given {others}, one equation can be solved for {s.label}"
            yield Step("tearing", text, pair.equation)
    text = f"{s.label} is {pair.reason}"
    if pair.pivot and pair.treatment == "eliminated":
        text += f"; {s.label} := {show(pair.pivot.assignment.value)}"
    yield Step("elimination", text)
