"""The base state and one state per contingency: what is connected, who balances, what is tied."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Ints, Mask
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ties import Aftermath, Coupling
from ccopf_dsl.expand.grid import Bounds, Grid
from ccopf_dsl.expand.supply import Roles, Supply
from ccopf_dsl.expand.ties import Ties, merge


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
    topology, supply = grid.topology, Roles(grid).base
    return State("base", None, np.zeros(0, int), supply, None, grid.normal, topology.closed & supply.live[topology.f])


def outage_states(grid: Grid, base: State) -> Iterator[State]:
    study, topology, roles = grid.study, grid.topology, Roles(grid)
    tables = study.network.tables
    bridges = topology.bridges() if study.contingencies else topology.closed
    known: dict[tuple[int, bytes], tuple[Supply, Ties]] = {}
    for outage in study.contingencies:
        opened, stopped = tables.branches.rows(outage.branches), tables.generators.rows(outage.generators)
        opened, rule, available = opened[base.base_closed[opened]], study.rule(outage), base.supply.running.copy()
        available[stopped] = False
        piece = base.supply.island
        if len(opened) > 1 or bridges[opened].any():
            closed = topology.closed.copy()
            closed[opened] = False
            piece = topology.islands(closed)
        if piece is base.supply.island or piece.max() == base.supply.island.max():
            key = id(rule), stopped.tobytes()
            if key not in known:
                known[key] = _tied(grid, roles.supply(base.supply.island, base.supply.live, available), rule)
            yield State(outage.label, outage, opened, *known[key], grid.emergency, base.base_closed)
            continue
        dead = roles.cut_off(piece, available)
        if roles.is_blackout(dead):
            supply = evolve(roles.supply(piece, base.supply.live, available), sourceless=dead)
        else:
            supply = roles.supply(piece, base.supply.live & ~dead, available)
            opened = np.union1d(opened, np.flatnonzero(base.base_closed & dead[topology.f]))
        skipped = bool(dead.any()) and study.islands == "skip"
        yield State(outage.label, outage, opened, *_tied(grid, supply, rule), grid.emergency, base.base_closed, skipped)


def ties_under(grid: Grid, supply: Supply, rule: Coupling) -> Ties:
    generators = supply.running & grid.is_generator
    masks = generators, supply.running & ~generators, supply.balancing, supply.live, supply.regulated, supply.regulating
    # A rule gets copies, so that it cannot change the state.
    return merge(rule, Aftermath(grid.study.network, *(mask.copy() for mask in masks)), grid)


def _tied(grid: Grid, supply: Supply, rule: Coupling) -> tuple[Supply, Ties]:
    ties = ties_under(grid, supply, rule)
    if ties.sharing.any():
        # A shared imbalance is one unknown per island, which can fix only one angle there.
        further = supply.further_references
        supply = evolve(
            supply,
            references=supply.references[~np.isin(supply.references, further)],
            balancing=supply.balancing & ~np.isin(grid.unit_bus, further),
        )
        # In an island where no unit has a share, the reference bus covers everything.
        island = supply.island[grid.unit_bus]
        unshared = ties.sharing & ~np.isin(island, island[ties.weight > 0])
        ties = evolve(ties, sharing=ties.sharing & ~unshared, p=np.where(unshared & ~supply.balancing, 0.0, ties.p))
    return supply, ties
