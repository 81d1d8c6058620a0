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
    capacitor: float
    """The reactances that slow commutation and that help it, times 3/π for each bridge."""
    resistance: float
    least: float
    most: float
    """The limits of the firing or extinction angle, in radians."""

    @classmethod
    def of(cls, draft: Draft, record: Record, bus: int) -> "_Bridges":
        if not (record.number("NB", 0.0) and record.number("EBAS", 0.0)):
            draft.file.note("converters with no bridges (NB) or no voltage (EBAS) draw no reactive power", record)
            return cls(math.inf, 0.0, 0.0, 0.0, 0.0, 0.0)
        if capacitor := max(record.number("XCAP", 0.0), 0):
            draft.file.note("commutating capacitors count to first order, as a lead of the valves' voltage", record)
        count = record.positive("NB")
        kv = draft.saved_vm(bus) * record.positive("EBAS") * record.positive("TR", 1.0) / record.positive("TAP", 1.0)
        return cls(
            3 * math.sqrt(2) / math.pi * count * kv,
            3 / math.pi * count * record.number("XC"),
            3 / math.pi * count * capacitor,
            2 * count * record.number("RC"),
            math.radians(record.number("ANMN")),
            math.radians(record.number("ANMX")),
        )

    def _lead(self, current: float) -> float:
        """The capacitors' charge puts the valves' voltage ahead of the network's by this angle."""
        return math.asin(min(2 * math.pi / 3 * self.capacitor * current / self.no_load, 1))

    def volts(self, angle: float, current: float) -> float:
        """The DC voltage when commutation begins, or at an inverter ends, at this angle."""
        other, lead = _acos(math.cos(angle) - 2 * self.commutation * current / self.no_load), self._lead(current)
        return self.no_load * (math.cos(angle - lead) + math.cos(other - lead)) / 2

    def demand(self, volts: float, current: float) -> float:
        """The MVAr drawn. Past the range of the firing angle, the tap would move to keep the angle in it."""
        if math.isinf(no_load := self.no_load):
            return 0.0
        if (cosine := math.cos(self.most - self._lead(current))) > 1e-9:
            no_load = min(no_load, (volts + self.commutation * current) / cosine)
        middle, half = math.cos(_acos(volts / no_load) + self._lead(current)), self.commutation * current / no_load
        start, end = _acos(middle + half), _acos(middle - half)
        if end - start > 1e-4:  # Overlap rounds the current's edges, which lessens its fundamental.
            real = math.cos(2 * start) - math.cos(2 * end)
            reactive = 2 * (end - start) + math.sin(2 * start) - math.sin(2 * end)
            no_load *= math.hypot(real, reactive) / (4 * (math.cos(start) - math.cos(end)))
        return current * math.sqrt(max(no_load**2 - volts**2, 0))


def _acos(cosine: float) -> float:
    return math.acos(min(max(cosine, -1), 1))


def add_line_commutated(draft: Draft, head: Record, rectifier: Record, inverter: Record) -> None:
    f, t, mode = draft.bus(rectifier, "IP"), draft.bus(inverter, "IP"), head.code("MDC", range(3), 0)
    if not (mode and head.number("SETVL")):
        draft.add_dc_line(head, f, t, p_min=0.0, p_max=0.0, in_service=False)
        return
    sending, receiving = _Bridges.of(draft, rectifier, f), _Bridges.of(draft, inverter, t)
    draft.bridges += [(rectifier, f), (inverter, t)]
    order, scheduled, line = head.number("SETVL"), head.positive("VSCHD"), head.number("RDC")
    ohms = sending.resistance + line + receiving.resistance
    current = abs(order) / 1000 if mode == 2 else 0.0
    for _ in range(_ROUNDS):
        # Inside the inverter: the scheduled voltage, or the most that the converters' least angles allow.
        wanted = scheduled - (head.number("RCOMP", 0.0) + receiving.resistance) * current
        most = receiving.volts(receiving.least, current), sending.volts(sending.least, current) - ohms * current
        if not (volts := min(wanted, *most)) > 0:
            head.fault("cannot carry SETVL at its converters' voltages; correct SETVL, VSCHD or the converters")
            return
        if mode == 1:  # A negative order is the power at the inverter.
            between = receiving.resistance + (line if order > 0 else 0)
            current = 2 * abs(order) / (volts + math.sqrt(volts**2 + 4 * between * abs(order)))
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
    if kinds[0] != kinds[1]:
        flows = _scheduled(head, *(ends if kinds[0] == 1 else ends[::-1]))
    elif kinds[0] == 2 and ends[0].number("DCSET") * ends[1].number("DCSET") <= 0:
        draft.file.note("VSC lines with two power orders and no DC voltage follow both, and lose the difference", head)
        flows = [(end, end.number("DCSET")) for end in ends]
    else:
        head.fault(f"has two converters of TYPE {kinds[0]}; one holds the DC voltage (1) and one the power (2)")
        return
    if not flows:
        return
    (start, sent), (end, delivered) = flows if flows[1][1] >= 0 else flows[::-1]
    f, t = draft.bus(start, "IBUS"), draft.bus(end, "IBUS")
    most = min(_rating(draft, start, f), _rating(draft, end, t) - sent - delivered)
    fields = _reactive(draft, start, f, sent, "from") | _reactive(draft, end, t, delivered, "to")
    if -sent > most:
        draft.file.note("VSC lines scheduled above a converter's rating are limited to that rating", head)
        fields |= {"p_min": most, "p_max": most}
    _add_held(draft, head, f, t, -sent, delivered, fields)


def _scheduled(head: Record, holding: Record, ordered: Record) -> list[tuple[Record, float]]:
    """What each converter feeds into its AC bus. The current flows toward the one that has the order."""
    volts, order, ohms, current = holding.positive("DCSET"), ordered.number("DCSET"), head.number("RDC"), 0.0
    for _ in range(_ROUNDS):
        if not volts - ohms * current > volts / 2:
            head.fault("cannot carry its power at its DC voltage; correct DCSET or RDC")
            return []
        current = (order + _loss(ordered, current)) / (volts - ohms * current)
    return [(holding, -volts * current - _loss(holding, current)), (ordered, order)]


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
