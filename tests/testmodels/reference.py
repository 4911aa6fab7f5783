"""Solves and integrates the formulations, without modelc.

`python tests/testmodels/reference.py` prints the known answers that the models state.
"""

import casadi as ca
import numpy as np
from numpy.polynomial.polynomial import polyfit

RADAU = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])


def optimum(problem, elements):
    """The least cost under three-point Radau collocation, stated as a Runge-Kutta method."""
    count, start = 3 * elements, np.array(list(problem.states.values()), dtype=float)
    low, high = np.array(list(problem.inputs.values()), dtype=float).T
    basis = polyfit(RADAU, np.eye(3), 2)
    tableau = (RADAU[:, None] ** [1, 2, 3] / [1, 2, 3]) @ basis
    opti = ca.Opti()

    def unknown(size, guess):
        scaled = opti.variable(*guess.shape)
        opti.set_initial(scaled, guess / size[:, None])
        return ca.diag(size) @ scaled if len(size) else scaled

    size, loop = np.maximum(abs(start), 1), np.array(problem.algebraic, dtype=float)
    end = list((problem.states | problem.final_guess).values())
    x = unknown(size, np.linspace(start, end, count + 1).T)
    z = unknown(loop, np.tile(loop, (count + 1, 1)).T)
    u = unknown(high - low, np.tile((low + high) / 2, (count, 1)).T)
    u = ca.horzcat(u[:, :3] @ basis[0], u)  # At the start, Optimica extrapolates the input.
    duration, cost = problem.duration, 0
    if problem.goal:
        duration = cost = opti.variable()
        opti.set_initial(duration, problem.duration)
        opti.subject_to(duration >= 1)
        opti.subject_to(problem.goal(x[:, -1]) == 0)

    rates, residuals, running, limits = problem.function().map(count + 1)(x, z, u)
    step = duration / elements
    origins = x[:, [k - k % 3 for k in range(count)]]
    gains = step * rates[:, 1:] @ ca.kron(ca.DM.eye(elements), tableau.T)
    defects = ca.horzcat(x[:, 0] - start, x[:, 1:] - origins - gains)
    opti.subject_to(ca.vec(ca.vertcat(ca.diag(1 / size) @ defects, residuals)) == 0)
    bounds = ca.diag(1 / (high - low)) @ (u - ca.repmat(low, 1, count + 1))
    opti.subject_to(opti.bounded(0, ca.vec(bounds), 1))
    if limits.numel():
        opti.subject_to(ca.vec(limits) <= 0)
    cost = cost + step * running[:, 1:] @ np.tile(tableau[-1], elements)
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return float(opti.solve().value(cost))


def integrate(problem, duration, starts, inputs):
    """The states at the ends of equal elements, and the integral of the running cost.

    Each element begins at its own column of `starts`, because the car and the pendulum are
    unstable in open loop. `inputs` has a column for each Radau point of each element.
    """
    elements = starts.shape[1]
    point = problem.function()
    x, z, tau = ca.SX.sym("x", point.size1_in(0)), ca.SX.sym("z", point.size1_in(1)), ca.SX.sym("t")
    values = ca.SX.sym("u", len(inputs), 3)
    u = values @ polyfit(RADAU, np.eye(3), 2).T @ ca.vertcat(1, tau, tau**2)
    rates, residuals, running, _ = point(x, z, u)
    step = duration / elements
    dae = {"t": tau, "x": x, "z": z, "p": ca.vec(values), "ode": step * rates, "alg": residuals}
    options = {"reltol": 1e-10, "abstol": 1e-10, "quad_err_con": True}
    across = ca.integrator("element", "idas", dae | {"quad": step * running}, 0, 1, options)
    ends, loop, cost = [], problem.algebraic, 0.0
    for start, element in zip(starts.T, np.hsplit(inputs, elements), strict=True):
        end = across(x0=start, z0=loop, p=element.ravel("F"))
        ends.append(end["xf"].full())
        loop, cost = end["zf"], cost + float(end["qf"])
    return np.hstack(ends), cost


if __name__ == "__main__":
    from formulations import SUITE

    for name, formulate in SUITE.items():
        print(f"{name}: {optimum(formulate(), 50):.7g}", flush=True)
