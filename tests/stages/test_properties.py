"""What must hold of any staged study."""

import numpy as np
import pytest
from hypothesis import given, settings
from pytest import approx

from ccopf_dsl import Redispatch, SameDispatch, Study
from ccopf_dsl.describe.choices import parts
from ccopf_dsl.describe.ties import AllOf
from ccopf_dsl.testing import as_one_stage, assert_secure, staged_studies, studies

pytestmark = pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
few = settings(max_examples=max(settings.default.max_examples // 4, 5))
SMALL = {"max_buses": 5, "max_outages": 2}


@few
@given(studies(**SMALL))
def test_one_stage_is_the_study_without_stages(study):
    plain, staged = study.solve(), as_one_stage(study).solve()
    assert [one.verdict for one in staged.states] == [one.verdict for one in plain.states]
    assert staged.cost == approx(plain.cost, rel=1e-4, abs=1e-3)


def one_more(rule):
    counts = ({name: getattr(part, name, None) for name in ("units", "most")} for part in parts(rule))
    more = ({name: count + 1 for name, count in own.items() if count is not None} for own in counts)
    return AllOf([part.replace(**own) for part, own in zip(parts(rule), more, strict=True)])


@few
@given(staged_studies(max_stages=2, **SMALL))
def test_a_looser_stage_or_one_more_action_never_costs_more(study):
    first, last = study.stages
    result = study.solve()
    assert_secure(result)
    for looser in (
        last.replace(rating=1.1, voltage=last.voltage + 0.01),
        last.replace(coupling=one_more(last.coupling)),
    ):
        assert study.replace(stages=[first, looser]).solve().objective <= result.objective + 1e-3 * (
            1 + abs(result.objective)
        )


@few
@given(staged_studies(coupling=SameDispatch(), outages="branch", max_islands=1, max_dc_lines=0, **SMALL))
def test_the_listed_actions_alone_lead_to_each_state(study):
    """A plain power flow gets the parent's set-points and the actions, and nothing else of the state."""
    result = study.solve()
    for state in (one for one in result.states[1:] if one.solved and one.parent != "base" and not one.dead_buses):
        before, network = result.state(state.parent), study.network
        network = network.with_branches([*before.branches_out], in_service=False)
        for unit in (unit for unit in network.generators if unit.in_service):
            held, (p, q) = (
                unit.bus if unit.regulated_bus is None else unit.regulated_bus,
                before.generators.loc[unit.id, ["p", "q"]],
            )
            network = network.with_generators(unit.id, p=p, q=q, vm=np.nan_to_num(before.buses.vm[held], nan=1.0))
        network = network.replace(
            buses=[bus.replace(va=float(np.nan_to_num(state.buses.va[bus.id]))) for bus in network.buses]
        )
        for action, id, _, after in state.actions:
            if action in ("open", "close"):
                network = network.with_branches(id, in_service=action == "close")
            else:
                network = network.with_generators(
                    id, **{{"output": "p", "voltage": "vm", "reactive": "q"}[action]: after}
                )
        assert list(Study(network).check().base.buses.vm) == approx(list(state.buses.vm), abs=1e-5, nan_ok=True)
        for rule in parts(study.rule(study.locate(state.name)[1])):
            if isinstance(rule, Redispatch) and rule.units is not None:
                assert sum(one.action == "output" for one in state.actions) <= rule.units
