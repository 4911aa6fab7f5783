"""Several experiments on one model as one problem, with a copy of the model for each.

A copy's own time runs from the start to the end of its experiment while the problem's time crosses
the common horizon. The copy of `x` in the second experiment is `x[2]`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from modelc.ir import build
from modelc.ir.build import TIME, add, const, div, mul, sub, symbol
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, PEAK_TIMES, START_TIME, Model, Optimization
from modelc.ir.parameters import ordered_parameters, value_expression

_ATTRIBUTES = ("binding", "start", "nominal", "min", "max", "initial_guess")


def copy_name(name: str, number: int) -> str:
    return f"{name[:-1]},{number}]" if name.endswith("]") else f"{name}[{number}]"


def own_variables(flat: Model, parameters: Collection[str]) -> list[str]:
    """Those of which each experiment has a copy: what varies, and what follows the `parameters`."""
    own = {symbol(name) for name in parameters}
    for v in ordered_parameters(flat):
        solved = v.solved_for and not v.free
        if solved or not (own | {FINAL_TIME}).isdisjoint(value_expression(v).symbols):
            own.update([v.symbol] if v.symbol not in (START_TIME, FINAL_TIME) else [])
    return [v.name for v in flat.variables.values() if v.varies or v.symbol in own]


def with_experiments(
    flat: Model, parameters: Collection[str], start: float, stops: Sequence[float]
) -> Model:
    own, problem = own_variables(flat, parameters), flat.optimization
    assert problem is not None
    variables = {name: v for name, v in flat.variables.items() if name not in own}
    variables[FINAL_TIME.name] = replace(variables[FINAL_TIME.name], binding=const(max(stops)))
    copies = []
    for number, stop in enumerate(stops, 1):
        pace = (stop - start) / (max(stops) - start)
        rewrite = _Copier(own, number, start, stop, pace)
        for v in (flat.variables[name] for name in own):
            changed = {n: rewrite(e) for n in _ATTRIBUTES if (e := getattr(v, n))}
            name = copy_name(v.name, number)
            variables[name] = replace(v, name=name, **changed)  # type: ignore[arg-type]
        copies.append((flat.mapped(rewrite), rewrite, const(pace)))
    problems = [(each.optimization or Optimization(), pace) for each, _, pace in copies]
    return replace(
        flat,
        variables=variables,
        equations=tuple(e for each, _, _ in copies for e in each.equations),
        initial_equations=tuple(e for each, _, _ in copies for e in each.initial_equations),
        optimization=replace(
            problem,
            # A cost on the shared parameters alone, such as a prior, counts once.
            objective=build.total(dict.fromkeys(each.objective for each, _ in problems)),
            integrand=build.total(mul(pace, each.integrand) for each, pace in problems),
            constraints=tuple(
                {c.residual: c for each, _ in problems for c in each.constraints}.values()
            ),
        ),
        assertions=tuple(
            a._replace(condition=f(a.condition)) for _, f, _ in copies for a in flat.assertions
        ),
        event_actions=tuple(a.mapped(f) for _, f, _ in copies for a in flat.event_actions),
        event_sources={
            f(node): span for _, f, _ in copies for node, span in flat.event_sources.items()
        },
    )


class _Copier:
    def __init__(
        self, own: Collection[str], number: int, start: float, stop: float, pace: float
    ) -> None:
        self._own, self._number, self._start, self._pace = (
            set(own),
            number,
            const(start),
            const(pace),
        )
        own_time = add(self._start, mul(self._pace, sub(TIME, self._start)))
        self._done = {TIME: TIME if pace == 1 else own_time, FINAL_TIME: const(stop)}

    def _common(self, time: Expr) -> Expr:
        """The problem's time at this one of the copy's."""
        return add(self._start, div(sub(time, self._start), self._pace))

    def __call__(self, expression: Expr) -> Expr:
        done = self._done
        for node in postorder([expression], done):
            args = tuple(done[arg] for arg in node.args)
            if node.op == "symbol" and node.name in self._own:
                renamed = symbol(copy_name(node.name, self._number), node.order)
                done[node] = div(renamed, build.power(self._pace, const(node.order)))
                continue
            if node.op == "at" and node.args[1] not in PEAK_TIMES.values():
                args = args[0], FINAL_TIME if node.args[1] is FINAL_TIME else self._common(args[1])
            elif node.op == "sample":
                args = self._common(args[0]), div(args[1], self._pace)
            elif node.op == "delay":
                args = args[0], *(div(lag, self._pace) for lag in args[1:])
            done[node] = build.rebuild(node, args)
        return done[expression]
