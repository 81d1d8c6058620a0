"""Equipment of a .raw file that has no element of its own kind, through studies and contingencies."""

import math

import pytest
from files.psse_samples import raw
from pytest import approx

from ccopf_dsl import Outage, Study, Thermal, read_contingencies, read_monitored, read_network, write_network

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
