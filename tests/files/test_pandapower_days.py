"""A schedule goes back into its net, and pandapower's own time series replays it."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.timeseries import OutputWriter, run_timeseries

from ccopf_dsl import Generator, Schedule, Storage, Study, Thermal, read_network
from ccopf_dsl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ccopf_dsl.Notice")
PROFILE = {
    "period": ["12:00", "16:00", "20:00"],
    "load": [0.5, 1, 1.2],
    "load:0": [0, 0.1, 0],
    "gen:sgen_0": [1, 0.4, 0],
    "price:ext_grid_0": [10, 40, 90],
}


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20, min_vm_pu=0.9, max_vm_pu=1.05)
    pp.create_lines(net, [0, 1, 2], [1, 2, 3], 8, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_loads(net, [1, 3], 2, 0.5, scaling=0.6)
    pp.create_sgen(net, 2, 1, scaling=0)
    limits = {"min_p_mw": -0.2, "max_p_mw": 0.2, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 1, 0, 1, soc_percent=20, min_e_mwh=0.2, controllable=True, **limits)
    return net


def test_the_time_series_has_the_same_voltages(net):
    farm = Generator("farm", 3, s_max=3, volt_var=[(1.0, 0), (1.08, -0.44)], cost=Thermal())
    study = Study(read_network(net).with_added(farm), flow_limit="current")
    day = Schedule(study, PROFILE | {"gen:farm": [3, 1, 0]}, [Storage("new", 3, 2, 0.5, s_max=0.5)]).solve()
    assert day.status == "secure"
    copy = day.to_pandapower(net)
    log = OutputWriter(copy, output_path=None, log_variables=[("res_bus", "vm_pu")])
    run_timeseries(copy, range(3), verbose=False, numba=False)
    ours = np.array([period.base.buses.vm for period in day.periods])
    assert log.output["res_bus.vm_pu"].to_numpy() == pytest.approx(ours, abs=1e-6)
    table = day.set_points(net)
    assert table.storage.p_mw[1].tolist() == pytest.approx(-day.store("new").p)
    assert table.storage.soc_percent[0].tolist() == pytest.approx([20, 100, 100], abs=0.01)
    assert table.storage.soc_percent[1].tolist() == pytest.approx([0, *day.store("new").energy[:2] * 50], abs=0.01)
    assert len(net.storage) == 1 and net.controller.empty

    pp.runpp(noon := day.periods[0].to_pandapower(net), numba=False)
    assert noon.res_bus.vm_pu.to_numpy() == pytest.approx(ours[0], abs=1e-6)


def test_the_flag_writes_the_net_and_its_set_points(net, tmp_path):
    pp.to_json(net, str(tmp_path / "own.json"))
    pd.DataFrame(PROFILE).to_csv(tmp_path / "day.csv", index=False)
    flags = f"--profile {tmp_path}/day.csv --storage bus=3,energy=2,power=0.5 --pandapower {tmp_path}/out"
    assert main(["schedule", str(tmp_path / "own.json"), *flags.split()]) == 0
    table, copy = pd.read_csv(tmp_path / "out/set_points.csv"), pp.from_json(str(tmp_path / "out/net.json"))
    assert table["storage.p_mw.1"].tolist() == pytest.approx([0.5, 0, -0.5], abs=1e-3)
    assert copy.storage.p_mw[1] == pytest.approx(0.5, abs=1e-3)
