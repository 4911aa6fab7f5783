"""Index reduction by coordinate projection, for motions on which no choice of states is regular.

Every constrained variable is integrated, under a new name. The variable itself is the point nearest
to that which meets the constraints. So the constraints hold exactly, and the equations are regular
wherever the constraints are independent. It costs more states and a larger loop than dummies do.
"""

from dataclasses import replace

from modelc.ir.build import ONE, ZERO, add, const, mul, sub, substitute, symbol
from modelc.ir.calculus import gradient
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, Equation, Model, Variable
from modelc.passes.index_reduction.differentiation import Differentiated
from modelc.passes.index_reduction.dummy_derivatives import first_order_model

_TURN = 0.3
"""Of a constraint's gradient: how much it may change on the way of the projection."""


def projected(system: Differentiated) -> Model:
    """The same model, of index one."""
    model, orders = system.model, system.orders
    constraints = [equation for chain in system.chains for equation in chain[:-1]]
    names = {s.name: None for e in constraints for s in e.residual.symbols if orders.get(s.name)}
    variables, pulls = dict(model.variables), dict[Expr, Expr]()
    pulls.update((symbol(name, k), ZERO) for name in names for k in range(orders[name]))
    equations, initial = [], []

    def declared(name: str, like: Variable) -> Expr:
        variables[name] = replace(like, name=name, internal=True)
        return symbol(name)

    for k, constraint in enumerate(constraints):
        multiplier = declared(f"$normal[{k + 1}]", Variable("", "unknown", constraint.span))
        initial.append(Equation(multiplier, ZERO, constraint.span))
        for s, slope in gradient(constraint.residual, pulls).items():
            pulls[s] = add(pulls[s], mul(multiplier, slope))
    states = {}
    for s, pull in pulls.items():
        v = model.variables[s.name]
        start, size = None if s.order else v.start, v.nominal or ONE
        like = Variable("", "unknown", v.span, start=start, nominal=None if s.order else v.nominal)
        state = states[s] = declared(f"$integrated({s.label})", like)
        equations.append(Equation(s, add(state, mul(mul(size, size), pull)), v.span))
        equations.append(Equation(symbol(state.name, 1), symbol(s.name, s.order + 1), v.span))
    wider = replace(
        model, variables=variables, initial_equations=(*model.initial_equations, *initial)
    )
    if problem := model.optimization:
        near = (_nearness(chain[0], states) for chain in system.chains if len(chain) > 1)
        problem = replace(problem, constraints=(*problem.constraints, *filter(None, near)))
        wider = replace(wider, optimization=problem)
    chains = [*system.chains, *([equation] for equation in equations)]
    dummies = {symbol(s.name, s.order + 1) for s in pulls}
    return first_order_model(replace(system, model=wider, chains=chains), dummies)


def _nearness(constraint: Equation, states: dict[Expr, Expr]) -> Constraint | None:
    """A curved constraint has a far side too, to which an optimizer would gladly jump."""
    change = size = ZERO
    for slope in gradient(constraint.residual, states).values():
        own = substitute(slope, states)
        size = add(size, mul(own, own))
        if own is not slope:
            change = add(change, mul(sub(slope, own), sub(slope, own)))
    if change is ZERO:
        return None
    return Constraint(change, "<=", mul(const(_TURN**2), size), constraint.span)
