"""What follows from the voltages that a file saved: those of star points, and the power of devices with no model."""

import cmath
import math
from collections import defaultdict

import numpy as np

from ccopf_dsl.describe.elements import Branch
from ccopf_dsl.describe.values import Id
from ccopf_dsl.files.psse.amounts import AND
from ccopf_dsl.files.psse.draft import SAME_VOLTAGE, Draft

# Across less impedance than this, the rounding of two saved voltages hides the flow.
_JUMPER = 1e-3


def fit_star_points(draft: Draft) -> None:
    """Many programs save no voltage for a star point. Beside a short arm, a wrong one leads to a collapsed solution."""
    arms = defaultdict(list)
    for branch in _closed(draft):
        if branch.to_bus in draft.star_points:
            arms[branch.to_bus].append((_behind_tap(draft, branch), 1 / np.complex128(complex(branch.r, branch.x))))
    for star, ends in arms.items():
        voltage = complex(sum(v * y for v, y in ends) / sum(y for _, y in ends))
        if 0.5 < np.abs(voltage) < 1.5 and abs(voltage - draft.saved_phasor(star)) > SAME_VOLTAGE:
            draft.buses[star] |= {"vm": abs(voltage), "va": math.degrees(cmath.phase(voltage))}


def add_unmodelled(draft: Draft) -> None:
    """Each such device becomes the load that balances its bus, and any buses joined to that by jumpers."""
    if not draft.unmodelled:
        return
    spare, joined = _spare(draft), defaultdict(list)
    for branch in _closed(draft):
        if math.hypot(branch.r, branch.x) < _JUMPER:
            joined[branch.from_bus].append(branch.to_bus)
            joined[branch.to_bus].append(branch.from_bus)
    for bus in sorted(draft.unmodelled, key=int):
        waiting: list[Id] = [bus] if draft.buses[bus]["in_service"] else []
        total, devices = 0j, list[str]()
        while waiting:
            if (one := waiting.pop()) in spare:
                total += spare.pop(one)
                waiting += joined[one]
                devices += draft.unmodelled.get(one, ())
        if devices:
            draft.add_load(None, bus, AND.join(dict.fromkeys(devices)), total)


def _spare(draft: Draft) -> dict[Id, complex]:
    """The MVA that arrives at each bus at the saved voltages, and that nothing there takes."""
    spare: dict[Id, complex] = {
        id: -complex(bus["g_shunt"], -bus["b_shunt"]) * bus["vm"] * bus["vm"] for id, bus in draft.buses.items()
    }
    for id, loads in draft.loads.items():
        spare[id] -= sum(mva * draft.saved_vm(id) ** k for load, _ in loads for k, mva in enumerate(load.parts))
    for unit in draft.generators:
        spare[unit.bus] += complex(unit.p, unit.q) * unit.in_service
    for line in (line for line in draft.dc_lines if line.in_service):
        spare[line.from_bus] += complex(-line.p, min(max(0, line.q_from_min), line.q_from_max))
        spare[line.to_bus] += complex(line.p - line.loss0, min(max(0, line.q_to_min), line.q_to_max))
    for branch in _closed(draft):
        start, end = _behind_tap(draft, branch), np.complex128(draft.saved_phasor(branch.to_bus))
        current = (start - end) / complex(branch.r, branch.x)
        sent = current + start * complex(branch.g_from, branch.b_from + branch.b / 2)
        spare[branch.from_bus] -= complex(start * sent.conjugate()) * draft.mva
        arriving = current - end * complex(branch.g_to, branch.b_to + branch.b / 2)
        spare[branch.to_bus] += complex(end * arriving.conjugate()) * draft.mva
    return spare


def _closed(draft: Draft) -> list[Branch]:
    live = {id for id, bus in draft.buses.items() if bus["in_service"]}
    return [branch for branch in draft.branches if branch.in_service and {branch.from_bus, branch.to_bus} <= live]


def _behind_tap(draft: Draft, branch: Branch) -> np.complex128:
    return np.complex128(draft.saved_phasor(branch.from_bus)) / (branch.tap * np.exp(1j * math.radians(branch.shift)))
