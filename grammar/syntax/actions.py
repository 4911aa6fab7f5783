"""What each rule of modelica.lark builds. A first parameter `span` is where the rule starts."""

import math
from collections import deque
from typing import Any, TypeVar

from modelc.grammar.syntax import tree as s
from modelc.grammar.syntax.classes import add_sections
from modelc.grammar.syntax.tree import Declaration, Definition, Modification, Name, Node, Section
from modelc.ir import build
from modelc.ir.diagnostics import InputError, Span, warning

T = TypeVar("T")
Comment = tuple[str, Modification | None]
Arguments = list[s.Argument | s.Redeclaration | s.Unsupported]
Words = list[str] | None
Nodes = list[Node] | None
_NO_PREFIXES: frozenset[str] = frozenset()


def first(item: T) -> list[T]:
    return [item]


def two(a: T, b: T) -> list[T]:
    return [a, b]


def append(items: list[T], item: T) -> list[T]:
    items.append(item)
    return items


def items(found: list[T] | None) -> list[T]:
    return found or []


def pair(a: object, b: object) -> tuple[object, object]:
    return a, b


def source(package: Name | None, classes: list[Definition] | None) -> s.SourceFile:
    return s.SourceFile(package or [], classes or [])


def within(package: Name | None) -> Name:
    return package or []


# Classes


def class_head(span: Span, prefixes: Words, kind: str, name: Name) -> Definition:
    own = ".".join(name) if len(name) > 1 else name[0]
    return Definition(span, own, kind, frozenset(prefixes or ()), exported=len(name) > 1)


def extending_head(span: Span, prefixes: Words, kind: str, name: Name) -> Definition:
    head = class_head(span, [*(prefixes or ()), "redeclare"], kind, name)
    head.extending = True
    return head


def function_kind() -> str:
    return "function"


def operator_kind() -> str:
    return "operator"


def long_class(
    head: Definition,
    attributes: Arguments | None,
    _: str | None,
    sections: list[Section],
    end: Name,
) -> Definition:
    if ".".join(end) != head.name:
        message = f"{head.kind} {head.name} is closed by `end {'.'.join(end)}`"
        head.remark = warning("end-name", message, head.span)
    if head.extending:
        head.bases.append(extends(head.span, [head.name], attributes, None))
    elif attributes is not None:
        if head.kind != "optimization":
            message = "only an optimization class takes attributes after its name"
            raise InputError.at(head.span, "syntax", message)
        head.attributes = Modification(attributes)
    add_sections(head, sections)
    return head


def short_class(
    head: Definition,
    prefixes: Words,
    base: Name,
    dimensions: Nodes,
    arguments: Arguments | None,
    _: Comment,
) -> Definition:
    head.short, head.dimensions = True, dimensions or []
    head.prefixes |= frozenset(prefixes or ())
    head.bases.append(extends(head.span, base, arguments, None))
    return head


def enumeration_class(head: Definition, literals: tuple[str, ...], _: Comment) -> Definition:
    head.literals = literals
    return head


def enumeration(span: Span, literals: Words) -> tuple[str, ...]:
    if literals and len(set(literals)) < len(literals):
        raise InputError.at(span, "duplicate-name", "this enumeration repeats a literal")
    return tuple(literals or ())


def open_enumeration() -> tuple[str, ...]:
    return ()


def composition(span: Span, elements: Nodes, sections: list[Section] | None) -> list[Section]:
    return [public(span, elements), *(sections or ())]


def _section(kind: str) -> Any:
    return lambda span, found: Section(kind, found or [], span)


public, protected = _section("public"), _section("protected")
equations, initial_equations = _section("equation"), _section("initial equation")
algorithm, initial_algorithm = _section("algorithm"), _section("initial algorithm")
constraints = _section("constraint")


def external(
    span: Span,
    language: str | None,
    target: Node | None,
    note: Modification | None,
    elements: Nodes,
) -> Section:
    found = s.External(span, language or "C", None, None, note)
    match target:
        case s.Equality(_, s.Reference() as result, s.Call() as function):
            found.call, found.result = function, result
        case s.Call():
            found.call = target
    return Section("external", [found, *(elements or ())], span)


def assigned_call(
    result: s.Reference, function: s.Reference, arguments: list[Node | tuple[str, Node]]
) -> Node:
    return s.Equality(result.span, result, call(function, arguments))


# Elements


def extends(span: Span, name: Name, arguments: Arguments | None, _: object) -> s.Extends:
    return s.Extends(span, name, Modification(arguments) if arguments else None)


def constraining(span: Span, name: Name, arguments: Arguments | None) -> s.Extends:
    return extends(span, name, arguments, None)


def constrained_class(definition: Definition, clause: s.Extends | None) -> Definition:
    definition.constraint = clause
    return definition


def constrained_components(found: list[Declaration], clause: s.Extends) -> list[Declaration]:
    for each in found:
        each.constraint = clause
    return found


def import_as(span: Span, local: str, name: Name) -> s.Import:
    return s.Import(span, name[:-1], {local: name[-1]})


def import_one(span: Span, name: Name) -> s.Import:
    return import_as(span, name[-1], name)


def import_all(span: Span, name: Name, star: str) -> s.Import:
    if star != ".*":
        raise InputError.at(span, "syntax", f"expected `.*` or `;`, but found `{star}`")
    return s.Import(span, name, None)


def import_some(span: Span, name: Name, _: str, names: list[str]) -> s.Import:
    return s.Import(span, name, {each: each for each in names})


def guess(span: Span, lhs: Node, rhs: Node, _: Comment) -> s.Equality:
    return s.Equality(span, lhs, rhs)


def components(
    span: Span,
    prefixes: Words,
    type_name: Name | tuple[str, ...],
    dimensions: Nodes,
    declarations: list[Declaration],
) -> list[Declaration]:
    shared = frozenset(prefixes) if prefixes else _NO_PREFIXES
    for each in declarations:
        each.prefixes, each.type, each.type_span = shared, type_name, span
        each.type_dimensions = dimensions or []
    return declarations


def declaration(
    span: Span,
    parts: list[s.Part],
    change: Modification | None,
    condition: Node | None,
    note: Comment,
) -> Declaration:
    name, dimensions = parts[-1]
    found = Declaration(span, name, dimensions or [], change, condition, *note)
    if len(parts) > 1:
        path = [each + s.subscript_text(subscripts or []) for each, subscripts in parts[:-1]]
        found.name, found.dotted = ".".join([*path, name]), True
    return found


def modification(arguments: Arguments, value: Node | None) -> Modification:
    return Modification(arguments, value)


def value_modification(value: Node) -> Modification:
    return Modification([], value)


def argument(
    span: Span, prefixes: Words, name: Name, change: Modification | None, _: str | None
) -> s.Argument:
    words = frozenset(prefixes) if prefixes else _NO_PREFIXES
    return s.Argument(span, words, name, change or Modification([]))


def redeclared_component(
    span: Span,
    prefixes: Words,
    type_name: Name,
    dimensions: Nodes,
    declared: Declaration,
    clause: s.Extends | None,
) -> Node:
    components(span, prefixes, type_name, dimensions, [declared])
    declared.constraint = clause
    return s.Redeclaration(span, declared)


def redeclared_class(span: Span, definition: Definition, clause: s.Extends | None) -> Node:
    return s.Redeclaration(span, constrained_class(definition, clause))


def _unsupported(construct: str) -> Any:
    return lambda span, *_: s.Unsupported(span, construct)


broken_binding = broken_element = _unsupported("`break` in a modifier")


def comment(description: str | None, note: Modification | None) -> Comment:
    return description or "", note


def joined(span: Span, left: str, sign: str, right: str) -> str:
    if sign != "+":
        raise InputError.at(span, "syntax", f"strings are joined by `+`, not `{sign}`")
    return left + right


def annotation(arguments: Arguments) -> Modification:
    return Modification(arguments)


def qualified(name: Name, _: str, last_part: str) -> Name:
    return append(name, last_part)


def rooted_name(name: Name) -> Name:
    return ["", *name]


# Equations and statements


def equality(span: Span, lhs: Node, rhs: Node) -> Node:
    return s.Equality(span, lhs, rhs)


def bare(span: Span, expression: Node) -> Node:
    return s.Bare(span, expression)


def if_block(span: Span, clauses: list[s.Clause]) -> Node:
    return s.If(span, clauses, [])


def if_else_block(span: Span, clauses: list[s.Clause], otherwise: Nodes) -> Node:
    return s.If(span, clauses, otherwise or [])


def when_block(span: Span, clauses: list[s.Clause]) -> Node:
    return s.When(span, clauses)


def for_block(span: Span, iterators: list[tuple[str, Node]], body: Nodes) -> Node:
    return s.For(span, _with_uses(iterators, body), body or [])


def while_block(span: Span, condition: Node, body: Nodes) -> Node:
    return s.While(span, condition, body or [])


def _mark(word: str) -> Any:
    return lambda span, *_: s.Mark(span, word)


break_statement, return_statement = _mark("break"), _mark("return")
last, colon = _mark("end"), _mark(":")


def clause(condition: Node, body: Nodes) -> s.Clause:
    return condition, body or []


def iterator(name: str, values: Node) -> tuple[str, Node]:
    return name, values


def implicit_iterator(span: Span, name: str) -> tuple[str, Node]:
    return name, s.ImpliedRange(span, name, [])


def _with_uses(iterators: list[tuple[str, Node]], body: object) -> list[tuple[str, Node]]:
    """Tells each range that is left out where its iterator is a whole subscript."""
    for name, values in iterators:
        if not isinstance(values, s.ImpliedRange):
            continue
        plain, hidden = s.Reference(values.span, [(name, None)]), set[int]()
        for node in s.nodes_in(body):
            if isinstance(node, s.For | s.Comprehension) and name in dict(node.iterators):
                hidden.update(map(id, s.nodes_in(node)))
            elif isinstance(node, s.Reference) and id(node) not in hidden:
                values.uses += [
                    (s.Reference(node.span, [*node.parts[:k], (part, None)]), axis)
                    for k, (part, subscripts) in enumerate(node.parts)
                    for axis, subscript in enumerate(subscripts or ())
                    if subscript == plain
                ]
    return iterators


# Expressions


def conditional(span: Span, choices: list[tuple[Node, Node]], otherwise: Node) -> Node:
    if isinstance(otherwise, s.Conditional):  # `else if`: keep the chain flat
        otherwise.choices.extendleft(reversed(choices))
        otherwise.span = span
        return otherwise
    return s.Conditional(span, deque(choices), otherwise)


def unit_range(start: Node, stop: Node) -> Node:
    return s.Range(start.span, start, None, stop)


def stepped_range(start: Node, step: Node, stop: Node) -> Node:
    return s.Range(start.span, start, step, stop)


def binary(left: Node, operator: str, right: Node) -> Node:
    if type(left) is s.Chain:
        left.rest.append((operator, right))
        return left
    return s.Chain(left.span, left, [(operator, right)])


def either(left: Node, right: Node) -> Node:
    return binary(left, "or", right)


def both(left: Node, right: Node) -> Node:
    return binary(left, "and", right)


def unary(span: Span, operator: str, operand: Node) -> Node:
    return s.Unary(span, operator[-1], operand)


def negation(span: Span, operand: Node) -> Node:
    return s.Unary(span, "not", operand)


def number(span: Span, text: str) -> Node:
    value = float(text)
    if math.isinf(value):
        raise InputError.at(span, "syntax", "this number is too large for a Real")
    return s.Literal(span, build.const(value))


def string(span: Span, text: str) -> Node:
    return s.Literal(span, build.string(text))


def truth(span: Span, text: str) -> Node:
    return s.Literal(span, build.boolean(text == "true"))


def call(function: s.Reference, arguments: list[Node | tuple[str, Node]]) -> Node:
    result = s.Call(function.span, function, [], {})
    for each in arguments:
        if not isinstance(each, tuple):
            if result.named:
                raise InputError.at(each.span, "syntax", "named arguments must come last")
            result.arguments.append(each)
        elif result.named.setdefault(*each) is not each[1]:
            raise InputError.at(each[1].span, "syntax", f"the argument {each[0]} is given twice")
    return result


def partial_application(span: Span, name: Name, arguments: list[Node | tuple[str, Node]]) -> Node:
    named = dict(each for each in arguments if isinstance(each, tuple))
    if len(named) < len(arguments):
        raise InputError.at(span, "syntax", "`function f(...)` takes each argument once, by name")
    return s.PartialCall(span, name, named)


def timed(operand: Node, arguments: list[Node | tuple[str, Node]]) -> Node:
    if len(arguments) != 1 or isinstance(arguments[0], tuple):
        raise InputError.at(operand.span, "syntax", "a timed value takes one time")
    return s.Timed(operand.span, operand, arguments[0])


def subscripted(operand: Node, selector: list[Node] | str) -> Node:
    return s.Selection(operand.span, operand, selector)


member = subscripted


def vector(span: Span, found: Nodes) -> Node:
    return s.Vector(span, found or [])


def matrix(span: Span, rows: list[list[Node]]) -> Node:
    return s.Matrix(span, rows)


def comprehension(item: Node, iterators: list[tuple[str, Node]]) -> Node:
    return s.Comprehension(item.span, item, _with_uses(iterators, item))


def braced(span: Span, inner: Node) -> Node:
    """`sum({a for ...})` adds up every element, while `sum(a for ...)` adds the arrays `a`."""
    return s.Chain(span, inner, [])


def outputs(span: Span, targets: list[Node | None]) -> Node:
    return s.Outputs(span, targets)


def simple_reference(span: Span, name: str) -> Node:
    return s.Reference(span, [(name, None)])


def subscripted_reference(span: Span, name: str, subscripts: list[Node]) -> Node:
    return s.Reference(span, [(name, subscripts)])


def rooted_reference(span: Span, part: s.Part) -> Node:
    return s.Reference(span, [("", None), part])


def longer_reference(reference: s.Reference, _: str, part: s.Part) -> Node:
    reference.parts.append(part)
    return reference
