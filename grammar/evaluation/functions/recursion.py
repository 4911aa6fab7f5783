"""A recursion that variables end, as a routine for each level, which calls that of the next."""

import math
from collections import Counter
from collections.abc import Hashable

from modelc.grammar import limits
from modelc.grammar.evaluation.frames import Frame, outputs_of
from modelc.grammar.evaluation.functions.specializing import Arguments, Specializations
from modelc.grammar.evaluation.values import Value, scalars
from modelc.grammar.instantiation.scopes import Class
from modelc.ir.build import FALSE
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import postorder
from modelc.ir.model import Assertion


def too_deep(cls: Class, depth: int) -> InputError:
    message = f"{cls.name} calls itself more than {depth} levels deep"
    return InputError.at(None, "recursive-function", message)


class Recursion:
    def __init__(self, specializations: Specializations) -> None:
        self._specializations = specializations
        self.stack: list[Class] = []
        """The functions that are being evaluated."""
        self.suspects: set[Class] = set()
        self.cyclic: set[Class] = set()
        """Those that inlining could not bring to an end."""
        self._depth, self._limit = 0, limits.RECURSION_DEPTH

    @property
    def level(self) -> Hashable:
        return (self._depth, self._limit) if self._depth else None

    def note_cycle(self) -> None:
        """Call it when the stack has grown too long."""
        self.suspects = {cls for cls, count in Counter(self.stack).items() if count > 1}

    def called(self, frame: Frame, cls: Class, arguments: Arguments) -> list[Value]:
        if self._depth:
            return self._deeper(frame, cls, arguments)
        assertions, self._limit = frame.ev.assertions, limits.RECURSION_DEPTH
        results = self._deeper(frame, cls, arguments)
        nodes = postorder(x for each in results for x in scalars(each))
        work = max((node.value.body.work for node in nodes if node.op == "call"), default=0)
        if work > limits.RECURSIVE_CALLS:  # it branches, so fewer levels must bound its steps
            self._limit = int(self._limit * math.log(limits.RECURSIVE_CALLS, work))
            assertions.clear()
            results = self._deeper(frame, cls, arguments)
        if any(each.condition is FALSE and each.span is cls.definition.span for each in assertions):
            raise too_deep(cls, limits.CALL_DEPTH)
        return results

    def _deeper(self, frame: Frame, cls: Class, arguments: Arguments) -> list[Value]:
        if self._depth >= self._limit:
            message = too_deep(cls, self._limit).diagnostics[0].message
            frame.ev.require(Assertion(FALSE, message, cls.definition.span))
            return [frame.blank(each) for each in outputs_of(frame)]
        self._depth += 1
        try:
            results = self._specializations.called(cls, arguments, self.level)
        finally:
            self._depth -= 1
        if results is None:
            raise too_deep(cls, limits.CALL_DEPTH)
        return results
