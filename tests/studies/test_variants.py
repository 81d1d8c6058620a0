"""Adding elements, sweeping a parameter, and comparing results, on a lossless pair of buses."""

import math

import pytest
from pytest import approx

from ccopf_dsl import Branch, Bus, Generator, InputError, Network, Outage, Study, Thermal, cases, sweep
from ccopf_dsl.solve.optimiser import Optimiser

PAIR = Network(
    buses=[Bus(1, reference=True), Bus(2, p_load=40)],
    branches=[Branch(k, 1, 2, x=0.001, rating=50) for k in (1, 2)],
    generators=[Generator(1, 1, p_max=90, cost=Thermal(beta=10))],
)
LOCAL = Generator("local", 2, p_max=15, cost=Thermal(beta=30))


def test_added_elements_take_part():
    grid = PAIR.with_added(LOCAL, Branch("spur", 2, "mill", x=0.001), Bus("mill", p_load=5)).with_load_added(2, 15, 3)
    assert (grid.bus(2).p_load, grid.bus(2).q_load, len(PAIR.buses)) == (55, 3, 2)
    assert Study(grid, Outage(branch=1)).solve().cost == approx(50 * 10 + 10 * 30, abs=0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: PAIR.with_added(Generator(1, 2)), "generator"),
        (lambda: PAIR.with_added(Generator(2, 7)), "7"),
        (lambda: PAIR.with_added("line"), "is no element"),
        (lambda: PAIR.with_load_added(7, 1), "no bus 7"),
        (lambda: PAIR.with_load_added(2, math.nan), "finite"),
        (lambda: sweep(Study(PAIR), [1]), "give a function"),
        (lambda: sweep(PAIR.with_load_scaled, [1]), "return a Study"),
        (lambda: Study(PAIR).solve(start=PAIR), "give the result"),
        (lambda: Study(PAIR).check().compare(PAIR), "is no result"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_a_sweep_goes_on_past_values_with_no_answer():
    grid = PAIR.with_added(LOCAL)
    table = sweep(lambda mw: Study(grid.with_load_added(2, mw), Outage(branch=1)), [0, 100, 20, 40])
    assert list(table.status) == ["secure", "infeasible", "secure", "insecure"]
    assert list(table.cost[[0, 20]]) == approx([400, 800], abs=0.1) and table.failing[40] == 1
    assert table.result[20].base.generators.p["local"] == approx(10, abs=0.01)


def test_a_sweep_starts_from_the_last_dispatch(monkeypatch):
    forms, run = [], Optimiser.run
    monkeypatch.setattr(Optimiser, "run", lambda self, form, near: forms.append(form) or run(self, form, near))
    table = sweep(lambda factor: Study(cases.ieee14().with_load_scaled(factor)), [0.98, 1.0])
    assert [form.warm for form in forms] == [False, True]
    assert list(forms[1].points(forms[1].start)[0].vm) == approx(list(table.result[0.98].base.buses.vm))
    assert table.cost[1.0] == approx(8081.53, abs=0.02)  # MATPOWER's optimum


def test_a_comparison_of_different_networks():
    grid = PAIR.with_load_added(2, 20)
    before = Study(grid, Outage(branch=1)).solve()
    changes = before.compare(Study(grid.with_added(LOCAL), Outage(branch=1)).solve(start=before))
    assert list(changes.figures.change[["cost", "failing"]]) == approx([200, -1], abs=0.1)
    assert changes.states.to_dict("index") == {"branch:1": {"before": "violated", "after": "secure"}}
    assert changes.generators.change[1] == approx(-10, abs=0.01) and math.isnan(changes.generators.before["local"])
    assert list(changes.branches.change) == approx([-5, -5], abs=0.01)
    assert "generator local" in str(changes) and "+200" in str(changes)
    assert "differ" not in str(before.compare(before))
    assert "infeasible" in str(before.compare(Study(grid.with_load_scaled(1e5)).check()))
