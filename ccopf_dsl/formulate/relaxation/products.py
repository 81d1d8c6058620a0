"""The products V·conj(V′) of voltages, in which the AC equations are linear.

A *node* is a phasor: buses that share both columns are one node. A *pair* is two nodes,
the lower first, whose product is needed; parallel branches share theirs.
"""

import numpy as np
from attrs import frozen
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints, Sparse
from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.relaxation.cones import Sheet, times


@frozen(eq=False)
class Graph:
    node: Ints
    """Of each of the form's buses."""
    vm: Ints
    va: Ints
    """The columns of each node."""
    first: Ints
    second: Ints
    """The nodes of each pair."""

    @classmethod
    def of(cls, form: ExtensiveForm) -> "Graph":
        """The pairs that branches join."""
        phasors, node = np.unique(np.c_[form.buses.vm, form.buses.va], axis=0, return_inverse=True)
        node, none = node.ravel(), np.zeros(0, int)
        bare = cls(node, phasors[:, 0], phasors[:, 1], none, none)
        return bare.joining(node[form.ends.near], node[form.ends.far])

    def joining(self, a: Ints, b: Ints) -> "Graph":
        """A graph with these pairs too."""
        keys = np.union1d(self._keys(self.first, self.second), self._keys(a, b))
        return Graph(self.node, self.vm, self.va, *np.divmod(keys, len(self.vm)))

    def pair(self, a: Ints, b: Ints) -> Ints:
        return np.searchsorted(self._keys(self.first, self.second), self._keys(a, b))

    def _keys(self, a: Ints, b: Ints) -> Ints:
        keys: Ints = np.minimum(a, b).astype(np.int64) * len(self.vm) + np.maximum(a, b)
        return keys


class Products:
    """Expressions for the products of each pair (V, V′).

    The plain variables |V|², |V′|² and V·conj(V′) are nearly equal across a short line, and its flow is
    lost in their difference. So each pair has instead the drop D = gain·(ratio·V − V′), a multiple of its
    strongest branch's current, and the variables V·conj(D) and |D|². The relaxation is the same.
    An `amplified` gain, halfway from a voltage to a current, suits second-order cones but not semidefinite ones.
    """

    def __init__(self, sheet: Sheet, form: ExtensiveForm, graph: Graph, *, amplified: bool) -> None:
        self.sheet, self.graph = sheet, graph
        magnitudes = np.unique(graph.vm)
        self.square = np.zeros(len(form.lower), int)
        """The variable |V|² of each column |V|."""
        self.square[magnitudes] = sheet.variables(
            sheet.least[magnitudes] ** 2, sheet.most[magnitudes] ** 2, imposed=True
        )
        ratio, strength, drop = self._drops(form)
        gain = np.sqrt(np.maximum(strength, 1.0)) if amplified else np.ones(len(drop))
        drop = gain * drop
        reach = sheet.most[graph.vm[graph.first]] * drop
        real, imag = (sheet.pick(sheet.variables(-reach, reach, imposed=False)) for _ in range(2))
        squared = sheet.pick(sheet.variables(np.zeros(len(drop)), drop**2, imposed=False))
        own, power = self.squares(graph.first), real + 1j * imag
        self._cone = [own + squared, own - squared, 2 * real, 2 * imag]
        self.across = times(ratio.conj(), own) - times(1 / gain, power)
        other = times(abs(ratio) ** 2, own) - times(2 * ratio / gain, power).real + times(gain**-2, squared)
        self.sides = own, other
        """|V|² and |V′|², both in the pair's own variables."""
        sheet.between(other - self.squares(graph.second), 0.0, 0.0)

    @staticmethod
    def count(graph: Graph) -> int:
        return len(np.unique(graph.vm)) + 3 * len(graph.first)

    def squares(self, nodes: Ints) -> Sparse:
        return self.sheet.pick(self.square[self.graph.vm[nodes]])

    def of(self, a: Ints, b: Ints) -> tuple[Sparse, Sparse, Sparse]:
        """|Va|², |Vb|² and Va·conj(Vb), for nodes that form pairs."""
        pair, count = self.graph.pair(a, b), len(self.graph.first)
        sides = sparse.vstack(self.sides, format="csr")
        across = sparse.vstack([self.across, self.across.conj()], format="csr")
        return sides[pair + count * (a > b)], sides[pair + count * (a < b)], across[pair + count * (a > b)]

    def relax_pairs(self, pairs: Ints) -> None:
        """|V·conj(V′)|² ≤ |V|²·|V′|², where the AC equations have an equality."""
        self.sheet.second_order([part[pairs] for part in self._cone], [0.0] * 4)

    def relax_cliques(self, cliques: Ints) -> None:
        """Each clique's matrix W of products is semidefinite, where the AC equations give it rank one.

        In real numbers, that matrix is [[Re W, −Im W], [Im W, Re W]].
        """
        number, size = cliques.shape
        column, row = np.tril_indices(2 * size)
        a, b = cliques[:, row % size].ravel(), cliques[:, column % size].ravel()
        turn = np.tile(np.where(row == column, 1, np.sqrt(2)) * np.where(row // size < column // size, 1j, 1), number)
        order = np.argsort(np.r_[np.flatnonzero(a == b), np.flatnonzero(a != b)])
        entries = sparse.vstack([self.squares(a[a == b]), self.of(a[a != b], b[a != b])[2]], format="csr")[order]
        self.sheet.semidefinite(len(row), times(turn, entries).real)

    def _drops(self, form: ExtensiveForm) -> tuple[Complexes, Floats, Floats]:
        """For each pair: the ratio, the strongest branch's admittance, and the most that |ratio·V − V′| can be."""
        graph, ends = self.graph, form.ends
        near, far = graph.node[ends.near], graph.node[ends.far]
        ratio, strength = np.ones(len(graph.first), complex), np.ones(len(graph.first))
        forward = np.flatnonzero(near < far)
        forward = forward[np.argsort(-abs(ends.yft[forward]), kind="stable")]
        pair = graph.pair(near[forward], far[forward])
        joined, strongest = np.unique(pair, return_index=True)
        ratios, strengths = -ends.yff[forward] / ends.yft[forward], abs(ends.yft[forward])
        ratio[joined], strength[joined] = ratios[strongest], strengths[strongest]

        lowest, highest = self.sheet.least[graph.vm], self.sheet.most[graph.vm]
        drop = abs(ratio) * highest[graph.first] + highest[graph.second]
        current = np.full(len(ends), np.inf)
        current[ends.both(form.ratings.branch)] = np.tile(form.ratings.rating, 2)
        level = np.where(form.network.limits_current, form.network.current_scale, lowest[near])
        current = np.divide(current, level, out=np.full(len(ends), np.inf), where=level > 0)
        np.minimum.at(drop, pair, current[forward] / strengths + abs(ratios - ratio[pair]) * highest[near[forward]])
        return ratio, strength, drop
