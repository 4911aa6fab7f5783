"""Modifiers: what is written at each level, merged from the outside in."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from modelc.grammar.errors import unsupported
from modelc.grammar.instantiation.shapes import (
    Index,
    Shape,
)
from modelc.grammar.syntax import tree as syntax
from modelc.ir.diagnostics import InputError, Span

if TYPE_CHECKING:
    from modelc.grammar.instantiation.scopes import Scope


@dataclass(slots=True, eq=False)
class Written:
    """An expression and where its names are looked up. It is evaluated once, for all elements."""

    expression: syntax.Node
    scope: Scope
    value: Any = None
    """What the evaluation has found."""
    busy: bool = False


class Element(NamedTuple):
    place: Index
    shape: Shape
    broadcasts: bool
    """A scalar serves every element, as most tools allow where `each` is forgotten."""


class Binding(NamedTuple):
    written: Written
    path: tuple[Element | str, ...] = ()
    """The elements and fields that lead from the written value to this one."""
    each: frozenset[int] = frozenset()
    """How many levels above it are the arrays whose elements all get the whole value."""

    @property
    def span(self) -> Span:
        return self.written.expression.span

    def part(self, step: Element | str) -> Binding:
        return Binding(self.written, (*self.path, step), self.each)


class Redeclared(NamedTuple):
    """A new declaration or class. The modifiers beside it in a `Modifier` outrank its own."""

    element: syntax.Declaration | syntax.Definition
    scope: Scope
    own: Modifier
    """A component's own modifiers, which a later redeclaration drops."""
    below: Modifier
    """Those of constraining types and of inner levels, which every redeclaration keeps."""
    replaced: Redeclared | None = None

    @property
    def chain(self) -> list[Redeclared]:
        """The innermost redeclaration first."""
        return [*self.replaced.chain, self] if self.replaced else [self]

    def over(self, inner: Redeclared | None) -> Redeclared:
        return self._replace(replaced=self.replaced.over(inner) if self.replaced else inner)


@dataclass(slots=True, eq=False)
class Modifier:
    span: Span | None = None
    binding: Binding | None = None
    members: dict[str, Modifier] = field(default_factory=dict)
    final: bool = False
    outranked: bool = False
    """An outer level binds the whole record that this is a field of."""
    redeclared: Redeclared | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.binding or self.members or self.redeclared)

    def element(self, index: Index, shape: Shape, depth: int = 0) -> Modifier:
        """What one element of an array gets."""
        if self is NO_MODIFIER:
            return self
        binding = self.binding
        if binding and depth not in binding.each:
            binding = binding.part(Element(index, shape, depth > 0))
        members = {k: m.element(index, shape, depth + 1) for k, m in self.members.items()}
        new = self.redeclared
        if new and isinstance(new.element, syntax.Declaration):
            own, below = (each.element(index, shape, depth) for each in (new.own, new.below))
            new = new._replace(own=own, below=below)
        return Modifier(self.span, binding, members, self.final, self.outranked, new)

    def member(self, name: str) -> Modifier:
        """What a component inside gets: its own modifier, and its share of a record's value."""
        own = self.members.get(name, NO_MODIFIER)
        if self.binding is None:
            return own
        share = Modifier(self.span, self.binding.part(name)._replace(each=frozenset()))
        if own.outranked:
            return merge(share, replace(own, final=False), name)
        return merge(own, share, name)


NO_MODIFIER = Modifier()


def modifier(
    written: syntax.Modification | None,
    scope: Scope,
    span: Span,
    each: frozenset[int] = frozenset(),
) -> Modifier:
    if written is None:
        return NO_MODIFIER
    binding = None if written.value is None else Binding(Written(written.value, scope), (), each)
    result = Modifier(span, binding)
    if type(written.arguments) is syntax.SharedArguments and not each:
        if (key := id(written.arguments)) not in scope.shared_members:
            alone = syntax.Modification([*written.arguments])
            scope.shared_members[key] = modifier(alone, scope, span).members
        result.members = scope.shared_members[key]
        return result
    for argument in written.arguments:
        if isinstance(argument, syntax.Unsupported):
            raise unsupported(argument.span, argument.construct)
        if isinstance(argument, syntax.Redeclaration):
            element = argument.element
            levels = {level + 1 for level in each} | ({1} if "each" in element.prefixes else set())
            _add(result, element.name, redeclaration(element, scope, frozenset(levels)))
            continue
        depth = len(argument.name)
        below = frozenset(level + depth for level in each) if each else each
        if "each" in argument.prefixes:
            below |= {depth}
        member = modifier(argument.modification, scope, argument.span, below)
        member.final = "final" in argument.prefixes
        for name in argument.name[:0:-1]:
            member = Modifier(argument.span, None, {name: member})
        _add(result, argument.name[0], member)
    return result


def redeclaration(
    element: syntax.Declaration | syntax.Definition,
    scope: Scope,
    each: frozenset[int] = frozenset(),
) -> Modifier:
    own = NO_MODIFIER
    if isinstance(element, syntax.Declaration):
        own = modifier(element.modification, scope, element.span, each)
    constraint = element.constraint.modification if element.constraint else None
    new = Redeclared(element, scope, own, modifier(constraint, scope, element.span, each))
    return Modifier(element.span, final="final" in element.prefixes, redeclared=new)


def constraining(element: syntax.Declaration | syntax.Definition, scope: Scope) -> Modifier:
    """The modifiers of an original element that its redeclarations keep."""
    written = None
    if element.constraint:
        written = element.constraint.modification
    elif isinstance(element, syntax.Declaration):
        written = element.modification
    elif element.short:
        written = element.bases[0].modification
    return modifier(written, scope, element.span)


def _add(parent: Modifier, name: str, member: Modifier) -> None:
    known = parent.members.setdefault(name, member)
    if known is member:
        return
    if (known.binding and member.binding) or (known.redeclared and member.redeclared):
        raise InputError.at(member.span, "duplicate-name", f"{name} is modified twice")
    known.binding = known.binding or member.binding
    known.redeclared = known.redeclared or member.redeclared
    known.final |= member.final
    for inner_name, inner in member.members.items():
        _add(known, inner_name, inner)


def alike(a: Modifier, b: Modifier) -> bool:
    """Whether they are written the same."""
    values = [each.binding and each.binding.written.expression for each in (a, b)]
    if values[0] != values[1] or a.members.keys() != b.members.keys():
        return False
    if not syntax.same_element(*(each.redeclared and each.redeclared.element for each in (a, b))):
        return False
    return all(alike(member, b.members[name]) for name, member in a.members.items())


def check_alike(name: str, a: Modifier, b: Modifier) -> None:
    if not alike(a, b):
        message = f"{name} is inherited twice, with different modifiers"
        raise InputError.at(b.span or a.span, "duplicate-name", message)


def with_flat_names(change: Modifier, definition: syntax.Definition) -> Modifier:
    """Lets the modifier `a.b(...)` reach a component that an export names 'a.b'."""
    members: dict[str, Modifier] = {}
    pending = list(change.members.items())[::-1]
    while pending:
        name, member = pending.pop()
        inner = [(f"{name}.{key}", each) for key, each in member.members.items()]
        prefix = f"{name}."
        if name in definition.components or member.binding or not inner:
            members[name] = member
        elif any(each.startswith(prefix) for each in definition.components):
            pending += inner[::-1]
        else:
            members[name] = member
    return replace(change, members=members)


def merge(outer: Modifier, inner: Modifier, name: str) -> Modifier:
    """`outer` wins, unless `inner` is final."""
    if inner is NO_MODIFIER or outer is NO_MODIFIER:
        return outer if inner is NO_MODIFIER else inner
    if inner.final and not outer.is_empty:
        # The value of a whole record may repeat what a final field has.
        if not (outer.binding and outer.binding.path and isinstance(outer.binding.path[-1], str)):
            raise InputError.at(outer.span, "final", f"{name} is final and cannot be modified")
        return inner
    if new := outer.redeclared:
        old, kept = inner.redeclared, replace(inner, redeclared=None)
        kept = merge(kept, old.below, name) if old else kept
        new = new._replace(below=merge(new.below, kept, name))
        return replace(outer, redeclared=new.over(old))
    members = dict(inner.members)
    if outer.binding:
        members = {
            k: Modifier(m.span, m.binding, m.members, m.final, True, m.redeclared)
            for k, m in members.items()
        }
    for key, member in outer.members.items():
        members[key] = merge(member, members.get(key, NO_MODIFIER), key)
    binding = outer.binding or inner.binding
    outranked = outer.outranked or (inner.outranked and not outer.binding)
    final = outer.final or inner.final
    return Modifier(outer.span, binding, members, final, outranked, inner.redeclared)
