"""The branch equations in polar form. The optimisation and the power flows both use them.

Each branch has two *ends*. Arrays over ends list every from end, then every to end.
"""

from math import factorial, prod

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid


@frozen(eq=False)
class Branches:
    """Branches, each an ideal transformer at its from end and then a π section. An open branch has x = ∞."""

    f: Ints
    t: Ints
    r: Floats
    x: Floats
    tap: Floats
    shift: Floats
    y_from: Complexes
    y_to: Complexes

    @classmethod
    def of(cls, grid: Grid, closed: Mask | None = None) -> "Branches":
        """The grid's branches, of which only the `closed` ones conduct. By default these are the ones in service."""
        closed, z = grid.topology.closed if closed is None else closed, grid.impedance
        shunts = closed * grid.shunt_from, closed * grid.shunt_to
        return cls(
            grid.topology.f, grid.topology.t, z.real, np.where(closed, z.imag, np.inf), grid.tap, grid.shift, *shunts
        )

    def __len__(self) -> int:
        return len(self.f)

    def __getitem__(self, which: Ints) -> "Branches":
        return Branches(*(values[which] for values in self.arrays()))

    def arrays(self) -> tuple[Floats, ...]:
        return self.f, self.t, self.r, self.x, self.tap, self.shift, self.y_from, self.y_to

    def thinned(self, shares: Floats) -> "Branches":
        """The same branches with only this share of each one's parallel circuits in service."""
        return evolve(self, r=self.r / shares, x=self.x / shares, y_from=self.y_from * shares, y_to=self.y_to * shares)

    def adjusted(self, parameter: str, where: Ints, values: Floats) -> "Branches":
        changed = getattr(self, parameter).copy()
        changed[where] = np.where(np.isinf(changed[where]), np.inf, values)
        return evolve(self, **{parameter: changed})

    def ends(self, *by: str) -> "Ends":
        """The admittances of every branch end, or their derivatives by the parameters that are named.

        Each name is "tap", "shift" or "x". Two names give a second derivative.
        """
        taps, shifts, xs = (by.count(parameter) for parameter in ("tap", "shift", "x"))
        closed = np.isfinite(self.x)
        y = closed / (self.r + 1j * np.where(closed, self.x, 1))
        y = y ** (xs + 1) * (factorial(xs) * (-1j) ** xs) if xs else y

        def over_tap(power: int) -> Floats:
            return prod(range(-power, -power - taps, -1)) / self.tap ** (power + taps)

        turn = np.exp(1j * self.shift)
        yff = np.r_[(y + self.y_from * (not xs)) * over_tap(2), (y + self.y_to * (not xs)) * (not taps)] * (not shifts)
        yft = -np.r_[y * over_tap(1) * turn * 1j**shifts, y * over_tap(1) / turn * (-1j) ** shifts]
        return Ends(np.r_[self.f, self.t], np.r_[self.t, self.f], yff, yft)


@frozen(eq=False)
class Ends:
    """The current that enters an end is yff·V[near] + yft·V[far]."""

    near: Ints
    far: Ints
    yff: Complexes
    yft: Complexes

    def __len__(self) -> int:
        return len(self.near)

    def __getitem__(self, which: Ints) -> "Ends":
        return Ends(self.near[which], self.far[which], self.yff[which], self.yft[which])

    def both(self, branches: Ints) -> Ints:
        """The from ends, then the to ends, of these branches."""
        return np.concatenate([branches, branches + len(self) // 2])

    def at(self, vm: Floats, va: Floats) -> "EndFlows":
        phase = np.exp(1j * va)
        return EndFlows(
            self.yff.conj(), (self.yft * phase[self.far]).conj() * phase[self.near], vm[self.near], vm[self.far]
        )


@frozen(eq=False)
class EndFlows:
    """S = yff·a² + yft·a·b at each end, where a and b are the near and far voltage magnitudes.

    Both admittances are conjugated, and `yft` carries the factor exp(jθ), with θ = va[near] − va[far].
    """

    yff: Complexes
    yft: Complexes
    a: Floats
    b: Floats

    def power(self) -> Complexes:
        return (self.yff * self.a + self.yft * self.b) * self.a

    def jacobian(self) -> Complexes:
        """The derivatives of S by the near angle, the far angle, a and b."""
        by_b = self.yft * self.a
        by_angle = 1j * self.b * by_b
        return np.array([by_angle, -by_angle, 2 * self.yff * self.a + self.yft * self.b, by_b])

    def hessian(self, weight: Complexes) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The second derivatives of Re(weight·S) by θθ, θa, θb, aa and ab. The one by bb is always 0."""
        weighted = weight * self.yft
        along, across = weighted.real, -weighted.imag
        return -self.a * self.b * along, self.b * across, self.a * across, 2 * (weight * self.yff).real, along
