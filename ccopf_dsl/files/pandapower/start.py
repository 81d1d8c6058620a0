"""Starting voltages. A net holds none, and a flat start fails behind a transformer that shifts by 150°."""

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.network import Network


def with_start(network: Network) -> Network:
    """The network with the angles of a DC power flow, and magnitudes near its set-points."""
    buses, _, generators, _ = network.tables
    holding = generators.flags("in_service") & generators.flags("holds_voltage")
    vm = np.full(len(buses), generators["vm"][holding].mean() if holding.any() else 1.0)
    vm[buses.rows(generators.values("bus"))[holding]] = generators["vm"][holding]
    va = _angles(network) if (buses.flags("reference") & buses.flags("in_service")).any() else buses["va"]
    started = zip(network.buses, vm.tolist(), va.tolist(), strict=True)
    return network.replace(buses=[bus.replace(vm=m, va=a) for bus, m, a in started])


def _angles(network: Network) -> Floats:
    buses, branches, generators, lines = network.tables
    live, size = buses.flags("in_service"), len(buses)
    f, t = buses.rows(branches.values("from_bus")), buses.rows(branches.values("to_bus"))
    closed = branches.flags("in_service") & live[f] & live[t]
    f, t, fixed = f[closed], t[closed], buses.flags("reference") | ~live
    shift = branches["shift"][closed]
    va = _along_tree(f, t, shift, np.flatnonzero(fixed), buses["va"])
    # Round a loop, shifts may add up to whole turns, which drive no flow.
    drop = np.radians((va[f] - va[t] - shift + 180) % 360 - 180)

    injected = -buses["p_load"] - buses["g_shunt"]
    for table, end, sign in ((generators, "bus", 1), (lines, "from_bus", -1), (lines, "to_bus", 1)):
        injected += sign * np.bincount(buses.rows(table.values(end)), table["p"] * table["in_service"], size)
    z = np.hypot(branches["r"], branches["x"])[closed]
    weight = np.where(branches["x"][closed] < 0, -1, 1) / z
    rows = np.tile(np.arange(len(f)), 2)
    incidence = coo_array((np.repeat([1.0, -1.0], len(f)), (rows, np.r_[f, t])), (len(f), size)).tocsc()[:, ~fixed]
    wanted = injected[~fixed] / network.base_mva - incidence.T @ (weight * drop)
    try:
        change = splu((incidence.T @ diags_array(weight) @ incidence).tocsc()).solve(wanted)
    except RuntimeError:  # reactances that cancel
        return va
    if np.isfinite(change).all():
        va[~fixed] += np.degrees(change)
    return va


def _along_tree(f: Ints, t: Ints, shift: Floats, roots: Ints, given: Floats) -> Floats:
    """The angles that the phase shifts alone give, on the shortest paths from the reference buses."""
    top = len(given)
    delay = dict(zip(zip(np.r_[f, t].tolist(), np.r_[t, f].tolist(), strict=True), np.r_[shift, -shift], strict=True))
    links = (np.r_[f, np.full(len(roots), top)], np.r_[t, roots])
    order, parents = breadth_first_order(coo_array((np.ones(len(links[0])), links), (top + 1,) * 2), top, False)
    va = given.copy()
    for bus, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        if parent != top:
            va[bus] = va[parent] - delay[parent, bus]
    return va
