"""Periods of unequal length, prices, lossy stores, totals, ramps that cannot be kept, and long schedules."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from days import BATTERY, SOLAR, assert_conserved, exact_cost, town

from ccopf_dsl import (
    InputError,
    Limit,
    Load,
    Outage,
    Penalty,
    Schedule,
    ScheduleResult,
    Storage,
    Study,
    flow,
    output,
    total,
    write_network,
)
from ccopf_dsl.cli import main
from ccopf_dsl.solve.backend import Budget

TARIFF = {
    "period": ["00:00", "06:00", "08:00", "11:00", "15:00", "18:00", "21:00"],
    "hours": [6, 2, 3, 4, 3, 3, 3],
    "load": [0.62, 0.72, 0.86, 0.85, 0.88, 1.0, 0.86],
    "gen:4": [0, 4, 40, 94, 60, 2, 0],
    "price:1": [18, 25, 34, 12, 30, 55, 38],
}


def from_text(tmp_path, text, **options):
    (tmp_path / "day.csv").write_text(text)
    return Schedule(Study(town()), tmp_path / "day.csv", **options)


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("from,to,load\n00:00,06:00,1\n06:00,12:00,1\n12:00,24:00,1", (6, 6, 12)),
        ("from,to,load\n0,8,1\n8,17,1\n17,24,1", (8, 9, 7)),
        ("period,load\n00:00-07:59,1\n08:00-23:59,1", (8, 16)),
        ("period,load\n22:00-06:00,1\n06:00-22:00,1", (8, 16)),
        ("from,to,load\n2026-01-01,2026-01-31,1\n2026-02-01,2026-02-28,1", (744, 672)),
        ("period,load\n0-6,1\n6-12,1\n12-24,1", (6, 6, 12)),
        ("period,load\n2026-06-01 00:00-06:00,1\n2026-06-01 06:00-12:00,1\n2026-06-01 12:00-24:00,1", (6, 6, 12)),
        ("hours;load\n0,5;1\n2;1", (0.5, 2)),
        ("hours,load\n0,1\n1,1\n2,1", (1, 1, 1)),
        ("period,hours,load\n2026-01-01,744,1\n2026-02-01,672,1\n2026-03-01,744,1", (744, 672, 744)),
        ("period,Duration (h),load\nnight,8,1\npeak,3,1", (8, 3)),
        ("Year,Month,Day,Period,load\n2020,1,1,1,1\n2020,1,1,2,1", (1, 1)),
        ("Year,Month,Day,Period,load\n2020,1,31,48,1\n2020,2,1,1,1", (0.5, 0.5)),
        ("Year,Month,Day,Hour,Minute,load\n2020,1,1,0,0,1\n2020,1,1,0,30,1", (0.5, 0.5)),
    ],
)
def test_each_period_has_its_length(tmp_path, text, hours):
    assert from_text(tmp_path, text).durations == pytest.approx(hours)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period,hours,load\n00:00,6,1\n08:00,2,1", "line 2, column period: '00:00' lasts 8 h by the labels"),
        ("period,hours,load\na,6,1\nb,0,1", "line 3, column hours: b has 0.0; give a length above 0"),
        ("from,to,load\n0:00,6:00,1\n8:00,24:00,1", "lasts 6 h, but the next starts after 8 h"),
        ("period,load\n00:00,1\n06:00,1\n08:30,1", "in a column hours"),
        ("period,hours,load,price:coal", "there is no period"),
        ("period,price:gas\n1,30", "no generator 'gas'"),
        ("Year,Month,Day,Period,load\n2020,1,1,1,1\n2020,1,1,2,1\n2020,1,1,4,1", "leaves a gap"),
    ],
)
def test_lengths_that_do_not_fit_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    ("outages", "storage", "limits", "cost"),
    [
        ([], [], [], 124054.541),
        ([5, 10], [BATTERY], [], 120561.702),
        ([5], [BATTERY], [total(output(1)) <= 2000], 126639.156),
    ],
)
def test_a_tariff_costs_what_an_extensive_form_on_ipopt_finds(outages, storage, limits, cost):
    study = Study(SOLAR, [Outage(branch=id) for id in outages])
    day = Schedule(study, TARIFF, storage, limits=limits).solve(workers=1)
    assert (day.status, day.cost) == ("secure", pytest.approx(cost, rel=1e-5))
    assert "7 periods of 2 to 6 h" in str(day)
    assert ScheduleResult.from_json(day.to_json()) == day
    assert_conserved(day)


def test_prices_are_for_a_mwh_whatever_the_length():
    """The cap is on tonnes. A MWh of coal saves 50 $ against the peaker, and emits 0.5 t more."""
    cap = (total(0.9 * output("coal") + 0.4 * output("peaker") - 10) <= 450 - 90).named("CO2", "t")
    profile = {"period": ["00:00-08:00", "08:00-09:00"], "gen:wind": [0, 0]}
    day = Schedule(Study(town()), profile, limits=[cap]).solve()
    assert day.cost == pytest.approx(180 * 30 + 720 * 80)
    assert day.totals == (("CO2", pytest.approx(360), "t", pytest.approx(100, rel=1e-4)),)
    assert day.price_table()[2].tolist() == pytest.approx([120, 120], rel=1e-4)
    assert "100 $ per t" in str(day)
    assert ScheduleResult.from_json(day.to_json()) == day


def test_a_total_of_flows_and_one_that_cannot_be_kept():
    profile, study = {"hours": [1, 3], "gen:wind": [0, 0]}, Study(town())
    contract = Limit(total(flow(1, 2)), at_least=100, at_most=100)
    assert Schedule(study, profile, limits=[contract]).solve().cost == pytest.approx(100 * 30 + 300 * 80)
    day = Schedule(study, profile, limits=[total(output("coal")) >= 300]).solve()
    (broken,) = day.periods[-1].base.violations
    assert (day.status, broken.kind, broken.unit) == ("infeasible", "total", "MWh")
    assert broken.amount == pytest.approx(60, abs=0.1)


def test_a_penalty_counts_by_the_length_of_its_period():
    """The store has 10 MWh for either period. A MWh spares the peaker's 80 $ in one, and 30 + 60 $ in the other."""
    grid = town(rating=50).with_generators("coal", p_max=200).with_generators("peaker", p_max=0)
    study = Study(grid, Outage(branch=1), penalty=Penalty(flow=60))
    profile = {"hours": [1, 10], "load:2": [30, 60], "gen:wind": [0, 0], "price:coal": [80, 30]}
    day = Schedule(study, profile, [Storage("b", 2, 10, 10, charge_power=0, initial=10, final=0)]).solve()
    assert day.store("b").p == pytest.approx([0, 1], abs=1e-3)


def test_a_plant_that_is_not_controllable_gives_just_its_column():
    grid = town().with_buses(2, loads=[Load("town", p=100), Load("roofs", p=-10, q=-1, embedded=True)])
    grid = grid.with_generators("coal", p_min=20, p_max=20)
    day = Schedule(Study(grid), {"gen:roofs": [0, 30], "gen:coal": [10, 50], "load": [1, 2]}).solve()
    assert day.dispatch_table().to_numpy() == pytest.approx(np.array([[10, 90, 0], [50, 120, 0]]), abs=1e-3)
    assert day.periods[1].base.buses.q_load[2] == pytest.approx(-3)


@pytest.mark.parametrize(
    ("options", "saved", "start"),
    [
        ({}, 0, 0),
        ({"initial": "free"}, 20 * 50, 20),
        ({"initial": None, "cycle_cost": 15}, 20 * 35, 20),
        ({"initial": None, "cycle_cost": 55}, 0, None),
        ({"initial": 20, "final": 0, "self_discharge": 0.1}, 20 * 0.9**2 * 80, 20),
    ],
)
def test_a_store_before_a_cheap_night(options, saved, start):
    profile = {"hours": [2, 4], "load:2": [100, 30], "gen:wind": [0, 0]}
    day = Schedule(Study(town()), profile, [Storage("b", 2, 20, 30, **options)]).solve()
    assert (day.status, day.cost) == ("secure", pytest.approx(2 * 5000 + 4 * 900 - saved))
    assert start is None or day.store("b").initial == pytest.approx(start, abs=1e-3)
    assert ScheduleResult.from_json(day.to_json()) == day


def negative_day(seed):
    rng = np.random.default_rng(seed)
    count, efficiency, energy = rng.integers(3, 9), rng.choice([0.7, 0.8, 0.95]), rng.choice([10.0, 30.0, 80.0])
    sides = {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    store = Storage("b", 2, energy, rng.choice([10.0, 30.0]), initial=energy * rng.choice([0, 0.5, 1]), **sides)
    return rng.choice([50.0, 100, 110, 120], count), rng.choice([0.0, 100, 130, 200, 200], count), store


WINDY = [100, 110, 120, 100, 110, 50, 120], [130, 200, 200, 130, 200, 200, 130]
SMALL = Storage("b", 2, 10, 30, charge_efficiency=0.8, discharge_efficiency=0.8)


@pytest.mark.parametrize(("load", "wind", "store"), [(*WINDY, SMALL), *map(negative_day, range(2))])
def test_at_negative_prices_the_schedule_is_a_milps(load, wind, store, capfd):
    day = Schedule(Study(town(wind=-30)), {"load:2": load, "gen:wind": wind}, [store]).solve()
    assert not capfd.readouterr().out
    assert (day.status, day.cost) == ("secure", pytest.approx(exact_cost(load, wind, -30, store), rel=1e-5))
    assert_conserved(day)


def test_a_free_level_ends_where_it_began_at_negative_prices():
    """It takes 12.5 MWh and gives 8 back, so it can use 4.5 more of the wind that pays 30 $/MWh."""
    day = Schedule(Study(town(wind=-30)), {"load": [1, 1]}, [SMALL.replace(initial=None)]).solve()
    assert (day.status, day.cost) == ("secure", pytest.approx(-30 * 204.5))
    assert day.store("b").energy[-1] == pytest.approx(day.store("b").initial, abs=1e-3)


def test_a_ramp_that_cannot_be_kept_is_named_with_its_periods():
    grid = town().with_generators("peaker", ramp=0.25).with_generators("coal", p_min=60)
    profile = pd.DataFrame({"load:2": [70, 70, 130, 130], "gen:wind": 0}, ["06:00", "07:00", "08:00", "09:00"])
    day = Schedule(Study(grid, Outage(branch=1)), profile).solve()
    assert [period.status for period in day.periods] == ["secure", "secure", "infeasible", "secure"]
    (broken,) = day.period("08:00").base.violations
    assert (broken.kind, broken.id, broken.amount) == ("ramp", "peaker", pytest.approx(45, abs=0.05))
    assert "generator peaker cannot ramp fast enough from 07:00 to 08:00: this schedule needs 1 MW" in str(day)
    assert day.periods[0].states[1].verdict == "secure"


def test_a_long_schedule_is_solved_in_windows_to_the_same_cost(monkeypatch):
    monkeypatch.setattr("ccopf_dsl.solve.windows._SHORTEST", 24)
    rng, store = np.random.default_rng(0), Storage("b", 2, 40, 30, charge_efficiency=0.9, initial=20)
    load, wind = rng.uniform(50, 120, 56), rng.uniform(0, 120, 56)
    day = Schedule(Study(town()), {"load:2": load, "gen:wind": wind}, [store]).solve(workers=1)
    assert (day.status, day.cost) == ("secure", pytest.approx(exact_cost(load, wind, 0, store), rel=1e-5))
    assert_conserved(day)


def test_a_long_schedule_keeps_the_periods_that_were_solved_in_time(monkeypatch):
    monkeypatch.setattr("ccopf_dsl.solve.windows._SHORTEST", 12)

    def report(budget):
        budget.report = lambda line: setattr(budget, "interrupted", "periods solved" in line)
        return nullcontext(budget)

    monkeypatch.setattr("ccopf_dsl.schedule.budget_of", lambda seconds: report(Budget()))
    day = Schedule(Study(town()), {"gen:wind": [200, 0] * 20}, [Storage("b", 2, 10, 30)]).solve(workers=1)
    assert [period.status for period in day.periods] == ["secure"] * 11 + ["failed"] * 29
    assert day.stopped == "interrupted" and ScheduleResult.from_json(day.to_json()) == day


def test_the_flags(tmp_path, capsys):
    write_network(town(), tmp_path / "town.m")
    (tmp_path / "day.csv").write_text("period,hours,gen:wind,price:coal\nday,8,0,$30\nnight,1,0,20\n")
    flags = "--total output=coal:0.9+peaker:0.4,at_most=450,name=CO2,unit=t --json - --storage"
    store = "bus=2,energy=0,power=1,initial=free,self_discharge=0.01,cycle_cost=5"
    main(["schedule", str(tmp_path / "town.m"), "--profile", str(tmp_path / "day.csv"), *flags.split(), store])
    day = ScheduleResult.from_json(capsys.readouterr().out)
    assert day.cost == pytest.approx(60 * 20 + 120 * 30 + 720 * 80)
