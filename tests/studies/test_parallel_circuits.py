"""A branch that stands for several circuits, and one whose ends have their own rated currents."""

import attrs
import pytest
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
    Result,
    SameDispatch,
    Schedule,
    Study,
    Thermal,
    n_minus_1,
)
from ccopf_dsl.extend import Adjusts, Control, Settings


def town(*branches):
    """A cheap unit at bus 1 feeds a load at bus 2, which has an expensive unit of its own."""
    limits = {"p_max": 300, "q_min": -80, "q_max": 80}
    return Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=150, q_load=30)],
        branches=branches,
        generators=[Generator(1, 1, cost=Thermal(beta=10), **limits), Generator(2, 2, cost=Thermal(beta=40), **limits)],
    )


TOGETHER = town(Branch("row", 1, 2, r=0.01, x=0.05, b=0.09, g_to=0.003, rating=120, parallel=3))
APART = town(*(Branch(k, 1, 2, r=0.03, x=0.15, b=0.03, g_to=0.001, rating=40) for k in range(3)))


@pytest.mark.parametrize("backend", ["ipopt", "extended"])
@pytest.mark.parametrize("rule", [SameDispatch(), Automatic(), Redispatch(mw=10)], ids=repr)
@pytest.mark.parametrize("lost", [1, 2])
def test_circuits_in_one_branch_act_as_separate_branches_do(lost, rule, backend):
    ours = Study(TOGETHER, Outage(circuit=["row"] * lost), rule).solve(backend=backend)
    theirs = Study(APART, Outage(branch=range(lost)), rule).solve(backend=backend)
    assert (ours.status, ours.cost) == ("secure", approx(theirs.cost, rel=1e-5))
    row, last = ours.states[1].branches.loc["row"], theirs.states[1].branches.loc[2]
    assert (row.loading, row.p_from, row.rating) == approx((100, (3 - lost) * last.p_from, (3 - lost) * 40), rel=1e-3)


def test_the_price_of_a_rating_is_for_all_its_circuits(tmp_path):
    study = Study(TOGETHER, n_minus_1(TOGETHER, islanding=False))
    assert study.contingencies == (Outage(circuit="row"),)
    result, eased = study.solve(), study.replace(network=TOGETHER.with_branches("row", rating=120.1)).solve()
    price = sum(one.shadow_price for one in result.binding if one.id == "row")
    assert price == approx((result.cost - eased.cost) / 0.1, rel=1e-2)
    result.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").state("circuit:row").branches.rating["row"] == approx(80)


def test_a_branch_still_goes_out_whole():
    assert Study(TOGETHER, Outage(branch="row")).check().states[1].dead_buses
    with pytest.raises(InputError, match="has parallel=3, so none of its circuits would be left"):
        Study(TOGETHER, Outage(circuit=["row"] * 3))
    with pytest.raises(InputError, match="branch row has parallel"):
        TOGETHER.with_branches("row", parallel=1.5)


@pytest.mark.parametrize("backend", ["ipopt", "extended", "gurobi"])
@pytest.mark.parametrize("scale", [(1.25, 0.0), (0.5, 1.25)])
def test_a_scaled_current_is_a_smaller_rating(scale, backend):
    """Without shunts or a ratio, both ends carry the same current."""
    spare = Branch("spare", 1, 2, r=0.01, x=0.3)
    scaled = town(Branch(1, 1, 2, r=0.01, x=0.1, rating=100, current_scale=scale), spare)
    plain = town(Branch(1, 1, 2, r=0.01, x=0.1, rating=80), spare)
    ours, theirs = (Study(grid, Outage(branch="spare"), flow_limit="current") for grid in (scaled, plain))
    result, expected = ours.solve(backend=backend, certify="soc"), theirs.solve(certify="soc")
    assert (result.status, result.cost) == ("secure", approx(expected.cost, rel=1e-4))
    assert result.bound == approx(expected.bound, rel=1e-4)
    assert result.states[1].worst_loading == approx(100, abs=0.05)


def test_a_scaled_current_in_a_schedule_and_not_in_mva():
    grid = town(Branch(1, 1, 2, r=0.01, x=0.1, rating=100, current_scale=(1.25, 1.25)))
    study = Study(grid, flow_limit="current")
    assert Schedule(study, {"load": [1, 1]}).solve().cost == approx(2 * study.solve().cost, rel=1e-5)
    assert Study(grid).solve().cost == approx(Study(grid.with_branches(1, current_scale=(1, 1))).solve().cost)


def test_a_circuit_cannot_go_where_a_control_sets_the_reactance():
    @attrs.frozen
    class Compensator(Control):
        name = "compensation"

        def settings(self, network):
            return Settings("row", low=0.02, high=0.05, given=0.05)

        def block(self, network):
            return Adjusts("x")

        def apply(self, circuit, rows, values):
            circuit["x"][rows] = values

    with pytest.raises(InputError, match="a control sets the x of branch row"):
        Study(TOGETHER, Outage(circuit="row"), controls=[Compensator()])
