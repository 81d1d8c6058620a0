"""Counterexamples that the properties once found, in their smallest form."""

import pytest
from properties.outside import judge

from ccopf_dsl import Branch, Bus, Generator, Network, Outage, SameDispatch, Study, Thermal

PAIR = Network(
    buses=[Bus(1, reference=True), Bus(2, p_load=100)],
    branches=[Branch(id, 1, 2, x=0.1) for id in (1, 2)],
    generators=[
        Generator(1, 1, p_max=200, cost=Thermal(beta=30)),
        Generator(2, 2, p_max=200, cost=Thermal(beta=10)),
        Generator(3, 2, p_max=200, cost=Thermal(beta=20)),
    ],
)


def test_the_reference_balances_when_the_only_unit_with_a_share_is_lost():
    result = Study(PAIR.with_generators(1, p_max=40), Outage(generator=2), SameDispatch(balance={2: 1})).solve()
    judge(result)
    assert result.cost == pytest.approx(40 * 10 + 60 * 20)
