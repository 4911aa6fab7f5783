import random
from pathlib import Path

import networkx as nx
import pytest

from modelc import SingularError, analyze
from modelc.grammar.load import load_model
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.maximum import UNMATCHED, augment, maximum_matching
from modelc.passes.structure.blocks import sort_blocks


def test_the_blocks_and_their_linearity_are_those_of_the_papers_matrix_5(pitfall):
    model = load_model(pitfall("illustrative.mop"))
    blocks = sort_blocks(model.equations, model.unknowns)
    names = [sorted(s.label for s in block.variables) for block in blocks]
    assert names == [["y5"], ["y4"], ["y1", "y2", "y3"], ["der(x)"]]
    assert [block.linear for block in blocks] == [False, True, False, True]
    assert [sorted(s.name for s in row) for row in blocks[2].nonlinear] == [
        [],
        ["y1", "y2"],
        ["y3"],
    ]


def test_a_singular_model_is_explained_at_its_lines(pitfall):
    model = load_model(pitfall("mixed.mo"))
    with pytest.raises(
        SingularError, match=r"(?s)2 equations for only a.*only 1 equation for b and c"
    ) as caught:
        sort_blocks(model.equations, model.unknowns, model)
    notes = [(d.code, d.span.line) for d in caught.value.diagnostics if d.severity == "note"]
    assert notes == [("overdetermined", 6), ("overdetermined", 7), ("underdetermined", 8)]


@pytest.mark.parametrize("seed", range(20))
def test_blocks_of_a_permuted_pattern_are_its_strong_components_in_order(seed):
    draw, size = random.Random(seed), 15
    edges = {(k, k) for k in range(size)} | {
        (draw.randrange(size), draw.randrange(size)) for _ in range(20)
    }
    shuffled = draw.sample(range(size), size)
    rows = [[shuffled[c] for r, c in sorted(edges) if r == row] for row in range(size)]
    matching = maximum_matching(rows, size)
    blocks = block_triangular(rows, size, matching)
    assert set(map(frozenset, blocks)) == set(
        map(frozenset, nx.strongly_connected_components(nx.DiGraph(edges)))
    )
    known = set()
    for block in blocks:
        known.update(matching[row] for row in block)
        assert all(known.issuperset(rows[row]) for row in block)


def test_augmenting_keeps_earlier_rows_matched():
    rows, column_of, row_of = [[0, 1], [0], [1]], [UNMATCHED] * 3, [UNMATCHED] * 2
    assert [augment(rows, row, column_of, row_of) for row in range(3)] == [True, True, False]
    assert column_of == [1, 0, UNMATCHED]


def test_a_long_chain_of_stages_is_matched():
    """SciPy's bipartite matching would not end on this pattern."""
    column = Path(__file__).parents[3] / "testmodels" / "column.mop"
    assert analyze(column, parameters={"trays": 40}).dae["states"] > 40
