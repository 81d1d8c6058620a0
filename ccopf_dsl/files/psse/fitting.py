"""Elements recast so that .raw records can hold them, with the same power flow."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import chain, count, product
from math import inf, sqrt
from string import ascii_uppercase, digits
from typing import Any

from attrs import evolve

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.matpower.columns import REF
from ccopf_dsl.files.matpower.tables import bus_types
from ccopf_dsl.files.remarks import Remarks

UNLIMITED = 9999.0
_LEAST_X = 1e-9
"""The format allows no reactance of 0."""
_SHUNTS = ("b", "g_from", "b_from", "g_to", "b_to")


class Labels:
    """Identifiers of one or two characters, each used once in its place."""

    def __init__(self) -> None:
        self.taken: set[tuple[Hashable, str]] = set()
        self._spare: dict[Hashable, Iterator[object]] = defaultdict(
            lambda: chain(range(1, 100), map("".join, product(ascii_uppercase, digits + ascii_uppercase)), count(100))
        )

    def free(self, place: Hashable, wish: object = "") -> str:
        label = str(wish) if re.fullmatch("[A-Za-z0-9]{1,2}", str(wish)) else ""
        while not label or (place, label.upper()) in self.taken:
            label = str(next(self._spare[place]))
        self.taken.add((place, label.upper()))
        return label


class Fitting:
    """`network` is what the file should read back as. The first `held` elements of each table are in it already."""

    def __init__(self, given: Network, held: Sequence[int]) -> None:
        self._given, self.held, self.labels, self.remarks = given, held, Labels(), Remarks()
        self.shunts: dict[Id, complex] = defaultdict(complex)
        """By bus: the MW + j MVAr of shunts that stand for parts of transformers and loads."""
        buses, branches, units, lines = (table.elements[:n] for table, n in zip(given.tables, held, strict=True))
        self.labels.taken |= {(frozenset((one.from_bus, one.to_bus)), one.circuit.upper()) for one in branches}
        self.labels.taken |= {(("unit", one.bus), one.unit.upper()) for one in units}
        self.labels.taken |= {(("shunt", part.bus), part.id.upper()) for part in given.inventory.parts if buses}
        self._live = {bus.id for bus in given.buses if bus.in_service}
        branches = [*branches, *(one for branch in given.branches[len(branches) :] for one in self._circuits(branch))]
        ends = [end for line in given.dc_lines[len(lines) :] for end in self._converters(line)]
        network = given.replace(branches=branches, generators=[*given.generators, *ends], dc_lines=lines)
        running = {unit.bus for unit in network.generators if unit.in_service}
        new = [evolve(bus, reference=bus.reference and bus.id in running) for bus in given.buses[len(buses) :]]
        network = network.replace(buses=[*buses, *new])
        kinds = zip(network.buses, bus_types(network, Topology.of(network)).tolist(), strict=True)
        self._swings = {bus.id for bus, kind in kinds if kind == REF or bus.reference}
        # PSS/E gives the machines of a bus one set-point. As in a study, the last that holds a voltage counts.
        holding = [unit for unit in network.generators if unit.in_service and unit.holds_voltage]
        self._plants = {unit.bus: unit for unit in holding}
        self._set_points = {_regulated(unit): unit.vm for unit in holding}
        self.network = network.replace(
            buses=[self._shunted(bus) for bus in (*buses, *map(self._bus, new))],
            generators=[*units, *map(self._machine, network.generators[len(units) :])],
        )

    def _bus(self, bus: Bus) -> Bus:
        if bus.reference != (swing := bus.id in self._swings):
            self.remarks.add("islands with no running reference swing at their largest plant", f"bus {bus.id}")
        if any(load.parts[2] for load in bus.loads):
            cause = "constant-impedance load is a fixed shunt, since programs disagree on the sign of YQ"
            self.remarks.add(cause, f"bus {bus.id}")
            self.shunts[bus.id] += sum(load.parts[2] for load in bus.loads).conjugate()
            rest = (evolve(load, p_impedance=0.0, q_impedance=0.0, embedded=False) for load in bus.loads)
            bus = bus.replace(loads=[evolve(load, embedded=load.nominal.real < 0) for load in rest])
        return evolve(bus, reference=swing, vm_min=max(bus.vm_min, 0), vm_max=min(bus.vm_max, UNLIMITED))

    def _shunted(self, bus: Bus) -> Bus:
        if not (more := self.shunts.get(bus.id)):
            return bus
        span = bus.shunt_range and tuple(end + more.imag for end in bus.shunt_range)
        return evolve(bus, g_shunt=bus.g_shunt + more.real, b_shunt=bus.b_shunt + more.imag, shunt_range=span)

    def _circuits(self, branch: Branch) -> Iterator[Branch]:
        place, ends, n = f"branch {branch.id}", frozenset((branch.from_bus, branch.to_bus)), int(branch.parallel)
        if len(ends) == 1:
            self.remarks.add("branches with both ends at one bus are left out", place)
            return
        fields: dict[str, Any] = {"parallel": 1, "in_service": bool(branch.in_service) and ends <= self._live}
        branch = evolve(branch, x=branch.x or _LEAST_X)
        if branch.transformer or branch.tap != 1 or branch.shift or branch.tap_range or branch.shift_range:
            # Its record has one shunt, the magnetising admittance at the from bus.
            far = complex(branch.g_to, branch.b_to + branch.b / 2)
            branch = evolve(branch, transformer=True, b=0.0, b_from=branch.b_from + branch.b / 2, g_to=0.0, b_to=0.0)
            if far and fields["in_service"]:
                self.shunts[branch.to_bus] += far * self._given.base_mva
                self.remarks.add("a transformer's shunt at its to end is a fixed shunt, and stays when it opens", place)
        if n > 1:
            self.remarks.add("each of a branch's parallel circuits has a record of its own", place)
            fields |= {name: getattr(branch, name) / n for name in (*_SHUNTS, "rating", "rating_b", "rating_c")}
            fields |= {"r": branch.r * n, "x": branch.x * n}
        for k in range(n):
            id = f"{branch.id} circuit {k + 1}" if k else branch.id
            yield evolve(branch, id=id, circuit=self.labels.free(ends, branch.circuit), **fields)

    def _converters(self, line: DCLine) -> Iterator[Generator]:
        self.remarks.add("DC lines are a machine at each end, held at the line's power", f"DC line {line.id}")
        on = bool(line.in_service) and {line.from_bus, line.to_bus} <= self._live
        for end, bus, p, vm, low, high in (
            ("from", line.from_bus, -line.p, line.vm_from, line.q_from_min, line.q_from_max),
            ("to", line.to_bus, line.p * (1 - line.loss1) - line.loss0, line.vm_to, line.q_to_min, line.q_to_max),
        ):
            unit = Generator(f"DC line {line.id} {end}", bus, p=p, p_min=p, p_max=p, unit="DC", in_service=on)
            yield evolve(unit, q=min(max(0.0, low), high), q_min=low, q_max=high, vm=vm, holds_voltage=low < high)

    def _machine(self, unit: Generator) -> Generator:
        plant, most = self._plants.get(unit.bus), max(UNLIMITED, 10 * abs(unit.p), 10 * abs(unit.q))
        # Out of service, a unit's limits may be crossed.
        limits = {"p_min": min(unit.p_min, unit.p_max), "p_max": unit.p_max}
        room = sqrt(max(unit.s_max**2 - unit.p**2, 0))
        low, high = (min(max(mvar, -room), room) for mvar in (unit.q_min, unit.q_max))
        limits |= {"q_min": min(low, high), "q_max": high}
        if unit.s_max < inf:
            limits = {name: min(max(mw, -unit.s_max), unit.s_max) for name, mw in limits.items()}
            self.remarks.add(
                "an inverter's MVA is its MBASE, and bounds QT and QB at its output", f"generator {unit.id}"
            )
        fields: dict[str, Any] = {name: {inf: most, -inf: -most}.get(mw, mw) for name, mw in limits.items()}
        if not unit.holds_voltage and (plant or unit.bus not in self._swings):
            if unit.q_min < unit.q_max and unit.q_per_p is None:
                self.remarks.add("machines that hold no voltage have QT and QB at their output", f"generator {unit.id}")
            fields |= {"q_min": unit.q, "q_max": unit.q}
        if unit.volt_var:
            self.remarks.add("volt-var curves are left out", f"generator {unit.id}")
        leader = plant or unit
        remote = None if _regulated(leader) == unit.bus else leader.regulated_bus
        vm = self._set_points.get(_regulated(leader), unit.vm if unit.holds_voltage else None)
        if remote is not None and (remote not in self._live or {remote, unit.bus} & self._swings):
            cause = "a swing bus takes no part in remote regulation, so machines hold their own bus at its voltage"
            self.remarks.add(cause, f"generator {unit.id}")
            remote = vm = None
        return evolve(
            unit,
            **fields,
            volt_var=None,
            holds_voltage=True,
            regulated_bus=remote,
            vm=self._given.bus(unit.bus if remote is None else remote).vm if vm is None else vm,
            in_service=bool(unit.in_service) and unit.bus in self._live,
            unit=self.labels.free(("unit", unit.bus), unit.unit),
        )


def _regulated(unit: Generator) -> Id:
    return unit.bus if unit.regulated_bus is None else unit.regulated_bus
