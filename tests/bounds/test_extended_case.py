"""The exported extended network, without Octave. `tests/check_with_octave.py` has MATPOWER solve the same studies."""

import re

import numpy as np
import pytest
from exported_studies import OTHERS, PAPER, outages
from paper_network import thermal

from ccopf_dsl import Branch, Bus, Generator, InputError, Network, Outage, SameDispatch, Study, Thermal, flow
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.exports import extended_network
from ccopf_dsl.formulate.exports.extended_case import extended_case
from ccopf_dsl.formulate.exports.extended_network import ExtendedNetwork
from ccopf_dsl.solve.backend import Budget
from ccopf_dsl.solve.leak import optimum, tie_line_leak

BUS_I, BUS_TYPE, VMAX, VMIN, GEN_STATUS, PMAX, RATE_A, BR_STATUS = 0, 1, 11, 12, 7, 8, 5, 10


def extended(study, **options):
    return ExtendedNetwork.of(Grid.of(study), **options)


def exported(study, **options):
    """The numeric tables in the file's text, with A as a dense array."""
    text = extended_case(extended(study, **options))

    def table(body):
        return np.array([row.split() for row in body.split(";") if row.strip()], float)

    case = {name: table(body) for name, body in re.findall(r"^mpc\.(\w+) = \[(.*?)\];", text, re.M | re.S)}
    if found := re.search(r"mpc\.A = sparse\(\[(.*?)\], \[(.*?)\], \[(.*?)\], (\d+), (\d+)\);", text, re.S):
        row, column, factor = (table(found[k]).ravel() for k in (1, 2, 3))
        case["A"] = np.zeros((int(found[4]), int(found[5])))
        case["A"][row.astype(int) - 1, column.astype(int) - 1] = factor
    return case


def test_each_state_is_a_copy_with_its_own_reference_and_only_the_first_has_costs():
    case = exported(Study(thermal(), outages(5, 10)))
    assert case["bus"][:, BUS_I].tolist() == [100 * state + bus for state in range(3) for bus in range(1, 15)]
    assert case["bus"][case["bus"][:, BUS_TYPE] == 3, BUS_I].tolist() == [1, 101, 201]
    assert case["branch"][case["branch"][:, BR_STATUS] == 0, :2].tolist() == [[102, 105], [205, 206]]
    assert case["gencost"][:, -2].tolist() == [20, 20, 40, 40, 40] + [0] * 10


def test_ties_are_rows_over_va_vm_pg_qg():
    case = exported(Study(thermal(), outages(10)))
    vm, pg = 28, 56
    voltages = [(vm + 14 + bus - 1, vm + bus - 1) for bus in (1, 2, 3, 6, 8)]
    outputs = [(pg + 5 + generator - 1, pg + generator - 1) for generator in (2, 3, 4, 5)]
    expected = np.zeros((9, 2 * 28 + 2 * 10))
    for row, columns in enumerate(voltages + outputs):
        expected[row, columns] = 1, -1
    assert np.array_equal(case["A"], expected)
    assert case["l"].ravel().tolist() == case["u"].ravel().tolist() == [0] * 9


def test_emergency_limits_apply_to_the_other_copies():
    study = Study(thermal().with_branches(1, rating=150), outages(10), emergency_rating=1.2, emergency_voltage=0.03)
    case = exported(study)
    assert case["branch"][[0, 20], RATE_A].tolist() == [150, 180]
    assert case["bus"][[0, 14]][:, [VMIN, VMAX]] == pytest.approx(np.array([[0.94, 1.06], [0.91, 1.09]]))


def test_what_an_outage_cuts_off_keeps_its_rows_and_is_in_no_constraint():
    case = exported(Study(thermal(), outages(14)))
    assert case["bus"][case["bus"][:, BUS_TYPE] == 4, BUS_I].tolist() == [108]
    assert case["gen"][:, GEN_STATUS].tolist() == [1] * 9 + [0]
    assert not case["A"][:, [28 + 14 + 7, 56 + 9]].any()


def test_a_copy_whose_angles_are_tied_has_no_reference():
    case = exported(PAPER["same_phasors"][0])
    assert case["bus"][case["bus"][:, BUS_TYPE] == 3, BUS_I].tolist() == [1]


def test_a_plain_opf_has_no_constraints():
    assert set(exported(Study(thermal()))) == {"bus", "gen", "branch", "gencost"}


def test_matpower_is_not_led_to_fix_a_loads_power_factor():
    assert 0 < exported(OTHERS["odd_generators"])["gen"][1, PMAX] < 1e-6


@pytest.mark.parametrize("name", PAPER)
def test_the_optimum_is_the_papers(name):
    study, cost = PAPER[name]
    assert optimum(extended(study), Budget()).objective == pytest.approx(cost, abs=0.01)


@pytest.mark.parametrize("name", OTHERS)
def test_the_optimum_is_the_studys(name):
    result = OTHERS[name].solve()
    assert result.status == "secure"
    assert optimum(extended(OTHERS[name]), Budget()).objective == pytest.approx(result.cost, abs=0.01)


def test_tie_lines_replace_the_further_references():
    case = exported(Study(thermal(), outages(5, 10)), tie_line=True)
    assert case["bus"][case["bus"][:, BUS_TYPE] == 3, BUS_I].tolist() == [1]
    assert case["branch"][60:, :4].tolist() == [[14, 114, 0, 1000], [14, 214, 0, 1000]]


def test_a_tie_line_leaves_a_second_reference_its_base_angle():
    case = exported(OTHERS["two_references"], tie_line=True)
    assert case["A"][-1, [0, 1, 14, 15]].tolist() == [1, -1, -1, 1]
    assert case["l"][-1] == case["u"][-1] == 0


def test_the_leak_is_the_most_that_the_line_passes_when_the_copys_power_is_free():
    # Both voltages are 1, and the optimum turns the copy by 90°: P = Q = 1 / 1000 p.u.
    network = Network(
        buses=[Bus("a", reference=True), Bus("b", p_load=50, vm_min=1, vm_max=1)],
        branches=[Branch(k, "a", "b", x=0.1) for k in (1, 2)],
        generators=[Generator(1, "a", cost=Thermal(beta=10)), Generator(2, "b", p_max=0, cost=Thermal())],
    )
    leak = tie_line_leak(extended(Study(network, outages(1)), tie_line=True))
    assert leak.cost == pytest.approx(10 * 49.9, abs=1e-3)
    assert leak.powers == (("branch:1", pytest.approx(-0.1 + 0.1j, abs=1e-3)),)
    assert "leak 0.141 MVA" in str(leak)


def test_without_an_optimum_the_leak_is_unknown():
    leak = tie_line_leak(extended(Study(thermal().with_load_scaled(4), outages(10)), tie_line=True))
    assert leak.cost is None
    assert "unknown" in str(leak)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (Study(thermal(), outages(5), SameDispatch(voltage="switch")), "outage branch:5: .* changes at a limit"),
        (Study(thermal(), outages(5), SameDispatch(balance="capacity")), "use balance=reference"),
        (Study(thermal(), limits=[(flow(1) <= 90).named("north")]), "limit north: .* cannot hold a branch flow"),
        (Study(thermal().with_generators(3, cost=None)), "no cost for generator 3"),
    ],
)
def test_refusals(study, message):
    with pytest.raises(InputError, match=message):
        extended(study)


def test_too_many_outages_are_refused(monkeypatch):
    monkeypatch.setattr(extended_network, "_MOST_BUSES", 14 * 3)
    assert len(extended(Study(thermal(), outages(5, 10))).states) == 3
    with pytest.raises(InputError, match="export 2 outages at most"):
        extended(Study(thermal(), outages(5, 10, 16)))


@pytest.mark.parametrize(
    ("study", "notice"),
    [
        (Study(thermal(), outages(14), islands="skip"), "are skipped: branch:14"),
        (Study(thermal().with_buses(8, p_load=3), outages(14)), "cuts off 1 of the buses, with 3 MW"),
        (Study(thermal(), flow_limit="current"), "mpoption('opf.flow_lim', 'I')"),
        (Study(thermal().with_branches(1, b_to=0.01, rating=200)), "no shunts at branch ends"),
    ],
)
def test_the_file_says_what_it_leaves_out(study, notice):
    assert notice in extended_case(extended(study))


def test_a_name_cannot_become_a_statement():
    text = extended_case(extended(Study(thermal(), [Outage(branch=5, name="it's\nmpc.bus = 0;")])))
    assert not re.search(r"^\s*mpc\.bus = 0", text, re.M)
