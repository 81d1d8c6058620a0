"""Lowers a state's ties to shared columns and linear rows, for every formulation."""

import numpy as np

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.formulate.ledger import Ledger, Meaning, Table, Terms
from ccopf_dsl.formulate.member import Member, Modes
from ccopf_dsl.formulate.stack import NONE, Copy


def held(grid: Grid, member: Member, quantity: str) -> Mask:
    """Where the quantity equals its base value exactly, and so shares its column."""
    state, modes = member.state, member.modes
    ties = state.tied
    exact: Mask = (getattr(ties, quantity) == 0) & (member.penalties.ties is None)
    if quantity == "va":
        exact[state.supply.anchors] = True
        exact[state.supply.further_references] = True
    elif quantity == "q":
        exact |= (ties.q == 0) & ~state.supply.regulating
    elif quantity == "vm" and modes is not None:
        exact |= ties.switching & (modes.voltage == 0)
    elif quantity == "p" and modes is not None:
        exact |= ties.sharing & (ties.weight == 0) & (modes.output == 0)
    return exact


def add_ties(ledger: Ledger, grid: Grid, base: Copy, copy: Copy, member: Member) -> None:
    name, price = copy.state.name, member.penalties.ties
    tables: dict[str, Table] = {"p": "units", "q": "units", "vm": "buses", "va": "buses"}
    for quantity, table in tables.items():
        reach, now, before = getattr(copy.state.tied, quantity), getattr(copy, quantity), getattr(base, quantity)
        at = np.flatnonzero(np.isfinite(reach) & (now != before))
        meaning: Meaning = (name, f"tie_{quantity}", table, at)
        if quantity == "va":
            excess = ledger.excess(len(at), price)
            ledger.add("angles", now[at], before[at], -reach[at], reach[at], excess, meaning=meaning)
        else:
            ledger.differences(now[at], before[at], -reach[at], reach[at], meaning, price)
    if member.modes is not None:
        _switching(ledger, grid, base, copy, member.modes)
        _sharing(ledger, grid, base, copy, member.modes)


def _switching(ledger: Ledger, grid: Grid, base: Copy, copy: Copy, modes: Modes) -> None:
    """A bus holds its voltage within its reactive limits, or sits at one and drifts the matching way."""
    state = copy.state
    units = np.flatnonzero(state.supply.regulating & state.tied.switching[grid.unit_bus] & (copy.q != base.q))
    _confine(ledger, copy.q[units], grid.q_min[units], grid.q_max[units], modes.voltage[grid.unit_bus[units]])
    at = np.flatnonzero(state.tied.switching & (modes.voltage != 0))
    ledger.differences(base.vm[at], copy.vm[at], *_one_sided(modes.voltage[at]), (state.name, "tie_vm", "buses", at))


def _sharing(ledger: Ledger, grid: Grid, base: Copy, copy: Copy, modes: Modes) -> None:
    """A unit gives its base output + weight × its island's imbalance, or has stopped short of that."""
    state, weight = copy.state, copy.state.tied.weight
    at = np.flatnonzero((weight > 0) & (abs(modes.output) < 2))
    mode, each = modes.output[at], np.arange(len(at))
    island = np.unique(state.supply.island[grid.unit_bus[at]], return_inverse=True)[1]
    moved = (ledger.start[copy.p[at]] - ledger.start[base.p[at]]) * (mode == 0)
    imbalance = ledger.columns(
        np.bincount(island, moved) / np.maximum(np.bincount(island, weight[at] * (mode == 0)), 1e-9)
    )
    terms: Terms = [(each, base.p[at], 1.0), (each, imbalance[island], weight[at]), (each, copy.p[at], -1.0)]
    ledger.rows(terms, *_one_sided(mode), (state.name, "tie_p", "units", at))
    own = at[copy.p[at] != base.p[at]]
    _confine(ledger, copy.p[own], grid.p_min[own], grid.p_max[own], modes.output[own])

    # Once every share is used up, the reference bus goes on from where its own share ended.
    rest = np.flatnonzero(state.tied.sharing & (abs(modes.output) == 2))
    mode, shares = modes.output[rest], weight[rest] > 0
    edge = np.where(shares, np.where(mode > 0, grid.p_max[rest], grid.p_min[rest]), 0.0)
    lower, upper = _one_sided(mode)
    before = np.where(shares, NONE, base.p[rest])
    ledger.differences(copy.p[rest], before, lower + edge, upper + edge, (state.name, "tie_p", "units", rest))


def _one_sided(mode: Ints) -> tuple[Floats, Floats]:
    """The range of a difference that is 0 in mode 0, and otherwise has the mode's sign."""
    return np.where(mode < 0, -np.inf, 0.0), np.where(mode > 0, np.inf, 0.0)


def _confine(ledger: Ledger, columns: Ints, lower: Floats, upper: Floats, mode: Ints) -> None:
    ledger.lower[columns] = np.where(mode > 0, upper, lower)
    ledger.upper[columns] = np.where(mode < 0, lower, upper)
