"""Property tests of your own study. Run them with `pytest examples/test_my_study.py`.

A failure shrinks to the smallest change that still fails, and prints it as a script for `ccopf solve`.
"""

from hypothesis import Phase, given, settings

from ccopf_dsl import Outage, PVBattery, Redispatch, Study, cases
from ccopf_dsl.testing import assert_secure, perturbed, studies

solar = PVBattery.from_uniform(0, 100, underestimate=30, overestimate=70)
grid = cases.ieee14().with_generators(4, cost=solar).with_branches(range(10, 14), rating=60)
my_study = Study(grid, [Outage(branch=5), Outage(branch=10)], Redispatch(share=0.1))

# A solve takes longer than Hypothesis allows by default, and its last phase would run hundreds more.
few = settings(max_examples=5, deadline=None, phases=set(Phase) - {Phase.explain})


@few
@given(perturbed(my_study, load=(0.8, 1.1), pv=(0.2, 1.0), ratings=(0.9, 1.0)))
def test_it_can_be_secured_whatever_the_weather(study):
    assert_secure(study.solve())


@few
@given(perturbed(my_study, load=(0.8, 1.1)))
def test_security_adds_at_most_two_percent(study):
    result = study.solve()
    assert result.cost <= 1.02 * result.plain_cost


@few
@given(studies(coupling=my_study.coupling))
def test_my_rule_works_on_other_networks(study):
    assert_secure(study.solve())
