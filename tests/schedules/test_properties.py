"""What holds of every schedule that the testing kit draws."""

import numpy as np
from days import assert_conserved
from hypothesis import given
from hypothesis import strategies as st
from properties.outside import examples

from ccopf_dsl import SameDispatch, ScheduleResult
from ccopf_dsl.testing import assert_secure, scenario_script, schedules, stores


@examples(10)
@given(schedules(max_buses=5, max_outages=2, max_periods=3))
def test_a_schedule_that_is_known_to_exist_is_found(schedule):
    result = schedule.solve(workers=1)
    assert_secure(result)
    assert_conserved(result)
    assert ScheduleResult.from_json(result.to_json()) == result
    script = {"__name__": "scenario"}
    exec(scenario_script(schedule), script)
    assert script["schedule"] == schedule


@examples(10)
@given(
    st.data(), schedules(coupling=SameDispatch(), max_buses=5, max_outages=2, min_periods=2, max_stores=1, swing=0.1)
)
def test_a_store_that_may_stay_idle_never_raises_the_cost(data, schedule):
    before = schedule.solve(workers=1)
    after = schedule.replace(storage=[*schedule.storage, data.draw(stores(schedule.study.network, "new"))]).solve(
        workers=1
    )
    if before.status == "secure":
        assert_secure(after)
        assert after.cost <= before.cost + 1e-5 * (1 + abs(before.cost))


@examples(10)
@given(schedules(min_outages=0, max_outages=0, max_buses=6, min_periods=2, min_stores=1, swing=0.3))
def test_energy_is_conserved(schedule):
    """In each store, and in the network: generation and storage give what loads, shunts and lines take."""
    result = schedule.solve(workers=1)
    assert_conserved(result)
    for t, period in enumerate(result.periods):
        if period.status == "secure":
            buses, branches, lines = period.base.buses, period.base.branches, period.base.dc_lines
            shunts = np.nansum([bus.g_shunt for bus in schedule.study.network.buses] * buses.vm**2)
            taken = (
                buses.p_load.sum()
                + shunts
                + (branches.p_from + branches.p_to).sum()
                + (lines.p_from - lines.p_to).sum()
            )
            supplied = period.base.generators.p.sum() + sum(store.p[t] for store in result.storage)
            assert abs(supplied - taken) <= 1e-5 * len(buses) * schedule.study.network.base_mva
