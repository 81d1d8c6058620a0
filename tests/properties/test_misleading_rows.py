"""Two networks on which the rows of screening once led nowhere. The extensive form says what can be had."""

import pytest
from properties.test_solutions import flat_start
from searches import BY_CUTS

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Capability,
    Generator,
    Network,
    Outage,
    PiecewiseLinear,
    Polynomial,
    Study,
    Thermal,
)

BRANCHES = [
    Branch(1, 2, 1, r=70.0, x=140.0, tap=0.98),
    Branch(2, 3, 1, x=130.0),
    Branch(3, 4, 1, x=50.0, b=7e-05),
    Branch(4, 5, 3, r=60.0, x=210.0),
    Branch(5, 6, 4, x=250.0, b=8e-05),
    Branch(6, 5, 7, x=30.0),
    Branch(7, 5, 8, x=100.0, b=9e-05),
    Branch(8, 9, 7, x=70.0, b=2e-05),
]


def cliff():
    """One long step lands where the violation is a hundred times greater."""
    network = Network(
        buses=[
            Bus(1, p_load=0.036, q_load=-0.008, vm_max=1.109, reference=True),
            Bus(2, p_load=0.024, q_load=0.007, vm_min=0.891, vm_max=1.112),
            Bus(3, p_load=0.048, q_load=0.025, vm_min=0.857, vm_max=0.975),
            Bus(4, p_load=0.023, q_load=0.005, vm_min=0.909, vm_max=1.118),
            Bus(5, p_load=0.016, q_load=0.001, vm_min=0.868, vm_max=1.076),
            Bus(6, p_load=0.007, q_load=-0.01, vm_min=0.943, vm_max=1.061),
            Bus(7, p_load=0.023, q_load=0.016, vm_min=0.869, vm_max=1.077),
            Bus(8, p_load=0.038, q_load=-0.009, vm_min=0.88, vm_max=1.08),
            Bus(9, p_load=0.015, q_load=0.017, vm_min=0.856, vm_max=1.066),
            Bus(10, p_load=0.037, q_load=0.009, vm_min=1.01, vm_max=1.14),
        ],
        branches=[
            *BRANCHES,
            Branch(9, 10, 2, x=90.0, b=4e-05),
            Branch(10, 7, 10, x=180.0, b=4e-05, rating=0.14392, angle_min=-15.02, angle_max=-2.22),
        ],
        generators=[
            Generator(
                1,
                1,
                p_min=0.05009,
                p_max=0.0541,
                cost=Thermal(alpha=0.087, beta=48.0, gamma=36.0),
                p=0.05209,
                q=-0.02016,
                participation=2.0,
            ),
            Generator(
                2,
                1,
                p_min=0.0663,
                p_max=0.0863,
                q_min=-0.098,
                q_max=0.102,
                cost=Thermal(beta=4.0),
                p=0.0763,
                q=0.002,
                holds_voltage=False,
                participation=1.0,
            ),
            Generator(
                3,
                10,
                p_max=0.1763,
                q_min=0.03802,
                q_max=0.16513,
                cost=Thermal(alpha=0.188, beta=32.0, gamma=19.0),
                p=0.0763,
                q=0.08512,
                vm=1.04,
                participation=3.0,
            ),
            Generator(
                4,
                6,
                p_min=-0.112,
                p_max=0.0,
                q_min=0.0,
                q_max=0.0,
                cost=PiecewiseLinear(((0.0, 0.0), (19.0, 475.0))),
                p=-0.012,
                vm=1.04305,
                holds_voltage=False,
                capability=Capability(0, 0.1, -0.0964, 0.0964, -0.0664, 0.0664),
            ),
            Generator(
                5,
                8,
                p_max=0.1191,
                q_min=-0.02921,
                q_max=0.02788,
                cost=Polynomial((0.103, 42.0, 86.0)),
                p=0.0191,
                q=-0.00915,
                vm=0.98,
                participation=3.0,
            ),
            Generator(
                6,
                4,
                p_max=0.1191,
                q_min=0.004,
                q_max=0.004,
                cost=Polynomial((8e-07, 0.0, 0.063, 33.0, 0.0)),
                p=0.0191,
                q=0.004,
                vm=1.00968,
                holds_voltage=False,
                participation=3.0,
                capability=Capability(0, 0.1, -0.11828, 0.12628, -0.08828, 0.09628),
            ),
            Generator(
                7,
                1,
                p_min=0.0281,
                p_max=0.0481,
                q_min=-0.05017,
                q_max=0.00984,
                cost=Polynomial((1e-07, 0.0, 0.104, 34.0, 29.0)),
                p=0.0381,
                q=-0.02016,
                participation=2.0,
            ),
        ],
    )
    return Study(
        flat_start(network),
        contingencies=[
            Outage(generator=(1, 2, 7)),
            Outage(branch=(2, 3)),
        ],
        coupling=Automatic(),
        emergency_voltage=0.02,
    )


def plateau():
    """The rows settle on a violation that no short step lessens."""
    network = Network(
        buses=[
            Bus(1, p_load=0.036, q_load=-0.008, vm_max=1.15, reference=True),
            Bus(2, p_load=0.024, q_load=0.007, vm_min=0.852, vm_max=1.158),
            Bus(3, p_load=0.048, q_load=0.025, vm_min=0.962, vm_max=1.008),
            Bus(4, p_load=0.023, q_load=0.005, vm_min=0.908, vm_max=1.157),
            Bus(5, p_load=0.016, q_load=0.001, vm_min=0.871, vm_max=1.085),
            Bus(6, p_load=0.007, q_load=-0.01, vm_min=0.942, vm_max=1.101),
            Bus(7, p_load=0.023, q_load=0.016, vm_min=0.872, vm_max=1.084),
            Bus(8, p_load=0.038, q_load=-0.009, vm_min=0.88, vm_max=1.08),
            Bus(9, p_load=0.015, q_load=0.017, vm_min=0.86, vm_max=1.072),
            Bus(10, p_load=0.037, q_load=0.009, vm_min=1.01, vm_max=1.14),
        ],
        branches=[
            *BRANCHES,
            Branch(9, 10, 2, x=90.0, b=4e-05, tap=0.97),
            Branch(10, 7, 10, x=180.0, b=4e-05, rating=0.09007, angle_min=-9.84, angle_max=-2.85),
        ],
        generators=[
            Generator(
                1,
                1,
                p_min=0.04244,
                p_max=0.04645,
                cost=Thermal(alpha=0.087, beta=48.0, gamma=36.0),
                p=0.04444,
                q=-0.01622,
                participation=2.0,
            ),
            Generator(
                2, 1, p_min=0.0722, p_max=0.0922, cost=Thermal(beta=4.0), p=0.0822, q=-0.01622, participation=1.0
            ),
            Generator(
                3,
                10,
                p_max=0.1822,
                cost=Thermal(alpha=0.188, beta=32.0, gamma=19.0),
                p=0.0822,
                q=0.10538,
                vm=1.04,
                participation=3.0,
            ),
            Generator(4, 1, p_max=0.1, cost=Thermal(beta=1.0), participation=1.0, in_service=False),
            Generator(
                5,
                8,
                p_max=0.0,
                q_min=-0.01885,
                q_max=-0.00391,
                cost=Thermal(alpha=0.012, beta=41.0, gamma=64.0),
                q=-0.00591,
                vm=0.98,
            ),
            Generator(
                6,
                4,
                p_max=0.1205,
                q_min=0.0,
                q_max=0.0,
                cost=Thermal(beta=53.0),
                p=0.0205,
                vm=1.00811,
                holds_voltage=False,
                participation=3.0,
            ),
            Generator(7, 1, p_max=0.1411, cost=Thermal(beta=1.0), p=0.0411, q=-0.01622, participation=2.0),
        ],
    )
    return Study(
        flat_start(network),
        contingencies=[
            Outage(generator=(1, 2, 7)),
            Outage(branch=(9,)),
        ],
        coupling=Automatic(),
    )


@pytest.mark.parametrize("make", [cliff, plateau])
def test_screening_reaches_the_extensive_forms_answer(make):
    whole = make().solve()
    screened = make().solve(_options=BY_CUTS)
    assert (whole.status, screened.status) == ("secure", "secure")
    assert screened.cost == pytest.approx(whole.cost, rel=5e-4)
