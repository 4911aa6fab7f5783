"""Dataclasses that are frozen to the type checker only, and are quick to define and to build.

`dataclass` compiles each method that it adds, whenever the module is imported. With all of its
methods, that takes about as long as the rest of a small module.
"""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

_Instance = TypeVar("_Instance")


def described(instance: Any) -> str:
    """The text that a dataclass gives of itself."""
    parts = (f"{each.name}={getattr(instance, each.name)!r}" for each in fields(instance))
    return f"{type(instance).__name__}({', '.join(parts)})"


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def frozen(cls: type[_Instance]) -> type[_Instance]:
    """For internal classes whose instances are equal only to themselves."""
    if "__repr__" not in vars(cls):
        cls.__repr__ = described  # type: ignore[method-assign]
    return dataclass(eq=False, repr=False)(cls)
