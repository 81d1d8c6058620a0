"""A plant whose cost comes from a range of available power, and that is dispatched outside it."""

import pytest

from ccopf_dsl import Bus, Generator, Network, PVBattery, Result, Study, Thermal, read_network, write_network

SUN = PVBattery.from_uniform(20, 40, underestimate=30, overestimate=70)


def town(load, rival_price, **plant):
    """The plant's marginal cost is 5 P − 130, so it gives 26 MW and a fifth of the rival's price."""
    generators = [Generator(1, 1, cost=Thermal(beta=rival_price)), Generator("pv", 1, cost=SUN, **plant)]
    return Network(buses=[Bus(1, p_load=load, reference=True)], generators=generators)


@pytest.mark.parametrize(
    ("network", "mw", "notice"),
    [
        (town(100, 100, p_max=100), 46, "generator pv is at 46 MW, but by its cost the sun gives 40 MW at most"),
        (town(12, 100, p_max=100), 12, "the sun gives 20 MW at least"),
        (town(100, 20, p_max=100), 30, None),
        (town(100, 100, p_max=40), 40, None),
        (town(100, 100, in_service=False), 0, None),
    ],
)
def test_an_output_outside_the_range_gets_a_notice(network, mw, notice):
    result = Study(network).solve()
    assert result.base.generators.p["pv"] == pytest.approx(mw, abs=1e-3)
    assert [notice in one for one in result.notices if "sun" in one] == [True] * bool(notice)


def test_the_range_is_stored_and_written(tmp_path):
    network = town(100, 100, p_max=100)
    write_network(network, tmp_path / "town.m")
    for again in (read_network(tmp_path / "town.m"), Result.from_json(Study(network).solve().to_json()).study.network):
        cost = again.generator("pv").cost
        assert (cost, cost.low, cost.high) == (PVBattery(2.5, 130, 1900), 20, 40)
