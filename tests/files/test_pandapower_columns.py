"""Each column of pandapower's tables is modelled, cannot matter, or gives a notice."""

import copy
import importlib.util
import inspect
import re
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from files.pandapower_columns import IDLE, TABLES, WHOLE, When
from files.pandapower_nets import assert_same_voltages, noticed, small_net, unshift

from ccopf_dsl import InputError, read_network

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

NO_COLUMNS = {"net", "index", "kwargs", "geodata", "coords", "check"}


def columns_of_pandapower():
    """Those of an empty net, those that its creating functions add, and those of its schemas if it has any."""
    net = pp.create_empty_network()
    found = {key: set(net[key]) for key in net if isinstance(net[key], pd.DataFrame) and not re.match("res_|_", key)}
    for table, columns in found.items():
        for suffix in ("", "_from_parameters"):
            if create := getattr(pp, f"create_{table.replace('trafo', 'transformer')}{suffix}", None):
                columns |= set(inspect.signature(create).parameters) - NO_COLUMNS
    if schemas := importlib.util.find_spec("pandapower.network_schema"):
        # They are read as text, because importing them takes a package that pandapower does not install.
        for file in Path(schemas.origin).parent.glob("*.py"):
            if file.stem in found:
                inputs = re.split(r"\n_?res_", file.read_text(encoding="utf-8"))[0]
                found[file.stem] |= set(re.findall(r'"(\w+)": pa\.Column', inputs))
    return found


def test_the_list_is_whole():
    found = columns_of_pandapower()
    assert {"in_ka", "closed"} < found["switch"] and "max_loading_percent" in found["line"]
    assert set(found) - {*TABLES, *WHOLE, *IDLE} == set()
    for table, columns in TABLES.items():
        listed = [*columns.modelled, *columns.noticed, *columns.idle.split()]
        assert len(listed) == len(set(listed)), table
        assert found.get(table, set()) - set(listed) == set(), table


def net_with(table):
    net = small_net()
    unshift(net)
    if TABLES[table].add:
        TABLES[table].add(net)
    return net


def changed(net, table, **cells):
    """A copy with these cells in the table's last row."""
    net = copy.copy(net)
    frame = net[table] = net[table].copy()
    for column, value in cells.items():
        usual = 0.5 if column.startswith("leakage") else "hv" if column == "loss_side" else None
        values = list(frame[column]) if column in frame else [usual] * len(frame)
        values = [*values[:-1], value]
        frame[column] = [False if one is None else one for one in values] if isinstance(value, bool) else values
    return net


@pytest.mark.parametrize("table", TABLES)
def test_modelled_columns_change_the_network_as_they_change_runpp(table):
    net, known = net_with(table), {}
    for column, tried in TABLES[table].modelled.items():
        tried = tried if isinstance(tried, When) else When(tried)
        before = changed(net, table, **tried.cells)
        if (key := repr(tried.cells)) not in known:
            known[key] = read_network(before)
        grid = read_network(after := changed(before, table, **{column: tried.value}))
        assert grid != known[key], column
        if not (column.startswith(("min_", "max_")) or column == "name" or table.endswith("_cost")):
            try:
                assert_same_voltages(copy.deepcopy(after), grid)
            except Exception as error:
                error.add_note(f"{table}.{column}")
                raise


@pytest.mark.parametrize("table", [table for table in TABLES if TABLES[table].idle])
def test_idle_columns_change_nothing_here_or_in_runpp(table):
    net = net_with(table)
    words = ("name", "type", "geo", "std_type", "curve_style", "generator_type", "vector_group")
    flags = ("tdpf", "oltc", "power_station_unit", "current_source")
    cells = {column: "other" if column in words else column in flags or 0.7 for column in TABLES[table].idle.split()}
    before, after = read_network(net), read_network(other := changed(net, table, **cells))
    assert (after, after.notices) == (before, before.notices)
    assert_same_voltages(other, before)


def said(net):
    try:
        return " ".join(read_network(net).notices)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("table", [table for table in TABLES if TABLES[table].noticed])
def test_noticed_columns_are_named(table):
    net = net_with(table)
    for column, (value, words) in TABLES[table].noticed.items():
        assert words not in said(net) and words in said(changed(net, table, **{column: value})), column


def test_whole_tables_are_named_or_idle():
    net = small_net()
    for table, words in WHOLE.items():
        for on in (True, False):
            other = copy.copy(net)
            other[table] = pd.DataFrame({"in_service": [on]})
            assert (words in said(other)) == on, table
    grid = read_network(net)
    pp.create_measurement(net, "v", "bus", 1.1, 0.01, 20)
    pp.create_group(net, ["load"], [[0, 1]])
    assert all(len(net[table]) for table in IDLE) and read_network(net) == grid
    assert_same_voltages(net, grid)


OPTIONS = {
    "calculate_voltage_angles": False,
    "trafo_loading": "power",
    **dict.fromkeys(("enforce_p_lims", "enforce_q_lims", "distributed_slack", "tdpf"), True),
}
APPLIED = ("trafo_model", "voltage_depend_loads", "consider_line_temperature")
# Controllers have their own notice, and the delay belongs to tdpf.
NUMERICAL = ("algorithm", "init", "max_iteration", "tolerance_mva", "check_connectivity", "run_control", "tdpf_delay_s")


def test_options_of_runpp_are_applied_or_named():
    assert set(inspect.signature(pp.runpp).parameters) <= {*OPTIONS, *APPLIED, *NUMERICAL, *NO_COLUMNS}
    for option, value in OPTIONS.items():
        net = copy.copy(small_net())
        net["user_pf_options"] = {option: value}
        assert noticed(read_network(net), "user_pf_options", option)
