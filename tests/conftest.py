import os
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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
