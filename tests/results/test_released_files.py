"""Files that release 0.1.0 wrote open whole, with the figures that they had."""

import json
from pathlib import Path

import numpy as np

from ccopf_dsl import PVBattery, Result, read_network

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
