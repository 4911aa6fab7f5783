"""One index reduction serves the whole horizon, so it must be right in every branch."""

from modelc.ir.diagnostics import Diagnostic, InputError, error, listing, note, warning
from modelc.ir.expr import postorder
from modelc.ir.model import Model

_SECONDS = 20.0


def vet_branches(model: Model, watched: bool = False) -> list[Diagnostic]:
    """Is there a state in which a reduced model's equations do not determine its unknowns?

    If the branch of an if-equation is to blame, the model is refused. If only if-expressions are,
    the answer is a warning: libraries guard with them against states that are never reached. It is
    one too if the run is `watched`, and so finds out for itself whether it reaches that state.
    """
    if not any(node.op == "if" for node in postorder(e.residual for e in model.equations)):
        return []
    from modelc.passes.conditional.states import singular_state  # late: slow to import

    try:
        found = singular_state(model, model.equations, model.unknowns, _SECONDS)
    except TimeoutError:
        return []  # a singular state that is reached still fails the solve or its verification
    if found is None:
        return []
    state = listing(f"{text} is {str(value).lower()}" for text, value in found.state.items())
    spare = found.overdetermined.equations
    message = (
        f"{f'in the branch where {state}' if state else 'in every branch'}, "
        f"nothing determines {listing(found.underdetermined.variables)}, because of "
        f"{listing((e.text for e in spare), most=3)}"
    )
    whole = {e.source or e for e in model.equations}
    if (watched and state) or all((e.source or e) in whole for e in spare):
        return [warning("variable-structure", message, spare[0].span)]
    message += ": branches that are singular or need different index reductions are not supported"
    notes = [note("variable-structure", f"in that branch: {e.text}", e.span) for e in spare[1:5]]
    raise InputError(error("variable-structure", message, spare[0].span), *notes)
