"""A .raw file as the competition's evaluator reads it: far fewer fields count than in PSS/E."""

from collections import defaultdict
from typing import Any, NamedTuple

from ccopf_dsl.describe.elements import Branch, Bus, Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.start import with_fitting_angles
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import located
from ccopf_dsl.files.psse.records import File, Record
from ccopf_dsl.files.psse.sections import split
from ccopf_dsl.files.text import FilePath, as_path

_UNSCORED = ("two-terminal DC line", "VSC DC line", "multi-terminal DC line", "FACTS device", "induction machine")
# In MVA. A network's ratings are above 0, and at the competition's prices this is a tenth of a cent.
_NO_FLOW = 1e-9


class ScoredNetwork(NamedTuple):
    network: Network
    fixed_shunts: list[float]
    """The part of each bus's `b_shunt` that is not switched."""


def read_scored_raw(path: FilePath) -> ScoredNetwork:
    file = File(path)
    case = split(file)
    if case.version != 33:
        file.stop(case.header.line, f"the file is of version {case.version}, and a scenario's is of version 33")
    if not case.sections["bus"]:
        file.stop(0, "the file has no buses; check that two lines of title follow the header")
    reader = _Reader(file)
    for noun, add in reader.elements.items():
        for records in case.sections.get(noun, ()):
            add(*records)
    for noun in _UNSCORED:
        for record, *_ in case.sections.get(noun, ()):
            file.note(f"{noun} data are no part of the competition's problem, and are left out", record)
    return reader.finished(case.header.positive("SBASE", 100.0))


class _Reader:
    def __init__(self, file: File) -> None:
        self._file, self._lines = file, defaultdict[str, list[int]](list)
        self._buses: dict[int, dict[str, Any]] = {}
        self._fixed: dict[int, float] = defaultdict(float)
        self._branches: list[Branch] = []
        self._generators: list[Generator] = []
        self.elements: dict[str, Any] = {
            "bus": self._bus,
            "load": self._load,
            "fixed shunt": self._fixed_shunt,
            "generator": self._generator,
            "branch": self._line,
            "transformer": self._transformer,
            "switched shunt": self._switched_shunt,
        }

    def finished(self, base_mva: float) -> ScoredNetwork:
        self._file.refuse_faults()
        path = self._file.path
        # No bus is a slack, so the reference only fixes where angles count from.
        for bus in [bus for bus in self._buses.values() if bus["reference"]][1:]:
            bus["reference"] = False
        try:
            network = Network(
                buses=[Bus(number, **bus) for number, bus in self._buses.items()],
                branches=self._branches,
                generators=self._generators,
                base_mva=base_mva,
                name=as_path(path).resolve().parent.name,
                notices=self._file.notices,
            )
        except InputError as error:
            raise InputError(located(error.findings, path, self._lines)) from None
        topology = Topology.of(network)
        if (apart := (island := topology.islands(topology.closed)) != island[0]).any():
            row, first = int(apart.argmax()), network.buses[0].id
            cause = f"no closed branches join bus {network.buses[row].id} to bus {first}"
            self._file.stop(self._lines["buses"][row], f"{cause}; a scenario's network is in one piece")
        return ScoredNetwork(with_fitting_angles(network), [self._fixed[number] for number in self._buses])

    def _at(self, record: Record, field: str = "I") -> int:
        if (number := abs(record.whole(field))) in self._buses:
            return number
        record.fault(f"has {field} {number}, which is not in the bus data")
        return next(iter(self._buses))

    def _bus(self, record: Record) -> None:
        if (number := record.whole("I")) in self._buses:
            record.fault(f"number {number} is listed twice; give each bus its own")
        limits = {"vm_min": "NVLO", "vm_max": "NVHI", "emergency_vm_min": "EVLO", "emergency_vm_max": "EVHI"}
        self._lines["buses"].append(record.line)
        self._buses[number] = {
            "name": record.text("NAME"),
            "base_kv": record.number("BASKV", 0.0),
            "area": record.whole("AREA", 1),
            "zone": record.whole("ZONE", 1),
            "vm": record.number("VM", 1.0),
            "va": record.number("VA", 0.0),
            "reference": record.whole("IDE", 1) == 3,
            **{name: record.number(field) for name, field in limits.items()},
            **dict.fromkeys(("p_load", "q_load", "g_shunt", "b_shunt"), 0.0),
        }

    def _load(self, record: Record) -> None:
        bus, on = self._buses[self._at(record)], record.flag("STATUS")
        bus["p_load"] += on * record.number("PL", 0.0)
        bus["q_load"] += on * record.number("QL", 0.0)

    def _fixed_shunt(self, record: Record) -> None:
        number, on = self._at(record), record.flag("STATUS")
        self._fixed[number] += on * record.number("BL", 0.0)
        self._buses[number]["g_shunt"] += on * record.number("GL", 0.0)
        self._buses[number]["b_shunt"] = self._fixed[number]

    def _switched_shunt(self, record: Record) -> None:
        number, ends = self._at(record), [0.0, 0.0]
        bus, fixed = self._buses[number], self._fixed[number]
        if not record.flag("STAT"):
            return
        if "shunt_range" in bus:
            record.fault(f"is the second in service at bus {number}; a scenario has one to a bus")
        for k in range(1, 9):
            steps, size = record.number(f"N{k}", 0.0), record.number(f"B{k}", 0.0)
            if steps <= 0 or not size:
                break
            ends[size > 0] += steps * size
        if ends[0] < ends[1]:
            bus["shunt_range"] = fixed + ends[0], fixed + ends[1]
            bus["b_shunt"] = fixed + min(max(record.number("BINIT", 0.0), ends[0]), ends[1])

    def _generator(self, record: Record) -> None:
        number, limits = self._at(record), {"p_min": "PB", "p_max": "PT", "q_min": "QB", "q_max": "QT"}
        fields: dict[str, Any] = {name: record.number(field) for name, field in limits.items()}
        fields |= {"p": record.number("PG", 0.0), "q": record.number("QG", 0.0), "vm": self._buses[number]["vm"]}
        fields |= {"unit": record.text("ID", "1"), "in_service": record.flag("STAT")}
        self._generators.append(Generator(len(self._generators) + 1, number, **fields))
        self._lines["generators"].append(record.line)

    def _line(self, record: Record) -> None:
        r, x, b = record.number("R", 0.0), record.number("X"), record.number("B", 0.0)
        self._branch(record, record, r=r, x=x, b=b, line=True)

    def _transformer(self, head: Record, impedance: Record, first: Record, second: Record, *third: Record) -> None:
        if third:
            head.fault("has three windings, which the competition's problem does not")
        tap = first.positive("WINDV", 1.0) / second.positive("WINDV", 1.0)
        self._branch(
            head,
            first,
            r=impedance.number("R1-2", 0.0),
            x=impedance.number("X1-2"),
            tap=tap,
            shift=first.number("ANG", 0.0),
            # The magnetising admittance lies outside the tap, and a branch's own shunts inside it.
            g_from=head.number("MAG1", 0.0) * tap * tap,
            b_from=head.number("MAG2", 0.0) * tap * tap,
            transformer=True,
        )

    def _branch(self, record: Record, rated: Record, **fields: Any) -> None:
        on = record.flag("STAT")
        for name, field in (("rating", "RATE1"), ("rating_c", "RATE3")):
            fields[name] = rated.number(field, 0.0) or _NO_FLOW
            if on and fields[name] == _NO_FLOW:
                self._file.note("a rating of 0 is a limit, as in the competition, so all flow there is priced", rated)
        ends, circuit = (self._at(record), self._at(record, "J")), record.text("CKT", "1")
        self._branches.append(Branch(len(self._branches) + 1, *ends, circuit=circuit, in_service=on, **fields))
        self._lines["branches"].append(record.line)
