import gc
import weakref

import pytest

from modelc.ir import collector


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def step(monkeypatch):
    """Leaves so many objects as garbage, and returns a weak reference to one."""
    for name, value in {"_MOST_UNSCANNED": 20_000, "_unscanned": 0, "_largest_step": 0}.items():
        monkeypatch.setattr(collector, name, value)
    gc.unfreeze()
    gc.collect()

    def leave(count):
        with collector.paused_collector():
            cycles = [Cycle() for _ in range(count)]
            watched = weakref.ref(cycles[0])
            cycles.clear()
        return watched

    return leave


def test_one_large_model_is_not_scanned(step):
    compiled, transcribed = step(60_000), step(30_000)
    assert compiled() and transcribed()


def test_a_loop_over_models_holds_the_garbage_of_only_a_few(step):
    left = [step(30_000) for _ in range(10)]
    assert sum(garbage() is not None for garbage in left) <= 2
