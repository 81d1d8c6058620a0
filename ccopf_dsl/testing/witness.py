"""Finds a point for every state of a sketched study, and the unit limits that make it secure.

No optimiser takes part. Each state is a power flow or, where the rule forbids that, keeps the base
voltages while local generators make up the difference. The verifier has the last word.
"""

from collections.abc import Iterator, Sequence
from math import ceil, floor, inf, isfinite
from typing import Any

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.costs import Thermal
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.expand.grid import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.conclusion import operating
from ccopf_dsl.solve.powerflow.own import own_flow
from ccopf_dsl.solve.responses import flow_responses
from ccopf_dsl.solve.workers import Scene
from ccopf_dsl.study import Study
from ccopf_dsl.testing.sketches import Room, Sketch
from ccopf_dsl.verify.circuit import Flows
from ccopf_dsl.verify.violation import Violation

EXACT = 1e-7
"""How closely a known point obeys everything, in p.u."""

# With no stress nothing flows, so that an outage changes nothing and any rule holds.
_STRESSES = (1.0, 0.5, 0.25, 0.1, 0.01, 0.0)
_ROUNDS = 6
_UNIT_LIMITS = ("p_min", "p_max", "q_min", "q_max")


def below(value: float, room: float, digits: int) -> float:
    """A round number at least `room` under `value`."""
    return floor((value - room) * 10**digits) / 10**digits if isfinite(room) else -inf


def above(value: float, room: float, digits: int) -> float:
    return ceil((value + room) * 10**digits) / 10**digits if isfinite(room) else inf


def flows_at(scene: Scene, state: State, point: Point) -> Flows:
    at = operating(scene.grid, evolve(point, p=point.p * state.supply.running, q=point.q * state.supply.running))
    return scene.verifier(EXACT).circuit.flows(at, state.supply.live, state.closed)


def with_any_capacity(network: Network) -> Network:
    """Some rules can only be stated for generators that have a Pmax."""
    return network.replace(generators=[unit.replace(p_max=network.base_mva) for unit in network.generators])


def secured(sketch: Sketch, study: Study) -> tuple[Study, list[Point]]:
    """The study with its units' limits and set-points, and a secure point for each state that is not skipped."""
    for stress in _STRESSES:
        network = _eased(sketch.network, stress)
        for standby in (False, True):
            if found := _attempt(sketch, study, network, standby):
                return found
    raise InputError(
        f"no secure point can be drawn under {study.coupling!r}; it must allow a state in which nothing moves"
    )


def _attempt(sketch: Sketch, study: Study, network: Network, standby: bool) -> tuple[Study, list[Point]] | None:
    scene = Scene(study.replace(network=with_any_capacity(network)))
    base = own_flow(scene.grid, scene.base, [])
    if base is None or not _ordinary(scene, scene.base, base):
        return None
    network = _at(network, base, scene.grid.base_mva)
    if extra := [*_standby_units(scene, base, everywhere=standby)]:
        network, at = network.replace(generators=[*network.generators, *extra]), len(network.generators)
        base = evolve(base, p=np.insert(base.p, at, [0] * len(extra)), q=np.insert(base.q, at, [0] * len(extra)))
    network = _limited(sketch, network)
    for _ in range(_ROUNDS):
        study = study.replace(network=network)
        scene = Scene(study)
        states = [scene.states[k] for k in scene.solvable]
        flows = flow_responses(scene.around(base), states, EXACT) if states else []
        points, broken = [base], []
        for state, flow in zip(states, flows, strict=True):
            if not (best := _response(scene, state, base, flow.point)):
                return None
            points.append(best[0])
            broken += best[1]
        if not broken:
            return study, points
        network = _widened(sketch, network, broken)
        if network == study.network:
            return None
    return None


def _eased(network: Network, stress: float) -> Network:
    """The network with everything that drives a flow scaled by `stress`."""
    if stress == 1:
        return network

    def eased(element: Any, to_zero: str, to_one: str) -> Any:
        changes = {name: getattr(element, name) * stress for name in to_zero.split()}
        changes |= {name: 1 + (getattr(element, name) - 1) * stress for name in to_one.split()}
        return element.replace(**{name: round(value, 8) for name, value in changes.items()})

    return network.replace(
        buses=[eased(bus, "p_load q_load g_shunt b_shunt", "vm") for bus in network.buses],
        branches=[eased(branch, "b shift g_from b_from g_to b_to", "tap") for branch in network.branches],
        generators=[eased(unit, "p", "vm") for unit in network.generators],
        dc_lines=[eased(line, "p loss0", "vm_from vm_to") for line in network.dc_lines],
    )


def _ordinary(scene: Scene, state: State, point: Point) -> bool:
    """Whether the point is far from voltage collapse, as an operator's would be."""
    flows = flows_at(scene, state, point)
    return bool((abs(point.vm[state.supply.live] - 1) < 0.2).all() and (abs(flows.angle[state.closed]) < 35).all())


def _at(network: Network, point: Point, mva: float) -> Network:
    """The network with this point as its set-points."""
    vm, va = point.vm.tolist(), np.degrees(point.va).tolist()
    p, q = (point.p * mva).tolist(), (point.q * mva).tolist()
    row = network.tables.buses.position
    return network.replace(
        buses=[bus.replace(vm=vm[k], va=va[k]) for k, bus in enumerate(network.buses)],
        generators=[unit.replace(p=p[k], q=q[k], vm=vm[row[unit.bus]]) for k, unit in enumerate(network.generators)],
        dc_lines=[
            line.replace(vm_from=vm[row[line.from_bus]], vm_to=vm[row[line.to_bus]]) for line in network.dc_lines
        ],
    )


def _standby_units(scene: Scene, base: Point, *, everywhere: bool) -> Iterator[Generator]:
    """Idle generators: one for an island that loses its last source, or one `everywhere` that loses a flow."""
    grid, network = scene.grid, scene.grid.study.network
    needed = np.zeros(grid.size, bool)
    for state in (scene.states[k] for k in scene.solvable):
        supply = state.supply
        needed[supply.references] |= supply.sourceless[supply.references]
        if everywhere:
            lacking = grid.per_bus(supply.running & grid.is_generator) == 0
            needed |= lacking & (abs(flows_at(scene, state, base).mismatch / grid.base_mva) > EXACT / 10)
    taken = network.tables.generators.ids
    last = max((id for id in taken if isinstance(id, int)), default=None)
    for k, bus in enumerate(np.flatnonzero(needed), 1):
        id: Id = f"standby {k}" if last is None else last + k
        vm = float(base.vm[bus])
        yield Generator(id, network.buses[bus].id, cost=Thermal(beta=50), vm=vm, ramp=1, participation=1)


def _limited(sketch: Sketch, network: Network) -> Network:
    """The network with each unit's limits around its base output."""
    mva, generators, lines = network.base_mva, [], []
    for unit in network.generators:
        room = sketch.room.get(("generators", unit.id), Room())
        p_room, q_room = room.first * mva, room.second * mva
        p_min = max(below(unit.p, p_room, 2), 0.0 if unit.p >= 0 else -inf)
        q_range = {"q_min": below(unit.q, q_room, 2), "q_max": above(unit.q, q_room, 2)}
        generators.append(unit.replace(p_min=p_min, p_max=above(unit.p, p_room, 2), **q_range))
    for line in network.dc_lines:
        room = sketch.room["dc_lines", line.id]
        p_room, q = room.first * mva, room.second * mva
        p_range = {"p_min": max(below(line.p, p_room, 2), 0.0), "p_max": above(line.p, p_room, 2)}
        lines.append(line.replace(**p_range, q_from_min=-q, q_from_max=q, q_to_min=-q, q_to_max=q))
    return network.replace(generators=generators, dc_lines=lines)


def _response(scene: Scene, state: State, base: Point, flow: Point | None) -> tuple[Point, list[Violation]] | None:
    """A point for the state, and what it breaks of the things that `_widened` can mend."""
    found = []
    for point in (flow, _same_voltages(scene, state, base)):
        if point is None or not _ordinary(scene, state, point):
            continue
        assert state.outage is not None
        checked = scene.verifier(EXACT).after(state.outage, operating(scene.grid, base), operating(scene.grid, point))
        if not checked.solved:
            continue
        broken = [v for v in checked.violations if not v.kind.startswith("vm_")]
        if all(v.kind in _UNIT_LIMITS or (v.kind == "coupling" and v.unit == "MW" and v.limit) for v in broken):
            found.append((point, broken))
    return min(found, key=lambda one: sum(v.per_unit for v in one[1] if v.kind == "coupling"), default=None)


def _same_voltages(scene: Scene, state: State, base: Point) -> Point:
    """The base voltages, with the last generator at each bus making up what the outage took away."""
    grid, supply = scene.grid, state.supply
    short, power = flows_at(scene, state, base).mismatch / grid.base_mva, (base.p + 1j * base.q) * supply.running
    last = {grid.unit_bus[unit]: unit for unit in np.flatnonzero(supply.running & grid.is_generator)}
    power[list(last.values())] += short[list(last)]
    return Point(np.where(supply.live, base.vm, np.nan), np.where(supply.live, base.va, np.nan), power.real, power.imag)


def _widened(sketch: Sketch, network: Network, broken: Sequence[Violation]) -> Network:
    """The network with room for what was broken. A move that was too far gets more capacity and ramp."""
    generators = {unit.id: unit for unit in network.generators}
    lines = {line.id: line for line in network.dc_lines}
    for violation in broken:
        kind, id = violation.kind, violation.id
        if violation.element.startswith("generator"):
            unit, room = generators[id], sketch.room.get(("generators", id), Room())
            if kind != "coupling":
                margin = network.base_mva * (room.first if kind.startswith("p") else room.second)
                generators[id] = _passing(unit, kind, violation.value, margin)
            elif (factor := abs(violation.value) / violation.limit * (1 + room.first)) < 100:
                before = network.generator(id)
                unit = _passing(unit, "p_max", before.p_max * factor, 0)
                generators[id] = unit.replace(ramp=max(unit.ramp, above(before.ramp * factor, 0, 2)))
        elif kind.startswith("q"):
            field = kind.replace("_", f"_{violation.element.split()[0]}_")
            lines[id] = _passing(lines[id], field, violation.value, 0.1 * network.base_mva)
    return network.replace(generators=list(generators.values()), dc_lines=list(lines.values()))


def _passing(element: Any, limit: str, value: float, room: float) -> Any:
    now = getattr(element, limit)
    new = max(now, above(value, room, 2)) if limit.endswith("max") else min(now, below(value, room, 2))
    return element.replace(**{limit: new})
