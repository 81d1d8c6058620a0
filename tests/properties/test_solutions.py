"""Under every rule and kind of outage, a study that has a secure dispatch is solved to one."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from properties.outside import SmallReactiveSteps, examples, judge
from properties.roles import Roles
from searches import BY_CUTS, ONLY_CUTS

from ccopf_dsl import Redispatch, SameDispatch, SamePhasors, SameVoltages, Study
from ccopf_dsl.testing import assert_secure, flat_start, networks, studies


def solves(study, backend="extended", options=None):
    result = study.replace(network=flat_start(study.network)).solve(backend, _options=options)
    assert_secure(result)
    judge(result)
    known = sum(unit.cost(unit.p) + (unit.q_cost or (lambda q: 0))(unit.q) for unit in running(study.network))
    known += sum(line.cost(line.p) for line in study.network.dc_lines if line.cost)
    assert result.cost <= known + 1e-5 * (1 + abs(known))
    return result


def running(network):
    return [unit for unit in network.generators if unit.in_service]


def some(table):
    return lambda network: st.lists(
        st.sampled_from([one.id for one in getattr(network, table)]), min_size=1, unique=True
    )


def by_generator(network, numbers):
    return st.dictionaries(st.sampled_from([unit.id for unit in network.generators]), numbers, min_size=1)


def by_factors(voltage):
    return lambda network: st.builds(SameDispatch, by_generator(network, st.integers(1, 5)), st.just(voltage))


VOLTAGES = ("hold", "free", "switch")
RULES = {
    **{
        f"same dispatch, {balance}, {voltage}": SameDispatch(balance, voltage)
        for balance in ("reference", "capacity", "participation")
        for voltage in VOLTAGES
    },
    **{f"same dispatch, factors, {voltage}": by_factors(voltage) for voltage in VOLTAGES},
    "same voltages": SameVoltages(),
    "same voltages, exactly": SameVoltages(0),
    "same voltages at some buses": lambda network: st.builds(SameVoltages, buses=some("buses")(network)),
    "same phasors": SamePhasors(),
    "redispatch by share": Redispatch(share=0.1),
    "redispatch by MW": Redispatch(mw=20),
    "redispatch by MW per generator": lambda network: st.builds(Redispatch, mw=by_generator(network, st.just(30))),
    "redispatch by minutes": Redispatch(minutes=10),
    "combined": Redispatch(share=0.2) & SameVoltages(0.01),
    "a user's own": SmallReactiveSteps(),
    "a user's own, combined": SameDispatch(voltage="free") & SmallReactiveSteps(),
}


@examples(20)
@given(networks())
def test_plain_opf(network):
    solves(Study(network))


@pytest.mark.parametrize("rule", RULES)
@examples(5)
@given(data=st.data())
def test_each_rule(rule, data):
    solves(data.draw(studies(coupling=RULES[rule], min_buses=3, max_buses=5, max_outages=2)))


@pytest.mark.parametrize("kind", ["branch", "generator", "multiple", "islanding", "reference"])
@examples(10)
@given(data=st.data())
def test_each_kind_of_outage(kind, data):
    study = data.draw(studies(outages=kind, min_buses=3, max_buses=5, max_outages=2, islands="drop"))
    for outage, state in zip(study.contingencies, solves(study).states[1:], strict=True):
        split = len(Roles(study.network, outage).pieces) > len(Roles(study.network).pieces)
        assert {
            "branch": len(state.branches_out) == 1 and not split,
            "generator": len(state.generators_out) == 1,
            "multiple": len(state.branches_out + state.generators_out) > 1,
            "islanding": split,
            "reference": bool(state.generators_out),
        }[kind]


@examples(20)
@given(studies(min_outages=2))
def test_any_mix_of_rules_outages_and_limits(study):
    solves(study)


@examples(20)
@given(studies(min_buses=3, min_outages=2))
def test_screening_secures_what_stacking_does(study):
    solves(study, options=BY_CUTS)


@examples(20)
@given(studies(min_buses=3, min_outages=2))
def test_cuts_and_recourse_secure_it_with_no_explicit_state(study):
    solves(study, options=ONLY_CUTS)
