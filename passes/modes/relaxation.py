"""Relaxes whole-number decisions to mixtures of their modes: the outer convexification.

A decision has a step from 0 to 1 for each value above its least, and the weight of a value is the
difference of two steps. Each variable stands for its mean over the modes. Where that mean does not
follow from the means of others, the modes are computed one by one. So no equation sees a fraction
of a whole number, and at whole steps the relaxed problem is the written one.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise, product
from math import prod
from typing import NamedTuple

from modelc.ir import build
from modelc.ir.build import ONE, ZERO, Substitution, add, const, div, if_, mul, neg, sub, symbol
from modelc.ir.calculus import STEPS
from modelc.ir.diagnostics import InputError, Span, listing
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.linearity import split_affine
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Equation, Model, Variable
from modelc.ir.parameters import ordered_parameters
from modelc.passes.modes.decisions import Decision, literal
from modelc.passes.structure.blocks import Block, sort_blocks
from modelc.passes.structure.initial import fixed_start

_FEW_MODES, _MOST_MODES = 32, 512
"""Of decisions together. Beyond the few, only what holds a decision itself is expanded."""

Mode = tuple[tuple[int, int], ...]
"""Numbers of decisions, each with a value."""


class Relaxed(NamedTuple):
    model: Model
    steps: Mapping[Expr, Sequence[Expr]]
    """For each decision. One that enters only linearly has none, and stays as a Real."""


def with_real_parameters(flat: Model, decisions: Sequence[Decision]) -> Model:
    """The decided parameters are Real, and those that follow from them are written out."""
    own = {d.symbol for d in decisions if d.variable.kind == "parameter"}
    if not own:
        return flat
    expand, variables = Substitution({}), dict(flat.variables)
    for v in ordered_parameters(flat):
        if v.symbol in own:
            variables[v.name] = replace(v, type="Real", enumeration=None)
        elif v.solved_for or v.symbol in (START_TIME, FINAL_TIME):
            continue
        elif v.binding and not own.isdisjoint((value := expand(v.binding)).symbols):
            expand.define(v.symbol, value)
            del variables[v.name]
    conditions = list(flat.initial_equations)
    for name, v in variables.items():
        names = ("binding", "start", "nominal", "min", "max", "initial_guess")
        v = replace(v, **{n: expand(e) for n in names if (e := getattr(v, n))})  # type: ignore[arg-type]
        if v.fixed and v.continuous and v.start and not own.isdisjoint(v.start.symbols):
            conditions.append(fixed_start(v))
            v = replace(v, fixed=None)
        variables[name] = v
    model = replace(flat, variables=variables, initial_equations=tuple(conditions), assertions=())
    return model.mapped(expand)


def relaxed(model: Model, decisions: Sequence[Decision]) -> Relaxed:
    """Of a model of index one, in which the decisions are inputs or free parameters."""
    return _Averager(model, decisions).result()


class _Averager:
    def __init__(self, model: Model, decisions: Sequence[Decision]) -> None:
        self._model, self._decisions = model, decisions
        self._variables = dict(model.variables)
        self._equations: list[Equation] = []
        self._steps: dict[int, list[Expr]] = {}
        self._depends: dict[Expr, frozenset[int]] = {
            d.symbol: frozenset([k]) for k, d in enumerate(decisions)
        }
        self._whole = set(self._depends)
        """The decisions, and the conditions and steps that hold one."""
        self._means: dict[Expr, Expr] = {}
        self._block_of: dict[Expr, int] = {}
        self._blocks = sort_blocks(model.equations, model.unknowns, model)
        self._copies: dict[tuple[Expr, Mode], Expr] = {}
        self._span: Span | None = None

    def result(self) -> Relaxed:
        for k, block in enumerate(self._blocks):
            self._span = block.equations[0].span
            self._add_block(k, block)
        rest = replace(self._model, equations=()).mapped(self._mean)
        problem, order = rest.optimization, list[Constraint]()
        assert problem is not None
        for k, (v, low, high) in enumerate(self._decisions):
            own = replace(v, type="Real", enumeration=None, fixed=None, start=None, discrete=False)
            own = replace(own, min=const(low), max=const(high))
            self._variables[v.name] = replace(own, initial_guess=self._guess(k, (low + high) / 2))
            if k in self._steps:
                steps = self._steps[k]
                order += (Constraint(a, ">=", b, v.span) for a, b in pairwise(steps))
                self._define(own, build.total([const(low), *steps]))
        problem = replace(problem, constraints=(*problem.constraints, *order))
        model = Model(
            rest.name,
            self._variables,
            tuple(self._equations),
            rest.initial_equations,
            problem,
            span=rest.span,
        )
        return Relaxed(
            model, {d.symbol: self._steps.get(k, []) for k, d in enumerate(self._decisions)}
        )

    def _guess(self, k: int, default: float) -> Expr:
        return self._decisions[k].variable.initial_guess or const(default)

    def _define(self, v: Variable, value: Expr) -> None:
        v = replace(v, min=None, max=None, initial_guess=None)
        if v.kind == "parameter":
            self._variables[v.name] = replace(v, free=False, binding=value)
        else:
            self._variables[v.name] = replace(v, kind="unknown")
            self._equations.append(Equation(v.symbol, value, v.span))

    def _scan(self, roots: Iterable[Expr]) -> list[Expr]:
        """Notes the decisions on which each new node depends. A timed value is a mean already."""
        depends, nodes = self._depends, postorder(roots, self._depends)
        for node in nodes:
            inner = () if node.op == "at" else node.args
            depends[node] = frozenset().union(*(depends[arg] for arg in inner))
            if node.op in STEPS and depends[node]:
                self._whole.add(node)
        return nodes

    def _count(self, decisions: Iterable[int]) -> int:
        return prod(len(self._decisions[k].values) for k in decisions)

    def _add_block(self, k: int, block: Block) -> None:
        own = set(block.variables)
        used = [s for e in block.equations for s in e.residual.symbols if s not in own]
        self._scan(used)
        depends = frozenset[int]().union(*(self._depends[s] for s in used))
        self._depends |= dict.fromkeys(block.variables, depends)
        self._block_of |= dict.fromkeys(block.variables, k)
        if not depends:
            self._equations += block.equations
        elif self._passes_means(block) or self._count(depends) > _FEW_MODES:
            self._equations += (e.mapped(self._mean) for e in block.equations)
        else:
            pairs = zip(block.variables, block.equations, strict=True)
            self._equations += [e.rewritten(s, self._expanded(s)) for s, e in pairs]

    def _passes_means(self, block: Block) -> bool:
        """Whether its variables have factors that are the same in every mode."""
        pairs = ((e, s) for e in block.equations for s in block.variables)
        parts = [split_affine(e.residual, s) for e, s in pairs if s in e.residual.symbols]
        factors = [each[0] for each in parts if each]
        self._scan(factors)
        return len(factors) == len(parts) and not any(self._depends[f] for f in factors)

    def _mean(self, expression: Expr) -> Expr:
        self._scan([expression])
        stack = [expression]
        while stack:
            if (node := stack[-1]) in self._means:
                stack.pop()
            elif missing := [part for part in self._parts(node) if part not in self._means]:
                stack += missing
            else:
                self._means[node] = self._combined(node)
        return self._means[expression]

    def _parts(self, node: Expr) -> Sequence[Expr]:
        """The arguments from whose means the node's follows. None where it is expanded."""
        depends, (op, args) = self._depends, (node.op, node.args)
        if not depends[node] or op in ("add", "sub", "neg"):
            return args
        if (
            op in ("mul", "div")
            and not depends[args[1]] & depends[args[0] if op == "mul" else node]
        ):
            return args
        few = self._count(depends[node]) <= _FEW_MODES
        if op == "if" and not (few and depends[args[0]]):
            chosen = all(self._is_plain(s) for s in args[0].symbols) or not depends[args[0]]
            return args[1:] if chosen else ()
        return () if few or node in self._whole or not self._whole.isdisjoint(args) else args

    def _is_plain(self, s: Expr) -> bool:
        return s in self._whole or not self._depends[s]

    def _combined(self, node: Expr) -> Expr:
        if not node.args:
            return node
        if not (parts := [self._means[each] for each in self._parts(node)]):
            return self._expanded(node)
        if len(parts) == len(node.args):
            return build.rebuild(node, tuple(parts))
        if not self._depends[test := node.args[0]]:
            return if_(test, *parts)
        self._scan([chance := if_(test, ONE, ZERO)])
        return add(parts[1], mul(self._expanded(chance), sub(*parts)))

    def _expanded(self, node: Expr) -> Expr:
        """The sum over the modes, each with its weight."""
        decisions = sorted(self._depends[node])
        if self._count(decisions) > _MOST_MODES:
            names = listing(self._decisions[k].variable.name for k in decisions)
            message = (
                f"{names} act here nonlinearly, with more than {_MOST_MODES} values in all; "
                "narrow their `min` and `max`, or give the effect of each a Real variable"
            )
            raise InputError.at(self._span, "whole-numbers", message)
        cases = [self._in_mode(node, mode) for mode in self._modes(decisions)]
        for k in reversed(decisions):
            count = len(self._decisions[k].values)
            cases = [self._mixture(k, cases[j : j + count]) for j in range(0, len(cases), count)]
        return cases[0]

    def _modes(self, decisions: Sequence[int]) -> Iterator[Mode]:
        return product(*([(k, value) for value in self._decisions[k].values] for k in decisions))

    def _mixture(self, k: int, cases: Sequence[Expr]) -> Expr:
        if k not in self._steps:
            v, low, high = self._decisions[k]
            added = [
                Variable(
                    f"$over[{value}]({v.name})",
                    v.kind,
                    v.span,
                    min=ZERO,
                    max=ONE,
                    free=v.free,
                    initial_guess=const((high - value) / (high - low + 1)),
                )
                for value in range(low, high)
            ]
            self._variables |= {each.name: each for each in added}
            self._steps[k] = [each.symbol for each in added]
        rises = (
            mul(step, sub(b, a))
            for step, (a, b) in zip(self._steps[k], pairwise(cases), strict=True)
        )
        return reduce(add, rises, cases[0])

    def _in_mode(self, expression: Expr, mode: Mode) -> Expr:
        needed, waiting = set[int](), [expression]
        while waiting:
            for s in (s for s in waiting.pop().symbols if s in self._block_of and self._depends[s]):
                if (k := self._block_of[s]) not in needed and self._key(
                    s, mode
                ) not in self._copies:
                    needed.add(k)
                    waiting += (e.residual for e in self._blocks[k].equations)
        for k in sorted(needed):
            self._copy(self._blocks[k], mode)
        return self._substituted(expression, mode)

    def _key(self, s: Expr, mode: Mode) -> tuple[Expr, Mode]:
        return s, tuple(pair for pair in mode if pair[0] in self._depends[s])

    def _substituted(self, expression: Expr, mode: Mode) -> Expr:
        found = {
            self._decisions[k].symbol: literal(self._decisions[k].variable, x) for k, x in mode
        }
        found |= {node: self._mean(node) for node in timed_in([expression])}
        keys = (self._key(s, mode) for s in expression.symbols if s in self._block_of)
        found |= {key[0]: self._copies[key] for key in keys if key in self._copies}
        return build.substitute(expression, found)

    def _copy(self, block: Block, mode: Mode) -> None:
        """A formula where one equation gives the variable, and otherwise new unknowns."""
        keys = [self._key(s, mode) for s in block.variables]
        residuals = [self._substituted(e.residual, mode) for e in block.equations]
        label = ", ".join(f"{self._decisions[k].variable.name} = {x}" for k, x in keys[0][1])
        if missing := [s for s in block.variables if not any(s in r.symbols for r in residuals)]:
            message = (
                f"where {label}, nothing determines {listing(s.label for s in missing)}; a mode "
                "of a decision cannot tie states together"
            )
            raise InputError.at(block.equations[0].span, "whole-numbers", message)
        if len(keys) == 1 and (parts := split_affine(residuals[0], block.variables[0])):
            self._copies[keys[0]] = div(neg(parts[1]), parts[0])
            return
        for key in keys:
            v = self._model.variables[key[0].name]
            own = Variable(f"${key[0].label}[{label}]", "unknown", v.span, internal=True)
            if not key[0].order:
                own = replace(own, start=v.start, nominal=v.nominal)
            self._variables[own.name], self._copies[key] = own, symbol(own.name)
        rename = Substitution((key[0], self._copies[key]) for key in keys)
        self._equations += (
            e.rewritten(rename(r)) for e, r in zip(block.equations, residuals, strict=True)
        )
