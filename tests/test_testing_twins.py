"""The kit's twins of a study that names its elements in every way that a study can."""

import runpy
from pathlib import Path

import pytest
from hypothesis import find, given, settings
from hypothesis import strategies as st

from ccopf_dsl import (
    Branch,
    Bus,
    DCLine,
    InputError,
    Load,
    LoadChange,
    Outage,
    Polynomial,
    Redispatch,
    SameDispatch,
    SameVoltages,
    ShuntChange,
    Study,
    cases,
    flow,
    minimize,
    output,
    reactive_output,
    voltage,
)
from ccopf_dsl.testing import another_base, renumbered, reordered, reversed_lines, split_bus, split_unit

TWINS = [another_base, renumbered, reordered, reversed_lines, split_unit, split_bus]
GRID = (
    cases.ieee14()
    .with_added(Bus("section", busbar=13), Branch("switch", 13, "section", x=1e-3))
    .with_added(Branch("tie", 12, 14, x=0.3, in_service=False), DCLine("link", 2, 10, p=3, p_min=0, p_max=5))
    .with_buses(13, loads=[Load("a", p=6, p_impedance=4, q=3), Load("b", p=3, section="section")])
    .with_branches(8, rating=35, current_scale=(1.05, 1))
    .with_branches(1, parallel=2)
    .with_branches(9, tap_range=(0.95, 1.0))
    .with_generators(5, regulated_bus=7, vm=1.06)
)
STUDY = Study(
    GRID,
    [
        Outage(branch=5),
        Outage(generator=2, coupling=Redispatch(mw=15) & SameVoltages(0.03, buses=[4, 9])),
        Outage(generator=3, coupling=Redispatch(mw={1: 40, 2: 10, 4: 5})),
        Outage(bus=12, dc_line="link"),
        Outage(branch=20, close="tie"),
        Outage(change=[LoadChange("section", 0), LoadChange(4, 1.1), ShuntChange(9, 0)]),
    ],
    SameDispatch({1: 3, 2: 1, 4: 1}),
    limits=[flow(1) - flow(7, end="to") <= 60, reactive_output(2, 3) <= 60, voltage(14) >= 1.0],
    flow_limit="current",
    objective=minimize(output(2, 3, 4, 5) + 0.5 * flow(2)),
    controls="taps",
)


@pytest.fixture(scope="module")
def original():
    return STUDY.solve()


@pytest.mark.parametrize("twin_of", TWINS)
@settings(max_examples=4)
@given(data=st.data())
def test_a_twin_differs_and_has_the_same_answer(twin_of, original, data):
    twin = data.draw(twin_of(STUDY))
    assert twin.network != GRID
    result = twin.solve()
    assert result.status == original.status == "secure"
    assert result.objective == pytest.approx(original.objective, rel=1e-3 if twin_of is split_bus else 1e-5)
    assert {s.name: round(s.lost_load, 6) for s in result.states} == {
        s.name: round(s.lost_load, 6) for s in original.states
    }


@given(renumbered(STUDY))
def test_no_id_is_left_and_limits_keep_their_names(twin):
    assert all(set(old.ids).isdisjoint(new.ids) for old, new in zip(GRID.tables, twin.network.tables, strict=True))
    assert [limit.label for limit in twin.limits] == [limit.label for limit in STUDY.limits]


@given(renumbered(STUDY.replace(contingencies=Outage(circuit=1))))
def test_a_lost_circuit_follows_its_branch(twin):
    assert twin.contingencies[0].circuits == (twin.network.branches[0].id,)


@given(reordered(STUDY))
def test_rows_outages_and_limits_are_all_shuffled(twin):
    pairs = [(getattr(GRID, name), getattr(twin.network, name)) for name in ("buses", "branches", "generators")]
    for old, new in [*pairs, (STUDY.contingencies, twin.contingencies), (STUDY.limits, twin.limits)]:
        assert sorted(map(repr, old)) == sorted(map(repr, new)) and repr(old) != repr(new)


@pytest.mark.parametrize("example", ["series_compensator.py", "svc.py"])
@settings(max_examples=2)
@given(data=st.data())
def test_twins_of_twins_keep_a_users_own_control_or_device(example, data):
    twin = study = runpy.run_path(Path(__file__).parents[1] / "examples" / example)["study"]
    for twin_of in (split_unit, split_unit, reversed_lines, renumbered, renumbered, reordered, another_base):
        twin = data.draw(twin_of(twin))
    assert twin.solve().cost == pytest.approx(study.solve().cost, rel=1e-5)


def test_a_unit_with_a_concave_cost_is_not_split():
    concave = GRID.with_generators(GRID.tables.generators.ids, cost=Polynomial([-0.01, 40, 0]))
    assert find(split_unit(concave), bool) == concave


def test_only_networks_and_studies_have_twins():
    with pytest.raises(InputError, match=r"renumbered: 'grid\.m' is neither a Network nor a Study"):
        renumbered("grid.m")
