"""A model's conditions as Boolean formulas, and the facts that say which states are possible."""

from fractions import Fraction
from functools import cached_property

from modelc.ir.build import TIME, TRUE, and_, const, deferred, relation, sub
from modelc.ir.expr import Expr, exceeds, postorder
from modelc.ir.model import Model
from modelc.ir.operators import RELATIONS, VALUELESS
from modelc.ir.printing import show
from modelc.passes.conditional.aliases import Aliases
from modelc.passes.conditional.definitions import Definitions
from modelc.passes.conditional.thresholds import Threshold, Thresholds
from modelc.passes.graph.conditional.logic import ALWAYS, NEVER, Logic
from modelc.passes.graph.conditional.sat import StateFinder

_CONNECTIVES = ("not", "and", "or", "if")
_AT_LEAST_ZERO, _ABOVE_ZERO = Threshold(Fraction(0), False), Threshold(Fraction(0), True)
# Each definition that a threshold is traced through can double the thresholds.
_MOST_TRACED = 50_000
_LARGEST_QUOTED = 40


class Conditions:
    """Each Boolean variable, comparison or Boolean call is one atom, wherever it occurs."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.logic = Logic()
        """Knows nothing of how the atoms depend on each other until `constrain` is called."""
        self.atoms: dict[int, Expr] = {}
        self._literals: dict[Expr, int] = {}
        self._unconstrained: list[int] = []
        self._strings: dict[Expr, Expr] = {}
        self._traced = 0

    @cached_property
    def aliases(self) -> Aliases:
        return Aliases(self._model)

    @cached_property
    def _definitions(self) -> Definitions:
        return Definitions(self._model, self.aliases)

    @cached_property
    def _thresholds(self) -> Thresholds:
        definitions = self._definitions
        return Thresholds(self.logic, self._model.variables, lambda s: bool(definitions.of(s)))

    def literal(self, condition: Expr) -> int:
        done = self._literals
        stack = [condition]
        while stack:
            node = stack.pop()
            if node in done:
                continue
            if node.number is not None:
                done[node] = ALWAYS if node.number else NEVER
            elif node.op not in _CONNECTIVES:
                done[node] = atom = self.logic.atom()
                self.atoms[atom] = node
                self._unconstrained.append(atom)
            elif waiting := [arg for arg in node.args if arg not in done]:
                stack += [node, *reversed(waiting)]
            else:
                done[node] = self._connect(node.op, [done[arg] for arg in node.args])
        return done[condition]

    def text(self, atom: int) -> str:
        condition = self.atoms[atom]
        return self._model.wording.get(condition) or show(condition)

    def is_inlined(self, condition: Expr) -> bool:
        """Whether it holds the body or the call of a function."""
        if condition in self._model.wording or exceeds(condition, _LARGEST_QUOTED):
            return True
        return any(node.op in ("call", "external", "table") for node in postorder([condition]))

    def constrain(self) -> Logic:
        """The logic, with the facts about all atoms made so far. Some state always meets them."""
        while self._unconstrained:
            atom = self._unconstrained.pop()
            meaning = self._meaning(self.atoms[atom])
            if meaning is not None and meaning != atom:
                self.logic.equate(atom, meaning)
            while self._thresholds.fresh:
                self._trace(*self._thresholds.fresh.pop())
        return self.logic

    def starting(self) -> int:
        """Holds while the initial system is solved."""
        now = relation("eq", TIME, const(self._model.experiment.start or 0.0))
        return self.literal(and_(deferred("initial"), TRUE if self._model.optimization else now))

    def running(self) -> int:
        return -self.literal(deferred("initial"))

    def trust_assertions(self, deadline: float) -> bool:
        """Rule out the states that a fatal assertion forbids, unless the model then cannot run.

        Returns whether there are such assertions and they were used.
        """
        fatal = [each for each in self._model.assertions if each.fatal and not each.initial]
        if not fatal:
            return False
        held = self.logic.all([self.literal(each.condition) for each in fatal])
        phases = self.starting(), self.running()
        finder = StateFinder(self.constrain(), deadline)
        if not all(finder.possible(held, phase) for phase in phases):
            return False
        self.logic.facts.append([held])
        return True

    def imposed_atoms(self) -> set[int]:
        """Those that follow from time, inputs and parameters, whatever the unknowns come to."""
        imposed: dict[Expr, bool] = {}
        stack = list(self.atoms.values())
        while stack:
            node = stack.pop()
            if node in imposed:
                continue
            parts, v = node.args, None
            if node.op == "symbol":
                v = self._model.variables.get(node.name)
                resolved = self._definitions.resolve(node)
                value = self._definitions.of(node) if resolved is node else resolved
                parts = (value,) if value else ()
            if node.op in ("pre", "when"):
                imposed[node] = False
            elif v and not parts:
                imposed[node] = v.kind != "unknown" and not v.solved_for
            elif node.op in VALUELESS:  # definitions may be circular inside these
                known = (self._model.variables.get(s.name) for s in node.symbols)
                imposed[node] = not any(each and each.kind == "unknown" for each in known)
            elif waiting := [part for part in parts if part not in imposed]:
                stack += [node, *waiting]
            else:
                imposed[node] = all(imposed[part] for part in parts)
        return {atom for atom, condition in self.atoms.items() if imposed[condition]}

    def _connect(self, op: str, literals: list[int]) -> int:
        if op == "not":
            return -literals[0]
        if op == "if":
            return self.logic.choose(*literals)
        return self.logic.all(literals) if op == "and" else self.logic.any(literals)

    def _meaning(self, condition: Expr) -> int | None:
        resolved = self._definitions.resolve(condition)
        if resolved is not condition:
            return self.literal(resolved)
        if condition.op == "symbol":
            value = self._definitions.of(condition)
            return self.literal(value) if value else None
        return (
            self._comparison(condition.op, *condition.args) if condition.op in RELATIONS else None
        )

    def _comparison(self, op: str, a: Expr, b: Expr) -> int | None:
        if "string" in (a.op, b.op):
            if op not in ("eq", "ne"):
                return None
            a, b = (self._numbered(side) if side.op == "string" else side for side in (a, b))
        if self._is_boolean(a) or self._is_boolean(b):
            left, right = self.literal(a), self.literal(b)
            at_least, above = self.logic.either(left, -right), self.logic.both(left, -right)
        else:
            reaches, difference = self._thresholds.reaches, sub(a, b)
            at_least = NEVER if op in ("gt", "le") else reaches(difference, _AT_LEAST_ZERO)
            above = NEVER if op in ("ge", "lt") else reaches(difference, _ABOVE_ZERO)
        if op in ("eq", "ne"):
            return self.logic.both(at_least, -above) * (1 if op == "eq" else -1)
        return {"ge": at_least, "lt": -at_least, "gt": above, "le": -above}[op]

    def _numbered(self, text: Expr) -> Expr:
        return self._strings.setdefault(text, const(len(self._strings)))

    def _is_boolean(self, node: Expr) -> bool:
        while node.op == "if" or node.op == "pre":
            node = node.args[-1]
        if node.op == "symbol":
            v = self._model.variables.get(node.name)
            return v is not None and v.type == "Boolean"
        return node.op in ("bool", "not", "and", "or") or node.op in RELATIONS

    def _trace(self, term: Expr, threshold: Threshold, atom: int) -> None:
        """Tie a threshold on a term to the same threshold on what the term is defined as."""
        value = self._definitions.of(term) if term.op == "symbol" else term
        if value is None or (value is term and term.op != "if") or self._traced > _MOST_TRACED:
            return
        self._traced += 1
        sides = value.args[1:] if value.op == "if" else (value,)
        reached = [
            self._thresholds.reaches(self._numbered(s) if s.op == "string" else s, threshold)
            for s in sides
        ]
        if value.op == "if":
            reached = [self.logic.choose(self.literal(value.args[0]), *reached)]
        self.logic.equate(atom, reached[0])
