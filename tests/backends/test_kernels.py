"""Machine code against the same functions in plain Python."""

import importlib
import sys

import numpy as np
import pytest

from modelc.backends.kernels import loading, store, translation

HEAD = """
import numpy as np
from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Ints, Reals
LIMIT = 2.5
"""
MIXED = """
def _clipped(x: float) -> float:
    return min(max(x, -LIMIT), LIMIT) if x == x else 7.0

@kernel
def mixed(count: int, picks: Ints, x: Reals) -> float:
    total, four = 0.0, np.zeros(4)
    for k in range(count - 1, -1, -2):
        if picks[k] < 0 or not picks[k] & 1:
            continue
        rest = x[picks[k] // 2 :]
        four = four + k * rest[1 : 1 + 4]
        total += np.arctan2(_clipped(rest[0]), np.exp(k / 3.0))
        if total > 4 and k < 9:
            break
    return total - np.sum(four)
"""


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def module(text):
        (tmp_path / "trial_kernels.py").write_text(HEAD + text)
        sys.modules.pop("trial_kernels", None)
        importlib.invalidate_caches()
        store._library.cache_clear()
        return importlib.import_module("trial_kernels")

    return module


def agrees(kernel):
    draw = np.random.default_rng(0)
    for _ in range(20):
        picks, x = draw.integers(-3, 20, 30, np.int32), 3 * draw.normal(size=20)
        x[0] = np.nan
        assert kernel(30, picks, x) == pytest.approx(kernel.python(30, picks, x), rel=1e-13)


@pytest.mark.parametrize("loader", [loading.loaded, loading.loaded_by_llvm])
@pytest.mark.parametrize("processor", [store._processor(), ""])
def test_machine_code_computes_what_python_does(written, monkeypatch, loader, processor):
    monkeypatch.setattr(store, "loaded", loader)
    monkeypatch.setattr(store, "_processor", lambda: processor)
    agrees(written(MIXED).mixed)


def test_code_is_compiled_again_only_if_it_has_changed_or_is_damaged(
    written, tmp_path, monkeypatch
):
    compiled, compile_ = [], translation.object_code
    monkeypatch.setattr(translation, "object_code", lambda *a: compiled.append(a) or compile_(*a))
    for text, count in ((MIXED, 1), (MIXED, 1), (MIXED + "LIMIT = 1.0", 2)):
        agrees(written(text).mixed)
        assert len(compiled) == count
    for path in tmp_path.rglob("*.code"):
        path.write_bytes(path.read_bytes()[:-9])
    agrees(written(MIXED).mixed)
    assert len(compiled) == 3


def test_a_cache_that_cannot_be_written_costs_only_time(written, tmp_path):
    for name in ("cache", "__pycache__"):
        (tmp_path / name).write_text("a file, where a folder is wanted")
    agrees(written(MIXED).mixed)


@pytest.mark.parametrize("line", ["return 2**x", "x = [1]", "return x / x", "x = 0.5", "assert x"])
def test_other_python_is_refused(written, line):
    with pytest.raises((SyntaxError, TypeError), match="a kernel"):
        written(f"@kernel\ndef f(x: int) -> int:\n    {line}\n").f(1)


def test_an_array_of_another_layout_is_refused(written):
    kernel, picks = written(MIXED).mixed, np.zeros(2, np.int32)
    for arguments in ((picks.astype(int), np.zeros(9)), (picks, np.zeros(18)[::2])):
        with pytest.raises(TypeError, match="contiguous"):
            kernel(2, *arguments)
