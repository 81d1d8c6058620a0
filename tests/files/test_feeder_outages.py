"""`check` against pandapower's own power flow, for every single branch outage of its feeders."""

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest
from pytest import approx

from ccopf_dsl import Outage, Study, n_minus_1, read_network

NETS = {
    "cigre": lambda: examples.create_cigre_network_mv(with_der="pv_wind"),
    "oberrhein": examples.mv_oberrhein,
    "oberrhein with sun": lambda: examples.mv_oberrhein("generation"),
    "case33bw": examples.case33bw,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", NETS)
def test_voltages_and_lost_load(name):
    net = NETS[name]()
    grid = read_network(net)
    outages = [outage for outage in n_minus_1(grid) if outage.branches[0].startswith(("line", "trafo"))]
    result = Study(grid, outages).check()
    load, sun = (float((table.p_mw * table.scaling).sum()) for table in (net.load, net.sgen))
    for state in result.states[1:]:
        table, index = state.branches_out[0].split("_")
        net[table].loc[int(index), "in_service"] = False
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        net[table].loc[int(index), "in_service"] = True
        assert state.lost_load == approx(load - net.res_load.p_mw.sum(), abs=1e-9), state.name
        assert state.lost_generation == approx(sun - net.res_sgen.p_mw.sum(), abs=1e-9), state.name
        assert state.solved == (net.res_load.p_mw.sum() > 0), state.name
        if state.solved:
            buses = list(net.bus.index)
            np.testing.assert_allclose(state.buses.vm[buses], net.res_bus.vm_pu[buses], atol=1e-6, err_msg=state.name)


def test_a_prosumer_behind_busbar_sections():
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switches(net, [2, 3, 4, 5], [3, 4, 5, 6], "b")
    pp.create_loads(net, [1, 6], [2, 0.8])
    pp.create_sgen(net, 5, 1.4)
    state = Study(read_network(net), Outage(branch="line_1")).check().states[1]
    assert (state.verdict, state.dead_buses) == ("secure", (2, 3, 4, 5, 6))
    assert (state.lost_load, state.lost_generation) == approx((0.8, 1.4))
