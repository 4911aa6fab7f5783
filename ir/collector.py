"""Pauses Python's cycle collector, whose scans of a large, growing IR take quadratic time."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY, _MOST_UNSCANNED = 10_000, 1_000_000
_unscanned = 0


@contextmanager
def paused_collector() -> Iterator[None]:
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            _age_new_objects()
            gc.enable()


def _age_new_objects() -> None:
    """Spares them a scan in each young generation, and makes up for that now and then."""
    global _unscanned
    count = gc.get_count()[0]
    if count < _MANY or gc.get_freeze_count():
        return
    if _unscanned + count > _MOST_UNSCANNED:
        _unscanned = 0
        gc.collect()
    else:
        _unscanned += count
        gc.freeze()
        gc.unfreeze()  # into the oldest generation
