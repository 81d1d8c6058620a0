"""A fault planted in any step before the check must cost the answer its status."""

import numpy as np
import pytest
from attrs import evolve
from ordinary import feeder, square

from ccopf_dsl import Generator, Outage, Redispatch, SameDispatch, Study, Thermal, output
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.expand import grid, states, supply
from ccopf_dsl.formulate import ends
from ccopf_dsl.solve import conclusion, workers

GRID = square(Generator(3, 4, p_max=80, q_min=-30, q_max=30, cost=Thermal(beta=60))).with_branches([2, 3], rating=70)
MESHED = Study(GRID, [Outage(branch=3), Outage(generator=2)], limits=[output(1) <= 150])
CORRECTIVE = MESHED.replace(coupling=Redispatch(mw=5))
SHARED = MESHED.replace(coupling=SameDispatch("capacity"))
LIMITED = Study(GRID, limits=[output(1) <= 40])
RADIAL = Study(feeder(Generator(2, 6, p_max=3, q_min=-1, q_max=1, cost=Thermal(beta=90))), Outage(branch=3))


def altered(owner, name, change):
    """The owner's function, with `change` applied to what it returns."""

    def plant(monkeypatch):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **named: change(function(*given, **named)))

    return plant


def in_grid(**changes):
    return altered(grid.Grid, "of", lambda g: evolve(g, **{name: how(g) for name, how in changes.items()}))


def in_states(change):
    return altered(workers, "outage_states", lambda found: map(change, found))


def in_ties(**changes):
    return altered(states, "merge", lambda t: evolve(t, **{name: how(t) for name, how in changes.items()}))


FAULTS = {
    "impedances too small": (MESHED, in_grid(impedance=lambda g: g.impedance * 0.98)),
    "load too small": (MESHED, in_grid(load=lambda g: g.load * 0.99)),
    "a tap where there is none": (MESHED, in_grid(ratio=lambda g: g.ratio * 1.01)),
    "ratings too high": (MESHED, in_grid(emergency=lambda g: evolve(g.emergency, rating=g.emergency.rating * 2))),
    "voltage limits too wide": (LIMITED, in_grid(normal=lambda g: evolve(g.normal, vm_max=g.normal.vm_max + 0.1))),
    "no minimum output": (LIMITED, in_grid(p_min=lambda g: g.p_min - 1)),
    "own limits eased": (LIMITED, in_grid(linear=lambda g: evolve(g.linear, upper=g.linear.upper + 1))),
    "the wrong branch opens": (MESHED, in_states(lambda s: evolve(s, opened=s.opened + 1))),
    "nothing opens": (MESHED, in_states(lambda s: evolve(s, opened=s.opened[:0]))),
    "an outage is skipped": (MESHED, in_states(lambda s: evolve(s, skipped=True))),
    "an outage is dropped": (MESHED, altered(workers, "outage_states", lambda found: list(found)[:1])),
    "no bridge is seen": (RADIAL, altered(Topology, "bridges", np.zeros_like)),
    "the wrong side dies": (RADIAL, altered(supply.Roles, "cut_off", np.logical_not)),
    "outputs are not tied": (MESHED, in_ties(p=lambda t: t.p + np.inf, determined=lambda t: False)),
    "redispatch goes too far": (CORRECTIVE, in_ties(p=lambda t: t.p * 3)),
    "the wrong shares": (SHARED, in_ties(weight=lambda t: (t.weight > 0) / (t.weight > 0).sum())),
    "a wrong branch equation": (MESHED, altered(ends.Ends, "of", lambda e: evolve(e, own=e.own * 1.001))),
    "a wrong unit on the way back": (MESHED, altered(conclusion, "operating", lambda at: evolve(at, q=at.q / 100))),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name, monkeypatch):
    study, plant = FAULTS[name]
    assert study.solve().status == "secure"
    plant(monkeypatch)
    assert study.solve().status in ("insecure", "infeasible")
