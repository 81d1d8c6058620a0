"""A PSS/E .raw file as a network."""

from collections.abc import Callable

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.inventory import MultiSectionLine, Part
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.start import with_fitting_angles
from ccopf_dsl.files.lookup import at
from ccopf_dsl.files.psse import dc_lines, transformers
from ccopf_dsl.files.psse.draft import Draft
from ccopf_dsl.files.psse.records import File, Record
from ccopf_dsl.files.psse.sections import split
from ccopf_dsl.files.text import FilePath


def read_raw(path: FilePath) -> Network:
    """The network in a .raw file of version 32 to 35.

    Buses keep their numbers, and the star points of transformers follow the highest. Branches (lines, then
    switching devices, then transformers) and generators are numbered from 1 in file order.
    """
    file = File(path)
    case = split(file)
    if not case.sections["bus"]:
        file.stop(0, "the file has no buses; check that two lines of title follow the header")
    draft = Draft(file, case)
    for noun, add in _ELEMENTS.items():
        for records in case.sections.get(noun, ()):
            try:
                add(draft, *records)
            except ArithmeticError:
                records[0].fault("has numbers too large or too small to compute with; correct them")
    network = draft.network()
    if (started := with_fitting_angles(network)) is network:
        return network
    notice = at(path, None, "the saved angles do not fit the phase shifts, so those of a DC power flow replace them")
    return started.replace(notices=[*network.notices, notice])


def _bus(draft: Draft, record: Record) -> None:
    number, kind = abs(record.whole("I")), record.code("IDE", range(1, 5))
    vm_min, vm_max = record.number("NVLO", 0.9), record.number("NVHI", 1.1)
    if (record.number("EVLO", vm_min), record.number("EVHI", vm_max)) != (vm_min, vm_max):
        draft.file.note("emergency voltage limits are left out; the study's emergency voltage sets them", record)
    draft.owners[number] = record.whole("OWNER", 1)
    if kind == 1:
        draft.load_buses.add(number)
    draft.add_bus(
        record,
        number,
        name=record.text("NAME"),
        base_kv=record.number("BASKV", 0.0),
        area=record.whole("AREA", 1),
        zone=record.whole("ZONE", 1),
        vm=record.number("VM", 1.0),
        va=record.number("VA", 0.0),
        vm_min=vm_min,
        vm_max=vm_max,
        reference=kind == 3,
        in_service=kind != 4,
    )


def _load(draft: Draft, record: Record) -> None:
    bus = draft.bus(record, "I")
    power, current, admittance, generation = (
        complex(record.number(p, 0.0), record.number(q, 0.0))
        for p, q in (("PL", "QL"), ("IP", "IQ"), ("YP", "YQ"), ("DGENP", "DGENQ"))
    )
    net = power + current * draft.saved_vm(bus) - (generation if generation and record.flag("DGENF", 0) else 0)
    draft.parts.append(Part("load", bus, record.text("ID", "1"), record.flag("STATUS"), net, admittance))
    if not record.flag("STATUS"):
        return
    if current:
        draft.file.note("constant-current load is read as constant power, at its bus's saved voltage", record)
    if generation and record.flag("DGENF", 0):
        draft.file.note("distributed generation is subtracted from its load", record)
        draft.add_load(bus, -generation)
    draft.add_load(bus, power + current * draft.saved_vm(bus))
    # Unlike QL and IQ, YQ is negative for an inductive load.
    draft.add_to_bus(bus, g_shunt=admittance.real, b_shunt=admittance.imag)


def _fixed_shunt(draft: Draft, record: Record) -> None:
    bus, g, b = draft.bus(record, "I"), record.number("GL", 0.0), record.number("BL", 0.0)
    draft.parts.append(Part("shunt", bus, record.text("ID", "1"), record.flag("STATUS"), shunt=complex(g, b)))
    if record.flag("STATUS"):
        draft.add_to_bus(bus, g_shunt=g, b_shunt=b)


def _switched_shunt(draft: Draft, record: Record) -> None:
    bus, b = draft.bus(record, "I"), record.number("BINIT", 0.0)
    draft.parts.append(Part("switched shunt", bus, record.text("ID", "1"), record.flag("STAT"), shunt=b * 1j))
    if record.flag("STAT"):
        draft.add_to_bus(bus, b_shunt=b)
        draft.file.note("switched shunts stay at their initial value", record)


def _generator(draft: Draft, record: Record) -> None:
    bus, on = draft.bus(record, "I"), record.flag("STAT")
    p, q = record.number("PG", 0.0), record.number("QG", 0.0)
    q_min, q_max = record.number("QB", -9999.0), record.number("QT", 9999.0)
    mode = record.code("WMOD", range(5), 0)
    if mode in (2, 3):
        at_factor = p * dc_lines.q_per_p(record, "WPF")
        q_min, q_max = (-abs(at_factor), abs(at_factor)) if mode == 2 else (at_factor, at_factor)
        q = q if mode == 2 else at_factor
        if on:
            draft.file.note("machines with a power factor have the reactive limits of their saved output", record)
    elif mode == 4:
        q_min = q_max = q
    if on and bus in draft.load_buses:
        draft.file.note("machines in service at a bus of type 1 inject their saved output", record)
    draft.add_generator(
        record,
        bus,
        unit=record.text("ID", "1"),
        p=p,
        q=q,
        p_min=record.number("PB", -9999.0),
        p_max=record.number("PT", 9999.0),
        q_min=q_min,
        q_max=q_max,
        vm=draft.set_point(record, bus, "VS", "IREG", on),
        holds_voltage=mode < 3 and bus not in draft.load_buses,
        in_service=on,
    )


def _line(draft: Draft, record: Record) -> None:
    """A line or a switching device, which has a reactance and nothing else."""
    draft.add_branch(
        record,
        draft.bus(record, "I"),
        draft.bus(record, "J"),
        complex(record.number("R", 0.0), record.number("X")),
        b=record.number("B", 0.0),
        g_from=record.number("GI", 0.0),
        b_from=record.number("BI", 0.0),
        g_to=record.number("GJ", 0.0),
        b_to=record.number("BJ", 0.0),
        circuit=record.text("CKT", "1"),
        name=record.text("NAME"),
        in_service=record.code("STAT", range(3)) > 0,  # 2 is a breaker stuck closed
        **draft.ratings(record, "NXFRAT"),
    )


def _facts(draft: Draft, record: Record) -> None:
    bus, mode, name = draft.bus(record, "I"), record.code("MODE", range(9)), record.text("NAME")
    if mvar := record.number("SHMX", 9999.0):
        if mode:
            draft.file.note("shunt FACTS devices are generators of reactive power, after the machines", record)
        vm = draft.set_point(record, bus, "VSET", "FCREG", mode > 0)
        limits = {"p_max": 0.0, "q_min": -abs(mvar), "q_max": abs(mvar)}
        draft.add_generator(record, bus, vm=vm, cost=Thermal(), unit=name, name=name, in_service=mode > 0, **limits)
    if record.whole("J", 0):
        if mode not in (0, 2, 3):
            draft.file.note("series FACTS devices are bypassed, and control nothing", record)
        z = complex(record.number("SET1", 0.0), record.number("SET2", 0.0)) if mode == 3 else 0j
        draft.add_branch(record, bus, draft.bus(record, "J"), z, circuit=name, name=name, in_service=mode > 0)


def _induction_machine(draft: Draft, record: Record) -> None:
    if record.flag("STAT"):
        draft.add_load(draft.bus(record, "I"), record.number("PSET", 0.0))
        draft.file.note("induction machines draw PSET, without their losses and reactive power", record)


def _area(draft: Draft, record: Record) -> None:
    if record.whole("ISW", 0) and record.number("PDES", 0.0):
        draft.file.note("area interchange is not held", record)


def _multi_terminal(draft: Draft, record: Record, *parts: Record) -> None:
    if record.whole("MDC", 0):
        draft.file.note("multi-terminal DC lines are left out, with the power that they carry", record)


def _multi_section(draft: Draft, record: Record) -> None:
    between = filter(None, (record.whole(f"DUM{k}", 0) for k in range(1, 10)))
    buses = tuple(map(abs, (record.whole("I"), *between, record.whole("J"))))
    draft.multi_section_lines.append(MultiSectionLine(record.text("ID", "&1"), buses))
    draft.file.note("the sections of a multi-section line are separate branches", record)


def _user_model(draft: Draft, record: Record, status: Record, *values: Record) -> None:
    if status.flag("STATUS"):
        draft.file.note("GNE devices are left out", record)


# In the order of reading: transformers need their correction tables.
_ELEMENTS: dict[str, Callable[..., None]] = {
    "bus": _bus,
    "load": _load,
    "fixed shunt": _fixed_shunt,
    "generator": _generator,
    "branch": _line,
    "switching device": _line,
    "impedance correction table": transformers.add_correction,
    "transformer": transformers.add_transformer,
    "area": _area,
    "two-terminal DC line": dc_lines.add_line_commutated,
    "VSC DC line": dc_lines.add_voltage_source,
    "multi-terminal DC line": _multi_terminal,
    "multi-section line": _multi_section,
    "FACTS device": _facts,
    "switched shunt": _switched_shunt,
    "GNE device": _user_model,
    "induction machine": _induction_machine,
}
