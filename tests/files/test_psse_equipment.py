"""Equipment of a .raw file that has no element of its own kind, through studies and contingencies."""

import math

import pytest
from files.psse_samples import raw
from pytest import approx

from ccopf_dsl import (
    InputError,
    Outage,
    Study,
    Thermal,
    read_contingencies,
    read_monitored,
    read_network,
    write_network,
)
from ccopf_dsl.cli import main

BUSES = "1,'A',230,3\n2,'B',230,2\n3,'C',230,1"
SOURCE = "1,'1',0,0,200,-200,1,0,300,0,1,0,0,1,1,100,300,0"
UPFC = "'U1',2,3,1,80,0,1.0,50"


@pytest.fixture
def save(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def triangle(**sections):
    """150 MW at bus 3, behind a lossless line of 100 MVA and whatever joins it to bus 2."""
    lines = "1,2,'1',0,0.05,0,300\n1,3,'1',0,0.05,0,100,110,120"
    return raw(**{"bus": BUSES, "generator": SOURCE, "load": "3,'1',1,1,1,150,10", "branch": lines} | sections)


@pytest.mark.parametrize(
    "event", ["BLOCK FACTS 'U1'", "OPEN BRANCH FROM BUS 3 TO BUS 2 CKT U1", "OPEN BRANCH U1", "DISCONNECT BUS 2"]
)
def test_the_series_part_of_a_facts_device_goes_out(save, event):
    grid = read_network(save("grid.raw", triangle(facts=UPFC)))
    result = Study(grid, read_contingencies(save("a.con", f"CONTINGENCY lost\n{event}\nEND"), grid)).check()
    assert result.status == "insecure"
    assert [state.branches.p_from[2] for state in result.states] == approx([70, 150], abs=1e-3)


@pytest.mark.parametrize(
    ("ratings", "chosen", "bound"),
    [
        ("RATING 160 100 90 MW", "B", 100),
        ("RATINGS 160 100 90", "C", 90),
        ("RATING 140 100 90 MW", 1.0, 140),
        ("RATING 140 0 90 MW", "B", 140),
        ("RATING 140 MW", "C", 140),
        ("", "B", 110 + 20),
    ],
)
def test_an_interface_has_the_rating_that_the_study_names(save, ratings, chosen, bound):
    lines = "1,2,'1',0,0.05\n1,3,'1',0,0.05,0,100,110,120\n2,3,'1',0,0.05,0,20"
    study = Study(read_network(save("grid.raw", triangle(branch=lines))), Outage(branch=3))
    study = read_monitored(save("a.mon", f"MONITOR INTERFACE IN {ratings}\n1 3\n2 3\nEND"), study)
    result = study.replace(emergency_rating=chosen).check()
    (broken,) = result.state("branch:3").violations
    assert (broken.value, broken.limit) == approx((150, bound))


def wind_farm(save, mode, saved, price):
    farm = f"2,'1',{saved},0,200,-200,1,0,100,0,1,0,0,1,1,100,100,0,1,1,0,1,0,1,0,1,{mode},0.9"
    lines = "1,3,'1',0.01,0.05\n2,3,'1',0.01,0.05"
    path = save("grid.raw", triangle(generator=f"{SOURCE}\n{farm}", branch=lines, load="3,'1',1,1,1,150,120"))
    grid = read_network(path).with_generators(1, cost=Thermal(0, 30)).with_generators(2, cost=Thermal(0, price))
    return Study(grid).solve(), path


@pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
@pytest.mark.parametrize(
    ("mode", "saved", "price", "p", "q_per_p"),
    [(3, 10, 5, 100, 1), (3, 90, 50, 0, 1), (2, 90, 50, 0, 1), (2, 100, 5, 100, 1), (4, 10, 5, 100, 0)],
)
def test_reactive_output_follows_the_power_factor(save, tmp_path, mode, saved, price, p, q_per_p):
    result, path = wind_farm(save, mode, saved, price)
    farm = result.base.generators.loc[2]
    assert (farm.p, farm.q) == approx((p, q_per_p * p * math.tan(math.acos(0.9))), abs=0.01)
    write_network(result.dispatched_network(), tmp_path / "copy.raw", original=path)
    again = Study(read_network(tmp_path / "copy.raw")).check()
    assert again.status == "secure" and again.base.generators.q[2] == approx(farm.q, abs=1e-3)


def mixed_load(save, load):
    """Bus 3 is held at 0.9 p.u., where the load below draws 30 + 18 + 8.1 MW, over lossless lines."""
    holder = "3,'1',0,0,999,-999,0.9,0,100,0,1,0,0,1,1,100,0,0"
    buses = "1,'A',230,3\n2,'B',230,2\n3,'C',230,2,1,1,1,1,0,1.1,0.8"
    return read_network(save("grid.raw", triangle(bus=buses, generator=f"{SOURCE}\n{holder}", load=load)))


@pytest.mark.parametrize(
    ("event", "mw"),
    [
        ("DECREASE BUS 3 LOAD BY 50 PERCENT", (56.1 + 4) / 2 - 6),
        ("SET BUS 3 LOAD TO 16 MW", (56.1 + 4) / 4 - 6),
        ("REMOVE LOAD 1 FROM BUS 3", 4),
        ("REMOVE LOAD 2 FROM BUS 3", 56.1 - 6),
        ("REMOVE LOAD FROM BUS 3", 0),
    ],
)
def test_the_parts_of_a_load_change_together_and_its_generation_goes_only_with_it(save, event, mw):
    grid = mixed_load(save, "3,'1',1,1,1,30,0,20,0,10,0,1,1,0,6,0,1\n3,'2',1,1,1,4")
    result = Study(grid, read_contingencies(save("a.con", f"CONTINGENCY x\n{event}\nEND"), grid)).check()
    assert [state.generators.p[1] for state in result.states] == approx([56.1 + 4 - 6, mw], abs=1e-3)


def test_all_parts_of_a_load_are_lost_and_none_counts_as_losses(save):
    grid = read_network(save("grid.raw", triangle(load="3,'1',1,1,1,45,15,0,0,15,-5")))
    assert Study(grid, Outage(branch=2)).check().state("branch:2").lost_load == approx(60)
    assert Study(grid, objective="losses").solve().objective == approx(0, abs=1e-4)


def three_terminals(save, **sections):
    """Saved angles with which 20 MW leave at bus 2, and 10 MW come back at bus 3, beside 40 MW of load."""
    angles = [-math.degrees(math.asin(mw / 100 * 0.05)) for mw in (20, 30)]
    buses = f"1,'A',230,3\n2,'B',230,1,1,1,1,1,{angles[0]}\n3,'C',230,1,1,1,1,1,{angles[1]}"
    sections |= {"multi_terminal": "'MT',2,0,0,1\n2\n3", "bus": buses, "load": "2,'1',1,1,1,0\n3,'1',1,1,1,40"}
    return read_network(save("grid.raw", triangle(**sections)))


@pytest.mark.parametrize(
    ("event", "flows"),
    [
        ("BLOCK MULTITERMDC 'mt'", [0, 40]),
        ("DISCONNECT BUS 2", [0, 40]),
        ("SET BUS 3 LOAD TO 50 PERCENT", [20, 10]),
        ("REMOVE LOAD FROM BUS 2\nREMOVE LOAD 1 FROM BUS 3", [20, -10]),
    ],
)
def test_a_device_that_is_read_as_loads_goes_out_as_a_device(save, event, flows):
    grid = three_terminals(save)
    result = Study(grid, read_contingencies(save("a.con", f"CONTINGENCY x\n{event}\nEND"), grid)).check()
    assert list(result.state("x").branches.p_from.fillna(0)) == approx(flows, abs=1e-3)


def test_a_motor_goes_out_alone_unless_its_power_is_known_only_in_a_sum(save):
    motor, path = (
        "3,'M',1,1,2,1,1,1,1,1,10,0,2,19",
        save("a.con", "CONTINGENCY x\nTRIP INDUCTIONMACHINE M AT BUS 3\nEND"),
    )
    grid = read_network(save("grid.raw", triangle(induction=motor)))
    result = Study(grid, read_contingencies(path, grid)).check()
    assert [state.generators.p[1] for state in result.states] == approx([169, 150], abs=1e-3)
    with pytest.raises(InputError, match="only the total power of multi-terminal DC line MT & induction machine M"):
        read_contingencies(path, three_terminals(save, induction=motor))


def test_a_series_device_of_fixed_impedance_has_its_current_limit(save):
    grid = read_network(save("grid.raw", triangle(facts="'C',2,3,3,0,0,1,0,0,0.9,1.1,1,40,0.05,100,1,0,0.01")))
    assert [violation.element for violation in Study(grid).check().base.violations] == ["branch 3"]


def test_a_bank_of_unequal_blocks_stops_between_them_and_is_written_there(save, tmp_path):
    """The load takes 24 MVAr, so the first block alone leaves the least current in the line."""
    buses, bank = "1,'A',230,3,1,1,1,1,0,1,1\n3,'C',230,1", "3,1,0,1,1.05,0.95,0,100,'',0,1,25,1,60"
    text = triangle(bus=buses, load="3,'1',1,1,1,60,24", branch="1,3,'1',0.03,0.08", switched_shunt=bank)
    original, copy = save("grid.raw", text), tmp_path / "copy.raw"
    flags = ["--objective", "losses", "--controls", "shunts", "--dispatch", str(copy)]
    assert main(["solve", str(original), *flags]) == main(["check", str(copy)]) == 0
    assert read_network(copy).bus(3).b_shunt == approx(25)
