"""The diagnosis names what is behind most failures, and its advice does what it says."""

import re

from ccopf_dsl import Automatic, Branch, Bus, Generator, Network, Study, n_minus_1


def circuits(rating=None, q_max=100.0, vm_min=0.9, local=True):
    """Five circuits carry 100 MW; without one, each of the others takes 25 MW."""
    return Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=100, name="CAMDEN", base_kv=138, vm_min=vm_min)],
        branches=[Branch(k, 1, 2, x=0.5, rating=rating) for k in range(1, 6)],
        generators=[Generator(1, 1, p_max=200), *[Generator(2, 2, p_max=0, q_min=0, q_max=q_max)] * local],
    )


def checked(grid, **options):
    return Study(grid, n_minus_1(grid), **options).check()


def test_reactive_limits_are_named_on_the_first_screen():
    # Each end gives P²x/2: 5 MVAr with five circuits, and 6.3 with four.
    text = checked(circuits(q_max=5.5)).explain()
    first = text.split("\n\n")[0]
    assert "5 of the 5 failures are only reactive limits of generators" in first and "--coupling automatic" in first
    assert "generator 2 (at CAMDEN 138 kV) in 5" in text and "--emergency" not in text
    assert checked(circuits(q_max=5.5), coupling=Automatic()).status == "secure"


def test_what_the_base_state_breaks_is_told_apart():
    text = checked(circuits(q_max=4)).summary()
    assert "5 of the 5 failures are only limits that the base state breaks already; 1 of those 1 are reactive" in text
    assert "--coupling automatic" in text


def test_emergency_limits_are_advised_with_a_figure_that_works():
    for grid, name, value in (
        (circuits(rating=22), "rating", 1.14),
        (circuits(vm_min=0.994, local=False), "voltage", 0.01),
    ):
        text = checked(grid).explain()
        assert re.search(f"emergency_{name}={value}\\) lets 5 more outages pass", text) and "--coupling" not in text
        assert checked(grid, **{f"emergency_{name}": value}).status == "secure"
