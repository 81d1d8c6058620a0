"""Places the buses of a network on a page, so that distance there follows the number of branches between them.

Pivot MDS (Brandes and Pich, 2006) gives the outline, and sparse stress majorisation (Ortmann, Klimenta
and Brandes, 2016) untangles it. Positions are complex numbers.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ccopf_dsl.arrays import Complexes, Floats, Ints, Sparse

_PIVOTS = 60
_MOST_ROUNDS = 300
# Terms × rounds, which keeps a large network to a fraction of a second.
_WORK = 8_000_000
# Past this many branches at a bus, the pairs among its neighbours are too many to keep apart.
_HUB = 30


def layout(size: int, f: Ints, t: Ints) -> Complexes:
    """A position for each of `size` buses, given the ends of the branches. The same on every run."""
    if size < 3:
        return np.arange(size, dtype=complex)
    graph = _connected(size, f, t)
    pivots, distance = _pivots(graph)
    # Twins, such as two leaves of one bus, would otherwise start on one spot and never part.
    nudge = 0.1 * np.exp(2j * np.pi * 0.618034 * np.arange(size))
    return _landscape(_relaxed(_outline(pivots, distance) + nudge, *_terms(graph, pivots, distance)))


def spaced(z: Complexes, width: float, height: float) -> Complexes:
    """A few positions in the unit square, pushed apart until labels of this size do not overlap."""
    for _ in range(40):
        step = z[:, None] - z
        room = np.hypot(step.real / width, step.imag / height)
        z = z + (step * np.maximum(1 / (room + 1e-9) - 1, 0)).sum(axis=1) / 3
        z = np.clip(z.real, 0, 1) + 1j * np.clip(z.imag, 0, 1)
    return z


def _connected(size: int, f: Ints, t: Ints) -> Sparse:
    """The adjacency matrix, with each island tied to the rim of the largest."""
    graph = _adjacency(size, f, t)
    _, first, counts = np.unique(csgraph.connected_components(graph)[1], return_index=True, return_counts=True)
    rim = csgraph.breadth_first_order(graph, first[counts.argmax()], return_predecessors=False)[::-1]
    others = np.delete(first, counts.argmax())
    return _adjacency(size, np.r_[f, others], np.r_[t, np.resize(rim, len(others))])


def _adjacency(size: int, f: Ints, t: Ints) -> Sparse:
    ends = np.r_[f, t].astype(np.int32), np.r_[t, f].astype(np.int32)
    return sparse.csr_array((np.ones(2 * len(f)), ends), shape=(size, size)).sign()


def _pivots(graph: Sparse) -> tuple[Ints, Floats]:
    """Buses spread evenly over the network, and each one's distance to every bus."""
    pivots, rows = [], []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        pivots.append(int(nearest.argmax()))
        rows.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.array(rows)


def _outline(pivots: Ints, distance: Floats) -> Complexes:
    centred = distance**2 - (distance**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(centred @ centred.T)
    axes = vectors[:, [-1, -2]].T @ centred / np.maximum(values[[-1, -2], None], 1e-9) ** 0.25
    # An eigenvector's sign is the library's choice; a picture should not flip with it.
    x, y = axes * np.where(axes[:, :1] > 0, -1, 1)
    z = x + 1j * y
    return z * distance.sum() / abs(z[pivots, None] - z).sum()


def _terms(graph: Sparse, pivots: Ints, distance: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Each bus, another that it keeps its distance from, that distance, and the term's weight."""
    modest = sparse.diags_array((graph.sum(axis=0) <= _HUB).astype(float))
    near = (graph + (graph @ modest @ graph).sign() / 2).tocoo()
    i, j, hops = near.row, near.col, np.where(near.data >= 1, 1.0, 2.0)
    pivot, bus = np.nonzero(distance > 2)
    far = distance[pivot, bus]
    # A pivot stands in for the buses around it, but for fewer of them when it is close.
    region = np.minimum(np.bincount(distance.argmin(axis=0), minlength=len(pivots))[pivot], far**2 / 4)
    apart = i != j
    return (
        np.r_[i[apart], bus],
        np.r_[j[apart], pivots[pivot]],
        np.r_[hops[apart], far],
        np.r_[1 / hops[apart] ** 2, region / far**2],
    )


def _relaxed(z: Complexes, i: Ints, j: Ints, length: Floats, weight: Floats) -> Complexes:
    share = weight / np.bincount(i, weight)[i]
    mean = sparse.csr_array((share, (i, np.arange(len(i)))), shape=(len(z), len(i)))
    for _ in range(min(_WORK // len(i), _MOST_ROUNDS)):
        other = z[j]
        step = z[i] - other
        z = 0.1 * z + 0.9 * (mean @ (other + step * (length / (abs(step) + 1e-9))))
    return z


def _landscape(z: Complexes) -> Complexes:
    z = z - z.mean()
    return z * np.exp(-0.5j * np.angle((z**2).sum()))
