"""The branch equations in polar form: their one home.

Each branch has two *ends*. Arrays over ends list every from end, then every to end.
"""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints
from ccopf_dsl.expand.grid import Grid


@frozen(eq=False)
class Ends:
    """The current that enters an end is own·V[near] + mutual·V[far]."""

    near: Ints
    far: Ints
    own: Complexes
    mutual: Complexes

    @classmethod
    def of(cls, grid: Grid) -> "Ends":
        """The ends of all branches; one that is out of service has no admittance."""
        closed, f, t = grid.topology.closed, grid.topology.f, grid.topology.t
        series = closed / np.where(closed, grid.impedance, 1)
        own = np.r_[(series + closed * grid.shunt_from) / abs(grid.ratio) ** 2, series + closed * grid.shunt_to]
        return cls(np.r_[f, t], np.r_[t, f], own, -np.r_[series / grid.ratio.conj(), series / grid.ratio])

    def __len__(self) -> int:
        return len(self.near)

    def __getitem__(self, which: Ints) -> "Ends":
        return Ends(self.near[which], self.far[which], self.own[which], self.mutual[which])

    def both(self, branches: Ints) -> Ints:
        """The from ends, then the to ends, of these branches."""
        return np.concatenate([branches, branches + len(self) // 2])

    def at(self, vm: Floats, va: Floats) -> "Flows":
        phase = np.exp(1j * va)
        return Flows(
            self.own.conj(), (self.mutual * phase[self.far]).conj() * phase[self.near], vm[self.near], vm[self.far]
        )


@frozen(eq=False)
class Flows:
    """S = own·a² + turned·a·b at each end, where a and b are the near and far voltage magnitudes.

    `turned` carries the factor exp(jθ), with θ = va[near] − va[far].
    """

    own: Complexes
    turned: Complexes
    a: Floats
    b: Floats

    def power(self) -> Complexes:
        return (self.own * self.a + self.turned * self.b) * self.a

    def slopes(self) -> tuple[Complexes, Complexes, Complexes]:
        """The derivatives of S by θ, a and b."""
        by_b = self.turned * self.a
        return 1j * self.b * by_b, 2 * self.own * self.a + self.turned * self.b, by_b

    def curvatures(self, weight: Complexes) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The second derivatives of Re(weight·S) by θθ, θa, θb, aa and ab; that by bb is 0."""
        turned = weight * self.turned
        along, across = turned.real, -turned.imag
        return -self.a * self.b * along, self.b * across, self.a * across, 2 * (weight * self.own).real, along
