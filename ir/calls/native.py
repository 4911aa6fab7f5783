"""External C, which is compiled when its first value is needed, and anew in each process."""

from __future__ import annotations

import atexit
import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from modelc.ir.calls.routines import Body, placeholder
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr

_HERE = Path(__file__).parent
_MOST_SHOWN = 8
_PREAMBLE = """\
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include "ModelicaUtilities.h"
int modelc_run(void (*)(const double *, double *), const double *, double *, int);
"""
# The calling convention is that of CasADi's `external`, with one dense vector in and one out.
_ENTRY = """
static void {name}_body(const double *modelc_in, double *modelc_out) {{
{text}
}}
int {name}(const double **in, double **out, long long *iw, double *w, int memory) {{
    static const double zeros[{inputs} + 1];
    return out[0] ? modelc_run({name}_body, in[0] ? in[0] : zeros, out[0], {outputs}) : 0;
}}
const long long *{name}_sparsity_in(long long k) {{
    static const long long dense[] = {{{inputs}, 1, 1}};
    return dense;
}}
const long long *{name}_sparsity_out(long long k) {{
    static const long long dense[] = {{{outputs}, 1, 1}};
    return dense;
}}
"""


def c_compiler() -> tuple[list[str], bool]:
    """Its command, and whether that exists."""
    command = shlex.split(os.environ.get("CC", "")) or ["cc"]
    return command, bool(shutil.which(command[0]))


class Sources(NamedTuple):
    """What the annotation of an external clause names."""

    include: str
    include_folders: tuple[str, ...]
    libraries: tuple[str, ...]
    library_folders: tuple[str, ...]


class Unit:
    """The functions with the same sources. They form one library, and share its static data."""

    def __init__(self, sources: Sources, span: Span) -> None:
        self._sources, self.span = sources, span
        self._entries: list[str] = []
        self._loaded: ctypes.CDLL | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": None}

    def add(self, text: str, inputs: int, outputs: int) -> str:
        """The name of a new entry, whose `text` reads `modelc_in` and writes `modelc_out`."""
        name, self._loaded = f"modelc_{len(self._entries)}", None
        self._entries.append(_ENTRY.format(name=name, text=text, inputs=inputs, outputs=outputs))
        return name

    def load(self) -> ctypes.CDLL:
        if self._loaded is None:
            folder = Path(tempfile.mkdtemp(prefix="modelc-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            self._compile(folder / "external.c", folder / "external.so")
            try:
                self._loaded = ctypes.CDLL(str(folder / "external.so"))
            except OSError as failure:
                reason = str(failure).replace(f"{folder / 'external.so'}: ", "")
                raise self._fault(f"the external C cannot be loaded: {reason}") from None
        return self._loaded

    def _compile(self, source: Path, target: Path) -> None:
        own, (compiler, present) = self._sources, c_compiler()
        if not present:
            message = f"external C needs a compiler, but there is no `{compiler[0]}`"
            raise self._fault(f"{message}; install one, or name it in the variable CC")
        source.write_text("\n".join([_PREAMBLE, own.include, *self._entries]), encoding="utf-8")
        # A function that is not declared would be taken to give an integer.
        flags = ["-shared", "-fPIC", "-O2", "-Werror=implicit-function-declaration"]
        flags += [f"-I{each}" for each in (*own.include_folders, _HERE)]
        flags += [str(source), str(_HERE / "runtime.c"), "-o", str(target)]
        flags += [f for each in own.library_folders for f in (f"-L{each}", f"-Wl,-rpath,{each}")]
        flags += [*(f"-l{each}" for each in own.libraries), "-lm"]
        run = subprocess.run([*compiler, *flags], capture_output=True, text=True, errors="replace")
        if run.returncode:
            lines = run.stderr.replace(f"{source.parent}{os.sep}", "").splitlines()[:_MOST_SHOWN]
            raise self._fault("\n".join(["the external C does not compile:", *lines]))

    def _fault(self, message: str) -> InputError:
        return InputError.at(self.span, "external-code", message)


class Native(Body):
    """One call of a C function. Its last output says that it has reported no error.

    The entry takes the inputs, and then the address of each of the `objects`.
    """

    lack = "it is external C; give it a `derivative` annotation"

    def __init__(
        self,
        name: str,
        unit: Unit,
        text: str,
        inputs: int,
        types: Sequence[str],
        objects: Sequence[ExternalObject] = (),
    ) -> None:
        own = [placeholder() for _ in range(inputs)]
        super().__init__(own, [name] * (len(types) + 1), [*types, "Boolean"])
        self.unit, self.objects = unit, objects
        self.entry = unit.add(text, inputs + len(objects), len(self.types))

    def load(self) -> None:
        self.unit.load()
        for each in self.objects:
            each.address()

    def run(self, numbers: Sequence[float]) -> list[float]:
        given = [*numbers, *(each.address() for each in self.objects)]
        arrays = (ctypes.c_double * len(given))(*given), (ctypes.c_double * len(self.types))()
        pointers = (ctypes.byref(ctypes.cast(each, ctypes.c_void_p)) for each in arrays)
        getattr(self.unit.load(), self.entry)(*pointers, None, None, 0)
        return list(arrays[1])

    def _computed(self, given: dict[Expr, Any]) -> list[Array]:
        arrays = np.broadcast_arrays(*given.values())
        shape = arrays[0].shape if arrays else ()
        points = (self.run([float(x[k]) for x in arrays]) for k in np.ndindex(shape))
        table = np.array(list(points)).reshape(*shape, len(self.types))
        return list(np.moveaxis(table, -1, 0))

    def _derived(self, output: int, by: Expr) -> Expr | None:
        return None


class ExternalObject:
    """It is made on first use, and destroyed when the process ends."""

    def __init__(self, constructor: Native, numbers: Sequence[float], destructor: Native) -> None:
        self._constructor, self._numbers, self._destructor = constructor, numbers, destructor
        self._made: tuple[ctypes.CDLL, float] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": None}

    def address(self) -> float:
        """The addresses of a user's process have fewer bits than a float."""
        unit = self._constructor.unit
        if self._made is None or self._made[0] is not unit.load():
            address, succeeded = self._constructor.run(self._numbers)
            if not succeeded:
                message = f"{self._constructor.names[0]} has reported an error"
                raise InputError.at(unit.span, "external-code", message)
            self._made = unit.load(), address
            self._destructor.load()  # first, so that its folder outlasts the object
            atexit.register(self._destructor.run, [address])
        return self._made[1]
