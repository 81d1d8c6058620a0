"""Mixed flow limits, shares by area, and buses that stay in when cut off."""

import pytest
from pytest import approx

from ccopf_dsl import Branch, Bus, Generator, InputError, Network, Outage, Penalty, Result, SameDispatch, Study, Thermal
from ccopf_dsl.solve.registry import backend_names, named_backend

BACKENDS = [name for name in backend_names() if named_backend(name).missing() is None]


def two_ways(**second):
    """Bus 1 is cheap, and feeds 100 MW at each of two buses over a branch of 50 MVA. Every voltage is 1.05 p.u."""
    held = {"vm_min": 1.05, "vm_max": 1.05}
    return Network(
        buses=[Bus(1, reference=True, **held), Bus(2, p_load=100, **held), Bus(3, p_load=100, **held)],
        branches=[Branch("line", 1, 2, x=0.001, rating=50), Branch("second", 1, 3, x=0.001, rating=50, **second)],
        generators=[Generator(k, k, p_max=300, cost=Thermal(beta=10 if k == 1 else 30)) for k in (1, 2, 3)],
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_mixed_limits_bound_the_current_of_a_line_and_the_power_of_a_transformer(backend):
    result = Study(two_ways(transformer=True), flow_limit="mixed").solve(backend)
    assert result.status == "secure"
    assert list(result.base.branches.p_from) == approx([50 * 1.05, 50], abs=1e-2)
    assert list(result.base.branches.loading) == approx([100, 100], abs=1e-2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_priced_overload_under_mixed_limits_is_in_mva(backend):
    study = Study(two_ways(transformer=True), flow_limit="mixed", penalty=Penalty(flow=5, base_weight=1))
    result = study.solve(backend)
    found = {(one.kind, one.id, one.unit): one.amount for one in result.base.violations}
    assert found == approx({("current", "line", "MVA"): 47.5, ("flow", "second", "MVA"): 50}, abs=1e-2)
    assert (result.cost, result.base_penalty) == approx((2000, 5 * 97.5), abs=0.1)


def test_the_bound_and_the_stored_result_keep_mixed_limits():
    pytest.importorskip("clarabel")
    result = Study(two_ways(transformer=True), flow_limit="mixed").solve(certify="soc")
    assert result.bound == approx(10 * 102.5 + 30 * 97.5, rel=1e-4)
    assert Result.from_json(result.to_json()).study == result.study


def test_a_line_may_join_two_base_voltages():
    grid = two_ways().with_buses(1, base_kv=230).with_buses([2, 3], base_kv=220)
    assert grid.with_branches("line", line=True).transformers == ["second"]


def three_areas():
    """Without losses. Units 2 to 4 are in the area of the load, and unit 1 is at the reference."""
    return Network(
        buses=[Bus(1, reference=True), Bus(2, area=2, p_load=100), Bus(3, area=2, p_load=10, q_load=4)],
        branches=[Branch(1, 1, 2, x=0.01), Branch(2, 2, 3, x=0.01)],
        generators=[
            Generator(k, min(k, 2), p=p, p_max=most, cost=Thermal(beta=k))
            for k, p, most in ((1, 50, 200), (2, 30, 30), (3, 20, 60), (4, 10, 30))
        ],
    )


AFFECTED = SameDispatch(balance="capacity", areas="affected")


def test_only_the_affected_area_makes_up_a_lost_unit():
    result = Study(three_areas(), Outage(generator=2), AFFECTED).check()
    assert result.status == "secure"
    assert list(result.states[1].generators.p) == approx([50, 0, 40, 20], abs=1e-4)
    assert Result.from_json(result.to_json()).study.coupling == AFFECTED


def test_what_the_area_cannot_cover_falls_to_the_reference_unless_the_balance_has_a_price():
    study = Study(three_areas(), Outage(generator=[2, 3]), AFFECTED)
    assert list(study.check().states[1].generators.p) == approx([80, 0, 0, 30], abs=1e-4)
    priced = study.replace(penalty=Penalty(balance=100)).check()
    assert list(priced.states[1].generators.p) == approx([50, 0, 0, 30], abs=1e-3)
    assert priced.contingency_penalty == approx(30 * 100, rel=1e-5)


def test_a_bus_that_is_kept_pays_for_its_load():
    study = Study(three_areas(), Outage(branch=2, weight=0.5), AFFECTED, islands="keep", penalty=Penalty(balance=100))
    result = study.solve()
    assert not result.states[1].dead_buses and 0.9 <= result.states[1].buses.vm[3] <= 1.1
    assert result.contingency_penalties == approx({"branch:2": 0.5 * 100 * (10 + 4)}, rel=1e-5)


def test_a_named_outage_may_take_nothing_out():
    result = Study(three_areas(), [Outage(name="nothing"), Outage(generator=2)], AFFECTED).check()
    assert list(result.state("nothing").generators.p) == approx([50, 30, 20, 10], abs=1e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: SameDispatch(areas="affected"), "needs a shared balance"),
        (lambda: SameDispatch("capacity", areas="near"), "areas is 'near'"),
        (lambda: Study(three_areas(), islands="keep"), r"give Penalty\(balance"),
    ],
)
def test_pieces_that_do_not_fit_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
