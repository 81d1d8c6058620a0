"""Every table and column of pandapower, and what the reader makes of it.

Each column has a value to try it with, in the last row of its table. `When` adds the cells that make it count.
"""

from typing import Any, NamedTuple

import pandapower as pp
import pandas as pd


class When:
    def __init__(self, value, **cells):
        self.value, self.cells = value, cells


class Columns(NamedTuple):
    add: Any
    """Gives the small net a row of this table, and whatever that row needs."""
    modelled: dict[str, Any]
    idle: str = ""
    """The columns that matter to no balanced power flow and no OPF."""
    noticed: dict[str, tuple[Any, str]] = {}  # noqa: RUF012
    """With words of the notice, or of the refusal."""


def _tabled(net):
    tests = {f"vk{r}{side}_percent": v for r, v in (("", 13.0), ("r", 0.5)) for side in ("", "_hv", "_mv", "_lv")}
    steps = {"id_characteristic": [0, 1], "step": 2}
    net["trafo_characteristic_table"] = pd.DataFrame(steps | {"voltage_ratio": [1.02, 1.04], "angle_deg": 0.0} | tests)
    for table in ("trafo", "trafo3w"):
        cells = {"tap_pos": 2.0, "tap_min": -3.0, "tap_max": 4.0, "max_loading_percent": 100.0}
        net[table] = net[table].assign(**cells, id_characteristic_table=0)


def _with_table(net):
    _tabled(net)
    for table in ("trafo", "trafo3w"):
        net[table] = net[table].assign(tap_dependency_table=True, id_characteristic_table=1)


def _shunt(net, **cells):
    points = {"id_characteristic": [0, 1], "step": 2, "q_mvar": [-1.0, -3.5], "p_mw": 0.0}
    net["shunt_characteristic_table"] = pd.DataFrame(points)
    pp.create_shunt(net, 21, -2, **{"step": 2, "max_step": 3, "id_characteristic_table": 1} | cells)


def _curved(create, **cells):
    def add(net):
        points = {"id_q_capability_curve": [0, 0, 1, 1], "p_mw": [0.0, 9.0] * 2, "q_min_mvar": [-1.0, -2, -3, -4]}
        net["q_capability_curve_table"] = pd.DataFrame(points | {"q_max_mvar": [1.0, 2, 3, 4]})
        create(net, 21, 3, id_q_capability_characteristic=1, curve_style="straightLineYValues", **cells)

    return add


def _priced(create, *arguments):
    def add(net):
        pp.create_gens(net, [20, 21], 1)
        pp.create_sgen(net, 21, 1, controllable=True)
        create(net, 0, "gen", *arguments)

    return add


def _switch(net):
    pp.create_buses(net, 2, 20, index=[8, 9])
    pp.create_loads(net, [8, 9], 1)
    pp.create_switch(net, 21, 8, "b")


def _if(cells, **values):
    return {column: When(value, **cells) for column, value in values.items()}


ELEMENT = {"name": "other", "in_service": False}
FIXED = {"in_service": False, "bus": 20}
RANGE = {"min_p_mw": -1.0, "max_p_mw": 9.0, "min_q_mvar": -2.0, "max_q_mvar": 2.0}
POWER = {"p_mw": 2.0, "q_mvar": 0.7, "scaling": 0.5, "controllable": True}
POWER |= _if({"controllable": True}, name="other", **RANGE)
LOADING = {"max_loading_percent": 80.0, "max_loading_percent_nminus1": 120.0, "max_loading_nminus1_percent": 120.0}
CURVE = {"reactive_capability_curve": When(True, controllable=True)}
CURVE |= _if({"controllable": True, "reactive_capability_curve": True}, id_q_capability_characteristic=0)
TAP = {"side": "lv", "neutral": 0.0, "min": -2.0, "max": 3.0, "step_percent": 2.0, "step_degree": 5.0, "pos": 3.0}
TAP |= {"changer_type": "Ideal"}
SECOND_TAP = {"side": "hv", "neutral": 1.0, "pos": 2.0, "step_percent": 1.0, "changer_type": "Ratio"}
SECOND_TAP |= {"min": -3.0, "max": 4.0, "step_degree": 0.0}
SECOND_TAP = {f"tap2_{key}": value for key, value in SECOND_TAP.items()}
WINDINGS = ELEMENT | LOADING | {f"tap_{key}": value for key, value in TAP.items()}
WINDINGS |= {"pfe_kw": 50.0, "i0_percent": 0.6, "vn_hv_kv": 111.0, "tap_dependency_table": True}
WINDINGS |= {"id_characteristic_table": When(1, tap_dependency_table=True)}
PHASES = FIXED | {"scaling": 0.5} | {column: 0.4 for x in "abc" for column in (f"p_{x}_mw", f"q_{x}_mvar")}
WARD = FIXED | dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), 0.5)
THYRISTOR = {"x_l_ohm": 12.0, "x_cvar_ohm": -120.0, "thyristor_firing_angle_degree": 110.0, "in_service": False}
SIDES = ("hv", "mv", "lv")
WEATHER = """tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius
    reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity emissivity
    r_theta_kelvin_per_mw mc_joule_per_m_k"""
"""These count only with the option `tdpf`, which gets a notice."""

TABLES = {
    "bus": Columns(
        None,
        ELEMENT | {"vn_kv": 10.5, "zone": 4, "min_vm_pu": 0.9, "max_vm_pu": 1.1}
        | {"min_vm_nminus1_pu": 0.8, "max_vm_nminus1_pu": 1.2},
        "type geo",
    ),
    "load": Columns(
        None,
        FIXED | POWER | {"bus": 20} | {f"const_{kind}_{x}_percent": 40.0 for kind in "zi" for x in "pq"},
        "sn_mva type zone",
    ),
    "sgen": Columns(
        _curved(pp.create_sgen, q_mvar=1),
        FIXED | POWER | CURVE | _if({"controllable": True}, sn_mva=50.0),
        "type curve_style current_source k rx generator_type lrc_pu max_ik_ka kappa",
    ),
    "gen": Columns(
        _curved(pp.create_gen, controllable=True),
        ELEMENT | RANGE | CURVE | {"bus": 20, "p_mw": 2.0, "vm_pu": 1.01, "scaling": 0.5, "controllable": False}
        | {"slack": True, "slack_weight": 2.0, "min_vm_pu": 0.95, "max_vm_pu": 1.05, "sn_mva": 50.0},
        "type curve_style vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo",
    ),
    "ext_grid": Columns(
        lambda net: pp.create_ext_grid(net, 21, va_degree=3),
        ELEMENT | RANGE | {"bus": 20, "vm_pu": 1.01, "va_degree": 2.0, "slack_weight": 2.0, "controllable": True},
        "s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max",
    ),
    "storage": Columns(
        lambda net: pp.create_storage(net, 21, 3, 10, q_mvar=1, soc_percent=50),
        FIXED | POWER | _if({"controllable": True}, soc_percent=20.0, min_e_mwh=1.0, max_e_mwh=8.0, sn_mva=50.0),
        "type",
    ),
    "motor": Columns(
        lambda net: pp.create_motor(net, 30, 2, 0.8),
        FIXED | {"pn_mech_mw": 1.0, "loading_percent": 60.0, "cos_phi": 0.9, "efficiency_percent": 80.0}
        | {"scaling": 0.5},
        "name cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "asymmetric_load": Columns(
        lambda net: pp.create_asymmetric_load(net, 30, 1, 2, 1), PHASES, "name type sn_mva sn_a_mva sn_b_mva sn_c_mva"
    ),
    "asymmetric_sgen": Columns(
        lambda net: pp.create_asymmetric_sgen(net, 30, 1, 2, 1),
        PHASES,
        "name type sn_mva sn_a_mva sn_b_mva sn_c_mva current_source",
    ),
    "ward": Columns(lambda net: pp.create_ward(net, 21, 1, 2, 3, 4), WARD, "name"),
    "xward": Columns(
        lambda net: pp.create_xward(net, 21, 1, 2, 3, 4, 0.5, 4, 1.03),
        WARD | {"name": "other", "r_ohm": 1.0, "x_ohm": 5.0, "vm_pu": 1.0},
        noticed={"slack_weight": (1.0, "slack_weight")},
    ),
    "shunt": Columns(
        _shunt,
        FIXED | {"q_mvar": 1.0, "p_mw": 0.1, "vn_kv": 21.0, "step": 1, "max_step": 5, "step_dependency_table": True}
        | {"id_characteristic_table": When(0, step_dependency_table=True)},
        "name",
    ),
    "svc": Columns(
        lambda net: pp.create_svc(net, 11, 100, -300, 1.02, 130, controllable=False),
        THYRISTOR | {"x_l_ohm": 120.0, "x_cvar_ohm": -350.0, "bus": 10, "controllable": True}
        | _if({"controllable": True}, name="other", set_vm_pu=1.015, min_angle_degree=95.0, max_angle_degree=170.0),
    ),
    "tcsc": Columns(
        lambda net: pp.create_tcsc(net, 10, 11, 10, -100, 0, 100, controllable=False),
        THYRISTOR | {"name": "other", "from_bus": When(11, to_bus=10), "to_bus": When(10, from_bus=11)},
        "set_p_to_mw min_angle_degree max_angle_degree",  # They count only if it is controllable, which is refused.
        {"controllable": (True, "controls its flow")},
    ),
    "switch": Columns(
        _switch,
        {"bus": 20, "element": 9, "closed": False, "z_ohm": 0.1, "in_ka": 0.2, "name": When("other", closed=False)}
        | {"et": "l"},
        "type",
    ),
    "line": Columns(
        lambda net: (
            pp.create_bus(net, 20, index=22),
            pp.create_line_from_parameters(net, 20, 21, 5, 0.2, 0.1, 250, 0.4, max_loading_percent=100),
            net.line.__setitem__("temperature_degree_celsius", 60.0),
            net.line.__setitem__("alpha", 0.004),
            pp.set_user_pf_options(net, consider_line_temperature=True),
        ),
        ELEMENT | LOADING | {"from_bus": 22, "to_bus": 22, "length_km": 3.0, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.2}
        | {"c_nf_per_km": 99.0, "g_us_per_km": 5.0, "max_i_ka": 0.3, "df": 0.8, "parallel": 2}
        | {"alpha": 0.003, "temperature_degree_celsius": 80.0},
        f"std_type type geo r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree {WEATHER}",
    ),
    "trafo": Columns(
        _tabled,
        WINDINGS | {"hv_bus": 11, "lv_bus": 21, "sn_mva": 30.0, "vn_lv_kv": 20.0, "vk_percent": 11.0}
        | {"vkr_percent": 0.4, "shift_degree": 2.0, "parallel": 3, "df": 0.9}
        | {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.2}
        | _if(SECOND_TAP | {"tap_side": None}, **{f"tap2_{key}": value for key, value in TAP.items()}),
        """std_type vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm
        oltc pt_percent power_station_unit""",
    ),
    "trafo3w": Columns(
        _tabled,
        WINDINGS | {"hv_bus": 10, "mv_bus": 20, "lv_bus": When(20, vn_lv_kv=20.0), "vn_mv_kv": 20.0, "vn_lv_kv": 10.0}
        | {"shift_mv_degree": 2.0, "shift_lv_degree": 2.0, "loss_side": "lv"}
        | {"tap_at_star_point": When(True, tap_step_degree=0.0)}
        | {column: v for x in SIDES for column, v in ((f"sn_{x}_mva", 30.0), (f"vk_{x}_percent", 9.0))}
        | {f"vkr_{x}_percent": 0.5 for x in SIDES},
        "std_type vector_group vk0_x vkr0_x " + " ".join(f"vk0_{x}_percent vkr0_{x}_percent" for x in SIDES),
    ),
    "impedance": Columns(
        lambda net: pp.create_impedance(net, 10, 11, 0.01, 0.1, 50),
        ELEMENT | {"from_bus": 20, "to_bus": 21, "sn_mva": 40.0}
        | dict.fromkeys(("gf_pu", "bf_pu", "gt_pu", "bt_pu"), 0.01),
        "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
        dict.fromkeys(("rft_pu", "xft_pu", "rtf_pu", "xtf_pu"), (0.05, "differs by direction")),
    ),
    "dcline": Columns(
        lambda net: pp.create_dcline(net, 11, 21, 6, 2, 0.1, 1.02, 1.01),
        ELEMENT | {"from_bus": 30, "to_bus": 20, "p_mw": 0.0, "loss_percent": 1.0, "loss_mw": 0.2, "max_p_mw": 9.0}
        | {"vm_from_pu": 1.01, "vm_to_pu": 1.0}
        | {f"{end}_q_{side}_mvar": q for end, q in (("min", -3.0), ("max", 3.0)) for side in ("from", "to")},
        noticed={"min_p_mw": (1.0, "min_p_mw")},
    ),
    "poly_cost": Columns(
        _priced(pp.create_poly_cost, 10),
        {"element": 1, "et": "sgen", "cp0_eur": 1.0, "cp1_eur_per_mw": 1.0, "cp2_eur_per_mw2": 1.0}
        | {"cq0_eur": 1.0, "cq1_eur_per_mvar": 1.0, "cq2_eur_per_mvar2": 1.0},
        noticed={f"redispatch_{way}_eur_per_mw": (5.0, "prices of redispatch") for way in ("up", "down")},
    ),
    "pwl_cost": Columns(
        _priced(pp.create_pwl_cost, [[0, 5, 10]]),
        {"element": 1, "et": "sgen", "power_type": "q", "points": [[0, 5, 10], [5, 9, 20]]},
    ),
    "trafo_characteristic_table": Columns(
        _with_table,
        {"voltage_ratio": 1.01, "angle_deg": 1.0}
        | {f"vk{r}{x}_percent": v for r, v in (("", 11.0), ("r", 0.4)) for x in ("", "_hv", "_mv", "_lv")},
        noticed=dict.fromkeys(("id_characteristic", "step"), (7, "which is not in trafo_characteristic_table")),
    ),
    "shunt_characteristic_table": Columns(
        lambda net: _shunt(net, step_dependency_table=True),
        {"q_mvar": 1.0, "p_mw": 0.1},
        noticed=dict.fromkeys(("id_characteristic", "step"), (7, "which is not in shunt_characteristic_table")),
    ),
    "q_capability_curve_table": Columns(
        _curved(pp.create_gen, reactive_capability_curve=True),
        {"id_q_capability_curve": 7, "p_mw": 5.0, "q_min_mvar": -9.0, "q_max_mvar": 9.0},
    ),
}  # fmt: skip

_CONVERTERS = ("ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
WHOLE = dict.fromkeys(_CONVERTERS, "cannot be modelled") | {"controller": "controllers are not run"}
WHOLE |= dict.fromkeys(("bus_dc", "line_dc", "source_dc", "load_dc"), "take no part in the AC network")
"""The tables of which any row in service is refused or noticed, whatever its columns say."""

IDLE = ("measurement", "group")
"""The tables that matter to no power flow and no OPF."""
