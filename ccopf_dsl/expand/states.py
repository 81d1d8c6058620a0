"""The base state and one state per contingency: what is connected, who balances, what is tied."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ties import Aftermath
from ccopf_dsl.expand.grid import Bounds, Grid
from ccopf_dsl.expand.ties import Ties, merge


@frozen(eq=False)
class Supply:
    """Which buses are live and which units run. Most branch outages leave it as it was, and share it."""

    live: Mask
    running: Mask
    island: Ints
    """The base-state island of each bus."""
    references: Ints
    """The buses that balance: at least one in each live island."""
    anchors: Ints
    """For each reference, the bus whose angle is fixed: itself, or the idle reference that it stands in for."""
    balancing: Mask
    """Units that take up the imbalance."""
    regulating: Mask
    """Running units whose reactive output is free to hold a voltage."""
    regulated: Mask
    """Their buses."""
    sourceless: Mask
    """Live buses in an island that no generator feeds, which therefore has no steady state."""
    linear: Mask
    """The rows of `Grid.linear` that are in force."""


@frozen(eq=False)
class State:
    name: str
    outage: Outage | None
    """None in the base state."""
    opened: Ints
    """The branches that are closed in the base state and carry nothing in this one."""
    supply: Supply
    ties: Ties | None
    bounds: Bounds
    base_closed: Mask
    skipped: bool = False

    @property
    def closed(self) -> Mask:
        closed = self.base_closed.copy()
        closed[self.opened] = False
        return closed

    @property
    def tied(self) -> Ties:
        """The ties of a post-outage state."""
        assert self.ties is not None, "the base state has no ties"
        return self.ties


def base_state(grid: Grid) -> State:
    buses, _, generators, lines = grid.study.network.tables
    topology = grid.topology
    island = topology.islands(topology.closed)
    in_service = np.r_[generators.flags("in_service"), np.tile(lines.flags("in_service"), 2)]
    live = buses.flags("in_service")
    # An island with load and no source stays in, so that its load is never lost in silence.
    wanted = _sourced(grid, island, _running(grid, live, in_service)) | (grid.load != 0)
    live = live & np.isin(island, island[wanted & live])
    supply = _supply(grid, island, live, in_service, base=True)
    return State("base", None, np.zeros(0, int), supply, None, grid.normal, topology.closed & live[topology.f])


def outage_states(grid: Grid, base: State) -> Iterator[State]:
    study, topology = grid.study, grid.topology
    tables = study.network.tables
    bridges = topology.bridges() if study.contingencies else topology.closed
    known: dict[tuple[int, bytes, bytes], tuple[Supply, Ties]] = {}
    for outage in study.contingencies:
        opened, stopped = tables.branches.rows(outage.branches), tables.generators.rows(outage.generators)
        opened, dead = opened[base.base_closed[opened]], opened[:0]
        if len(opened) > 1 or bridges[opened].any():
            dead = _cut_off(grid, base, opened)
            opened = np.union1d(opened, np.flatnonzero(base.base_closed & np.isin(topology.f, dead)))
        rule = study.rule(outage)
        key = (id(rule), dead.tobytes(), stopped.tobytes())
        if key not in known:
            known[key] = _after(grid, base.supply, outage, dead, stopped)
        skipped = bool(len(dead)) and study.islands == "skip"
        yield State(outage.label, outage, opened, *known[key], grid.emergency, base.base_closed, skipped)


def _after(grid: Grid, before: Supply, outage: Outage, dead: Ints, stopped: Ints) -> tuple[Supply, Ties]:
    live, available = before.live.copy(), before.running.copy()
    live[dead], available[stopped] = False, False
    supply = _supply(grid, before.island, live, available, base=False)
    generators = supply.running & grid.is_generator
    after = Aftermath(
        grid.study.network, generators, supply.running & ~generators, supply.balancing, live, supply.regulated
    )
    ties = merge(grid.study.rule(outage), after)
    if ties.sharing.any():
        # A shared imbalance is one unknown per island, which can fix only one angle there.
        first = np.unique(supply.island[supply.references], return_index=True)[1]
        spare = np.isin(grid.unit_bus, np.delete(supply.references, first))
        supply = evolve(
            supply,
            references=supply.references[first],
            anchors=supply.anchors[first],
            balancing=supply.balancing & ~spare,
        )
        # In an island where no unit has a share, the reference bus covers everything.
        island = supply.island[grid.unit_bus]
        unshared = ties.sharing & ~np.isin(island, island[ties.weight > 0])
        ties = evolve(ties, sharing=ties.sharing & ~unshared, p=np.where(unshared & ~supply.balancing, 0.0, ties.p))
    return supply, ties


def _cut_off(grid: Grid, base: State, opened: Ints) -> Ints:
    """The buses that opening these branches parts from the largest piece of their island."""
    closed = base.closed
    closed[opened] = False
    piece = grid.topology.islands(closed)
    island = base.supply.island
    sizes = np.bincount(piece)
    referenced = np.bincount(piece[base.supply.references], minlength=len(sizes)) > 0
    capacity = np.bincount(piece[grid.unit_bus], _capacity(grid, base.supply.running), len(sizes))
    dead = np.zeros(grid.size, bool)
    for hit in np.unique(island[grid.topology.f[opened]]):
        pieces = np.unique(piece[island == hit])
        largest = pieces[np.lexsort((capacity[pieces], referenced[pieces], sizes[pieces]))[-1]]
        dead |= (island == hit) & (piece != largest)
    return np.flatnonzero(dead)


def _running(grid: Grid, live: Mask, available: Mask) -> Mask:
    running: Mask = available & live[grid.unit_bus]
    from_ends, to_ends = grid.dc_ends
    running[from_ends] = running[to_ends] = running[from_ends] & running[to_ends]
    return running


def _sourced(grid: Grid, island: Ints, running: Mask) -> Mask:
    """The buses whose island has a running generator, or a chain of DC lines to one that has."""
    of_unit, (from_ends, to_ends) = island[grid.unit_bus], grid.dc_ends
    links = np.array([of_unit[from_ends], of_unit[to_ends]])[:, running[from_ends]]
    sourced = np.zeros(island.max() + 1, bool)
    sourced[of_unit[running & grid.is_generator]] = True
    while (reached := sourced[links[0]] != sourced[links[1]]).any():
        sourced[links[:, reached]] = True
    return sourced[island]


def _capacity(grid: Grid, running: Mask) -> Floats:
    return np.where(running & grid.is_generator, np.maximum(grid.p_max, 0), 0.0)


def _supply(grid: Grid, island: Ints, live: Mask, available: Mask, *, base: bool) -> Supply:
    running = _running(grid, live, available)
    generating, fed = grid.per_bus(running & grid.is_generator) > 0, grid.per_bus(running) > 0
    flagged = grid.study.network.tables.buses.flags("reference") & live
    references = np.flatnonzero(flagged & generating).tolist()
    anchors = references.copy()
    capacity = grid.per_bus(_capacity(grid, running))
    for bare in np.setdiff1d(island[live], island[references]):
        members = np.flatnonzero(live & (island == bare))
        best = np.lexsort((-members, fed[members], generating[members], capacity[members]))[-1]
        references.append(members[best])
        anchors.append(members[np.argmax(flagged[members])] if flagged[members].any() else members[best])

    at_reference = running & np.isin(grid.unit_bus, references)
    balancing = at_reference & (grid.is_generator | ~generating[grid.unit_bus])
    from_ends, to_ends = grid.dc_ends
    # A DC line that balances an island draws the difference at its other end.
    balancing[from_ends] = balancing[to_ends] = balancing[from_ends] | balancing[to_ends]
    regulating = running & np.where(grid.is_generator, ~grid.fixed_power_factor, grid.q_max > grid.q_min)
    regulating |= at_reference & (grid.per_bus(regulating) == 0)[grid.unit_bus]
    return Supply(
        live=live,
        running=running,
        island=island,
        references=np.array(references, int),
        anchors=np.array(anchors, int),
        balancing=balancing,
        regulating=regulating,
        regulated=grid.per_bus(regulating) > 0,
        sourceless=live & ~_sourced(grid, island, running),
        linear=grid.linear.applying(live, running, base=base),
    )
