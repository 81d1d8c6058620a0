"""The energised topology of a state: which buses are live, who balances, and who holds a voltage."""

from functools import cached_property

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Floats, Ints, Mask, among
from ccopf_dsl.describe.network import consumption
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.plants import Plants


@frozen(eq=False)
class EnergisedTopology:
    """Most branch outages leave it as it was, and share it."""

    live: Mask
    running: Mask
    island: Ints
    """The island of each bus."""
    slack_buses: Ints
    """The buses that balance: at least one in each live island. After an outage each keeps its angle."""
    anchors: Ints
    """One bus in each live island, whose angle is fixed: its first reference, or the idle one it stands in for."""
    slack_units: Mask
    """Units that take up the imbalance."""
    pv_units: Mask
    """Running units whose reactive output is free to hold a voltage."""
    plants: Plants
    """The same by bus, with the bus that each regulates."""
    unsupplied: Mask
    """Live buses in an island with nothing to balance it or hold its voltage, which therefore has no steady state."""
    linear: Mask
    """The rows of `Grid.linear` that are in force."""

    @cached_property
    def is_supplied(self) -> bool:
        return not self.unsupplied.any()

    @property
    def pv_buses(self) -> Mask:
        """The buses whose voltage is regulated, from there or from afar."""
        return self.plants.regulated

    @property
    def further_slack_buses(self) -> Ints:
        """The references of each island beyond its first."""
        if len(self.slack_buses) == len(self.anchors):
            return self.slack_buses[:0]
        return np.delete(self.slack_buses, np.unique(self.island[self.slack_buses], return_index=True)[1])


class Roles:
    """What each unit can do for its island, and from that the supply of any state."""

    def __init__(self, grid: Grid) -> None:
        self.grid, network = grid, grid.study.network
        buses, _, generators, lines = network.tables
        ends = np.zeros(2 * len(lines))
        self.flagged, self.stars = buses.flags("reference"), buses.flags("star_point")
        # In MW, so that equal capacities stay equal on any base.
        self.capacity = np.r_[np.where(generators.flags("scheduled"), 0, np.maximum(generators["p_max"], 0)), ends]
        self.load = consumption(network)
        self.loaded = (self.load > 0) | (buses["g_shunt"] > 0)
        self.consumers = grid.is_generator & (grid.p_min < 0) & (grid.p_max <= 0)
        self.sources = self.capacity > 0
        # Fitness to balance: a generator that can move, one that cannot, a DC line, and last a condenser or a load.
        self.rank = np.select(
            [self.sources & (grid.p_max > grid.p_min) & grid.responds, self.sources, ~grid.is_generator], [4, 3, 2], 1
        )
        holds = np.r_[generators.flags("holds_voltage"), ends == 0]
        self.regulators = holds & (grid.q_max > grid.q_min) & ~grid.fixed_power_factor

        island = grid.topology.islands(grid.topology.closed)
        live = buses.flags("in_service")
        running = self._running(live, np.r_[generators.flags("in_service"), np.tile(lines.flags("in_service"), 2)])
        # A case made for power flows alone may leave ranges blank. Its units then do what they must.
        supplied = grid.per_bus(np.where(running, np.where(grid.is_generator, self.capacity, np.inf), 0))
        short = (np.bincount(island, supplied - buses["p_load"] * live) < 0)[island]
        blank = (grid.p_min == 0) & (grid.p_max == 0) & (self.flagged & short & (supplied == 0))[grid.unit_bus]
        self.rank[blank], self.sources[blank] = 4, True
        self.sources |= grid.is_generator & ~self._sourced(island, running)[grid.unit_bus]
        slack_units = self._balancing(island, live, running)[1]
        self.regulators |= slack_units & ~self._in_island(island, running & self.regulators)[grid.unit_bus]
        # An island with load and no source stays in, so that its load is never lost in silence.
        wanted = self._sourced(island, running) | (grid.load != 0)
        self.base = self.energised(island, live & among(island, wanted & live), running, grid.routes.intact, base=True)

    def energised(
        self, island: Ints, live: Mask, available: Mask, aims: Ints, *, base: bool = False
    ) -> EnergisedTopology:
        grid, running = self.grid, self._running(live, available)
        slack_buses, slack_units = self._balancing(island, live, running)
        anchors = _first_of_each(island, slack_buses)
        for k in np.flatnonzero(~self.flagged[anchors]):
            idle = self._as_given(self.flagged & live & (island == island[anchors[k]]))
            anchors[k] = idle[0] if len(idle) else anchors[k]
        pv_units = running & self.regulators
        # A converter that balances an island forms its voltage too.
        pv_units |= slack_units & ~grid.is_generator & ~self._in_island(island, pv_units)[grid.unit_bus]
        return EnergisedTopology(
            live=live,
            running=running,
            island=island,
            slack_buses=slack_buses,
            anchors=anchors,
            slack_units=slack_units,
            pv_units=pv_units,
            plants=Plants.of(grid, pv_units, aims),
            unsupplied=live & ~(self._sourced(island, running) & self._in_island(island, pv_units)),
            linear=grid.linear.applying(live, running, base=base),
        )

    def cut_off(self, piece: Ints, available: Mask, whole: Ints | None = None) -> Mask:
        """The buses that go dead when islands fall into these pieces: the base state's, or those in `whole`."""
        grid, base, count = self.grid, self.base, piece.max() + 1

        def total(of_buses: Floats | Mask) -> Floats:
            return np.bincount(piece, of_buses, count).round(6)

        island = np.zeros(count, int)
        island[piece] = base.island if whole is None else whole
        viable = np.ones(count, bool)
        for needed in (self.regulators, self.sources | ~grid.is_generator):
            viable &= total(grid.per_bus(available & needed)) > 0
        # A piece with no load lives only where none with load can.
        loaded = viable & (total(self._consuming(available)) > 0)
        viable &= loaded | ~among(island, loaded)
        slack_buses = np.bincount(piece[base.slack_buses], minlength=count)
        lives = (np.bincount(island)[island] == 1) | (
            viable & (slack_buses > 0) & (np.bincount(island, slack_buses) > 1)[island]
        )
        capacity = total(grid.per_bus(np.where(available, self.capacity, 0)))
        first = np.full(count, grid.size)
        np.minimum.at(first, piece, grid.given_rows)
        ranked = np.lexsort((first, -np.bincount(piece), -total(self.load), slack_buses == 0, -capacity))
        ranked = ranked[viable[ranked]]
        lives[_first_of_each(island, ranked)] = True
        return base.live & ~lives[piece]

    def is_blackout(self, dead: Mask) -> bool:
        """Whether losing these buses leaves no load fed."""
        consuming = self._consuming(self.base.running) & self.base.live
        return not ((consuming if consuming.any() else self.base.live) & ~dead).any()

    def _as_given(self, where: Mask) -> Ints:
        buses = np.flatnonzero(where)
        return buses[np.argsort(self.grid.given_rows[buses])]

    def _consuming(self, running: Mask) -> Mask:
        return self.loaded | (self.grid.per_bus(running & self.consumers) > 0)

    def _running(self, live: Mask, available: Mask) -> Mask:
        running: Mask = available & live[self.grid.unit_bus]
        from_ends, to_ends = self.grid.dc_ends
        running[from_ends] = running[to_ends] = running[from_ends] & running[to_ends]
        return running

    def _in_island(self, island: Ints, units: Mask) -> Mask:
        """The buses whose island has one of these units."""
        return (np.bincount(island[self.grid.unit_bus[units]], minlength=island.max() + 1) > 0)[island]

    def _sourced(self, island: Ints, running: Mask) -> Mask:
        """The buses whose island has a running source, or a chain of DC lines to one that has."""
        of_unit, (from_ends, to_ends) = island[self.grid.unit_bus], self.grid.dc_ends
        links = np.array([of_unit[from_ends], of_unit[to_ends]])[:, running[from_ends]]
        sourced = np.zeros(island.max() + 1, bool)
        sourced[of_unit[running & self.sources]] = True
        while (reached := sourced[links[0]] != sourced[links[1]]).any():
            sourced[links[:, reached]] = True
        return sourced[island]

    def _balancing(self, island: Ints, live: Mask, running: Mask) -> tuple[Ints, Mask]:
        """The buses that balance, and their units that do."""
        grid, of_unit = self.grid, island[self.grid.unit_bus]
        best = np.zeros(island.max() + 1, int)
        np.maximum.at(best, of_unit[running], self.rank[running])
        fit = running & (self.rank == best[of_unit])
        able = grid.per_bus(fit) > 0
        slack_buses = self._as_given(self.flagged & able)
        if len(bare := self._as_given(live & ~among(island, slack_buses))):
            capacity = grid.per_bus(np.where(running, self.capacity, 0)).round(6)
            ranked = bare[np.lexsort((-capacity[bare], ~able[bare]))]
            slack_buses = np.r_[slack_buses, _first_of_each(island, ranked)]
        slack_units = fit & (np.bincount(slack_buses, minlength=grid.size) > 0)[grid.unit_bus]
        from_ends, to_ends = grid.dc_ends
        # A DC line that balances an island draws the difference at its other end.
        slack_units[from_ends] = slack_units[to_ends] = slack_units[from_ends] | slack_units[to_ends]
        return slack_buses, slack_units


def _first_of_each(island: Ints, ranked: Ints) -> Ints:
    """The first of these in each island."""
    return ranked[np.unique(island[ranked], return_index=True)[1]] if len(ranked) > 1 else ranked.copy()
