"""Whether our linear solver can be used with the CasADi that is installed."""

import sys
from functools import cache
from typing import NamedTuple

import casadi as ca

from modelc.backends.kkt.binding import Routines, load_routines
from modelc.backends.kkt.hook import hooked
from modelc.backends.kkt.system import KktSystem

__all__ = ["Routines", "availability", "routines"]

_TESTED = {("linux", "3.7.0"), ("linux", "3.8.2")}


class Availability(NamedTuple):
    routines: Routines | None
    obstacle: str | None


@cache
def availability() -> Availability:
    """A build that the tests have not run on must first solve a small problem."""
    build = f"CasADi {ca.__version__}"
    try:
        native = load_routines()
    except LookupError as lack:
        return Availability(None, f"{build} lacks {lack}")
    if (sys.platform, ca.__version__) not in _TESTED and not passes_trial(native):
        return Availability(None, f"a trial solve with it failed under {build}")
    return Availability(native, None)


def routines() -> Routines | None:
    return availability().routines


def passes_trial(native: Routines) -> bool:
    """The point of the plane x + 2y + 2z = 9 that is nearest to the origin is (1, 2, 2)."""
    x = ca.SX.sym("x", 3)
    problem = {"x": x, "f": ca.sumsqr(x), "g": x[0] + 2 * x[1] + 2 * x[2]}
    ipopt = {"linear_solver": "ma27", "print_level": 0, "sb": "yes", "option_file_name": ""}
    system = KktSystem(native, 1)
    try:
        with hooked(system) as call:
            solver = ca.nlpsol("trial", "ipopt", problem, {"ipopt": ipopt, "print_time": False})
            found = solver(lbg=9, ubg=9)["x"]
    except RuntimeError:
        return False
    return not (call.failure or system.failures) and float(ca.norm_inf(found - [1, 2, 2])) < 1e-6
