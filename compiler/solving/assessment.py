"""Decides what the point where IPOPT stopped is worth, on the model as it was written."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from modelc.backends.meshes.curves import Curves
from modelc.backends.nlp.guess_quality import total_cost
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.recovery import Naming
from modelc.backends.solvers.runs import Ending, Run
from modelc.backends.verification.residuals import TOLERANCE
from modelc.backends.verification.verifier import Verifier
from modelc.ir.diagnostics import Diagnostic, error, note, warning
from modelc.ir.evaluate import Tape, Values
from modelc.passes.formulation.fitting import Target
from modelc.passes.formulation.timed import timed_values
from modelc.pipeline import Dae
from modelc.solving.formulation import Start

_UNBOUNDED = (
    "the cost falls without end, so the problem may be unbounded; "
    "look for a missing bound, or a start value without fixed = true"
)
_REASONS = {
    Ending.INFEASIBLE: "no feasible point was found; "
    "loosen what stands in the way, or give a --guess that is nearer to feasible",
    Ending.STOPPED: "the last iterate is kept, and has not converged",
    Ending.OUTGROWN: _UNBOUNDED,
    Ending.OVERDETERMINED: "there are more equality constraints than variables; "
    "drop those that repeat others, or add an input",
    Ending.NOT_A_NUMBER: "a function or a derivative has no finite value",
}
ADVICE = "give the inputs `initialGuess` values or a --guess, and bound the variables"
_MOST_NAMED = 5


class Assessment(NamedTuple):
    status: str
    residual: float
    diagnostics: list[Diagnostic]
    final: bool = True
    """False where the NLP was solved, but was not yet the user's problem."""


class Assessor:
    def __init__(self, dae: Dae, targets: Sequence[Target]) -> None:
        self.dae, self._targets, flat = dae, targets, dae.structure.flat
        self._verifier = Verifier(flat, dae.model, dae.resolved)
        problem = self._verifier.problem
        assert problem is not None
        self._cost = Tape([problem.objective, problem.integrand])
        self.timed = timed_values(replace(flat, optimization=problem))
        self.naming = Naming(flat, dae.resolved)

    def objective(self, curves: Curves, data: Data) -> float:
        """From the cost as it was written. The curves must hold the timed values."""
        return total_cost(self._cost, self._targets, curves, data)

    def assess(self, start: Start, run: Run, values: Values) -> Assessment:
        """The initial conditions that the start replaces are not tested."""
        transcription, pins = start.transcription, start.pins
        points, known = transcription.mesh.size, transcription.program.faults
        sizes = transcription.program.small_sizes(values, start.scaling.variables)
        relations = self._verifier.relations(values, points, pins, sizes)
        bounds = self._verifier.bounds(values, points)
        residual = max(relations.largest, bounds.largest)
        sound = run.converged and residual <= TOLERANCE
        # The verifier has tested the same, but it passes over every condition on a pin.
        if (pins or not sound) and (faults := known.broken_unmoved(values, run.converged)):
            return Assessment("infeasible", residual, faults)
        if run.ending is Ending.NOT_A_NUMBER and (faults := known.explain_nan(values)):
            advice = note(
                "not-a-number", "a start or initialGuess value can move the guess away from there"
            )
            return Assessment("failed", residual, [*faults, advice])
        if sound:
            remarks = self._verifier.assertions(values) + known.vanishing_pivots(values)
            remarks += known.singular_blocks(values)
            if run.ending is Ending.ACCEPTABLE:
                remarks.append(warning("acceptable", "IPOPT met only its acceptable tolerance"))
            failed = any(d.severity == "error" for d in remarks)
            return Assessment("failed" if failed else "optimal", residual, remarks)

        worst = sorted(relations.violations + bounds.violations, key=lambda v: -v.size)
        named = [note("violation", str(v), v.span) for v in worst[:_MOST_NAMED]]
        if run.converged and (undefined := self._verifier.undefined(values)):
            return Assessment("failed", residual, undefined)
        if run.ending is Ending.OUTGROWN:
            named = known.farthest_moved(start.values, values, start.scaling.variables)
        if run.converged:
            message = "IPOPT's point does not satisfy the model as it was written"
            return Assessment("failed", residual, [error("not-verified", message), *named])
        ending = run.status.replace("_", " ").lower()
        reason = _REASONS.get(run.ending, f"IPOPT did not converge: {ending}; {ADVICE}")
        if run.ending is Ending.INFEASIBLE:
            return Assessment("infeasible", residual, [error("infeasible", reason), *named])
        return Assessment("failed", residual, [error("not-converged", reason), *named])
