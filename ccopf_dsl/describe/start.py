"""Starting voltages. A flat start fails, or finds a collapsed state, behind a transformer that shifts by 150°."""

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.topology import Topology

_MOST_DROP = 60.0  # degrees across a branch; few solved cases reach half of it


def with_start(network: Network) -> Network:
    """The network with the angles of a DC power flow, and magnitudes near its set-points."""
    buses, _, generators, _ = network.tables
    holding = generators.flags("in_service") & generators.flags("holds_voltage")
    vm = np.full(len(buses), generators["vm"][holding].mean() if holding.any() else 1.0)
    remote = generators.linked("regulated_bus", buses)
    vm[np.where(remote < 0, generators.linked("bus", buses), remote)[holding]] = generators["vm"][holding]
    return _started(network, vm)


def with_fitting_angles(network: Network) -> Network:
    """The network itself, unless its angles do not fit its phase shifts: then with those of a DC power flow."""
    return network if angles_fit(network) else _started(network, network.tables.buses["vm"])


def angles_fit(network: Network) -> bool:
    """Whether the case's own angles could be near a solution."""
    buses, branches, _, _ = network.tables
    f, t, closed = _closed(network)
    shift = branches["shift"][closed]
    with np.errstate(all="ignore"):
        return not (abs(_drop(buses["va"], f, t, shift)) > _MOST_DROP * np.where(shift, 1.0, 1.5)).any()


def _started(network: Network, vm: Floats) -> Network:
    with np.errstate(all="ignore"):
        va = dc_angles(network)
    started = zip(network.buses, vm.tolist(), np.nan_to_num(va, posinf=0, neginf=0).tolist(), strict=True)
    return network.replace(buses=[bus.replace(vm=m, va=a) for bus, m, a in started])


def _closed(network: Network) -> tuple[Ints, Ints, Mask]:
    """The two buses of each closed branch, and which branches those are."""
    topology = Topology.of(network)
    return topology.f[topology.closed], topology.t[topology.closed], topology.closed


def _drop(va: Floats, f: Ints, t: Ints, shift: Floats) -> Floats:
    """The angle across each impedance. Shifts may add up to whole turns, which drive no flow."""
    return (va[f] - va[t] - shift + 180) % 360 - 180


def dc_angles(network: Network, *, spread: bool = False) -> Floats:
    """The angles of a DC power flow, in degrees. `spread` takes any surplus from every bus, not from the reference."""
    buses, branches, generators, lines = network.tables
    f, t, closed = _closed(network)
    size, references = len(buses), buses.flags("reference")
    island = Topology.of(network).islands(closed)
    fixed = references | ~np.isin(island, island[references]) | ~buses.flags("in_service")
    injected = -buses["p_load"] - buses["g_shunt"]
    for table, end, sign in ((generators, "bus", 1), (lines, "from_bus", -1), (lines, "to_bus", 1)):
        injected += sign * np.bincount(buses.rows(table.values(end)), table["p"] * table["in_service"], size)
    injected -= spread * (np.bincount(island, injected) / np.bincount(island))[island]
    admittance = np.where(branches["x"][closed] < 0, -1, 1) / np.hypot(branches["r"], branches["x"])[closed]
    shift, given = np.radians(branches["shift"][closed]), np.radians(buses["va"])
    idle, loaded = dc_flow(f, t, admittance, shift, np.where(fixed, given, np.nan), injected / network.base_mva)
    return np.where(fixed, buses["va"], np.degrees(idle + loaded))


def dc_flow(
    f: Ints, t: Ints, admittance: Floats, shift: Floats, fixed: Floats, injected: Floats
) -> tuple[Floats, Floats]:
    """The angles that the shifts alone give, and what the injections add. `fixed` is NaN where an angle is free."""
    free = np.isnan(fixed)
    idle, loaded = along_tree(f, t, shift, fixed), np.zeros(len(fixed))
    drop = np.radians(_drop(np.degrees(idle), f, t, np.degrees(shift)))
    rows = np.tile(np.arange(len(f)), 2)
    incidence = coo_array((np.repeat([1.0, -1.0], len(f)), (rows, np.r_[f, t])), (len(f), len(fixed))).tocsc()[:, free]
    try:
        factor = splu(
            (incidence.T @ diags_array(admittance) @ incidence).tocsc(), "MMD_AT_PLUS_A", relax=1, panel_size=1
        )
    except RuntimeError:  # reactances that cancel
        return idle, loaded
    changes = factor.solve(np.c_[-(incidence.T @ (admittance * drop)), injected[free]])
    if np.isfinite(changes).all():
        idle[free], loaded[free] = idle[free] + changes[:, 0], changes[:, 1]
    return idle, loaded


def along_tree(f: Ints, t: Ints, drop: Floats, fixed: Floats) -> Floats:
    """Values that fall by `drop` along each branch, on the shortest paths from those that are not NaN in `fixed`."""
    root, roots = len(fixed), np.flatnonzero(~np.isnan(fixed))
    child, parent = np.r_[f, t, roots], np.r_[t, f, np.full(len(roots), root)]
    above = breadth_first_order(coo_array((np.ones(len(child)), (parent, child)), (root + 1,) * 2).tocsr(), root)[1]
    on_tree = above[child] == parent
    total = np.zeros(root + 1)
    total[child[on_tree]] = np.r_[drop, -drop, fixed[roots]][on_tree]
    above[above < 0] = root
    while (above != root).any():
        total, above = total + total[above], above[above]
    return total[:root]
