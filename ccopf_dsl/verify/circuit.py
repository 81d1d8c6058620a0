"""The AC equations once more, from the circuit itself: an ideal transformer, a series impedance, two shunts.

kernels/check.c has the loop over branches. Nothing here or there comes from a formulation or from the power flow, so a
mistake in those cannot hide itself.
"""

from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from math import isfinite
from typing import NamedTuple

import numpy as np
from attrs import astuple, evolve, frozen

from ccopf_dsl.arrays import Complexes, Floats, Mask
from ccopf_dsl.describe.changes import ShuntChange
from ccopf_dsl.describe.demand import changed_loads, load_parts
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import consumption
from ccopf_dsl.describe.nodes import Emergency
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ratings import named_ratings
from ccopf_dsl.describe.regulation import Routes
from ccopf_dsl.describe.values import Id
from ccopf_dsl.kernels import Struct, call
from ccopf_dsl.verify.operating import Operating, Stack

_BRANCH_FIELDS = ("r", "x", "b", "tap", "shift", "g_from", "b_from", "g_to", "b_to")
_BUS_FIELDS = ("p_load", "q_load", "g_shunt", "b_shunt")


@frozen(eq=False)
class Flows:
    """What a state's voltages imply, in MVA and degrees. A branch that is open carries 0.

    For several states, each array has a row for each, but `circuit_shares` may have one for all.
    """

    s_from: Complexes
    s_to: Complexes
    loading: Floats
    """At the worse end, the quantity that ratings bound: apparent power, or current as MVA at 1 p.u."""
    angle: Floats
    mismatch: Complexes
    """Power that each bus draws beyond what its units inject."""
    circuit_shares: Floats
    """The share of each branch's parallel circuits that is left, and so of its rating."""

    @classmethod
    def joined(cls, parts: Sequence["Flows"]) -> "Flows":
        if len(parts) == 1:
            return parts[0]
        whole = [evolve(one, circuit_shares=np.broadcast_to(one.circuit_shares, one.angle.shape)) for one in parts]
        return cls(*map(np.concatenate, zip(*(astuple(one, recurse=False) for one in whole), strict=True)))


class Injection(NamedTuple):
    """A device in one state: the voltage of its bus, and the MW and MVAr that it injects."""

    name: str
    bus: Id
    running: bool
    vm: float
    p: float
    q: float


class Circuit:
    """A study's network and limits, as its file gives them."""

    def __init__(self, study: Description) -> None:
        self.study, self.tables = study, study.network.tables
        buses, branches, generators, lines = self.tables
        self.f, self.t = branches.linked("from_bus", buses), branches.linked("to_bus", buses)
        self.unit_bus = buses.rows([*generators.values("bus"), *lines.values("from_bus"), *lines.values("to_bus")])
        self.sending = len(generators) + np.arange(len(lines))
        self.receiving = self.sending + len(lines)
        self.is_generator = np.arange(len(self.unit_bus)) < len(generators)
        self.routes = Routes(study.network)
        self.q_share = np.r_[generators["q_share"], np.ones(2 * len(lines))]
        unbounded = np.full(len(lines), np.inf)
        self.p_min = np.concatenate([generators["p_min"], -lines["p_max"], -unbounded])
        self.p_max = np.concatenate([generators["p_max"], -lines["p_min"], unbounded])
        self.q_min = np.concatenate([generators["q_min"], lines["q_from_min"], lines["q_to_min"]])
        self.q_max = np.concatenate([generators["q_max"], lines["q_from_max"], lines["q_to_max"]])

        self.controlled, self.consumption = study.controlled(), consumption(study.network)
        self.limits_current, self._current_scale = study.limits_current(), study.current_scale()
        self._circuit_shares: Floats = np.ones(len(branches))
        self._fields = {name: branches[name] for name in _BRANCH_FIELDS} | {name: buses[name] for name in _BUS_FIELDS}
        self._as_given = _admittances(self._fields, study.network.base_mva)
        self._outage: Outage | None = None
        self._loads, self._embedded = load_parts(study.network.buses)
        self._depends_on_voltage = bool(self._loads[:, 1:].any() or self._embedded[:, 1:].any())

    def changes(self, outage: Outage, *, loads: bool = True) -> Hashable:
        """What it does to the circuit, or to the `loads`, besides opening branches and stopping units; or None."""
        stopped = outage.generators if self.study.devices and self.study.stops_device(outage) else ()
        changes = outage.changes and tuple(one for one in outage.changes if loads or isinstance(one, ShuntChange))
        events = changes, outage.closes, outage.circuits, stopped
        return events if any(events) else None

    def under(self, outage: Outage | None) -> "Circuit":
        """With the loads, shunts, devices and parallel circuits that an outage leaves."""
        if outage is None or not self.changes(outage):
            return self
        other = copy(self)
        other._outage, changed = outage, changed_loads(self.tables.buses, outage.changes)
        other._loads, other._embedded, rows = self._loads.copy(), self._embedded.copy(), list(changed)
        other._loads[rows], other._embedded[rows] = load_parts(changed.values())
        other.consumption, left = self.consumption.copy(), other._loads[rows].real.sum(axis=1)
        other.consumption[rows] = np.where(left > 1e-9, left, 0.0)
        if outage.circuits:
            parallel = self.tables.branches["parallel"]
            lost = np.bincount(self.tables.branches.rows(outage.circuits), minlength=len(parallel))
            other._circuit_shares = (parallel - lost) / parallel
        return other

    def served_share(self, at: Operating) -> Floats:
        """The share of each bus's loads that is not shed."""
        if not len(at.shed):
            return np.ones(len(self.consumption))
        return 1 - np.divide(at.shed, self.consumption, out=np.zeros(len(at.shed)), where=self.consumption > 0)

    def served(self, at: Operating, vm: Floats | None = None) -> Complexes:
        """The MVA that each bus's loads draw, net of embedded generation: at its own voltage, or else at `vm`."""
        vm = at.vm if vm is None else vm
        power, current, impedance = (self._loads * self.served_share(at)[:, None] + self._embedded).T
        drawn: Complexes = power + current * vm + impedance * vm**2
        return drawn

    def injections(self, at: Operating) -> Iterator[Injection]:
        """What each device does, by its own clause."""
        network, stopped = self.study.network, self._outage.generators if self._outage else ()
        for device in self.study.devices:
            vm, unit = float(at.vm[self.tables.buses.position[device.bus]]), device.generator
            running = isfinite(vm) and (unit is None or (network.generator(unit).in_service and unit not in stopped))
            mva = complex(device.injection(network, vm)) if running else 0j
            yield Injection(device.name, device.bus, bool(running), vm, mva.real, mva.imag)

    def fields(self, at: Operating) -> dict[str, Floats]:
        """The circuit's figures at these settings of its controls. For the loads, see `served`."""
        if not self.controlled and self._outage is None:
            return self._fields
        fields = {name: values.copy() for name, values in self._fields.items()}
        for one in self.controlled:
            one.control.apply(fields, one.rows, at.controls.get(one.control.name, one.given))
        if self._outage is not None:
            self._change(fields, self._outage, at)
        return fields

    def _change(self, fields: dict[str, Floats], outage: Outage, at: Operating) -> None:
        buses, branches = self.tables.buses, self.tables.branches
        for change in (one for one in outage.changes if isinstance(one, ShuntChange)):
            row = buses.position[change.bus]
            for name, added in (("g_shunt", change.g), ("b_shunt", change.b)):
                fields[name][row] = fields[name][row] * change.factor + added
        for row in branches.rows(outage.closes):
            ends = [self.f[row], self.t[row]]
            if (idle := branches.elements[row].idle_shunts) and np.isfinite(at.vm[ends]).all():
                fields["g_shunt"][ends] -= idle[::2]
                fields["b_shunt"][ends] -= idle[1::2]

    def ratings(self, emergency: Emergency | None) -> Floats:
        """In MVA. With no `emergency`, they are the base state's."""
        branches = self.tables.branches
        if emergency is None:
            return branches["rating"]
        if isinstance(emergency.rating, str):
            named = named_ratings(branches, emergency.rating)
            general = np.where(np.isnan(named), branches["rating"], named)
        else:
            general = branches["rating"] * emergency.rating
        return np.where(np.isnan(branches["emergency_rating"]), general, branches["emergency_rating"])

    def voltage_limits(self, emergency: Emergency | None) -> tuple[Floats, Floats]:
        buses, band = self.tables.buses, emergency.voltage if emergency else 0.0
        low, high = np.maximum(buses["vm_min"] - band, 0), buses["vm_max"] + band
        if emergency is None:
            return low, high
        own_low, own_high = buses["emergency_vm_min"], buses["emergency_vm_max"]
        return np.where(np.isnan(own_low), low, own_low), np.where(np.isnan(own_high), high, own_high)

    def flows(self, at: Operating, live: Mask, closed: Mask) -> Flows:
        flows = self.flows_of(Stack.of([at]), live[None], closed[None])
        return Flows(*(values[0] for values in astuple(flows, recurse=False)))

    def flows_of(
        self, at: Stack, live: Mask, closed: Mask, *, ends: bool = True, load: Complexes | None = None
    ) -> Flows:
        """For points that have the same settings. `closed` has a row for each, and `live` may have one for all.

        Without `ends`, the flows into the branches are left empty. `load` replaces what is `served` in each state.
        """
        first, (count, size), mva = at.point(0), at.vm.shape, self.study.network.base_mva
        given = self.fields(first)
        ratio, series, shunt_from, shunt_to = _admittances(given, mva) if self.controlled else self._as_given
        if load is None and (self._depends_on_voltage or self._outage is not None or len(first.shed)):
            load = self.served(first, at.vm if self._depends_on_voltage else np.ones((1, size)))
        load = (given["p_load"] + 1j * given["q_load"])[None] if load is None else load
        s_from, s_to = np.empty((2, count * ends, len(self.f)), complex)
        (loading, angle), mismatch = np.empty((2, *closed.shape)), np.empty(at.vm.shape, complex)
        states = Struct(
            "CircuitStates",
            **{"count": count, "buses": size, "branches": len(self.f), "units": len(self.unit_bus)},
            **{"live": live, "live_rows": len(live), "load": load, "load_rows": len(load), "flow_rows": len(s_from)},
            **{"from_bus": self.f, "to_bus": self.t, "unit_bus": self.unit_bus, "closed": closed},
            **{"inverse_ratio": ratio, "series": series, "shunt_from": shunt_from, "shunt_to": shunt_to},
            **{"share": self._circuit_shares, "scale": self._current_scale, "by_current": self.limits_current},
            **{
                "g_shunt": given["g_shunt"],
                "b_shunt": given["b_shunt"],
                "vm": at.vm,
                "va": at.va,
                "p": at.p,
                "q": at.q,
            },
            **{"s_from": s_from, "s_to": s_to, "loading": loading, "angle": angle, "mismatch": mismatch},
            wraps=(wrapped := np.empty(count, bool)),
            voltage=np.empty(size, complex),
            sines=np.empty(2 * size),
        )
        call("check_circuit", states)
        for row in range(count) if self.study.devices else ():
            for one in self.injections(at.point(row)):
                mismatch[row, self.tables.buses.position[one.bus]] -= complex(one.p, one.q)
        if wrapped.any():
            angle[wrapped] -= 360 * np.round((angle[wrapped] + np.angle(ratio, deg=True)) / 360)
        return Flows(s_from, s_to, loading, angle, mismatch, self._circuit_shares[None])


def _admittances(given: dict[str, Floats], mva: float) -> tuple[Complexes, ...]:
    """One over each branch's turns ratio; then its series admittance and two shunts, in MVA at 1 p.u."""
    shunts = (mva * (given[f"g_{end}"] + 1j * (given[f"b_{end}"] + given["b"] / 2)) for end in ("from", "to"))
    impedance = given["r"] + 1j * given["x"]
    series = np.divide(mva, impedance, out=np.zeros(len(impedance), complex), where=impedance != 0)
    return np.exp(-1j * np.radians(given["shift"])) / given["tap"], series, *shunts
