"""Which elements are connected to which."""

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import sparse
from scipy.sparse import csgraph

from ccopf_dsl.arrays import Ints, Mask
from ccopf_dsl.describe.network import Network
from ccopf_dsl.kernels import Struct, call


@frozen(eq=False)
class Topology:
    """The buses at the ends of each branch, and the branches that are closed between buses in service."""

    size: int
    f: Ints
    t: Ints
    closed: Mask

    @classmethod
    def of(cls, network: Network) -> "Topology":
        buses, branches = network.tables.buses, network.tables.branches
        f, t = branches.linked("from_bus", buses), branches.linked("to_bus", buses)
        on = buses.flags("in_service")
        return cls(len(buses), f, t, branches.flags("in_service") & on[f] & on[t])

    def islands(self, closed: Mask) -> Ints:
        """An island number for each bus, when just these branches are closed."""
        island = np.empty(self.size, np.int64)
        call("islands", self._graph.replaced(closed=closed, island=island))
        return island

    def bridges(self) -> Mask:
        """The closed branches whose loss alone splits an island."""
        edges = np.flatnonzero(self.closed)
        f, t = self.f[edges], self.t[edges]
        # One extra vertex joins the islands, so that a single depth-first tree covers them all.
        roots = np.unique(self.islands(self.closed), return_index=True)[1]
        top = self.size
        ends = (np.r_[f, np.full(len(roots), top)], np.r_[t, roots])
        graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(top + 1, top + 1))
        order, parent = csgraph.depth_first_order(graph, top, directed=False)
        rank = np.argsort(order)
        upper, lower = np.where(rank[f] < rank[t], f, t), np.where(rank[f] < rank[t], t, f)
        # In such a tree each branch joins a bus to an ancestor. Count the branches that leave each subtree.
        leaving = (np.bincount(lower, minlength=top + 1) - np.bincount(upper, minlength=top + 1)).tolist()
        for bus, above in zip(order[:0:-1].tolist(), parent[order[:0:-1]].tolist(), strict=True):
            leaving[above] += leaving[bus]
        bridge = np.zeros(len(self.f), bool)
        bridge[edges] = (parent[lower] == upper) & (np.array(leaving)[lower] == 1)
        return bridge

    @cached_property
    def _graph(self) -> Struct:
        arrays = {"from_bus": self.f, "to_bus": self.t, "closed": self.closed, "island": np.empty(self.size, np.int64)}
        return Struct("Branches", buses=self.size, branches=len(self.f), **arrays)
