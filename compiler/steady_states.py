"""`modelc.roots`: every well-separated steady state within the bounds."""

import math
import time
from collections.abc import Callable, Mapping, Sequence

from modelc.backends.roots.finder import find_roots
from modelc.backends.roots.result import Root, Roots
from modelc.backends.roots.search import Search
from modelc.grammar.load import load_model
from modelc.grammar.reading import trusted
from modelc.ir.calls.expanding import Expansion
from modelc.ir.diagnostics import InputError
from modelc.ir.files import FilePath

__all__ = ["Root", "Roots", "roots"]

_METHODS = ("auto", "cloud", "multistart")
_MOST_SAMPLES = 100_000


def roots(
    paths: FilePath | Sequence[FilePath],
    model: str | None = None,
    parameters: Mapping[str, float | bool | str] | None = None,
    *,
    method: str = "auto",
    seed: int = 0,
    samples: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    allow_external: bool = False,
) -> Roots:
    """Search for all steady states. Each one returned is verified; one may be missed.

    `parameters` sets parameters and holds inputs. `samples` is the size of the first sample.
    No solution, a continuum and the time limit show in the result's `status`, and do not raise.
    """
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    if method not in _METHODS:
        raise InputError.at(None, "usage", f"the method must be one of {', '.join(_METHODS)}")
    if seed < 0:
        raise InputError.at(None, "usage", "the seed must not be negative")
    if samples is not None and not 0 < samples <= _MOST_SAMPLES:
        raise InputError.at(None, "usage", f"the sample must have 1 to {_MOST_SAMPLES} points")
    search = Search(method, seed, samples, deadline=deadline)
    search.progress = progress or search.progress
    flat = load_model(trusted(paths, allow_external), model, parameters)
    return find_roots(flat.mapped(Expansion()), search)
