"""LLVM's text to machine code in this process, with no C compiler."""

import re
from typing import Any


class Library:
    """Its code lives as long as it does. Every operation rounds as written, on any processor."""

    def __init__(self, source: str, optimized: bool) -> None:
        import llvmlite.binding as llvm  # late: it takes longer to load than a small model to run

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        target = llvm.Target.from_default_triple().create_target_machine(
            llvm.get_host_cpu_name(), _features(llvm), int(optimized), jit=True
        )
        module = llvm.parse_assembly(source, llvm.create_context())
        self._engine = llvm.create_mcjit_compiler(module, target)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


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
