"""The check of many states at once gives each what it would get alone."""

import numpy as np
import pytest
from attrs import evolve
from public_cases import shipped
from scipy import sparse
from scipy.sparse import csgraph

from ccopf_dsl import (
    Automatic,
    LoadChange,
    Outage,
    PiecewiseLinear,
    Redispatch,
    SameDispatch,
    Study,
    caches,
    n_minus_1,
    output,
)
from ccopf_dsl.describe.nodes import Emergency, Node
from ccopf_dsl.verify.check import Verifier
from ccopf_dsl.verify.shortfall import level
from ccopf_dsl.verify.violation import Violations

OPTIONS = [
    {"coupling": SameDispatch(), "flow_limit": "mixed"},
    {"coupling": Automatic(), "flow_limit": "current", "limits": [output(1) <= 100]},
    {"coupling": Redispatch(mw=5), "islands": "skip"},
]


def disturbed(options):
    """A study, its base point, and for each outage a point that breaks limits, equations and ties, or none."""
    network = shipped("case39").with_branches(3, in_service=False).with_generators([4, 5], regulated_bus=19, vm=1.05)
    network = network.with_generators(1, p_max=np.inf, cost=PiecewiseLinear([(0, 0), (200, 900), (900, 9000)]))
    changes = [Outage(change=LoadChange(bus, 1.5)) for bus in (4, 8)]
    outages = [*changes, *n_minus_1(network, "all"), Outage(branch=4, close=3), Outage(bus=16)]
    outages += [Outage(branch=pair, generator=2) for pair in ([1, 2], [5, 27], [14, 9], [16, 17])]
    study, random = Study(network, outages, **options), np.random.default_rng(0)
    before, *points = (state.stored for state in Study(network, outages, Automatic()).check().states)
    sizes = {"vm": 1e-5, "va": 1e-3, "p": 0.1, "q": 0.1}
    for k, at in enumerate(points):
        if at is not None and k % 3:
            moved = {name: random.normal(getattr(at, name), size) for name, size in sizes.items()}
            points[k] = evolve(at, **moved) if k % 7 else None
    return study, before, points


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: repr(options["coupling"]))
def test_a_state_is_checked_the_same_in_a_batch(options):
    study, before, points = disturbed(options)
    verifier = Verifier(study, 1e-5)
    together = verifier.after_each(study.contingencies, before, points)
    assert together == [verifier.after(one, before, at) for one, at in zip(study.contingencies, points, strict=True)]
    assert {"p_balance", "coupling"} <= {one.kind for state in together for one in state.violations}


@pytest.mark.parametrize("name", ["vm", "va", "p", "q"])
def test_a_nan_fails_its_own_state_only(name):
    study = Study(shipped("case9"), [Outage(branch=2), Outage(branch=5)], emergency_voltage=0.1)
    before, first, second = (state.stored for state in study.check().states)
    spoilt = evolve(first, **{name: np.r_[getattr(first, name)[:-1], np.nan]})
    checked = Verifier(study, 1e-5).after_each(study.contingencies, before, [spoilt, second])
    assert [state.verdict for state in checked] == ["violated", "secure"]


def test_each_state_of_a_batch_has_its_own_parent_and_limits():
    first = Outage(branch=2)
    study = Study(shipped("case9").with_branches(7, rating=150), first, emergency_voltage=0.1)
    before, at = (state.stored for state in study.check().states)
    stages = [Node.below(first, name=f"at {factor}", emergency=Emergency(factor, 0.1)) for factor in (1.2, 0.9)]
    checked = Verifier(study, 1e-5).after_each([first, *stages], before, [at] * 3)
    assert [state.parent for state in checked] == ["base", "branch:2", "branch:2"]
    # Branch 7 carries generator 2's 163 MW.
    assert [[one.limit for one in state.violations if one.id == 7] for state in checked] == [[150], [], [135]]


def test_several_branches_cut_off_what_a_search_of_the_graph_finds():
    network, random = shipped("case30"), np.random.default_rng(0)
    lists = {tuple(sorted(random.choice(41, 1 + k % 6, replace=False).tolist())) for k in range(300)}
    study = Study(network, [Outage(branch=[row + 1 for row in rows]) for rows in lists])
    ends = np.array([(one.from_bus - 1, one.to_bus - 1) for one in network.branches])
    islands, split = Verifier(study, 1e-5).islands, 0
    for rows, outage in zip(lists, study.contingencies, strict=True):
        graph = sparse.coo_array((np.ones(41 - len(rows)), np.delete(ends, rows, axis=0).T), shape=(30, 30))
        count, piece = csgraph.connected_components(graph, directed=False)
        live = islands.after(outage).live
        assert live.tolist() == (piece == piece[live.argmax()]).tolist()
        split += count > 1
    assert 50 < split < 200


def test_a_full_cache_changes_no_state(monkeypatch):
    network = shipped("case30")
    study = Study(network, [Outage(branch=[13, 16, k], generator=2) for k in (1, 5, 34, 37)], Automatic())
    expected = study.check().states
    monkeypatch.setattr(caches, "_MOST_BUSES", 1)
    assert study.check().states == expected
    assert [state.dead_buses for state in expected[2:4]] == [(11, 13), (11, 13, 26)]


def test_violations_become_objects_when_they_are_read(monkeypatch):
    reads, of = [], Violations.of
    monkeypatch.setattr(Violations, "of", lambda *given: reads.append(given[1]) or of(*given))
    network = shipped("case9").with_branches(7, rating=170)
    state = Study(network, n_minus_1(network, islanding=False), emergency_rating=0.9).check().state("branch:2")
    assert state.verdict == "violated" and not reads
    assert type(state.violations) is tuple and state.violations is state.violations and len(reads) == 1
    assert ("branch 7", 153) in [(one.element, one.limit) for one in state.violations]


def test_units_cover_a_total_by_their_weights_until_they_stop():
    totals, weight = np.array([-5.0, 4, 8, 100]), np.array([1.0, 1, 2, 0])
    assert level(totals, weight, np.array([1, 10, np.inf, 50])) == pytest.approx([0, 1, 7 / 3, 44.5])
    assert level(totals, weight, np.array([1, 10, 4, np.inf])) == pytest.approx([0, 1, 3, 10])
