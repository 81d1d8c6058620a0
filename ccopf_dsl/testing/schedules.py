"""Strategies for stores, and for schedules of the studies that `studies` draws."""

from typing import Any

from hypothesis import strategies as st

from ccopf_dsl.describe.limits import output, total
from ccopf_dsl.describe.network import Network, per_unit_mva
from ccopf_dsl.describe.storage import Storage
from ccopf_dsl.describe.values import Id, is_number
from ccopf_dsl.errors import refuse
from ccopf_dsl.schedule import Schedule
from ccopf_dsl.study import Study
from ccopf_dsl.testing.script import noted
from ccopf_dsl.testing.sketches import seldom
from ccopf_dsl.testing.strategies import need_range, studies

_SHARES = st.sampled_from([0.0, 0.25, 0.5, 1.0])
_EFFICIENCIES = st.sampled_from([0.95, 1.0, 0.8, 0.5])


@st.composite
def stores(draw: st.DrawFn, network: Network, id: Id = "b1") -> Storage:
    """Stores of a size that matters in this network. Each may stay idle: it need not end fuller than it starts."""
    power = per_unit_mva(network) * draw(st.sampled_from([0.1, 0.02, 0.5]))
    energy = power * draw(st.sampled_from([2.0, 0.25, 8.0]))
    initial, reactive = energy * draw(_SHARES), power * draw(seldom(0.0, _SHARES))
    lossy = draw(seldom(False, st.just(True)))
    store = Storage(
        id,
        draw(st.sampled_from([bus.id for bus in network.buses if bus.in_service])),
        energy,
        power,
        charge_power=draw(seldom(None, _SHARES.map(lambda share: share * power))),
        charge_efficiency=draw(_EFFICIENCIES),
        discharge_efficiency=draw(_EFFICIENCIES),
        initial=initial,
        final=draw(seldom(None, _SHARES.map(lambda share: share * initial))),
        q_min=-reactive,
        q_max=reactive,
        s_max=draw(seldom(float("inf"), st.just(power))),
        cycle_cost=draw(seldom(0.0, st.just(5.0))),
    )
    if draw(seldom(False, st.just(True))):
        return store.replace(initial=None, final=None, self_discharge=0.02 * lossy)
    return store.replace(final=0.0, self_discharge=0.02) if lossy else store


def schedules(
    *,
    min_periods: int = 1,
    max_periods: int = 4,
    min_stores: int = 0,
    max_stores: int = 2,
    swing: float = 0.0,
    **options: Any,
) -> st.SearchStrategy[Schedule]:
    """Schedules with stores, ramps, prices, totals and unequal periods, of `studies(**options)`.

    With no `swing`, the network's own set-points in every period, with idle stores, are a secure schedule. Otherwise
    loads and available power fall short of the case's own by up to that share, and some periods may have no answer.
    """
    found = [*need_range("schedules", "periods", min_periods, max_periods, 1)]
    found += need_range("schedules", "stores", min_stores, max_stores, 0)
    if not (is_number(swing) and 0 <= swing <= 1):
        found.append(f"schedules: swing is {swing!r}; give a share from 0 to 1")
    refuse(found)
    counts = st.integers(min_periods, max_periods), st.integers(min_stores, max_stores)
    return st.tuples(studies(**options), *counts).flatmap(lambda drawn: _schedule(*drawn, swing)).map(noted)


@st.composite
def _schedule(draw: st.DrawFn, study: Study, periods: int, count: int, swing: float) -> Schedule:
    network, hours = study.network, draw(st.sampled_from([1.0, 0.25, 4.0]))
    factors = st.lists(_SHARES.map(lambda share: 1 - swing * share), min_size=periods, max_size=periods)
    profile = {"load": draw(factors)}
    if draw(seldom(False, st.just(True))):
        bus = draw(st.sampled_from(network.buses))
        profile[f"load:{bus.id}"] = [(bus.p_load + bus.p_embedded) * factor for factor in draw(factors)]
    for unit in network.generators:
        if unit.in_service and 0 < unit.p_max < float("inf") and draw(seldom(False, st.just(True))):
            profile[f"gen:{unit.id}"] = [unit.p_max * factor for factor in draw(factors)]
        if not unit.ramp and draw(seldom(False, st.just(True))):
            mw = per_unit_mva(network) * draw(st.sampled_from([0.05, 0.005]))
            network = network.with_generators(unit.id, ramp=mw / 60 / hours)
    storage = [draw(stores(network, f"b{k + 1}")) for k in range(count)]
    limits, unit = [], draw(st.sampled_from(network.generators))
    if draw(seldom(False, st.just(True))):
        profile[f"price:{unit.id}"] = [draw(st.sampled_from([30.0, 5.0, 90.0, -10.0])) for _ in range(periods)]
    if unequal := draw(seldom(False, st.just(True))):
        profile["hours"] = [hours * draw(st.sampled_from([1, 2, 5])) for _ in range(periods)]
    if unit.in_service and draw(seldom(False, st.just(True))):
        limits.append(total(output(unit.id) - unit.p) <= 0.01 * per_unit_mva(network))
    return Schedule(study.replace(network=network), profile, storage, None if unequal else hours, limits=limits)
