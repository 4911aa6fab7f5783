"""Pauses Python's cycle collector, whose scans of a large, growing IR take quadratic time."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MANY, _MOST_UNSCANNED = 10_000, 1_000_000
_unscanned = _largest_step = 0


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
    """Spares them a scan in each young generation, and makes up for that now and then.

    The scan waits for twice the objects of the largest step, so that one large model pays for
    none, while a loop over models holds the garbage of only a few.
    """
    global _unscanned, _largest_step
    count = gc.get_count()[0]
    if count < _MANY or gc.get_freeze_count():
        return
    _unscanned += count
    _largest_step = max(_largest_step, count)
    if _unscanned > max(_MOST_UNSCANNED, 2 * _largest_step):
        _unscanned = _largest_step = 0
        gc.collect()
    else:
        gc.freeze()
        gc.unfreeze()  # into the oldest generation
