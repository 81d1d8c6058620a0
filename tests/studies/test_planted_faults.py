"""A fault planted in any step before the check must cost the answer its status."""

import numpy as np
import pytest
from attrs import evolve
from ordinary import feeder, square

from ccopf_dsl import Automatic, Generator, Outage, Redispatch, SameDispatch, Study, Thermal, output
from ccopf_dsl.describe.ties import Hold, Share
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.expand import energised, grid, states
from ccopf_dsl.formulate import branches
from ccopf_dsl.solve import conclusion, tree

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


def widened(when, family, by):
    def change(grid):
        limits = getattr(grid, when)
        return limits | {
            family: limits[family]._replace(lower=limits[family].lower - by, upper=limits[family].upper + by)
        }

    return in_grid(**{when: change})


def in_states(change):
    return altered(states.Expansion, "state", change)


def in_ties(**changes):
    return altered(states, "merge", lambda t: evolve(t, **{name: how(t) for name, how in changes.items()}))


def in_rule(rule, kind, **changes):
    def change(tie):
        return evolve(tie, **{name: how(tie) for name, how in changes.items()}) if isinstance(tie, kind) else tie

    return altered(rule, "ties", lambda ties: list(map(change, ties)))


FAULTS = {
    "a rule shares equally": (SHARED, in_rule(SameDispatch, Share, weights=lambda tie: tie.where * 1.0)),
    "governors share equally": (
        MESHED.replace(coupling=Automatic()),
        in_rule(Automatic, Share, weights=lambda tie: tie.where * 1.0),
    ),
    "a rule allows too much": (CORRECTIVE, in_rule(Redispatch, Hold, within=lambda tie: tie.within * 3)),
    "impedances too small": (MESHED, in_grid(impedance=lambda g: g.impedance * 0.98)),
    "load too small": (MESHED, altered(grid, "load_parts", lambda parts: [part * 0.99 for part in parts])),
    "a tap where there is none": (MESHED, in_grid(tap=lambda g: g.tap * 1.01)),
    "ratings too high": (MESHED, widened("emergency", "rating", 0.7)),
    "voltage limits too wide": (LIMITED, widened("normal", "vm", 0.1)),
    "no minimum output": (LIMITED, widened("normal", "p", 1)),
    "own limits eased": (LIMITED, widened("normal", "linear", 1)),
    "the wrong branch opens": (MESHED, in_states(lambda s: evolve(s, opened=s.opened + 1))),
    "nothing opens": (MESHED, in_states(lambda s: evolve(s, opened=s.opened[:0]))),
    "an outage is skipped": (MESHED.replace(islands="skip"), in_states(lambda s: evolve(s, skipped=True))),
    "an outage is dropped": (MESHED, altered(tree.Forest, "solvable", lambda found: found[:1])),
    "no bridge is seen": (RADIAL, altered(Topology, "bridges", np.zeros_like)),
    "the wrong side dies": (RADIAL, altered(energised.Roles, "cut_off", np.logical_not)),
    "outputs are not tied": (
        MESHED,
        in_ties(reach=lambda t: t.reach | {"p": t.reach["p"] + np.inf}, determined=lambda t: False),
    ),
    "redispatch goes too far": (CORRECTIVE, in_ties(reach=lambda t: t.reach | {"p": t.reach["p"] * 3})),
    "the wrong shares": (SHARED, in_ties(weight=lambda t: (t.weight > 0) / (t.weight > 0).sum())),
    "a wrong branch equation": (MESHED, altered(branches.Branches, "ends", lambda e: evolve(e, yff=e.yff * 1.001))),
    "a wrong unit on the way back": (MESHED, altered(conclusion, "operating", lambda at: evolve(at, q=at.q / 100))),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name, monkeypatch):
    study, plant = FAULTS[name]
    assert study.solve().status == "secure"
    plant(monkeypatch)
    assert study.solve().status in ("insecure", "infeasible")
