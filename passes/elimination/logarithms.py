"""Lets a loop iterate on a logarithm, where the modeller has given one a start value.

With `H = 10^(-pH)`, sorting solves the loop for H, which spans many decades and must stay
positive, and finds pH afterwards. In one block with that equation, the loop can tear at pH.
"""

from collections.abc import Sequence

from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model
from modelc.passes.structure.blocks import Block


def join_logarithms(blocks: Sequence[Block], model: Model) -> list[Block]:
    joined: list[Block] = []
    place: dict[Expr, int] = {}
    for block in blocks:
        value = _exponential(block, model)
        if value in place and not joined[place[value]].linear:
            loop = joined[place[value]]
            joined[place[value]] = Block(
                loop.equations + block.equations, loop.variables + block.variables
            )
        else:
            place.update(dict.fromkeys(block.variables, len(joined)))
            joined.append(block)
    return joined


def _exponential(block: Block, model: Model) -> Expr | None:
    """The variable without a start that this block's one equation gives as an exponential."""
    equation, logarithm = block.equations[0], block.variables[0]
    if len(block.variables) > 1 or logarithm.order or not model.variables[logarithm.name].start:
        return None
    for value, formula in ((equation.lhs, equation.rhs), (equation.rhs, equation.lhs)):
        variable = model.variables.get(value.name) if value.op == "symbol" else None
        if variable and not variable.start and value is not logarithm:
            others = (model.variables.get(s.name) for s in formula.symbols if s is not logarithm)
            exponents = (n.args[-1] for n in postorder([formula]) if n.op in ("exp", "pow"))
            constant = all(v and not (v.varies or v.solved_for) for v in others)
            if constant and any(logarithm in exponent.symbols for exponent in exponents):
                return value
    return None
