"""The network under construction, and its buses: those of PowSyBl's bus-breaker view, which have the file's ids."""

import re
from functools import cache
from math import isfinite
from typing import Any

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Mask
from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.inventory import Inventory
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.start import with_fitting_angles, with_start
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import refuse
from ccopf_dsl.files.remarks import Remarks

MVA = 100.0
_NO_LIMITS = {"vm_min": 0.0, "vm_max": 2.0}
_UNLIMITED = "these buses lack voltage limits, and have 0 or 2 p.u.; set them with with_buses(ids, vm_min=, vm_max=)"
_SLACK = "no plant that holds a voltage is named as the slack, so the largest takes up any imbalance"
_IDLE_SLACK = "no plant in an island holds a voltage, so its slack does"
# pypowsybl has no table for some of these, so they are looked for in its XIIDM text.
_LEFT_OUT = {
    "zipModel|exponentialModel": "loads draw constant power, whatever their dependence on voltage",
    "ground": "connections to ground are left out",
    "voltageAngleLimit": "limits on the angle between two terminals are left out",
    "overloadManagementSystem": "overload management systems are left out",
    "secondaryVoltageControl": "secondary voltage control is left out",
    "standbyAutomaton|voltagePerReactivePowerControl": "static var compensators have no slope and no standby mode",
    "generatorRemoteReactivePowerControl": "generators that control a remote reactive flow inject their own target",
}


class Draft:
    """Buses as the fields of their `Bus`, since many elements add to them, and the other elements as they are."""

    def __init__(self, grid: Any) -> None:
        self.grid, self.table, self._remarks, self._names = grid, cache(self._table), Remarks(), dict[Any, str]()
        self.buses: dict[str, dict[str, Any]] = {}
        self.branches: list[Branch] = []
        self.generators: list[Generator] = []
        self.dc_lines: list[DCLine] = []
        self._notices: list[str] = []
        self._areas, first = self._numbered_areas(), dict[str, str]()
        for id, row in self.table("bus_breaker_view_buses").items():
            level = self.table("voltage_levels")[row["voltage_level_id"]]
            kv, low, high = level["nominal_v"], level["low_voltage_limit"], level["high_voltage_limit"]
            limits = {name: limit / kv for name, limit in (("vm_min", low), ("vm_max", high)) if 0 < limit < 1e6}
            if len(limits) < 2 and row["bus_id"]:
                self.note(_UNLIMITED, id)
            name, area = row["name"] or level["name"], self._areas.get(row["voltage_level_id"], 1)
            self.add_bus(id, kv, row["v_mag"] / kv, row["v_angle"], name=name, area=area, **limits)
            # Closed switches join the buses that are one in PowSyBl's bus view.
            if row["bus_id"] and (busbar := first.setdefault(row["bus_id"], id)) != id:
                self.buses[id]["busbar"] = busbar

    def _table(self, name: str) -> dict[Any, dict[str, Any]]:
        """The rows of one of pypowsybl's tables or extensions, by their index."""
        get = getattr(self.grid, f"get_{name}", None)
        frame = get(all_attributes=True) if get else self.grid.get_extensions(name)
        # The two windings of one transformer may each have a tap changer.
        frame = frame.set_index("side", append=True) if "side" in frame else frame
        rows = dict(zip(frame.index, frame.to_dict("records"), strict=True))
        for id, row in rows.items() if "name" in frame else ():
            # UCTE's names are kept among an element's properties.
            name = row["name"] or row.get("elementName") or row.get("geographicalName") or ""
            self._names[id] = row["name"] = name.strip()
        return rows

    def note(self, remark: str, id: str) -> None:
        self._remarks.add(remark, self._names.get(id) or id)

    def _numbered_areas(self) -> dict[str, int]:
        """By voltage level: the number of its control area, or else of its country."""
        areas, stations = self.table("areas"), self.table("substations")
        names = {
            id: stations.get(row["substation_id"], {}).get("country")
            for id, row in self.table("voltage_levels").items()
        }
        for id, level in self.grid.get_areas_voltage_levels().voltage_level_id.items():
            if areas[id]["area_type"] == "ControlArea":
                names[level] = areas[id]["name"] or id
        for id in (id for id, row in areas.items() if isfinite(row["interchange_target"])):
            self.note("area interchange is not held", id)
        known = sorted(set(filter(None, names.values())))
        if len(set(names.values())) > 1 and known:
            self._notices.append(f"the areas are {listed([f'{k} {name}' for k, name in enumerate(known, 1)], 50)}")
        return {level: known.index(name) + 1 if name else len(known) + 1 for level, name in names.items()}

    def add_bus(self, id: str, kv: float, vm: float, va: float, **fields: Any) -> None:
        empty = {"loads": [], "g_shunt": 0.0, "b_shunt": 0.0}
        self.buses[id] = {"base_kv": kv, "vm": vm, "va": va, **_NO_LIMITS, **empty, **fields}

    def place(self, row: dict[str, Any], side: object = "") -> tuple[str, str | None]:
        """The bus that holds an element's terminal, and the section of that busbar if the terminal is on another."""
        own = row[f"bus_breaker_bus{side}_id"]
        return (self.buses[own]["busbar"], own) if "busbar" in self.buses[own] else (own, None)

    def kv(self, bus: str) -> float:
        return self.buses[bus]["base_kv"]

    def add_shunt(self, bus: str, g: float, b: float) -> None:
        self.buses[bus]["g_shunt"] += g
        self.buses[bus]["b_shunt"] += b

    def network(self) -> Network:
        refuse(
            f"{id} is a converter of a detailed DC grid, which cannot be modelled; replace the link by an HVDC line"
            for id, kind in self.grid.get_identifiables().type.items()
            if kind in ("VOLTAGE_SOURCE_CONVERTER", "LINE_COMMUTATED_CONVERTER")
        )
        text = self.grid.save_to_string("XIIDM")
        self._notices += [remark for tags, remark in _LEFT_OUT.items() if re.search(rf"<\w+:({tags})[ />]", text)]
        self._notices.append('the network has no costs; give generators a cost, or solve for "losses" or "change"')
        vm, va = np.array([(bus.pop("vm"), bus.pop("va")) for bus in self.buses.values()], float).T
        buses, known = [Bus(id, **bus) for id, bus in self.buses.items()], (vm > 0) & np.isfinite(va)
        network = Network(buses=buses, branches=self.branches, generators=self.generators, dc_lines=self.dc_lines)
        live, references = self._islands(network)
        solved = bool(known[live].all() and len(set(va[live])) > 1)
        vm, va = np.where(known, vm, 1).tolist(), np.where(known, va - 360 * (va > 180), 0).tolist()
        for row, bus in enumerate(buses):
            buses[row] = evolve(bus, in_service=bool(live[row]), reference=row in references, vm=vm[row], va=va[row])
        notices = [*self._notices, *self._remarks.notices]
        network = network.replace(buses=buses, name=self.grid.id, notices=notices, inventory=Inventory(solved=solved))
        return with_fitting_angles(network) if solved else with_start(network)

    def _islands(self, network: Network) -> tuple[Mask, set[int]]:
        """Which buses are in an island with both a source and a use for it, and the row of each island's reference."""
        (buses, _, units, lines), topology = network.tables, Topology.of(network)
        island, at, on = topology.islands(topology.closed), units.linked("bus", buses), units.flags("in_service")
        capacity, load = np.bincount(at, on * units["p_max"].clip(0, 1e9), len(buses)), buses["p_load"]
        links = np.concatenate([lines.linked(end, buses)[lines.flags("in_service")] for end in ("from_bus", "to_bus")])
        sources = np.r_[links, np.flatnonzero(capacity)]
        sinks = np.r_[links, np.flatnonzero(load + buses["p_embedded"] > 0), at[on & (units["p"] < 0)]]
        live = np.isin(island, [*np.intersect1d(island[sources], island[sinks]), np.bincount(island).argmax()])
        for row in np.flatnonzero(~live & ((load != 0) | (capacity > 0))).tolist():
            lost = f"{buses.ids[row]} with {load[row]:g} MW of load"
            self.note("islands that lack either a source or a load are out of service", lost)
        # A reference holds its voltage, so it is a plant that does so anyway, wherever there is one.
        holding, named = np.bincount(at, on & units.flags("holds_voltage"), len(buses)) > 0, self._named_slacks()
        plants, chosen = np.flatnonzero(live & (capacity > 0)).tolist(), dict[int, int]()
        for row in sorted(plants, key=lambda row: (not holding[row], buses.ids[row] not in named, -capacity[row])):
            if chosen.setdefault(island[row], row) == row and not (buses.ids[row] in named and holding[row]):
                self.note(_SLACK if holding[row] else _IDLE_SLACK, str(buses.ids[row]))
        return live, set(chosen.values())

    def _named_slacks(self) -> set[Any]:
        busbars = {row["bus_id"]: id for id, row in reversed(self.table("bus_breaker_view_buses").items())}
        ranks = {id: row["priority"] for id, row in self.table("referencePriorities").items() if row["priority"]}
        first = min(ranks.values(), default=0)
        named = {busbars.get(row["bus_id"]) for row in self.table("slackTerminal").values()}
        return named | {unit.bus for unit in self.generators if ranks.get(unit.id) == first}


def limit(value: float, default: float) -> float:
    """PowSyBl writes the largest float for no limit."""
    return default if not abs(value) < 1e30 else value
