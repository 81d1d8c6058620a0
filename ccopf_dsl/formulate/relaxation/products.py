"""The products V·conj(V′) of voltages, in which the AC equations are linear.

A *node* is one complex voltage: buses of different states that share their magnitude and angle variables are one node.
A *pair* is two nodes whose product is needed, with the lower index first. Parallel branches share a pair.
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
    """The node of each of the form's buses."""
    vm: Ints
    va: Ints
    """The magnitude variable and the angle variable of each node."""
    first: Ints
    second: Ints
    """The nodes of each pair."""

    @classmethod
    def of(cls, form: ExtensiveForm) -> "Graph":
        """The graph with one pair for each two nodes that a branch joins."""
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
    """Linear expressions for |V|², |V′|² and V·conj(V′) of each pair (V, V′).

    Across a short line these three are nearly equal, so as variables they would lose the line's flow to rounding. Each
    pair therefore uses the voltage drop D = gain·(ratio·V − V′), which is proportional to the current in its branch of
    highest admittance. The variables are V·conj(D) and |D|², and the relaxation is the same.

    With `amplified`, the gain is the square root of that admittance, and otherwise it is 1. The larger gain helps
    second-order cones, but not semidefinite ones.
    """

    def __init__(self, sheet: Sheet, form: ExtensiveForm, graph: Graph, *, amplified: bool) -> None:
        self.sheet, self.graph = sheet, graph
        magnitudes = np.unique(graph.vm)
        self.square = np.zeros(len(form.lower), int)
        """For each of the form's magnitude variables, the index of the variable |V|²."""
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
        """|V|² and |V′|², each written in the pair's own variables."""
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
        """Add the cones |V·conj(V′)|² ≤ |V|²·|V′|². The AC equations would make this an equality."""
        self.sheet.second_order([part[pairs] for part in self._cone], [0.0] * 4)

    def relax_cliques(self, cliques: Ints) -> None:
        """Require each clique's matrix W of products to be positive semidefinite. The AC equations would also give it
        rank one.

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
        """For each pair: the ratio and the admittance of its branch of highest admittance, and a bound on |ratio·V −
        V′|.
        """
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
