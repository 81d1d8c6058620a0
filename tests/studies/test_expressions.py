"""Constants in expressions, what is not linear, and the price of a limit in its own unit."""

import math

import pytest

from ccopf_dsl import (
    Branch,
    Bus,
    Generator,
    InputError,
    Limit,
    Network,
    Result,
    Study,
    Thermal,
    minimize,
    output,
    total,
)

GRID = Network(
    buses=[Bus(1, reference=True), Bus(2, p_load=100)],
    branches=[Branch(1, 1, 2, x=0.01)],
    generators=[Generator(1, 1, p_max=200, cost=Thermal(beta=30)), Generator(2, 2, p_max=200, cost=Thermal(beta=80))],
)


@pytest.mark.parametrize(
    "limit",
    [100 - output(1) >= 40, output(1) - 10 <= 50, output(1) + 5 <= output(2) + 25, abs(output(1) - 50) <= 10],
    ids=lambda limit: limit.label,
)
def test_constants_go_on_either_side(limit):
    result = Study(GRID, limits=[limit]).solve()
    assert result.cost == pytest.approx(60 * 30 + 40 * 80)
    assert Result.from_json(result.to_json()).study.limits == (limit,)


def test_an_objective_keeps_its_constant():
    assert Study(GRID, objective=minimize(250 - output(1))).solve().objective == pytest.approx(150)


@pytest.mark.parametrize(
    "write",
    [
        lambda p: p * p,
        lambda p: p**2,
        lambda p: 1 / p,
        lambda p: p / p,
        lambda p: math.sqrt(p),
        lambda p: abs(p) >= 3,
        lambda p: abs(p) + abs(p),
        lambda p: 2 * abs(p),
    ],
)
def test_what_is_not_linear_is_refused(write):
    with pytest.raises(InputError, match="linear"):
        write(output(1))


def test_a_total_belongs_to_a_schedule():
    with pytest.raises(InputError, match=r"only Schedule\(limits"):
        Study(GRID, limits=[total(output(1)) <= 5])
    with pytest.raises(InputError, match="only one is a total"):
        total(output(1)) + output(2)


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e3])
def test_a_price_is_in_the_limits_own_unit(size):
    """A MW from the cheap unit in place of the other saves 50 $/h, and emits 0.5 × size more."""
    cap = Limit(0.9 * size * output(1) + 0.4 * size * output(2), at_most=70 * size, name="CO2", unit="t/h")
    result = Study(GRID, limits=[cap]).solve()
    (price,) = (one for one in result.binding if one.id == "CO2")
    assert (price.shadow_price, price.unit) == (pytest.approx(100 / size, rel=1e-4), "t/h")
    (over,) = Study(GRID.with_generators(2, p=50), limits=[cap.replace(at_most=64 * size)]).check().base.violations
    assert (over.amount, over.unit) == (pytest.approx(size, rel=1e-4), "t/h")
