"""What in a problem depends on time and parameters alone: its switches and its signals."""

from collections.abc import Collection, Iterable, Sequence

from modelc.ir.build import TIME, ZERO, Substitution, div, if_, neg, relation, symbol
from modelc.ir.calculus import STEPS
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.ir.model import Model
from modelc.passes.formulation.timed import timed_values, varies_along_path
from modelc.passes.structure.blocks import Block

_KINKS = {"abs": "ge", "min": "le", "max": "ge"}
_LOGIC = ("and", "or", "not")


class TimeDependence:
    def __init__(self, model: Model, blocks: Sequence[Block], measured: Iterable[Expr]) -> None:
        """`measured` expressions count as a part of the problem."""
        self._model, self._blocks = model, blocks
        self._parameters = {v.symbol for v in model.of_kind("parameter")}
        self.switches: dict[Expr, Expr] = {}
        """Nodes as they are written, inner ones first, with their tests in time and parameters."""
        self.signals: list[Expr] = []
        """The largest expressions in time and parameters, other than time itself."""
        self._steps: set[Expr] = set()
        self._limited: dict[frozenset[Expr], bool] = {}
        roots = [*(model.optimization.expressions() if model.optimization else ()), *measured]
        residuals = (e.residual for block in blocks for e in block.equations)
        if any(TIME in each.symbols for each in (*roots, *residuals)):
            self._search(roots)

    def _search(self, roots: list[Expr]) -> None:
        wanted = {s for root in roots for s in root.symbols}
        wanted.update(s for s in self._model.unknowns if s.order or self._is_bounded(s))
        needed = []
        for block in reversed(self._blocks):
            if not wanted.isdisjoint(block.variables):
                needed.append(block)
                wanted.update(s for e in block.equations for s in e.residual.symbols)
        expand, known = Substitution({}), {TIME, *self._parameters}
        for block in reversed(needed):
            variable, residual = block.variables[0], block.equations[0].residual
            alone = len(block.variables) == 1 and known.issuperset(
                set(residual.symbols) - {variable}
            )
            if alone and (parts := split_affine(residual, variable)):
                expand.define(variable, expand(div(neg(parts[1]), parts[0])))
                known.add(variable)
                roots += parts
            else:
                roots += (e.residual for e in block.equations)
        varying: set[Expr] = set()
        signals: dict[Expr, None] = {}
        for node in postorder(roots):
            if node.op == "at" or (node.op == "symbol" and node not in known):
                varying.add(node)
            elif not varying.isdisjoint(node.args):
                varying.add(node)
                signals.update((expand(arg), None) for arg in node.args if arg not in varying)
            elif node.op in _KINKS or (node.op in STEPS and node.op not in _LOGIC):
                self._add_switch(node, expand)
        signals.update((expand(root), None) for root in roots if root not in varying)
        self.signals = [s for s in signals if s is not TIME and TIME in s.symbols]

    def _add_switch(self, node: Expr, expand: Substitution) -> None:
        test = node
        if node.op in _KINKS:
            test = relation(_KINKS[node.op], *(*node.args, ZERO)[:2])
        if TIME in (test := expand(test)).symbols:
            self.switches[node] = test
            if node.op not in _KINKS:
                self._steps.add(test)

    def _is_bounded(self, s: Expr) -> bool:
        variable = self._model.variables[s.name]
        return not s.order and bool(variable.min or variable.max)

    def jumps(self, test: Expr) -> bool:
        """False for the test of a kink."""
        return test in self._steps

    def frozen(self) -> tuple[Substitution, list[Expr]]:
        """Puts a symbol in place of each test. Those are in the order of `switches`' values."""
        tests = dict.fromkeys(self.switches.values())
        flags = {test: symbol(f"$switch[{k + 1}]") for k, test in enumerate(tests)}
        rewrite = Substitution({})
        for node, test in self.switches.items():
            value = flags[test]
            if node.op in _KINKS:
                value = if_(value, *map(rewrite, (*node.args, neg(node.args[0]))[:2]))
            rewrite.define(node, value)
        return rewrite, list(flags.values())

    def limits_jump(self, recorded: Collection[Expr]) -> bool:
        """Whether a path constraint, a bounded variable or a timed value can jump in time."""
        key = frozenset(recorded)
        if key not in self._limited:
            self._limited[key] = bool(self._steps or key) and self._limits_jump(set(key))
        return self._limited[key]

    def _limits_jump(self, jumping: set[Expr]) -> bool:
        jumping.update(node for node in self.switches if node.op not in _KINKS)

        def jumps(expressions: Iterable[Expr]) -> bool:
            return not jumping.isdisjoint(postorder(expressions))

        for block in self._blocks:
            if jumps(e.residual for e in block.equations):
                jumping.update(block.variables)
        problem = self._model.optimization
        residuals = [c.residual for c in problem.constraints] if problem else []
        path = [each for each in residuals if varies_along_path(each, self._model)]
        bounded = [s for s in self._model.unknowns if self._is_bounded(s)]
        return jumps([*path, *bounded, *(node.args[0] for node in timed_values(self._model))])
