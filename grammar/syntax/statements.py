"""What the statements of an algorithm hold, as they are written."""

from collections.abc import Iterator, Sequence

from modelc.grammar.syntax import tree as s


def nested(statements: Sequence[s.Node]) -> Iterator[s.Node]:
    for node in statements:
        yield node
        if isinstance(node, s.If):
            for body in (*(body for _, body in node.clauses), node.otherwise):
                yield from nested(body)
        elif isinstance(node, s.For | s.While):
            yield from nested(node.body)


def assigned_in(statements: Sequence[s.Node]) -> Iterator[str]:
    for node in nested(statements):
        match node:
            case s.Equality(_, s.Outputs(_, targets)):
                yield from (t.parts[0][0] for t in targets if isinstance(t, s.Reference))
            case s.Equality(_, s.Reference() as target):
                yield target.parts[0][0]
