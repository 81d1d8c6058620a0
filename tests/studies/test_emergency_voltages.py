"""Buses with voltage limits of their own after an outage."""

import pytest

from ccopf_dsl import InputError, Outage, Result, Study, cases, read_network, write_network

GRID = cases.ieee14()


def test_a_limit_of_its_own_binds_after_the_outage_only():
    free = Study(GRID, Outage(branch=17)).solve()
    assert free.state("branch:17").buses.vm[14] > 0.985
    held = Study(GRID.with_buses(14, emergency_vm_max=0.98), Outage(branch=17), emergency_voltage=0.05).solve()
    after = held.state("branch:17").buses
    assert held.status == "secure" and after.vm[14] == pytest.approx(0.98, abs=1e-5)
    assert [after.vm_min[14], after.vm_max[14], after.vm_max[13]] == pytest.approx([0.89, 0.98, 1.11])
    assert held.base.buses.vm_max[14] == 1.06


def test_the_limits_survive_a_written_case_and_a_stored_result(tmp_path):
    grid = GRID.with_buses(14, emergency_vm_min=0.9).with_buses(3, emergency_vm_max=1.1)
    write_network(grid, tmp_path / "grid.m")
    assert read_network(tmp_path / "grid.m") == grid
    Study(grid).solve().save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").study.network == grid


@pytest.mark.parametrize("limits", [{"emergency_vm_min": "low"}, {"emergency_vm_max": 0}, {"emergency_vm_min": 1.2}])
def test_a_limit_that_is_no_voltage_or_leaves_none_is_refused(limits):
    with pytest.raises(InputError, match=r"bus 14 has emergency_vm_m"):
        GRID.with_buses(14, **limits)
