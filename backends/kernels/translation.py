"""Translates a module of kernels into LLVM's language, and has LLVM compile that.

A kernel has numbers, arrays of one dimension and records, with `if`, `while` and `for` over a
`range`. It may call the functions of its module and some of NumPy's, and read its constants.
`a[k:]` is the rest of an array, and `a[k : k + 4]` is four reals that are computed with at once.
`//` needs operands that are not negative. Anything else is refused.
"""

import ast
import itertools
import struct
from typing import NamedTuple

from modelc.backends.kernels.records import Known

_INT, _REAL, _TRUTH, _FOUR = "i64", "double", "i1", "<4 x double>"
_ARRAYS = {"Reals": _REAL, "Longs": _INT, "Ints": "i32", "Bytes": "i8"}
_PLAIN = {"int": _INT, "float": _REAL, "Four": _FOUR, "None": "void"}
_ARITHMETIC: dict[type, tuple[str, str]] = {
    ast.Add: ("add", "fadd contract"),
    ast.Sub: ("sub", "fsub contract"),
    ast.Mult: ("mul", "fmul contract"),
    ast.Div: ("", "fdiv"),
    ast.FloorDiv: ("udiv", ""),
    ast.BitAnd: ("and", ""),
    ast.BitOr: ("or", ""),
}
_TESTS: dict[type, tuple[str, str]] = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}
_MATHEMATICS = {
    **{name: name for name in ("sin", "cos", "tan", "tanh", "exp", "log")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    **{name: f"llvm.{name}.f64" for name in ("sqrt", "floor", "fabs")},
    "power": "pow",
}


class _Value(NamedTuple):
    kind: str
    """One of LLVM's types, or the name of an array's or a record's."""
    text: str

    def __str__(self) -> str:
        return f"{_stored(self.kind)} {self.text}"


def _stored(kind: str) -> str:
    return "ptr" if kind[0].isupper() else kind


def _kind(annotation: ast.expr | None) -> str:
    name = ast.unparse(annotation) if annotation else ""
    return _PLAIN.get(name, name)


def _number(value: float) -> _Value:
    if isinstance(value, float):
        return _Value(_REAL, "0x" + struct.pack(">d", value).hex())
    return _Value(_TRUTH if isinstance(value, bool) else _INT, str(int(value)))


class _Module:
    def __init__(self, source: str, known: Known) -> None:
        body, self.numbers = ast.parse(source).body, known.numbers
        self.functions = {each.name: each for each in body if isinstance(each, ast.FunctionDef)}
        self.records = {
            name: {field: _PLAIN.get(kind, kind) for field, kind in fields.items()}
            for name, fields in known.records.items()
        }
        self.declarations: dict[str, None] = {}

    def text(self) -> str:
        definitions = [_Function(self, each).text for each in self.functions.values()]
        return "\n".join([*self.declarations, *definitions])


class _Function:
    def __init__(self, module: _Module, node: ast.FunctionDef) -> None:
        self._module, self._count, self._result = module, itertools.count(), _kind(node.returns)
        self._lines: list[str] = []
        self._variables: dict[str, str] = {}
        self._loops: list[tuple[str, str]] = []
        arguments = [_Value(_kind(a.annotation), f"%given.{a.arg}") for a in node.args.args]
        for each, value in zip(node.args.args, arguments, strict=True):
            self._assign(ast.Name(each.arg), value)
        self._block(node.body)
        linkage = "" if node.decorator_list else "internal"
        self.text = "\n".join(
            [
                f"define {linkage} {self._result} @{node.name}({', '.join(map(str, arguments))})",
                "nounwind {",
                *(f"%{name} = alloca {_stored(kind)}" for name, kind in self._variables.items()),
                *self._lines,
                "ret void }" if self._result == "void" else "unreachable }",
            ]
        )

    def _emit(self, kind: str, instruction: str) -> _Value:
        self._lines.append(f"%t.{(number := next(self._count))} = {instruction}")
        return _Value(kind, f"%t.{number}")

    def _labels(self, count: int) -> list[str]:
        return [f"at.{next(self._count)}" for _ in range(count)]

    def _go(self, target: str, then: str) -> None:
        """Ends a block with a jump, and begins another."""
        self._lines += [f"br label %{target}", f"{then}:"]

    def _branch(self, test: ast.expr, yes: str, no: str, then: str) -> None:
        if isinstance(test, ast.BoolOp):
            for each in test.values[:-1]:
                (further,) = self._labels(1)
                ways = (further, no) if isinstance(test.op, ast.And) else (yes, further)
                self._branch(each, *ways, further)
            self._branch(test.values[-1], yes, no, then)
        else:
            truth = self._as(_TRUTH, self._value(test))
            self._lines += [f"br {truth}, label %{yes}, label %{no}", f"{then}:"]

    def _block(self, statements: list[ast.stmt]) -> None:
        for each in statements:
            self._statement(each)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(ast.Constant()):
                pass
            case ast.Expr(ast.Call() as call):
                self._value(call)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, found in zip(targets, [*map(self._value, values)], strict=True):
                    self._assign(target, found)
            case ast.Assign(targets, value):
                found = self._value(value)
                for target in targets:
                    self._assign(target, found)
            case ast.AugAssign(place, operator, value):
                self._assign(place, self._value(ast.BinOp(place, operator, value)))
            case ast.If(test, body, otherwise):
                yes, no, end = self._labels(3)
                self._branch(test, yes, no, yes)
                self._block(body)
                self._go(end, no)
                self._block(otherwise)
                self._go(end, end)
            case ast.While(test, body, []):
                self._loop(test, body)
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), limits), body, []):
                self._counted(name, limits, body)
            case ast.Break() | ast.Continue():
                self._go(self._loops[-1][isinstance(node, ast.Break)], *self._labels(1))
            case ast.Return(ast.expr() as value):
                self._lines.append(f"ret {self._as(self._result, self._value(value))}")
                self._lines.append(f"{self._labels(1)[0]}:")
            case _:
                raise _refusal(node)

    def _counted(self, name: str, limits: list[ast.expr], body: list[ast.stmt]) -> None:
        first, last = limits[:2] if len(limits) > 1 else (ast.Constant(0), limits[0])
        step = limits[2] if len(limits) > 2 else ast.Constant(1)
        counter, end = (ast.Name(f"{label}.count") for label in self._labels(2))
        self._assign(counter, self._value(first))
        self._assign(end, self._value(last))
        test = ast.Compare(
            counter, [ast.Gt() if isinstance(step, ast.UnaryOp) else ast.Lt()], [end]
        )
        advance = [ast.Assign([ast.Name(name)], counter), ast.AugAssign(counter, ast.Add(), step)]
        self._loop(test, [*advance, *body])

    def _loop(self, test: ast.expr, body: list[ast.stmt]) -> None:
        head, inside, end = self._labels(3)
        self._go(head, head)
        self._branch(test, inside, end, inside)
        self._loops.append((head, end))
        self._block(body)
        self._loops.pop()
        self._go(head, end)

    def _assign(self, target: ast.expr, value: _Value) -> None:
        if isinstance(target, ast.Name):
            kind, place = self._variables.setdefault(target.id, value.kind), f"%{target.id}"
        else:
            kind, place = self._element(target)
        self._lines.append(f"store {self._as(kind, value)}, ptr {place}{_alignment(kind)}")

    def _element(self, node: ast.expr) -> _Value:
        """Its type and its address."""
        if not isinstance(node, ast.Subscript):
            raise _refusal(node)
        array = self._value(node.value)
        match node.slice:
            case ast.Slice(ast.expr() as first, None, None):
                kind, index = array.kind, first
            case ast.Slice(
                ast.expr() as first, ast.BinOp(same, ast.Add(), ast.Constant(4)), None
            ) if ast.dump(first) == ast.dump(same) and array.kind == "Reals":
                kind, index = _FOUR, first
            case index:
                kind = _ARRAYS[array.kind]
        offset = self._as(_INT, self._value(index))
        return self._emit(kind, f"getelementptr {_ARRAYS[array.kind]}, {array}, {offset}")

    def _value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(int() | float() as number):
                return _number(number)
            case ast.Name(name) if name in self._variables:
                kind = self._variables[name]
                return self._emit(kind, f"load {_stored(kind)}, ptr %{name}")
            case ast.Name(name) if name in self._module.numbers:
                return _number(self._module.numbers[name])
            case ast.Attribute(owner, name):
                record = self._value(owner)
                fields = self._module.records[record.kind]
                word = self._emit(
                    "Longs", f"getelementptr i64, {record}, i64 {[*fields].index(name)}"
                )
                kind = fields[name]
                return self._emit(kind, f"load {_stored(kind)}, {word}, !invariant.load !{{}}")
            case ast.Subscript():
                kind, place = element = self._element(node)
                if kind in _ARRAYS:
                    return element
                found = self._emit(kind, f"load {kind}, ptr {place}{_alignment(kind)}")
                widening = {"i32": "sext", "i8": "zext"}.get(kind)
                return self._emit(_INT, f"{widening} {found} to i64") if widening else found
            case ast.UnaryOp(ast.USub(), operand):
                return self._value(ast.BinOp(ast.Constant(-1), ast.Mult(), operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(_TRUTH, f"xor {self._as(_TRUTH, self._value(operand))}, true")
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                a, b = self._alike(self._value(left), self._value(right))
                if name := _ARITHMETIC[type(operator)][a.kind != _INT]:
                    return self._emit(a.kind, f"{name} {a}, {b.text}")
            case ast.Compare(left, [test], [right]) if type(test) in _TESTS:
                return self._compared(type(test), self._value(left), self._value(right))
            case ast.IfExp(condition, body, otherwise):
                result = ast.Name(f"{self._labels(1)[0]}.value")
                branches = ([ast.Assign([result], each)] for each in (body, otherwise))
                self._statement(ast.If(condition, *branches))  # type: ignore[arg-type]
                return self._value(result)
            case ast.Call(callee, arguments, []):
                if found_value := self._call(ast.unparse(callee), [*map(self._value, arguments)]):
                    return found_value
        raise _refusal(node)

    def _compared(self, test: type, left: _Value, right: _Value) -> _Value:
        a, b = self._alike(left, right)
        real = a.kind != _INT
        return self._emit(_TRUTH, f"{'if'[real]}cmp {_TESTS[test][real]} {a}, {b.text}")

    def _call(self, name: str, values: list[_Value]) -> _Value | None:
        if callee := self._module.functions.get(name):
            pairs = zip(callee.args.args, values, strict=True)
            given = ", ".join(str(self._as(_kind(a.annotation), value)) for a, value in pairs)
            if (result := _kind(callee.returns)) != "void":
                return self._emit(result, f"call {result} @{name}({given})")
            self._lines.append(f"call void @{name}({given})")
            return _Value(result, "")
        if name in ("min", "max"):
            a, b = self._alike(*values)
            beyond = self._compared(ast.Lt if name == "min" else ast.Gt, b, a)
            return self._emit(a.kind, f"select {beyond}, {b}, {a}")
        if name in ("int", "float"):
            return self._as(_PLAIN[name], *values)
        if name == "np.sum":
            parts = [self._emit(_REAL, f"extractelement {values[0]}, i32 {k}") for k in range(4)]
            low, high = (self._emit(_REAL, f"fadd {parts[k]}, {parts[k + 2].text}") for k in (0, 1))
            return self._emit(_REAL, f"fadd {low}, {high.text}")
        if name == "np.zeros" and values == [_number(4)]:
            return _Value(_FOUR, "zeroinitializer")
        if not (symbol := _MATHEMATICS.get(name.removeprefix("np."))):
            return None
        types = ", ".join([_REAL] * len(values))
        self._module.declarations[f"declare double @{symbol}({types})"] = None
        given = ", ".join(str(self._as(_REAL, each)) for each in values)
        return self._emit(_REAL, f"call double @{symbol}({given})")

    def _alike(self, a: _Value, b: _Value) -> tuple[_Value, _Value]:
        kind = next((k for k in (_FOUR, _REAL) if k in (a.kind, b.kind)), _INT)
        return self._as(kind, a), self._as(kind, b)

    def _as(self, kind: str, value: _Value) -> _Value:
        """Nothing but a store in a narrow array loses anything."""
        if value.kind == kind:
            return value
        if kind == _FOUR:
            one = self._emit(kind, f"insertelement {kind} poison, {self._as(_REAL, value)}, i32 0")
            return self._emit(
                kind, f"shufflevector {one}, {kind} poison, <4 x i32> zeroinitializer"
            )
        if kind == _TRUTH:
            return self._compared(ast.NotEq, value, _number(0))
        conversions = {
            (_INT, _REAL): "sitofp",
            (_INT, "i32"): "trunc",
            (_TRUTH, _INT): "zext",
            (_TRUTH, _REAL): "uitofp",
        }
        if (value.kind, kind) not in conversions:
            raise TypeError(f"a kernel uses {value.kind} as {kind}, after {self._lines[-3:]}")
        return self._emit(kind, f"{conversions[value.kind, kind]} {value} to {kind}")


def _alignment(kind: str) -> str:
    return ", align 8" * (kind == _FOUR)


def _refusal(node: ast.AST) -> SyntaxError:
    return SyntaxError(f"a kernel cannot have `{ast.unparse(node)}`")


def object_code(source: str, known: Known, processor: str) -> bytes:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        processor, opt=2, reloc="pic", codemodel="small", jit=True
    )
    module = llvm.parse_assembly(_Module(source, known).text())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))
