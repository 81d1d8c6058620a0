"""Written cases read back equal, and mean the same to other programs."""

import os
from math import inf

import numpy as np
import pytest
from case_texts import case_findings, read_case
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

import ccopf_dsl as dsl
from ccopf_dsl import InputError, read_network, write_network
from ccopf_dsl.files.matpower.tables import case_fields
from ccopf_dsl.files.matpower.write import render_case
from ccopf_dsl.files.output import refuse_overwrite, write_atomically

number = st.sampled_from([0.0, 1.0, -1.0, 360.0, -360.0, 400.0, 1e10]) | st.floats(-1e6, 1e6)
positive = st.sampled_from([1.0, 1e10, 1e12]) | st.floats(1e-6, 1e6)
text = st.sampled_from(["", "1", "';\nsystem('x');%", "%{", "...", "\\", "\r\0\x1a", "\ud800"]) | st.text(max_size=5)
ids = st.integers(-1, 9) | st.integers() | text
rising = st.lists(st.integers(-99, 99), min_size=2, max_size=4, unique=True).map(sorted)
costs = st.one_of(
    st.none(),
    st.builds(dsl.Thermal, number, number, number),
    st.builds(dsl.PVBattery, number, number, number),
    st.builds(dsl.Polynomial, st.lists(number, max_size=5)),
    rising.map(lambda powers: dsl.PiecewiseLinear([(p, p * p / 3) for p in powers + powers[-1:] * (powers[0] % 2)])),
)


@st.composite
def element(draw, kind, position, ranges, **optional):
    fields = draw(st.fixed_dictionaries({}, optional=optional | {"in_service": st.booleans(), "name": text}))
    for name in ranges.split():
        low, high = sorted([draw(number), draw(number)])
        fields |= {f"{name}_min": draw(st.sampled_from([low, -inf])), f"{name}_max": draw(st.sampled_from([high, inf]))}
    return kind(*position, **fields)


def numbers(names):
    return dict.fromkeys(names.split(), number)


@st.composite
def networks(draw):
    def some_ids(least=0):
        return draw(st.lists(ids, min_size=least, max_size=3, unique=True))

    bus_ids = some_ids(2)
    ends = st.permutations(bus_ids).map(lambda order: order[:2])
    bus = numbers("p_load q_load g_shunt b_shunt vm va base_kv") | {"reference": st.booleans(), "area": st.integers()}
    branch = numbers("r b shift g_from b_from g_to b_to") | {"circuit": text}
    branch |= dict.fromkeys(("tap", "rating", "rating_b", "rating_c"), positive)
    unit = numbers("p q vm q_per_p") | {"cost": costs, "q_cost": costs, "holds_voltage": st.booleans(), "unit": text}
    curves = st.builds(dsl.Capability, st.just(0.5), st.integers(-9, 9), number, number, number, number)
    unit |= {"ramp": positive, "participation": positive, "capability": curves}
    link = numbers("p loss0 vm_from vm_to") | {"cost": costs, "loss1": st.floats(0, 0.5)}
    buses = [draw(element(dsl.Bus, [id], "", **bus)) for id in bus_ids]
    return dsl.Network(
        buses=[buses[0].replace(in_service=True), *buses[1:]],
        branches=[draw(element(dsl.Branch, [id, *draw(ends)], "angle", **branch)).replace(x=0.1) for id in some_ids()],
        generators=[draw(element(dsl.Generator, [id, draw(ends)[0]], "p q", **unit)) for id in some_ids()],
        dc_lines=[draw(element(dsl.DCLine, [id, *draw(ends)], "p q_from q_to", **link)) for id in some_ids()[:1]],
        base_mva=draw(positive),
        name=draw(text),
    )


@pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
@settings(derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(network=networks())
def test_round_trip(tmp_path, network):
    write_network(network, tmp_path / "2 grids.m")
    assert read_network(tmp_path / "2 grids.m") == network


@pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
@settings(derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(network=networks())
def test_any_network_is_a_raw_file(tmp_path, network):
    write_network(network, tmp_path / "grid.raw")
    back = read_network(tmp_path / "grid.raw")
    assert [bus.p_load for bus in back.buses] == pytest.approx([bus.p_load for bus in network.buses], rel=1e-11)
    assert len(back.generators) >= len(network.generators) + 2 * len(network.dc_lines)


def test_a_plain_case_needs_no_extra_fields(tmp_path):
    assert list(case_fields(read_case(tmp_path))) == ["version", "baseMVA", "bus", "gen", "branch", "gencost"]


def test_end_shunts_join_their_buses(tmp_path):
    grid = read_case(tmp_path).with_branches([2, 4], b_from=0.02, g_to=0.03)
    np.testing.assert_allclose(case_fields(grid)["bus"][:, 4:6], [[0, 0], [0, 2 / 0.98**2], [4, 4]])


def test_each_island_gets_a_reference(tmp_path):
    grid = read_case(tmp_path).with_branches(1, in_service=False)
    assert case_fields(grid)["bus"][:, 1].tolist() == [3, 3, 1]


def test_loads_keep_their_rule_in_matpower(tmp_path):
    box = read_case(tmp_path).with_generators(2, p=0, p_min=-40, p_max=0, q_min=-10, q_max=0)
    assert case_fields(box)["gen"][1, 8] > 0
    assert case_fields(box.with_generators(2, q_per_p=0.25))["gen"][1, 8] == 0


def test_edits_to_the_tables_win(tmp_path):
    grid = read_case(tmp_path).with_generators(1, cost=dsl.PVBattery(1, 2, 3)).with_branches(2, b_to=0.5)
    text = render_case("grid", case_fields(grid))
    edited = read_case(tmp_path, text + "mpc.gencost(1, 7) = 9; mpc.bus(3, 6) = mpc.bus(3, 6) + 1")
    assert edited == grid.with_generators(1, cost=dsl.Thermal(1, -2, 9)).with_buses(20, b_shunt=5)
    assert "cost was edited" in edited.notices[0]
    assert "gained or lost rows" in case_findings(tmp_path, text + "mpc.branch(1, :) = []")[0]


def test_further_fields(tmp_path):
    further = {"A": sparse.csr_array([[0, 2.5]]), "l": np.array([-inf])}
    text = render_case("case", case_fields(read_case(tmp_path)) | further, comment="{\nx")
    assert text.startswith("function mpc = case_case\n%% {\n%% x\n")
    assert "".join(text.split()).endswith("mpc.A=sparse([1;],[2;],[2.5;],1,2);mpc.l=[-Inf;];")
    assert len(read_case(tmp_path, text).notices) == 2


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "new/a.txt", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(tmp_path / "new/a.txt", "new")
    assert [path.read_text() for path in (tmp_path / "new").iterdir()] == ["old"]


def test_unwritable_targets(tmp_path):
    grid = read_case(tmp_path)
    (tmp_path / "folder.m").mkdir()
    for name, cause in {"folder.m": "is a folder", "grid.m/a.m": "cannot be written", "a.txt": "ends in .m"}.items():
        with pytest.raises(InputError, match=cause):
            write_network(grid, tmp_path / name)


def test_no_output_overwrites_an_input(tmp_path):
    source = tmp_path / "grid.m"
    source.write_text("x")
    (tmp_path / "soft.m").symlink_to(source)
    (tmp_path / "hard.m").hardlink_to(source)
    outputs = [tmp_path / name for name in ("soft.m", "hard.m", "sub/../grid.m", "new.m", "new.m", "other.m")]
    with pytest.raises(InputError) as refusal:
        refuse_overwrite([*outputs, None], [source])
    assert [finding.message.partition(": ")[0] for finding in refusal.value.findings] == [
        str(outputs[k]) for k in (0, 1, 2, 4)
    ]
