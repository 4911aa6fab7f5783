"""The choices that change what a model's text becomes."""

import os
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from modelc.ir.files import FilePath

_Paths = TypeVar("_Paths", bound=FilePath | Iterable[FilePath])


class Reading(NamedTuple):
    allow_external: bool = False
    """Whether the C code that the model names may be compiled and run."""
    homotopy: bool = False
    """Whether `homotopy` blends its two arguments by the parameter `HOMOTOPY`."""


class Trusted(list[FilePath]):
    """Paths whose external code may run. Whatever makes a plain list of them loses the right."""


def trusted(paths: _Paths, allow_external: bool) -> _Paths | Trusted:
    if not allow_external:
        return paths
    return Trusted([paths] if isinstance(paths, str | os.PathLike) else paths)
