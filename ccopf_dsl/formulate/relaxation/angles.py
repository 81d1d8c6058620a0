"""Limits on angle differences, as linear constraints on the products of voltages."""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.relaxation.cones import times
from ccopf_dsl.formulate.relaxation.products import Graph, Products


@frozen(eq=False)
class Sectors:
    """The limits lower ≤ x[first] − x[second] ≤ upper, merged into one for each pair of angle variables. first <
    second.
    """

    first: Ints
    second: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, form: ExtensiveForm) -> "Sectors":
        a, b, low, high = form.angles.first, form.angles.second, form.angles.least, form.angles.most
        low, high = np.where(a < b, low, -high)[a != b], np.where(a < b, high, -low)[a != b]
        columns, at = np.unique(np.sort(np.c_[a, b][a != b]), axis=0, return_inverse=True)
        lower, upper = np.full(len(columns), -np.inf), np.full(len(columns), np.inf)
        np.maximum.at(lower, at.ravel(), low)
        np.minimum.at(upper, at.ravel(), high)
        # A range of 360° or more, or a one-sided one, does not restrict the phasors.
        narrow = upper - lower < 2 * np.pi
        return cls(columns[narrow, 0], columns[narrow, 1], lower[narrow], upper[narrow])

    def within(self, graph: Graph) -> Graph:
        """The graph, with a new pair of nodes for each limit whose two angles no branch joins."""
        bare = np.setdiff1d(np.arange(len(self.first)), self._spanning(graph)[1])
        node = np.zeros(graph.va.max() + 1, int)
        node[graph.va] = np.arange(len(graph.va))
        return graph.joining(node[self.first[bare]], node[self.second[bare]])

    def limit(self, products: Products) -> None:
        graph, sheet = products.graph, products.sheet
        pair, sector = self._spanning(graph)
        first, second = graph.first[pair], graph.second[pair]
        forward = graph.va[first] == self.first[sector]
        a, b = np.where(forward, first, second), np.where(forward, second, first)
        middle, half = (self.upper + self.lower)[sector] / 2, (self.upper - self.lower)[sector] / 2
        square_a, square_b, across = products.of(a, b)
        turned = times(np.exp(-1j * middle), across)
        along, aside = turned.real, turned.imag
        low_a, low_b = sheet.least[graph.vm[a]], sheet.least[graph.vm[b]]
        high_a, high_b = sheet.most[graph.vm[a]], sheet.most[graph.vm[b]]
        convex, cos = half <= np.pi / 2, np.cos(half)

        # If the limits of parallel branches exclude each other, 0 ≥ 1 makes the relaxation infeasible.
        sheet.between(times(0.0, along[half < 0]), lower=1.0)
        sheet.between(along[~convex], lower=(cos * high_a * high_b)[~convex])
        for side in (1, -1):
            sheet.between((times(np.sin(half), along) + times(side * cos, aside))[convex], lower=0.0)

        # These are the lifted nonlinear cuts. With the cone they give the convex hull, so the usual bounds on the real
        # and imaginary parts of V·conj(V′) would add nothing.
        sum_a, sum_b, spread = low_a + high_a, low_b + high_b, high_a * high_b - low_a * low_b
        for edge_a, edge_b, sign in ((high_a, high_b, -1), (low_a, low_b, 1)):
            cut = times(sum_a * sum_b, along) - times(cos * edge_b * sum_b, square_a)
            cut -= times(cos * edge_a * sum_a, square_b)
            sheet.between(cut[convex], lower=(sign * cos * edge_a * edge_b * spread)[convex])

    def _spanning(self, graph: Graph) -> tuple[Ints, Ints]:
        """The pairs of nodes that have an angle limit, and the index of each one's limit."""
        a, b, size = graph.va[graph.first], graph.va[graph.second], np.int64(graph.va.max() + 1)
        keys, wanted = self.first * size + self.second, np.minimum(a, b) * size + np.maximum(a, b)
        pair = np.flatnonzero(np.isin(wanted, keys))
        return pair, np.searchsorted(keys, wanted[pair])
