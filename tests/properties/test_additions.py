"""Studies with another objective, controls, shedding or a penalty are solved as well as those without."""

import numpy as np
import pytest
from ccopf_backends.gurobi import Gurobi
from hypothesis import given
from hypothesis import strategies as st
from properties.adjusted import CONTROLS, ranged
from properties.outside import examples, judge
from properties.roles import judged_mva, load
from properties.worth import sense
from searches import BY_CUTS

from ccopf_dsl import Penalty, PiecewiseLinear, PVBattery, Redispatch, Result, SameDispatch, SameVoltages, Thermal
from ccopf_dsl.testing import another_base, assert_coupled, assert_secure, costs, flat_start, studies

SMOOTH = st.sampled_from([SameDispatch(), SameVoltages(0.02), Redispatch(share=0.2)])
SMALL = {"max_buses": 4, "max_outages": 2}
# With steps, the answer is a rounding of the optimum, and need not be the best.
COMPARABLE = {"additions": True, "coupling": SMOOTH, "steps": False, **SMALL}


def solved(study, backend="extended", options=None):
    result = study.solve(backend, _options=options)
    assert_coupled(result)
    judge(result)
    if not study.penalty:
        assert_secure(result)
    return result


def margin(result):
    """0.01%, or the worth of the check's tolerance where the objective is near zero."""
    study = result.study
    in_volts = not isinstance(study.objective, str) and study.objective.expression.unit == "p.u."
    return 1e-4 * (abs(result.objective) + (1 if in_volts else judged_mva(study.network)))


def assert_no_worse(result, other):
    assert sense(result.study) * (result.objective - other.objective) <= margin(other)


def wastes_power(result):
    """Where it pays to, each way round a loop is a local optimum of its own."""
    lost = 1 if result.study.objective == "losses" else 0
    return result.prices is not None and (result.prices.p + lost < 1e-3).any()


def assert_same_objective(first, second):
    if not (wastes_power(first) or wastes_power(second)):
        assert second.objective == pytest.approx(first.objective, abs=margin(first)), second.backend


def from_scratch(study):
    return study if study.objective == "change" else study.replace(network=flat_start(study.network))


@pytest.mark.parametrize("additions", ["objective", "controls", "shedding", "penalty", True])
@examples(8)
@given(data=st.data())
def test_no_worse_than_the_known_point(additions, data):
    study = data.draw(studies(additions=additions, **SMALL))
    known = study.check()
    assert_secure(known)
    judge(known)
    assert_no_worse(solved(from_scratch(study)), known)


@pytest.mark.parametrize("addition", ["controls", "shedding", "penalty"])
@examples(6)
@given(data=st.data())
def test_more_freedom_never_makes_the_optimum_worse(addition, data):
    study = data.draw(studies(additions=addition, coupling=SMOOTH, steps=False, **SMALL))
    free, bound = solved(study), solved(study.replace(controls=(), corrective=(), shedding=None, penalty=None))
    if not (wastes_power(free) or wastes_power(bound)):
        assert_no_worse(free, bound)


@examples(8)
@given(studies(additions=["controls", "objective"], steps=False, **SMALL))
def test_controls_find_their_way_back_from_the_ends_of_their_ranges(study):
    network = study.network
    for control in study.controls:
        table, name, field = CONTROLS[control]
        for one in ranged(network, control):
            network = getattr(network, f"with_{table}")(one.id, **{field: getattr(one, f"{name}_range")[1]})
    assert_no_worse(solved(study.replace(network=network)), study.check())


@examples(8)
@given(studies(additions="shedding", **SMALL).filter(lambda study: study.shedding.when != "after"))
def test_too_much_load_costs_no_more_than_shedding_it(study):
    buses, known = study.network.buses, study.check()
    more = [
        bus.replace(p_load=bus.p_load + 2 * load(bus), q_load=3 * bus.q_load) if load(bus) else bus for bus in buses
    ]
    result = solved(study.replace(network=study.network.replace(buses=more)))
    assert result.objective <= known.objective + study.shedding.price * 2 * sum(map(load, buses)) + margin(result)


@examples(8)
@given(studies(additions=True, penalty=Penalty(flow=40), steps=False, **SMALL))
def test_priced_overloads_cost_no_more_than_at_the_known_point(study):
    study = study.replace(emergency_rating=0.2)
    assert_no_worse(solved(study), study.check())


def has_steps(study):
    names = {"taps": "tap_step", "shifts": "shift_step", "shunts": "shunt_step"}
    return any(getattr(one, names[control]) for control in study.controls for one in ranged(study.network, control))


@examples(10)
@given(studies(additions="controls", coupling=SMOOTH, steps=True, **SMALL).filter(has_steps))
def test_a_stepped_answer_is_on_its_steps_and_reports_the_continuous_one(study):
    stepped, continuous = solved(study), solved(study.replace(steps=False))
    assert stepped.continuous_objective == pytest.approx(continuous.objective, abs=margin(continuous))
    if not wastes_power(continuous):
        assert_no_worse(continuous, stepped)


@examples(10)
@given(studies(costs=costs(Thermal, PVBattery, PiecewiseLinear), **COMPARABLE | {"max_buses": 3}))
def test_backends_agree(study):
    first = solved(study)
    for backend in ("ipopt", Gurobi(time_limit=0)):
        assert_same_objective(first, solved(study, backend))


@examples(12)
@given(studies(**COMPARABLE))
def test_screening_agrees_with_the_extensive_form(study):
    first = solved(study)
    assert_same_objective(first, solved(study, options=BY_CUTS))


@examples(10)
@given(studies(**COMPARABLE), st.data())
def test_another_base_changes_nothing(study, data):
    assert_same_objective(solved(study), solved(data.draw(another_base(study))))


@examples(15)
@given(studies(additions=True, **SMALL))
def test_a_result_is_stored_whole_and_its_dispatch_checks_the_same(study):
    result = solved(study)
    assert Result.from_json(result.to_json()) == result
    # A base state that pays for a mismatch is no power flow.
    if not any(violation.kind.endswith("_balance") for violation in result.base.violations):
        checked = study.replace(network=result.dispatched_network()).check()
        judge(checked)
        np.testing.assert_allclose(checked.base.operating.vm, result.base.operating.vm, atol=1e-5)
        assert checked.cost == pytest.approx(result.cost, rel=1e-4, abs=1e-4 * judged_mva(study.network))
        assert study.penalty or checked.status == "secure"
        # The dispatched network has new set-points, and no longer has the load that was shed.
        if study.objective != "change" and result.base.shed_load < 1e-6:
            assert checked.objective == pytest.approx(result.objective, abs=margin(result))
