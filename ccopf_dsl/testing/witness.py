"""Finds a point for every state of a sketched study, and the unit limits that make it secure.

No optimiser takes part. Each state is a power flow or, where the rule forbids that, keeps the base
voltages while local generators make up the difference. The verifier has the last word.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Mask
from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network, consumption
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.study import Study
from ccopf_dsl.testing.flow import base_flow, outage_flow
from ccopf_dsl.testing.sketches import Sketch
from ccopf_dsl.verify.check import Verdict, Verifier
from ccopf_dsl.verify.circuit import Circuit, Flows
from ccopf_dsl.verify.islands import Energised
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.ties import stated_ties
from ccopf_dsl.verify.violation import Violation

EXACT = 1e-7
"""How closely a known point obeys everything, in p.u."""

# With no stress nothing flows, so that an outage changes nothing and any rule holds.
_STRESSES = (1.0, 0.5, 0.25, 0.1, 0.01, 0.0)
_ROUNDS = 8
_UNIT_LIMITS = ("p_min", "p_max", "q_min", "q_max")


class Known(NamedTuple):
    """A state at its point."""

    state: Energised
    closed: Mask
    at: Operating
    flows: Flows


def secured(sketch: Sketch, study: Study) -> tuple[Study, list[Known]]:
    """The study with its units' limits and set-points, and a secure point for each state that is not skipped."""
    for stress in _STRESSES:
        if network := _dispatched(sketch, _eased(sketch.network, stress)):
            for everywhere in (False, True):
                if found := _attempt(sketch, study.replace(network=network), everywhere):
                    return found
    raise InputError(
        f"no secure point can be drawn under {study.coupling!r}; it must allow a state in which nothing moves"
    )


def _dispatched(sketch: Sketch, network: Network) -> Network | None:
    """The network with its power flow as its set-points, and each unit's limits around that."""
    verifier = Verifier(Study(network), EXACT)
    circuit, state = verifier.circuit, verifier.islands.base
    closed = verifier.islands.closed(None, state.live)
    base = _ordinary(circuit, state, closed, base_flow(circuit, state, closed, sketch.mva))
    return base and _limited(sketch, _at(network, base.at))


def _attempt(sketch: Sketch, study: Study, everywhere: bool) -> tuple[Study, list[Known]] | None:
    """Capacities decide who balances and which piece lives, so each change to them takes another round."""
    for _ in range(_ROUNDS + len(study.contingencies)):
        verifier, network = Verifier(study, EXACT), study.network
        circuit, islands = verifier.circuit, verifier.islands
        closed = islands.closed(None, islands.base.live)
        base = _ordinary(circuit, islands.base, closed, base_flow(circuit, islands.base, closed, sketch.mva))
        if base is None or any(not v.kind.startswith("vm_") for v in verifier.base(base.at).violations):
            return None
        outages = [one for one in study.contingencies if verifier.after(one, base.at, None).verdict != Verdict.SKIPPED]
        if needed := {bus for one in outages for bus in _wanting(sketch, verifier, one, base.at, everywhere)}:
            extra = _standby_units(sketch, network, sorted(needed))
            study = study.replace(network=_limited(sketch, network, extra))
            continue
        known, broken = [base], []
        for outage in outages:
            if not (best := _response(sketch, verifier, outage, base.at)):
                return None
            known.append(best[0])
            broken += best[1]
        if not broken:
            return study, known
        study = study.replace(network=_widened(sketch, network, broken))
        if study.network == network:
            return None
    return None


def _eased(network: Network, stress: float) -> Network:
    """The network with everything that drives a flow scaled by `stress`."""
    if stress == 1:
        return network

    def eased(element: Any, to_zero: str, to_one: str) -> Any:
        changes = {name: getattr(element, name) * stress for name in to_zero.split()}
        changes |= {name: 1 + (getattr(element, name) - 1) * stress for name in to_one.split()}
        return element.replace(**{name: round(value, 12) for name, value in changes.items()})

    return network.replace(
        buses=[eased(bus, "p_load q_load p_embedded g_shunt b_shunt", "vm") for bus in network.buses],
        branches=[eased(branch, "b shift g_from b_from g_to b_to", "tap") for branch in network.branches],
        generators=[eased(unit, "p q", "vm") for unit in network.generators],
        dc_lines=[eased(line, "p loss0", "vm_from vm_to") for line in network.dc_lines],
    )


def _ordinary(circuit: Circuit, state: Energised, closed: Mask, at: Operating | None) -> Known | None:
    """The state at this point, if that is far from voltage collapse, as an operator's would be."""
    if at is None:
        return None
    flows = circuit.flows(at, state.live, closed)
    calm = (abs(at.vm[state.live] - 1) < 0.2).all() and (abs(flows.angle[closed]) < 35).all()
    return Known(state, closed, at, flows) if calm else None


def _at(network: Network, at: Operating) -> Network:
    """The network with this point as its set-points."""
    vm, va, p, q = at.vm.tolist(), at.va.tolist(), at.p.tolist(), at.q.tolist()
    row = network.tables.buses.position
    return network.replace(
        buses=[bus.replace(vm=vm[k], va=va[k]) for k, bus in enumerate(network.buses)],
        generators=[unit.replace(p=p[k], q=q[k], vm=vm[row[unit.bus]]) for k, unit in enumerate(network.generators)],
        dc_lines=[
            line.replace(vm_from=vm[row[line.from_bus]], vm_to=vm[row[line.to_bus]]) for line in network.dc_lines
        ],
    )


def _all_rounders(circuit: Circuit, state: Energised) -> Mask:
    """The running generators that may move in both P and Q."""
    return state.running & state.regulating & circuit.is_generator & (circuit.p_max > 0)


def _short(circuit: Circuit, state: Energised, closed: Mask, base: Operating) -> Flows:
    """The flows if the outage moved nothing."""
    return circuit.flows(evolve(base, p=base.p * state.running, q=base.q * state.running), state.live, closed)


def _wanting(sketch: Sketch, verifier: Verifier, outage: Outage, base: Operating, everywhere: bool) -> Iterator[int]:
    """Where a standby unit must stand: at a load that nothing would feed, or `everywhere` that loses a flow."""
    circuit, state = verifier.circuit, verifier.islands.after(outage)
    if state.starved.any():
        yield int(np.where(state.starved, consumption(circuit.study.network), -1).argmax())
    elif everywhere:
        short = _short(circuit, state, verifier.islands.closed(outage, state.live), base).mismatch
        lacking = np.bincount(circuit.unit_bus, _all_rounders(circuit, state), len(short)) == 0
        yield from np.flatnonzero(lacking & (abs(short) > 1e-10 * sketch.mva)).tolist()


def _standby_units(sketch: Sketch, network: Network, rows: Iterable[int]) -> Iterator[Generator]:
    taken = network.tables.generators.ids
    last = max((id for id in taken if isinstance(id, int)), default=None)
    for k, bus in enumerate((network.buses[row] for row in rows), 1):
        id: Id = f"standby {len(taken) + k}" if last is None else last + k
        yield Generator(id, bus.id, cost=Thermal(beta=50), vm=bus.vm, ramp=sketch.mva / 100, participation=1)


def _limited(sketch: Sketch, network: Network, extra: Iterable[Generator] = ()) -> Network:
    """The network and any `extra` units, with each unit's limits around its base output."""
    lines = []
    for line in network.dc_lines:
        room = sketch.room["dc_lines", line.id].first
        lines.append(line.replace(p_min=max(sketch.below(line.p, room), 0.0), p_max=sketch.above(line.p, room)))
    generators = [_around(sketch, unit) for unit in (*network.generators, *extra)]
    return network.replace(generators=generators, dc_lines=lines)


def _around(sketch: Sketch, unit: Generator) -> Generator:
    """A load stays a load, and a range that is a single value stays one."""
    room, p, q = sketch.room_of(unit), round(unit.p, 9), unit.q
    if unit.p_max > 0:
        p_min = max(sketch.below(p, room.first), 0.0 if p >= 0 else -inf)
        unit = unit.replace(p_min=p_min, p_max=sketch.above(max(p, 0), room.first))
    elif unit.p_min < 0:
        unit = unit.replace(p_min=sketch.below(p, room.first))
    if unit.q_min == unit.q_max:
        return unit.replace(q_min=q, q_max=q)
    return unit.replace(q_min=sketch.below(q, room.second), q_max=sketch.above(q, room.second))


def _response(
    sketch: Sketch, verifier: Verifier, outage: Outage, base: Operating
) -> tuple[Known, list[Violation]] | None:
    """A point for the state, and what it breaks of the things that `_widened` can mend."""
    circuit, state = verifier.circuit, verifier.islands.after(outage)
    closed, areas = verifier.islands.closed(outage, state.live), outage.areas(verifier.study.network)
    ties = stated_ties(circuit, state, verifier.study.rule(outage), areas)
    found: list[tuple[Known, list[Violation]]] = []
    for at in (
        outage_flow(circuit, state, closed, base, ties, sketch.mva),
        _same_voltages(circuit, state, closed, base),
    ):
        if known := _ordinary(circuit, state, closed, at):
            broken = [v for v in verifier.after(outage, base, at).violations if not v.kind.startswith("vm_")]
            mendable = [v for v in broken if v.kind in _UNIT_LIMITS or (_is_active_tie(v) and v.limit)]
            rest = [v for v in broken if v not in mendable]
            # A share that passes a unit's limit also breaks the rule, but only until that limit is wider.
            if not rest or (not found and any(v.kind[0] == "p" for v in mendable) and all(map(_is_active_tie, rest))):
                found.append((known, mendable))
                if not broken:
                    return found[-1]
    return min(found, key=lambda one: sum(v.per_unit for v in one[1] if v.kind == "coupling"), default=None)


def _is_active_tie(violation: Violation) -> bool:
    return violation.kind == "coupling" and violation.unit == "MW"


def _same_voltages(circuit: Circuit, state: Energised, closed: Mask, base: Operating) -> Operating:
    """The base voltages, with the last generator that can at each bus making up what the outage took away."""
    short, power = _short(circuit, state, closed, base).mismatch, (base.p + 1j * base.q) * state.running
    last = {circuit.unit_bus[unit]: unit for unit in np.flatnonzero(_all_rounders(circuit, state))}
    power[list(last.values())] += short[list(last)]
    vm, va = (np.where(state.live, values, np.nan) for values in (base.vm, base.va))
    return Operating(vm, va, power.real, power.imag)


def _widened(sketch: Sketch, network: Network, broken: Sequence[Violation]) -> Network:
    """The network with room for what was broken. A move that was too far gets more capacity and ramp."""
    generators = {unit.id: unit for unit in network.generators}
    lines = {line.id: line for line in network.dc_lines}
    for violation in broken:
        kind, id = violation.kind, violation.id
        if violation.element.startswith("generator"):
            unit, room = generators[id], sketch.room_of(generators[id])
            if kind != "coupling":
                margin = room.first if kind.startswith("p") else room.second
                generators[id] = _passing(sketch, unit, kind, violation.value, margin)
            elif (
                factor := abs(violation.value) / violation.limit * (1.05 if sketch.congested else 1 + room.first)
            ) < 100:
                before = network.generator(id)
                unit = _passing(sketch, unit, "p_max", before.p_max * factor, 0)
                generators[id] = unit.replace(ramp=max(unit.ramp, sketch.above(before.ramp * factor, 0)))
        elif kind.startswith("q"):
            field = kind.replace("_", f"_{violation.element.split()[0]}_")
            lines[id] = _passing(sketch, lines[id], field, violation.value, 0.1)
    return network.replace(generators=list(generators.values()), dc_lines=list(lines.values()))


def _passing(sketch: Sketch, element: Any, limit: str, value: float, room: float) -> Any:
    now = getattr(element, limit)
    new = max(now, sketch.above(value, room)) if limit.endswith("max") else min(now, sketch.below(value, room))
    return element.replace(**{limit: new})
