"""The AC equations once more, from the circuit itself: an ideal transformer, a series impedance, two shunts.

Nothing here comes from a formulation, so a mistake in one cannot hide itself.
"""

import numpy as np
from attrs import frozen

from ccopf_dsl.arrays import Complexes, Floats, Mask
from ccopf_dsl.describe.description import Description
from ccopf_dsl.verify.operating import Operating


@frozen(eq=False)
class Flows:
    """What a state's voltages imply, in MVA and degrees. A branch that is open carries 0."""

    s_from: Complexes
    s_to: Complexes
    loading: Floats
    """At the worse end, the quantity that ratings bound: apparent power, or current as MVA at 1 p.u."""
    angle: Floats
    mismatch: Complexes
    """Power that each bus draws beyond what its units inject."""


class Circuit:
    """A study's network and limits, as its file gives them."""

    def __init__(self, study: Description) -> None:
        self.study, self.tables = study, study.network.tables
        buses, branches, generators, lines = self.tables
        self.f, self.t = buses.rows(branches.values("from_bus")), buses.rows(branches.values("to_bus"))
        self.unit_bus = buses.rows([*generators.values("bus"), *lines.values("from_bus"), *lines.values("to_bus")])
        self.sending = len(generators) + np.arange(len(lines))
        self.receiving = self.sending + len(lines)
        self.is_generator = np.arange(len(self.unit_bus)) < len(generators)
        unbounded = np.full(len(lines), np.inf)
        self.p_min = np.concatenate([generators["p_min"], -lines["p_max"], -unbounded])
        self.p_max = np.concatenate([generators["p_max"], -lines["p_min"], unbounded])
        self.q_min = np.concatenate([generators["q_min"], lines["q_from_min"], lines["q_to_min"]])
        self.q_max = np.concatenate([generators["q_max"], lines["q_from_max"], lines["q_to_max"]])

        self._turns = branches["tap"] * np.exp(1j * np.radians(branches["shift"]))
        self._impedance = branches["r"] + 1j * branches["x"]
        self._shunt_from = branches["g_from"] + 1j * (branches["b_from"] + branches["b"] / 2)
        self._shunt_to = branches["g_to"] + 1j * (branches["b_to"] + branches["b"] / 2)

    def ratings(self, *, after: bool) -> Floats:
        """In MVA, before or `after` an outage."""
        branches, emergency = self.tables.branches, self.study.emergency_rating
        if not after:
            return branches["rating"]
        if not isinstance(emergency, str):
            return branches["rating"] * emergency
        own = branches["rating_b" if emergency == "B" else "rating_c"]
        return np.where(np.isinf(own), branches["rating"], own)

    def voltage_limits(self, *, after: bool) -> tuple[Floats, Floats]:
        buses, band = self.tables.buses, self.study.emergency_voltage * after
        return np.maximum(buses["vm_min"] - band, 0), buses["vm_max"] + band

    def flows(self, at: Operating, live: Mask, closed: Mask) -> Flows:
        buses, f, t, mva = self.tables.buses, self.f, self.t, self.study.network.base_mva
        vm, va = np.where(live, at.vm, 1.0), np.radians(np.where(live, at.va, 0.0))
        voltage = vm * np.cos(va) + 1j * (vm * np.sin(va))
        inner, outer = voltage[f] / self._turns, voltage[t]
        series = np.divide(inner - outer, self._impedance, out=np.zeros(len(f), complex), where=closed)
        s_from = (mva * closed) * inner * np.conj(series + self._shunt_from * inner)
        s_to = (mva * closed) * outer * np.conj(self._shunt_to * outer - series)

        mismatch = buses["p_load"] + buses["g_shunt"] * vm**2 + 1j * (buses["q_load"] - buses["b_shunt"] * vm**2)
        np.add.at(mismatch, f, s_from)
        np.add.at(mismatch, t, s_to)
        np.subtract.at(mismatch, self.unit_bus, at.p + 1j * at.q)

        if self.study.flow_limit == "current":
            loading = np.maximum(abs(s_from) / abs(vm[f]), abs(s_to) / abs(vm[t]))
        else:
            loading = np.maximum(abs(s_from), abs(s_to))
        angle = va[f] - va[t]
        if (abs(angle) > np.pi).any():
            angle -= 2 * np.pi * np.round((angle - np.angle(self._turns)) / (2 * np.pi))
        return Flows(s_from, s_to, loading, np.degrees(angle), mismatch * live)
