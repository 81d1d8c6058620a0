"""Corrective rules as cuts and recourse, with no explicit state, against the extensive form."""

import pytest
from public_cases import pglib
from searches import EXTENSIVE, ONLY_CUTS

from ccopf_dsl import Automatic, Redispatch, Result, SameDispatch, SameVoltages, Shedding, Study, cases, n_minus_1
from ccopf_dsl.solve import respond, run
from ccopf_dsl.solve.tuning import Options

CASE14 = cases.ieee14()
TIGHT = CASE14.with_branches(1, rating=150).with_branches(2, rating=120).with_branches(3, rating=80)
SHUNTS = CASE14.with_buses([9, 14], shunt_range=(-20, 40)).with_buses(range(9, 15), vm_min=1.0)
RTS = pglib("case24_ieee_rts")
STUDIES = {
    "redispatch": Study(TIGHT, n_minus_1(TIGHT, "all", islanding=False), Redispatch(share=0.3)),
    "free voltages": Study(CASE14, n_minus_1(CASE14, islanding=False), SameDispatch(voltage="free")),
    "same voltages": Study(TIGHT, n_minus_1(TIGHT, islanding=False), SameVoltages(0.025)),
    "shunts": Study(SHUNTS, n_minus_1(SHUNTS, islanding=False), Automatic(), controls="shunts", corrective="shunts"),
    "shedding": Study(TIGHT, n_minus_1(TIGHT, islanding=False), Automatic(), shedding=Shedding(200, "after")),
}


@pytest.mark.parametrize("name", STUDIES)
def test_moves_reach_the_optimum_of_the_extensive_form(name, monkeypatch):
    study = STUDIES[name]
    stacked = study.solve(_options=EXTENSIVE)
    assert stacked.status == "secure"
    assert stacked.objective > Study(study.network).solve().cost * (1 + 1e-5)

    sizes, real = [], run.extensive_form

    def counted(*given, **named):
        form = real(*given, **named)
        sizes.append(len(form.states))
        return form

    monkeypatch.setattr(run, "extensive_form", counted)
    screened = study.solve(_options=ONLY_CUTS)
    assert set(sizes) == {1}
    assert screened.status == "secure"
    assert screened.objective == pytest.approx(stacked.objective, rel=5e-4)


@pytest.mark.parametrize("rule", [Redispatch(share=0.1), SameDispatch(voltage="free")], ids=repr)
def test_in_a_check_moves_secure_what_an_optimisation_does(rule, monkeypatch):
    network = Study(RTS).solve().dispatched_network()
    study = Study(network, n_minus_1(network, "all"), rule, emergency_voltage=0.02)
    with monkeypatch.context() as without_recourse:
        without_recourse.setattr(respond, "corrected", lambda flows, states, responses, *_, **__: responses)
        optimised = study.check()
    asked, best = [], respond.best_response
    monkeypatch.setattr(
        respond, "best_response", lambda *given, **named: asked.append(given[2].name) or best(*given, **named)
    )
    moved = study.check()
    assert [state.verdict for state in moved.states] == [state.verdict for state in optimised.states]
    assert asked and {moved.state(name).verdict for name in asked} == {"violated"}


def test_points_that_are_not_kept_are_found_again():
    study = Study(RTS, n_minus_1(RTS, "all"), Automatic(), emergency_rating=1.3, emergency_voltage=0.05)
    kept = study.solve()
    again = study.solve(_options=Options(kept_size=0))
    assert (again.status, again.cost, again.total_violation) == (kept.status, kept.cost, kept.total_violation)
    assert Result.from_json(again.to_json()).states == kept.states
