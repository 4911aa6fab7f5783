"""Block-lower-triangular ordering."""

import heapq
from collections.abc import Sequence

from scipy.sparse.csgraph import connected_components

from modelc.passes.graph.matching.maximum import UNMATCHED, Pattern, inverse, to_sparse


def block_triangular(rows: Pattern, columns: int, column_of: Sequence[int]) -> list[list[int]]:
    """The matched rows in irreducible blocks, each after the blocks whose columns it uses.

    Unmatched columns count as known. For a perfect matching the blocks do not depend on which
    one it is; their order is not unique, and follows the rows' order where it is free.
    """
    if not rows:
        return []
    row_of = inverse(column_of, columns)
    uses = [[row_of[c] for c in row if row_of[c] != UNMATCHED] for row in rows]
    label = connected_components(to_sparse(uses, len(rows)), connection="strong")[1].tolist()
    members: dict[int, list[int]] = {}
    users: dict[int, list[int]] = {}
    waiting = [0] * len(rows)
    for row, used in enumerate(uses):
        if column_of[row] == UNMATCHED:
            continue
        members.setdefault(label[row], []).append(row)
        for other in used:
            if label[other] != label[row]:
                users.setdefault(label[other], []).append(label[row])
                waiting[label[row]] += 1
    ready = [block[0] for key, block in members.items() if not waiting[key]]
    blocks = []
    while ready:
        key = label[heapq.heappop(ready)]
        blocks.append(members[key])
        for user in users.get(key, ()):
            waiting[user] -= 1
            if not waiting[user]:
                heapq.heappush(ready, members[user][0])
    return blocks
