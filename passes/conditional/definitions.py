"""What a model says about the variables in its conditions.

Each variable gets at most one definition, and none is circular. So definitions never
contradict each other, and can hide no state that the free variables reach.
"""

from collections.abc import Iterator

from modelc.ir.build import Substitution, neg, not_
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import linear_terms
from modelc.ir.model import Model, Variable
from modelc.ir.operators import VALUELESS
from modelc.passes.conditional.aliases import Aliases


def tied_value(v: Variable) -> Expr | None:
    """The binding of a parameter that cannot be tuned: a final one, or one that follows others."""
    if v.kind == "constant" or (v.kind == "parameter" and not v.solved_for):
        bound = v.follows or (v.binding and v.binding.symbols)
        tunable = v.kind == "parameter" and not v.final and not bound
        return None if tunable else v.binding
    return None


def _numbers(model: Model, aliases: Aliases) -> dict[Expr, Expr]:
    """The Real unknowns that an equation sets to a number, by the symbol for all their aliases."""
    found: dict[Expr, Expr] = {}
    for equation in model.equations:
        for s, value in ((equation.lhs, equation.rhs), (equation.rhs, equation.lhs)):
            if s.op == "symbol" and not s.order and value.op == "const":
                root, sign = aliases.find(s)
                v = model.variables.get(root.name)
                if v and v.kind == "unknown" and v.type == "Real":
                    found.setdefault(root, value if sign > 0 else neg(value))
    return found


class _Valueless:
    """As a container: the nodes of whose value nothing is known."""

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Expr) and node.op in VALUELESS


class Definitions:
    def __init__(self, model: Model, aliases: Aliases) -> None:
        self._variables = model.variables
        self._aliases = aliases
        self._values: dict[Expr, Expr] = {}
        self._acyclic: set[Expr] = set()
        self.resolve = Substitution({})
        """Writes an expression with one symbol for all aliases, and numbers for fixed values."""
        numbers = _numbers(model, aliases)
        for s in (*numbers, *aliases.attached()):
            root, sign = aliases.find(s)
            value = numbers.get(root, root)
            self.resolve.define(s, value if sign > 0 else neg(value))
        for v in model.variables.values():
            if (tied := tied_value(v)) and tied.number is not None:
                self.resolve.define(v.symbol, tied)
            elif tied:
                self._values[v.symbol] = tied
        for removed in model.definitions:
            self._values.setdefault(removed.symbol, removed.value)
        for equation in model.equations:
            if equation not in aliases.equations and not self._offer(equation.lhs, equation.rhs):
                self._offer(equation.rhs, equation.lhs)

    def of(self, s: Expr) -> Expr | None:
        """The resolved expression that a resolved symbol equals in every state, if any."""
        if s in self._values and s not in self._acyclic:
            self._break_cycles(s)
        return self.resolve(self._values[s]) if s in self._values else None

    def _offer(self, s: Expr, value: Expr) -> bool:
        if s.op == "not":
            s, value = s.args[0], not_(value)
        v = self._variables.get(s.name) if s.op == "symbol" else None
        if v is None or v.kind != "unknown" or value.op in VALUELESS:
            return False
        if v.type == "Real" and value.op != "if":
            terms = [term for term in linear_terms(value) if term.number is None]
            if len(terms) > 1:
                return False
        root, sign = self._aliases.find(s)
        if root in self._values or self._variables[root.name].kind != "unknown":
            return False
        self._values[root] = value if sign > 0 else neg(value)
        return True

    def _uses(self, s: Expr) -> Iterator[Expr]:
        nodes = postorder([self.resolve(self._values[s])], _Valueless())
        return iter([node for node in nodes if node in self._values])

    def _break_cycles(self, root: Expr) -> None:
        """Drop a definition from each cycle that `root` reaches, sparing those of Booleans."""
        stack = {root: self._uses(root)}
        while stack:
            top = next(reversed(stack))
            used = next(stack[top], None)
            if used is None:
                self._acyclic.add(stack.popitem()[0])
            elif used in stack:
                path = list(stack)
                cycle = path[path.index(used) :]
                dropped = next((s for s in reversed(cycle) if not self._is_boolean(s)), top)
                del self._values[dropped]
                while dropped in stack:
                    stack.popitem()
            elif used in self._values and used not in self._acyclic:
                stack[used] = self._uses(used)

    def _is_boolean(self, s: Expr) -> bool:
        return s.name in self._variables and self._variables[s.name].type == "Boolean"
