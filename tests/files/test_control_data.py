"""What controls need of a network survives reading, writing and JSON."""

import pandapower as pp
from files.psse_samples import raw

from ccopf_dsl import Result, Study, cases, read_network, write_network


def test_ranges_steps_and_marks_read_back(tmp_path):
    branch = {
        "tap_range": (0.9, 1.1),
        "tap_step": 0.0125,
        "shift_range": (-30, 30),
        "shift_step": 2.5,
        "transformer": True,
    }
    bus = {"shunt_range": (0, 40), "shunt_step": 5, "p_embedded": 3.5}
    grid = cases.ieee14().with_branches(1, **branch).with_buses(9, **bus)
    write_network(grid, tmp_path / "grid.m")
    for back in (read_network(tmp_path / "grid.m"), Result.from_json(Study(grid).check().to_json()).study.network):
        assert {name: getattr(back.branch(1), name) for name in branch} == branch
        assert {name: getattr(back.bus(9), name) for name in bus} == bus
        assert back == grid


def test_a_psse_transformer_of_ratio_one_is_known(tmp_path):
    transformer = "1,2,0,'T1',1,1,1,0,0,2,'T',1\n0,0.1,100\n1,0,0\n1,0"
    text = raw(bus="1,'A',230,3\n2,'B',230,1", branch="1,2,'1',0.01,0.1", transformer=transformer)
    (tmp_path / "grid.raw").write_text(text)
    assert read_network(tmp_path / "grid.raw").transformers == [2]


def test_a_pandapower_transformer_of_ratio_one_is_known():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 30, 0.1, 0.4, 100, 0.5)
    pp.create_transformer_from_parameters(net, 0, 1, 40, 110, 110, 0.3, 12, 0, 0)
    assert read_network(net).transformers == ["trafo_0"]
