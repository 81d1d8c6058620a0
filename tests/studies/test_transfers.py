"""Transfer capability: against a separate power flow, by hand, and against `check` itself."""

import json

import pytest
from attrs import evolve
from hypothesis import Phase, given, settings
from public_cases import shipped
from pytest import approx

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Generator,
    InputError,
    Network,
    Outage,
    Redispatch,
    SameDispatch,
    Scheme,
    Stage,
    Study,
    Uncertainty,
    area,
    flow,
    loading,
    n_minus_1,
    transfer,
    transfers,
    write_network,
)
from ccopf_dsl.cli import main
from ccopf_dsl.testing import assert_transfer, studies, transfer_sides


def corridor(circuits=2, rating=100, x=0.001):
    """Lossless, with next to no reactive flow. The west sends 50 MW. Its units have 100 and 300 MW of room."""
    return Network(
        buses=[Bus(1, area=1), Bus(2, p_load=500, reference=True, area=2)],
        branches=[Branch(k + 1, 1, 2, x=x, rating=rating) for k in range(circuits)],
        generators=[
            Generator("small", 1, p=20, p_max=120),
            Generator("large", 1, p=30, p_max=330),
            Generator("east", 2, p=0, p_max=600, p_min=10),
        ],
    )


def west_to_east(study, **options):
    return transfer(study, area(1), area(2), workers=1, **options)


@pytest.mark.parametrize(
    ("case", "source", "sink", "rating", "mw"),
    [
        ("case9", 2, 3, 1.0, 72.35),
        ("case9", 3, 2, 1.2, 94.79),
        ("case30", [3, 4], 2, 1.6, 9.60),
        ("case39", 1, [4, 6, 7], 1.7, 269.21),
    ],
)
def test_the_figures_of_a_separate_power_flow(case, source, sink, rating, mw):
    grid = shipped(case)
    study = Study(grid, n_minus_1(grid, islanding=False), emergency_rating=rating, emergency_voltage=0.05)
    assert transfer(study, source, sink, workers=1).mw == approx(mw, abs=0.02)


def test_the_limit_its_outage_and_its_factor():
    found = west_to_east(Study(corridor(3), Outage(branch=1), emergency_rating=1.2))
    assert (found.mw, found.state, found.factor) == (approx(190, abs=0.02), "branch:1", approx(0.5, abs=1e-3))
    assert (found.limit.kind, found.limit.id, found.limit.limit, found.existing) == ("flow", 2, 120, ())
    # The reference unit's room counts from its power flow, and not from the 0 MW in the file.
    assert found.study.check().base.generators.p.tolist() == approx([20 + 47.5, 30 + 142.5, 260], abs=0.02)


def test_the_room_may_end_first():
    found = transfer(Study(corridor(rating=1000)), "small", "east")
    assert (found.mw, found.limit, found.state, found.factor) == (approx(100), None, None, None)
    assert "the source has no more room" in str(found)
    assert transfer(Study(corridor().with_generators("small", p=120)), "small", "east").mw == 0


def test_a_limit_that_is_broken_already_still_counts_in_other_states():
    grid = corridor().with_branches(2, rating=40)
    found = west_to_east(Study(grid, Outage(branch=1)))
    assert (found.mw, found.state, found.limit.id) == (approx(30, abs=0.02), "base", 2)
    assert [(one.state, one.id, one.value) for one in found.existing] == [("branch:1", 2, approx(50, abs=0.01))]
    assert "125%" in found.summary() and "hides 1 violation" in found.summary(threshold=130)


def test_a_collapse_ends_it():
    """Between two held voltages a line carries at most 1 / x."""
    found = west_to_east(Study(corridor(rating=float("inf"), x=0.5), Outage(branch=1)))
    assert (found.mw, found.limit, found.state) == (approx(150, abs=0.5), None, "branch:1")
    assert "no steady state is found after branch:1" in str(found)


def test_an_interface_and_a_voltage_limit():
    found = west_to_east(Study(corridor(), limits=[(flow(1, 2) <= 80).named("path")]))
    assert (found.mw, found.limit.id, found.factor) == (approx(30, abs=0.02), "path", approx(1, abs=1e-3))
    # With no reactive support, V⁴ − V² + (P x)² = 0 gives 0.95 p.u. at P x = 0.29664.
    plant = Generator("plant", 1, p_max=500, q_min=0, q_max=0, holds_voltage=False)
    grid = corridor(1, 999, 0.2).with_buses(1, vm_min=0.95)
    found = transfer(Study(grid.replace(generators=[plant, grid.generators[2]])), "plant", "east")
    assert (found.mw, found.limit.kind) == (approx(148.32, abs=0.03), "vm_min") and found.factor < 0


RUNBACK = Scheme("trip", when=loading(2) > 90, do=Outage(generator="large"), after=["branch:1"])


@pytest.mark.parametrize(
    ("options", "mw", "state"),
    [
        ({"coupling": Redispatch(mw={"large": 25, "east": 25})}, 75, "branch:1"),
        ({"stages": [Stage("a", Automatic(), 1.3), Stage("b", Redispatch(mw=20))]}, 70, "branch:1@b"),
        ({"stages": [Stage("a", Automatic(), 1.1), Stage("b", Redispatch(mw=20))]}, 60, "branch:1@a"),
        ({"stages": [Stage("a", SameDispatch(), 1.5), Stage("b", SameDispatch(), schemes=RUNBACK)]}, 100, "branch:1@a"),
    ],
)
def test_under_rules_stages_and_schemes(options, mw, state):
    found = west_to_east(Study(corridor(), Outage(branch=1), **options))
    assert (found.mw, found.state, found.factor) == (approx(mw, abs=0.03), state, approx(1, abs=0.01))
    assert f"after {state} (" in str(found)


def test_under_second_outages_and_samples():
    found = west_to_east(Study(corridor(3), Outage(branch=1), then=[Outage(branch=2)]))
    assert (found.mw, found.state) == (approx(50, abs=0.02), "branch:1/branch:2")
    days = Uncertainty({"day": ["busy", "quiet"], "load:1": [20, 5]}, coupling=SameDispatch())
    found = west_to_east(Study(corridor().with_buses(1, p_load=15), Outage(branch=1), uncertainty=days))
    assert (found.mw, found.state) == (approx(55, abs=0.02), "quiet/branch:1")


def test_a_second_outage_below_a_collapse_is_not_overlooked(monkeypatch):
    """The first round knows only of weak lines, and ends beyond the collapse after the strongest."""
    monkeypatch.setattr(transfers, "_loading", lambda state: state.name == "branch:1")
    monkeypatch.setattr(transfers, "_MOST_WATCHED", 1)
    grid = corridor(4, float("inf"), 1).with_branches(2, x=100).with_branches(3, x=0.5).with_branches(4, x=0.1)
    study = Study(grid, [Outage(branch=1), Outage(branch=4)], then=[Outage(branch=2), Outage(branch=3)])
    found = west_to_east(study)
    assert (found.mw, found.state) == (approx(51, abs=0.5), "branch:4/branch:3")


def test_an_outage_that_is_not_watched_at_first_is_found(monkeypatch):
    grid = shipped("case39")
    study = Study(grid, n_minus_1(grid, islanding=False), emergency_rating=1.2, emergency_voltage=0.05)
    monkeypatch.setattr(transfers, "_MOST_WATCHED", 1)
    assert_transfer(found := transfer(study, 1, 10, workers=1), study)
    assert found.state != "base" and found.existing
    for wrong in (found.mw - 1, found.mw + 1):
        with pytest.raises(AssertionError):
            assert_transfer(evolve(found, mw=wrong), study)


@settings(max_examples=6, derandomize=True, deadline=None, phases=[Phase.generate])
@given(studies().flatmap(transfer_sides))
def test_any_transfer_ends_where_a_check_first_fails(drawn):
    assert_transfer(transfer(*drawn, workers=1), drawn[0])


def test_a_plant_inside_its_sink_area():
    grid = corridor().with_added(Generator("new", 1, p_max=90))
    found = transfer(Study(grid), "new", area(1, 2))
    assert found.mw == approx(90) and found.study.network.generator("small").p == approx(20 - 90 * 20 / 490)


@pytest.mark.parametrize(
    ("source", "sink", "said"),
    [
        ([], "east", "the source is empty"),
        ("west", "east", "no generator 'west'"),
        ("small", area(7), "area 7, where no generator runs; choose from 1, 2, 3"),
        (area(1), area(1), "small, large is in both"),
        ("idle", "east", "generator idle, which is not running"),
        ({"small": 0.5}, "east", "give a generator's id"),
        ("small", "far", "different islands"),
        ("free", "sink", "neither side's room has an end"),
    ],
)
def test_bad_sides(source, sink, said):
    far = Bus(3, reference=True, p_load=1, area=3), Generator("far", 3), Generator("idle", 1, in_service=False)
    free = [Generator("free", 2), Generator("sink", 2, p_min=-float("inf"))] * (source == "free")
    with pytest.raises(InputError, match=said):
        transfer(Study(corridor().with_added(*far, *free)), source, sink)


def test_on_the_command_line(tmp_path, capsys):
    write_network(corridor().with_buses(1, name="<b>WEST</b>"), case := str(tmp_path / "corridor.m"))
    command, page = ["transfer", case, "--outage", "branch:1", "--sink", "area:2"], tmp_path / "page.html"
    assert main([*command, "--source", "small,large", "--report", str(page)]) == 0
    assert "MW can be transferred. Then line 2 (<b>WEST</b> to bus 2) reaches its rating" in capsys.readouterr().out
    assert "&lt;b&gt;WEST" in page.read_text() and "<b>WEST" not in page.read_text()
    assert main([*command, "--source", "gen:small", "--json", "-"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["mw"], figures["state"], figures["limit"]["id"]) == (approx(50, abs=0.02), "branch:1", 2)
    assert main([*command, "--source", "area:west"]) == main([*command, "--source", "small", "--json", case]) == 2
