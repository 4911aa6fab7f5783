"""Warns where collocation and IPOPT, which assume smooth functions, can mislead."""

import numpy as np

from modelc.backends.nlp.collocation import Collocation
from modelc.backends.numerics.switches import switch_times, time_switches
from modelc.ir.calculus import ROUGH
from modelc.ir.diagnostics import Diagnostic, Span, warning
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.ir.printing import show


class Smoothness:
    def __init__(self, collocation: Collocation) -> None:
        model, self._mesh = collocation.model, collocation.mesh
        parts = [(p.assignment.value, p.equation.span) for p in collocation.reduction.assignments]
        parts += [(r.residual, r.span) for r in (*collocation.along, *collocation.once)]
        if problem := model.optimization:
            parts += [(problem.objective, problem.span), (problem.integrand, problem.span)]
        self._rough: dict[Expr, Span | None] = {}
        seen: set[Expr] = set()
        for expression, span in parts:
            nodes = postorder([expression], seen)
            seen.update(nodes)
            self._rough.update((node, span) for node in nodes if node.op in ROUGH)
        parameters = {v.symbol for v in model.of_kind("parameter")}
        self._switches = time_switches(self._rough, parameters)
        self._moved = [
            n for n in self._rough if not collocation.roles.movable.isdisjoint(n.symbols)
        ]

    def warnings(self, values: Values) -> list[Diagnostic]:
        found = []
        for node in self._moved[:1]:
            message = (
                f"{show(node)} can make the problem non-smooth; IPOPT does not see past a jump "
                "or a kink, so it may stop short of the optimum"
            )
            found.append(warning("non-smooth", message, self._rough[node]))
        start, end = values[START_TIME], values[FINAL_TIME]
        for switch in self._switches if start < end else ():
            times = switch_times([switch], values, start, end)
            places = (times - start) / (end - start) * self._mesh.elements
            if len(inside := times[np.abs(places - np.rint(places)) > 1e-9]):
                message = (
                    f"{show(switch)} switches at time {inside[0]:.6g}, inside an element, where "
                    "collocation blurs or misses it; choose --elements so that one ends there"
                )
                return [*found, warning("switch-in-element", message, self._rough.get(switch))]
        return found
