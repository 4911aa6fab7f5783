"""Compiles a module of kernels once for each machine, and keeps the code on disk.

It is kept in the user's cache and beside the module's bytecode, with a checksum. If it is
missing or damaged in both, LLVM compiles it anew, which costs only time.
"""

import contextlib
import hashlib
import platform
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from modelc.backends.kernels.loading import loaded
from modelc.backends.kernels.records import Known
from modelc.ir.diagnostics import InputError
from modelc.ir.files import cache_folder, write_file

_CHECKSUM = hashlib.sha256().digest_size
_compiling = threading.Lock()


def library(module: str) -> Callable[[str], int]:
    """From the name of a function to its address."""
    with _compiling:
        return _library(module)


@cache
def _library(module: str) -> Callable[[str], int]:
    source, processor = Path(str(sys.modules[module].__file__)), _processor()
    texts = (each.read_bytes() for each in (source, Path(__file__).with_name("translation.py")))
    known = Known.among(vars(sys.modules[module]))

    def compiled() -> bytes:
        from modelc.backends.kernels.translation import object_code  # late: it is rarely needed

        return object_code(source.read_text("utf-8"), known, processor)

    return kept(source, source.stem, b"".join([*texts, f"{known} {processor}".encode()]), compiled)


def kept(
    module: Path, name: str, origin: bytes, compiled: Callable[[], bytes]
) -> Callable[[str], int]:
    """Object code of a module, which is `compiled` only if none from this `origin` is on disk."""
    key = _digest(f"{sys.platform} {platform.machine()} ".encode() + origin)
    folders = filter(None, (cache_folder(), module.parent / "__pycache__"))
    paths = [folder / f"{name}-{key.hex()[:16]}.code" for folder in folders]
    for path in paths:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if stored[:_CHECKSUM] == _digest(code := stored[_CHECKSUM:]):
                return loaded(code)
    code = compiled()
    for path in paths:
        with contextlib.suppress(OSError, InputError):
            path.parent.mkdir(0o755, parents=True, exist_ok=True)
            write_file(path, _digest(code) + code)
    return loaded(code)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _processor() -> str:
    """LLVM's name for one with AVX2, or none for the plainest of its kind."""
    listed = np.show_config(mode="dicts").get("SIMD Extensions", {})
    present = {*listed.get("baseline", ()), *listed.get("found", ())}
    return "x86-64-v3" if "X86_V3" in present or {"AVX2", "FMA3"} <= present else ""
