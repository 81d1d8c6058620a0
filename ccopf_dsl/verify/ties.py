"""A post-outage state against each tie that its rule states."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from ccopf_dsl.describe.ties import Aftermath, Coupling, Hold, HoldUntilLimit, Share, Tie, ties_of
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.gauge import Gauge
from ccopf_dsl.verify.islands import Energised
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.violation import Violation

_HELD = {"p": ("units", "MW"), "q": ("units", "MVAr"), "vm": ("buses", "p.u."), "va": ("buses", "degrees")}


def stated_ties(circuit: Circuit, state: Energised, rule: Coupling) -> list[Tie]:
    """The rule's ties, with one `Hold` for each quantity: the tightest."""
    regulated = np.bincount(circuit.unit_bus, state.regulating, len(state.live)) > 0
    generators, ends = state.running & circuit.is_generator, state.running & ~circuit.is_generator
    roles = state.balancing.copy(), state.live.copy(), regulated, state.regulating.copy()
    ties = [tie for tie in ties_of(rule, Aftermath(circuit.study.network, generators, ends, *roles)) if tie.where.any()]
    merged: list[Tie] = [tie for tie in ties if not isinstance(tie, Hold)]
    for quantity in dict.fromkeys(tie.quantity for tie in ties if isinstance(tie, Hold)):
        reach = np.array([tie.within for tie in ties if isinstance(tie, Hold) and tie.quantity == quantity]).min(axis=0)
        merged.append(Hold(quantity, np.isfinite(reach), reach))
    return merged


@frozen
class TieCheck:
    circuit: Circuit
    gauge: Gauge
    state: Energised
    before: Operating
    now: Operating

    def violations(self, ties: list[Tie]) -> Iterator[Violation]:
        for tie in ties:
            if isinstance(tie, Hold):
                table, unit = _HELD[tie.quantity]
                moved = getattr(self.now, tie.quantity) - getattr(self.before, tie.quantity)
                yield from self.gauge.within("coupling", table, tie.where, moved, tie.within, unit)
            else:
                yield from self._shared(tie) if isinstance(tie, Share) else self._switched(tie)
        if not any(isinstance(tie, Share) for tie in ties):
            yield from self._references()

    def _references(self) -> Iterator[Violation]:
        """The references of an island keep their angles to each other."""
        buses = np.flatnonzero(self.state.slack)
        if len(buses) > 1:
            _, first, which = np.unique(self.state.island[buses], return_index=True, return_inverse=True)
            turned = self.now.va - self.before.va
            turned[buses] -= turned[buses[first[which]]]
            yield from self.gauge.within("coupling", "buses", self.state.slack, turned, 0.0, "degrees")

    def _shared(self, tie: Share) -> Iterator[Violation]:
        """Some one imbalance per island must explain every sharing unit's output."""
        circuit, island, allowed = self.circuit, self.state.island[self.circuit.unit_bus], self.gauge.allowed("MW")
        for one in np.unique(island[tie.where]):
            units = tie.where & (island == one)
            before, now, weight = self.before.p[units], self.now.p[units], tie.weights[units]
            weight = weight / (weight.sum() or 1.0)
            lowest, highest = np.minimum(circuit.p_min[units], before), np.maximum(circuit.p_max[units], before)
            low, high = -45.0, 45.0
            for _ in range(64):
                middle = (low + high) / 2
                due = np.clip(before + weight * np.sinh(middle), lowest, highest)
                low, high = (middle, high) if due.sum() < now.sum() else (low, middle)
            off, rest = np.zeros(len(units)), now.sum() - due.sum()
            # What no unit has room for is the reference bus's to cover.
            # With no share in the island, its units divide that as they please, as under balance="reference".
            helping = ((abs(rest) > allowed) & ((now - due) * rest > 0)) | (not weight.any())
            covering = self.state.balancing[units] & helping
            off[units] = np.where(covering, 0.0, now - due)
            yield from self.gauge.within("coupling", "units", units, off, 0.0, "MW")

    def _switched(self, tie: HoldUntilLimit) -> Iterator[Violation]:
        """A voltage may sag only at the bus's Qmax, and rise only at its Qmin."""
        circuit, moved = self.circuit, self.now.vm - self.before.vm
        room = np.where(moved[circuit.unit_bus] < 0, circuit.q_max - self.now.q, self.now.q - circuit.q_min)
        left = np.bincount(circuit.unit_bus, np.where(self.state.regulating, np.maximum(room, 0), 0), len(moved))
        holding = tie.where & (left > self.gauge.allowed("MVAr"))
        yield from self.gauge.within("coupling", "buses", holding, moved, 0.0, "p.u.")
