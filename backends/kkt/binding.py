"""The compiled routines that CasADi's wheel brings, reached without a compiler."""

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca

_SET_FUNCTIONS = [
    "_ZN5Ipopt20Ma27TSolverInterface12SetFunctionsEPFvPiS1_PKiS3_S1_S1_S1_S1_S1_S1_S1_PdS1_S4_"
    f"EPFvS1_S1_S3_S3_S4_S1_S1_S1_S1_S1_S1_S1_S1_S4_S1_EPFvS1_S4_S1_S1_S1_S4_S1_S4_S1_S1_S1_{last}"
    "EPFvS1_S4_E"
    for last in ("S1_", "S4_")
]
"""Ipopt::Ma27TSolverInterface::SetFunctions. The name also vouches for the types it takes.

The IPOPT of CasADi 3.7 gives another type to the last argument of MA27CD, which we do not read.
"""
_LONG, _ADDRESS = ctypes.c_int64, ctypes.c_void_p


class Routines(NamedTuple):
    set_ma27: Callable[..., None]
    amd: Callable[..., int]
    """It has 64-bit indices wherever the name `amd_l_order` exists."""


def load_routines() -> Routines:
    """Raises LookupError with what this build of CasADi lacks."""
    # A wheel holds several copies of IPOPT's library. The plugin leads to the one in use.
    ipopt, osqp = _library("libcasadi_nlpsol_ipopt"), _library("libosqp")
    hook = next((name for name in _SET_FUNCTIONS if hasattr(ipopt, name)), None)
    if hook is None:
        raise LookupError("an IPOPT that exports its hook for MA27")
    return Routines(
        _typed(ipopt, hook, None, *4 * [_ADDRESS]),
        _typed(osqp, "amd_l_order", _LONG, _LONG, *5 * [_ADDRESS]),
    )


def _library(stem: str) -> ctypes.CDLL:
    folder = Path(ca.GlobalOptions.getCasadiPath())
    paths = (folder / f"{stem}.{suffix}" for suffix in ("so", "dylib", "dll"))
    try:
        return ctypes.CDLL(str(next((path for path in paths if path.exists()), folder / stem)))
    except OSError:
        raise LookupError(f"a library {stem} that can be loaded") from None


def _typed(library: ctypes.CDLL, name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
    if not hasattr(library, name):
        raise LookupError(f"an OSQP that exports {name}")
    function = library[name]
    function.restype, function.argtypes = result, arguments
    return function
