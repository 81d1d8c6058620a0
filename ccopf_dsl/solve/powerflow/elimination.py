"""The order in which buses are eliminated from a Jacobian, and the pattern of the factors that follows from it."""

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.branches import Ends
from ccopf_dsl.kernels import Struct, call

_PATHS_AT_ONCE, _LONGEST_PATH = 128, 8


class Elimination:
    """`bus` is the bus at each place in the order, and `place` the reverse. `struct` is the kernels' Pattern."""

    def __init__(self, grid: Grid, ends: Ends) -> None:
        size, afar = grid.size, grid.regulated_bus != grid.unit_bus
        plant, target = grid.unit_bus[afar], grid.regulated_bus[afar]
        pairs = np.r_[ends.near, plant, target], np.r_[ends.far, target, plant]
        graph = sparse.csc_array((-np.ones(len(pairs[0])), pairs), shape=(size, size))
        order = qdldl.Solver((graph + (len(pairs[0]) + 1) * sparse.eye_array(size)).tocsc()).factors()[2]
        self.bus: Ints = np.argsort(_targets_last(grid, np.argsort(order), plant, target), kind="stable")
        self.place = np.argsort(self.bus)
        keys, each = _filled(size, self.place[pairs[0]], self.place[pairs[1]]), np.arange(size + 1)
        column, below = np.divmod(keys, size)
        by_row = np.argsort(below, kind="stable")
        by_near = np.argsort(self.place[ends.near], kind="stable")
        near, far = self.place[ends.near[by_near]], self.place[ends.far[by_near]]
        entry = np.searchsorted(keys, np.minimum(near, far) * size + np.maximum(near, far))
        arrays = {
            "bus": self.bus,
            "place": self.place,
            "first_end": np.searchsorted(near, each),
            "far": far,
            "position": np.argsort(by_near),
            "block": np.where(near == far, near, size + 2 * entry + (near < far)),
            "first_below": np.searchsorted(column, each),
            "below": below,
            "first_left": np.searchsorted(below[by_row], each),
            "left": column[by_row],
            "left_entry": by_row,
        }
        indices = {name: values.astype(np.int32) for name, values in arrays.items()}
        self.struct = Struct(buses=size, ends=len(ends), entries=len(keys), **indices)


def _targets_last(grid: Grid, place: Ints, plants: Ints, targets: Ints) -> Floats:
    """A bus that is regulated from afar has a pivot only once the way from its plant has been eliminated."""
    topology, later = grid.topology, place.astype(float)
    ends = topology.f[topology.closed], topology.t[topology.closed]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(grid.size,) * 2)
    for first in range(0, len(plants), _PATHS_AT_ONCE):
        sources, aims = plants[first : first + _PATHS_AT_ONCE], targets[first : first + _PATHS_AT_ONCE]
        before = csgraph.dijkstra(graph, False, sources, True, True, limit=_LONGEST_PATH)[1]
        row, bus = np.arange(len(aims)), aims
        while len(row := row[(going := (bus := before[row, bus]) >= 0)]):
            bus = bus[going]
            np.maximum.at(later, aims[row], place[bus] + 0.5)
    return later


def _filled(size: int, rows: Ints, columns: Ints) -> Ints:
    """The entries below the diagonal of the factors, as column × size + row, in rising order."""
    order, count = np.argsort(rows, kind="stable"), np.zeros(1, np.int64)
    first = np.searchsorted(rows[order], np.arange(size + 1)).astype(np.int64)
    graph = Struct(size=size, first=first, neighbour=columns[order].astype(np.int64))
    call("fill", graph, count, None)
    call("fill", graph, count, keys := np.empty(count[0], np.int64))
    return np.sort(keys)
