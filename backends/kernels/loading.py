"""Makes object code callable.

LLVM can do that anywhere, but takes 50 MB and as long to load as a small problem takes to solve.
So the few relocations that a kernel has in an ELF file for x86-64 are made here.
"""

import contextlib
import ctypes
import mmap
import struct
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

_X86_64_ELF = b"\x7fELF\x02\x01", b"\x3e\x00"
_SYMBOLS, _RELOCATIONS, _ALLOCATED = 2, 4, 2
_RELATIVE = {2, 4}
"""R_X86_64_PC32 and R_X86_64_PLT32."""
_JUMP = b"\xff\x25\0\0\0\0"
"""To the address that follows it."""
_ALIGNMENT = 64
_alive: list[Any] = []


class _Section(NamedTuple):
    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    target: int


def loaded(code: bytes) -> Callable[[str], int]:
    """From the name of a function to its address. The code stays for the life of the process."""
    if sys.platform == "linux" and (code[:6], code[18:20]) == _X86_64_ELF:
        with contextlib.suppress(NotImplementedError, OSError):
            return _placed(code)
    return loaded_by_llvm(code)


def loaded_by_llvm(code: bytes) -> Callable[[str], int]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _alive.append(engine)
    return engine.get_function_address  # type: ignore[no-any-return]


def _placed(code: bytes) -> Callable[[str], int]:
    first, width, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [
        _Section(*struct.unpack_from("<IIQQQQII", code, first + k * width)) for k in range(count)
    ]
    contents = [code[each.offset : each.offset + each.size] for each in sections]
    image, starts = bytearray(), {}
    for k in (k for k, each in enumerate(sections) if each.flags & _ALLOCATED):
        image += bytes(-len(image) % _ALIGNMENT)
        starts[k] = len(image)
        image += contents[k]

    process, places, named = ctypes.CDLL(None, use_errno=True), [], {}
    (table,) = (k for k, each in enumerate(sections) if each.kind == _SYMBOLS)
    names = contents[sections[table].link]
    for at, section, value in struct.iter_unpack("<I2xHQ8x", contents[table]):
        name = names[at : names.index(0, at)].decode()
        places.append(starts[section] + value if section in starts else len(image))
        named[name] = places[-1]
        if name and not section:
            if not hasattr(process, name):
                raise NotImplementedError(name)
            image += _JUMP + bytes(ctypes.cast(process[name], ctypes.c_void_p))

    for own, entries in zip(sections, contents, strict=True):
        if own.kind == _RELOCATIONS and own.target in starts:
            for offset, kind, symbol, addend in struct.iter_unpack("<QIIq", entries):
                if kind not in _RELATIVE:
                    raise NotImplementedError(kind)
                at = starts[own.target] + offset
                struct.pack_into("<i", image, at, places[symbol] + addend - at)

    memory = mmap.mmap(-1, len(image), mmap.MAP_PRIVATE)
    memory[:] = bytes(image)
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    extent = ctypes.c_void_p(base), ctypes.c_size_t(len(image))
    if process.mprotect(*extent, mmap.PROT_READ | mmap.PROT_EXEC):
        raise OSError(ctypes.get_errno(), "the code may not be run")
    _alive.append(memory)
    return lambda name: base + named[name]
