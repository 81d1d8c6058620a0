"""`Automatic()`: governors share the imbalance, and regulators give way at a reactive limit."""

from math import inf, sqrt

import pytest

from ccopf_dsl import (
    Automatic,
    Branch,
    Bus,
    Generator,
    Network,
    Outage,
    Result,
    SameDispatch,
    Study,
    Thermal,
    write_network,
)
from ccopf_dsl.cli import main

LOST = Outage(generator=4)


def star(factors=(0, 0, 0, 0), capacities=(100, 200, 300)):
    """Four generators feed 180 MW over lossless lines. The fourth is the cheapest, and gives all its 60 MW."""
    costs = [*[Thermal(alpha=0.1, beta=10)] * 3, Thermal(beta=1)]
    data = zip((1, 2, 3, 4), (40, 40, 40, 60), (*capacities, 60), factors, costs, strict=True)
    return Network(
        buses=[Bus(1, reference=True), Bus(2), Bus(3), Bus(4), Bus(5, p_load=180)],
        branches=[Branch(k, k, 5, x=0.05) for k in (1, 2, 3, 4)],
        generators=[Generator(k, k, p=p, p_max=most, participation=f, cost=cost) for k, p, most, f, cost in data],
    )


def pick_ups(result):
    before, after = (state.generators.p for state in result.states)
    return [after[k] - before[k] for k in (1, 2, 3)]


@pytest.mark.parametrize("verb", ["check", "solve"])
@pytest.mark.parametrize(
    ("network", "expected"),
    [
        pytest.param(star(), [10, 20, 30], id="by capacity, 1:2:3"),
        pytest.param(star(factors=(3, 1, 0, 5)), [45, 15, 0], id="by the survivors' factors, 3:1:0"),
        pytest.param(star(factors=(4, 1, 1, 0), capacities=(50, 200, 300)), [10, 25, 25], id="one stops at 50 MW"),
        pytest.param(star(capacities=(100, inf, 300)), [0, 60, 0], id="an unlimited unit takes it all"),
    ],
)
def test_the_lost_60_mw_are_shared(network, expected, verb):
    result = getattr(Study(network, LOST, Automatic()), verb)()
    assert result.status == "secure"
    assert pick_ups(result) == pytest.approx(expected, abs=1e-3)


def test_by_default_the_reference_covers_it_all():
    study = Study(star(factors=(3, 1, 0, 5)), LOST)
    assert study.coupling == SameDispatch()
    assert pick_ups(study.check()) == pytest.approx([60, 0, 0], abs=1e-3)


def test_a_voltage_sags_at_the_reactive_limit():
    network = Network(
        buses=[Bus(1, reference=True), Bus(2, q_load=50)],
        branches=[Branch(1, 1, 2, x=0.1)],
        generators=[Generator(1, 1), Generator(2, 2, p_max=0, q_max=30), Generator(4, 2, p_max=0, q_max=30)],
    )
    assert Study(network, LOST).check().status == "insecure"
    result = Study(network, LOST, Automatic()).check()
    after = result.states[1]
    assert result.status == "secure"
    assert after.generators.q[2] == pytest.approx(30, abs=1e-3)
    # The line brings the other 0.2 p.u.: v(1 − v)/0.1 = 0.2.
    assert after.buses.vm[2] == pytest.approx((1 + sqrt(1 - 4 * 0.02)) / 2, abs=1e-6)


def test_the_command_line_flag(tmp_path):
    case, saved = tmp_path / "star.m", tmp_path / "result.json"
    write_network(star(), case)
    assert main(["check", str(case), "--outage", "gen:4", "--coupling", "automatic", "--json", str(saved)]) == 0
    result = Result.load(saved)
    assert result.study.coupling == Automatic()
    assert pick_ups(result) == pytest.approx([10, 20, 30], abs=1e-3)


def test_a_result_survives_json():
    result = Study(star(factors=(3, 1, 0, 5)), LOST, Automatic()).solve()
    loaded = Result.from_json(result.to_json())
    assert loaded == result
    assert loaded.study.coupling == Automatic()
    assert pick_ups(loaded) == pytest.approx([45, 15, 0], abs=1e-3)
