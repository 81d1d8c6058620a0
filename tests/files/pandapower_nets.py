"""A small pandapower net, and what can be added to it."""

import copy
import json
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd

from ccopf_dsl import Study, read_network


def assert_same_voltages(net, *grids):
    grids = grids or [read_network(net)]
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    for grid in grids:
        ours = Study(grid).check().base.buses.loc[list(net.bus.index)]
        np.testing.assert_allclose(ours.vm * np.exp(1j * np.radians(ours.va)), theirs, rtol=0, atol=1e-6)


def noticed(grid, *words):
    return any(all(word in notice for word in words) for notice in grid.notices)


@cache
def _template():
    """Buses 10 and 11 at 110 kV, 20 and 21 at 20 kV, and 30 at 10 kV, in a ring of transformers."""
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 5, [110, 110, 20, 20, 10], index=[10, 11, 20, 21, 30])
    pp.create_ext_grid(net, 10, vm_pu=1.02, va_degree=5)
    pp.create_line_from_parameters(net, 10, 11, 30, 0.1, 0.4, 100, 0.5, g_us_per_km=1, parallel=2, index=7)
    pp.create_line_from_parameters(net, 20, 21, 5, 0.2, 0.1, 250, 0.4, index=8)
    tap = {"tap_side": "hv", "tap_neutral": 1, "tap_pos": 1, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 10, 20, 40, 115, 21, 0.3, 12, 30, 0.4, 150, parallel=2, **tap)
    pp.create_transformer3w_from_parameters(
        net, 11, 21, 30, 112, 20.5, 10.4, 60, 35, 25, 10, 11, 12, 0.3, 0.31, 0.32, 35, 0.9, 150, 330, **tap
    )
    pp.create_loads(net, [11, 21, 30], [8, 12, 6], [2, 3, 1], scaling=0.9)
    return net


def small_net():
    return copy.deepcopy(_template())


@cache
def _feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 20], min_vm_pu=0.85, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, min_p_mw=-90, max_p_mw=90, min_q_mvar=-90, max_q_mvar=90)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 11, 12, 0.1, max_loading_percent=100)
    pp.create_lines_from_parameters(net, [1, 2], [2, 3], [3, 6], 0.2, 0.13, 230, 0.4, max_loading_percent=100)
    pp.create_loads(net, [1, 2, 3], [6, 4.5, 3], [2, 1.2, 1.4])
    return net


def feeder():
    """A grid at 50 $/MWh at bus 0, a transformer to bus 1, and lines on to buses 2 and 3. All three have a load."""
    return copy.deepcopy(_feeder())


def change(net, table, **cells):
    for column, value in cells.items():
        net[table][column] = value


def unshift(net):
    change(net, "trafo", shift_degree=0.0)
    change(net, "trafo3w", shift_mv_degree=0.0, shift_lv_degree=0.0)


def fuse(net):
    first, second = pp.create_buses(net, 2, 20)
    pp.create_switch(net, first, 21, "b")
    pp.create_switch(net, first, second, "b")
    pp.create_line_from_parameters(net, second, 21, 9, 0.2, 0.1, 250, 0.4)
    pp.create_gen(net, second, 4, vm_pu=1.0)


ADDITIONS = {
    "fused buses": fuse,
    "open line": lambda net: pp.create_switch(net, 10, 7, "l", closed=False),
    "open hv side": lambda net: pp.create_switch(net, 10, 0, "t", closed=False),
    "open lv side": lambda net: pp.create_switch(net, 20, 0, "t", closed=False),
    "open hv winding": lambda net: pp.create_switch(net, 11, 0, "t3", closed=False),
    "unsupplied bus": lambda net: pp.create_switch(net, 30, 0, "t3", closed=False),
    "switch impedance": lambda net: pp.create_switch(net, 20, 21, "b", z_ohm=0.5),
    "bus out": lambda net: change(net, "bus", in_service=net.bus.index != 20),
    "second slack": lambda net: pp.create_ext_grid(net, 11, vm_pu=1.01, va_degree=4),
    "ward": lambda net: pp.create_ward(net, 21, 1, 2, 3, 4),
    "xward": lambda net: pp.create_xward(net, 21, 1, 2, 3, 4, 0.5, 4, 1.03),
    "impedance": lambda net: pp.create_impedance(net, 10, 11, 0.01, 0.1, 50, gf_pu=0.01, bf_pu=0.02, bt_pu=0.05),
    "shunt": lambda net: pp.create_shunt(net, 21, -2, 0.1, vn_kv=21, step=2, max_step=3),
    "storage": lambda net: pp.create_storage(net, 21, 3, 10, q_mvar=1, scaling=0.5),
    "motor": lambda net: pp.create_motor(net, 30, 2, 0.8, efficiency_percent=90, loading_percent=70),
    "sgen": lambda net: pp.create_sgen(net, 30, 5, 2, scaling=0.5),
    "controllable sgen": lambda net: pp.create_sgen(net, 30, 5, 2, controllable=True),
    "controllable load": lambda net: pp.create_load(net, 30, 5, 2, controllable=True),
    "asymmetric": lambda net: pp.create_asymmetric_sgen(net, 30, 1, 2, 3, 0.1, 0.2, 0.3),
    "impedance load": lambda net: change(net, "load", const_z_p_percent=60.0, const_z_q_percent=30.0),
    "current load": lambda net: change(net, "load", const_i_p_percent=30.0, const_i_q_percent=70.0),
    "open coupler": lambda net: pp.create_switch(net, 20, 21, "b", closed=False),
    "rated coupler": lambda net: pp.create_switch(net, 20, 21, "b", in_ka=0.4),
    "idle dcline": lambda net: pp.create_dcline(net, 11, 21, 0, 2, 0.1, 1.02, 1.01),
    "dcline": lambda net: pp.create_dcline(net, 11, 21, 6, 2, 0.1, 1.02, 1.01),
    "reversed dcline": lambda net: pp.create_dcline(net, 11, 21, -6, 2, 0.1, 1.02, 1.01),
    "svc": lambda net: pp.create_svc(net, 11, 100, -300, 1.0, 140, controllable=False),
    "controllable svc": lambda net: pp.create_svc(net, 11, 100, -300, 1.02, 130),
    "tcsc": lambda net: pp.create_tcsc(net, 10, 11, 10, -100, 0, 100, controllable=False),
    "constant loads": lambda net: (
        change(net, "load", const_z_p_percent=60.0, const_i_q_percent=30.0),
        pp.set_user_pf_options(net, voltage_depend_loads=False),
    ),
    "options": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
}


def old_net(version=1.6, sign=-1):
    """`todays_net` as pandapower 1.x saves it. `sign` is that of its generators' costs."""
    tap = {"tp_side": "hv", "tp_mid": 0, "tp_min": -2, "tp_max": 2, "tp_st_percent": 2.5, "tp_pos": 1}
    tests = {"sn_kva": 25000, "vsc_percent": 12, "vscr_percent": 0.3, "pfe_kw": 14, "i0_percent": 0.1}
    limits = {"min_p_kw": -8000, "max_p_kw": -1000, "min_q_kvar": -2000, "max_q_kvar": 4000}
    line = {"length_km": 4, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.3, "c_nf_per_km": 9, "imax_ka": 0.4}
    tables = {
        "bus": [{"vn_kv": kv} for kv in (110, 20, 20)],
        "ext_grid": [{"bus": 0, "vm_pu": 1.02}],
        "gen": [{"bus": 2, "p_kw": -3000, "vm_pu": 1.0, **limits}],
        "sgen": [{"bus": 1, "p_kw": -2000, "q_kvar": -500}],
        "load": [{"bus": 2, "p_kw": 9000, "q_kvar": 1000}],
        "shunt": [{"bus": 1, "p_kw": 0, "q_kvar": -600}],
        "line": [{"from_bus": 1, "to_bus": 2, **line}],
        "trafo": [{"hv_bus": 0, "lv_bus": 1, "vn_hv_kv": 110, "vn_lv_kv": 20, **tests, **tap}],
        "polynomial_cost": [
            {"type": "p", "element": 0, "element_type": "gen", "c": [[sign * 5e-7, sign * 0.02, sign * 7]]}
        ],
        "piecewise_linear_cost": [
            {"type": "p", "element": 0, "element_type": "ext_grid", "p": [[-1e4, 0]], "f": [[-sign * 300, 0]]}
        ],
    }  # fmt: skip
    settings = {"version": version, "sn_kva": 2000.0, "f_hz": 50.0}
    if version < 1.6:
        saved = {
            key: {c: {str(k): row[c] for k, row in enumerate(rows)} for c in rows[0]} for key, rows in tables.items()
        }
        return json.dumps(saved | (settings if version < 1.5 else {"parameters": {"parameter": settings}}))
    frames = {key: pd.DataFrame(rows).to_json(orient="split") for key, rows in tables.items()}
    saved = {key: {"_class": "DataFrame", "_object": frame, "orient": "split"} for key, frame in frames.items()}
    return json.dumps({"_class": "pandapowerNet", "_object": json.dumps(saved | settings)})


def todays_net():
    net = pp.create_empty_network(sn_mva=2)
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_gen(net, 2, 3, vm_pu=1.0)
    pp.create_sgen(net, 1, 2, 0.5)
    pp.create_load(net, 2, 9, 1)
    pp.create_shunt(net, 1, -0.6)
    pp.create_line_from_parameters(net, 1, 2, 4, 0.2, 0.3, 9, 0.4)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 12, 14, 0.1, **tap)
    return net


def controlled_net():
    """The JSON of a net with tap ranges, a spline and a switched shunt, less its empty tables."""
    net = small_net()
    pp.control.SplineCharacteristic(net, [-4, 0, 5], [12.0, 12.0, 12.0])
    change(net, "trafo", tap_min=-4.0, tap_max=6.0, tap_dependent_impedance=True, vk_percent_characteristic=0)
    change(net, "trafo3w", tap_min=-4.0, tap_max=6.0, tap_side="lv", name="Süd")
    change(net, "line", max_loading_percent_nminus1=120.0)
    pp.create_shunt(net, 21, -2, step=1, max_step=3)
    saved = json.loads(pp.to_json(net))["_object"]
    return json.dumps({key: saved[key] for key in saved if isinstance(net[key], pd.DataFrame) and len(net[key])})
