"""The instance tree and name lookup. Everything here is built on first use."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from modelc.grammar import limits
from modelc.grammar.errors import LIBRARY_ADVICE, code_of, mistyped, unknown, unsupported
from modelc.grammar.instantiation.imports import imported
from modelc.grammar.instantiation.modifiers import (
    NO_MODIFIER,
    Modifier,
    alike,
    check_alike,
    constraining,
    merge,
    modifier,
    with_flat_names,
)
from modelc.grammar.instantiation.outer import added_inner, inner_of
from modelc.grammar.instantiation.redeclarations import (
    own_modifier,
    redeclared_elements,
    replacement,
)
from modelc.grammar.syntax.tree import Declaration, Definition, Extends, Name
from modelc.ir.diagnostics import InputError, Span, suggestion

if TYPE_CHECKING:
    from modelc.grammar.instantiation.components import Layout, Type

PRIMITIVES = ("Real", "Integer", "Boolean", "String")
CLASS_ATTRIBUTES = ("objective", "objectiveIntegrand", "startTime", "finalTime", "static")
NOWHERE = Span("<built-in>", 1, 1)


class Class:
    """A definition, and the scope that it stands in."""

    def __init__(self, definition: Definition, parent: Scope | None) -> None:
        self.definition, self.parent = definition, parent
        self.type: Type | None = None
        self.change = NO_MODIFIER
        """Modifiers from outside, as in `extends A(B(k = 2))` for a local class B."""
        self.fallback = NO_MODIFIER
        """Modifiers that yield to those of a short definition."""
        self.replaced: Class | None = None

    @classmethod
    def modified(cls, definition: Definition, scope: Scope, change: Modifier) -> Class:
        """A local class, redeclared and modified as `change` says."""
        found, name, new = cls(definition, scope), definition.name, change.redeclared
        if change.is_empty and not definition.constraint:
            return found
        if change.binding:
            raise mistyped(f"the class {name} cannot be given a value", change.span)
        if "final" in definition.prefixes and not change.is_empty:
            raise InputError.at(change.span, "final", f"{name} is final and cannot be modified")
        kept = constraining(definition, scope) if new or definition.constraint else NO_MODIFIER
        for step in new.chain if new else ():
            if not isinstance(step.element, Definition):
                raise mistyped(f"the class {name} cannot be redeclared as a component", change.span)
            replaced, found = found, cls(step.element, step.scope)
            found.replaced = replaced
        kept = merge(new.below, kept, name) if new else kept
        if change.members:
            found.change = Modifier(change.span, None, change.members)
        if found.definition.short or found.definition.extending:
            found.fallback = kept
        else:
            found.change = merge(found.change, kept, name)
        return found

    @property
    def element(self) -> Definition:
        return self.definition

    def default_inner(self, model: Instance) -> Class:
        return self

    def base(self, clause: Extends, home: Scope) -> tuple[Class, Modifier]:
        """The class that one of its clauses names, and the modifiers that it gives that class."""
        definition = self.definition
        own = modifier(clause.modification, home, clause.span)
        if clause is definition.bases[0]:
            own = merge(own, self.fallback, definition.name)
            if definition.extending:
                if self.replaced is None:
                    message = f"no class {definition.name} is inherited, so none can be extended"
                    raise InputError.at(clause.span, "unknown-name", message)
                return self.replaced, own
        if clause.name == ["ExternalObject"]:
            return Class(Definition(NOWHERE, "ExternalObject", "class"), home), own
        return home.find_class(clause.name, clause.span), own

    @cached_property
    def original(self) -> Class:
        """The class that this one is only another name for, or else itself."""
        chain = [self]
        while (last := chain[-1]).definition.short and last.parent:
            clause = last.definition.bases[0]
            changed = last.change.members or last.fallback.members or clause.modification
            if changed or last.definition.dimensions:
                break
            base = last.parent.find_class(clause.name, clause.span)
            if base in chain:
                raise InputError.at(clause.span, "recursive-class", f"{base.name} extends itself")
            chain.append(base)
        return chain[-1]

    def means_the_same(self, other: Class) -> bool:
        a, b = self.original, other.original
        return a.definition.reads_like(b.definition) and alike(a.change, b.change)

    @cached_property
    def name(self) -> str:
        outer = self.parent.cls.name if self.parent else ""
        own = self.definition.name
        # An export spells out the full names of its types and functions.
        spelled_out = self.definition.exported and self.definition.kind != "model"
        return f"{outer}.{own}" if outer and not spelled_out else own

    @cached_property
    def scope(self) -> Scope:
        """The class on its own: for its classes, its constants, or its body as a function."""
        if self.definition.kind == "package" and self.original is not self:
            return self.original.scope  # so that a medium's constants are evaluated once
        outer = self.parent.instance.prefix if self.parent else ""
        return Instance(self, NO_MODIFIER, f".{outer}{self.definition.name}.", static=True).scope


class Instance:
    """The root model, one element of a structured component, or a package."""

    def __init__(
        self,
        cls: Class,
        change: Modifier,
        prefix: str,
        owner: Component | None = None,
        static: bool = False,
    ) -> None:
        self.prefix, self.owner, self.static = prefix, owner, static
        self.components: dict[str, Component] = {}
        self.depth: int = owner.scope.instance.depth + 1 if owner else 0
        self.base_count = 0
        self.copies = 1
        """How many elements the arrays around it have in all."""
        self.added: dict[str, Component] = {}
        """Components that it does not declare: a default `inner`, or the signals of a bus."""
        change = merge(change, cls.change, cls.definition.name)
        self.scope = Scope(cls, self, change, change)

    @property
    def enclosing(self) -> Instance | None:
        around = self.owner.scope if self.owner else self.scope.cls.parent if self.static else None
        return around.instance if around else None

    def add(self, component: Component) -> None:
        self.added[component.declaration.name] = component

    @cached_property
    def scopes(self) -> list[Scope]:
        """Its class and each base class once, every class before its bases."""
        found: dict[Definition, Scope] = {}
        pending = [self.scope]
        while pending:
            scope = pending.pop()
            if found.setdefault(scope.definition, scope) is scope:
                pending += scope.bases[::-1]
        return list(found.values())

    @cached_property
    def declared(self) -> list[Component]:
        """Every component, inherited ones too, in order of declaration."""
        found: dict[str, Component] = {}
        self.scope.collect(found, {})
        return list(found.values())

    @cached_property
    def _own(self) -> list[Component]:
        return [each for each in self.declared if not each.is_only_outer]

    @property
    def members(self) -> list[Component]:
        """The components that have their place in this instance."""
        if not self.added:
            return self._own
        kept = [each for each in self._own if each.declaration.name not in self.added]
        return [*kept, *self.added.values()]


@dataclass(slots=True, eq=False)
class Component:
    """A declaration within one instance. `components.lay_out` fills in the rest."""

    declaration: Declaration
    scope: Scope
    outer: Modifier
    original: Declaration
    """The declaration before any `redeclare`."""
    type_scope: Scope
    size_scope: Scope
    type: Type | None = None
    layout: Layout | None = None
    sizes: list[int] | None = None
    """While it is being laid out, the sizes known so far."""
    value: Any = None
    """What the evaluation has found."""

    @classmethod
    def of(cls, declaration: Declaration, scope: Scope, change: Modifier) -> Component:
        if change.redeclared is None:
            return cls(declaration, scope, change, declaration, scope, scope)
        new = replacement(declaration, scope, change.redeclared)
        return cls(new.declaration, scope, change, declaration, new.type_scope, new.size_scope)

    @property
    def element(self) -> Declaration:
        return self.declaration

    @property
    def is_only_outer(self) -> bool:
        return "outer" in self.declaration.prefixes and "inner" not in self.declaration.prefixes

    def default_inner(self, model: Instance) -> Component:
        return added_inner(self, model)

    @property
    def type_class(self) -> Class:
        declaration = self.declaration
        if isinstance(declaration.type, tuple):
            return PREDEFINED["Integer"]
        return self.type_scope.find_class(declaration.type, declaration.type_span)

    @property
    def name(self) -> str:
        return self.scope.instance.prefix + self.declaration.name

    def modifier(self) -> Modifier:
        name, new = self.declaration.name, self.outer.redeclared
        if new is None:
            return merge(self.outer, own_modifier(self.declaration, self.scope), name)
        kept = merge(new.below, constraining(self.original, self.scope), name)
        return merge(replace(self.outer, redeclared=None), merge(new.own, kept, name), name)


@dataclass(eq=False)
class Scope:
    """One class as part of an instance: its own class, or one of the base classes."""

    cls: Class
    instance: Instance
    change: Modifier
    written: Modifier
    """The part of `change` that is aimed at this class, so must name something in it."""
    derived: Scope | None = None
    shared_members: dict[int, dict[str, Modifier]] = field(default_factory=dict)
    """What each of the class's `SharedArguments` says, by its id."""
    _bases: list[Scope] | None = None
    _classes: dict[str, Class] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.definition = definition = self.cls.definition
        if definition.fault:
            raise InputError.at(*definition.fault)
        if definition.exported and self.written.members:
            self.written = with_flat_names(self.written, definition)
            self.change = with_flat_names(self.change, definition)

    @property
    def bases(self) -> list[Scope]:
        if self._bases is None:
            self._bases = []  # a base class is never looked up among the inherited classes
            try:
                clauses = self.definition.bases
                change = redeclared_elements(self) if clauses else NO_MODIFIER
                change = merge(self.change, change, self.definition.name)
                self._bases = [self._base(clause, change) for clause in clauses]
            except InputError:
                self._bases = None
                raise
        return self._bases

    def _base(self, clause: Extends, change: Modifier) -> Scope:
        home = self.cls.parent if self.definition.short and self.cls.parent else self
        base, own = self.cls.base(clause, home)
        scope: Scope | None = self
        depth = 0
        while scope:
            if scope.definition is base.definition:
                raise InputError.at(clause.span, "recursive-class", f"{base.name} extends itself")
            scope, depth = scope.derived, depth + 1
        limits.check(depth, limits.CLASS_DEPTH, "levels of base classes", clause.span)
        self.instance.base_count += 1
        limits.check(self.instance.base_count, limits.BASE_CLASSES, "base classes", clause.span)
        own = merge(own, base.change, base.name)
        return Scope(base, self.instance, merge(change, own, base.name), own, self)

    def component(self, declaration: Declaration) -> Component:
        name = declaration.name
        found = self.instance.components.get(name)
        if found is None:
            found = Component.of(declaration, self, self.change.member(name))
            self.instance.components[name] = found
        return found

    def collect(self, found: dict[str, Component], seen: dict[Definition, Scope]) -> None:
        for name, member in self.written.members.items():
            self._check_target(name, member.span)
        first = seen.setdefault(self.definition, self)
        if first is not self:
            for name in {**first.change.members, **self.change.members}:
                if self.declared(name):
                    check_alike(name, first.change.member(name), self.change.member(name))
            return
        declarations = list(self.definition.components.values())
        for element in self.definition.elements:
            if "redeclare" in element.prefixes and not self.declared(element.name):
                message = f"{self.cls.name} inherits no {element.name} to redeclare"
                raise unknown(element.span, message, element.name, self.names())
        done = 0
        for clause, base in zip(self.definition.bases, self.bases, strict=True):
            self._collect_own(declarations[done : clause.position], found)
            done = clause.position
            base.collect(found, seen)
        self._collect_own(declarations[done:], found)

    def _collect_own(self, declarations: list[Declaration], found: dict[str, Component]) -> None:
        for declaration in declarations:
            if "redeclare" in declaration.prefixes:
                continue
            component = found[declaration.name] = self.component(declaration)
            if component.original is not declaration:
                again = Component.of(declaration, self, self.change.member(declaration.name))
                _check_repetition(component, again)

    def _check_target(self, name: str, span: Span | None) -> None:
        target = self.declared(name)
        if target is None and not (name in CLASS_ATTRIBUTES and self.is_optimization):
            message = f"{self.cls.name} has no component {name} to modify"
            raise unknown(span, message, name, self.names())

    @property
    def is_optimization(self) -> bool:
        return self.definition.kind == "optimization" or any(b.is_optimization for b in self.bases)

    def member(self, name: str, classes_only: bool = False) -> Component | Class | None:
        """What a name that this class declares or inherits stands for."""
        if self.instance.added and self.instance.owner and name in self.instance.added:
            return self.instance.added[name]
        found = self.declared(name, classes_only)
        if found and "outer" in found.element.prefixes:
            if isinstance(found, Component) and found.layout and found.layout.elements is None:
                return found  # its condition is false
            return inner_of(found, self.instance)
        return found

    def declared(self, name: str, classes_only: bool = False) -> Component | Class | None:
        """Like `member`, but an outer element is not followed to the inner one."""
        definition = self.definition
        if not classes_only:
            declaration = definition.components.get(name)
            if declaration and "redeclare" not in declaration.prefixes:
                return self.component(declaration)
            if definition.kind == "optimization" and name in ("startTime", "finalTime"):
                return self.instance.components.get(name)
        if name in self._classes:
            return self._classes[name]
        nested = definition.nested(name)
        if nested and "redeclare" not in nested.prefixes:
            change = self.change.members.get(name, NO_MODIFIER)
            return self._only_class(Class.modified(nested, self, change))
        if definition.bases:
            for base in self.bases:
                if found := base.declared(name, classes_only):
                    return self._only_class(found) if isinstance(found, Class) else found
        return None

    def _only_class(self, found: Class) -> Class:
        """Refuses a class whose name a base class gives to a different one."""
        name = found.definition.name
        self._classes[name] = found
        bases: list[Scope] = []
        with suppress(InputError):  # a package may extend what is not loaded, and not need it
            bases = self.bases
        for base in bases:
            other = base.declared(name, classes_only=True)
            if isinstance(other, Class) and other is not found and not found.means_the_same(other):
                del self._classes[name]
                message = (
                    f"the class {name} is also declared, differently, at {other.definition.span}"
                )
                raise InputError.at(found.definition.span, "duplicate-name", message)
        return found

    def lookup(self, name: str, classes_only: bool = False) -> Component | Class | None:
        """The meaning of the first part of a name here."""
        scope: Scope | None = self
        while scope:
            try:
                found = scope.member(name, classes_only)
            except InputError as failure:
                # An enclosing package may extend a class that is not loaded, and not need it.
                if scope is self or code_of(failure) != "missing-library":
                    raise
                found = None
            if found is None and scope.definition.imports:
                found = imported(scope, name)
                found = None if classes_only and isinstance(found, Component) else found
            if found:
                return found
            if "encapsulated" in scope.definition.prefixes:
                return PREDEFINED.get(name)
            scope = scope.cls.parent
        return PREDEFINED.get(name)

    @property
    def root(self) -> Scope:
        scope = self
        while scope.cls.parent:
            scope = scope.cls.parent
        return scope

    def descend(self, name: Name, span: Span | None) -> Scope:
        scope = self
        for part in name:
            scope = scope.nested_class(part, span).scope
        return scope

    def nested_class(self, name: str, span: Span | None) -> Class:
        found = self.member(name, classes_only=True)
        if isinstance(found, Class):
            return found
        # Every built-in icon is an empty class.
        if self.definition.span.file == NOWHERE.file and self.cls.name.startswith("Modelica.Icons"):
            return Class(Definition(NOWHERE, name, "class"), self)
        raise self.missing(name, span)

    def find_class(self, name: Name, span: Span | None) -> Class:
        if len(name) == 1 and name[0] in PRIMITIVES:
            return PREDEFINED[name[0]]
        found = self.lookup(name[0], classes_only=True) if name[0] else self.root.cls
        if not isinstance(found, Class):
            dotted = self.lookup(".".join(name), classes_only=True)  # `class A.B.C` of an export
            if isinstance(dotted, Class):
                return dotted
            raise self.not_found(name[0], span, "class")
        for k, part in enumerate(name[1:], 1):
            try:
                found = (found.scope if name[k - 1] else self.root).nested_class(part, span)
            except InputError as failure:
                dotted = self.root.member(".".join(name), classes_only=True)
                if isinstance(dotted, Class):
                    return dotted
                if code_of(failure) == "missing-library" and found.scope.is_built_in:
                    raise found.scope.missing(".".join(name[k:]), span) from None
                raise
        return found

    @property
    def classes_used(self) -> list[Class]:
        return list(self._classes.values())

    def names(self) -> Iterator[str]:
        yield from self.definition.components
        yield from self.definition.classes
        yield from self.definition.unread
        for base in self._bases or ():
            yield from base.names()

    @property
    def is_built_in(self) -> bool:
        """Whether this is a package of modelc's own library."""
        inside = self.definition.span.file == NOWHERE.file and self.cls.parent is not None
        return inside and self.definition.kind == "package"

    def missing(self, name: str, span: Span | None) -> InputError:
        """The error for a member that this class does not have."""
        owner = self.cls.name
        if self.is_built_in:
            message = f"{owner}.{name} is not in modelc's small built-in library"
            hint = suggestion(name, self.names())
            message += f"{hint} If not, {LIBRARY_ADVICE}" if hint else f"; {LIBRARY_ADVICE}"
            return InputError.at(span, "missing-library", message)
        message = f"{owner} has no member {name}" if owner else f"unknown class {name}"
        return unknown(span, message, name, self.names())

    def not_found(
        self, name: str, span: Span | None, what: str, more: tuple[str, ...] = ()
    ) -> InputError:
        """The error for a first name that means nothing here."""
        known = [*more, *PREDEFINED]
        scope: Scope | None = self
        while scope:
            known += scope.names()
            scope = scope.cls.parent
        if name in ("Clock", "ExternalObject"):
            return unsupported(span, f"`{name}`")
        return unknown(span, f"unknown {what} {name}", name, known)


def _check_repetition(first: Component, again: Component) -> None:
    """With their modifiers they must be the same, though their types may be named differently."""
    a, b = first.declaration, again.declaration
    bare = replace(a, type=b.type, modification=b.modification, protected=b.protected)
    if bare != b or (
        a.type != b.type and (isinstance(a.type, tuple) or first.type_class is not again.type_class)
    ):
        message = f"{b.name} is also declared, differently, at {a.span}"
        raise InputError.at(b.span, "duplicate-name", message)
    check_alike(b.name, first.modifier(), again.modifier())


def _predefined(name: str, literals: str = "") -> Class:
    definition = Definition(NOWHERE, name, "type", literals=tuple(literals.split()) or None)
    return Class(definition, None)


PREDEFINED = {name: _predefined(name) for name in PRIMITIVES} | {
    "StateSelect": _predefined("StateSelect", "never avoid default prefer always"),
    "AssertionLevel": _predefined("AssertionLevel", "warning error"),
}
