"""The AC equations and the limits in rectangular voltages. Every quadratic backend and export uses these."""

from typing import Any

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.errors import BackendError
from ccopf_dsl.formulate.branches import Ends
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.quadratic.coordinates import Coordinates, is_wide
from ccopf_dsl.formulate.quadratic.naming import Naming, renamed
from ccopf_dsl.formulate.quadratic.qcqp import Name
from ccopf_dsl.formulate.quadratic.quadratics import Quadratics, affine, constants, product, scaled, square

# An angle range is the intersection of two half-planes. If it is narrower than this, in radians, the opposite direction
# passes within tolerance too, and a further row must exclude it.
_SLIT = 0.01
# Both factors of a hinge's product are small voltages, so the product must be scaled up for a solver's tolerance.
_SHARP = 1e4

Block = tuple[Quadratics, Floats, Floats, list[Name]]
"""Some rows, with their lower and upper bounds and their names."""


def block(rows: Quadratics, lower: Any, upper: Any, names: list[Name]) -> Block:
    return rows, np.broadcast_to(lower, rows.size), np.broadcast_to(upper, rows.size), names


def current(ends: Ends, voltage: Sparse) -> Sparse:
    """I = yff·V[near] + yft·V[far], into each branch end."""
    return scaled(ends.yff, voltage[ends.near]) + scaled(ends.yft, voltage[ends.far])


def power(ends: Ends, voltage: Sparse, currents: Sparse, which: Ints) -> Quadratics:
    """S = V·conj(I), into some of the branch ends."""
    return product(voltage[ends.near[which]], currents[which])


def drawn(form: ExtensiveForm, voltage: Sparse, currents: Sparse) -> Quadratics:
    """The power into its branch ends + conj(shunt)·|V|², at each balanced bus."""
    buses, near = form.buses, form.ends.near
    at, fed = np.flatnonzero(buses.balanced), np.flatnonzero(buses.balanced[near])
    branches = power(form.ends, voltage, currents, fed).summed(np.searchsorted(at, near[fed]), len(at))
    return branches + square(voltage[at]) * buses.shunt[at].conj()


class Equations:
    """The cost and the rows of a form, in its `Coordinates`."""

    def __init__(self, form: ExtensiveForm, *, frugal: bool) -> None:
        if len(form.blocks["discs"].lower):
            raise BackendError('screened outages are not quadratic in voltages; use backend="extended"')
        self.form, self.naming = form, Naming(form)
        self.coordinates = coordinates = Coordinates(form, self.naming, frugal=frugal)
        self.phasors, self.column = coordinates.phasors, coordinates.column
        self.voltage = coordinates.voltage[self.phasors.of(form.buses.vm, form.buses.va)]
        """The voltage of each bus of each state."""
        adjustable, order = coordinates.adjustable, np.arange(len(form.ends))
        order[form.network.adjustable_ends] = len(order) + np.arange(2 * len(adjustable.at))
        forms = current(form.ends, self.voltage), adjustable.currents(coordinates.further, self.voltage)
        self.current = sparse.vstack(forms, format="csr")[order]

    def power(self, ends: Ints) -> Quadratics:
        return power(self.form.ends, self.voltage, self.current, ends)

    def constraints(self) -> list[Block]:
        return [
            *self._power_balance(),
            *self._products(),
            *self._hinges(),
            *self._magnitudes(),
            *self._shared_angles(),
            *self._adjustable_branches(),
            *self._meters(),
            *self._ratings(),
            *self._linear_rows(),
            *self._angle_limits(),
            *self._soft_angle_limits(),
        ]

    def cost(self) -> Quadratics:
        costs, x = self.form.costs, self.column[:-1]
        if len(steep := np.flatnonzero(costs[3:].any(axis=0))):
            raise BackendError(
                f"the cost of generator {self.naming.columns[steep[0]].element} has degree "
                f'{np.flatnonzero(costs[:, steep[0]])[-1]} and a QCQP allows 2; use backend="extended" or "ipopt"'
            )
        each = affine(self._constants(costs[0]) + scaled(costs[1], x)) + square(x) * costs[2]
        return each.summed(np.zeros(each.size, int), 1)

    def _power_balance(self) -> list[Block]:
        """At each bus: the power into its branches and its shunt − generation = −load."""
        buses = self.form.buses
        at = np.flatnonzero(buses.balanced)
        generation, load = affine((buses.p[at] + 1j * buses.q[at]) @ self.column[:-1]), buses.load[at]
        adjustable = self.coordinates.adjustable
        rows = np.where(buses.balanced, np.cumsum(buses.balanced) - 1, NONE)[adjustable.switched]
        shunts = adjustable.reactive_power(self.coordinates.further, self.column).summed(rows, len(at)) * 1j
        net = drawn(self.form, self.voltage, self.current) - generation - shunts
        return [
            block(net.real, -load.real, -load.real, renamed(self.naming.buses, at, "p_balance")),
            block(net.imag, -load.imag, -load.imag, renamed(self.naming.buses, at, "q_balance")),
        ]

    def _products(self) -> list[Block]:
        products, x = self.form.blocks["products"], self.column
        error = product(x[products.first], x[products.second]) - affine(x[products.column])
        return [block(error, 0.0, 0.0, renamed(self.naming.columns, products.column, "{}_definition"))]

    def _hinges(self) -> list[Block]:
        """h = max(d, 0) is the complementarity condition h ≥ 0, h − d ≥ 0, h·(h − d) ≤ 0. It needs no rounding."""
        hinges, names = self.form.blocks["hinges"], self.naming.columns
        value = self.column[hinges.column]
        rest = value - self.column[hinges.vm] + self._constants(hinges.corner)
        return [
            block(affine(value), 0.0, np.inf, renamed(names, hinges.column, "{}_above_zero")),
            block(affine(rest), 0.0, np.inf, renamed(names, hinges.column, "{}_above_line")),
            block(product(value, rest) * _SHARP, -np.inf, 0.0, renamed(names, hinges.column, "{}_on_either")),
        ]

    def _magnitudes(self) -> list[Block]:
        """Relate e² + f² to the voltage magnitude.

        Where |V| is a variable, e² + f² = |V|². Otherwise e² + f² takes the bounds of |V|², or equals that of an
        earlier state with the same magnitude.
        """
        form, phasors, voltage = self.form, self.phasors, self.coordinates.voltage
        vm, first = phasors.vm, phasors.by_vm[phasors.vm]
        explicit, repeats = self.coordinates.explicit[vm], first != np.arange(len(vm))
        defined, tied, bounded = map(
            np.flatnonzero, (explicit & ~phasors.anchored, ~explicit & repeats, ~explicit & ~repeats)
        )
        lower, upper = form.lower[vm[bounded]], form.upper[vm[bounded]]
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

    def _adjustable_branches(self) -> list[Block]:
        equations = self.coordinates.adjustable.equations(self.coordinates.further, self.column, self.voltage)
        return [block(rows, 0.0, 0.0, names) for rows, names in equations]

    def _meters(self) -> list[Block]:
        meters = self.form.meters
        error = self.power(meters.end).real - affine(self.column[meters.column])
        return [block(error, 0.0, 0.0, renamed(self.naming.ends, meters.end, "meter_{}"))]

    def _ratings(self) -> list[Block]:
        """A limit on current is |I|² ≤ (rating + excess)².

        A limit in MVA is |I|² ≤ (rating·allowance)², where allowance·|V| = 1 + excess/rating.
        """
        ratings, coordinates = self.form.ratings, self.coordinates
        rating, rated = np.tile(ratings.rating, 2), coordinates.rated
        by_allowance, current = coordinates.by_allowance, coordinates.allowed_current
        direct = (self._constants(rating) + self.column[np.tile(ratings.excess, 2)])[np.flatnonzero(~by_allowance)]
        allowed = scaled(rating[by_allowance], coordinates.allowance[coordinates.allowance_of])
        most = sparse.vstack([direct, allowed], format="csr")[np.argsort(np.argsort(by_allowance, kind="stable"))]
        overload = (square(scaled(ratings.current_scale, self.current[rated])) - square(most)) * (0.5 / rating)
        relief = affine(self.column[coordinates.allowed_excess]) * (1 / coordinates.allowed_rating)
        relief += affine(self.column[np.where(current, coordinates.allowed_vm, NONE)])
        reach = product(coordinates.allowance, self.column[coordinates.allowed_vm]) - relief
        buses = self.form.ends.near[rated[coordinates.allowed]]
        return [
            block(overload, -np.inf, 0.0, renamed(self.naming.ends, rated, "rating_{}")),
            block(reach, 1.0 - current, 1.0 - current, renamed(self.naming.buses, buses, "allowed_current")),
        ]

    def _linear_rows(self) -> list[Block]:
        """The form's linear rows. Where |V| is no variable, a row that bounds it by g(x) bounds e² + f² by g(x)²."""
        form, pivot, names = self.form, self.coordinates.pivot, self.naming.rows
        forms, plain = form.rows.matrix @ self.column[:-1], np.flatnonzero(pivot == NONE)
        blocks = [
            block(affine(forms[plain]), form.rows.lower[plain], form.rows.upper[plain], renamed(names, plain, "{}"))
        ]
        entries = form.rows.matrix.tocoo()
        slope = np.bincount(entries.row, entries.data * (entries.col == pivot[entries.row]), len(pivot))
        equal = form.rows.lower == form.rows.upper
        for bound, chosen, kind, lower, upper in (
            (form.rows.lower, equal, "{}", 0.0, 0.0),
            (form.rows.lower, ~equal, "{}_min", 0.0, np.inf),
            (form.rows.upper, ~equal, "{}_max", -np.inf, 0.0),
        ):
            at = np.flatnonzero((pivot != NONE) & chosen & np.isfinite(bound))
            edge = scaled(1 / slope[at], self._constants(bound[at]) - forms[at])
            beyond = square(self.coordinates.voltage[self.phasors.by_vm[pivot[at]]]) - square(edge)
            blocks.append(block(beyond * (slope[at] / 2), lower, upper, renamed(names, at, kind)))
        return blocks

    def _angle_limits(self) -> list[Block]:
        """V₁·conj(V₂) must lie in a sector of the complex plane.

        A sector of up to 180° is the intersection of two half-planes. For a wider one, the cosine of the angle from its
        middle has a lower bound.
        """
        excess, names = self.form.angles.excess, self.naming.angles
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
        """The angle θ beyond a soft limit is not quadratic in phasors, so 3·sin θ / (2 + cos θ) replaces it, to within
        θ⁵/180.
        """
        at, span, names = self.coordinates.spanned, self.coordinates.span, self.naming.angles
        beyond = self._turned(at, self.coordinates.span_edge)
        definition = (self._sizes(at) * 2.0 + beyond.real) * (1 / 3) - affine(span)
        outward = np.repeat([-1.0, 1.0], len(at) // 2)
        passed = beyond.imag * outward - product(span, self.column[self.form.angles.excess[at]])
        return [
            block(definition, 0.0, 0.0, renamed(names, at, "{}_span")),
            block(passed, -np.inf, 0.0, renamed(names, at, "{}_soft")),
        ]

    def _turned(self, limits: Ints, by: Floats) -> Quadratics:
        """V₁·conj(V₂)·exp(−j·by), for the two voltages that each of these angle limits compares."""
        first, second = (self.coordinates.voltage[end] for end in self.phasors.compared[:, limits])
        return product(scaled(np.exp(-1j * by), first), second)

    def _sizes(self, limits: Ints) -> Quadratics:
        """|V₁||V₂|, for the two voltages that each of these angle limits compares."""
        return product(*(self.column[self.phasors.vm[end]] for end in self.phasors.compared[:, limits]))

    def _constants(self, values: Floats) -> Sparse:
        return constants(values, self.coordinates.width)
