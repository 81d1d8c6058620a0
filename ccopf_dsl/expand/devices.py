"""The curves of a study's devices and of its generators' volt-var control, summed by bus and per unit.

Each bus draws a quadratic in its voltage, plus a term in max(|V| − corner, 0) for each corner. A power flow takes a
corner exactly. A polar backend rounds it off over 0.002 p.u. to each side, and an answer that lies there is solved
again on the exact piece. In a QCQP it is a complementarity condition, and in a relaxation its convex hull.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.values import Id
from ccopf_dsl.expand.inverters import volt_var_curve


class DeviceTerms(NamedTuple):
    """A bus's devices draw a polynomial in |V|, plus slope·d + curvature·d² for each of their corners.

    Here d = max(|V| − corner, 0). Each array has a row for each bus, filled up with zeros.
    """

    polynomial: Complexes
    """Column k is the factor on |V| to the power k."""
    corners: Floats
    slopes: Complexes
    curvatures: Complexes

    @classmethod
    def of(cls, study: Description, mva: float, stopped: Collection[Id] = ()) -> "DeviceTerms":
        """The devices of `stopped` generators draw nothing. Their corners keep their places."""
        network, size = study.network, len(study.network.buses)
        polynomial, bends = np.zeros((size, 3), complex), defaultdict(list)
        curves = [(device.block(network), device.bus, device.generator) for device in study.devices]
        curves += [(volt_var_curve(g.volt_var, g.s_max), g.bus, g.id) for g in network.generators if g.volt_var]
        for curve, bus, unit in curves:
            row = network.tables.buses.position[bus]
            runs = unit is None or (network.generator(unit).in_service and unit not in stopped)
            pieces = -curve.coefficients / mva * runs
            polynomial[row] += pieces[0]
            for vm, (_, b, c) in zip(curve.corners, np.diff(pieces, axis=0), strict=True):
                bends[row].append((vm, b + 2 * c * vm, c))
        table = np.zeros((size, max(map(len, bends.values()), default=0), 3), complex)
        for row, own in bends.items():
            table[row, : len(own)] = np.reshape(own, (-1, 3))
        return cls(polynomial, table[..., 0].real, table[..., 1], table[..., 2])
