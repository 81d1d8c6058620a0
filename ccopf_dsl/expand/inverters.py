"""The volt-var curves of generators, per unit.

In the search such a unit has a reactive output of 0, and its curve is a device at its bus, so the power flows need
nothing more. Its limits and the results count the curve as the unit's own Q.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.devices import Curve
from ccopf_dsl.describe.network import Network


@lru_cache(4096)
def volt_var_curve(points: tuple[tuple[float, float], ...], s_max: float) -> Curve:
    return Curve.through([vm for vm, _ in points], q=[share * s_max for _, share in points])


class VoltVars(NamedTuple):
    """Q = first + Σ bend × max(|V| − corner, 0). Each array has a row for each unit that has a curve."""

    units: Ints
    buses: Ints
    first: Floats
    corners: Floats
    bends: Floats

    @classmethod
    def of(cls, network: Network, mva: float) -> "VoltVars":
        buses, _, generators, _ = network.tables
        units = np.flatnonzero(generators.flags("follows_voltage"))
        curves = [volt_var_curve(one.volt_var, one.s_max) for one in generators.elements if one.volt_var]
        corners, bends = np.zeros((2, len(units), max((len(curve.corners) for curve in curves), default=0)))
        for row, curve in enumerate(curves):
            own = slice(len(curve.corners))
            corners[row, own], bends[row, own] = curve.corners, np.diff([slope for _, slope, _ in curve.q]) / mva
        first = np.array([curve.q[0][0] for curve in curves]) / mva
        return cls(units, generators.linked("bus", buses)[units], first, corners, bends)

    def added_to(self, q: Floats, vm: Floats, running: Floats) -> Floats:
        """Every unit's Q with its curve. Arrays may have a row for each state."""
        past, q = np.fmax(vm[..., self.buses, None] - self.corners, 0), q.copy()
        on = running[..., self.units] * np.isfinite(vm[..., self.buses])
        q[..., self.units] += (self.first + (self.bends * past).sum(axis=-1)) * on
        return q

    def slopes(self, vm: Floats, running: Floats) -> Floats:
        return (self.bends * (vm[..., self.buses, None] > self.corners)).sum(axis=-1) * running[..., self.units]
