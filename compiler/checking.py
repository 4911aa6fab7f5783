"""`modelc.check`: is a model structurally nonsingular in every state?"""

import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from modelc.collecting import Candidate, Collection, Loaded, Reader, covers, sources_in
from modelc.grammar.load import Overrides, read_sources, split_paths
from modelc.grammar.reading import Trusted
from modelc.ir.diagnostics import Diagnostic, InputError, ModelcError, error, listing, note, warning
from modelc.ir.files import FilePath
from modelc.ir.model import Model
from modelc.passes.conditional.states import Fault
from modelc.passes.conditional.verdict import METHODS, decide

TIME_LIMIT = 60.0

_LEFT_TO_THE_USER = ("initial-underdetermined", "missing-inner")
"""Of a component."""

Status = Literal["nonsingular", "unknown", "singular", "error"]
_BEST_TO_WORST: tuple[Status, ...] = ("nonsingular", "unknown", "singular", "error")


@dataclass(frozen=True)
class Check:
    """The verdict on one model or, for several, the worst status and each one's in `models`."""

    status: Status
    """`error` is for a model among several that could not be read."""
    diagnostics: tuple[Diagnostic, ...] = ()
    model: str | None = None
    file: str | None = None
    state: dict[str, bool] | None = None
    """If singular, the conditions that matter; none if every state is singular."""
    overdetermined: Fault | None = None
    underdetermined: Fault | None = None
    counts: dict[str, int] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    models: tuple["Check", ...] | None = None

    def to_json(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"status": self.status}
        fields["diagnostics"] = [found.to_json() for found in self.diagnostics]
        if self.model is not None:
            fields |= {"model": self.model, "file": self.file}
            fields |= {"counts": self.counts, "seconds": self.seconds}
        if self.overdetermined and self.underdetermined:
            fields["state"] = self.state
            fields["overdetermined"] = self.overdetermined.to_json()
            fields["underdetermined"] = self.underdetermined.to_json()
        if self.models is not None:
            fields["models"] = [each.to_json() for each in self.models]
        return fields


def check(
    paths: FilePath | Iterable[FilePath],
    model: str | None = None,
    *,
    parameters: Overrides | None = None,
    all_models: bool = False,
    method: str = "sat",
    time_limit: float = TIME_LIMIT,
    allow_external: bool = False,
) -> Check:
    """Check the one model in these files and folders, else each file's, or with `all_models` all.

    A singular model is a result, not an exception. Unusable input raises InputError, except
    among several models, where it becomes that model's result. The limit is for each model.
    """
    if method not in METHODS:
        message = f"there is no method {method!r}; there are {listing(METHODS)}"
        raise InputError.at(None, "usage", message)
    if not time_limit >= 0:
        raise InputError.at(None, "usage", "the time limit must not be negative")
    if all_models and model is not None:
        raise InputError.at(None, "usage", "ask either for one model or for all")
    own, folders = split_paths([paths] if isinstance(paths, str | os.PathLike) else paths)
    sources = sources_in(own)
    if not sources and model is None:
        raise InputError.at(None, "usage", "there are no files to check")
    allowed = allow_external or isinstance(paths, Trusted)
    read = partial(read_sources, folders=folders, allow_external=allowed)
    checker = _Checker(parameters, method, time_limit)
    if not all_models and (alone := checker.only_model(sources, read, model)):
        return alone
    candidates = Collection(sources, read, parameters).candidates(all_models)
    if results := [checker.one_of_several(candidate) for candidate in candidates]:
        return _summary(results)
    # A hook names the files of a commit, which may hold only functions. A folder should hold more.
    remark = warning if any(path.is_dir() for path in own) else note
    nothing = remark("no-models", "the files hold no model, so nothing was checked")
    return Check("nonsingular", (nothing,), models=())


def _summary(results: list[Check]) -> Check:
    if len(results) == 1:
        return replace(results[0], models=tuple(results))
    status = max((each.status for each in results), key=_BEST_TO_WORST.index)
    found = dict.fromkeys(diagnostic for each in results for diagnostic in each.diagnostics)
    return Check(status, tuple(found), models=tuple(results))


class _Checker:
    def __init__(self, parameters: Overrides | None, method: str, time_limit: float) -> None:
        self.parameters, self.method, self.time_limit = parameters, method, time_limit
        self.clock = time.perf_counter()

    def only_model(self, sources: list[Path], read: Reader, model: str | None) -> Check | None:
        """None if several sources do not make up one model."""
        divisible = model is None and len(sources) > 1
        library = None
        try:
            library = read(sources)
            loaded = Loaded.of(library, model, self.parameters)
        except InputError as failure:
            if divisible and (library is None or failure.diagnostics[0].code == "which-model"):
                return None
            raise
        return None if divisible and not covers(loaded.model, sources) else self._decided(loaded)

    def one_of_several(self, candidate: Candidate) -> Check:
        try:
            return self._decided(candidate.load())
        except ModelcError as failure:
            found = failure.diagnostics
        except Exception as bug:  # not even that may hide the other verdicts
            what = " ".join(f"{type(bug).__name__}: {bug}".split())[:300]
            message = f"this is a bug in modelc ({what}); check {candidate.name} alone with --debug"
            found = [error("internal", message)]
        seconds = {"read": self._lap()}
        return Check("error", tuple(found), candidate.name, candidate.file, seconds=seconds)

    def _decided(self, loaded: Loaded) -> Check:
        model, read = loaded.model, self._lap()
        verdict = decide(model, self.method, self.time_limit)
        found = verdict.diagnostics
        singular = verdict.singular
        component = self._as_component(loaded) if singular else None
        if component:
            left = max(0.0, self.time_limit - (time.perf_counter() - self.clock))
            verdict = decide(component, self.method, left)
            singular = verdict.singular
        if component or loaded.open_ports:
            message = f"{model.name} is checked as a component, with something at each connector"
            found = [note("component", message, model.span)]
            found += [each for each in verdict.diagnostics if each.code not in _LEFT_TO_THE_USER]
        return Check(
            verdict.status,
            tuple(found),
            model.name,
            model.span.file if model.span else None,
            singular.state if singular else None,
            singular.overdetermined if singular else None,
            singular.underdetermined if singular else None,
            verdict.counts,
            {"read": read, "check": self._lap()},
        )

    def _as_component(self, loaded: Loaded) -> Model | None:
        """None if neighbours would change nothing."""
        model, library = loaded.model, loaded.library
        if loaded.open_ports or not library.has_ports(loaded.name):
            return None
        component = library.instantiate(loaded.name, self.parameters, open_ports=True)
        before, after = ([e.residual for e in each.equations] for each in (model, component))
        return component if before != after else None

    def _lap(self) -> float:
        last, self.clock = self.clock, time.perf_counter()
        return self.clock - last
