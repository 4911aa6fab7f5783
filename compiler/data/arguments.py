"""Tests the types of a public function's arguments, so that a slip is named where it is made."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sized
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from modelc.ir.diagnostics import InputError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class WrongArgument(InputError, TypeError):
    """It can be caught as either."""


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _are_paths(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_path, value))
    return _is_path(value) or (
        isinstance(value, Iterable) and not isinstance(value, Mapping | bytes)
    )


def _are_names(value: Any) -> bool:
    if isinstance(value, list | tuple | set | Mapping):
        return all(isinstance(each, str) for each in value)
    return isinstance(value, Iterable) and not isinstance(value, bytes)


def _is_by_name(value: Any) -> bool:
    return isinstance(value, Mapping) and _are_names(value)


def _are_pairs(value: Any) -> bool:
    return _is_by_name(value) and all(isinstance(x, Sized) and len(x) == 2 for x in value.values())


def _is_a(*classes: str) -> Callable[[Any], bool]:
    """By name, since importing them would load CasADi."""
    return lambda value: any(each.__name__ in classes for each in type(value).__mro__)


_KINDS: list[tuple[str, str, Callable[[Any], bool]]] = [
    ("paths", "a path or a list of paths", _are_paths),
    ("path output", "a path", _is_path),
    ("model name method matching format after", "a string", lambda x: isinstance(x, str)),
    (
        "parameters start initial hold noise ipopt verification drift prior move_cost move_limit "
        "plant_parameters",
        "a dictionary by name",
        _is_by_name,
    ),
    ("limits", "a dictionary of pairs by name", _are_pairs),
    (
        "keep tear stepwise show labels outputs per_experiment",
        "a name or a list of names",
        _are_names,
    ),
    ("samples seed", "a whole number", lambda x: isinstance(x, Integral)),
    ("stop tolerance", "a number", lambda x: isinstance(x, Real)),
    ("progress status", "a function", callable),
    ("source", "a Solver or an Analysis", _is_a("Solver", "Analysis")),
    ("analysis", "what `analyze` returns", _is_a("Analysis")),
    ("result", "a result", _is_a("Simulation")),
    ("outcome", "a result or a ModelcError", _is_a("Simulation", "ModelcError")),
    ("parameters_from", "a path or a result", lambda x: _is_path(x) or _is_a("Simulation")(x)),
]
_TESTS = {name: (kind, test) for names, kind, test in _KINDS for name in names.split()}


def checked(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """An argument's name says what it must be. None passes where it is the default."""
    parameters = inspect.signature(function).parameters
    positional = [n for n, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        for name, value in (*zip(positional, args, strict=False), *kwargs.items()):
            if name not in _TESTS or (
                value is None and (name not in parameters or parameters[name].default is None)
            ):
                continue
            kind, test = _TESTS[name]
            if not test(value):
                message = f"in {function.__name__}, `{name}` must be {kind}, not {value!r:.60}"
                message += "; name a `guess`" * (
                    name == "parameters" and _is_a("Simulation")(value)
                )
                raise WrongArgument.at(None, "usage", message)
        return function(*args, **kwargs)

    return call
