"""The nodes of the tree of states: what is connected in each, who balances, and how it is coupled to its parent."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask, among
from ccopf_dsl.caches import Cache
from ccopf_dsl.describe.changes import EarlierChange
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
    """What it closes, and does to loads and shunts."""
    split: bool = False
    """Whether it keeps buses that are cut off, so that it is no power flow."""
    position: int = 0
    parent: int = -1
    """The position of the state that its rule couples it to; negative for a base state."""
    depth: int = 0
    has_children: bool = False
    origin: Origin | None = None
    """What its coupling constraints count from, if that is not its parent's point itself."""
    stops: Range | None = None
    """The outputs at which that origin stops, with a row for P and one for Q."""

    def origin_at(self, parent: Point) -> Origin | None:
        """The piece of its origin that applies at this point of the parent."""
        if self.origin is None or self.stops is None:
            return self.origin
        due = self.origin.scale * [parent.p, parent.q] + self.origin.offset
        stopped = (due <= self.stops.lower) | (due >= self.stops.upper)
        return Origin(self.origin.scale * ~stopped, np.where(stopped, np.clip(due, *self.stops), self.origin.offset))

    def carried(self, parent: Point) -> Point:
        """The parent's point, with the outputs at their `origin`."""
        if (origin := self.origin_at(parent)) is None:
            return parent
        p, q = origin.scale * [parent.p, parent.q] + origin.offset
        return evolve(parent, p=p, q=q)

    @property
    def has_recourse(self) -> bool:
        """Whether anything is left to choose once its parent is given."""
        return not self.coupling.determined or self.coupling.adjusts or "balance" in self.grid.prices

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
    def only_falling(self) -> Mask:
        """The units whose output may not rise from the parent state's. The sun may rise in a sample's own state."""
        return self.energised.running & ~self.grid.responds & (self.outage is not self.grid.study.sample)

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
    outages, expansion = list(grid.study.nodes if outages is None else outages), Expansion(grid, base)
    placed, parents = {base.name: base}, set(map(parent_of, outages))
    for position, outage in enumerate(outages, base.position + 1):
        state = expansion.state(outage, placed.get(parent_of(outage), base), position, outage.label in parents)
        if state.has_children:
            placed[state.name] = state
        yield state


class _Remains(NamedTuple):
    """What an outage leaves running, and how its rule couples that to the parent."""

    energised: EnergisedTopology
    coupling: CouplingConstraints
    unfed: list[int]
    """The branches that carry nothing since a bus of theirs is dead."""
    skipped: bool
    split: bool


class Expansion:
    """Makes the states below a base state. They share whatever arrays they can, which is what lets them batch."""

    def __init__(self, grid: Grid, base: State) -> None:
        self.grid, self.base, self._roles = grid, base, Roles(base.grid)
        self._bridges = (grid.topology.bridges() if grid.study.nodes else grid.topology.closed).tolist()
        self._known: Cache[Hashable, tuple[Coupling, _Remains]] = Cache(grid.size)
        self._changes: Cache[Hashable, Changes] = Cache(grid.size)
        self._limits = {emergency_of(grid.study, None): grid.emergency}

    def state(self, outage: Outage, parent: State, position: int, has_children: bool) -> State:
        grid, base, branches = self.grid, self.base, self.grid.study.network.tables.branches
        if (emergency := emergency_of(grid.study, outage)) not in self._limits:
            self._limits[emergency] = grid.emergency | grid.limits_under(emergency)
        limits, changes = self._limits[emergency], None
        opened = [row for id in outage.branches if base.base_closed[row := branches.position[id]]]
        if outage.buses or outage.dc_lines or outage.closes:
            after, changes = self._rearranged(outage)
        else:
            after = self._remains(outage, opened)
            stopped = outage.generators if grid.study.devices and grid.study.stops_device(outage) else ()
            if any(key := (outage.changes, outage.circuits, stopped)) and (changes := self._changes.get(key)) is None:
                changes = self._changes.keep(key, Changes.of(grid, outage, base.energised.live))
        coupling, limits = _with_changes(grid, changes, after.coupling, limits) if changes else (after.coupling, limits)
        rows = np.array(sorted({*opened, *after.unfed}) if after.unfed else opened, np.intp)
        own = after.energised, coupling, limits, base.base_closed, after.skipped, changes or None, after.split
        state = State(grid, outage.label, outage, rows, *own, position, parent.position, parent.depth + 1, has_children)
        return _with_outputs_changed(state, outage) if outage.changes and outage.generator_changes else state

    def _remains(self, outage: Outage, opened: list[int]) -> _Remains:
        """After the loss of branches and generators."""
        grid, piece = self.grid, None
        rule, areas, aims = grid.study.rule(outage), outage.areas(grid.study.network), grid.routes.without(opened)
        if len(opened) > 1 or (opened and self._bridges[opened[0]]):
            closed = grid.topology.closed.copy()
            closed[opened] = False
            piece = grid.topology.islands(closed)
        arrays = b"" if piece is None else piece.tobytes(), aims is grid.routes.intact or aims.tobytes()
        if arrays[0] == self._whole:
            piece, arrays = None, (b"", arrays[1])
        key = id(rule), frozenset(outage.generators), areas, arrays
        # The rule is kept too, so that no other can get its id.
        known = self._known.get(key) or self._known.keep(key, (rule, self._found(outage, piece, aims)))
        return known[1]

    @cached_property
    def _whole(self) -> bytes:
        return self.base.energised.island.tobytes()

    def _found(self, outage: Outage, piece: Ints | None, aims: Ints) -> _Remains:
        """`piece` has each bus's island, or is None if none has split."""
        grid, study, roles, before = self.grid, self.grid.study, self._roles, self.base.energised
        available = before.running.copy()
        available[study.network.tables.generators.rows(outage.generators)] = False
        if piece is None or study.islands == "keep":
            energised = roles.energised(before.island, before.live, available, aims)
            both = coupled(grid, energised, study.rule(outage), outage.areas(study.network))
            return _Remains(*both, unfed=[], skipped=False, split=piece is not None)
        return self._without(roles.cut_off(piece, available), outage, piece, available, aims)

    def _rearranged(self, outage: Outage) -> tuple[_Remains, Changes]:
        """After the loss of a bus or a DC line, or after a closing, which may join islands."""
        grid, before, topology = self.grid, self.base.energised, self.grid.topology
        tables, named, available = grid.study.network.tables, np.zeros(grid.size, bool), before.running.copy()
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
        aims, whole = grid.routes.without(np.flatnonzero(topology.closed & ~closed)), topology.islands(joined)
        piece = whole if grid.study.islands == "keep" else topology.islands(closed)
        dead = self._roles.cut_off(piece, available, whole) | (named & before.live)
        after = self._without(dead, outage, piece, available, aims, named)
        closed &= after.energised.live[topology.f]
        after = after._replace(unfed=np.flatnonzero(self.base.base_closed & ~closed).tolist())
        return after, evolve(changes, closing=changes.closing[closed[changes.closing]])

    def _without(
        self, dead: Mask, outage: Outage, piece: Ints, available: Mask, aims: Ints, named: Mask | None = None
    ) -> _Remains:
        """When these buses go dead, of which the outage has `named` some. If no load is left, they stay, unsupplied."""
        grid, study, roles, live = self.grid, self.grid.study, self._roles, self.base.energised.live
        if roles.is_blackout(dead) and study.islands != "keep":
            energised, unfed = evolve(roles.energised(piece, live, available, aims), unsupplied=dead), []
        else:
            energised = roles.energised(piece, live & ~dead, available, aims)
            unfed = (self.base.base_closed & dead[grid.topology.f]).nonzero()[0].tolist()
        expected = roles.stars if named is None else roles.stars | named
        both = coupled(grid, energised, study.rule(outage), outage.areas(study.network))
        return _Remains(*both, unfed, skipped=study.islands == "skip" and bool((dead & ~expected).any()), split=False)


def _with_changes(
    grid: Grid, changes: Changes, coupling: CouplingConstraints, limits: dict[str, Range]
) -> tuple[CouplingConstraints, dict[str, Range]]:
    """Other loads leave other amounts to shed, and fewer parallel circuits have a lower rating."""
    for setting in grid.settings:
        if setting.control is None:
            limits = limits | {setting.name: Range(setting.after.lower, changes.applied(Demand.of(grid)).sheddable)}
        elif setting.parameter == "b_shunt":  # The setting of a shunt that goes out stays where it was.
            reach = np.where(changes.applied(Demand.of(grid)).controlled, coupling.reach[setting.name], 0.0)
            coupling = evolve(coupling, reach=coupling.reach | {setting.name: reach})
    if len(changes.weakened):
        limits = limits | {"rating": Range(*(end * circuit_shares(grid, changes) for end in limits["rating"]))}
    return coupling, limits


def _with_outputs_changed(state: State, outage: Outage) -> State:
    """A runback or a derating moves the unit's origin. Where the unit is held there, it needs no other limit."""
    grid, generators = state.grid, state.grid.study.network.tables.generators
    (lower, upper), (scale, offset) = np.array(state.limits["p"]), np.zeros((2, 2, len(grid.unit_bus)))
    scale, stops, rows = scale + 1, Range(offset - np.inf, offset + np.inf), []
    for change in outage.generator_changes:
        rows.append(row := generators.position[change.id])
        upper[row] = min(upper[row], change.highest / grid.base_mva)
    for change, row in zip(outage.generator_changes, rows, strict=True):
        if state.energised.running[row] and not (isinstance(change, EarlierChange) or state.coupling.reach["p"][row]):
            for side, ratio in enumerate([1.0, generators["q_per_p"][row]][: 1 + int(grid.fixed_power_factor[row])]):
                scale[side, row], offset[side, row] = change.factor, ratio * change.added / grid.base_mva
                ends = np.array([lower[row], upper[row]]) * ratio if ratio else np.zeros(2)
                stops.lower[side, row], stops.upper[side, row] = np.sort(ends)
    held = [row for row in rows if not (state.coupling.reach["p"][row] or state.coupling.weight[row])]
    lower[held], upper[held] = -np.inf, np.inf
    return evolve(state, origin=Origin(scale, offset), stops=stops, limits=state.limits | {"p": Range(lower, upper)})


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
        if len(further := energised.further_slack_buses) or coupling.unbacked:
            idle = np.isin(grid.unit_bus, further) | (coupling.sharing & coupling.unbacked)
            slack_buses = energised.slack_buses[~np.isin(energised.slack_buses, further)]
            energised = evolve(energised, slack_buses=slack_buses, slack_units=energised.slack_units & ~idle)
        # In an island where no unit has a share, the reference bus covers everything.
        island = energised.island[grid.unit_bus]
        if (unshared := coupling.sharing & ~among(island, coupling.weight > 0)).any():
            held = np.where(unshared & ~energised.slack_units, 0.0, coupling.reach["p"])
            coupling = evolve(coupling, sharing=coupling.sharing & ~unshared, reach=coupling.reach | {"p": held})
    return energised, coupling
