"""The AC equations and limits in rectangular voltages: their one home."""

from typing import Any

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.errors import BackendError
from ccopf_dsl.formulate.ends import Ends
from ccopf_dsl.formulate.quadratic.coordinates import Coordinates, is_wide
from ccopf_dsl.formulate.quadratic.naming import Naming, renamed
from ccopf_dsl.formulate.quadratic.qcqp import Name
from ccopf_dsl.formulate.quadratic.quadratics import Quadratics, affine, constants, product, scaled, square
from ccopf_dsl.formulate.stack import NONE, Stack

# Two half-planes that meet at less than this angle, in radians, also let the opposite direction through.
_SLIT = 0.01

Block = tuple[Quadratics, Floats, Floats, list[Name]]
"""Some rows, with their lower and upper bounds and their names."""


def block(rows: Quadratics, lower: Any, upper: Any, names: list[Name]) -> Block:
    return rows, np.broadcast_to(lower, rows.size), np.broadcast_to(upper, rows.size), names


def current(ends: Ends, voltage: Sparse) -> Sparse:
    """I = own·V[near] + mutual·V[far], into each branch end."""
    return scaled(ends.own, voltage[ends.near]) + scaled(ends.mutual, voltage[ends.far])


def power(ends: Ends, voltage: Sparse) -> Quadratics:
    """S = V·conj(I), into each branch end."""
    return product(voltage[ends.near], current(ends, voltage))


def drawn(stack: Stack, voltage: Sparse) -> Quadratics:
    """The power into its branch ends + conj(shunt)·|V|², at each balanced bus."""
    buses, near = stack.buses, stack.ends.near
    at, fed = np.flatnonzero(buses.balanced), np.flatnonzero(buses.balanced[near])
    branches = power(stack.ends[fed], voltage).summed(np.searchsorted(at, near[fed]), len(at))
    return branches + square(voltage[at]) * buses.shunt[at].conj()


class Equations:
    """The cost and the rows of a stack, in its `Coordinates`."""

    def __init__(self, stack: Stack, *, frugal: bool) -> None:
        if len(stack.discs.p):
            raise BackendError('screened outages are not quadratic in voltages; use backend="extended"')
        self.stack, self.naming = stack, Naming(stack)
        self.coordinates = coordinates = Coordinates(stack, self.naming, frugal=frugal)
        self.phasors, self.column = coordinates.phasors, coordinates.column
        self.voltage = coordinates.voltage[self.phasors.of(stack.buses.vm, stack.buses.va)]
        """The voltage of each stacked bus."""

    def constraints(self) -> list[Block]:
        return [
            *self._power_balance(),
            *self._magnitudes(),
            *self._shared_angles(),
            *self._meters(),
            *self._ratings(),
            *self._linear_rows(),
            *self._angle_limits(),
            *self._soft_angle_limits(),
        ]

    def cost(self) -> Quadratics:
        costs, x = self.stack.costs, self.column[:-1]
        if len(steep := np.flatnonzero(costs[3:].any(axis=0))):
            raise BackendError(
                f"the cost of generator {self.naming.columns[steep[0]].element} has degree "
                f'{np.flatnonzero(costs[:, steep[0]])[-1]} and a QCQP allows 2; use backend="extended" or "ipopt"'
            )
        each = affine(self._constants(costs[0]) + scaled(costs[1], x)) + square(x) * costs[2]
        return each.summed(np.zeros(each.size, int), 1)

    def _power_balance(self) -> list[Block]:
        """What the network draws − generation = −load."""
        buses = self.stack.buses
        at = np.flatnonzero(buses.balanced)
        generation, load = affine((buses.p[at] + 1j * buses.q[at]) @ self.column[:-1]), buses.load[at]
        net = drawn(self.stack, self.voltage) - generation
        return [
            block(net.real, -load.real, -load.real, renamed(self.naming.buses, at, "p_balance")),
            block(net.imag, -load.imag, -load.imag, renamed(self.naming.buses, at, "q_balance")),
        ]

    def _magnitudes(self) -> list[Block]:
        """e² + f² is the square of |V| where that is explicit. If not, it is bounded, or equals the base state's."""
        stack, phasors, voltage = self.stack, self.phasors, self.coordinates.voltage
        vm, first = phasors.vm, phasors.by_vm[phasors.vm]
        explicit, repeats = self.coordinates.explicit[vm], first != np.arange(len(vm))
        defined, tied, bounded = map(
            np.flatnonzero, (explicit & ~phasors.anchored, ~explicit & repeats, ~explicit & ~repeats)
        )
        lower, upper = stack.lower[vm[bounded]], stack.upper[vm[bounded]]
        definition = square(voltage[defined]) - square(self.column[vm[defined]])
        tie = square(voltage[tied]) - square(voltage[first[tied]])
        return [
            block(definition * 0.5, 0.0, 0.0, renamed(phasors.names, defined, "magnitude")),
            block(tie * 0.5, 0.0, 0.0, renamed(phasors.names, tied, "same_vm")),
            block(
                square(voltage[bounded]) * 0.5, lower**2 / 2, upper**2 / 2, renamed(phasors.names, bounded, "vm_band")
            ),
        ]

    def _shared_angles(self) -> list[Block]:
        """Phasors that share a free angle point the same way: V₁·conj(V₂) is real and positive."""
        phasors, voltage = self.phasors, self.coordinates.voltage
        first = phasors.by_va[phasors.va]
        at = np.flatnonzero(~phasors.anchored & (first != np.arange(len(first))))
        across = product(voltage[at], voltage[first[at]])
        return [
            block(across.imag, 0.0, 0.0, renamed(phasors.names, at, "same_va")),
            block(across.real, 0.0, np.inf, renamed(phasors.names, at, "same_direction")),
        ]

    def _meters(self) -> list[Block]:
        meters = self.stack.meters
        error = power(self.stack.ends[meters.end], self.voltage).real - affine(self.column[meters.column])
        return [block(error, 0.0, 0.0, renamed(self.naming.ends, meters.end, "meter_{}"))]

    def _ratings(self) -> list[Block]:
        """|I|² ≤ (rating + excess)², or in MVA |I|² ≤ (rating·allowance)² with allowance·|V| = 1 + excess/rating."""
        ratings, coordinates = self.stack.ratings, self.coordinates
        rating, rated = np.tile(ratings.rating, 2), coordinates.rated
        if self.stack.limits_current:
            most = self._constants(rating) + self.column[np.tile(ratings.excess, 2)]
        else:
            most = scaled(rating, coordinates.allowance[coordinates.allowance_of])
        overload = (square(current(self.stack.ends[rated], self.voltage)) - square(most)) * (0.5 / rating)
        relief = affine(self.column[coordinates.allowed_excess]) * (1 / coordinates.allowed_rating)
        reach = product(coordinates.allowance, self.column[coordinates.allowed_vm]) - relief
        buses = self.stack.ends.near[rated[coordinates.allowed]]
        return [
            block(overload, -np.inf, 0.0, renamed(self.naming.ends, rated, "rating_{}")),
            block(reach, 1.0, 1.0, renamed(self.naming.buses, buses, "allowed_current")),
        ]

    def _linear_rows(self) -> list[Block]:
        """The stack's rows. One that bounds an implicit |V| by g(x) bounds e² + f² by g(x)² instead."""
        stack, pivot, names = self.stack, self.coordinates.pivot, self.naming.rows
        forms, plain = stack.rows @ self.column[:-1], np.flatnonzero(pivot == NONE)
        blocks = [
            block(affine(forms[plain]), stack.row_lower[plain], stack.row_upper[plain], renamed(names, plain, "{}"))
        ]
        entries = stack.rows.tocoo()
        slope = np.bincount(entries.row, entries.data * (entries.col == pivot[entries.row]), len(pivot))
        equal = stack.row_lower == stack.row_upper
        for bound, chosen, kind, lower, upper in (
            (stack.row_lower, equal, "{}", 0.0, 0.0),
            (stack.row_lower, ~equal, "{}_min", 0.0, np.inf),
            (stack.row_upper, ~equal, "{}_max", -np.inf, 0.0),
        ):
            at = np.flatnonzero((pivot != NONE) & chosen & np.isfinite(bound))
            edge = scaled(1 / slope[at], self._constants(bound[at]) - forms[at])
            beyond = square(self.coordinates.voltage[self.phasors.by_vm[pivot[at]]]) - square(edge)
            blocks.append(block(beyond * (slope[at] / 2), lower, upper, renamed(names, at, kind)))
        return blocks

    def _angle_limits(self) -> list[Block]:
        """V₁·conj(V₂) lies in a wedge: between two half-planes, or if that is wide, by the cosine from its middle."""
        excess, names = self.stack.angles.excess, self.naming.angles
        lower, upper = self.phasors.angle_ranges()
        middle, half, hard = (lower + upper) / 2, (upper - lower) / 2, excess == NONE
        pinned, narrow, slit, wide = map(
            np.flatnonzero,
            (hard & (half == 0), hard & (half != 0) & (half <= np.pi / 2), half < _SLIT, is_wide(lower, upper)),
        )
        cosine = self._turned(wide, middle[wide]).real - self._sizes(wide) * np.cos(half[wide])
        inside = cosine * (1 / np.sin(half[wide]).clip(_SLIT)) + affine(self.column[excess[wide]])
        ahead = self._turned(slit, middle[slit]).real + affine(self.column[excess[slit]])
        return [
            block(self._turned(pinned, middle[pinned]).imag, 0.0, 0.0, renamed(names, pinned, "{}")),
            block(self._turned(narrow, lower[narrow]).imag, 0.0, np.inf, renamed(names, narrow, "{}_min")),
            block(self._turned(narrow, upper[narrow]).imag, -np.inf, 0.0, renamed(names, narrow, "{}_max")),
            block(ahead, 0.0, np.inf, renamed(names, slit, "{}_direction")),
            block(inside, 0.0, np.inf, renamed(names, wide, "{}_range")),
        ]

    def _soft_angle_limits(self) -> list[Block]:
        """An angle is not quadratic in phasors, but 3·sin θ / (2 + cos θ) is θ to within θ⁵/180."""
        at, span, names = self.coordinates.spanned, self.coordinates.span, self.naming.angles
        beyond = self._turned(at, self.coordinates.span_edge)
        definition = (self._sizes(at) * 2.0 + beyond.real) * (1 / 3) - affine(span)
        outward = np.repeat([-1.0, 1.0], len(at) // 2)
        passed = beyond.imag * outward - product(span, self.column[self.stack.angles.excess[at]])
        return [
            block(definition, 0.0, 0.0, renamed(names, at, "{}_span")),
            block(passed, -np.inf, 0.0, renamed(names, at, "{}_soft")),
        ]

    def _turned(self, limits: Ints, by: Floats) -> Quadratics:
        """V₁·conj(V₂) across these angle limits, turned back by an angle."""
        first, second = (self.coordinates.voltage[end] for end in self.phasors.compared[:, limits])
        return product(scaled(np.exp(-1j * by), first), second)

    def _sizes(self, limits: Ints) -> Quadratics:
        """|V₁||V₂| across these angle limits."""
        return product(*(self.column[self.phasors.vm[end]] for end in self.phasors.compared[:, limits]))

    def _constants(self, values: Floats) -> Sparse:
        return constants(values, self.coordinates.width)
