"""Which inputs are recorded, held or left to the optimizer, where that changes the problem."""

from collections.abc import Container, Mapping, Sequence

from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.recovery import representative, resolve
from modelc.backends.tables.sheets import Sheet
from modelc.data.columns import columns_for, matched
from modelc.ir.diagnostics import Diagnostic, listing, warning
from modelc.ir.expr import Expr
from modelc.ir.model import Model, Variable
from modelc.options import held_inputs
from modelc.passes.formulation.rates import InputForms
from modelc.pipeline import Structure


def input_forms(
    source: Model,
    structure: Structure,
    sheets: Sequence[Sheet],
    hold: Mapping[str, int],
    elements: int,
) -> InputForms:
    """Of the inputs that the structure has made states. `source` has them as inputs."""
    flat, resolved = structure.flat, resolve(structure.system.model)
    tables = (matched(sheet, flat, "input")[0].table for sheet in sheets)
    columns = {s for table in tables for s in columns_for(table, flat, resolved)}
    stands = ((v.symbol, representative(v.symbol, resolved)) for v in source.of_kind("input"))
    recorded = [s for s, found in stands if found and found[0] in columns]
    held = {
        s.name: [k / elements for k in range(count, elements, count)]
        for s, count in held_inputs(source, hold, recorded).items()
        if flat.variables[s.name].steered
    }
    return InputForms([s.name for s in recorded if flat.variables[s.name].steered], held)


def optimized_inputs(flat: Model, recorded: Container[Expr]) -> list[Variable]:
    """The user's own, without those that their bounds pin."""
    delayed = {each.signal for each in flat.optimization.delays} if flat.optimization else set()
    return [
        v
        for v in flat.variables.values()
        if (v.steered or v.kind == "input") and not (v.rate_of or v.internal)
        if not (v.symbol in recorded or v.symbol in delayed or (v.min and v.min is v.max))
    ]


def inputs_without_data(flat: Model, data: Data) -> list[Diagnostic]:
    if not (data.measured and (loose := optimized_inputs(flat, data.recorded))):
        return []
    message = (
        f"no data give the input {listing(v.name for v in loose)}, so the fit chooses it at every "
        "instant: it can absorb any residual, and the estimates get no standard error; "
        "give it with --input, or bind it to a value in the model"
    )
    return [warning("unrecorded-input", message, loose[0].span)]
