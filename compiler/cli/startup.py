"""The console script, which has a process to itself and so may shorten its start and its end."""

import atexit
import contextlib
import gc
import importlib.util
import os
import sys
from types import ModuleType

_YOUNG_OBJECTS = 200_000
"""Between collections. Imports make many objects, and no garbage."""
_UNUSED = "f2py", "testing", "polynomial", "fft", "ctypeslib"
"""Parts of NumPy that SciPy loads only by copying all of NumPy's names."""
_LAPLACIAN = "scipy.sparse.csgraph._laplacian"
_HEAP = {-1: 1 << 30, -2: 16 << 20, -3: 32 << 20}
"""glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes."""


def run() -> int:
    gc.set_threshold(_YOUNG_OBJECTS)
    # The matrices are small: BLAS threads cost more to start and to wake than they save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if {"--version", "--help", "-h", "example"}.isdisjoint(sys.argv):
        _keep_freed_memory()
        _defer_unused_modules()
    status: list[int] = []
    atexit.register(_leave, status)  # first, so that it runs last
    from modelc.cli.main import main

    try:
        status.append(main())
    finally:
        gc.freeze()  # or the interpreter would scan every object once more as it exits
    return status[0]


def _leave(status: list[int]) -> None:
    """Python would now free each object and module, which takes as long as a small solve."""
    if status and os.name == "posix":
        import ctypes

        with contextlib.suppress(OSError, ValueError, AttributeError):
            sys.stdout.flush()
            sys.stderr.flush()
            ctypes.CDLL(None).fflush(None)
            os._exit(status[0])


def _keep_freed_memory() -> None:
    """glibc would hand it back after each iteration, and the next would fault it in again."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for option, size in _HEAP.items():
                mallopt(option, size)


def _defer_unused_modules() -> None:
    """Each is loaded on its first use instead."""
    import numpy

    for part in _UNUSED:
        name = f"numpy.{part}"
        spec = None if name in sys.modules else importlib.util.find_spec(name)
        if spec and spec.loader:
            spec.loader = loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            loader.exec_module(module)
            setattr(numpy, part, module)
    # SciPy's graph algorithms would load all of its linear algebra, for this one function.
    sys.modules.setdefault(_LAPLACIAN, stand_in := ModuleType(_LAPLACIAN))
    vars(stand_in)["laplacian"] = _laplacian


def _laplacian(*arguments: object, **options: object) -> object:
    if not hasattr(sys.modules[_LAPLACIAN], "__file__"):
        del sys.modules[_LAPLACIAN]
    return importlib.import_module(_LAPLACIAN).laplacian(*arguments, **options)
