"""The network under construction, with the line that each element came from."""

import cmath
from collections import defaultdict
from functools import cached_property
from math import inf, radians
from typing import Any, NamedTuple

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.inventory import Inventory, MultiSectionLine, Part
from ccopf_dsl.describe.loads import ACTIVE, REACTIVE, Load
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.psse.records import File, Record, as_number
from ccopf_dsl.files.psse.sections import Case
from ccopf_dsl.files.psse.shunts import Bank
from ccopf_dsl.files.text import as_path

# A tenth of the reactance below which PSS/E takes a line for a jumper.
_JUMPER_X = 1e-5
SAME_VOLTAGE = 1e-4
"""Saved voltages have four or five decimals."""
_FURTHER_RATINGS = [f"RATE{k}" for k in range(4, 13)]


class Transformer(NamedTuple):
    """Its first two records, its branches, and the factors that turn the file's impedances into theirs."""

    head: Record
    tests: Record
    branches: list[Id]
    pair_factors: list[complex]
    arm_factors: list[complex]


class Draft:
    """Buses as the fields of their `Bus`, since many elements add to them, and the other elements as they are."""

    def __init__(self, file: File, case: Case) -> None:
        self.file, self.case = file, case
        self.mva = case.header.positive("SBASE", 100.0)
        self.buses: dict[Id, dict[str, Any]] = {}
        self.highest_bus = 0
        self.load_buses: set[int] = set()
        """The buses of type 1, which hold no voltage."""
        self.corrections: dict[int, tuple[list[float], list[complex]]] = {}
        self.droops: set[str] = set()
        self.rating_sets: dict[str, Record] = {}
        self.banks: dict[int, list[Bank]] = defaultdict(list)
        self.windings: dict[Id, tuple[Record, float]] = {}
        """By branch: the record that holds its ratio and angle, and what that ratio is at a tap of 1."""
        self.star_points: dict[Id, Record] = {}
        self.converters: dict[tuple[Id, str], Record] = {}
        """The ends of DC lines that hold their own bus's voltage, by line and "from" or "to"."""
        self.bridges: list[tuple[Record, Id]] = []
        """The line-commutated converters that run, with their buses."""
        self.adjustments: dict[tuple[frozenset[int], str], Record] = {}
        """Before version 28, the controls of transformers, by their buses and circuit."""
        self.unmodelled: dict[Id, list[str]] = defaultdict(list)
        """By bus: the devices whose power only the saved voltages give."""
        self.loads: dict[Id, list[tuple[Load, Record | None]]] = defaultdict(list)
        """By bus: each load, with its record if that states its power."""
        self.transformers: list[Transformer] = []
        self.parts: list[Part] = []
        self.multi_section_lines: list[MultiSectionLine] = []
        self.owners: dict[Id, int] = {}
        self.renewables: list[Id] = []
        self._machine_mva: dict[Id, float] = {}
        self.branches: list[Branch] = []
        self.generators: list[Generator] = []
        self.dc_lines: list[DCLine] = []
        self.records: dict[str, list[Record]] = defaultdict(list)
        """The record of each row of the network's tables."""

    def bus(self, record: Record, field: str) -> int:
        # A minus sign marks the metered end.
        number = abs(record.whole(field))
        if number in self.buses:
            return number
        record.fault(f"has {field} {number}, which is not in the bus data")
        return int(next(iter(self.buses)))

    def add_bus(self, record: Record, number: int, **fields: Any) -> None:
        if number in self.buses:
            record.fault(f"number {number} is listed twice; give each bus its own")
            return
        self.buses[number] = fields | dict.fromkeys(("g_shunt", "b_shunt"), 0.0)
        self.highest_bus = max(self.highest_bus, number)
        self.records["buses"].append(record)

    def add_to_bus(self, bus: int, **amounts: float) -> None:
        for field, amount in amounts.items():
            self.buses[bus][field] += amount

    def add_load(self, record: Record | None, bus: Id, id: str, *parts: complex, embedded: bool = False) -> None:
        """`parts` are the MVA of constant power, current and impedance. A load that gives power is generation."""
        fields: dict[str, Any] = {}
        for mva, p, q in zip(parts, ACTIVE, REACTIVE, strict=False):
            fields |= {p: mva.real + 0.0, q: mva.imag + 0.0}
        if not cmath.isfinite(total := sum(parts, 0j)):
            raise OverflowError
        mw = total.real
        self.loads[bus].append((Load(id, embedded=mw < 0 or (embedded and mw == 0), **fields), record))

    def add_branch(self, record: Record, f: int, t: int, z: complex, **fields: Any) -> None:
        # The arm of a star may be zero but for rounding.
        if abs(z) < 1e-12:
            z = _JUMPER_X * 1j
            if fields.get("in_service", True):
                self.file.note(f"branches without impedance are given a reactance of {_JUMPER_X:g} p.u.", record)
        self.branches.append(Branch(len(self.branches) + 1, f, t, r=z.real, x=z.imag, **fields))
        self.records["branches"].append(record)

    def add_generator(self, record: Record, bus: Id, **fields: Any) -> None:
        self.generators.append(Generator(len(self.generators) + 1, bus, **fields))
        self._machine_mva[len(self.generators)] = record.number("MBASE", self.mva)
        self.records["generators"].append(record)

    def add_dc_line(self, record: Record, f: int, t: int, **fields: Any) -> None:
        self.dc_lines.append(DCLine(len(self.dc_lines) + 1, f, t, name=record.text("NAME"), **fields))
        self.records["dc_lines"].append(record)

    def ratings(self, record: Record, unit_field: str) -> dict[str, float]:
        """The first three ratings. The header's `unit_field` says whether they are currents."""
        given = [record.number(f"RATE{k}", 0.0) for k in (1, 2, 3)]
        limits = [inf if mva == 0 or mva >= 1e10 else mva for mva in given]
        if "RATE4" in record.layout and any(as_number(record.raw(name) or "0") for name in _FURTHER_RATINGS):
            self.file.note("ratings 4 to 12 are left out; to use one, put it among the first three", record)
        if min(limits) < inf and self.case.header.number(unit_field, 0.0) > 0:
            way = '--flow-limit current, or flow_limit="current",'
            self.file.note(f"ratings are currents; {way} reads them so", f"{unit_field} > 0")
        return dict(zip(("rating", "rating_b", "rating_c"), limits, strict=True))

    def saved_vm(self, bus: Id) -> float:
        return float(vm) if (vm := self.buses[bus]["vm"]) > 0 else 1.0

    def saved_phasor(self, bus: Id) -> complex:
        return cmath.rect(self.saved_vm(bus), radians(self.buses[bus]["va"]))

    @cached_property
    def solved(self) -> bool:
        """Whether the saved voltages are more than a flat start."""
        live = [bus for bus in self.buses.values() if bus["in_service"] and not bus.get("star_point")]
        magnitudes = {self.buses[bus]["vm"] for bus in self.load_buses} - {0.0, 1.0}
        return len({bus["va"] for bus in live}) > 1 or len(magnitudes) > min(len(self.load_buses) - 1, 1) >= 0

    def network(self) -> Network:
        try:
            network = Network(
                buses=[
                    Bus(number, loads=[load for load, _ in self.loads.get(number, ())], **fields)
                    for number, fields in self.buses.items()
                ],
                branches=self.branches,
                generators=self.generators,
                dc_lines=self.dc_lines,
                base_mva=self.mva,
                name=as_path(self.file.path).stem,
                notices=self.file.notices,
                inventory=Inventory(
                    tuple(self.parts),
                    tuple(self.multi_section_lines),
                    self.owners,
                    self._machine_mva,
                    self.solved,
                    renewables=tuple(self.renewables),
                ),
            )
        except InputError as error:
            # A line with a faulty field has placeholders, whose consequences would only mislead.
            faulty = set(self.file.faulty_lines)
            for finding in error.findings:
                line = 0 if finding.row is None else self.records[finding.table or ""][finding.row].line
                if line not in faulty:
                    self.file.fault(line, finding.message)
            raise InputError(self.file.findings) from None
        self.file.refuse_faults()
        return network
