"""Branches and shunts whose parameters are variables, in rectangular coordinates.

To keep every equation quadratic, such a branch gets auxiliary variables for its currents and for the voltage U behind
its ideal transformer. With turns ratio t, the equations are V_from = t·U, conj(t)·I_from + I_to = y_from·U + y_to·V_to,
and U − V_to = z·(y_to·V_to − I_to).

A phase shift is a phasor of length 1, whose angle is measured from the middle of the shift's range. A switched shunt
gets a variable for |V|².
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Floats, Ints, Sparse
from ccopf_dsl.formulate.blocks.network import AcPoint
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.quadratic.naming import Naming, renamed
from ccopf_dsl.formulate.quadratic.qcqp import Name
from ccopf_dsl.formulate.quadratic.quadratics import Quadratics, affine, constants, product, scaled, square


class _Group(NamedTuple):
    names: list[Name]
    lower: Floats
    upper: Floats


class Adjustable:
    """The auxiliary variables and their equations.

    The variables come in named groups. Each group but "square" is complex, and lists its real parts before its
    imaginary parts.
    """

    def __init__(self, form: ExtensiveForm, naming: Naming) -> None:
        self.form, self.at, self._naming = form, form.network.adjustable, naming
        self._branches, none = form.network.branches[self.at], np.full(len(form.network.branches), NONE)
        self._tap, shift, self._x = (form.network.adjusted.get(name, none)[self.at] for name in ("tap", "shift", "x"))
        self._shifted, self._series = np.flatnonzero(shift != NONE), np.flatnonzero(self._x != NONE)
        self._both = np.flatnonzero((shift != NONE) & (self._tap != NONE))
        self.shifts, self._turn_of = np.unique(shift[self._shifted], return_inverse=True)
        """The form's phase-shift variables. The QCQP has a phasor in place of each."""
        self._middle = (form.lower[self.shifts] + form.upper[self.shifts]) / 2
        self.switched = np.flatnonzero(form.buses.susceptance != NONE)

        half, vm_max = np.minimum(form.upper[self.shifts] - self._middle, np.pi), form.upper[form.buses.vm]
        across = np.sin(np.minimum(half, np.pi / 2))
        lowest_tap = np.where(self._tap == NONE, self._branches.tap, form.lower[self._tap])
        inner, unbounded = vm_max[self._branches.f] / lowest_tap, np.full(len(self.at), np.inf)
        self._groups = {
            "turn": _Group(
                _parts(naming.columns, self.shifts, "{}"), np.r_[np.cos(half), -across], np.r_[half * 0 + 1, across]
            ),
            "ratio": self._within("ratio", self._both, form.upper[self._tap]),
            "inner": self._within("v_inner", np.arange(len(self.at)), inner),
            "from": self._within("i_from", np.arange(len(self.at)), unbounded),
            "to": self._within("i_to", self._series, unbounded),
            "square": _Group(
                renamed(naming.buses, self.switched, "vm_squared"),
                form.lower[form.buses.vm[self.switched]] ** 2,
                vm_max[self.switched] ** 2,
            ),
        }
        self.names = [name for group in self._groups.values() for name in group.names]
        self.lower = np.concatenate([group.lower for group in self._groups.values()])
        self.upper = np.concatenate([group.upper for group in self._groups.values()])

    def variables(self, columns: Floats) -> Floats:
        """The values of the auxiliary variables, given the values of the form's variables."""
        network, branches = self.form.network, self._branches
        voltage = columns[network.vm] * np.exp(1j * columns[network.va])
        current = (AcPoint(network, columns).power / np.where(voltage == 0, 1, voltage)[network.ends.near]).conj()
        shift = branches.shift.copy()
        shift[self._shifted] = columns[self.shifts][self._turn_of]
        ratio = np.where(self._tap == NONE, branches.tap, columns[self._tap]) * np.exp(1j * shift)
        values = (
            np.exp(1j * (columns[self.shifts] - self._middle)), ratio[self._both], voltage[branches.f] / ratio,
            current[self.at], current[self.at[self._series] + len(network.branches)],
        )  # fmt: skip
        return np.concatenate([*(np.r_[one.real, one.imag] for one in values), abs(voltage[self.switched]) ** 2])

    def angles(self, own: Floats) -> Floats:
        """The phase shifts in radians, given the values of the auxiliary variables."""
        cosine, sine = own[: 2 * len(self.shifts)].reshape(2, -1)
        return self._middle + np.arctan2(sine, cosine)

    def currents(self, own: Sparse, voltage: Sparse) -> Sparse:
        """The current into the from end of each adjustable branch, and then into each to end.

        `own` holds the auxiliary variables as affine functions.
        """
        branches, far = self._branches, voltage[self._branches.t]
        series = scaled(
            (self._x == NONE) / (branches.r + 1j * branches.x + (self._x != NONE)), self._of(own, "inner") - far
        )
        into_to = (
            scaled(branches.y_to * (self._x == NONE), far) - series + self._placed(self._series, self._of(own, "to"))
        )
        return sparse.vstack([self._of(own, "from"), into_to], format="csr")

    def reactive_power(self, own: Sparse, column: Sparse) -> Quadratics:
        """The reactive power that each switched shunt injects."""
        return product(column[self.form.buses.susceptance[self.switched]], self._of(own, "square"))

    def equations(self, own: Sparse, column: Sparse, voltage: Sparse) -> Iterator[tuple[Quadratics, list[Name]]]:
        """The equations that define the auxiliary variables, as functions that must be 0, with their names."""
        branches, each, width = self._branches, np.arange(len(self.at)), own.shape[1]
        unit, inner, far = self._of(own, "turn"), self._of(own, "inner"), voltage[branches.t]
        turn = self._placed(self._shifted, scaled(np.exp(1j * self._middle), unit)[self._turn_of])
        held = np.where(np.isin(each, self._shifted), 0, np.exp(1j * branches.shift))
        ratio = scaled(np.where(self._tap == NONE, branches.tap, 0), turn + constants(held, width))
        ratio = ratio + scaled(held, column[self._tap]) + self._placed(self._both, self._of(own, "ratio"))
        current = self.currents(own, voltage)
        into_from, into_to = current[: len(each)], current[len(each) :]
        impedance = constants(branches.r + 0j, width) + 1j * column[self._x]
        shunted = scaled(branches.y_from, inner) + scaled(branches.y_to, far)
        ohm = affine(inner - far) - product(impedance, (scaled(branches.y_to, far) - into_to).conj())
        # Dividing a voltage equation by the impedance turns its residual into a flow, like that of the other rows.
        strength = 1 / np.hypot(branches.r, branches.x).clip(1e-4, 1.0)
        for rows, which, kind in (
            (product(turn[self._both], column[self._tap[self._both]]) - affine(ratio[self._both]), self._both, "turns"),
            ((product(ratio, inner.conj()) - affine(voltage[branches.f])) * strength, each, "transformed_v"),
            (product(into_from, ratio) + affine(into_to - shunted), each, "transformed_i"),
            ((ohm * strength)[self._series], self._series, "series_drop"),
        ):
            names = _parts(self._naming.ends, self.at[which], kind)
            yield from ((rows.real, names[: len(which)]), (rows.imag, names[len(which) :]))
        ones = affine(constants(np.ones(len(self.shifts)), width))
        yield square(unit) - ones, renamed(self._naming.columns, self.shifts, "unit_{}")
        squares = square(voltage[self.switched]) - affine(self._of(own, "square"))
        yield squares, renamed(self._naming.buses, self.switched, "square")

    def _within(self, kind: str, which: Ints, radius: Floats) -> _Group:
        most = np.tile(radius[which], 2)
        return _Group(_parts(self._naming.ends, self.at[which], kind), -most, most)

    def _of(self, own: Sparse, group: str) -> Sparse:
        sizes = {name: len(one.names) for name, one in self._groups.items()}
        first, size = sum(list(sizes.values())[: list(sizes).index(group)]), sizes[group]
        rows = own[first : first + size]
        return rows if group == "square" else rows[: size // 2] + 1j * rows[size // 2 :]

    def _placed(self, which: Ints, forms: Sparse) -> Sparse:
        """One function for each adjustable branch: the given ones at the branches `which`, and 0 at the others."""
        where = which, np.arange(len(which))
        return sparse.csr_array((np.ones(len(which)), where), shape=(len(self.at), len(which))) @ forms


def _parts(names: list[Name], which: Ints, kind: str) -> list[Name]:
    return [*renamed(names, which, f"{kind}_re"), *renamed(names, which, f"{kind}_im")]
