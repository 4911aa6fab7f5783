"""The syntax tree. Names have lost their quotes; nodes that differ only in place are equal."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypeAlias, TypeVar, dataclass_transform

from modelc.ir.diagnostics import Diagnostic, Span
from modelc.ir.expr import Expr
from modelc.ir.frozen import described

Name: TypeAlias = list[str]
"""The parts of a dotted name. The first is empty if the name starts with a dot."""


_Class = TypeVar("_Class")


@dataclass_transform(field_specifiers=(field,))
def _node(cls: type[_Class]) -> type[_Class]:
    """All share the methods of `Node`, since compiling each one's own would slow every start."""
    return dataclass(slots=True, eq=False, repr=False)(cls)


@_node
class Node:
    span: Span = field(compare=False)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _compared(self) == _compared(other)

    def __repr__(self) -> str:
        return described(self)


def _compared(node: Any) -> list[object]:
    return [getattr(node, each.name) for each in fields(node) if each.compare]


# Expressions

Part: TypeAlias = tuple[str, list[Node] | None]
"""A name and its subscripts."""


@_node
class Literal(Node):
    value: Expr


@_node
class Reference(Node):
    parts: list[Part]

    @property
    def text(self) -> str:
        return ".".join(name for name, _ in self.parts)


@_node
class Chain(Node):
    """Binary operations, applied from left to right. A long sum is one flat node."""

    first: Node
    rest: list[tuple[str, Node]]


@_node
class Unary(Node):
    operator: str
    operand: Node


@_node
class Conditional(Node):
    choices: deque[tuple[Node, Node]]
    otherwise: Node


@_node
class Range(Node):
    start: Node
    step: Node | None
    stop: Node


@_node
class Call(Node):
    function: Reference
    arguments: list[Node]
    named: dict[str, Node]


@_node
class PartialCall(Node):
    """`function f(a = 1)` as an argument."""

    function: Name
    named: dict[str, Node]


@_node
class ImpliedRange(Node):
    """The range of `for i loop`: the arrays that i subscripts, each with the dimension."""

    iterator: str
    uses: list[tuple[Reference, int]]


@_node
class Timed(Node):
    operand: Node
    time: Node


@_node
class Selection(Node):
    """Subscripts or a member name after something that is not a reference."""

    operand: Node
    selector: list[Node] | str


@_node
class Vector(Node):
    items: list[Node]


@_node
class Matrix(Node):
    rows: list[list[Node]]


@_node
class Comprehension(Node):
    item: Node
    iterators: list[tuple[str, Node]]


@_node
class Outputs(Node):
    targets: list[Node | None]


@_node
class Mark(Node):
    """`end` or `:` in a subscript; `break` or `return` in an algorithm."""

    word: str


@_node
class Unsupported(Node):
    """Valid Modelica that is refused if it is ever instantiated."""

    construct: str


# Equations and statements

Clause: TypeAlias = tuple[Node, list[Node]]


@_node
class Equality(Node):
    """An equation, or in an algorithm an assignment."""

    lhs: Node
    rhs: Node


@_node
class Bare(Node):
    """A call that stands alone, or an inequality constraint."""

    expression: Node


@_node
class If(Node):
    clauses: list[Clause]
    otherwise: list[Node]


@_node
class When(Node):
    clauses: list[Clause]


@_node
class For(Node):
    iterators: list[tuple[str, Node]]
    body: list[Node]


@_node
class While(Node):
    condition: Node
    body: list[Node]


# Classes


class Modification(NamedTuple):
    arguments: list[Argument | Redeclaration | Unsupported]
    value: Node | None = None

    def find(self, name: str) -> Modification | None:
        for argument in self.arguments:
            if isinstance(argument, Argument) and argument.name == [name]:
                return argument.modification
        return None

    def is_true(self, name: str) -> bool:
        found = self.find(name)
        value = found.value if found else None
        return isinstance(value, Literal) and value.value.op == "bool" and value.value.value

    def text(self, name: str) -> str | None:
        found = self.find(name)
        value = found.value if found else None
        return (
            value.value.value if isinstance(value, Literal) and value.value.op == "string" else None
        )


class SharedArguments(list["Argument | Redeclaration | Unsupported"]):
    """Attributes with literal values, which all declarations that spell them alike have."""


@_node
class Redeclaration(Node):
    """A new declaration or short class in a modifier."""

    element: Declaration | Definition

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Redeclaration) and same_element(self.element, other.element)


@_node
class Argument(Node):
    prefixes: frozenset[str]
    name: Name
    modification: Modification


@_node
class Declaration(Node):
    name: str
    dimensions: list[Node]
    modification: Modification | None = None
    condition: Node | None = None
    description: str = field(default="", compare=False)
    annotation: Modification | None = field(default=None, compare=False)
    prefixes: frozenset[str] = frozenset()
    type: Name | tuple[str, ...] = field(default_factory=list)
    """A tuple holds the literals of an enumeration that stands inline."""
    type_dimensions: list[Node] = field(default_factory=list)
    type_span: Span | None = field(default=None, compare=False)
    constraint: Extends | None = None
    """What follows `constrainedby`. Its modifiers apply where the declaration's own do not."""
    dotted: bool = False
    protected: bool = False


@_node
class Extends(Node):
    name: Name
    modification: Modification | None
    position: int = 0
    """How many components are declared before it."""


@_node
class Import(Node):
    package: Name
    names: dict[str, str] | None
    """Local names to the names in the package; None imports everything."""


class Section(NamedTuple):
    kind: str
    """The keywords that open it."""
    items: list[Node]
    span: Span


@_node
class External(Node):
    language: str
    call: Call | None
    result: Reference | None
    annotation: Modification | None = None


@dataclass(slots=True, eq=False)
class Definition:
    """A class. A short one, `type A = input B[3](...)`, has B as its only base."""

    span: Span
    name: str
    kind: str
    prefixes: frozenset[str] = frozenset()
    components: dict[str, Declaration] = field(default_factory=dict)
    classes: dict[str, Definition] = field(default_factory=dict)
    unread: dict[str, Callable[[], Definition]] = field(default_factory=dict)
    """Classes that are parsed on first use."""
    bases: list[Extends] = field(default_factory=list)
    imports: list[Import] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    annotation: Modification = field(default_factory=lambda: Modification([]))
    attributes: Modification | None = None
    """What stands in parentheses after the name of an optimization class."""
    short: bool = False
    dimensions: list[Node] = field(default_factory=list)
    literals: tuple[str, ...] | None = None
    external: External | None = None
    extending: bool = False
    """`model extends A`: its first base is the inherited class that it replaces."""
    constraint: Extends | None = None
    exported: bool = False
    """Written by a tool, which may have left out declarations."""
    fault: tuple[Span, str, str] | None = None
    """The place, code and message of an error that matters only if the class is used."""
    remark: Diagnostic | None = None
    guessed: set[str] = field(default_factory=set)
    """The components whose start value was written as Base Modelica's `guess(x) = ...`."""

    @property
    def elements(self) -> list[Declaration | Definition]:
        """Its components, and those of its classes that are parsed."""
        return [*self.components.values(), *self.classes.values()]

    def nested(self, name: str) -> Definition | None:
        if name in self.unread:
            self.classes[name] = self.unread[name]()
            del self.unread[name]
        return self.classes.get(name)

    def reads_like(self, other: Definition) -> bool:
        """Whether they are written the same, apart from descriptions and annotations."""

        def content(each: Definition) -> tuple[object, ...]:
            body = [(section.kind, section.items) for section in each.sections]
            head = each.kind, each.short, each.dimensions, each.literals, each.external
            return head, each.components, each.bases, each.imports, body, each.classes.keys()

        return self is other or (
            content(self) == content(other)
            and all(each.reads_like(other.classes[name]) for name, each in self.classes.items())
        )


def same_element(a: object, b: object) -> bool:
    return a.reads_like(b) if isinstance(a, Definition) and isinstance(b, Definition) else a == b


class SourceFile(NamedTuple):
    within: Name
    classes: list[Definition]

    @property
    def remarks(self) -> list[Diagnostic]:
        pending = list(self.classes)
        for definition in pending:
            pending += definition.classes.values()
        return [each.remark for each in pending if each.remark]


def nodes_in(root: object) -> Iterator[Node]:
    """Every node of an expression, equation or statement, or of a list of them."""
    pending = [root]
    while pending:
        each = pending.pop()
        if isinstance(each, Node):
            yield each
            pending += [getattr(each, part.name) for part in fields(each)[:0:-1]]
        elif isinstance(each, list | tuple | deque):
            pending += reversed(each)
        elif isinstance(each, dict):
            pending += reversed(each.values())


def subscript_text(subscripts: list[Node]) -> str:
    """Literal subscripts as they stand in a flat name."""
    texts = [
        repr(each.value) if isinstance(each, Literal) else getattr(each, "text", ":")
        for each in subscripts
    ]
    return f"[{','.join(texts)}]" if texts else ""
