import os
from pathlib import Path

import numpy as np
import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def no_installed_libraries(monkeypatch, tmp_path_factory):
    """The parser's cache stays where it is."""
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    monkeypatch.setenv("HOME", str(tmp_path_factory.getbasetemp()))
    monkeypatch.delenv("MODELICAPATH", raising=False)


@pytest.fixture
def saved(tmp_path):
    """Writes text to a new file, and returns its path."""

    def save(text, name="model.mop"):
        path = tmp_path / name
        path.write_text(text, encoding="utf-8")
        return str(path)

    return save


@pytest.fixture
def pitfall():
    """The path of one of the small models that each show a fault of similar tools."""
    return lambda name: str(Path(__file__).parent / "pitfalls" / name)


@pytest.fixture
def kernels_in_python(monkeypatch):
    """Where NumPy checks every index."""
    from modelc.backends.kernels.calling import Kernel

    def bound(self, *arguments):
        return lambda: np.errstate(all="ignore")(self.python)(*arguments)

    monkeypatch.setattr(Kernel, "bound", bound)
    monkeypatch.setattr(Kernel, "__call__", lambda self, *arguments: bound(self, *arguments)())
