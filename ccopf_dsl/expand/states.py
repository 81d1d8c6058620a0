"""The nodes of the tree of states: what is connected in each, who balances, and how it is coupled to its parent."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.demand import whole_busbars
from ccopf_dsl.describe.nodes import emergency_of, parent_of
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ties import Aftermath, Coupling
from ccopf_dsl.expand.changes import Changes, Demand, circuit_shares
from ccopf_dsl.expand.coupling import CouplingConstraints, merge
from ccopf_dsl.expand.energised import EnergisedTopology, Roles
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Family, Point, Range, Setting


class Origin(NamedTuple):
    """The units' outputs before any of them moves: `scale` × the parent's + `offset`. The rows are P and Q."""

    scale: Floats
    offset: Floats


@frozen(eq=False)
class State:
    grid: Grid
    name: str
    outage: Outage | None
    """None in the base state."""
    opened: Ints
    """The branches that are closed in the base state and carry nothing in this one."""
    energised: EnergisedTopology
    coupled_by: CouplingConstraints | None
    limits: dict[str, Range]
    base_closed: Mask
    skipped: bool = False
    changes: Changes | None = None
    """What it closes, and does to loads and shunts. Such a state shares its `energised` with no other."""
    split: bool = False
    """Whether it keeps buses that are cut off, so that it is no power flow."""
    position: int = 0
    parent: int = -1
    """The position of the state that its rule couples it to; negative for a base state."""
    depth: int = 0
    has_children: bool = False
    origin: Origin | None = None
    """What its coupling constraints count from, if that is not its parent's point itself."""

    def carried(self, parent: Point) -> Point:
        """The parent's point, with the outputs at their `origin`."""
        if self.origin is None:
            return parent
        p, q = self.origin.scale * [parent.p, parent.q] + self.origin.offset
        return evolve(parent, p=p, q=q)

    @property
    def weight(self) -> float:
        """How much its shed load and priced violations count in the objective."""
        return self.grid.study.weight(self.outage)

    @property
    def closed(self) -> Mask:
        closed = self.base_closed.copy()
        closed[self.opened] = False
        if self.changes is not None:
            closed[self.changes.closing] = True
        return closed

    def demand(self) -> Demand:
        return Demand.of(self.grid) if self.changes is None else self.changes.applied(Demand.of(self.grid))

    def present(self, family: Family) -> Mask:
        """The elements at which this family has a variable or a limit."""
        if isinstance(family, Setting):
            # A control on an element that goes out stays where it was, and sheddable load goes with its bus.
            present = family.adjustable & (self.energised.live if family.control is None else True)
            if family.control is None:
                present &= (self.grid.consumption if self.changes is None else self.demand().sheddable) > 0
            return present
        if family.table == "branches":
            return self.closed
        return {"buses": self.energised.live, "units": self.energised.running}.get(family.table, self.energised.linear)

    @property
    def coupling(self) -> CouplingConstraints:
        """The constraints that couple it to its parent."""
        assert self.coupled_by is not None, "the base state has no parent"
        return self.coupled_by


def base_state(grid: Grid, position: int = 0) -> State:
    energised = Roles(grid).base
    closed = grid.topology.closed & energised.live[grid.topology.f]
    return State(grid, "base", None, np.zeros(0, int), energised, None, grid.normal, closed, position=position)


def outage_states(grid: Grid, base: State, outages: Iterable[Outage] | None = None) -> Iterator[State]:
    """By default those of the study's own outages. Their positions follow the base state's."""
    outages = list(grid.study.nodes if outages is None else outages)
    placed, parents = {base.name: base}, set(map(parent_of, outages))
    limits_under = cache(grid.limits_under)
    for position, state in enumerate(_unplaced(grid, base, outages), base.position + 1):
        parent, limits, own = (
            placed.get(parent_of(state.outage), base),
            state.limits,
            emergency_of(grid.study, state.outage),
        )
        if own != emergency_of(grid.study, None):
            limits = limits | limits_under(own)
        if state.changes is not None and len(state.changes.weakened):
            shares = circuit_shares(grid, state.changes)
            limits = limits | {"rating": Range(*(end * shares for end in limits["rating"]))}
        place = {"position": position, "parent": parent.position, "depth": parent.depth + 1}
        placed[state.name] = evolve(state, limits=limits, has_children=state.name in parents, **place)  # type: ignore[arg-type]
        yield placed[state.name]


def _unplaced(grid: Grid, base: State, outages: Iterable[Outage]) -> Iterator[State]:
    study, topology, roles = grid.study, grid.topology, Roles(base.grid)
    tables = study.network.tables
    bridges = topology.bridges() if study.nodes else topology.closed
    known: dict[tuple[int, bytes, frozenset[int], bytes], tuple[EnergisedTopology, CouplingConstraints]] = {}
    for outage in outages:
        events = outage.buses, outage.dc_lines, outage.closes, outage.changes, outage.circuits
        if any(events) or study.stops_device(outage):
            yield _altered(grid, roles, base, outage)
            continue
        opened, stopped = tables.branches.rows(outage.branches), tables.generators.rows(outage.generators)
        opened, rule, available = opened[base.base_closed[opened]], study.rule(outage), base.energised.running.copy()
        available[stopped] = False
        piece, areas = base.energised.island, outage.areas(study.network)
        aims = grid.routes.without(opened)
        if len(opened) > 1 or bridges[opened].any():
            closed = topology.closed.copy()
            closed[opened] = False
            piece = topology.islands(closed)
        split = piece is not base.energised.island and piece.max() > base.energised.island.max()
        if not split or study.islands == "keep":
            key = id(rule), stopped.tobytes(), areas, b"" if aims is grid.routes.intact else aims.tobytes()
            if key not in known:
                energised = roles.energised(base.energised.island, base.energised.live, available, aims)
                known[key] = coupled(grid, energised, rule, areas)
            yield State(
                grid, outage.label, outage, opened, *known[key], grid.emergency, base.base_closed, split=bool(split)
            )
            continue
        dead = roles.cut_off(piece, available)
        if roles.is_blackout(dead):
            energised = evolve(roles.energised(piece, base.energised.live, available, aims), unsupplied=dead)
        else:
            energised = roles.energised(piece, base.energised.live & ~dead, available, aims)
            opened = np.union1d(opened, np.flatnonzero(base.base_closed & dead[topology.f]))
        skipped = bool((dead & ~roles.stars).any()) and study.islands == "skip"
        both = coupled(grid, energised, rule, areas)
        yield State(grid, outage.label, outage, opened, *both, grid.emergency, base.base_closed, skipped)


def _altered(grid: Grid, roles: Roles, base: State, outage: Outage) -> State:
    """The state after an outage that does more than take out branches and generators."""
    study, topology, tables, before = grid.study, grid.topology, grid.study.network.tables, base.energised
    named, available = np.zeros(grid.size, bool), before.running.copy()
    named[whole_busbars(tables.buses, outage.buses)] = True
    available[tables.generators.rows(outage.generators)] = False
    available &= ~named[grid.unit_bus]
    from_ends, to_ends = grid.dc_ends
    available[from_ends[tables.dc_lines.rows(outage.dc_lines)]] = False
    available[from_ends] = available[to_ends] = available[from_ends] & available[to_ends]

    changes, joined = Changes.of(grid, outage, before.live & ~named), topology.closed.copy()
    joined[changes.closing] = True
    closed = joined & ~named[topology.f] & ~named[topology.t]
    closed[tables.branches.rows(outage.branches)] = False
    aims = grid.routes.without(np.flatnonzero(topology.closed & ~closed))
    whole, kept = topology.islands(joined), study.islands == "keep"
    piece = whole if kept else topology.islands(closed)
    dead = roles.cut_off(piece, available, whole) | (named & before.live)
    if roles.is_blackout(dead) and not kept:
        energised = evolve(roles.energised(piece, before.live, available, aims), unsupplied=dead)
    else:
        energised = roles.energised(piece, before.live & ~dead, available, aims)
        closed &= ~dead[topology.f]
    energised, coupling = coupled(grid, energised, study.rule(outage), outage.areas(study.network))
    skipped = bool((dead & ~named & ~roles.stars).any()) and study.islands == "skip"

    changes, limits, reach = evolve(changes, closing=changes.closing[closed[changes.closing]]), {}, {}
    demand = changes.applied(Demand.of(grid))
    for setting in grid.settings:
        if setting.control is None:
            limits[setting.name] = Range(setting.after.lower, demand.sheddable)
        elif setting.parameter == "b_shunt":  # The setting of a shunt that goes out stays where it was.
            reach[setting.name] = np.where(demand.controlled, coupling.reach[setting.name], 0.0)
    opened, coupling = np.flatnonzero(base.base_closed & ~closed), evolve(coupling, reach=coupling.reach | reach)
    limits = grid.emergency | limits
    return State(
        grid, outage.label, outage, opened, energised, coupling, limits, base.base_closed, skipped, changes or None
    )


def coupling_under(
    grid: Grid, energised: EnergisedTopology, rule: Coupling, areas: frozenset[int] = frozenset()
) -> CouplingConstraints:
    generators = energised.running & grid.is_generator
    masks = (
        generators,
        energised.running & ~generators,
        energised.slack_units,
        energised.live,
        energised.pv_buses,
        energised.pv_units,
    )
    # A rule gets copies, so that it cannot change the state.
    return merge(rule, Aftermath(grid.study.network, *(mask.copy() for mask in masks), areas=areas), grid)


def coupled(
    grid: Grid, energised: EnergisedTopology, rule: Coupling, areas: frozenset[int]
) -> tuple[EnergisedTopology, CouplingConstraints]:
    coupling = coupling_under(grid, energised, rule, areas)
    if grid.study.islands == "keep":
        energised = evolve(energised, unsupplied=np.zeros(grid.size, bool))
    if coupling.sharing.any():
        # A shared imbalance is one unknown per island, which can fix only one angle there.
        further, unbacked = energised.further_slack_buses, coupling.sharing & coupling.unbacked
        energised = evolve(
            energised,
            slack_buses=energised.slack_buses[~np.isin(energised.slack_buses, further)],
            slack_units=energised.slack_units & ~np.isin(grid.unit_bus, further) & ~unbacked,
        )
        # In an island where no unit has a share, the reference bus covers everything.
        island = energised.island[grid.unit_bus]
        unshared = coupling.sharing & ~np.isin(island, island[coupling.weight > 0])
        held = np.where(unshared & ~energised.slack_units, 0.0, coupling.reach["p"])
        coupling = evolve(coupling, sharing=coupling.sharing & ~unshared, reach=coupling.reach | {"p": held})
    return energised, coupling
