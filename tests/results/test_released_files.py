"""Files that earlier releases wrote open whole, with the figures that they had.

The feeder's are of d3cd619, and the ring's of 6d94ac4.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from ccopf_dsl import PVBattery, Result, ScheduleResult, read_network

RELEASED = Path(__file__).with_name("released")


def test_every_stored_value_is_kept():
    text = (RELEASED / "feeder-whole.json").read_text()
    written, again = json.loads(text), json.loads(Result.from_json(text).to_json())
    assert all(again[key] == value for key, value in written.items() if key not in ("states", "study"))
    for old, new in zip(written["states"], again["states"], strict=True):
        assert old.items() <= new.items()


def test_states_that_were_left_to_a_power_flow_come_back_as_they_were():
    whole, lean = (Result.load(RELEASED / f"feeder-{name}.json") for name in ("whole", "lean"))
    assert [bool(state.stored) for state in lean.states] == [True] + [False] * 9
    for result in (lean, Result.from_json(lean.to_json())):
        for old, new in zip(whole.states, result.states, strict=True):
            for table in ("buses", "generators", "branches"):
                np.testing.assert_allclose(*(getattr(s, table).astype(float) for s in (new, old)), atol=1e-5)


def test_a_written_case_keeps_what_matpower_cannot_hold():
    network = read_network(RELEASED / "feeder.m")
    assert (network.generator(3).cost, network.generator(3).unit) == (PVBattery(1, 2, 3), "A")
    assert (network.branch(2).g_from, network.branch(2).circuit) == (0.01, "X")


def lost(old, new, path=""):
    """The paths of the stored values that are missing or changed. There may be new keys, and new rows at the end."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [one for key in old for one in lost(old[key], new.get(key, "missing"), f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(new) >= len(old):
        return [one for k, value in enumerate(old) for one in lost(value, new[k], f"{path}/{k}")]
    return [path] * (old != new)


@pytest.mark.parametrize(
    ("name", "kind"), [("ring.json", Result), ("ring-check.json", Result), ("ring-schedule.json", ScheduleResult)]
)
def test_the_ring_loses_no_value_and_can_be_shown(name, kind, tmp_path):
    written, result = json.loads((RELEASED / name).read_text()), kind.load(RELEASED / name)
    assert lost(written, json.loads(result.to_json())) == []
    assert str(result).startswith(written["status"])
    result.write_tables(tmp_path)
    assert list(tmp_path.glob("*.csv"))


def test_controls_shedding_and_remedies_come_back():
    result = Result.load(RELEASED / "ring.json")
    assert (result.cost, result.objective) == pytest.approx((2181.6277, 6675.1694))
    assert list(result.base.controls["value"]) == pytest.approx([0.99, 20])
    assert result.state("branch:a").shed_load == pytest.approx(26.96125)
    assert result.state("branch:a").operating.shed == pytest.approx([0, 26.96125, 0, 0], abs=1e-3)
    closing = result.state("branch:spur").remedy
    assert "Close line tie" in str(closing) and closing.buses.vm.min() == pytest.approx(1.097, abs=5e-4)
    shedding = Result.load(RELEASED / "ring-check.json").state("branch:a").remedy
    assert shedding.kind == "shed" and "24.7 MW at bus 2" in str(shedding)


def test_a_schedule_keeps_the_length_and_the_loads_that_it_was_solved_with():
    """That release took 18.15 for 9 minutes after 18.00, and scaled embedded generation with the load."""
    result = ScheduleResult.load(RELEASED / "ring-schedule.json")
    assert (result.hours, result.cost) == pytest.approx((0.15, 445.19404))
    assert [sum(bus.p_load for bus in one.study.network.buses) for one in result.periods] == pytest.approx([57, 85.5])
    assert "each period lasts 0.15 h as it was stored, which its labels do not show" in result.schedule.doubts()


def test_the_written_ring_is_the_network_that_was_solved():
    network = read_network(RELEASED / "ring.m")
    assert network == Result.load(RELEASED / "ring.json").study.network
    assert (network.bus(2).p_embedded, network.bus(2).shunt_step, network.bus(2).emergency_vm_min) == (10, 5, 0.88)
    assert (network.branch("b").tap_range, network.branch("c").emergency_rating) == ((0.95, 1.05), 45)
    assert (network.generator("pv").regulated_bus, network.generator("pv").cost) == (4, PVBattery(50 / 12, 30, 180))
