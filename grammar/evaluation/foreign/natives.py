"""Turns the external clause of a C function into a `Native`, where the user has allowed that."""

from __future__ import annotations

import os
import platform
import re
from collections.abc import Hashable, Iterator
from functools import partial
from typing import NamedTuple

from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.foreign.table_files import located
from modelc.grammar.evaluation.frames import Frame
from modelc.grammar.evaluation.references import literal_at
from modelc.grammar.evaluation.values import Value, mapped, scalar, scalars
from modelc.grammar.instantiation.components import declared_type, has_prefix
from modelc.grammar.instantiation.scopes import Class, Component, Scope
from modelc.grammar.instantiation.shapes import Array
from modelc.grammar.syntax import tree as s
from modelc.ir import build
from modelc.ir.calls.native import ExternalObject, Native, Sources, Unit
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion

_C_TYPES = {"Real": "double", "String": "const char *"}
_PLATFORM = {"Linux": "linux64", "Darwin": "darwin64"}.get(platform.system(), "win64")
_ADDRESS = "void *"


class Unfit(Exception):
    """Why a C function cannot be called. It completes a sentence about the function."""


class Natives:
    def __init__(self, ev: Context) -> None:
        self._ev = ev
        self._units: dict[Sources, Unit] = {}
        self._bodies: dict[Hashable, Native] = {}
        self._constructions: dict[Expr, tuple[Frame, Scope, Class]] = {}
        self._objects: dict[Expr, ExternalObject] = {}

    def results(self, frame: Frame, scope: Scope, name: str) -> list[Value]:
        """The outputs of the function whose external clause is in this scope. May raise Unfit."""
        call = _Call(self, frame, scope)
        body = self._body(name, call)
        *outputs, succeeded = body.calls(call.numbers)
        self._ev.require(Assertion(succeeded, f"{name} has reported an error", call.clause.span))
        remaining, found = iter(outputs), {}
        for own, blank in call.written.items():
            kind = declared_type(frame.components[own])
            found[own] = mapped(lambda _: next(remaining), blank)
            if kind.enumeration:
                found[own] = mapped(partial(literal_at, self._ev, kind.enumeration), found[own])
        outputs_of = (n for n, each in frame.components.items() if has_prefix(each, "output"))
        return [found.get(each) or frame.variable(each) for each in outputs_of]

    def note(self, handle: Expr, frame: Frame, scope: Scope, cls: Class) -> None:
        """Remembers the call of a constructor."""
        self._constructions[handle] = frame, scope, cls

    def object(self, handle: Expr) -> ExternalObject:
        """The arguments of its constructor become structural."""
        owner, made = self._ev.constants.origin(handle)
        if made not in self._constructions:
            raise Unfit("takes an external object that no declaration constructs")
        if owner not in self._objects:
            frame, scope, cls = self._constructions[made]
            assert cls.parent
            call = _Call(self, frame, scope)
            numbers = [(self._ev.constants.known(x) or x).number for x in call.numbers]
            if None in numbers:
                raise Unfit("takes an external object whose arguments are not known beforehand")
            ending = cls.parent.nested_class("destructor", scope.definition.span).scope
            self._objects[owner] = ExternalObject(
                self._body(cls.name, call), [x or 0.0 for x in numbers], self._destructor(ending)
            )
        return self._objects[owner]

    def _destructor(self, scope: Scope) -> Native:
        if (clause := scope.definition.external) is None:
            raise Unfit("takes an external object whose destructor is not external")
        name = clause.call.function.text if clause.call else scope.definition.name
        sources = self.sources(clause, scope)
        text = "" if sources.include else f"extern void {name}(void *);"
        text += f"{name}((void *)(uintptr_t)modelc_in[0]);"
        return Native(name, self._unit(sources, clause), text, 1, [])

    def _unit(self, sources: Sources, clause: s.External) -> Unit:
        return self._units.setdefault(sources, Unit(sources, clause.span))

    def _body(self, name: str, call: _Call) -> Native:
        if (key := (name, call.sources, call.text, *call.objects)) not in self._bodies:
            unit = self._unit(call.sources, call.clause)
            own = call.text, len(call.numbers), call.types, call.objects
            self._bodies[key] = Native(name, unit, *own)
        return self._bodies[key]

    def sources(self, clause: s.External, scope: Scope) -> Sources:
        def texts(name: str) -> list[str]:
            note = clause.annotation.find(name) if clause.annotation else None
            if not (note and isinstance(note.value, s.Node)):
                return []
            given = scalars(self._ev.value(note.value, self._ev.env(scope)))
            return [self._ev.kinds.expect(_text(self._ev, x), "String").value for x in given]

        def folders(name: str, default: str) -> Iterator[str]:
            home = f"modelica://{scope.cls.name.partition('.')[0]}/Resources/{default}"
            return (os.path.abspath(located(each, scope)) for each in texts(name) or [home])

        homes = folders("LibraryDirectory", "Library")
        homes = (each for home in homes for each in (os.path.join(home, _PLATFORM), home))
        return Sources(
            "\n".join(texts("Include")),
            tuple(folders("IncludeDirectory", "Include")),
            tuple(texts("Library")),
            tuple(filter(os.path.isdir, homes)),
        )


def _text(ev: Context, x: Expr) -> Expr:
    if (known := ev.constants.known(x)) is None:
        raise Unfit("takes a string that is not known beforehand")
    return known


class _Argument(NamedTuple):
    type: str
    text: str


class _Call:
    """The C statements that take numbers from `modelc_in`, call, and fill `modelc_out`."""

    def __init__(self, natives: Natives, frame: Frame, scope: Scope) -> None:
        clause = scope.definition.external
        assert clause
        self._natives, self._frame, self._scope, self.clause = natives, frame, scope, clause
        if clause.language != "C":
            raise Unfit(f"is external {clause.language}, and only C can be called")
        self.sources = natives.sources(clause, scope)
        self.numbers: list[Expr] = []
        self.objects: list[ExternalObject] = []
        self.types: list[str] = []
        self.written: dict[str, Value] = {}
        """The variables that the function sets, in the order of the outputs."""
        self._before: list[str] = []
        self._after: list[str] = []
        name, nodes, result = self._signature()
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise Unfit(f"calls {name}, which is no name in C")
        arguments = [each for node in nodes for each in self._arguments(node)]
        returned = self._variable(result) if result else _Argument("void *", "")
        if not self.sources.include:
            kinds = ", ".join(each.type for each in arguments) or "void"
            self._before.append(f"extern {returned.type[:-1]} {name}({kinds});")
        call = f"{name}({', '.join(each.text for each in arguments)});"
        lines = [*self._before, f"*{returned.text} = {call}" if result else call, *self._after]
        self.text = "\n".join([f"enum {{ modelc_objects = {len(self.numbers)} }};", *lines])

    def _signature(self) -> tuple[str, list[s.Node | str], str | None]:
        """Without an explicit call, the variables go in order, each array with its sizes."""
        clause, frame = self.clause, self._frame
        if clause.call:
            result = clause.result.text if clause.result else None
            return clause.call.function.text, [*clause.call.arguments], result
        outputs = [name for name, each in frame.components.items() if has_prefix(each, "output")]
        single = len(outputs) == 1 and not isinstance(frame.variable(outputs[0]), Array)
        result = outputs[0] if single else None
        return self._scope.definition.name, [n for n in frame.components if n != result], result

    def _arguments(self, node: s.Node | str) -> list[_Argument]:
        frame = self._frame
        if isinstance(node, str):
            sizes = value.shape if isinstance(value := frame.variable(node), Array) else ()
            return [self._named(node), *(_Argument("size_t", str(size)) for size in sizes)]
        whole = isinstance(node, s.Reference) and node.parts == [(node.text, None)] and node.text
        if whole and whole in frame.components:
            return [self._named(whole)]
        value = frame.ev.value(node, frame.env(self._scope))
        if isinstance(node, s.Call) and node.function.text == "size":
            return [_Argument("size_t", str(int(scalar(value).value)))]
        return [self._input(self._type_of_expression(node, value), value)]

    def _type_of_expression(self, node: s.Node, value: Value) -> str:
        """The IR does not tell 2 from 2.0, so a header must say which is meant."""
        first = node.parts[0][0] if isinstance(node, s.Reference) else ""
        if (component := self._frame.components.get(first)) and declared_type(component).primitive:
            if has_prefix(component, "output"):
                raise Unfit("passes only a part of an output")
            return _c_type(component)
        if not isinstance(value, Expr):
            raise Unfit("passes an array or a record that is not one of its variables")
        if (kind := self._frame.ev.kinds.of(value)) != "Real":
            return _C_TYPES.get(kind or "", "int")
        if not self.sources.include and (value.number or 0.0).is_integer():
            raise Unfit("passes a number whose C type no `Include` declares")
        return "double"

    def _named(self, name: str) -> _Argument:
        component = self._frame.components[name]
        if has_prefix(component, "output"):
            return self._variable(name)
        value = self._frame.variable(name)
        return self._input(_c_type(component), value)

    def _input(self, kind: str, value: Value) -> _Argument:
        texts = [self._scalar(kind, x) for x in scalars(value)]
        if not isinstance(value, Array):
            return _Argument(kind, texts[0])
        name = f"modelc_{len(self._before)}_"
        self._before.append(f"{kind} {name}[] = {{{', '.join(texts) or 0}}};")
        return _Argument(f"{kind} *", name)

    def _scalar(self, kind: str, x: Expr) -> str:
        if kind == _ADDRESS:
            self.objects.append(self._natives.object(x))
            return f"(void *)(uintptr_t)modelc_in[modelc_objects + {len(self.objects) - 1}]"
        if kind == _C_TYPES["String"]:
            return (
                '"' + "".join(f"\\{c:03o}" for c in _text(self._frame.ev, x).value.encode()) + '"'
            )
        self.numbers.append(x)
        return f"({kind})modelc_in[{len(self.numbers) - 1}]"

    def _variable(self, name: str) -> _Argument:
        """One that the function sets. It starts with its default value."""
        if name not in self._frame.components or name in self.written:
            raise Unfit(f"sets {name}, which is not one of its variables or is set twice")
        component, value = self._frame.components[name], self._frame.variable(name)
        if (kind := _c_type(component)) == _C_TYPES["String"]:
            raise Unfit("gives a string, which is not supported")
        self.written[name], count = value, len(first := scalars(value))
        texts = [self._scalar(kind, x) for x in first] if component.modifier().binding else []
        own = f"modelc_{len(self._before)}_"
        self._before.append(f"{kind} {own}[{count} + 1] = {{{', '.join(texts) or 0}}};")
        primitive = declared_type(component).primitive
        form = (
            "(uintptr_t){}" if kind == _ADDRESS else "{} != 0" if primitive == "Boolean" else "{}"
        )
        target, source = f"modelc_out[{len(self.types)} + k]", form.format(f"{own}[k]")
        self._after.append(f"for (int k = 0; k < {count}; k++) {target} = {source};")
        self.types += [primitive if primitive in ("Real", "Boolean") else "Integer"] * count
        return _Argument(f"{kind} *", own)


def _c_type(component: Component) -> str:
    kind = declared_type(component)
    if not kind.primitive:
        raise Unfit("passes a record, which is not supported")
    return _ADDRESS if is_handle(component) else _C_TYPES.get(kind.primitive, "int")


def is_impure(cls: Class) -> bool:
    own = [scope.definition for scope in cls.scope.instance.scopes]
    notes = (each.annotation.find("__ModelicaAssociation_Impure") for each in own)
    marked = (isinstance(n.value, s.Literal) and n.value.value is build.TRUE for n in notes if n)
    return any("impure" in each.prefixes for each in own) or any(marked)


def is_handle(component: Component) -> bool:
    kind = declared_type(component)
    return kind.primitive == "Real" and kind.cls.parent is not None
