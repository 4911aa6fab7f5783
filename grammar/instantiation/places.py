"""Places in the user's text for what happens inside a built-in class, which has no file to show."""

from modelc.grammar.instantiation.scopes import NOWHERE, Instance
from modelc.ir.diagnostics import InputError, Span


def is_built_in(span: Span | None) -> bool:
    return span is not None and span.file == NOWHERE.file


def users_place(instance: Instance) -> Span:
    """Its declaration, or that of the nearest component around it that is not built in."""
    while instance.owner and is_built_in(instance.owner.declaration.span):
        instance = instance.owner.scope.instance
    return instance.owner.declaration.span if instance.owner else instance.scope.definition.span


def at_users_place(failure: InputError, instance: Instance) -> InputError:
    first, *rest = failure.diagnostics
    if not is_built_in(first.span):
        return failure
    name = f"in {instance.owner.name}, " if instance.owner else ""
    moved = InputError.at(users_place(instance), first.code, name + first.message)
    return InputError(*moved.diagnostics, *rest)
