"""modelc compiles Modelica and Optimica models into small, sparse problems and solves them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from modelc.ir.diagnostics import Diagnostic, InputError, ModelcError, SingularError, SolveError
from modelc.version import VERSION as __version__

if TYPE_CHECKING:
    pass

# Imported on first use, so that `modelc check` never pays for CasADi.
_HOMES: dict[str, str] = {}

__all__ = ["Diagnostic", "InputError", "ModelcError", "SingularError", "SolveError", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'modelc' has no attribute {name!r}")
    return getattr(import_module(f"modelc.{_HOMES[name]}"), name)
