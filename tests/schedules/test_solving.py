"""Schedules against optima from elsewhere: Ipopt's extensive form, a mixed-integer program, and sums by hand."""

import distributed
import numpy as np
import pandapower as pp
import pytest
from attrs import evolve
from ccopf_backends.gurobi import Gurobi
from days import BATTERY, DAY, SOLAR, assert_conserved, exact_cost, town
from searches import BY_CUTS, EXTENSIVE

from ccopf_dsl import (
    Automatic,
    InputError,
    Outage,
    Penalty,
    Redispatch,
    SameDispatch,
    Schedule,
    Shedding,
    Storage,
    Study,
    cases,
    output,
    read_network,
)
from ccopf_dsl.expand.links import Links
from ccopf_dsl.solve.tuning import Options
from ccopf_dsl.testing import assert_secure

THREE = [Outage(branch=5), Outage(branch=10), Outage(branch=16)]
NOON_TO_NIGHT = {"load": [0.84, 1.0, 0.76], "gen:4": [98, 2, 0]}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}


@pytest.mark.parametrize(
    ("outages", "storage", "ramp", "backend", "cost"),
    [
        ([], [], 0, "extended", 119629.027),
        ([], [BATTERY], 0, "extended", 119303.851),
        ([], [BATTERY], 0.1, "ipopt", 119496.704),
        (THREE, [BATTERY], 0, "extended", 119471.391),
    ],
)
def test_a_day_costs_what_the_extensive_form_does(outages, storage, ramp, backend, cost):
    result = Schedule(Study(SOLAR.with_generators(1, ramp=ramp), outages), DAY, storage).solve(backend)
    assert_secure(result)
    assert_conserved(result)
    assert result.cost == pytest.approx(cost, rel=2e-6)
    assert not ramp or abs(np.diff(result.dispatch_table()[1])).max() == pytest.approx(6, abs=1e-3)


@pytest.mark.parametrize("backend", [Gurobi(time_limit=0), "ipopt"], ids=str)
def test_other_backends_agree(backend):
    schedule = Schedule(Study(SOLAR.with_generators(1, ramp=0.5)), NOON_TO_NIGHT, BATTERY)
    assert schedule.solve(backend).cost == pytest.approx(schedule.solve().cost, rel=2e-6)


@pytest.mark.parametrize("backend", ["extended", Gurobi(time_limit=0)], ids=str)
def test_ramps_that_are_left_out_at_first_still_hold(backend):
    schedule = Schedule(Study(SOLAR.with_generators([1, 2, 3, 5], ramp=0.4)), NOON_TO_NIGHT | {"gen:4": [40, 2, 0]})
    every = schedule.solve()
    some = schedule.solve(backend, _options=Options(few_ramps=0))
    assert_secure(some)
    assert some.cost == pytest.approx(every.cost, rel=2e-6)
    assert abs(some.dispatch_table().diff()[[1, 2, 3, 5]]).max().max() == pytest.approx(24, abs=1e-3)


def test_one_period_is_the_study():
    study = Study(cases.ieee14(), THREE[:2])
    result = Schedule(study, {"load": [1]}, hours=0.5).solve()
    assert result.cost == pytest.approx(8116.93 / 2, abs=0.01)
    assert result.periods[0].states == study.solve().states


@pytest.mark.parametrize(
    ("price", "wind", "initial", "hours"),
    [
        (0, [200, 200, 0, 0], 10, 1),
        (0, [200, 20, 200, 0], 40, 0.25),
        (-20, [200, 200, 200, 200], 40, 1),
        (-20, [200, 200, 200, 200, 200, 0], 0, 2),
    ],
)
def test_a_store_goes_one_way_at_a_time_even_at_a_negative_price(price, wind, initial, hours):
    store = Storage("b", 2, energy=40, power=30, initial=initial, **LOSSY)
    result = Schedule(Study(town(price)), {"gen:wind": wind}, store, hours).solve()
    assert_secure(result)
    assert_conserved(result)
    assert result.cost == pytest.approx(exact_cost([100] * len(wind), wind, price, store, hours), rel=1e-5)


def test_a_global_search_bounds_the_whole_schedule():
    store, wind = Storage("b", 2, energy=40, power=30, **LOSSY), [200, 0]
    result = Schedule(Study(town()), {"gen:wind": wind}, store, hours=2).solve(Gurobi(time_limit=0.5))
    assert result.cost == pytest.approx(exact_cost([100, 100], wind, 0, store, 2), rel=1e-5)
    assert result.proved_by == "Gurobi"
    assert 0.9 * result.cost < result.bound <= result.cost


def test_prices_curtailment_and_savings():
    """The store fills from 50 MW of spare wind, and its 32 MWh replace the peaker."""
    store = Storage("b", 2, energy=40, power=50, **LOSSY)
    result = Schedule(Study(town()), {"gen:wind": [150, 0]}, store).solve(savings=True)
    assert result.price_table()[2].tolist() == pytest.approx([0, 80], abs=1e-3)
    assert result.curtailment_table().curtailed.tolist() == pytest.approx([50 - 40 / 0.9, 0], abs=1e-3)
    assert (result.store("b").value, result.store("b").saved) == pytest.approx((32 * 80, 32 * 80), rel=1e-5)


@pytest.mark.parametrize("rule", [SameDispatch(), Automatic()], ids=repr)
def test_a_store_neither_balances_nor_shares(rule):
    store = Storage("b", 1, energy=5000, power=1000, initial=10, final=0, q_min=-5, q_max=5)
    result = Schedule(Study(town(), Outage(generator="coal"), rule), {"gen:wind": [90, 70]}, store).solve()
    assert_secure(result)
    for before, after in (period.states for period in result.periods):
        assert after.storage[["p", "q"]].to_numpy() == pytest.approx(before.storage[["p", "q"]].to_numpy(), abs=1e-6)
        assert list(after.generators.index) == ["coal", "wind", "peaker"]


@pytest.mark.parametrize("options", [EXTENSIVE, BY_CUTS], ids=["extensive form", "cuts"])
@pytest.mark.parametrize(("held", "minutes", "backup"), [(0, 15, 0), (5, 15, 16), (5, 30, 8), (20, 15, 30)])
def test_a_corrective_move_is_what_the_energy_sustains(options, held, minutes, backup):
    """After a line is lost the other carries 60 MW, and only the store can step in: with 0.8 × held / minutes."""
    store = Storage("b", 2, energy=held, power=30, initial=held, **LOSSY)
    study = Study(town(rating=60), Outage(branch=1), Redispatch(mw={"wind": 200}))
    result = Schedule(study, {"load": [1, 1]}, store, backup_minutes=minutes).solve(_options=options)
    assert_secure(result)
    assert result.dispatch_table().peaker.tolist() == pytest.approx([40 - backup] * 2, abs=0.01)


def test_screening_finds_the_extensive_forms_optimum():
    schedule = Schedule(Study(SOLAR.with_generators(1, ramp=0.5), THREE), NOON_TO_NIGHT, BATTERY)
    whole = schedule.solve()
    screened = schedule.solve(_options=BY_CUTS)
    assert_secure(screened)
    assert screened.cost == pytest.approx(whole.cost, rel=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "losses", "controls": ["taps", "shunts"]},
        {"limits": output(1) <= 120, "coupling": Automatic()},
        {"shedding": Shedding(39), "penalty": Penalty(flow=50)},
    ],
    ids=lambda options: "+".join(options),
)
def test_each_period_is_the_whole_study(options):
    """With a store of no size the periods are linked in name only, so each must be its own study's optimum."""
    grid = SOLAR.with_branches([8, 9], tap_range=(0.9, 1.1), tap_step=0.025).with_buses(9, shunt_range=(0, 40))
    study = Study(grid.with_branches(1, rating=110), Outage(branch=10), **options)
    result = Schedule(study, {"load": [0.7, 1.0]}, Storage("none", 6, 0, 0)).solve()
    for period, factor in zip(result.periods, (0.7, 1.0), strict=True):
        alone = study.replace(network=study.network.with_load_scaled(factor)).solve()
        assert (period.status, period.objective) == (alone.status, pytest.approx(alone.objective, rel=1e-3))


def test_an_insecure_day_names_its_periods_and_outages():
    grid = town(rating=60).with_generators("peaker", p_max=20)
    store = Storage("b", 2, energy=5, power=30, initial=5)
    result = Schedule(
        Study(grid, Outage(branch=1)), {"hour": ["17:00", "18:00", "19:00"], "load": [0.5, 1, 0.5]}, store
    ).solve()
    assert [period.status for period in result.periods] == ["secure", "insecure", "secure"]
    (row,) = result.violation_table().itertuples()
    assert (row.period, row.state, row.element, row.amount) == (
        "18:00",
        "branch:1",
        "branch 2",
        pytest.approx(15, abs=0.01),
    )
    assert result.period("18:00").state("branch:1").alone == "securable"
    assert "insecure: The best schedule found fails in 1 of 3 periods" in str(result)
    assert "branch:1 (bus 1 to bus 2) at 18:00" in str(result)


@pytest.mark.parametrize("backend", ["extended", Gurobi(time_limit=0)], ids=str)
def test_a_period_without_a_base_state_leaves_the_others_optimised(backend):
    store = Storage("b", 2, energy=10, power=10, initial=10, final=0)
    result = Schedule(Study(town(), Outage(branch=1)), {"load": [1, 6, 0.5], "gen:wind": [0] * 3}, store).solve(backend)
    assert [period.status for period in result.periods] == ["secure", "infeasible", "secure"]
    assert (result.status, result.periods[2].cost) == ("infeasible", pytest.approx(50 * 30, rel=1e-4))
    assert "has no base state within limits at 1" in str(result)


def test_ramps_that_cannot_follow_the_load_are_reported():
    grid = town().with_generators(["coal", "wind", "peaker"], ramp=0.1)
    result = Schedule(Study(grid), {"load": [0.5, 0.5, 1]}).solve()
    assert result.status == "infeasible"
    assert result.violation_table().amount.sum() > 50 - 18 - 0.01


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ({"ramp": np.array([1e3])}, "ramp"),
        ({"capacity": np.array([50.0])}, "energy_max"),
        ({"drain": np.array([1.0])}, "energy_min"),
        ({"backup_hours": np.array([1e-3])}, "backup_max"),
    ],
)
def test_the_check_catches_a_fault_in_the_links(monkeypatch, fault, kind):
    right = Links.of
    monkeypatch.setattr(Links, "of", lambda schedule: evolve(right(schedule), **fault))
    study = Study(town(rating=60).with_generators("coal", ramp=0.1), Outage(branch=1), Redispatch(mw={"wind": 200}))
    study = study if kind == "backup_max" else study.replace(contingencies=[])
    profile = {"load": [0.2, 1, 1], "gen:wind": [200, 0, 200]}
    result = Schedule(study, profile, Storage("b", 2, energy=5, power=30, **LOSSY)).solve()
    assert result.status != "secure"
    assert kind in set(result.violation_table().kind)


def test_workers_and_dask_give_the_same_answer(monkeypatch):
    monkeypatch.setattr("ccopf_dsl.solve.workers.SMALL_NETWORK", 0)
    study = Study(SOLAR, THREE[:2])
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        for schedule in (Schedule(study, NOON_TO_NIGHT), Schedule(study, NOON_TO_NIGHT, BATTERY)):
            costs = [schedule.solve(**where).cost for where in ({"workers": 1}, {"workers": 2}, {"cluster": client})]
            assert costs == pytest.approx([costs[0]] * 3, rel=1e-9)


@pytest.mark.parametrize("storage", [[], [BATTERY]], ids=["apart", "linked"])
def test_a_run_without_time_says_so(storage):
    result = Schedule(Study(SOLAR, THREE), NOON_TO_NIGHT, storage).solve(time_limit=1e-6)
    assert (result.status, result.stopped, result.cost) == ("failed", "time limit", None)
    assert "Stopped" in str(result)


def test_a_pandapower_store_is_a_storage():
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, bus, min_p_mw=0)
    pp.create_load(net, bus, 10)
    limits = {"min_p_mw": -3, "max_p_mw": 2, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, bus, 0, 10, min_e_mwh=1, soc_percent=50, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 0, cp2_eur_per_mw2=1)
    network = read_network(net)
    assert network.storage == [Storage("storage_0", bus, energy=9, power=3, charge_power=2, initial=4)]
    result = Schedule(Study(network), {"load": [0.2, 1]}).solve()
    assert result.store("storage_0").p == pytest.approx([-2, 2], abs=1e-4)
    assert list(result.dispatch_table()) == ["ext_grid_0"]
    net.storage.controllable = False
    fixed = Schedule(Study(read_network(net)), {"load": [1]}).solve()
    assert not fixed.storage
    assert "stores that are not controllable are part of the load" in str(fixed)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BATTERY.replace(initial=130), "store b1: initial is 130 MWh, above its energy of 120"),
        (lambda: BATTERY.replace(charge_efficiency=95), "charge_efficiency is 95; give a share above 0 and at most 1"),
        (lambda: BATTERY.replace(power=-1), "store b1: power is -1"),
        (lambda: Schedule(Study(SOLAR), DAY, BATTERY.replace(bus=99)), "store b1: the network has no bus 99"),
        (lambda: Schedule(Study(SOLAR), DAY, [BATTERY] * 2), "store b1 is listed 2 times"),
        (lambda: Schedule(Study(SOLAR), {"load": [1]}, BATTERY.replace(final=120)), "charging for all 1 h gives 88.5"),
        (lambda: Schedule(Study(SOLAR), DAY, hours=0), "hours is 0"),
        (lambda: Schedule(SOLAR, DAY), "Schedule: study holds <Network"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
