"""Sorts the parsed sections of a class into its Definition."""

from collections.abc import Sequence

from modelc.grammar.syntax import tree as s
from modelc.grammar.syntax.lexer import GUESS
from modelc.grammar.syntax.tree import Declaration, Definition, Modification, Section
from modelc.ir import build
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
            elif isinstance(element, s.External):
                definition.external = element
            elif isinstance(element, s.Equality) and (
                declares or (section.kind == "initial equation" and _sets_guess(element))
            ):
                guesses.append(element)
            elif isinstance(element, s.Node):
                body.append(element)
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


def _sets_guess(equation: s.Equality) -> bool:
    """`guess` is a keyword only in Base Modelica, whose files say so by their suffix or head."""
    return isinstance(equation.lhs, s.Call) and equation.lhs.function.text == GUESS


def _set_start(definition: Definition, equation: s.Equality) -> None:
    """Base Modelica's `guess(x) = e` means `x(start = e)`."""
    match equation.lhs:
        case s.Call(_, function, [s.Reference(_, [(name, _), *inner] as parts)]) if (
            function.text in ("guess", GUESS)
            and name in definition.components
            and not any(subscripts for _, subscripts in parts)
        ):
            path = [*(part for part, _ in inner), "start"]
            _modify(definition.components[name], path, equation.rhs)
            definition.guessed.add(name)
        case _:
            message = "a guess value can be set only as guess(x) = value, for the whole of x"
            definition.fault = (equation.span, "unsupported", message)


def _modify(declaration: Declaration, path: s.Name, value: s.Node) -> None:
    old = declaration.modification or Modification([])
    new = s.Argument(value.span, frozenset(), path, Modification([], value))
    declaration.modification = Modification([*old.arguments, new], old.value)


def solve_for_unbound_parameters(definition: Definition) -> None:
    """In Base Modelica, the initial equations determine a parameter that has no binding.

    An exporter that still writes `fixed`, or `start` on such a parameter, means what Modelica does.
    """
    declarations = definition.components.values()
    if not any(section.kind.startswith("initial") for section in definition.sections) or any(
        each.modification and each.modification.find("fixed") for each in declarations
    ):
        return
    for each in declarations:
        change = each.modification or Modification([])
        valued = change.value or (change.find("start") and each.name not in definition.guessed)
        if "parameter" in each.prefixes and each.type == ["Real"] and not valued:
            _modify(each, ["fixed"], s.Literal(each.span, build.FALSE))
