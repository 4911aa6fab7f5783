"""IDA's callbacks in machine code, so that a plain step never enters Python."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from modelc.backends.numerics.bytecode.jit import fixed, loop
from modelc.backends.numerics.bytecode.sequences import SEQUENCE, Calls, address, copying, table
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.steps.ida import Callbacks, Ida
from modelc.backends.simulation.steps.sundials import sundials
from modelc.ir.evaluate import Array

GROWTH = 2.5
"""IDA at most doubles its step."""

_ADDRESSES = (
    *("time", "y", "rates", "factor", "reach", "excursions", "calm", "entries", "places"),
    *("residual", "residuals", "jacobian", "slopes", "indices", "roots", "margins"),
    *("data", "ida", "current", "last", "review"),
)
_COUNTS = "bytes", "nonzeros", "crossings", "count"
_FIELDS = {**dict.fromkeys(_ADDRESSES, "ptr"), **dict.fromkeys(_COUNTS, "i64"), "longest": "double"}
_READ = "".join(
    f"%at.{name} = getelementptr i64, ptr %own, i64 {k}\n%{name} = load {kind}, ptr %at.{name}\n"
    for k, (name, kind) in enumerate(_FIELDS.items())
)
_COPY = "call void @llvm.memmove.p0.p0.i64(ptr {}, ptr {}, i64 {}, i1 false)".format
_PUT = f"""
  {_READ}
  store double %t, ptr %time
  %given.y = call ptr %data(ptr %yy)
  %given.rates = call ptr %data(ptr %yp)
  {_COPY("%y", "%given.y", "%bytes")}
  {_COPY("%rates", "%given.rates", "%bytes")}
"""
_SCATTER = """
  %from = getelementptr double, ptr %slopes, i64 %k
  %slope = load double, ptr %from
  %zero = fsub double %slope, %slope
  %finite = fcmp ord double %zero, 0.0
  %value = select i1 %finite, double %slope, double 0.0
  %where = getelementptr i32, ptr %places, i64 %k
  %place = load i32, ptr %where
  %to = getelementptr double, ptr %entries, i32 %place
  store double %value, ptr %to
"""
_COMPARE = """
  %from = getelementptr double, ptr %margins, i64 %k
  %to = getelementptr double, ptr %out, i64 %k
  %side = getelementptr double, ptr %calm, i64 %k
  %margin = load double, ptr %from
  store double %margin, ptr %to
  %wanted = load double, ptr %side
  %positive = fcmp ogt double %margin, 0.0
  %sign = uitofp i1 %positive to double
  %differs = fcmp une double %sign, %wanted
  %before = load i1, ptr %restless
  %after = or i1 %before, %differs
  store i1 %after, ptr %restless
"""
_OBSERVE = """
  %from = getelementptr double, ptr %margins, i64 %k
  %to = getelementptr double, ptr %excursions, i64 %k
  %margin = load double, ptr %from
  %old = load double, ptr %to
  %greater = fcmp ogt double %margin, %old
  %new = select i1 %greater, double %margin, double %old
  store double %new, ptr %to
"""
_SOURCE = f"""
declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)
{SEQUENCE}
define i32 @residual(double %t, ptr %yy, ptr %yp, ptr %rr, ptr %own) {{
  {_PUT}
  call void @sequence(ptr %residual)
  %out = call ptr %data(ptr %rr)
  {_COPY("%out", "%residuals", "%bytes")}
  ret i32 0
}}
define i32 @jacobian(double %t, double %cj, ptr %yy, ptr %yp, ptr %rr, ptr %matrix, ptr %own,
                     ptr %work1, ptr %work2, ptr %work3) {{
  {_PUT}
  store double %cj, ptr %factor
  call void @sequence(ptr %jacobian)
  call void @sequence(ptr %indices)
  {loop("scatter", "%nonzeros", _SCATTER)}
  ret i32 0
}}
define i32 @roots(double %t, ptr %yy, ptr %yp, ptr %out, ptr %own) {{
  %restless = alloca i1
  %answer = alloca double
  {_PUT}
  call i32 %current(ptr %ida, ptr %answer)
  %end = load double, ptr %answer
  call i32 %last(ptr %ida, ptr %answer)
  %length = load double, ptr %answer
  %at.end = fcmp oeq double %t, %end
  %stepped = fcmp ogt double %length, 0.0
  %fresh = and i1 %at.end, %stepped
  %grown = fmul double %length, {GROWTH}
  %short = fcmp olt double %grown, %longest
  %ahead = select i1 %short, double %grown, double %longest
  %old = load double, ptr %reach
  %new = select i1 %fresh, double %ahead, double %old
  store double %new, ptr %reach
  call void @sequence(ptr %roots)
  store i1 false, ptr %restless
  {loop("compare", "%count", _COMPARE)}
  {loop("observe", "%crossings", _OBSERVE)}
  %unusual = load i1, ptr %restless
  br i1 %unusual, label %ask, label %plain
ask:
  %status = call i32 %review(ptr %out)
  ret i32 %status
plain:
  ret i32 0
}}
"""


class Trampolines:
    """They do what `Evaluations` does in Python, to the last bit.

    The root functions go to `review`, with their address, if one is not positive where `calm` is 1
    and only there.
    """

    def __init__(
        self,
        machine: Machine,
        functions: list[Calls],
        calm: Array,
        longest: float,
        review: int,
    ) -> None:
        """The `functions` are the residual, its Jacobian and the root functions."""
        self._alive, c = functions, sundials()
        residual, jacobian, roots = functions
        arrays = {
            "time": machine.values,
            "y": machine.y,
            "rates": machine.rates,
            "factor": machine.factors,
            "reach": machine.reach,
            "calm": calm,
            "residual": residual.table,
            "residuals": residual.result,
            "jacobian": jacobian.table,
            "slopes": jacobian.result,
            "roots": roots.table,
            "margins": roots.result,
        }
        self._fields = {name: array.ctypes.data for name, array in arrays.items()} | {
            "data": address(c.N_VGetArrayPointer),
            "current": address(c.IDAGetCurrentTime),
            "last": address(c.IDAGetLastStep),
            "review": review,
            "bytes": machine.y.nbytes,
            "nonzeros": len(jacobian.result),
            "crossings": len(machine.crossings),
            "count": len(roots.result),
            "longest": ctypes.c_uint64.from_buffer(ctypes.c_double(longest)).value,
        }

    def of(self, ida: Ida, excursions: Array) -> Callbacks:
        """They serve until this is asked again."""
        entries, places, indices = ida.matrix
        self._arrays: dict[str, NDArray[Any]] = {
            "entries": entries,
            "places": places,
            "indices": table(copying(*pair) for pair in indices),
            "excursions": excursions,
        }
        fields = self._fields | {name: array.ctypes.data for name, array in self._arrays.items()}
        fields["ida"] = ida.memory
        self._own = np.array([fields[name] for name in _FIELDS], np.uint64)
        residual, jacobian, roots = map(_library(), ("residual", "jacobian", "roots"))
        return Callbacks(residual, jacobian, roots, self._own.ctypes.data)


@cache
def _library() -> Callable[[str], int]:
    return fixed("callbacks", _SOURCE)
