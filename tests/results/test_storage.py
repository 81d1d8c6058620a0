import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from attrs import evolve, frozen
from result_samples import odd, odd_study, overloaded, pair, secured, short_of_power

from ccopf_dsl import (
    Capability,
    InputError,
    Outage,
    Polynomial,
    PVBattery,
    Redispatch,
    Result,
    SameDispatch,
    SamePhasors,
    SameVoltages,
    Study,
    read_network,
    write_network,
)
from ccopf_dsl.describe.ties import Coupling, Hold
from ccopf_dsl.results import storage
from ccopf_dsl.solve import conclusion

FIRST_RELEASE = Path(__file__).with_name("ccopf-result-1.json")


def strict(text):
    return json.loads(text, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def failed():
    return Study(pair(), [Outage(branch=1)]).solve(time_limit=1e-9)


@pytest.mark.parametrize("sample", [secured, overloaded, short_of_power, odd, failed, lambda: odd_study().check()])
def test_a_result_loads_back_equal(sample, tmp_path):
    result = sample()
    result.save(tmp_path / "result.json")
    loaded = Result.load(tmp_path / "result.json")
    assert loaded == result
    assert type(loaded.study) is Study
    assert loaded.explain() == result.explain()
    assert strict(loaded.to_json()) == strict(result.to_json())
    assert pickle.loads(pickle.dumps(loaded)) == result


def test_the_keys_of_the_contract():
    data = strict(odd().to_json())
    assert (data["format"], data["status"], data["bound"]) == ("ccopf-result/1", "insecure", None)
    assert (data["backend"], data["cost"], data["seconds"]) == ("extended", odd().cost, odd().seconds)
    base, overload, spur, collapse, unit = data["states"]
    assert [state["name"] for state in data["states"]] == ["base", "branch:1", "spur", "branch:4", "gen:2"]
    assert (base["branches_out"], base["generators_out"], base["violations"]) == ([], [], [])
    assert base["buses"]["id"] == ["inf", 2, "é", 4]
    assert base["buses"]["vm"] == odd().base.buses.vm.tolist()
    assert base["generators"]["id"] == ["G1", 2, 3]
    assert base["generators"]["p"][2] == unit["generators"]["p"][1] == spur["generators"]["q"][1] == 0
    assert base["dc_lines"]["p_to"][0] == pytest.approx(0.98 * base["dc_lines"]["p_from"][0])
    assert spur["buses"]["vm"][2] is spur["buses"]["va"][2] is None
    worst = overload["violations"][0]
    assert (worst["kind"], worst["element"], worst["unit"]) == ("flow", "branch a+b", "MVA")
    assert worst["amount"] == pytest.approx(worst["value"] - 90)
    assert collapse["verdict"] == "collapsed"
    assert (collapse["buses"]["vm"], collapse["generators"]["p"]) == ([None] * 4, [None, None, 0])


def test_a_large_result_omits_what_a_power_flow_finds_again(monkeypatch):
    whole = odd_study().check()
    monkeypatch.setattr(conclusion, "MOST_STORED", 10)
    monkeypatch.setattr(storage, "MOST_STORED", 10)
    lean = odd_study().check()
    kept = {state["name"] for state in strict(lean.to_json())["states"] if "buses" in state}
    assert kept == {state.name for state in lean.states if state.stored}
    assert "base" in kept
    assert not kept & {"spur", "branch:4"}
    loaded = Result.from_json(lean.to_json())
    assert loaded == lean
    assert loaded.state("spur").generators.q.tolist() == pytest.approx(whole.state("spur").generators.q.tolist())


@pytest.mark.parametrize(
    "rule",
    [
        SameDispatch(balance={1: 1, 2: 0.5}, voltage="switch"),
        SameVoltages(1e-3, buses=[2]) & Redispatch(mw={2: np.float32(20)}),
        SamePhasors(),
        Redispatch(share=0.1),
    ],
)
def test_every_part_of_the_language_is_stored(rule):
    network = pair().with_generators(1, cost=PVBattery(1, 2, 3), q_cost=Polynomial([1, 0, 0, 2]), p_min=-math.inf)
    network = network.with_generators(2, capability=Capability(0, 10, -5, 5, -3, 3), p_max=np.int64(10), name="inf")
    study = Study(network, [Outage(branch=1, coupling=rule)], rule, flow_limit="current", emergency_rating="B")
    assert Result.from_json(evolve(secured(), study=study).to_json()).study == study


def test_an_infinite_violation_stays_strict_json():
    state = odd().states[1]
    state = evolve(state, violations=(state.violations[0]._replace(amount=math.inf, limit=-math.inf),))
    result = evolve(odd(), states=(odd().base, state, *odd().states[2:]))
    assert Result.from_json(json.dumps(strict(result.to_json()))) == result


@frozen
class KeepOutputs(Coupling):
    def ties(self, after):
        return [Hold("p", after.generators & ~after.balancing), Hold("vm", after.regulated)]


def test_a_users_own_rule_is_stored_as_its_description():
    result = Study(pair(local=100), [Outage(branch=1)], KeepOutputs() & SameVoltages(0.5)).solve()
    loaded = Result.from_json(result.to_json())
    assert loaded == result
    assert loaded.states[1].branches.equals(result.states[1].branches)
    with pytest.raises(InputError, match=r"only the description of the rule KeepOutputs\(\)"):
        loaded.study.solve()
    assert loaded.study.replace(coupling=KeepOutputs()).solve().cost == pytest.approx(1800, rel=1e-3)


def test_a_file_of_the_first_release_still_opens():
    """Never write this file again: it stands for those that users hold."""
    result = Result.load(FIRST_RELEASE)
    assert result.study == odd_study()
    assert [state.verdict for state in result.states] == ["secure", "violated", "secure", "collapsed", "secure"]
    assert result.state("spur").lost_load == 5
    assert result.study.solve().cost == pytest.approx(result.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ccopf-result/1", "ccopf-result/2", "upgrade ccopf-dsl"),
        ('"format"', '"form"', "no saved result"),
        ('"states": [', '"states": [,', r"line \d+: this is not complete JSON"),
        ('"seconds"', '"minutes"', "the key 'seconds' is missing"),
        ('"status": "insecure"', '"status": "fine"', "'fine' is not a valid Status"),
        ('"proven": false', '"proven": "no"', "proven is 'no'"),
        ('"vm": [', '"vm": [1, ', "damaged"),
        ('"type": "Thermal"', '"type": "os.system"', "'os.system', which this release does not know"),
    ],
)
def test_a_damaged_file_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        Result.from_json(FIRST_RELEASE.read_text().replace(old, new))


@pytest.mark.parametrize("text", ["", "[]", "[" * 100_000, b"\xff\xfe\xfd", None], ids=range(5))
def test_other_text_is_refused(text):
    with pytest.raises(InputError, match="the text"):
        Result.from_json(text)


def test_any_one_wrong_value_is_refused_or_harmless():
    def places(node):
        for key in node if isinstance(node, dict) else range(min(len(node), 2)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    data, refused = json.loads(FIRST_RELEASE.read_text()), 0
    for k, (node, key) in enumerate(list(places(data))):
        kept, node[key] = node[key], [None, "text", [], {}, -1][k % 5]
        try:
            assert Result.from_json(json.dumps(data)).summary()
        except InputError:
            refused += 1
        node[key] = kept
    assert refused > 100


def test_the_dispatch_repeats_in_a_check_of_the_written_case(tmp_path):
    write_network(odd().dispatched_network(), tmp_path / "dispatch.m")
    again = odd_study().replace(network=read_network(tmp_path / "dispatch.m")).check()
    assert again.cost == pytest.approx(odd().cost)
    assert [state.verdict for state in again.states] == [state.verdict for state in odd().states]
    assert again.base.buses.vm.tolist() == pytest.approx(odd().base.buses.vm.tolist(), abs=1e-6)
    with pytest.raises(InputError, match="has no dispatch"):
        failed().dispatched_network()
