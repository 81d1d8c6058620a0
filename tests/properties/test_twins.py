"""An answer survives every other way to write its study down. No reference answer is needed."""

from collections import Counter

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from properties.outside import assert_same_optimum, examples, judge, same_cost
from properties.roles import Roles, judged_mva

from ccopf_dsl import Redispatch, SameDispatch, SameVoltages, n_minus_1
from ccopf_dsl.testing import (
    another_base,
    assert_secure,
    flat_start,
    renumbered,
    reordered,
    reversed_lines,
    split_bus,
    split_unit,
    studies,
)

TWINS = [another_base, renumbered, reordered, reversed_lines, split_unit, split_bus]
BALANCES = st.sampled_from(["reference", "capacity", "participation"])
PREVENTIVE = st.builds(SameDispatch, BALANCES, st.sampled_from(["hold", "switch"]))
SMOOTH = st.sampled_from([SameDispatch(), SameVoltages(0.02), Redispatch(share=0.2), Redispatch(minutes=10)])
# A reversed line swaps its angle limits. Units at one bus can divide an excess of Q in many equally bad ways.
ALIKE = {"angle_min": "angle", "angle_max": "angle", "q_min": "q", "q_max": "q", "capability": "q"}


def untied(study):
    """The study without the outages whose outcome the manual leaves to the order or number of buses."""
    assume(not Roles(study.network).tied)
    return study.replace(contingencies=[one for one in study.contingencies if not Roles(study.network, one).tied])


def drawn(twin_of, study, data):
    """A twin, and what became of each bus."""
    twin = data.draw(twin_of(study))
    old = study.network.tables.buses.ids
    return twin, dict(zip(old, twin.network.tables.buses.ids if twin_of is renumbered else old, strict=True))


def assert_same_losses(state, twin, names):
    assert {names[bus] for bus in state.dead_buses} == set(twin.dead_buses) - {"second bar"}, state.name
    assert {names[bus] for bus in state.balancing_buses} == set(twin.balancing_buses), state.name


def excesses(state, mva):
    """By kind of limit, in p.u. of a base that twins share."""
    total = Counter()
    for violation in state.violations:
        total[ALIKE.get(violation.kind, violation.kind)] += violation.amount / {"p.u.": 1, "degrees": 57.3}.get(
            violation.unit, mva
        )
    return total


@pytest.mark.parametrize("twin_of", TWINS)
@examples(20)
@given(data=st.data())
def test_check(twin_of, data):
    """Under every single outage as well, most of which the set-points were not drawn to survive."""
    study = data.draw(studies(coupling=PREVENTIVE, max_limits=0, min_buses=3, min_outages=0, max_outages=2))
    singles = [one.replace(name=f"single {one.label}") for one in n_minus_1(study.network, "all")]
    study = untied(study.replace(contingencies=[*study.contingencies, *singles]))
    other, names = drawn(twin_of, study, data)
    first, second = study.check(), other.check()
    # A coupler has an impedance after all, which moves each flow by about a ten-thousandth.
    close, mva = 2e-3 if twin_of is split_bus else 1e-4, judged_mva(study.network)
    assert second.cost == same_cost(first.cost, study, rel=close)
    for state in first.states:
        twin = second.state(state.name)
        assert_same_losses(state, twin, names)
        assert (twin.lost_load, twin.lost_generation) == pytest.approx(
            (state.lost_load, state.lost_generation), rel=close, abs=close * mva
        )
        assert twin.verdict == state.verdict or (twin.solved and state.solved), state.name
        if state.solved:
            vm = twin.buses.vm[[names[bus] for bus in state.buses.index]]
            assert list(vm) == pytest.approx(list(state.buses.vm), abs=close, nan_ok=True), state.name
            # So verdicts may part only over a breach too small to compare.
            found, due = excesses(twin, mva), excesses(state, mva)
            for kind in found | due:
                assert found[kind] == pytest.approx(due[kind], rel=close, abs=close), (state.name, kind)


@pytest.mark.parametrize("twin_of", TWINS)
@examples(20)
@given(data=st.data())
def test_solve(twin_of, data):
    study = untied(data.draw(studies(coupling=SMOOTH, max_limits=0, min_buses=3, max_buses=8)))
    study = study.replace(network=flat_start(study.network))
    other, names = drawn(twin_of, study, data)
    first, second = study.solve(), other.solve()
    for result in (first, second):
        assert_secure(result)
        judge(result)
    assert_same_optimum(first, second)
    for state in first.states:
        assert_same_losses(state, second.state(state.name), names)
