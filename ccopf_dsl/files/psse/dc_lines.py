"""DC lines, each held at its scheduled operating point. Voltages are in kV, currents in kA and powers in MW."""

import math
from typing import Any

from attrs import frozen

from ccopf_dsl.files.psse.draft import SAME_VOLTAGE, Draft
from ccopf_dsl.files.psse.records import Record

_HELD = "DC lines are held at their scheduled power, with the losses and reactive demand of that point"
_ROUNDS = 50


@frozen
class _Bridges:
    """A line-commutated converter, at its saved tap and AC voltage."""

    no_load: float
    commutation: float
    """The drop in DC voltage per kA that overlap causes."""
    resistance: float
    cos_least: float
    cos_most: float

    @classmethod
    def of(cls, draft: Draft, record: Record, bus: int) -> "_Bridges":
        count = record.positive("NB")
        kv = draft.saved_vm(bus) * record.positive("EBAS") * record.positive("TR", 1.0) / record.positive("TAP", 1.0)
        return cls(
            3 * math.sqrt(2) / math.pi * count * kv,
            3 / math.pi * count * record.number("XC"),
            2 * count * record.number("RC"),
            math.cos(math.radians(record.number("ANMN"))),
            math.cos(math.radians(record.number("ANMX"))),
        )

    def highest(self, current: float) -> float:
        return self.no_load * self.cos_least - self.commutation * current

    def demand(self, volts: float, current: float) -> float:
        """The MVAr drawn. Past the range of the firing angle, the tap would move to keep the angle in it."""
        overlap = self.commutation * current
        no_load = self.no_load if self.cos_most <= 0 else min(self.no_load, (volts + overlap) / self.cos_most)
        return current * math.sqrt(max(no_load**2 - volts**2, 0))


def add_line_commutated(draft: Draft, head: Record, rectifier: Record, inverter: Record) -> None:
    f, t, mode = draft.bus(rectifier, "IP"), draft.bus(inverter, "IP"), head.code("MDC", range(3), 0)
    if not (mode and head.number("SETVL")):
        draft.add_dc_line(head, f, t, p_min=0.0, p_max=0.0, in_service=False)
        return
    sending, receiving = _Bridges.of(draft, rectifier, f), _Bridges.of(draft, inverter, t)
    order, scheduled, line = head.number("SETVL"), head.positive("VSCHD"), head.number("RDC")
    ohms = sending.resistance + line + receiving.resistance
    current = abs(order) / (1000 if mode == 2 else scheduled)
    for _ in range(_ROUNDS):
        # Inside the inverter: the scheduled voltage, or the most that the converters' least angles allow.
        wanted = scheduled - (head.number("RCOMP", 0.0) + receiving.resistance) * current
        volts = min(wanted, receiving.highest(current), sending.highest(current) - ohms * current)
        if not volts > 0:
            head.fault("cannot carry SETVL at its converters' voltages; correct SETVL, VSCHD or the converters")
            return
        if mode == 1:  # A negative order is the power at the inverter.
            current = abs(order) / (volts + (receiving.resistance + (line if order > 0 else 0)) * current)
    if volts < wanted * 0.99:
        draft.file.note("DC lines whose saved taps cannot reach the scheduled voltage run below it", head)
    q_from, q_to = -sending.demand(volts + ohms * current, current), -receiving.demand(volts, current)
    limits = {"q_from_min": q_from, "q_from_max": q_from, "q_to_min": q_to, "q_to_max": q_to}
    voltages = {"vm_from": draft.saved_vm(f), "vm_to": draft.saved_vm(t)}
    _add_held(draft, head, f, t, (volts + ohms * current) * current, volts * current, limits | voltages)


def add_voltage_source(draft: Draft, head: Record, *ends: Record) -> None:
    kinds = [end.code("TYPE", range(3)) for end in ends]
    if not (head.flag("MDC") and all(kinds)):
        f, t = (draft.bus(end, "IBUS") for end in ends)
        draft.add_dc_line(head, f, t, p_min=0.0, p_max=0.0, in_service=False)
        return
    if kinds[0] == kinds[1]:
        head.fault(f"has two converters of TYPE {kinds[0]}; one holds the DC voltage (1) and one the power (2)")
        return
    holding, ordered = ends if kinds[0] == 1 else ends[::-1]
    volts, order, ohms = holding.positive("DCSET"), ordered.number("DCSET"), head.number("RDC")
    # The current flows toward the converter that has the order, which is what it feeds into its AC bus.
    current = 0.0
    for _ in range(_ROUNDS):
        if not volts - ohms * current > volts / 2:
            head.fault("cannot carry its power at its DC voltage; correct DCSET or RDC")
            return
        current = (order + _loss(ordered, current)) / (volts - ohms * current)
    flows = [(holding, -volts * current - _loss(holding, current)), (ordered, order)]
    (start, sent), (end, delivered) = flows if order >= 0 else flows[::-1]
    f, t = draft.bus(start, "IBUS"), draft.bus(end, "IBUS")
    most = min(_rating(draft, start, f), _rating(draft, end, t) - sent - delivered)
    fields = _reactive(draft, start, f, sent, "from") | _reactive(draft, end, t, delivered, "to")
    if -sent > most:
        draft.file.note("VSC lines scheduled above a converter's rating are limited to that rating", head)
        fields |= {"p_min": most, "p_max": most}
    _add_held(draft, head, f, t, -sent, delivered, fields)


def q_per_p(record: Record, field: str) -> float:
    """The ratio that a power factor gives, with its sign."""
    factor = record.number(field, 1.0)
    if not 0 < abs(factor) <= 1:
        record.fault(f"has the power factor {field} {factor:g}; give one between -1 and 1, other than 0")
        return 0.0
    return math.sqrt(1 - factor**2) / factor


def _loss(converter: Record, current: float) -> float:
    kw = converter.number("ALOSS", 0.0) + converter.number("BLOSS", 0.0) * abs(current) * 1000
    return max(kw, converter.number("MINLOSS", 0.0)) / 1000


def _rating(draft: Draft, converter: Record, bus: int) -> float:
    """The MVA that SMAX allows, and IMAX at the saved voltage. Either is no limit if 0."""
    kv = draft.buses[bus]["base_kv"] * draft.saved_vm(bus)
    limits = converter.number("SMAX", 0.0), math.sqrt(3) * kv * converter.number("IMAX", 0.0) / 1000
    return float(min((mva for mva in limits if mva > 0), default=math.inf))


def _reactive(draft: Draft, converter: Record, bus: int, injected: float, end: str) -> dict[str, float]:
    vm = draft.saved_vm(bus)
    if converter.code("MODE", range(1, 3)) == 2:
        low = high = injected * q_per_p(converter, "ACSET")
    else:
        low, high = converter.number("MINQ", -9999.0), converter.number("MAXQ", 9999.0)
        if abs(converter.whole("VSREG", 0)) not in (0, bus):
            draft.file.note("converters that regulate a remote bus hold their own bus at its saved voltage", converter)
        else:
            draft.converters[len(draft.dc_lines) + 1, end] = converter
            if draft.solved and abs(converter.number("ACSET", 1.0) - vm) > SAME_VOLTAGE:
                draft.file.note("converters that are saved off their set-point hold the saved voltage", converter)
            else:
                vm = converter.number("ACSET", 1.0)
    room = math.sqrt(max(_rating(draft, converter, bus) ** 2 - injected**2, 0))
    if low < -room or high > room:
        draft.file.note("converters have the reactive range that their rating leaves at the scheduled power", converter)
    return {f"q_{end}_min": min(max(low, -room), room), f"q_{end}_max": max(min(high, room), -room), f"vm_{end}": vm}


def _add_held(
    draft: Draft, head: Record, f: int, t: int, sent: float, delivered: float, fields: dict[str, Any]
) -> None:
    draft.file.note(_HELD, head)
    draft.add_dc_line(head, f, t, p=sent, loss0=sent - delivered, **{"p_min": sent, "p_max": sent} | fields)
