"""One step of RODAS (Hairer and Wanner), of order 4, for stiff equations of index one.

A one-step method needs no past, so a corner between two steps costs it nothing.
"""

import casadi as ca

_GAMMA = 0.25
_TIMES = 0, 0.386, 0.21, 0.63, 1, 1
_DRIFTS = 0.25, -0.1043, 0.1035, -0.0362, 0, 0
_LAST = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054),
)  # fmt: skip


def step(sides: ca.SX, time: ca.SX, y: ca.SX, states: int, length: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The new y and its error. `sides` has the states' rates, and then the residuals."""
    if not y.numel():
        return y, y
    mass = ca.diag(ca.sparsify(ca.DM([k < states for k in range(y.numel())])))
    factors = ca.qr_sparse(mass / (_GAMMA * length) - ca.jacobian(sides, y), True)
    drift, stages = ca.jacobian(sides, time), list[ca.SX]()
    for share, weight, row, couplings in zip(_TIMES, _DRIFTS, _POINTS, _COUPLINGS, strict=True):
        point = y + sum(a * stage for a, stage in zip(row, stages, strict=True))
        coupled = sum((c * stage for c, stage in zip(couplings, stages, strict=True)), 0 * y)
        right = ca.substitute(sides, ca.vertcat(time, y), ca.vertcat(time + share * length, point))
        right += ca.mtimes(mass, coupled) / length + weight * length * drift
        stages.append(ca.qr_solve(ca.densify(right), *factors))
    return point + stages[-1], stages[-1]
