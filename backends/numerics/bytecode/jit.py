"""LLVM's text to machine code in this process, with no C compiler."""

import re
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from modelc.backends.kernels.store import kept


def fixed(name: str, source: str) -> Callable[[str], int]:
    """The addresses of functions that are the same for every model.

    Their code is kept on disk, so that only the first process loads LLVM. It suits any processor
    of this kind.
    """

    def compiled() -> bytes:
        llvm = _llvm()
        target = llvm.Target.from_default_triple()
        machine = target.create_target_machine(opt=2, reloc="pic", codemodel="small", jit=True)
        with llvm.parse_assembly(source) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            return bytes(machine.emit_object(module))

    return kept(Path(__file__), name, source.encode(), compiled)


def _llvm() -> Any:
    import llvmlite.binding as llvm  # late: it takes longer to load than a small model to run

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


class Library:
    """Its code lives as long as it does. Every operation rounds as written, on any processor."""

    def __init__(self, source: str) -> None:
        llvm = _llvm()
        # The optimizing code generator takes a hundred times as long over a model's straight code.
        target = llvm.Target.from_default_triple().create_target_machine(
            llvm.get_host_cpu_name(), _features(llvm), 0, jit=True
        )
        context = llvm.create_context()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source, context), target)
        # The collector would finalize them in any order, and an engine crashes without its context.
        weakref.finalize(self, _close, self._engine, context).atexit = False
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def _close(*parts: Any) -> None:
    for each in parts:
        each.close()


def _features(llvm: Any) -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def loop(name: str, count: str, body: str) -> str:
    """Runs the `body`, which has no branch, for each `%k` below the `count`.

    Every name that the body assigns gets the loop's name in front, and so does `%k`.
    """
    own = {"k", *re.findall(r"%(\w+) =", body)}
    body = re.sub(r"%(\w+)", lambda m: f"%{name}.{m[1]}" if m[1] in own else m[0], body)
    return f"""
  br label %{name}.start
{name}.start:
  br label %{name}.test
{name}.test:
  %{name}.k = phi i64 [0, %{name}.start], [%{name}.next, %{name}.body]
  %{name}.more = icmp slt i64 %{name}.k, {count}
  br i1 %{name}.more, label %{name}.body, label %{name}.done
{name}.body:
  {body.strip()}
  %{name}.next = add i64 %{name}.k, 1
  br label %{name}.test
{name}.done:
"""
