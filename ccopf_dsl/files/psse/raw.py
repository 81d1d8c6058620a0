"""A PSS/E .raw or .rawx file as a network."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.inventory import MultiSectionLine, Part
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.start import with_fitting_angles
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import at
from ccopf_dsl.files.psse import dc_lines, sources, transformers
from ccopf_dsl.files.psse.amounts import GENERATION, GNE, INDUCTION, MULTI_TERMINAL
from ccopf_dsl.files.psse.draft import Draft
from ccopf_dsl.files.psse.rawx import is_rawx, split_rawx
from ccopf_dsl.files.psse.records import File, Record, as_number
from ccopf_dsl.files.psse.saved import add_unmodelled, fit_star_points
from ccopf_dsl.files.psse.sections import split
from ccopf_dsl.files.psse.shunts import Bank, step_sizes
from ccopf_dsl.files.text import FilePath, briefly

_BANKS_KEPT = (
    "switched shunts stay at their initial value, unless the study's controls move them; VSWLO and VSWHI are no limits"
)


def read_raw(path: FilePath) -> Network:
    """The network in a .raw file of version 23 to 36, or in a .rawx file.

    Buses keep their numbers, and the star points of transformers follow the highest. Branches (lines, then
    switching devices, then transformers) and generators are numbered from 1 in file order.
    """
    network = drafted(File(path)).network()
    if (started := with_fitting_angles(network)) is network:
        return network
    notice = at(path, None, "the saved angles do not fit the phase shifts, so those of a DC power flow replace them")
    return started.replace(
        notices=[*network.notices, briefly(path, notice)], inventory=evolve(network.inventory, solved=False)
    )


@np.errstate(all="ignore")
def drafted(file: File) -> Draft:
    case = split_rawx(file) if is_rawx(file) else split(file)
    if not case.sections["bus"]:
        file.stop(0, "the file has no buses; check that two lines of title follow the header")
    draft = Draft(file, case)
    for noun, add in _ELEMENTS.items():
        for records in case.sections.get(noun, ()):
            with _computing(file, records[0]):
                add(draft, *records)
    if not file.faulty_lines:
        with _computing(file, None):
            fit_star_points(draft)
            add_unmodelled(draft)
            _add_shunt_ranges(draft)
            sources.add_swing_sources(draft)
            sources.mark_limited(draft)
    return draft


@contextmanager
def _computing(file: File, record: Record | None) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ArithmeticError, ValueError):
        line, noun = (record.line, record.noun) if record else (0, "the file")
        file.fault(line, f"{noun} has numbers too large or too small to compute with; correct them")


def _bus(draft: Draft, record: Record) -> None:
    number, kind = abs(record.whole("I")), record.code("IDE", range(1, 5))
    vm_min, vm_max = record.number("NVLO", 0.9), record.number("NVHI", 1.1)
    if vm_min == vm_max == 0:
        draft.file.note("buses whose voltage limits are both 0 have PSS/E's defaults, 0.9 and 1.1 p.u.", record)
        vm_min, vm_max = 0.9, 1.1
    emergency = record.number("EVLO", vm_min), record.number("EVHI", vm_max)
    low, high = (None, None) if emergency in ((vm_min, vm_max), (0, 0)) else emergency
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
        emergency_vm_min=low,
        emergency_vm_max=high,
        reference=kind == 3,
        in_service=kind != 4,
    )
    # Old versions have the shunt here, and the oldest the load too.
    if "GL" in record.layout and (shunt := complex(record.number("GL", 0.0), record.number("BL", 0.0))):
        draft.parts.append(Part("shunt", number, "1", True, shunt=shunt))
        draft.add_to_bus(number, g_shunt=shunt.real, b_shunt=shunt.imag)
    if "PL" in record.layout and (record.number("PL", 0.0) or record.number("QL", 0.0)):
        _load(draft, record)


def _load(draft: Draft, record: Record) -> None:
    bus, id = draft.bus(record, "I"), record.text("ID", "1")
    power, current, admittance, generation = (
        complex(record.number(p, 0.0), record.number(q, 0.0))
        for p, q in (("PL", "QL"), ("IP", "IQ"), ("YP", "YQ"), ("DGENP", "DGENQ"))
    )
    generation *= bool(generation) and record.flag("DGENF", 0)
    net = power + current * draft.saved_vm(bus) - generation
    draft.parts.append(Part("load", bus, id, record.flag("STATUS"), net, admittance))
    if not record.flag("STATUS"):
        return
    # Unlike QL and IQ, YQ is negative for an inductive load.
    draft.add_load(record, bus, id, power, current, admittance.conjugate())
    if generation:
        draft.add_load(record, bus, id + GENERATION, -generation, embedded=True)
    if not as_number(record.raw("SCALE") or "1"):
        draft.file.note("loads marked as fixed (SCALE 0) follow a load factor or a profile like any other", record)
    if as_number(record.raw("INTRPT") or "0"):
        draft.file.note("interruptible loads (INTRPT 1) are shed like any other, and only if the study sheds", record)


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
        if bank := Bank.of(record):
            draft.banks[bus].append(bank)
        draft.file.note(_BANKS_KEPT, record)


def _add_shunt_ranges(draft: Draft) -> None:
    for bus, banks in draft.banks.items():
        fixed = draft.buses[bus]["b_shunt"] - sum(bank.saved for bank in banks)
        span = fixed + sum(bank.low for bank in banks), fixed + sum(bank.high for bank in banks)
        draft.buses[bus] |= {"shunt_range": span, "shunt_step": (step := step_sizes(banks))}
        if len(banks) > 1:
            cause = "switched shunts at one bus are controlled as a sum, so the outage of one takes its initial value"
            draft.file.note(cause, banks[0].record)
        if step is None and all(bank.record.whole("MODSW", 1) != 2 for bank in banks):
            draft.file.note("switched shunts with hundreds of positions have a continuous range", banks[0].record)


def _line(draft: Draft, record: Record) -> None:
    """A line or a switching device, which has a reactance and nothing else."""
    if record.number("RATIO", 0.0) or record.number("ANG", 0.0):
        transformers.add_tapped_line(draft, record)
        return
    if record.number("BP", 0.0):
        draft.file.note("branches marked as bypassed (BP) keep their impedance", record)
    rated = draft.rating_sets.get(name := record.text("RSETNAM").upper(), record)
    if name and rated is record:
        draft.file.note("switching devices whose rating set the file lacks have no rating", record)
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
        **draft.ratings(rated, "NXFRAT"),
    )


def _rating_set(draft: Draft, record: Record) -> None:
    draft.rating_sets[record.text("RSETNAM").upper()] = record


def _droop(draft: Draft, record: Record) -> None:
    if record.flag("STATUS") and record.text("NAME"):
        draft.droops.add(record.text("NAME").upper())


def _induction_machine(draft: Draft, record: Record) -> None:
    if record.flag("STAT"):
        bus = draft.bus(record, "I")
        draft.add_load(None, bus, f"{INDUCTION} {record.text('ID', '1')}", record.number("PSET", 0.0) + 0j)
        _unmodelled(draft, record, [bus], INDUCTION, "draw PSET, without their losses and reactive power")


def _unmodelled(draft: Draft, record: Record, buses: list[int], kind: str, otherwise: str) -> None:
    found = [bus for bus in buses if bus in draft.buses] if draft.solved else []
    for bus in found:
        draft.unmodelled[bus].append(f"{kind} {record.text('ID', '1') if kind == INDUCTION else record.text('NAME')}")
    loads = "are loads of the power that the saved voltages give them"
    loads += "; where an outage cuts one terminal off, the others run on" * (len(found) > 1)
    draft.file.note(f"{kind}s {loads if found else otherwise}", record)


def _area(draft: Draft, record: Record) -> None:
    if record.whole("ISW", 0) and (record.number("PDES", 0.0) or len(draft.case.sections["area"]) > 1):
        draft.file.note("area interchange is not held", record)


def _multi_terminal(draft: Draft, record: Record, *parts: Record) -> None:
    if record.whole("MDC", 0):
        buses = [abs(part.whole("IB")) for part in parts if "IB" in part.layout]
        _unmodelled(draft, record, buses, MULTI_TERMINAL, "are left out, with the power that they carry")


def _multi_section(draft: Draft, record: Record) -> None:
    between = filter(None, (record.whole(f"DUM{k}", 0) for k in range(1, 10)))
    buses = tuple(map(abs, (record.whole("I"), *between, record.whole("J"))))
    draft.multi_section_lines.append(MultiSectionLine(record.text("ID", "&1"), buses))
    draft.file.note("the sections of a multi-section line are separate branches", record)


def _user_model(draft: Draft, record: Record, status: Record, *values: Record) -> None:
    if status.flag("STATUS"):
        buses = [abs(record.whole(name, 0)) for name in record.layout if name.startswith("BUS")]
        _unmodelled(draft, record, buses, GNE, "are left out")


# In the order of reading: transformers need their correction tables.
_ELEMENTS: dict[str, Callable[..., None]] = {
    "bus": _bus,
    "load": _load,
    "fixed shunt": _fixed_shunt,
    "voltage droop control": _droop,
    "generator": sources.add_generator,
    "switching device rating set": _rating_set,
    "impedance correction table": transformers.add_correction,
    "transformer adjustment": transformers.add_adjustment,
    "branch": _line,
    "switching device": _line,
    "transformer": transformers.add_transformer,
    "area": _area,
    "two-terminal DC line": dc_lines.add_line_commutated,
    "VSC DC line": dc_lines.add_voltage_source,
    "multi-terminal DC line": _multi_terminal,
    "multi-section line": _multi_section,
    "FACTS device": sources.add_facts,
    "switched shunt": _switched_shunt,
    "GNE device": _user_model,
    "induction machine": _induction_machine,
}
