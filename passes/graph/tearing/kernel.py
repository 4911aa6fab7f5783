"""Splits a tearing problem into the independent parts that no rule can shrink further."""

from scipy.sparse.csgraph import connected_components

from modelc.passes.graph.matching.maximum import to_sparse
from modelc.passes.graph.tearing.bipartite import TearingGraph

_MOST_ROUNDS = 8
_RIVALS_PER_ENTRY = 16


def kernels(graph: TearingGraph) -> list[TearingGraph]:
    """Shrink the graph in place. Its `torn`, with an optimal tearing of each part, is optimal."""
    graph.shrink()
    for _ in range(_MOST_ROUNDS):
        forbid_dominated(graph)
        graph.shrink()
        _cut_entries_on_no_cycle(graph)
        if not graph.shrink():
            break
    return graph.components()


def forbid_dominated(graph: TearingGraph) -> None:
    """A row is not needed for a column that a row within it also solves; likewise for columns."""
    edges, choices = graph.edges, graph.choices
    for v, near in edges.items():
        if not choices[v]:
            continue
        rivals = min([edges[u] for u in near], key=len)
        if len(rivals) > _RIVALS_PER_ENTRY * len(near):
            continue
        for rival in rivals:
            if rival != v and choices[rival] and near.keys() <= edges[rival].keys():
                for u, allowed in near.items():
                    if allowed:
                        graph.forbid(rival, u)


def _cut_entries_on_no_cycle(graph: TearingGraph) -> None:
    """Columns feed all their rows, and rows feed the columns that they may be solved for."""
    edges = graph.edges
    if sum(graph.choices.values()) == 2 * graph.entries:
        return
    place = {v: k for k, v in enumerate(edges)}
    feeds = [[place[u] for u, s in near.items() if s or v >= 0] for v, near in edges.items()]
    label = connected_components(to_sparse(feeds, len(feeds)), connection="strong")[1].tolist()
    for c in graph.columns:
        for r in [r for r in edges[c] if label[place[r]] != label[place[c]]]:
            del edges[c][r], edges[r][c]
            graph.pending += (c, r)
