"""Decides what the point where IPOPT stopped is worth, on the model as it was written."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from modelc.backends.nlp.guess_quality import total_cost
from modelc.backends.nlp.ipopt import Run
from modelc.backends.nlp.mesh import Mesh
from modelc.backends.numerics.recovery import Naming
from modelc.backends.verification.residuals import TOLERANCE
from modelc.backends.verification.verifier import Verifier
from modelc.ir.diagnostics import Diagnostic, error, note, warning
from modelc.ir.evaluate import Tape, Values
from modelc.ir.expr import Expr
from modelc.passes.formulation.timed import timed_values
from modelc.pipeline import Dae
from modelc.solving.transcription import Transcription

_INFEASIBLE = "Infeasible_Problem_Detected"
_REASONS = {
    _INFEASIBLE: "IPOPT converged to a point of local infeasibility",
    "User_Requested_Stop": "interrupted: the last iterate is kept, and has not converged",
    "Diverging_Iterates": "the iterates diverge, so the problem may be unbounded",
    "Not_Enough_Degrees_Of_Freedom": "there are more equality constraints than variables",
    "Invalid_Number_Detected": "a function or a derivative has no finite value",
}
_MOST_NAMED = 5


class Assessment(NamedTuple):
    status: str
    residual: float
    diagnostics: list[Diagnostic]


class Assessor:
    def __init__(self, dae: Dae) -> None:
        self.dae, flat = dae, dae.structure.flat
        self._verifier = Verifier(flat, dae.model, dae.resolved)
        problem = self._verifier.problem
        assert problem is not None
        self._cost = Tape([problem.objective, problem.integrand])
        self.timed = timed_values(replace(flat, optimization=problem))
        self.naming = Naming(flat, dae.resolved)

    def objective(self, values: Values, mesh: Mesh) -> float:
        """From the cost as it was written. `values` must hold the timed values."""
        return total_cost(self._cost, values, mesh)

    def assess(
        self, transcription: Transcription, run: Run, values: Values, pins: Mapping[Expr, float]
    ) -> Assessment:
        """The initial conditions that `pins` replaces are not tested."""
        points = transcription.mesh.size
        relations = self._verifier.relations(values, points, pins)
        bounds = self._verifier.bounds(values, points)
        residual = max(relations.largest, bounds.largest)
        sound = run.converged and residual <= TOLERANCE
        # The verifier has tested the same, but it passes over every condition on a pin.
        if (pins or not sound) and (
            faults := transcription.faults.broken_unmoved(values, run.converged)
        ):
            return Assessment("infeasible", residual, faults)
        if run.status == "Invalid_Number_Detected" and (
            faults := transcription.faults.explain_nan(values)
        ):
            advice = note(
                "not-a-number", "a start or initialGuess value can move the guess away from there"
            )
            return Assessment("failed", residual, [*faults, advice])
        if sound:
            remarks = self._verifier.assertions(values) + transcription.faults.vanishing_pivots(
                values
            )
            remarks += transcription.faults.singular_blocks(values)
            if run.status == "Solved_To_Acceptable_Level":
                remarks.append(warning("acceptable", "IPOPT met only its acceptable tolerance"))
            failed = any(d.severity == "error" for d in remarks)
            return Assessment("failed" if failed else "optimal", residual, remarks)

        worst = sorted(relations.violations + bounds.violations, key=lambda v: -v.size)
        named = [note("violation", str(v), v.span) for v in worst[:_MOST_NAMED]]
        if run.converged:
            message = "IPOPT's point does not satisfy the model as it was written"
            return Assessment("failed", residual, [error("not-verified", message), *named])
        ending = run.status.replace("_", " ").lower()
        reason = _REASONS.get(run.status, f"IPOPT did not converge: {ending}")
        if run.status == _INFEASIBLE:
            pressed = transcription.faults.pressed_limits(run, values)
            return Assessment(
                "infeasible", residual, [error("infeasible", reason), *pressed, *named]
            )
        return Assessment("failed", residual, [error("not-converged", reason), *named])
