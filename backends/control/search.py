"""Sequential quadratic programming around CasADi's `qrqp`, as functions that can become C.

`qrqp` is the one solver whose C needs no library and keeps no state. Its C gives up the whole
function when a program fails, so one function makes an iteration, and another follows a failure.
"""

import casadi as ca

from modelc.backends.control.programs import either, solution
from modelc.backends.control.records import Record
from modelc.backends.nlp.assembly import Nlp

GOING, SOLVED, FAILED = 0, 1, 2
MOST_WARM, MOST = 15, 60
"""Iterations: from the last plan, and in all. The rest begin at a plant that stays as it is."""
_SMALL_STEP, _TRUSTED_STEP = 1e-4, 0.1
"""In the variables' scales. A merit function would reject good steps near the optimum."""
_LENGTHS = [2.0**-k for k in range(7)]
_LEAST_DAMPING, _SOME_DAMPING, _MOST_DAMPING = 1e-6, 1e-2, 1e4


class Search:
    """A frame holds the problem of one step, and a trial says how far its solution has come."""

    def __init__(self, nlp: Nlp, iterations: int | None) -> None:
        """With `iterations`, a warm start makes so many full steps and stops."""
        self._nlp, self._iterations = nlp, iterations
        size, rows, known = (nlp.problem[name].numel() for name in "xgp")
        self.frame = Record(p=known, lbx=size, ubx=size, lbg=rows, ubg=rows, resting=size)
        counters = dict.fromkeys(("verdict", "count", "cold", "damping", "last"), 1)
        self.trial = Record(**counters, x=size, lam_x=size, lam_g=rows)
        self.most, self.most_pivots = max(MOST, iterations or 0), 100 + 2 * size

    def start(self, x: ca.MX, lam_x: ca.MX, lam_g: ca.MX) -> ca.MX:
        counters = {"verdict": GOING, "count": 0, "cold": 0, "damping": _LEAST_DAMPING, "last": 0}
        return self.trial.pack(**counters, x=x, lam_x=lam_x, lam_g=lam_g)

    def iterate(self) -> ca.Function:
        (given, frame), (before, trial) = self.frame.symbols(), self.trial.symbols()
        x, p, damping = trial["x"], frame["p"], trial["damping"]
        cost, slopes = self._nlp.derivatives["grad_f"](x, p)
        rows, jacobian = self._nlp.derivatives["jac_g"](x, p)
        upper = self._nlp.derivatives["hess_lag"](x, p, 1, trial["lam_g"])
        curvature = upper + ca.triu(upper, False).T + damping * ca.DM.eye(x.numel())
        low, high = (ca.vertcat(frame[f"{b}x"] - x, frame[f"{b}g"] - rows) for b in ("lb", "ub"))
        problem = curvature, ca.densify(slopes), jacobian, low, high
        step, duals, exact = solution(
            problem, ca.vertcat(trial["lam_x"], trial["lam_g"]), self.most_pivots
        )
        size, (lam_x, lam_g) = ca.norm_inf(step), ca.vertsplit(duals, [0, x.numel(), duals.numel()])
        searched = given, x, step, lam_g, cost, rows
        (length,) = either(size < _TRUSTED_STEP, lambda *_: [ca.MX(1)], self._length, searched)
        # Full steps shrink at least by their last ratio, which foretells the next one.
        small = ca.logic_or(size < _SMALL_STEP, size**2 < _SMALL_STEP * trial["last"])
        solved = ca.logic_and(small * exact, damping < _SOME_DAMPING)
        if self._iterations:
            real_time = ca.logic_not(trial["cold"])
            length = ca.if_else(real_time, 1, length)
            solved = ca.if_else(real_time, trial["count"] + 1 >= self._iterations, solved)
        eased = ca.if_else(length == 1, ca.fmax(damping / 100, _LEAST_DAMPING), damping)
        moved = trial | {"x": x + length * step, "lam_x": lam_x, "lam_g": lam_g}
        moved |= {"verdict": ca.if_else(solved, SOLVED, GOING), "damping": eased}
        moved |= {"last": ca.if_else(exact * (size < _TRUSTED_STEP), size, 0)}
        sound = ca.logic_and(length > 0, ca.sum1(ca.fabs(step)) + ca.fabs(cost) < ca.inf)
        sound = ca.logic_and(sound, ca.logic_or(exact, size >= _SMALL_STEP))
        choices = self.trial.pack(**moved), self.trial.pack(**_damped(trial))
        after = self._counted(frame, ca.if_else(sound, *choices))
        return ca.Function("iterate", [given, before], [after])

    def retreat(self) -> ca.Function:
        """In place of an iteration whose program has failed."""
        (given, frame), (before, trial) = self.frame.symbols(), self.trial.symbols()
        after = self._counted(frame, self.trial.pack(**_damped(trial)))
        return ca.Function("retreat", [given, before], [after])

    def _length(
        self, given: ca.MX, x: ca.MX, step: ca.MX, duals: ca.MX, *now: ca.MX
    ) -> list[ca.MX]:
        """The longest share of the step that lowers an exact penalty function, or else zero."""
        frame = self.frame.unpack(given)

        def merit(cost: ca.MX, rows: ca.MX) -> ca.MX:
            excess = ca.fmax(0, ca.fmax(frame["lbg"] - rows, rows - frame["ubg"]))
            return cost + ca.dot(2 * ca.fabs(duals) + 1e-3, excess) + 0 * ca.sum1(rows)

        present, length = merit(*now), ca.MX(0)
        for share in reversed(_LENGTHS):
            better = merit(*self._nlp.values(x + share * step, frame["p"])) < present
            length = ca.if_else(better, share, length)
        return [length]

    def _counted(self, frame: dict[str, ca.MX], packed: ca.MX) -> ca.MX:
        """A warm start that is stuck begins again, and a cold one ends."""
        trial = self.trial.unpack(packed)
        count, going = trial["count"] + 1, trial["verdict"] == GOING
        warm = max(MOST_WARM, self._iterations or 0)
        spent = count >= ca.if_else(trial["cold"], self.most, warm)
        stuck = ca.logic_and(going, ca.logic_or(spent, trial["damping"] > _MOST_DAMPING))
        again = ca.logic_and(stuck, ca.logic_not(trial["cold"]))
        fresh = self.trial.unpack(self.start(frame["resting"], 0, 0)) | {"count": count, "cold": 1}
        trial |= {"count": count, "verdict": ca.if_else(stuck, FAILED, trial["verdict"])}
        return ca.if_else(again, self.trial.pack(**fresh), self.trial.pack(**trial))


def _damped(trial: dict[str, ca.MX]) -> dict[str, ca.MX]:
    """A multiple of the identity makes the program convex, and its step short."""
    return trial | {"damping": ca.fmax(10 * trial["damping"], _SOME_DAMPING), "last": ca.MX(0)}
