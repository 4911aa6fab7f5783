"""One solve's runs of IPOPT: what each came to, and what is left to try."""

from collections.abc import Iterator, Mapping

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.phases import Order, order_of, same_ends
from modelc.backends.nlp.scaling import solution_sizes
from modelc.backends.numerics.recovery import representative
from modelc.backends.solvers.ipopt import GIVEN_UP
from modelc.backends.solvers.optimality import optimality_gap
from modelc.backends.solvers.patience import Patience
from modelc.backends.solvers.watcher import Progress
from modelc.backends.verification.residuals import TOLERANCE
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, error
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.options import finite_number, flat_name
from modelc.result import Result
from modelc.solving.attempt import Attempt, Step, drift_from_data
from modelc.solving.builder import Builder
from modelc.solving.guessing import Guess, Request
from modelc.solving.transcription import Start

_MOST_DRIFT, _MOST_GAP = 1e-4, 1e-3
_WINDOW, _TRUSTING_WINDOW = 30, 90
_MOST_ITERATIONS, _MOST_WITH_KINKS = 300, 100
_FAR_BELOW = 1e-4
_TRIES_OF_AN_ORDER = 2


class Attempts:
    """The remedies read this, and take their guesses from it."""

    def __init__(
        self,
        builder: Builder,
        guesses: Iterator[Guess],
        request: Request,
        initial: Mapping[str, float],
        recover: bool,
        progress: Progress | None,
        sensitivity: bool = False,
    ) -> None:
        self.builder, self.recover, self.sensitivity = builder, recover, sensitivity
        self.request, self.data = request, request.data
        self._guesses, self._initial, self._progress = guesses, initial, progress
        self.made: list[Attempt] = []
        self.guesses: list[Guess] = []
        """Those that were taken, the one in use last."""
        self.refinements = 0
        self.negligible_gap = min(builder.options.tolerance / 10, _MOST_GAP)

    @property
    def last(self) -> Attempt:
        return self.made[-1]

    def count(self, reason: str) -> int:
        """Of the runs for this reason since the last new guess or mesh."""
        count = 0
        for attempt in self.made:
            fresh = attempt.step.reason in ("guess", "refine")
            count = 0 if fresh else count + (attempt.step.reason == reason)
        return count

    def total(self, reason: str) -> int:
        return sum(attempt.step.reason == reason for attempt in self.made)

    def has_tried(self, order: Order) -> bool:
        """Whether the phases have been solved for in this order, or have failed in it twice."""
        meshes = ((a, a.collocation.mesh) for a in self.made if a.program.functions.moving)
        tries = [a for a, mesh in meshes if not mesh.rough and order_of(mesh.ends) == order]
        decided = any(a.assessment.status in ("optimal", "infeasible") for a in tries)
        return decided or len(tries) >= _TRIES_OF_AN_ORDER

    def take_guess(self) -> Guess | None:
        if guess := next(self._guesses, None):
            self.guesses.append(guess)
        return guess

    def make(self, step: Step) -> None:
        """Run IPOPT, recover every variable, and assess the point."""
        start, assessor = step.start._replace(pins=self._pins()), self.builder.assessor
        start = start._replace(pivoting=start.pivoting or bool(self.total("pivot")))
        program, collocation = start.transcription.program, start.transcription.collocation
        if faults := program.faults.contradictions(start.values, start.pins):
            raise failure("infeasible", faults, None)
        arguments = start.arguments()
        run = self.builder.run(start, arguments, self._progress, self._patience(start))
        self.refinements += step.reason == "refine"
        curves, in_order, drift = collocation.unpack(run.x, start.values, start.scaling), True, 0.0
        if program.functions.moving:
            curves, in_order = self._with_exact_ends(curves)
            drift = drift_from_data(collocation, curves)
        curves.values[TIME] = curves.mesh.instants
        lost = program.complete(curves.values)
        program.settle(curves, start.scaling.variables)
        curves.add_timed_values([*assessor.timed, *program.functions.timed])
        objective = assessor.objective(curves, self.data)
        assessment = assessor.assess(start, run, curves.values)
        gap, shrunk = 0.0, False
        if run.converged:
            scales, _, spans = solution_sizes(program.functions, curves, start.scaling)
            if not self.builder.loosened:
                gap = optimality_gap(
                    collocation, start.scaling, arguments, run, spans, self.negligible_gap
                )
            shares = (scales / start.scaling.variables[:-1])[: len(program.functions.states)]
            violation = max(run.history["inf_pr"][-1:], default=0.0)
            shrunk = bool(shares.min(initial=1) < min(_FAR_BELOW, violation / TOLERANCE))
        strained = start.strained(run.x)
        unfinished = {
            "the mesh is only a rough one": curves.mesh.rough,
            "the free times did not settle among the switches and the data's times": not in_order
            or drift > _MOST_DRIFT,
            "a free time or parameter is still held near its guess": bool(strained),
            "the kinks are still rounded": not self.builder.is_sharp,
            f"the point may miss the optimum by {gap:.0e} of the cost; give `nominal` values": gap
            > _MOST_GAP,
        }
        if assessment.status == "optimal" and any(unfinished.values()):
            reasons = [error("not-converged", why) for why, holds in unfinished.items() if holds]
            assessment = assessment._replace(status="failed", diagnostics=reasons, final=False)
        found = (
            curves,
            lost,
            objective,
            assessment,
            in_order,
            drift,
            gap,
            shrunk,
            strained,
            self.refinements,
        )
        self.made.append(Attempt(step._replace(start=start), run, *found))

    def _patience(self, start: Start) -> Patience | None:
        if start.patient or not self.recover:
            return None
        kinked = start.transcription.program.smoothness.corners and not self.builder.rounding
        setbacks = sum(attempt.run.status == GIVEN_UP for attempt in self.made)
        window = _WINDOW + 5 * setbacks
        if not setbacks and self.guesses and self.guesses[0].trusted:
            window = _TRUSTING_WINDOW
        most = _MOST_ITERATIONS * (3 if self.refinements or start.multipliers else 1)
        return Patience(window, _MOST_WITH_KINKS if kinked else most)

    def _with_exact_ends(self, curves: Curves) -> tuple[Curves, bool]:
        """The NLP meets the switching times only to its tolerance, and knows only its own."""
        if not curves.values[START_TIME] < curves.values[FINAL_TIME]:
            return curves, True
        ends = self.builder.planner.ends(curves.values, self.data)
        if not same_ends(curves.mesh.ends, ends):
            return curves, False
        return curves._replace(mesh=curves.mesh.with_ends(ends)), True

    def best(self) -> Attempt:
        """The cheapest optimum on the finest mesh, else the point that is nearest to feasible."""
        if self.last.run.stopped and not any(a.optimal for a in self.made):
            return self.last

        def rank(k: int) -> tuple[float, ...]:
            attempt = self.made[k]
            superseded = any(later.step.supersedes for later in self.made[k + 1 : k + 2])
            merit = attempt.objective if attempt.optimal else attempt.infeasibility
            untold = attempt.run.status == GIVEN_UP
            return (
                not attempt.optimal,
                attempt.curves.mesh.rough,
                -attempt.refinements,
                untold,
                superseded,
                merit,
            )

        return self.made[min(range(len(self.made)), key=rank)]

    def _pins(self) -> dict[Expr, float]:
        program, pins = self.builder.program, {}
        for name, value in self._initial.items():
            stands = representative(symbol(flat_name(name)), program.dae.resolved)
            if stands is None or stands[0] not in program.functions.pinned:
                message = f"{name} is not a variable of the NLP with a fixed start value"
                raise InputError.at(None, "not-tunable", message)
            pins[stands[0]] = stands[1] * finite_number(name, value)
        return pins


def failure(status: str, diagnostics: list[Diagnostic], result: Result | None) -> SolveError:
    error = SolveError(*diagnostics)
    error.status, error.result = status, result
    return error
