"""Studies that exercise every part of the extended network's file."""

from paper_network import thermal

from ccopf_dsl import (
    Capability,
    DCLine,
    Generator,
    Outage,
    PiecewiseLinear,
    Polynomial,
    Redispatch,
    SameDispatch,
    SamePhasors,
    SameVoltages,
    Study,
    Thermal,
    output,
    voltage,
)


def outages(*branches):
    return [Outage(branch=branch) for branch in branches]


def solar():
    return thermal().with_generators(4, cost=Thermal(beta=-40)).with_branches(range(10, 14), rating=25)


# Costs in $/h from a separate polar model on Ipopt, the best of 8 starts.
PAPER = {
    "branch_10": (Study(thermal(), outages(10)), 5628.11),
    "branches_5_10_16": (Study(thermal(), outages(5, 10, 16)), 5862.94),
    "no_outage": (Study(thermal()), 5371.50),
    "same_voltages": (Study(thermal(), outages(10), SameVoltages()), 6426.28),
    "same_phasors": (Study(thermal(), outages(5), SamePhasors()), 8392.50),
    "ratings": (Study(solar(), outages(10)), 1356.37),
    "currents": (Study(solar(), outages(10), flow_limit="current"), 1078.97),
}


def _odd():
    """Generators out of bus order, one out of service, one fixed, a dispatchable load, and every kind of cost."""
    network = thermal().with_generators(2, cost=PiecewiseLinear([(0, 0), (60, 900), (60, 900), (140, 2900)]))
    network = network.with_generators(3, cost=Polynomial([0.001, 0.01, 25, 7]), q_cost=Thermal(0.05))
    network = network.with_generators(4, capability=Capability(0, 100, -6, 24, -2, 4))
    more = [
        Generator(6, 9, p_max=50, cost=Thermal(beta=1), in_service=False),
        Generator(7, 4, p_min=-10, p_max=0, q_min=-2, q_max=2, cost=Thermal(beta=60)),
        Generator(8, 5, p_min=5, p_max=5, q_min=-5, q_max=5, cost=Thermal(beta=3), q_per_p=0.2),
    ]
    return network.replace(generators=[*more, *reversed(network.generators)], buses=network.buses[::-1])


_DC = [
    DCLine(1, 1, 14, p_min=-20, p_max=20, loss0=0.2, loss1=0.02, q_to_min=-5, q_to_max=5, cost=Thermal(0.05, 0.5, 2)),
    DCLine(2, 2, 12, p_min=0, p_max=10, cost=PiecewiseLinear([(0, 0), (4, 1), (10, 30)])),
]
_LIMITS = [output(1, 2) <= 240, (voltage(1) - voltage(2) <= 0.01).base_only(), voltage(8) <= 1.05]

OTHERS = {
    "odd_generators": Study(_odd(), outages(5, 16)),
    "dead_bus_and_limits": Study(thermal(), outages(14, 10), limits=_LIMITS, emergency_voltage=0.02),
    "lost_reference": Study(thermal(), [Outage(generator=1), Outage(generator=2)], Redispatch(share=0.4)),
    "emergency_ratings": Study(solar(), outages(10), SameDispatch(voltage="free"), emergency_rating=1.2),
    "dc_lines": Study(thermal().replace(dc_lines=_DC), outages(10)),
    "two_references": Study(thermal().with_buses(2, reference=True, va=-3), outages(10)),
}
