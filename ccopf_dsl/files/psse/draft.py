"""The network under construction, with the line that each element came from."""

from collections import defaultdict
from math import inf
from typing import Any

from ccopf_dsl.describe.elements import Branch, Bus, DCLine, Generator
from ccopf_dsl.describe.inventory import Inventory, MultiSectionLine, Part
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.psse.records import File, Record
from ccopf_dsl.files.psse.sections import Case
from ccopf_dsl.files.text import as_path

# A tenth of the reactance below which PSS/E takes a line for a jumper.
_JUMPER_X = 1e-5


class Draft:
    """Buses as the fields of their `Bus`, since many elements add to them, and the other elements as they are."""

    def __init__(self, file: File, case: Case) -> None:
        self.file, self.case = file, case
        self.mva = case.header.positive("SBASE", 100.0)
        self.buses: dict[int, dict[str, Any]] = {}
        self.highest_bus = 0
        self.load_buses: set[int] = set()
        """The buses of type 1, which hold no voltage."""
        self.corrections: dict[int, tuple[list[float], list[complex]]] = {}
        self.parts: list[Part] = []
        self.multi_section_lines: list[MultiSectionLine] = []
        self.owners: dict[Id, int] = {}
        self._machine_mva: dict[Id, float] = {}
        self._branches: list[Branch] = []
        self._generators: list[Generator] = []
        self._dc_lines: list[DCLine] = []
        self._lines: dict[str, list[int]] = defaultdict(list)

    def bus(self, record: Record, field: str) -> int:
        # A minus sign marks the metered end.
        number = abs(record.whole(field))
        if number in self.buses:
            return number
        record.fault(f"has {field} {number}, which is not in the bus data")
        return next(iter(self.buses))

    def add_bus(self, record: Record, number: int, **fields: Any) -> None:
        if number in self.buses:
            record.fault(f"number {number} is listed twice; give each bus its own")
            return
        self.buses[number] = fields | dict.fromkeys(("p_load", "q_load", "p_embedded", "g_shunt", "b_shunt"), 0.0)
        self.highest_bus = max(self.highest_bus, number)
        self._lines["buses"].append(record.line)

    def add_to_bus(self, bus: int, **amounts: float) -> None:
        for field, amount in amounts.items():
            self.buses[bus][field] += amount

    def add_load(self, bus: int, mva: complex) -> None:
        self.add_to_bus(bus, p_load=mva.real, q_load=mva.imag, p_embedded=max(-mva.real, 0.0))

    def add_branch(self, record: Record, f: int, t: int, z: complex, **fields: Any) -> None:
        # The arm of a star may be zero but for rounding.
        if abs(z) < 1e-12:
            z = _JUMPER_X * 1j
            self.file.note(f"branches without impedance are given a reactance of {_JUMPER_X:g} p.u.", record)
        self._branches.append(Branch(len(self._branches) + 1, f, t, r=z.real, x=z.imag, **fields))
        self._lines["branches"].append(record.line)

    def add_generator(self, record: Record, bus: int, **fields: Any) -> None:
        self._generators.append(Generator(len(self._generators) + 1, bus, **fields))
        self._machine_mva[len(self._generators)] = record.number("MBASE", self.mva)
        self._lines["generators"].append(record.line)

    def add_dc_line(self, record: Record, f: int, t: int, **fields: Any) -> None:
        self._dc_lines.append(DCLine(len(self._dc_lines) + 1, f, t, name=record.text("NAME"), **fields))
        self._lines["dc_lines"].append(record.line)

    def ratings(self, record: Record, unit_field: str) -> dict[str, float]:
        """The first three ratings. The header's `unit_field` says whether they are currents."""
        given = [record.number(f"RATE{k}", 0.0) for k in (1, 2, 3)]
        limits = [inf if mva == 0 or mva >= 1e10 else mva for mva in given]
        if min(limits) < inf and self.case.header.number(unit_field, 0.0) > 0:
            self.file.note("ratings are currents; set the flow limit to current to read them so", f"{unit_field} > 0")
        return dict(zip(("rating", "rating_b", "rating_c"), limits, strict=True))

    def set_point(self, record: Record, bus: int, field: str, regulated: str, on: bool) -> float:
        """The voltage that a source holds at its own bus."""
        if abs(record.whole(regulated, 0)) in (0, bus):
            return record.number(field, 1.0)
        if on:
            self.file.note("sources that regulate a remote bus hold their own bus at its saved voltage", record)
        return self.saved_vm(bus)

    def saved_vm(self, bus: int) -> float:
        return float(vm) if (vm := self.buses[bus]["vm"]) > 0 else 1.0

    def network(self) -> Network:
        try:
            network = Network(
                buses=[Bus(number, **fields) for number, fields in self.buses.items()],
                branches=self._branches,
                generators=self._generators,
                dc_lines=self._dc_lines,
                base_mva=self.mva,
                name=as_path(self.file.path).stem,
                notices=self.file.notices,
                inventory=Inventory(tuple(self.parts), tuple(self.multi_section_lines), self.owners, self._machine_mva),
            )
        except InputError as error:
            # A line with a faulty field has stand-ins, whose consequences would only mislead.
            faulty = set(self.file.faulty_lines)
            for finding in error.findings:
                line = 0 if finding.row is None else self._lines[finding.table or ""][finding.row]
                if line not in faulty:
                    self.file.fault(line, finding.message)
            raise InputError(self.file.findings) from None
        self.file.refuse_faults()
        return network
