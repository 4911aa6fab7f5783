"""Integration over a horizon: stopping at switches, and choosing states again when they degrade."""

from contextlib import suppress

import numpy as np

from modelc.backends.algebraic.initialization import explain_singular_block, explain_unsolved
from modelc.backends.algebraic.newton import at_points
from modelc.backends.numerics.recovery import removed_variables
from modelc.backends.numerics.switches import switch_times, time_switches
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.integrator import Care, IntegrationFailure, Integrator
from modelc.backends.verification.residuals import TOLERANCE, Residuals
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import Diagnostic, SingularError, SolveError, listing, warning
from modelc.ir.evaluate import Array, Values, stacked
from modelc.ir.model import Model
from modelc.passes.index_reduction.branches import vet_branches
from modelc.passes.index_reduction.dummy_derivatives import Pivots, Selection, StateChooser
from modelc.passes.structure.blocks import Block

_DEGRADED = 0.25
"""States are chosen again when a pivot has shrunk to this share of its best value."""
_WATCHED_INTERVALS = 400
_SHORTEST_SHARE = 1e-9


class Simulator:
    """One run from a consistent point."""

    def __init__(
        self,
        chooser: StateChooser,
        inputs: Inputs,
        tolerance: float,
        most_steps: int = 5000,
    ) -> None:
        self._chooser, self._inputs = chooser, inputs
        self._settings = inputs, tolerance, most_steps
        self._integrators: dict[Selection, Integrator] = {}
        self._watching = chooser.can_degrade
        self._written = [symbol(n) for n, order in chooser.system.model.orders.items() if order]
        self.warnings: list[Diagnostic] = []
        self._best: Pivots
        self._treacherous: set[Selection] = set()

    def run(self, start: Values, times: Array, rough: bool = False) -> Values:
        """The differentiated system's symbols at equally spaced `times`, from that of `start`.

        A `rough` run, as for a guess, looks less often for trouble and gives up sooner.
        """
        self._rough = rough
        self._prepare(start, Care.ROUGH if rough else Care.TRACKING)
        self.reduction = self._integrator.reduction
        suspects = [] if rough else vet_branches(self.reduction.model)
        singular = self._integrator.solver.singular(self._point, 1)
        try:
            if self._integrator.tracks:
                # IDAS cannot follow a root through a cusp or a jump, where Newton's method can.
                with suppress(SolveError):
                    return self._run(start, times, bool(suspects or singular))
                self._prepare(start, Care.THRESHOLDS)
            return self._run(start, times, bool(suspects or singular))
        except SolveError as failure:
            if singular:
                raise SingularError(*explain_singular_block(singular[0][0])) from None
            raise SolveError(*failure.diagnostics, *suspects) from None

    def _prepare(self, start: Values, care: Care) -> None:
        self._care, self._point, self._integrators, self.warnings = care, dict(start), {}, []
        self._select(self._chooser.choose(start))

    def _run(self, start: Values, times: Array, suspicious: bool) -> Values:
        refinement = 1 if self._rough else -(-_WATCHED_INTERVALS // (len(times) - 1))
        grid = np.linspace(times[0], times[-1], (len(times) - 1) * refinement + 1)
        grid[::refinement] = times
        self._tiny = _SHORTEST_SHARE * (grid[-1] - grid[0])
        self._pieces: list[tuple[Integrator, Values]] = []
        self._record(self._point | {TIME: grid[:1]})
        parameters = {v.symbol for v in self.reduction.model.of_kind("parameter")}
        constraints = (e.residual for c in self._chooser.system.chains if len(c) > 1 for e in c)
        self._switches = [*self._integrator.switches, *time_switches(constraints, parameters)]
        jumps = switch_times(dict.fromkeys(self._switches), start, grid[0], grid[-1])
        stops = np.union1d(jumps, self._inputs.knots)
        for stop in [*stops[(stops > grid[0]) & (stops < grid[-1])], grid[-1]]:
            self._cross(grid, stop)
        return self._assemble(start, times, suspicious and not self._rough)

    def _cross(self, grid: Array, stop: float) -> None:
        """Integrate up to the next stop, with an output at every grid time on the way."""
        longest = max(1, len(grid) // (8 if self._rough else 64)) if self._watching else len(grid)
        span = longest
        self._restart(stop)
        while (now := self._point[TIME]) < stop:
            first = int(np.searchsorted(grid, now, "right"))
            aligned = now - grid[first - 1] <= self._tiny
            whole_intervals = int(np.searchsorted(grid, stop + self._tiny)) - first
            count = min(span, whole_intervals) if aligned else 0
            ends = grid[first : first + count] if count > 0 else np.array([min(grid[first], stop)])
            try:
                self._advance(ends, stop)
                span = min(4 * span, longest)
            except IntegrationFailure as failure:
                if len(ends) > 1:
                    span = max(1, len(ends) // 4)
                else:
                    self._creep(float(ends[0]), stop, failure)

    def _restart(self, stop: float) -> None:
        """Make the point consistent with what holds from now until the stop."""
        before, now = self._point, self._point[TIME]
        inputs = self._inputs.at_instant(now)
        jumped = any(inputs[s] != before[s] for s in inputs)
        if not (jumped or self._switches):
            return
        point = before | inputs | {TIME: now + min(self._tiny, stop - now) / 1024}
        self._integrator.settle(point, 1)
        self._point = point | inputs
        if self._chooser.system.high_index and not self.warnings and len(self._pieces) > 1:
            earlier = before | {TIME: now - self._tiny / 1024}
            self._integrator.settle(earlier, 1)
            moved = [
                s.name for s in self._written if not np.isclose(earlier[s], point[s], 1e-4, 1e-4)
            ]
            if moved:
                message = (
                    f"{listing(moved)} is differentiated but jumps at time {now:.6g}; "
                    "the impulse that this takes is not part of the result"
                )
                self.warnings.append(warning("impulse", message))

    def _advance(self, ends: Array, stop: float) -> None:
        """Go to the last of the equally spaced `ends`, or as far as the states stay good."""
        if min(ends[-1], stop) - self._point[TIME] > 4 * np.spacing(abs(stop)):
            found = self._integrator.advance(self._point, min(ends[-1], stop), len(ends))
        else:
            found = {}
        values = self._point | self._inputs.at(ends, after=False) | found
        good, degraded = len(ends), False
        if found and not self._rough and ends[0] - self._point[TIME] > 1e3 * self._tiny:
            good = self._integrator.thresholds.first_skipped(self._point, values, len(ends))
            if not good:
                raise IntegrationFailure("a variable passes two thresholds at once")
        if self._watching:
            good, degraded = self._watch(values, len(ends), good, integrated=bool(found))
        self._record(at_points(values, slice(good)))
        self._point = at_points(values, good - 1)
        if degraded:
            self._choose_again()

    def _watch(self, values: Values, points: int, good: int, integrated: bool) -> tuple[int, bool]:
        """How many of the first `good` points to accept, and whether to choose states again."""
        if integrated:
            self._integrator.estimate(values)
            self._integrator.recover(values)
        else:  # the equations alone give the point
            self._integrator.settle(values, points)
        pivots = self._chooser.pivots(self._selection, values, points)
        best = np.maximum.accumulate(np.maximum(self._best.logs, pivots.logs), axis=2)
        margins = pivots.margins(self._best.signs, best).min(axis=0)[:good]
        if degraded := bool((margins < _DEGRADED).any()):
            last = int(np.argmax(margins < _DEGRADED))
            good = last + int(margins[last] > _DEGRADED**2 or not integrated)
            if not good:
                raise IntegrationFailure("the chosen states become singular")
        self._best = self._best._replace(logs=best[:, :, good - 1 : good])
        return good, degraded

    def _creep(self, end: float, stop: float, failure: IntegrationFailure) -> None:
        """Cross one interval in shorter steps, from points made consistent afresh."""
        step = whole = end - self._point[TIME]
        tried: set[Selection] = set()
        while (now := self._point[TIME]) < end:
            self._restart_here()
            try:
                self._advance(np.array([min(now + step, end)]), stop)
                step *= 2
            except IntegrationFailure as again:
                step, failure = step / 8, again
            if self._watching and step < whole / 100 and self._escape(tried):
                step = whole
            laborious = self._rough or "TOO_MUCH_WORK" in str(failure)
            if step < (whole / (10 if self._rough else 1000) if laborious else self._tiny):
                message = (
                    f"the integration stopped at time {now:.6g} ({failure}): the solution may "
                    "grow without bound, leave a function's domain or chatter there"
                )
                raise SolveError.at(self._integrator.model.span, "integration", message)

    def _escape(self, tried: set[Selection]) -> bool:
        """Leave states that turn singular without warning, as at a kink, for any that are not."""
        tried.add(self._selection)
        for choice in self._integrators:
            if choice not in tried and self._chooser.pivots(choice, self._point, 1).signs.all():
                self._treacherous.add(self._selection)
                self._select(choice)
                return True
        return False

    def _restart_here(self) -> None:
        point = dict(self._point)
        if not self._integrator.settle(point, 1):
            self._point = point

    def _choose_again(self) -> None:
        """The modeller's preference if it is good now, else the best conditioned choice."""
        self._restart_here()

        def quality(choice: Selection) -> float:
            return float(self._chooser.pivots(choice, self._point, 1).logs[1].sum())

        preferred, best = (self._chooser.choose(self._point, flag) for flag in (True, False))
        good_enough = max(quality(self._selection) + 1, quality(best) - 1)
        choice = preferred if quality(preferred) > good_enough else best
        self._select(self._selection if choice in self._treacherous else choice)

    def _select(self, selection: Selection) -> None:
        point, chooser = self._point, self._chooser
        known = self._integrators.get(selection)
        model = known.model if known else chooser.reduce(selection)
        point |= chooser.in_reduced_names(model, point)
        if known is None:
            removed_variables(model, len(chooser.system.model.definitions))(point)
            self._integrators[selection] = Integrator(
                model, point, chooser, *self._settings, self._care
            )
        self._selection, self._integrator = selection, self._integrators[selection]
        self._best = chooser.pivots(selection, point, 1)

    def _record(self, values: Values) -> None:
        model = self._integrator.model
        wanted = (TIME, *model.states, *self._integrator.iterated)
        self._pieces.append((self._integrator, {s: values[s] for s in wanted}))

    def _assemble(self, start: Values, times: Array, suspicious: bool) -> Values:
        """Solve all equations at the output times, once for each choice of states."""
        parameters = [
            v.symbol for v in self.reduction.model.of_kind("parameter") if v.symbol in start
        ]
        result: Values = {s: np.full(len(times), np.nan) for s in self._chooser.system.symbols}
        for integrator in self._integrators.values():
            pieces = [values for owner, values in self._pieces if owner is integrator]
            if not pieces:
                continue
            symbols = list(pieces[0])
            rows = np.hstack([stacked(piece.values(), len(piece[TIME])) for piece in pieces])
            rows = rows[:, np.isin(rows[0], times)]
            if not (points := rows.shape[1]):
                continue
            values = start | self._chooser.in_reduced_names(integrator.model, start)
            values |= dict(zip(symbols, rows if points > 1 else rows[:, 0], strict=True))
            values |= self._inputs.at(rows[0])
            if failed := integrator.settle(values, points):
                raise _unsolved(failed[0], values, integrator.model, points)
            if suspicious:
                self._report_singular(integrator, values, points)
            places = np.searchsorted(times, rows[0])
            for s, signal in result.items():
                signal[places] = values[s]
        return result | self._inputs.at(times) | {s: start[s] for s in parameters}

    def _report_singular(self, integrator: Integrator, values: Values, points: int) -> None:
        for block, where in integrator.solver.singular(values, points)[:1]:
            if where.all():
                raise SingularError(*explain_singular_block(block))
            message = (
                f"the equations leave {listing(s.label for s in block.variables)} undetermined "
                f"at {where.sum()} output times, first at {values[TIME][where][0]:.6g}"
            )
            self.warnings.append(warning("singular-block", message, block.equations[0].span))


def _unsolved(block: Block, values: Values, model: Model, points: int) -> SolveError:
    broken = Residuals(block.equations, model)(values, points).max(axis=0) > TOLERANCE
    when = f"at time {values[TIME][np.argmax(broken)]:.6g}"
    return SolveError(*explain_unsolved(block, values, when))
