"""Controls whose steps differ in size."""

import attrs
import pytest
from pytest import approx

from ccopf_dsl import (
    Branch,
    Bus,
    Generator,
    InputError,
    Network,
    Outage,
    Result,
    Study,
    read_network,
    write_network,
)
from ccopf_dsl.extend import Adjusts, Control, Settings
from ccopf_dsl.testing import assert_secure


def feeder(q_load=25.0, **shunt):
    return Network(
        buses=[Bus(1, reference=True, vm_min=1, vm_max=1), Bus(2, p_load=60, q_load=q_load, vm_min=0.8, **shunt)],
        branches=[Branch(k, 1, 2, r=0.04, x=0.16) for k in (1, 2)],
        generators=[Generator(1, 1)],
    )


def losses(grid):
    return Study(grid).check().base.generators.p.sum() - 60


@pytest.mark.parametrize("q_load", [-12, 2, 9, 25, 50, 70])
def test_the_best_position_is_the_one_that_trying_each_finds(q_load):
    best = min((-10, 0, 7, 32, 72), key=lambda mvar: losses(feeder(q_load, b_shunt=mvar)))
    grid = feeder(q_load, shunt_range=(-10, 72), shunt_step=[10, 7, 25, 40])
    result = Study(grid, objective="losses", controls="shunts").solve()
    assert_secure(result)
    assert result.base.controls.value["shunt", 2] == approx(best, abs=1e-4)


def test_a_position_beyond_the_range_is_not_used():
    result = Study(feeder(70, shunt_range=(0, 60), shunt_step=(25, 60)), objective="losses", controls="shunts").solve()
    assert result.status == "secure" and result.base.controls.value["shunt", 2] == approx(25)


def test_a_corrective_move_ends_on_a_position():
    grid = feeder(shunt_range=(0, 85), shunt_step=(5, 22, 58)).with_buses(2, vm_min=0.96, vm_max=0.98)
    result = Study(grid, Outage(branch=1), objective="losses", controls="shunts", corrective="shunts").solve()
    assert result.status == "secure"
    assert [state.controls.value["shunt", 2] for state in result.states] == approx([5, 27], abs=1e-4)


def test_the_check_knows_the_positions():
    """20 MVAr is a whole number of the smallest step, and no position."""
    grid = feeder(shunt_range=(0, 20), shunt_step=10)
    result = Study(grid, objective="losses", controls="shunts").solve()
    other = result.study.replace(network=grid.with_buses(2, shunt_range=(0, 35), shunt_step=(10, 25)))
    with pytest.raises(AssertionError, match="between steps; the nearest is 10"):
        assert_secure(attrs.evolve(result, study=other))


@attrs.frozen
class Bank(Control):
    name, table, unit = "bank", "buses", "MVAr"

    def settings(self, network):
        return Settings(2, low=0, high=85, given=0, step=[(25, 60)])

    def block(self, network):
        return Adjusts("b_shunt")

    def apply(self, circuit, rows, values):
        circuit["b_shunt"][rows] = values


@pytest.mark.parametrize("control", ["shunts", Bank()])
def test_they_are_stored_and_written(tmp_path, control):
    grid = feeder(45, shunt_range=(0, 85), shunt_step=(25, 60))
    Study(grid, objective="losses", controls=control).solve().save(tmp_path / "result.json")
    assert list(Result.load(tmp_path / "result.json").study.solve().base.controls.value) == approx([25])
    write_network(grid, tmp_path / "grid.m")
    assert read_network(tmp_path / "grid.m") == grid


@pytest.mark.parametrize("steps", [(), (5, 0), (5, -1), (5, "a"), (5, float("nan")), "5"])
def test_each_step_is_a_number_above_zero(steps):
    with pytest.raises(InputError, match="bus 2 has shunt_step"):
        feeder(shunt_range=(0, 9), shunt_step=steps)
