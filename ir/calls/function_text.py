"""The bodies of calls as Modelica functions, for the text of a model."""

from collections.abc import Callable, Sequence
from typing import Protocol

from modelc.ir.build import Substitution, external, mul, symbol, total
from modelc.ir.calls.loops import Loop
from modelc.ir.calls.native import Native
from modelc.ir.calls.routines import Body, Routine
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr, postorder


class Page(Protocol):
    """The text that the functions become part of."""

    def type_of(self, value: Expr) -> str: ...

    def declare(self, local: Expr, like: Expr) -> None:
        """Gives a function's variable, or the result of a call, the type of a value."""

    def assignments(
        self, targets: Sequence[str], values: Sequence[Expr]
    ) -> tuple[list[str], list[str]]:
        """The declarations of further variables, and the statements."""


def require_portable(expressions: Sequence[Expr]) -> None:
    """Refuses external C, which a file of CasADi's cannot hold."""
    bodies = dict.fromkeys(n.value.body for n in postorder(expressions) if n.op == "call")
    for body in (pending := list(bodies)):
        if isinstance(body, Native):
            raise _unwritable(body, "it is external C")
        inner = body.outputs if isinstance(body, Routine) else []
        inner = [body.test, *body.steps.values()] if isinstance(body, Loop) else inner
        for each in (n.value.body for n in postorder(inner) if n.op == "call"):
            pending += [] if each in bodies else [each]
            bodies[each] = None


def _unwritable(body: Body, reason: str) -> InputError:
    message = f"the function {body.names[0]} cannot be written out, since {reason}"
    return InputError.at(None, "unsupported", message)


class Functions:
    """Each body becomes a function, and each output that is used a small one that selects it."""

    def __init__(self, page: Page, quoted: Callable[[str], str], strict: bool) -> None:
        """Unless it is `strict`, what cannot be written is only named."""
        self._page, self._quoted, self._strict = page, quoted, strict
        self._numbers: dict[Body, int] = {}
        self._selectors: dict[str, None] = {}
        self.texts: list[str] = []

    def named(self, call: Expr, args: Sequence[Expr]) -> Expr:
        """The call as one of a function that is declared here."""
        body, place = call.value
        if reason := _obstacle(body):
            if self._strict:
                raise _unwritable(body, reason)
            return external(call.value.name, *args)
        if body not in self._numbers:
            self._numbers[body] = len(self._numbers) + 1
            self._declare(body, args)
        name, results = f"{call.value.name} {self._numbers[body]}.{place + 1}", self._results(body)
        if name not in self._selectors:
            self._selectors[name] = None
            inputs = self._inputs(body)
            call_text = f"{self._name(body)}({', '.join(x.name for x in inputs)})"
            lines = [*self._declared("input", inputs), *self._declared("output", [results[place]])]
            lines += ["algorithm", f"  ({', ' * place}{results[place].name}) := {call_text};"]
            self._add(self._quoted(name), lines)
        self._page.declare(found := external(name, *args), results[place])
        return found

    def _name(self, body: Body, suffix: str = "") -> str:
        return self._quoted(f"{body.names[0]} {self._numbers[body]}{suffix}")

    def _locals(self, body: Body, letter: str, count: int) -> list[Expr]:
        return [symbol(f"_{letter}{self._numbers[body]}_{k + 1}") for k in range(count)]

    def _inputs(self, body: Body) -> list[Expr]:
        return self._locals(body, "u", len(body.inputs))

    def _results(self, body: Body) -> list[Expr]:
        return self._locals(body, "y", len(body.names))

    def _declared(self, prefix: str, variables: Sequence[Expr]) -> list[str]:
        return [f"  {prefix} {self._page.type_of(x)} {x.name};" for x in variables]

    def _add(self, name: str, lines: list[str]) -> None:
        self.texts.append("\n".join([f"function {name}", *lines, f"end {name};"]))

    def _declare(self, body: Body, args: Sequence[Expr]) -> None:
        page, inputs, results = self._page, self._inputs(body), self._results(body)
        for x, arg in zip(inputs, args, strict=True):
            page.declare(x, arg)
        own, notes = Substitution(zip(body.inputs, inputs, strict=True)), ["Inline = false"]
        if isinstance(body, Routine):
            values = [own(each) for each in body.outputs]
            hidden, statements = page.assignments([y.name for y in results], values)
            for y, value in zip(results, values, strict=True):
                page.declare(y, value)
            notes += self._derivative(body, own)
        else:
            assert isinstance(body, Loop)
            hidden, statements = self._loop(body)
        lines = [*self._declared("input", inputs), *self._declared("output", results)]
        lines += ["protected", *hidden, "algorithm", *statements]
        self._add(self._name(body), [*lines, f"  annotation({', '.join(notes)});"])

    def _loop(self, loop: Loop) -> tuple[list[str], list[str]]:
        page, inputs, (*state, ended) = self._page, self._inputs(loop), self._results(loop)
        following = self._locals(loop, "next", len(state))
        for y, new, x in zip(state, following, inputs, strict=False):
            page.declare(y, x)
            page.declare(new, x)
        own = Substitution(zip(loop.inputs, [*state, *inputs[len(state) :]], strict=True))
        page.declare(ended, own(loop.test))
        hidden, turn = page.assignments(
            [x.name for x in following], [own(each) for each in loop.steps.values()]
        )
        more, test = page.assignments([ended.name], [own(loop.test)])
        turn += [f"  {y.name} := {new.name};" for y, new in zip(state, following, strict=True)]
        statements = [f"  {y.name} := {x.name};" for y, x in zip(state, inputs, strict=False)]
        statements += [*test, f"  while {ended.name} loop", *(f"  {each}" for each in turn + test)]
        statements += ["  end while;", f"  {ended.name} := true;"]
        return [*hidden, *more, *self._declared("", following)], statements

    def _derivative(self, routine: Routine, own: Substitution) -> list[str]:
        """The annotation that gives the stated slopes, if there are any."""
        if not routine.stated:
            return []
        page, inputs, results = self._page, self._inputs(routine), self._results(routine)
        reals = [k for k, y in enumerate(results) if page.type_of(y) == "Real"]
        moving, fixed = list[Expr](), []
        for by, x in zip(routine.inputs, inputs, strict=True):
            if page.type_of(x) == "Real" and _is_stated(routine, by):
                moving.append(by)
            elif page.type_of(x) == "Real":
                fixed.append(f"zeroDerivative = {x.name}")
        rates = self._locals(routine, "du", len(moving))
        values = [
            own(
                total(
                    mul(routine.stated[k, by], rate)
                    for by, rate in zip(moving, rates, strict=True)
                    if (k, by) in routine.stated
                )
            )
            for k in reals
        ]
        outputs = self._locals(routine, "dy", len(reals))
        hidden, statements = page.assignments([y.name for y in outputs], values)
        lines = [*self._declared("input", [*inputs, *rates]), *self._declared("output", outputs)]
        name = self._name(routine, " derivative")
        self._add(name, [*lines, "protected", *hidden, "algorithm", *statements])
        return [f"derivative({', '.join(fixed)}) = {name}"]


def _is_stated(routine: Routine, by: Expr) -> bool:
    varying = (k for k, y in enumerate(routine.outputs) if routine.types[k] == "Real" and y.symbols)
    return all((k, by) in routine.stated for k in varying)


def _obstacle(body: Body) -> str | None:
    if isinstance(body, Native):
        return "it is external C"
    searches = isinstance(body, Routine) and body.searches
    outputs = range(len(body.names)) if searches else ()
    if any(body.slope(k, by) is None for k in outputs for by in range(len(body.inputs))):
        return "it searches by comparisons, and its text would seem to have a derivative"
    return None
