"""How large a model may be. Each limit is far above real use, and stops a runaway early."""

from modelc.ir.diagnostics import InputError, Span

BRACKET_DEPTH = 1_000
"""Parentheses, brackets and braces inside one another."""
CLASS_DEPTH = 200
"""Classes inside classes, components inside components, and base classes of base classes."""
CALL_DEPTH = 200
RECURSION_DEPTH, RECURSIVE_CALLS = 50, 100_000
"""Of a recursion whose end depends on variables: its levels, and the calls that it could make."""
NESTED_CALLS = 50_000
"""Different calls that one call leads to."""
BASE_CLASSES = 10_000
"""Of one class, along all paths."""
ARRAY_SIZE = 1_000_000
COMPONENTS = 1_000_000
"""Scalars and structured components in one model."""
DEEP_LEVEL, DEEP_COMPONENTS = 16, 20_000
"""Many components far down mean a recursion that branches."""
ITERATIONS = 1_000_000
"""Of one nest of for-loops or comprehensions."""
WHILE_ITERATIONS = 100_000
UNDECIDED_ITERATIONS = 256
"""Of a while-loop whose end depends on variables. A longer one is not inlined."""
WORK = 20_000_000
"""Loop iterations, calls and computed array elements in one model."""
STRING_LENGTH = 1_000_000
PYTHON_FRAMES = 12_000
"""Stops whatever nesting the other limits let through."""


def check(count: float, limit: int, what: str, span: Span | None = None) -> None:
    if count > limit:
        raise InputError.at(span, "limit", f"more than {limit:,} {what}, which is the limit")
