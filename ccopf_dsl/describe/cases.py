"""Built-in networks."""

from collections.abc import Callable

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.elements import Branch, Bus, Generator
from ccopf_dsl.describe.network import Network

# MW and MVAr of load, then the solved voltage in p.u. and degrees.
_BUSES = [
    (0.0, 0.0, 1.06, 0.0),
    (21.7, 12.7, 1.045, -4.98),
    (94.2, 19.0, 1.01, -12.72),
    (47.8, -3.9, 1.019, -10.33),
    (7.6, 1.6, 1.02, -8.78),
    (11.2, 7.5, 1.07, -14.22),
    (0.0, 0.0, 1.062, -13.37),
    (0.0, 0.0, 1.09, -13.36),
    (29.5, 16.6, 1.056, -14.94),
    (9.0, 5.8, 1.051, -15.1),
    (3.5, 1.8, 1.057, -14.79),
    (6.1, 1.6, 1.055, -15.07),
    (13.5, 5.8, 1.05, -15.16),
    (14.9, 5.0, 1.036, -16.04),
]
# From bus, to bus, r, x, b, tap.
_BRANCHES = [
    (1, 2, 0.01938, 0.05917, 0.0528, 1.0),
    (1, 5, 0.05403, 0.22304, 0.0492, 1.0),
    (2, 3, 0.04699, 0.19797, 0.0438, 1.0),
    (2, 4, 0.05811, 0.17632, 0.034, 1.0),
    (2, 5, 0.05695, 0.17388, 0.0346, 1.0),
    (3, 4, 0.06701, 0.17103, 0.0128, 1.0),
    (4, 5, 0.01335, 0.04211, 0.0, 1.0),
    (4, 7, 0.0, 0.20912, 0.0, 0.978),
    (4, 9, 0.0, 0.55618, 0.0, 0.969),
    (5, 6, 0.0, 0.25202, 0.0, 0.932),
    (6, 11, 0.09498, 0.1989, 0.0, 1.0),
    (6, 12, 0.12291, 0.25581, 0.0, 1.0),
    (6, 13, 0.06615, 0.13027, 0.0, 1.0),
    (7, 8, 0.0, 0.17615, 0.0, 1.0),
    (7, 9, 0.0, 0.11001, 0.0, 1.0),
    (9, 10, 0.03181, 0.0845, 0.0, 1.0),
    (9, 14, 0.12711, 0.27038, 0.0, 1.0),
    (10, 11, 0.08205, 0.19207, 0.0, 1.0),
    (12, 13, 0.22092, 0.19988, 0.0, 1.0),
    (13, 14, 0.17093, 0.34802, 0.0, 1.0),
]
# Bus, Pmax, Qmin, Qmax, the set-points P, Q and |V|, then the cost's α and β.
_GENERATORS = [
    (1, 332.4, 0.0, 10.0, 232.4, -16.9, 1.06, 0.0430292599, 20.0),
    (2, 140.0, -40.0, 50.0, 40.0, 42.4, 1.045, 0.25, 20.0),
    (3, 100.0, 0.0, 40.0, 0.0, 23.4, 1.01, 0.01, 40.0),
    (6, 100.0, -6.0, 24.0, 0.0, 12.2, 1.07, 0.01, 40.0),
    (8, 100.0, -6.0, 24.0, 0.0, 17.4, 1.09, 0.01, 40.0),
]


def ieee14() -> Network:
    """The IEEE 14-bus test system, with the limits and quadratic costs of MATPOWER's `case14`."""
    buses = [
        Bus(id, p_load=p, q_load=q, vm=vm, va=va, vm_min=0.94, vm_max=1.06, reference=id == 1)
        for id, (p, q, vm, va) in enumerate(_BUSES, 1)
    ]
    branches = [Branch(id, f, t, r=r, x=x, b=b, tap=tap) for id, (f, t, r, x, b, tap) in enumerate(_BRANCHES, 1)]
    generators = [
        Generator(id, bus, p_max=p_max, q_min=q_min, q_max=q_max, p=p, q=q, vm=vm, cost=Thermal(alpha, beta))
        for id, (bus, p_max, q_min, q_max, p, q, vm, alpha, beta) in enumerate(_GENERATORS, 1)
    ]
    return Network(buses=buses, branches=branches, generators=generators, name="ieee14").with_buses(9, b_shunt=19.0)


BUILT_IN: dict[str, Callable[[], Network]] = {"ieee14": ieee14}
"""The names that the command line accepts as a case."""
