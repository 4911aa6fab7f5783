"""The console script, which has a process to itself and so may shorten its start and its end."""

import gc
import importlib.util
import os
import sys

_YOUNG_OBJECTS = 200_000
"""Between collections. Imports make many objects, and no garbage."""
_UNUSED = "f2py", "testing", "polynomial"
"""Parts of NumPy that SciPy loads only by copying all of NumPy's names."""


def run() -> int:
    gc.set_threshold(_YOUNG_OBJECTS)
    # The matrices are small: BLAS threads cost more to start and to wake than they save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if {"--version", "--help", "-h", "example"}.isdisjoint(sys.argv):
        _defer_unused_modules()
    from modelc.cli.main import main

    try:
        return main()
    finally:
        gc.freeze()  # or the interpreter would scan every object once more as it exits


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
