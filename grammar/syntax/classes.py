"""Sorts the parsed sections of a class into its Definition."""

from collections.abc import Sequence

from modelc.grammar.syntax import tree as s
from modelc.grammar.syntax.tree import Declaration, Definition, Modification, Section
from modelc.ir.diagnostics import Span


def add_sections(definition: Definition, sections: list[Section]) -> None:
    declarations: list[Declaration] = []
    guesses: list[s.Equality] = []
    for section in sections:
        body: list[s.Node] = []
        elements: Sequence[object] = section.items
        declares = section.kind in ("public", "protected", "external")
        for element in elements:
            if isinstance(element, Modification):
                definition.annotation.arguments.extend(element.arguments)
            elif isinstance(element, list):
                for declaration in element:
                    declaration.protected = section.kind == "protected"
                declarations += element
            elif isinstance(element, Definition):
                if definition.classes.setdefault(element.name, element) is not element:
                    _repeated(definition, element.name, element.span)
            elif isinstance(element, s.Extends):
                element.position = len(declarations)
                definition.bases.append(element)
            elif isinstance(element, s.Import):
                definition.imports.append(element)
            elif declares and isinstance(element, s.Equality):
                guesses.append(element)
            elif isinstance(element, s.Node):
                body.append(element)
        definition.external |= section.kind == "external"
        if body:
            definition.sections.append(section._replace(items=body))
    if definition.kind == "class" and _lists_scalars(definition, declarations):
        definition.exported = True
        for each in declarations:
            each.name, each.dimensions = each.name + s.subscript_text(each.dimensions), []
    if _is_record_constructor(definition, declarations):
        definition.kind = "record"
        declarations.pop()
    for each in declarations:
        if definition.components.setdefault(each.name, each) is not each:
            _repeated(definition, each.name, each.span)
    for equation in guesses:
        _set_start(definition, equation)


def _repeated(definition: Definition, name: str, span: Span) -> None:
    message = f"{name} is declared twice in {definition.name}"
    definition.fault = definition.fault or (span, "duplicate-name", message)


def _lists_scalars(definition: Definition, declarations: list[Declaration]) -> bool:
    """Is this `instantiateModel` text, in which `Real x[2]` declares one scalar?"""
    if definition.exported or any(each.dotted for each in declarations):
        return True
    names = [each.name for each in declarations if each.dimensions]
    return len(set(names)) < len(names)


def _is_record_constructor(definition: Definition, declarations: list[Declaration]) -> bool:
    """`instantiateModel` text shows a record as a function whose output is of its own type."""
    if definition.kind != "function" or definition.sections or not declarations:
        return False
    last = declarations[-1]
    return last.name == "res" and f".{definition.name}".endswith("." + ".".join(last.type))


def _set_start(definition: Definition, equation: s.Equality) -> None:
    """Base Modelica's `parameter equation guess(x) = e` means `x(start = e)`."""
    match equation.lhs:
        case s.Call(_, s.Reference(text="guess"), [s.Reference(_, [(name, None)])]) if (
            name in definition.components
        ):
            declaration = definition.components[name]
            old = declaration.modification or Modification([])
            value = Modification([], equation.rhs)
            start = s.Argument(equation.span, frozenset(), ["start"], value)
            declaration.modification = Modification([*old.arguments, start], old.value)
        case _:
            message = "a `parameter equation` is supported only as guess(x) = value"
            definition.fault = (equation.span, "unsupported", message)
