"""A model as a LaTeX document that needs only amsmath and geometry."""

import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from modelc.ir.build import TIME, ZERO
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, START_TIME, Model, Variable
from modelc.ir.printing import number_text
from modelc.passes.intervals.bounds import INFINITE
from modelc.passes.structure.initial import initial_conditions

_OR, _AND, _RELATION, _SUM, _PRODUCT, _POWER, _PRIMARY = range(7)
_INFIX = {
    "or": (r" \lor ", _OR),
    "and": (r" \land ", _AND),
    "lt": (" < ", _RELATION),
    "le": (r" \le ", _RELATION),
    "gt": (" > ", _RELATION),
    "ge": (r" \ge ", _RELATION),
    "eq": (" = ", _RELATION),
    "ne": (r" \ne ", _RELATION),
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "mul": (r" \cdot ", _PRODUCT),
}
_FENCES = {
    "abs": (r"\left|", r"\right|"),
    "floor": (r"\left\lfloor ", r"\right\rfloor "),
    "ceil": (r"\left\lceil ", r"\right\rceil "),
    "sqrt": (r"\sqrt{", "}"),
}
_RELATIONS = {"=": "=", "<=": r"\le", ">=": r"\ge"}
_TIMES = {TIME: "t", START_TIME: r"t_{\mathrm{0}}", FINAL_TIME: r"t_{\mathrm{f}}"}
_ESCAPES = {c: "\\" + c for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",
    "]": "{]}",
    "°": r"\ensuremath{^\circ}",
    "µ": r"\ensuremath{\mu}",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)


def _greek_letter(name: str) -> str:
    size = "small" if name.islower() else "capital"
    spelling = name.lower().replace("lambda", "lamda")  # as Unicode has it
    return unicodedata.lookup(f"greek {size} letter {spelling}")


_ESCAPES |= {_greek_letter(name): rf"\ensuremath{{\{name}}}" for name in _GREEK.split()}
_LATIN = frozenset("àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝ")
_LONGEST = 1500
"""Characters in one formula. A longer part gets a name, so shared parts are never multiplied."""
_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath}
\usepackage[margin=2cm]{geometry}
\begin{document}
\raggedright"""


def escaped(text: str) -> str:
    """Text that pdfLaTeX prints and never obeys. A letter that it lacks becomes `U+4E2D`."""

    def letter(c: str) -> str:
        if c in _ESCAPES:
            return _ESCAPES[c]
        if not c.isprintable():
            return " "
        return c if c.isascii() or c in _LATIN else f"U+{ord(c):04X}"

    return "".join(map(letter, text))


def latex_text(model: Model) -> str:
    """Formulas stand in running text, where LaTeX can break a long one."""
    write = _Formulas()
    problem = model.optimization
    parts = [_PREAMBLE, rf"\section*{{{escaped(model.name)}}}"]
    if problem and (problem.objective is not ZERO or problem.integrand is not ZERO):
        terms = [write(problem.objective)] * (problem.objective is not ZERO)
        if problem.integrand is not ZERO:
            limits = f"_{{{_TIMES[START_TIME]}}}^{{{_TIMES[FINAL_TIME]}}}"
            terms.append(rf"\int{limits} {write(problem.integrand, _PRODUCT)} \, \mathrm{{d}}t")
        parts += _section("Minimize", [_math(" + ".join(terms))], "itemize")
    groups = {
        "Equations": [(e.lhs, "=", e.rhs) for e in model.equations],
        "At the start": [(e.lhs, "=", e.rhs) for e in initial_conditions(model)],
        "Constraints": [(c.lhs, c.relation, c.rhs) for c in problem.constraints] if problem else [],
        "Removed by the passes": [
            (d.symbol, "=", d.value) for d in model.definitions if d.removed_by != "index"
        ],
    }
    for title, relations in groups.items():
        texts = (f"{write(a, _SUM)} {_RELATIONS[op]} {write(b, _SUM)}" for a, op, b in relations)
        parts += _section(title, map(_math, texts), "enumerate")
    kinds = {"Inputs": ["input"], "Variables": ["unknown"], "Parameters": ["parameter", "constant"]}
    for title, wanted in kinds.items():
        parts += _section(
            title, (_declaration(v, write) for v in model.of_kind(*wanted)), "itemize"
        )
    parts += _section("Abbreviations", map(_math, write.abbreviations), "itemize")
    return "\n".join([*parts, r"\end{document}", ""])


def _math(formula: str) -> str:
    return rf"$\displaystyle {formula}$"


def _section(title: str, items: Iterable[str], kind: str) -> list[str]:
    lines = [rf"\item {item}" for item in items]
    heading = rf"\subsection*{{{title}}}"
    return [heading, rf"\begin{{{kind}}}", *lines, rf"\end{{{kind}}}"] if lines else []


def _declaration(v: Variable, write: "_Formulas") -> str:
    formula = write(v.symbol)
    if v.binding and not v.free:
        formula += f" = {write(v.binding, _SUM)}"
    if v.min and abs(v.min.number or 0) < INFINITE:
        formula = rf"{write(v.min, _SUM)} \le {formula}"
    if v.max and abs(v.max.number or 0) < INFINITE:
        formula += rf" \le {write(v.max, _SUM)}"
    remarks = [v.unit and f"[{v.unit}]", "(free)" * v.free, v.description]
    return " ".join([_math(formula), *map(escaped, filter(None, remarks))])


class _Text(NamedTuple):
    text: str
    level: int = _PRIMARY

    def within(self, level: int) -> str:
        return self.text if self.level >= level else _bracketed(self.text)


def _bracketed(text: str) -> str:
    """Only tall content gets `\\left(`, inside which a line cannot break."""
    tall = r"\frac" in text or r"\begin" in text
    return rf"\left({text}\right)" if tall else f"({text})"


class _Formulas:
    def __init__(self) -> None:
        self._done: dict[Expr, _Text] = {}
        self.abbreviations: list[str] = []

    def __call__(self, expression: Expr, level: int = _OR) -> str:
        done = self._done
        for node in postorder([expression], done):
            done[node] = _written(node, [done[arg] for arg in node.args])
            if len(done[node].text) > _LONGEST:
                name = rf"\mathcal{{E}}_{{{len(self.abbreviations) + 1}}}"
                self.abbreviations.append(f"{name} = {done[node].text}")
                done[node] = _Text(name)
        return done[expression].within(level)


def _written(node: Expr, args: list[_Text]) -> _Text:
    op = node.op
    if op in _INFIX:
        sign, level = _INFIX[op]
        left = args[0].within(level + (level == _RELATION))
        return _Text(left + sign + args[1].within(level + 1), level)
    if op in _FENCES:
        return _Text(args[0].text.join(_FENCES[op]))
    match op:
        case "const":
            return _number(node.value)
        case "symbol":
            return _symbol(node)
        case "bool" | "enum" | "string":
            text = node.value.name if op == "enum" else str(node.value)
            return _Text(rf"\textrm{{{escaped(text.lower() if op == 'bool' else text)}}}")
        case "neg":
            return _Text("-" + args[0].within(_PRODUCT), _SUM)
        case "not":
            return _Text(r"\lnot " + args[0].within(_PRIMARY), _POWER)
        case "div":
            return _Text(rf"\frac{{{args[0].text}}}{{{args[1].text}}}", _POWER)
        case "pow":
            return _Text(f"{{{args[0].within(_PRIMARY)}}}^{{{args[1].text}}}", _POWER)
        case "if":
            test, then, other = (arg.text for arg in args)
            rows = rf"{then} & \text{{if }} {test} \\ {other} & \text{{otherwise}}"
            return _Text(rf"\begin{{cases}} {rows} \end{{cases}}", _SUM)
        case "at":
            return _Text(args[0].within(_PRIMARY) + _bracketed(args[1].text))
        case "call" | "external":
            op = node.value.name
        case "table":
            op, args = node.value.name, args[: len(node.value.orders)]
    name = escaped(op)
    return _Text(rf"\textrm{{{name}}}" + _bracketed(", ".join(arg.text for arg in args)))


def _number(value: float) -> _Text:
    digits, _, exponent = number_text(value).partition("e")
    level = _SUM if value < 0 else _PRODUCT if exponent else _PRIMARY
    return _Text(rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits, level)


def _symbol(s: Expr) -> _Text:
    name = _TIMES.get(s) or rf"\textit{{{escaped(s.name)}}}"
    if not s.order:
        return _Text(name)
    order = f"^{{{s.order}}}" * (s.order > 1)
    return _Text(rf"\frac{{\mathrm{{d}}{order} {name}}}{{\mathrm{{d}}t{order}}}", _POWER)
