"""Post-outage states against each tie that their rule states."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, HoldUntilLimit, Share, Tie, ties_of
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.gauge import Found, Gauge
from ccopf_dsl.verify.islands import Energised
from ccopf_dsl.verify.operating import Operating, Stack, in_rows
from ccopf_dsl.verify.rules import as_defined
from ccopf_dsl.verify.shortfall import level

_HELD = {"p": ("units", "MW"), "q": ("units", "MVAr"), "vm": ("buses", "p.u."), "va": ("buses", "degrees")}


def held_buses(circuit: Circuit, state: Energised) -> Ints:
    """The bus that each unit regulates: the one that it aims at, if its bus's units agree; or its own."""
    own, named = circuit.unit_bus, state.aims
    if (own == named).all():
        return own
    at, size = state.regulating, len(state.live)
    lowest, highest = np.full(size, size), np.full(size, -1)
    np.minimum.at(lowest, own[at], named[at])
    np.maximum.at(highest, own[at], named[at])
    return np.where((lowest == highest)[own], named, own)


def stated_ties(circuit: Circuit, state: Energised, rule: Coupling, areas: frozenset[int]) -> list[Tie]:
    """The rule's ties, with one `Hold` for each quantity: the tightest."""
    regulated = np.bincount(held_buses(circuit, state), state.regulating, len(state.live)) > 0
    generators, ends = state.running & circuit.is_generator, state.running & ~circuit.is_generator
    roles = state.balancing.copy(), state.live.copy(), regulated, state.regulating.copy()
    after = Aftermath(circuit.study.network, generators, ends, *roles, areas=areas)
    ties = [tie for tie in ties_of(as_defined(rule), after) if tie.where.any()]
    merged: list[Tie] = [tie for tie in ties if not isinstance(tie, Hold)]
    for quantity in dict.fromkeys(tie.quantity for tie in ties if isinstance(tie, Hold)):
        reach = np.array([tie.within for tie in ties if isinstance(tie, Hold) and tie.quantity == quantity]).min(axis=0)
        merged.append(Hold(quantity, np.isfinite(reach), reach))
    return merged


def ties_in_rows(each: Sequence[list[Tie]]) -> Iterator[Tie]:
    """The ties of several states, whose lists differ in their arrays alone, with a row of those for each state."""
    for alike in zip(*each, strict=True):
        names = [name for name in ("where", "within", "weights") if hasattr(alike[0], name)]
        yield evolve(alike[0], **{name: in_rows([getattr(tie, name) for tie in alike]) for name in names})


@frozen
class TieCheck:
    """Of states with one parent, which is at the point `before`. Arrays have a row for each state, or one for all."""

    circuit: Circuit
    gauge: Gauge
    state: Energised
    before: Operating
    now: Stack

    def violations(self, ties: Iterable[Tie], held: Ints) -> Found:
        """`held` are the states' `held_buses`."""
        for tie in ties:
            if isinstance(tie, Hold):
                at = np.flatnonzero(tie.where.any(axis=0))
                yield from self._held(tie.quantity, at, tie.where.take(at, axis=1), np.take(tie.within, at, axis=1))
            else:
                yield from self._shared(tie) if isinstance(tie, Share) else self._switched(tie, held)

    def _held(self, quantity: str, at: Ints, where: Mask, reach: Floats | float) -> Found:
        """Ties hold few of the buses, so `where` and `reach` have columns only for the elements `at`."""
        (table, unit), now, before = _HELD[quantity], getattr(self.now, quantity), getattr(self.before, quantity)
        for found in self.gauge.within("coupling", table, where, now.take(at, axis=1) - before[at], reach, unit):
            yield found._replace(position=at[found.position])

    def _shared(self, tie: Share) -> Found:
        """In each island, a single imbalance must explain the output of every unit that shares."""
        circuit, before, now, allowed = self.circuit, self.before.p, self.now.p, self.gauge.allowed("MW")
        island, where = np.broadcast_arrays(self.state.island.take(circuit.unit_bus, axis=1), tie.where)
        lowest, highest = np.minimum(circuit.p_min, before), np.maximum(circuit.p_max, before)
        for one in np.bincount(island[where]).nonzero()[0]:
            units = where & (island == one)
            weight, moved = tie.weights * units, np.where(units, now - before, 0.0)
            total = moved.sum(axis=1)
            rise, fall = level(total, weight, highest - before), level(-total, weight, before - lowest)
            off = np.where(units, now - np.clip(before + weight * (rise - fall)[:, None], lowest, highest), 0.0)
            # The reference bus covers what no unit has room for, unless that is a mismatch at a price. If no unit of
            # the island has a share, those of the reference bus divide it freely, as under balance="reference".
            rest = off.sum(axis=1, keepdims=True)
            helping = ((abs(rest) > allowed) & (off * rest > 0)) | ~weight.any(axis=1, keepdims=True)
            covering = self.state.balancing & helping & (not (tie.alone and circuit.study.prices_balance))
            yield from self.gauge.within("coupling", "units", units & ~covering, off, 0.0, "MW")

    def _switched(self, tie: HoldUntilLimit, held: Ints) -> Found:
        """A voltage may sag only at the Qmax of all the units that regulate it, and rise only at their Qmin."""
        circuit, q, at = self.circuit, self.now.q, np.bincount(held.ravel()).nonzero()[0]
        sags = np.take_along_axis(self.now.vm, held, 1) < self.before.vm[held]
        room = np.where(sags, circuit.q_max - q, q - circuit.q_min)
        left = _summed(at.searchsorted(held), np.where(self.state.regulating, np.maximum(room, 0), 0), len(at))
        yield from self._held("vm", at, tie.where.take(at, axis=1) & (left > self.gauge.allowed("MVAr")), 0.0)


@frozen
class GroupCheck:
    """What ties one bus to another: a plant to those that regulate with it, and a reference to the others.

    Its states have the same `state` and the same ties.
    """

    circuit: Circuit
    gauge: Gauge
    state: Energised
    before: Operating
    now: Stack

    @staticmethod
    def applies(circuit: Circuit, state: Energised) -> bool:
        return bool(np.count_nonzero(state.slack) > 1 or (state.aims != circuit.unit_bus).any())

    def violations(self, ties: list[Tie]) -> Found:
        if not any(isinstance(tie, Share) for tie in ties):
            yield from self._references()
        if (self.state.aims != self.circuit.unit_bus).any():
            yield from self._reactive_shares(ties)

    def _reactive_shares(self, ties: list[Tie]) -> Found:
        """Buses whose units hold one voltage change their reactive output by their shares, unless a limit stops one."""
        circuit, units, size = self.circuit, np.flatnonzero(self.state.regulating), len(self.state.live)
        exact, switching = np.zeros((2, size), bool)
        for tie in ties:
            if isinstance(tie, Hold) and tie.quantity == "vm":
                exact |= tie.where & (tie.within == 0)
            elif isinstance(tie, HoldUntilLimit):
                switching |= tie.where
        _, first, plant = np.unique(circuit.unit_bus[units], return_index=True, return_inverse=True)
        held, share = held_buses(circuit, self.state)[units[first]], np.zeros(len(first))
        np.maximum.at(share, plant, circuit.q_share[units])
        before, low, high = (np.bincount(plant, of[units]) for of in (self.before.q, circuit.q_min, circuit.q_max))
        now, group = _summed(plant, self.now.q[:, units], len(first)), np.unique(held, return_inverse=True)[1]
        low, high = np.where(exact[held], -np.inf, low), np.where(exact[held], np.inf, high)
        free = np.minimum(now - low, high - now) > self.gauge.allowed("MVAr")
        moved, shares = (_summed(group, values * free, len(first))[:, group] for values in (now - before, share))
        where, off = np.zeros(self.now.q.shape, bool), np.zeros(self.now.q.shape)
        where[:, units[first]] = (exact | switching)[held] & (shares > 0) & (np.bincount(group) > 1)[group]
        off[:, units[first]] = now - np.clip(before + share * moved / np.where(shares > 0, shares, 1), low, high)
        yield from self.gauge.within("coupling", "units", where, off, 0.0, "MVAr")

    def _references(self) -> Found:
        """The references of an island keep their angles to each other."""
        buses = np.flatnonzero(self.state.slack)
        if len(buses) > 1:
            _, first, which = np.unique(self.state.island[buses], return_index=True, return_inverse=True)
            turned = self.now.va - self.before.va
            turned[:, buses] -= turned[:, buses[first[which]]]
            yield from self.gauge.within("coupling", "buses", self.state.slack, turned, 0.0, "degrees")


def _summed(group: Ints, values: Floats, size: int) -> Floats:
    """In each row, the sum of the values in each of `size` groups."""
    places = group + size * np.arange(len(values))[:, None]
    return np.bincount(places.ravel(), values.ravel(), size * len(values)).reshape(len(values), size)
