import random

import networkx as nx

from modelc.passes.graph.matching import maximum
from modelc.passes.graph.matching.maximum import UNMATCHED, maximum_matching


def test_a_small_matching_is_maximum_and_the_same_by_either_method():
    draw, greedy = random.Random(0), 0
    for _ in range(300):
        columns = draw.randint(1, 7)
        sizes = [draw.randint(0, min(columns, 3)) for _ in range(draw.randint(1, 7))]
        rows = [draw.sample(range(columns), size) for size in sizes]
        found = maximum_matching(rows, columns)
        graph = nx.Graph((k, ~column) for k, row in enumerate(rows) for column in row)
        assert len(set(found) - {UNMATCHED}) == len(nx.max_weight_matching(graph))
        assert found == maximum._as_flow(rows, columns)
        greedy += maximum._greedily(rows) is not None
    assert 0 < greedy < 300
