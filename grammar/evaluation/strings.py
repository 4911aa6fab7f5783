"""`String` and the joining of strings, now or once parameters have settled their arguments."""

import re

from modelc.grammar import limits
from modelc.grammar.errors import mistyped
from modelc.ir import build
from modelc.ir.expr import Expr, postorder

_FORMAT = re.compile(r"[-+ #0]*\d{0,3}(\.\d{0,3})?[eEfgGdixXo]")


def formatted(x: Expr, *options: Expr) -> Expr:
    """The options are a format, or else the length, whether it is to the left, and the digits."""
    if x.number is None or any(each.args or each.symbols for each in options):
        return build.deferred("String", x, *options)
    if options and (form := options[0]).op == "string":
        if not _FORMAT.fullmatch(form.value):
            raise mistyped(f"{form} is not a format for a number")
        return build.string(
            f"%{form.value}" % (int(x.number) if form.value[-1] in "dixXo" else x.number)
        )
    given = [int(min(each.number or 0, 1000)) for each in options]
    length, left, digits = *given, *(0, 1, 6)[len(given) :]
    text = x.value.name if x.op == "enum" else repr(x)
    if x.op == "const" and (x.value % 1 or len(given) == 3):
        text = f"{x.value:.{max(digits, 0)}g}"
    return build.string(text.ljust(length) if left else text.rjust(length))


def joined(a: Expr, b: Expr) -> Expr:
    if not a.op == b.op == "string":
        return build.deferred("joinStrings", a, b)
    limits.check(len(a.value) + len(b.value), limits.STRING_LENGTH, "characters in a string")
    return build.string(a.value + b.value)


def with_strings_folded(expression: Expr) -> Expr:
    done: dict[Expr, Expr] = {}
    for node in postorder([expression]):
        args = tuple([done[arg] for arg in node.args])
        if node.op == "String" and args:
            done[node] = formatted(*args[:4])
        elif node.op == "joinStrings" and len(args) == 2:
            done[node] = joined(*args)
        else:
            done[node] = build.rebuild(node, args)
    return done[expression]
