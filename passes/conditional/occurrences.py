"""In which states each unknown occurs in an expression, so that the equation can determine it."""

from collections.abc import Callable, Iterable
from itertools import product
from math import prod
from typing import NamedTuple

from modelc.ir.build import ZERO, const, if_, mul, rebuild, total
from modelc.ir.expr import Expr
from modelc.ir.linearity import linear_terms
from modelc.ir.model import Model
from modelc.ir.operators import RELATIONS
from modelc.passes.conditional.conditions import Conditions
from modelc.passes.conditional.definitions import tied_value
from modelc.passes.graph.conditional.logic import ALWAYS, NEVER
from modelc.passes.graph.conditional.sat import check_deadline

_STEPS = frozenset({*RELATIONS, "sign", "floor", "ceil", "at"})
_KNOWN_AT_AN_INSTANT = frozenset({"when", "delay", "transported", "edge", "change", "sample"})
_MOST_VALUES = 16
_MOST_SPLITS = 64


class _Shape(NamedTuple):
    guards: dict[Expr, int]
    """The symbols that occur, and where."""
    values: dict[float, int]
    """Numbers that the expression is known to equal, and where."""


_NOTHING = _Shape({}, {})


class Occurrences:
    """A symbol does not occur in a condition, a step function, a term that cancels, a product
    with a zero, or the body of a when-equation. `pre(x)` is a symbol of its own."""

    def __init__(
        self,
        model: Model,
        conditions: Conditions,
        is_unknown: Callable[[Expr], bool],
        deadline: float,
    ) -> None:
        self._variables, self._is_unknown = model.variables, is_unknown
        self._conditions, self._logic = conditions, conditions.logic
        self._done: dict[Expr, _Shape] = {}
        self._splits = 0
        self._flattening = True
        self._deadline = deadline

    def __call__(self, expression: Expr) -> dict[Expr, int]:
        """Each unknown that occurs in some state, with the literal that holds in those states."""
        done = self._done
        self._splits = 0
        entered: set[Expr] = set()
        stack: list[tuple[Expr, dict[Expr, float] | None]] = [(expression, None)]
        while stack:
            node, parts = stack.pop()
            if parts is not None:
                done[node] = self._combine(node, parts)
            elif node not in done and node not in entered:
                entered.add(node)
                check_deadline(self._deadline)
                parts = self._parts(node)
                stack.append((node, parts))
                stack += [(part, None) for part in reversed(parts) if part not in done]
        return done[expression].guards

    def _parts(self, node: Expr) -> dict[Expr, float]:
        """What the node's shape follows from: for a sum, its terms with their factors."""
        op = node.op
        if op == "symbol":
            v = self._variables.get(node.name)
            value = None if v is None or v.varies or self._is_unknown(node) else tied_value(v)
            return {value: 1.0} if value else {}
        if op in ("add", "sub", "neg") and self._flattening:
            terms = {term: factor for term, factor in linear_terms(node).items() if factor}
            if node not in terms:
                return self._split(terms) or terms
            self._flattening = False  # this model shares sums too deeply to write them out
        elif op in _STEPS or op in _KNOWN_AT_AN_INSTANT or op == "pre":
            return {}
        if self._is_upwind(node):
            return dict.fromkeys(node.args[1:], 1.0)
        return dict.fromkeys(node.args[1:] if op == "if" else node.args, 0.0)

    def _is_upwind(self, node: Expr) -> bool:
        """Whether this is `semiLinear(flow, a, b)` of an unknown flow, which makes no states.

        Its singular cases have no flow, or break the balance of flows at a junction.
        """
        if node.op != "if" or node.args[0].op != "ge" or node.args[0].args[1] is not ZERO:
            return False
        flow, *branches = (
            each.args[0] if each.op == "neg" else each
            for each in (node.args[0].args[0], *node.args[1:])
        )
        return all(
            each.op == "mul" and each.args[1] is flow and each.args[0].number is None
            for each in branches
        ) and any(map(self._is_unknown, flow.symbols))

    def _split(self, terms: dict[Expr, float]) -> dict[Expr, float] | None:
        """Move a sum into the branches of its one condition, where terms may cancel."""
        choices = {term for term in terms if term.op == "if" and not self._is_upwind(term)}
        tests = {term.args[0] for term in choices}
        if len(tests) != 1 or len(terms) == 1 or self._splits >= _MOST_SPLITS:
            return None
        self._splits += 1
        branches = []
        for side in (1, 2):
            chosen = [(t.args[side] if t in choices else t, f) for t, f in terms.items()]
            branches.append(total(mul(const(factor), term) for term, factor in chosen))
        return {if_(tests.pop(), *branches): 1.0}

    def _combine(self, node: Expr, parts: dict[Expr, float]) -> _Shape:
        op, logic, done = node.op, self._logic, self._done
        if node.number is not None:
            return _Shape({}, {node.number: ALWAYS})
        if op == "pre":
            return _Shape({node: ALWAYS}, {})
        if op == "symbol" and self._is_unknown(node):
            return _Shape({node: ALWAYS}, {})
        if not parts and op not in ("add", "sub", "neg"):
            return _NOTHING
        # A part is missing only if parameters are bound in a cycle, which is reported elsewhere.
        if op == "symbol" or all(parts.values()):
            shapes = [done.get(part, _NOTHING) for part in parts]
            factors = list(parts.values())
            values = self._values(
                shapes, lambda numbers: sum(f * n for f, n in zip(factors, numbers, strict=True))
            )
            return _Shape(self._union((shape.guards, ALWAYS) for shape in shapes), values)
        if op == "if":
            then, otherwise = (done.get(arg, _NOTHING) for arg in node.args[1:])
            return self._choose(node.args[0], then, otherwise)
        shapes = [done.get(arg, _NOTHING) for arg in node.args]
        values = self._values(shapes, lambda ns: rebuild(node, tuple(map(const, ns))).number)
        if op in ("mul", "div", "pow"):
            first, second = (shape.values.get(0.0, NEVER) for shape in shapes)
            vanishes = {"mul": logic.either(first, second), "div": first, "pow": second}[op]
            if vanishes != NEVER:
                values[1.0 if op == "pow" else 0.0] = vanishes
                return _Shape(self._union((shape.guards, -vanishes) for shape in shapes), values)
        return _Shape(self._union((shape.guards, ALWAYS) for shape in shapes), values)

    def _choose(self, condition: Expr, then: _Shape, otherwise: _Shape) -> _Shape:
        if then == otherwise:
            return then
        test, choose = self._conditions.literal(condition), self._logic.choose
        guards = {
            s: choose(test, then.guards.get(s, NEVER), otherwise.guards.get(s, NEVER))
            for s in then.guards | otherwise.guards
        }
        numbers = sorted(then.values | otherwise.values, key=abs)[:_MOST_VALUES]
        values = {
            n: choose(test, then.values.get(n, NEVER), otherwise.values.get(n, NEVER))
            for n in numbers
        }
        return _Shape({s: guard for s, guard in guards.items() if guard != NEVER}, values)

    def _union(self, parts: Iterable[tuple[dict[Expr, int], int]]) -> dict[Expr, int]:
        logic = self._logic
        union: dict[Expr, int] = {}
        for guards, where in parts:
            if where == ALWAYS and not union:
                union = dict(guards)
                continue
            for s, guard in guards.items():
                if (present := logic.both(guard, where)) != NEVER:
                    union[s] = logic.either(union[s], present) if s in union else present
        return union

    def _values(
        self, shapes: list[_Shape], compute: Callable[[list[float]], float | None]
    ) -> dict[float, int]:
        values: dict[float, int] = {}
        if 0 < prod(len(shape.values) for shape in shapes) <= _MOST_VALUES:
            for case in product(*(shape.values.items() for shape in shapes)):
                number = compute([number for number, _ in case])
                if number is not None:
                    where = self._logic.all(literal for _, literal in case)
                    values[number] = self._logic.either(values.get(number, NEVER), where)
        return values
