"""The instance tree and name lookup. Everything here is built on first use."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from modelc.grammar import limits
from modelc.grammar.errors import EXPORT_ADVICE, code_of, needs_export, unknown
from modelc.grammar.instantiation.modifiers import NO_MODIFIER, Modifier, alike, merge, modifier
from modelc.grammar.syntax.tree import Declaration, Definition, Name
from modelc.ir.diagnostics import InputError, Span, suggestion

if TYPE_CHECKING:
    from modelc.grammar.evaluation.values import Value
    from modelc.grammar.instantiation.components import Layout, Type

PRIMITIVES = ("Real", "Integer", "Boolean", "String")
CLASS_ATTRIBUTES = ("objective", "objectiveIntegrand", "startTime", "finalTime", "static")
NOWHERE = Span("<built-in>", 1, 1)


class Class:
    """A definition, and the scope that it stands in."""

    def __init__(self, definition: Definition, parent: Scope | None) -> None:
        self.definition, self.parent = definition, parent
        self.type: Type | None = None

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
        self.scope = Scope(cls, self, change, change)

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
    def members(self) -> list[Component]:
        """Every component, inherited ones too, in order of declaration."""
        found: dict[str, Component] = {}
        self.scope.collect(found, {})
        return list(found.values())


@dataclass(slots=True, eq=False)
class Component:
    """A declaration within one instance. `components.lay_out` fills in the rest."""

    declaration: Declaration
    scope: Scope
    outer: Modifier
    layout: Layout | None = None
    sizes: list[int] | None = None
    """While it is being laid out, the sizes known so far."""
    value: Value | None = None

    @property
    def name(self) -> str:
        return self.scope.instance.prefix + self.declaration.name

    def modifier(self) -> Modifier:
        declaration = self.declaration
        own = modifier(declaration.modification, self.scope, declaration.span)
        if declaration.constraint:
            fallback = modifier(declaration.constraint, self.scope, declaration.span)
            own = merge(own, fallback, declaration.name)
        if "final" in declaration.prefixes:
            own = replace(own, final=True)
        return merge(self.outer, own, declaration.name)


@dataclass(eq=False)
class Scope:
    """One class as part of an instance: its own class, or one of the base classes."""

    cls: Class
    instance: Instance
    change: Modifier
    written: Modifier
    """The part of `change` that is aimed at this class, so must name something in it."""
    derived: Scope | None = None
    _bases: list[Scope] | None = None
    _classes: dict[str, Class] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.definition = definition = self.cls.definition
        if definition.fault:
            raise InputError.at(*definition.fault)
        if "redeclare" in definition.prefixes:
            raise needs_export(definition.span, "`redeclare`")
        if definition.exported and self.written.members:
            self.written = _flat_names(self.written, definition)
            self.change = _flat_names(self.change, definition)

    @property
    def bases(self) -> list[Scope]:
        if self._bases is None:
            self._bases = []  # a base class is never looked up among the inherited classes
            try:
                self._bases = [self._base(k) for k in range(len(self.definition.bases))]
            except InputError:
                self._bases = None
                raise
        return self._bases

    def _base(self, k: int) -> Scope:
        clause = self.definition.bases[k]
        home = self.cls.parent if self.definition.short and self.cls.parent else self
        base = home.find_class(clause.name, clause.span)
        scope: Scope | None = self
        depth = 0
        while scope:
            if scope.definition is base.definition:
                raise InputError.at(clause.span, "recursive-class", f"{base.name} extends itself")
            scope, depth = scope.derived, depth + 1
        limits.check(depth, limits.CLASS_DEPTH, "levels of base classes", clause.span)
        self.instance.base_count += 1
        limits.check(self.instance.base_count, limits.BASE_CLASSES, "base classes", clause.span)
        own = modifier(clause.modification, home, clause.span)
        return Scope(base, self.instance, merge(self.change, own, base.name), own, self)

    def component(self, declaration: Declaration) -> Component:
        name = declaration.name
        found = self.instance.components.get(name)
        if found is None:
            found = Component(declaration, self, self.change.member(name))
            self.instance.components[name] = found
        return found

    def collect(self, found: dict[str, Component], seen: dict[Definition, Scope]) -> None:
        for name, member in self.written.members.items():
            self._check_target(name, member.span)
        first = seen.setdefault(self.definition, self)
        if first is not self:
            for name in {**first.change.members, **self.change.members}:
                if self.member(name):
                    _check_alike(name, first.change.member(name), self.change.member(name))
            return
        declarations = list(self.definition.components.values())
        done = 0
        for clause, base in zip(self.definition.bases, self.bases, strict=True):
            self._collect_own(declarations[done : clause.position], found)
            done = clause.position
            base.collect(found, seen)
        self._collect_own(declarations[done:], found)

    def _collect_own(self, declarations: list[Declaration], found: dict[str, Component]) -> None:
        for declaration in declarations:
            component = found[declaration.name] = self.component(declaration)
            other = component.declaration
            if other is not declaration:
                _check_alike(other.name, component.outer, self.change.member(other.name))
            if other is not declaration and other != declaration:
                message = f"{declaration.name} is also declared, differently, at {other.span}"
                raise InputError.at(declaration.span, "duplicate-name", message)

    def _check_target(self, name: str, span: Span | None) -> None:
        target = self.member(name)
        if isinstance(target, Class):
            raise needs_export(span, f"modifying the local class {name}")
        if target is None and not (name in CLASS_ATTRIBUTES and self.is_optimization):
            message = f"{self.cls.name} has no component {name} to modify"
            raise unknown(span, message, name, self.names())

    @property
    def is_optimization(self) -> bool:
        return self.definition.kind == "optimization" or any(b.is_optimization for b in self.bases)

    def member(self, name: str, classes_only: bool = False) -> Component | Class | None:
        """A component or class that this class declares or inherits."""
        definition = self.definition
        if not classes_only:
            if name in definition.components:
                return self.component(definition.components[name])
            if definition.kind == "optimization" and name in ("startTime", "finalTime"):
                return self.instance.components.get(name)
        if name in self._classes:
            return self._classes[name]
        if nested := definition.nested(name):
            return self._classes.setdefault(name, Class(nested, self))
        if definition.bases:
            for base in self.bases:
                if found := base.member(name, classes_only):
                    return found
        return None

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
                found = scope._imported(name, classes_only)
            if found:
                return found
            if "encapsulated" in scope.definition.prefixes:
                return PREDEFINED.get(name)
            scope = scope.cls.parent
        return PREDEFINED.get(name)

    def _imported(self, name: str, classes_only: bool) -> Component | Class | None:
        for clause in sorted(self.definition.imports, key=lambda each: each.names is None):
            if clause.names is not None and name not in clause.names:
                continue
            try:
                package = self.root.descend(clause.package, clause.span)
            except InputError:
                if clause.names is None:
                    continue  # it matters only if the name is found nowhere else
                raise
            if clause.names is None:
                if found := package.member(name, classes_only):
                    return found
            elif found := package.member(clause.names[name]):
                return None if classes_only and isinstance(found, Component) else found
            else:
                raise package.missing(clause.names[name], clause.span)
        return None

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
        if self.cls.name.startswith("Modelica.Icons"):  # every icon is an empty class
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
            hint = suggestion(name, self.names()) or f"; {EXPORT_ADVICE}"
            return InputError.at(span, "missing-library", message + hint)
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
            return needs_export(span, f"`{name}`")
        return unknown(span, f"unknown {what} {name}", name, known)


def _check_alike(name: str, a: Modifier, b: Modifier) -> None:
    if not alike(a, b):
        message = f"{name} is inherited twice, with different modifiers"
        raise InputError.at(b.span or a.span, "duplicate-name", message)


def _flat_names(change: Modifier, definition: Definition) -> Modifier:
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


def _predefined(name: str, literals: str = "") -> Class:
    definition = Definition(NOWHERE, name, "type", literals=tuple(literals.split()) or None)
    return Class(definition, None)


PREDEFINED = {name: _predefined(name) for name in PRIMITIVES} | {
    "StateSelect": _predefined("StateSelect", "never avoid default prefer always"),
    "AssertionLevel": _predefined("AssertionLevel", "warning error"),
}
