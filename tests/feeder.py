"""A three-bus feeder, and its power flow by a backward and forward sweep that shares nothing with the package."""

import numpy as np

from ccopf_dsl import Branch, Bus, Generator, Load, Network, Thermal

Z = {2: 0.02 + 0.06j, 3: 0.03 + 0.08j}
"""Of each of the two parallel lines that lead to a bus, in p.u. on 100 MVA."""
TOWN = Load("town", p=10, q=4, p_current=12, q_current=3, p_impedance=8, q_impedance=5)
MILL = Load("mill", p=15, q=6, p_impedance=20, q_impedance=7)
SHOP = Load("shop", p=2, q=1, p_current=3, q_current=-1)
ROOFS = Load("roofs", p=-6, q=1.5, embedded=True)
LOADS = {2: [TOWN], 3: [MILL, SHOP, ROOFS]}


def feeder(loads=LOADS, **limits):
    """Branches 1 and 2 lead to bus 2, and 3 and 4 on to bus 3. The source is held at 1.02 p.u."""
    buses = [Bus(id, loads=loads.get(id, ()), **{"vm_min": 0.8} | limits) for id in (2, 3)]
    return Network(
        buses=[Bus(1, reference=True, vm_min=1.02, vm_max=1.02), *buses],
        branches=[Branch(k + 1, to - 1, to, r=Z[to].real, x=Z[to].imag) for k, to in enumerate((2, 2, 3, 3))],
        generators=[Generator(1, 1, p_max=300, q_min=-200, q_max=200, vm=1.02, cost=Thermal(beta=20))],
    )


def draws(loads, vm, served=1.0):
    """In MVA. `served` scales all but embedded generation."""
    return sum(
        (1.0 if one.embedded else served)
        * complex(
            one.p + one.p_current * vm + one.p_impedance * vm**2, one.q + one.q_current * vm + one.q_impedance * vm**2
        )
        for one in loads
    )


def sweep(loads=LOADS, *, out=None, served=(1.0, 1.0), injected=lambda vm: 0.0, source=1.02):
    """The source's MVA, and the voltages of buses 2 and 3. `injected` is a device's MVA at bus 3."""
    z2, z3 = Z[2] / (1 if out in (1, 2) else 2), Z[3] / (1 if out in (3, 4) else 2)
    v2 = v3 = complex(source)
    for _ in range(3000):
        i3 = np.conj((draws(loads.get(3, ()), abs(v3), served[1]) - injected(abs(v3))) / 100 / v3)
        i2 = np.conj(draws(loads.get(2, ()), abs(v2), served[0]) / 100 / v2) + i3
        step = source - z2 * i2 - v2, source - z2 * i2 - z3 * i3 - v3
        if max(map(abs, step)) < 1e-13:
            return 100 * source * np.conj(i2), abs(v2), abs(v3)
        v2, v3 = v2 + step[0] / 10, v3 + step[1] / 10  # Damped, for the sake of a steep droop.
    raise AssertionError("the sweep did not converge")
