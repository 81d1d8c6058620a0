"""The order in which buses are eliminated from a Jacobian, and the pattern of the factors that follows from it."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.branches import Ends
from ccopf_dsl.kernels import Struct, call

_PATHS_AT_ONCE, _LONGEST_PATH = 128, 8
_DOUBLES = ctypes.POINTER(ctypes.c_double)
_PIVOTING = ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES, ctypes.c_int64, ctypes.c_bool)


class Elimination:
    """A bus's *place* is its number in the order. `struct` is the kernels' Pattern, which kernels.h explains."""

    def __init__(self, grid: Grid, ends: Ends) -> None:
        size, afar = grid.size, grid.regulated_bus != grid.unit_bus
        plant, target = grid.unit_bus[afar], grid.regulated_bus[afar]
        pairs = np.r_[ends.near, plant, target], np.r_[ends.far, target, plant]
        graph = sparse.csc_array((-np.ones(len(pairs[0])), pairs), shape=(size, size))
        order = qdldl.Solver((graph + (len(pairs[0]) + 1) * sparse.eye_array(size)).tocsc()).factors()[2]
        bus = np.argsort(_targets_last(grid, np.argsort(order), plant, target), kind="stable")
        place = np.argsort(bus)
        keys, each = _filled(size, place[pairs[0]], place[pairs[1]]), np.arange(size + 1)
        column, below = np.divmod(keys, size)
        by_row = np.argsort(below, kind="stable")

        def entry(one: Ints, other: Ints) -> Ints:
            return np.searchsorted(keys, np.minimum(one, other) * size + np.maximum(one, other))

        f, t = place[grid.topology.f], place[grid.topology.t]
        earlier = np.where(f == t, size, np.minimum(f, t))
        listed = np.argsort(earlier, kind="stable")
        linked, link = np.unique(entry(place[plant], place[target])), np.zeros(len(keys), int)
        link[linked] = 1 + np.arange(len(linked))
        arrays = {
            "bus": bus,
            "place": place,
            "unit_place": place[grid.unit_bus],
            "end_place": np.r_[f, t],
            "end_index": 2 * np.tile(np.argsort(listed), 2) + np.r_[f > t, f <= t],
            "first_branch": np.searchsorted(earlier[listed], each),
            "later": np.maximum(f, t)[listed],
            "branch_entry": entry(f, t)[listed],
            "first_below": np.searchsorted(column, each),
            "below": below,
            "first_left": np.searchsorted(below[by_row], each),
            "left": column[by_row],
            "left_entry": by_row,
            "link": link,
        }
        strength = np.bincount(ends.near, abs(ends.yft), size)
        self.typical_strength = float(np.median(strength[strength > 0])) if strength.any() else 1.0
        """The median bus's sum of admittances to its neighbours."""
        self.pivot_sizes: Floats = strength[bus] + 1.0
        self.has_links = len(linked) > 0
        """Whether any plant regulates another bus than its own."""
        self.struct = Struct(
            "Pattern",
            **{"buses": size, "branches": len(f), "units": len(afar), "entries": len(keys), "links": len(linked)},
            **{name: values.astype(np.int32) for name, values in arrays.items()},
            strength=self.pivot_sizes,
        )
        self._size, self._blocks = size, bus[[np.r_[each[:-1], below, column], np.r_[each[:-1], column, below]],]

    @contextmanager
    def pivoting(self) -> Iterator[Any]:
        """A callback to SuperLU. The kernel uses it when its own factorisation, which never pivots, is unstable."""
        n, (row, column) = self._size, self._blocks
        raised: list[BaseException] = []

        def solve(blocks: Any, given: Any, count: int, transposed: bool) -> None:
            rows, solved = np.ctypeslib.as_array(given, (count, 2 * n)), np.nan
            try:
                values = np.ctypeslib.as_array(blocks, (4 * len(row),))
                where = np.add.outer(row, [0, n, 0, n]).ravel(), np.add.outer(column, [0, 0, n, n]).ravel()
                if not raised and np.isfinite(values).all():
                    matrix = sparse.csc_array((values, where), shape=(2 * n, 2 * n))
                    matrix.eliminate_zeros()
                    solved = splu(matrix).solve(rows.T, "T" if transposed else "N").T
            except RuntimeError:  # The Jacobian is singular.
                pass
            except BaseException as error:  # An exception cannot pass through C, so it waits for the kernel to return.
                raised.append(error)
            rows[:] = solved

        yield _PIVOTING(solve)
        if raised:
            raise raised[0]


def _targets_last(grid: Grid, place: Ints, plants: Ints, targets: Ints) -> Floats:
    """Orders each remotely regulated bus after the buses that lead to it from its plant, or its pivot would be 0."""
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
    graph = {"size": size, "edges": len(rows), "first": first, "neighbour": columns[order].astype(np.int64)}
    for _ in ("count", "list"):
        keys = np.empty(count[0], np.int64)
        call("fill", Struct("Graph", **graph, count=count, room=len(keys), keys=keys))
    return np.sort(keys)
