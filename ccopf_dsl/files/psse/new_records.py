"""The .raw records of the elements that a file does not hold yet."""

import re
from collections.abc import Iterable, Iterator
from itertools import accumulate, count, groupby
from math import isinf
from typing import Any, NamedTuple

import numpy as np

from ccopf_dsl.describe.elements import Branch, Bus, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.psse import layouts
from ccopf_dsl.files.psse.fitting import Fitting
from ccopf_dsl.files.text import shorten

_VERSION, _HIGHEST_BUS, _HIGHEST_AREA, _LONGEST_NAME = 33, 999_997, 9999, 12
# PSS/E's defaults. Every other field that is not given is 0.
_DEFAULTS: dict[str, Any] = dict.fromkeys(["NAME", "VECGRP", "RMIDNT", "LOADTYPE", "DROOPNAME"], "")
_DEFAULTS |= dict.fromkeys(["STAT", "STATUS", "OWNER", "SCALE", "MET", "ZX", "GTAP", "O1", "F1", "F2", "F3", "F4"], 1)
_DEFAULTS |= dict.fromkeys(["CW", "CZ", "CM", "WPF", *(f"S{k}" for k in layouts.BLOCKS)], 1)
_DEFAULTS |= {"ID": "1", "NMETR": 2, "RMPCT": 100, "RMA": 1.1, "RMI": 0.9, "VMA": 1.1, "VMI": 0.9, "NTP": 33}


class Entry(NamedTuple):
    """The lines of one element of a section, with its id in the network."""

    section: str
    id: Id
    lines: list[str]


def empty_file(network: Network) -> str:
    ends = [f"0 / END OF {noun.upper()} DATA" for noun in layouts.first_lines(_VERSION)]
    # A network has no frequency, and a power flow needs none, but some programs refuse a header without one.
    header = f"0, {_value(network.base_mva)}, {_VERSION}, 0, 0, 60"
    return "\n".join([header, _plain(shorten(str(network.name))), "Written by ccopf-dsl", *ends, "Q", ""])


class NewRecords:
    def __init__(self, fitting: Fitting, version: int) -> None:
        self._fitting, self._network, self._version = fitting, fitting.network, version
        self._layouts = {noun: names.split() for noun, names in layouts.first_lines(version).items()}
        ids = self._network.tables.buses.ids
        own = {id for id in ids if isinstance(id, int) and 0 < id <= _HIGHEST_BUS}
        start = highest + 1 if (highest := max(own, default=0)) + len(ids) <= _HIGHEST_BUS else 1
        spare = (number for number in count(start) if number not in own)
        self._numbers = {id: id if id in own else next(spare) for id in ids}
        self._plants = {unit.bus for unit in self._network.generators}

    def __iter__(self) -> Iterator[Entry]:
        buses, branches, generators, _ = self._fitting.held
        for bus in self._network.buses[buses:]:
            yield from self._bus(bus)
        for id, mva in self._fitting.shunts.items():
            yield self._shunt(id, mva, "EQ")
        yield from map(self._branch, self._network.branches[branches:])
        yield from map(self._machine, self._network.generators[generators:])

    def _entry(self, section: str, element: Any, fields: dict[str, Any], *more: str) -> Entry:
        """The comment holds the id and the name in full."""
        comment = _plain(f"{element.id} {getattr(element, 'name', '')}").strip()
        first = _line(self._layouts[section], fields) + f" / {comment}" * bool(comment)
        return Entry(section, element.id, [first, *more])

    def _bus(self, bus: Bus) -> Iterator[Entry]:
        number = self._numbers[bus.id]
        place = {name: n if 0 < n <= _HIGHEST_AREA else 1 for name, n in (("AREA", bus.area), ("ZONE", bus.zone))}
        place["I"] = number
        kind = 4 if not bus.in_service else 3 if bus.reference else 1 + (bus.id in self._plants)
        fields = {"NAME": bus.name or str(bus.id) * (bus.id != number), "BASKV": max(bus.base_kv, 0), "IDE": kind}
        fields |= {"VM": bus.vm, "VA": bus.va, "NVHI": bus.vm_max, "NVLO": bus.vm_min}
        fields["EVHI"] = bus.emergency_vm_max or bus.vm_max
        fields["EVLO"] = bus.vm_min if bus.emergency_vm_min is None else bus.emergency_vm_min
        yield self._entry("bus", bus, place | fields)
        for load in bus.all_loads:
            parts = {"PL": load.p, "QL": load.q, "IP": load.p_current, "IQ": load.q_current}
            label = self._fitting.labels.free(("load", bus.id), load.id)
            yield self._entry("load", load, place | parts | {"ID": label})
        fixed, blocks = _switched(bus)
        if blocks:
            low, high = sorted(np.clip([bus.vm_min, bus.vm_max], 0.5, 1.5))
            band = {"I": number, "VSWHI": high, "VSWLO": low, "BINIT": bus.b_shunt - fixed}
            yield self._entry("switched shunt", bus, band | blocks)
        if abs(rest := complex(bus.g_shunt, fixed) - self._fitting.shunts.get(bus.id, 0)) > 1e-12:
            yield self._shunt(bus.id, rest)

    def _shunt(self, bus: Id, mva: complex, wish: str = "") -> Entry:
        fields = {"I": self._numbers[bus], "ID": self._fitting.labels.free(("shunt", bus), wish)}
        return self._entry("fixed shunt", self._network.bus(bus), fields | {"GL": mva.real, "BL": mva.imag})

    def _machine(self, unit: Generator) -> Entry:
        fields = {"I": self._numbers[unit.bus], "ID": unit.unit, "PG": unit.p, "QG": unit.q, "VS": unit.vm}
        fields |= {"QT": unit.q_max, "QB": unit.q_min, "PT": unit.p_max, "PB": unit.p_min, "STAT": unit.in_service}
        fields["IREG"] = 0 if unit.regulated_bus is None else self._numbers[unit.regulated_bus]
        own = self._network.inventory.machine_mva.get(unit.id, self._network.base_mva)
        fields["MBASE"] = own if isinf(unit.s_max) else unit.s_max
        return self._entry("generator", unit, fields | {"RMPCT": 100 * unit.q_share})

    def _branch(self, one: Branch) -> Entry:
        fields: dict[str, Any] = {"I": self._numbers[one.from_bus], "J": self._numbers[one.to_bus], "CKT": one.circuit}
        fields |= {"NAME": one.name, "STAT": one.in_service}
        for k, mva in enumerate((one.rating, one.rating_b, one.rating_c), 1):
            fields[f"RATE{k}"] = 0 if isinf(mva) else mva
        if not one.transformer:
            ends = {"GI": one.g_from, "BI": one.b_from, "GJ": one.g_to, "BJ": one.b_to}
            return self._entry("branch", one, fields | ends | {"R": one.r, "X": one.x, "B": one.b})
        # The magnetising admittance is at the bus, and a branch's shunt is behind the tap.
        fields |= {"MAG1": one.g_from / one.tap**2, "MAG2": one.b_from / one.tap**2, "WINDV": one.tap, "ANG": one.shift}
        for mode, span, step in ((1, one.tap_range, one.tap_step), (3, one.shift_range, one.shift_step)):
            if span:  # The minus sign keeps PSS/E from moving it.
                positions = min(len(_positions(span, step)), 9999) if step else _DEFAULTS["NTP"]
                fields |= {"COD": -mode, "RMI": span[0], "RMA": span[1], "NTP": max(positions, 2)}
                fields["CONT"] = fields["J"] * (mode == 1)
        impedance = ", ".join(map(_value, (one.r, one.x, self._network.base_mva)))
        return self._entry("transformer", one, fields, impedance, _line(layouts.winding(self._version), fields), "1, 0")


def _positions(span: tuple[float, float], step: float | tuple[float, ...]) -> list[float]:
    sizes = step if isinstance(step, tuple) else [step] * min(int((span[1] - span[0]) / step + 1e-6), 10_000)
    return [value for value in accumulate(sizes, initial=span[0]) if value <= span[1] + 1e-6]


def _switched(bus: Bus) -> tuple[float, dict[str, Any]]:
    """The MVAr of its fixed shunt, and the blocks that lead from there through its range."""
    if not bus.shunt_range or bus.shunt_range[0] == bus.shunt_range[1]:
        return bus.b_shunt, {}
    positions = np.array(_positions(bus.shunt_range, bus.shunt_step) if bus.shunt_step else bus.shunt_range)
    # Programs disagree on how reactors and capacitors add up, so the blocks lead one way, from the end nearer to 0.
    positions = positions if abs(positions[0]) <= abs(positions[-1]) else positions[::-1]
    runs = [(len(list(run)), mvar) for mvar, run in groupby(np.diff(positions).round(9).tolist())]
    blocks = [(min(n - done, 9), mvar) for n, mvar in runs for done in range(0, n, 9)]
    mode, fixed = 1, float(positions[0])
    if not bus.shunt_step or len(blocks) > len(layouts.BLOCKS) or abs(positions - bus.b_shunt).min() > 1e-7:
        # A continuous range counts from the present value, since some programs round BINIT to whole blocks.
        mode, fixed, (low, high) = 2, bus.b_shunt, bus.shunt_range
        blocks = [(1, mvar) for mvar in (min(low - fixed, 0), max(high - fixed, 0)) if mvar]
    fields = {f"{part}{k}": value for k, block in enumerate(blocks, 1) for part, value in zip("NB", block, strict=True)}
    return fixed, fields and fields | {"MODSW": mode}


def _line(names: Iterable[str], fields: dict[str, Any]) -> str:
    return ", ".join([_value(fields[name] if name in fields else _DEFAULTS.get(name, 0)) for name in names])


def _value(value: Any) -> str:
    return f"'{_plain(value)[:_LONGEST_NAME].strip() or ' '}'" if isinstance(value, str) else f"{value + 0.0:.12G}"


def _plain(text: str) -> str:
    """A quote would end a field early, and a line end its record."""
    return re.sub("['\"]", "`", "".join(c if c.isprintable() else " " for c in text))
