"""An interpreter of instructions on a frame of doubles. LLVM compiles it once for each machine.

Machine code costs ten times as much as assembling the instructions, so only a long run gets it.
An instruction is five 32-bit integers: its code, the place `d` of its result, and those of its
arguments `a`, `b` and `c`. Some read `b` and `c` together, as an address or a number.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from modelc.backends.numerics.bytecode.jit import fixed, loop
from modelc.backends.numerics.bytecode.sequences import SEQUENCE

WIDTH = 5
LANES = 8
"""So many directions are differentiated at once."""

_LIBM = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "log10")
_INTRINSIC = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}
_TESTS = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}
_TRUTH = "%r = select i1 %t, double 1.0, double 0.0"
_BOTH = "%p = fcmp une double %a, 0.0; %q = fcmp une double %b, 0.0"
_EXTREME = (
    "%p = fcmp {} double %a, %b; %q = fcmp uno double %a, %a; %t = or i1 %p, %q;"
    "%r = select i1 %t, double %a, double %b"
)
_CALLEE = "%f = getelementptr double, ptr %frame, i32 %D"

# Each leaves its result in %r, if it has one. %A and %D are the integers themselves.
_VALUES = {
    **{op: f"%r = f{op} double %a, %b" for op in ("add", "sub", "mul", "div")},
    **{op: f"%r = call double @{op}(double %a)" for op in _LIBM},
    **{op: f"%r = call double @llvm.{name}.f64(double %a)" for op, name in _INTRINSIC.items()},
    **{op: f"%r = call double @{op}(double %a, double %b)" for op in ("pow", "atan2")},
    **{op: f"%t = fcmp {test} double %a, %b; {_TRUTH}" for op, test in _TESTS.items()},
    **{op: f"{_BOTH}; %t = {op} i1 %p, %q; {_TRUTH}" for op in ("and", "or")},
    "not": f"%t = fcmp oeq double %a, 0.0; {_TRUTH}",
    "neg": "%r = fneg double %a",
    "min": _EXTREME.format("olt"),
    "max": _EXTREME.format("ogt"),
    "sign": "%p = fcmp ogt double %a, 0.0; %q = fcmp olt double %a, 0.0;"
    "%s = select i1 %q, double -1.0, double %a; %r = select i1 %p, double 1.0, double %s",
    "if": "%t = fcmp une double %a, 0.0; %r = select i1 %t, double %b, double %c",
    "copy": "%r = select i1 true, double %a, double %a",
    "number": "%r = load double, ptr %wide, align 4",
    "fetch": "%k = fptosi double %a to i64; %p = getelementptr double, ptr %address, i64 %k;"
    "%r = load double, ptr %p",
    "search": "%r = call double @search(ptr %address, double %a)",
}
_EFFECTS = {
    "load": f"{_CALLEE}; %n = mul i32 %A, 8;"
    "call void @llvm.memcpy.p0.p0.i32(ptr %f, ptr %address, i32 %n, i1 false)",
    "call": f"{_CALLEE}; call void @run(ptr %address, ptr %f)",
    "foreign": f"{_CALLEE}; call void %address(ptr %f)",
}
JUMPS = {"unless": "une", "when": "oeq"}
"""They go on if the comparison of `a` with zero holds, and else move by `d` integers."""
TEXTS = _VALUES | _EFFECTS | {n: f"%t = fcmp {test} double %a, 0.0" for n, test in JUMPS.items()}
CODES = {name: k for k, name in enumerate(["end", *TEXTS])}

# The first double at the address counts the knots that follow it.
_SEARCH = """
define internal double @search(ptr %knots, double %x) {
start:
  %size = load double, ptr %knots
  %count = fptosi double %size to i64
  br label %test
test:
  %low = phi i64 [0, %start], [%low2, %halve]
  %high = phi i64 [%count, %start], [%high2, %halve]
  %open = icmp slt i64 %low, %high
  br i1 %open, label %halve, label %done
halve:
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %next = add i64 %middle, 1
  %place = getelementptr double, ptr %knots, i64 %next
  %knot = load double, ptr %place
  %left = fcmp olt double %x, %knot
  %low2 = select i1 %left, i64 %low, i64 %next
  %high2 = select i1 %left, i64 %middle, i64 %high
  br label %test
done:
  %piece = sitofp i64 %low to double
  ret double %piece
}
"""
_UNARY = *_LIBM, *(f"llvm.{name}.f64" for name in _INTRINSIC.values())
PRELUDE = "\n".join(
    [
        *(f"declare double @{name}(double)" for name in _UNARY),
        *(f"declare double @{name}(double, double)" for name in ("pow", "atan2")),
        "declare void @llvm.memcpy.p0.p0.i32(ptr, ptr, i32, i1)",
        _SEARCH,
    ]
)

# An edge is three integers: a result, an argument, and the place of the slope between them.
_SPREAD = """
define void @spread(ptr %first, ptr %last, ptr %frame, ptr %rates) {
start:
  br label %test
test:
  %edge = phi ptr [%first, %start], [%next, %weigh], [%next, %add]
  %over = icmp eq ptr %edge, %last
  br i1 %over, label %done, label %weigh
weigh:
  %next = getelementptr i32, ptr %edge, i32 3
  %pw = getelementptr i32, ptr %edge, i32 2
  %W = load i32, ptr %pw
  %place = getelementptr double, ptr %frame, i32 %W
  %w = load double, ptr %place
  %size = call double @llvm.fabs.f64(double %w)
  %some = fcmp ogt double %size, 0.0
  %finite = fcmp olt double %size, 0x7FF0000000000000
  %counts = and i1 %some, %finite
  br i1 %counts, label %add, label %test
add:
  %pa = getelementptr i32, ptr %edge, i32 1
  %D = load i32, ptr %edge
  %A = load i32, ptr %pa
  %to = getelementptr ROW, ptr %rates, i32 %D
  %from = getelementptr ROW, ptr %rates, i32 %A
  %old = load ROW, ptr %to, align 8
  %rate = load ROW, ptr %from, align 8
  %one = insertelement ROW zeroinitializer, double %w, i32 0
  %all = shufflevector ROW %one, ROW zeroinitializer, <LANES x i32> zeroinitializer
  %term = fmul ROW %all, %rate
  %new = fadd ROW %old, %term
  store ROW %new, ptr %to, align 8
  br label %test
done:
  ret void
}
""".replace("ROW", "<LANES x double>").replace("LANES", str(LANES))


_MOVE = """
  %pair = getelementptr [2 x i32], ptr %pairs, i64 %k
  %second = getelementptr i32, ptr %pair, i64 1
  %D = load i32, ptr %pair
  %A = load i32, ptr %second
  %ata = getelementptr double, ptr %from, i32 %A
  %atd = getelementptr double, ptr %to, i32 %D
  %a = load double, ptr %ata
  store double %a, ptr %atd
"""


class Interpreter(NamedTuple):
    run: Callable[[int, int], None]
    """Takes the addresses of the code and of the frame. Callees have their frames below it."""
    sequence: Callable[[int], None]
    """Takes the address of a table of calls."""
    spread: int
    """The chain rule, along the edges between two addresses. A slope with no value counts as 0."""
    move: int
    """Copies doubles to one array from another, at so many pairs of places."""


def _case(name: str, text: str) -> str:
    """A block that first reads the operands which its text names, with registers of its own."""
    used, lines = set(re.findall(r"%(\w+)", text)), []
    for k, field in enumerate("dabc", 1):
        own, integer = f"%at{field}", f"%{field.upper()}"
        if used & {field, field.upper(), own[1:]}:
            lines.append(f"%i{k} = getelementptr i32, ptr %pc, i32 {k}")
            lines.append(f"{integer} = load i32, ptr %i{k}")
            lines.append(f"{own} = getelementptr double, ptr %frame, i32 {integer}")
        if field in used:
            lines.append(f"%{field} = load double, ptr {own}")
    lines += ["%wide = getelementptr i32, ptr %pc, i32 3"]
    lines += ["%address = load ptr, ptr %wide, align 4", *text.split(";")]
    block = re.sub(r"%(?!pc\b|frame\b)(\w+)", rf"%{name}.\1", "\n".join(lines))
    return f"{name}:\n{block}\nbr label %turn\n"


def _source() -> str:
    onward = f"%next = getelementptr i32, ptr %pc, i32 {WIDTH}"
    texts = {name: f"{text}; store double %r, ptr %atd; {onward}" for name, text in _VALUES.items()}
    texts |= {name: f"{text}; {onward}" for name, text in _EFFECTS.items()}
    for name in JUMPS:
        texts[name] = (
            f"{TEXTS[name]}; %by = select i1 %t, i32 {WIDTH}, i32 %D;"
            "%next = getelementptr i32, ptr %pc, i32 %by"
        )
    return "\n".join(
        [
            PRELUDE,
            _SPREAD,
            SEQUENCE,
            "define void @move(ptr %to, ptr %from, ptr %pairs, i64 %count) {",
            loop("moves", "%count", _MOVE),
            "ret void\n}",
            "define void @run(ptr %code, ptr %frame) {\nstart:\nbr label %turn\nturn:",
            "%pc = phi ptr [%code, %start]" + "".join(f", [%{n}.next, %{n}]" for n in texts),
            "%op = load i32, ptr %pc\nswitch i32 %op, label %never [",
            *(f"i32 {code}, label %{name}" for name, code in CODES.items()),
            "]",
            *(_case(name, text) for name, text in texts.items()),
            "never:\nunreachable\nend:\nret void\n}",
        ]
    )


@cache
def interpreter() -> Interpreter:
    address = fixed("interpreter", _source())
    run, sequence = (
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address(name))
        for name, count in (("run", 2), ("sequence", 1))
    )
    return Interpreter(run, sequence, address("spread"), address("move"))
