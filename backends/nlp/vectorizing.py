"""Replays the instructions of an SX function on MX vectors, with an entry for each point."""

import re
from collections.abc import Sequence
from functools import cached_property

import casadi as ca

from modelc.backends.numerics import bodies, lookups

_LINE = re.compile(r"^(?:@(\d+) = \(@(\d+)([-+*/])@(\d+)\)|[@o\[].*);$", re.MULTILINE)
_CALLS = lookups.CALL_NAME, bodies.CALL_NAME
_DERIVATIVE = re.compile(rf"((fwd|adj)\d+_|jac_)+(wrap_)?{lookups.CALL_NAME}")
_SIGNS = {"+": ca.OP_ADD, "-": ca.OP_SUB, "*": ca.OP_MUL, "/": ca.OP_DIV}


def vectorized(function: ca.Function, tables: Sequence[ca.MX], count: int) -> list[ca.MX]:
    """The tables have a column for each point, or one that all share. Those stay scalars."""
    replay = _Replay(function, tables)
    values, registers, made, binary = replay.values, replay.registers, replay.made, ca.MX.binary
    for step, (result, left, sign, right) in enumerate(_listing(function)):
        if not sign:
            replay.perform(step)
            continue
        a, b = registers[left], registers[right]
        key = (sign, b, a) if b < a and sign in "+*" else (sign, a, b)
        if key not in made:
            made[key] = len(values)
            values.append(binary(_SIGNS[sign], values[a], values[b]))
        registers[result] = made[key]
    return [_table(rows, count) for rows in replay.outputs]


def _listing(function: ca.Function) -> list[tuple[str, ...]]:
    """The parts of each arithmetic instruction. Reading them as text takes a third of the time."""
    found, count = _LINE.findall(function.str(True)), function.n_instructions()
    return found if len(found) == count else count * [("", "", "", "")]


class _Replay:
    """A value is known by its place in `values`."""

    def __init__(self, function: ca.Function, tables: Sequence[ca.MX]) -> None:
        self._function = function
        self.values: list[ca.MX] = []
        self._inputs = []
        for table in tables:
            self._inputs.append(len(self.values))
            self.values += ca.horzsplit(table.T) if table.numel() else []
        self.outputs = [[None] * function.nnz_out(k) for k in range(function.n_out())]
        self.registers: dict[str, int] = {}
        self.made: dict[tuple[object, ...], int] = {}
        """By operation and arguments. Differentiation repeats about a sixth of them."""

    def perform(self, step: int) -> None:
        function, values, registers = self._function, self.values, self.registers
        operation, sources = function.instruction_id(step), function.instruction_input(step)
        targets = function.instruction_output(step)
        if operation == ca.OP_OUTPUT:
            self.outputs[targets[0]][targets[1]] = values[registers[str(sources[0])]]
        elif operation == ca.OP_INPUT:
            registers[str(targets[0])] = self._inputs[sources[0]] + sources[1]
        elif operation == ca.OP_CONST:
            registers[str(targets[0])] = self._constant(function.instruction_constant(step))
        elif operation == ca.OP_CALL:
            arguments = [values[registers[str(k)]] for k in sources]
            registers.update((str(k), place) for place, k in enumerate(targets, len(values)))
            values += _called(self._nodes[step].which_function(), arguments, len(targets))
        else:
            registers[str(targets[0])] = self._result(
                operation, [registers[str(k)] for k in sources]
            )

    def _constant(self, number: float) -> int:
        if (key := (number,)) not in self.made:
            self.made[key] = len(self.values)
            self.values.append(ca.MX(number))
        return self.made[key]

    def _result(self, operation: int, arguments: list[int]) -> int:
        if (key := (operation, *arguments)) not in self.made:
            self.made[key] = len(self.values)
            build = ca.MX.unary if len(arguments) == 1 else ca.MX.binary
            self.values.append(build(operation, *[self.values[k] for k in arguments]))
        return self.made[key]

    @cached_property
    def _nodes(self) -> list[ca.SX]:
        return list(self._function.instructions_sx().nonzeros())


def _called(function: ca.Function, arguments: list[ca.MX], outputs: int) -> list[ca.MX]:
    """A routine or a table. A table stands behind a `floor`, so its derivative is zero."""
    if _DERIVATIVE.fullmatch(function.name()):
        return [ca.MX(0)] * outputs
    if function.name() not in _CALLS:
        raise NotImplementedError(f"a call of {function.name()} cannot be vectorized")
    count = max(each.numel() for each in arguments)
    return list(ca.horzsplit(function.map(count)(_table(arguments, count)).T))


def _table(rows: list[ca.MX], count: int) -> ca.MX:
    """A row may be a scalar, or sparse where CasADi has found it to be zero."""
    if not rows:
        return ca.MX(0, count)
    column = ca.Sparsity.dense(count, 1)
    full = (row if row.nnz() == count else ca.MX(column, ca.densify(row)) for row in rows)
    return ca.hcat(list(full)).T
