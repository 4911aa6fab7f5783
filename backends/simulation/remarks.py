"""What a simulation has to say along the way: assertions, `terminate`, impulses and jumps."""

import numpy as np

from modelc.backends.simulation.iteration import Outcome
from modelc.backends.simulation.machine import Machine
from modelc.ir.diagnostics import Diagnostic, Span, error, listing, note, warning
from modelc.ir.evaluate import Array
from modelc.ir.model import Assertion, Model

_IMPULSE, _EXPLICIT_IMPULSE = 1e-4, 1e-8
"""The least jumps that count. Only iterated variables bring the integrator's error into them."""
_ANOTHER_ROOT = 0.1


class Remarks:
    """Each assertion, and each kind of warning, is reported once."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.reported: set[Assertion] = set()
        self._said: set[tuple[str, Span | None, bool]] = set()
        self.diagnostics: list[Diagnostic] = []
        self.over = False
        """Whether an assertion or a `terminate` has ended the simulation."""

    @property
    def failed(self) -> bool:
        return any(each.severity == "error" for each in self.diagnostics)

    def begin_again(self) -> None:
        self.diagnostics.clear()
        self._said.clear()
        self.over = False

    def take(self, outcome: Outcome, time: float) -> None:
        when = f"at time {time:.6g}"
        for assertion in outcome.broken:
            self.reported.add(assertion)
            if (wording := (assertion.message, assertion.span, assertion.fatal)) not in self._said:
                self._said.add(wording)
                message = f"an assertion fails {when}: {assertion.message}"
                report = error if assertion.fatal else warning
                self.diagnostics.append(report("assertion", message, assertion.span))
                self.over |= assertion.fatal
        if (action := outcome.termination) and not self.over:
            message = f"the model ends the simulation {when}: {action.arguments[0].value}"
            self.diagnostics.append(note("terminated", message, action.span))
            self.over = True

    def watch_for_impulse(self, machine: Machine, before: Array) -> None:
        """`before` has the values of the differentiated variables before an event."""
        floor = _IMPULSE if len(machine.z) else _EXPLICIT_IMPULSE
        jumped = np.abs(machine.smooth() - before) > floor + _IMPULSE * np.abs(before)
        if moved := [machine.form.smooth[k].name for k in np.flatnonzero(jumped)]:
            message = (
                f"{listing(moved)} is differentiated but jumps at time {machine.time:.6g}; "
                "the impulse that this takes is not part of the result"
            )
            self._warn("impulse", message, moved[0])

    def watch_for_jump(self, machine: Machine, before: Array) -> None:
        """`before` has the values of the iterated variables before a leap."""
        sizes = np.abs(before) + machine.scales[machine.differential :]
        jumped = np.abs(machine.z - before) > _ANOTHER_ROOT * sizes
        if moved := [machine.form.iterated[k] for k in np.flatnonzero(jumped)]:
            message = (
                f"{listing(s.label for s in moved)} jumps to another solution at time "
                f"{machine.time:.6g}, where the one that it followed ends"
            )
            self._warn("jump", message, moved[0].name)

    def _warn(self, code: str, message: str, name: str) -> None:
        if not any(each.code == code for each in self.diagnostics):
            variable = self._model.variables.get(name)
            self.diagnostics.append(warning(code, message, variable.span if variable else None))
