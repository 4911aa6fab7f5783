"""The C functions of the SUNDIALS that scikit-sundae brings.

Its own wrapper takes only Python callbacks, and importing it loads all of `scipy.optimize`.
"""

import ctypes
import sys
from collections.abc import Callable, Iterator
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from modelc.ir.diagnostics import SolveError

_TYPES: dict[str, Any] = {
    "p": ctypes.c_void_p,
    "d": ctypes.c_double,
    "i": ctypes.c_int,
    "l": ctypes.c_long,
    "n": ctypes.c_int64,  # an index: a build with narrower ones reads half of the register
    "-": None,
}
_SIGNATURES = {
    "SUNContext_Create": "i:pp",
    "SUNContext_ClearErrHandlers": "i:p",
    "SUNContext_Free": "i:p",
    "N_VMake_Serial": "p:npp",
    "N_VGetArrayPointer": "p:p",
    "N_VDestroy": "-:p",
    "SUNDenseMatrix": "p:nnp",
    "SUNDenseMatrix_Data": "p:p",
    "SUNSparseMatrix": "p:nnnip",
    "SUNSparseMatrix_Data": "p:p",
    "SUNSparseMatrix_IndexValues": "p:p",
    "SUNSparseMatrix_IndexPointers": "p:p",
    "SUNMatDestroy": "-:p",
    "SUNLinSol_Dense": "p:ppp",
    "SUNLinSol_SuperLUMT": "p:ppip",
    "SUNLinSolFree": "i:p",
    "IDACreate": "p:p",
    "IDAInit": "i:ppdpp",
    "IDAFree": "-:p",
    "IDASVtolerances": "i:pdp",
    "IDASetLinearSolver": "i:ppp",
    "IDASetUserData": "i:pp",
    "IDASetNlsResFn": "i:pp",
    "IDASetJacFn": "i:pp",
    "IDARootInit": "i:pip",
    "IDASetNoInactiveRootWarn": "i:p",
    "IDASetInitStep": "i:pd",
    "IDASetMinStep": "i:pd",
    "IDASetMaxStep": "i:pd",
    "IDASetMaxNumSteps": "i:pl",
    "IDASetStopTime": "i:pd",
    "IDASolve": "i:pdpppi",
    "IDAGetRootInfo": "i:pp",
    "IDAGetCurrentTime": "i:pp",
    "IDAGetLastStep": "i:pp",
    "IDAGetNumSteps": "i:pp",
    "IDAGetNumErrTestFails": "i:pp",
    "IDAGetNumStepSolveFails": "i:pp",
}


class Sundials:
    """Its attributes are the functions. They keep the interpreter's lock, as callbacks need it."""

    def __init__(self, package: Path) -> None:
        self._paths, self._loaded = _candidates(package), list[ctypes.PyDLL]()
        self._package = package

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _SIGNATURES:
            raise AttributeError(name)
        function = next((each[name] for each in self._libraries() if hasattr(each, name)), None)
        if function is None:
            raise _failure(f"integration needs {name}, which scikit-sundae's SUNDIALS lacks")
        result, arguments = _SIGNATURES[name].split(":")
        function.restype, function.argtypes = _TYPES[result], [_TYPES[each] for each in arguments]
        setattr(self, name, function)
        return function

    @property
    def index(self) -> str:
        """NumPy's name for the type of a sparse matrix's indices."""
        narrow = 'SUNDIALS_INT_TYPE = "int"' in (self._package / "py_config.pxi").read_text()
        return "int32" if narrow else "int64"

    def _libraries(self) -> Iterator[ctypes.PyDLL]:
        """Each is loaded only if those before it lack a function."""
        for k, path in enumerate(self._paths):
            if k == len(self._loaded):
                self._loaded[k : k + 1] = [ctypes.PyDLL(str(path))]
            yield self._loaded[k]


@cache
def sundials() -> Sundials:
    spec = find_spec("sksundae")
    if not (spec and spec.origin):
        raise _failure(
            "integration needs scikit-sundae, which has no wheel for Linux on ARM: install it "
            "from conda-forge, or build it against SUNDIALS"
        )
    return Sundials(Path(spec.origin).parent)


def _candidates(package: Path) -> list[Path]:
    """A wheel's IDA alone loads soonest. The extension leads to all the rest, except on Windows."""
    bundled = package.with_name("scikit_sundae.libs")
    if sys.platform == "win32":
        folder = bundled if bundled.is_dir() else Path(sys.prefix, "Library", "bin")
        stems = "core", "ida", "nvecserial", "sunlinsolsuperlumt"
        return [path for stem in stems for path in sorted(folder.glob(f"*sundials_{stem}[-.]*"))]
    extensions = (package / f"_cy_ida{suffix}" for suffix in EXTENSION_SUFFIXES)
    return [*bundled.glob("libsundials_ida-*"), *filter(Path.exists, extensions)]


def _failure(message: str) -> SolveError:
    return SolveError.at(None, "integration", message)
