"""A chordal extension of a graph, so that one large semidefinite matrix becomes many small ones."""

import heapq

import numpy as np

from ccopf_dsl.arrays import Ints
from ccopf_dsl.formulate.relaxation.cones import NoRelaxation

# Each clique adds a dense block to the solver's matrix. This many entries in all take about 1 GB.
_MOST_ENTRIES = 20_000_000


def cliques(first: Ints, second: Ints) -> list[Ints]:
    """The maximal cliques of a chordal extension, found by minimum-degree elimination.

    There is one array for each size of clique, with the nodes of one clique in each row.
    """
    neighbours: dict[int, set[int]] = {}
    for a, b in zip(first.tolist(), second.tolist(), strict=True):
        neighbours.setdefault(a, set()).add(b)
        neighbours.setdefault(b, set()).add(a)
    queue = sorted((len(around), node) for node, around in neighbours.items())
    found: dict[int, list[list[int]]] = {}
    inside: dict[int, list[set[int]]] = {node: [] for node in neighbours}
    entries = 0
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        around = neighbours.pop(node)
        for other in around:
            neighbours[other] |= around
            neighbours[other] -= {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
        if any(around <= clique for clique in inside.pop(node)):
            continue
        for other in around:
            inside[other].append(around)
        size = degree + 1
        found.setdefault(size, []).append(sorted([node, *around]))
        entries += (size * (2 * size + 1)) ** 2
        if entries > _MOST_ENTRIES:
            raise NoRelaxation("the study is too large for it; use soc")
    return [np.array(group) for group in found.values()]
