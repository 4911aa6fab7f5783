"""Raises a result's warnings through Python's `warnings`."""

import re
import sys
import warnings
from collections.abc import Iterable

from modelc.ir.diagnostics import Diagnostic, ModelcWarning

_NUMBER = re.compile(r"(?<![\w\[,])-?\d[\d.]*(?:e[-+]?\d+)?")
_WRAPPER = "modelc.data.arguments"


class Announcer:
    """Says each thing once, even if the numbers in it change from step to step of a loop."""

    def __init__(self) -> None:
        self._said: set[object] = set()

    def __call__(self, diagnostics: Iterable[Diagnostic]) -> None:
        """To whoever called the public function, unless that is modelc, which reports them."""
        if not (found := [d for d in diagnostics if d.severity == "warning"]):
            return
        level = 2 + (sys._getframe(2).f_globals.get("__name__") == _WRAPPER)
        if str(sys._getframe(level).f_globals.get("__name__")).startswith("modelc."):
            return
        for d in found:
            if (key := (d.code, d.span, _NUMBER.sub("", d.message))) not in self._said:
                self._said.add(key)
                warnings.warn(ModelcWarning(d), stacklevel=level + 1)
