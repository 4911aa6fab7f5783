"""The interpreter's instructions as machine code, which gives the same numbers to the last bit."""

import ctypes
import re
from collections import deque
from collections.abc import Iterator
from functools import cache

from modelc.backends.numerics.bytecode.interpreter import CODES, JUMPS, PRELUDE, TEXTS, WIDTH
from modelc.backends.numerics.bytecode.jit import Library

SECONDS_TO_COMPILE = 4e-5
"""For one instruction."""
_NAMES = list(CODES)
_IN_REGISTERS = 8
"""So many of the latest results are used without being read back."""

_Instruction = tuple[str, int, int, int]
"""Its name, `d`, `a`, and `b` with `c` as one number of 64 bits."""


class _Raw(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_uint32 if name in "bc" else ctypes.c_int32) for name in "odabc"
    )


class Listing:
    """The instructions at an address, and those of all that they call."""

    def __init__(self, address: int) -> None:
        self._routines: dict[int, list[_Instruction]] = {}
        self._first, waiting = address, [address]
        while waiting:
            if (at := waiting.pop()) not in self._routines:
                self._routines[at] = own = list(_read(at))
                waiting += [wide for name, _, _, wide in own if name == "call"]

    def __len__(self) -> int:
        return sum(map(len, self._routines.values()))

    def compiled(self) -> tuple[int, Library]:
        """The address of a function that takes the frame, and what keeps it alive."""
        lines = [PRELUDE]
        for at, code in self._routines.items():
            lines += f"define void @code{at}(ptr %frame) {{", *_body(code), "ret void\n}"
        library = Library("\n".join(lines))
        return library.address(f"code{self._first}"), library


def _read(address: int) -> Iterator[_Instruction]:
    while (raw := _Raw.from_address(address)).o != CODES["end"]:
        yield _NAMES[raw.o], raw.d, raw.a, raw.b | raw.c << 32
        address += ctypes.sizeof(_Raw)


@cache
def _template(name: str) -> tuple[str, list[str]]:
    """With fields for its operands and for the instruction's number, and the operands it reads."""
    text = TEXTS[name].replace("@run(ptr %address, ", "@code{wide}(").replace(";", "\n")
    given = {"frame": "%frame", "address": "inttoptr (i64 {wide} to ptr)"}
    given |= {each: f"{{{each}}}" for each in "abcAD"}
    template = re.sub(r"%(\w+)", lambda m: given.get(m[1], f"%{m[1]}.{{k}}"), text)
    return template, [each for each in "abc" if f"{{{each}}}" in template]


def _body(code: list[_Instruction]) -> Iterator[str]:
    landings = {k + d // WIDTH for k, (name, d, _, _) in enumerate(code) if name in JUMPS}
    recent: deque[tuple[int, str]] = deque(maxlen=_IN_REGISTERS)
    for k, (name, d, a, wide) in enumerate(code):
        if k in landings:
            yield f"br label %at{k}\nat{k}:"
            recent.clear()
        template, reads = _template(name)
        places = {"a": a, "b": ctypes.c_int32(wide).value, "c": ctypes.c_int32(wide >> 32).value}
        known, operands = dict(recent), {}
        for field in reads:
            operands[field] = known.get(places[field], own := f"%{field}.{k}")
            if operands[field] is own:
                yield f"{own}.at = getelementptr double, ptr %frame, i64 {places[field]}"
                yield f"{own} = load double, ptr {own}.at"
        if name == "number":
            yield f"%r.{k} = bitcast i64 {wide} to double"
        else:
            yield template.format(k=k, A=a, D=d, wide=wide, **operands)
        if name in JUMPS:
            yield f"br i1 %t.{k}, label %after{k}, label %at{k + d // WIDTH}\nafter{k}:"
        if "%r." in template:
            yield f"%d.{k} = getelementptr double, ptr %frame, i64 {d}"
            yield f"store double %r.{k}, ptr %d.{k}"
            recent.append((d, f"%r.{k}"))
        else:
            recent.clear()
    if len(code) in landings:
        yield f"br label %at{len(code)}\nat{len(code)}:"
