"""Feeders and small rings, and PYPOWER's answers on them."""

import numpy as np
from pypower.api import ppoption, runpf

from ccopf_dsl import Branch, Bus, Generator, Network, Thermal


def square(*extra):
    """Two plants and two towns, joined by five lines."""
    lines = [(1, 2, 0.012, 0.07), (1, 3, 0.02, 0.11), (2, 3, 0.016, 0.08), (3, 4, 0.01, 0.05), (2, 4, 0.02, 0.13)]
    return Network(
        buses=[Bus(1, reference=True), Bus(2), Bus(3, p_load=80, q_load=25), Bus(4, p_load=45, q_load=12)],
        branches=[Branch(k, f, t, r=r, x=x) for k, (f, t, r, x) in enumerate(lines, 1)],
        generators=[
            Generator(1, 1, p_max=220, q_min=-90, q_max=90, p=70, vm=1.03, cost=Thermal(0.02, 17)),
            Generator(2, 2, p_max=160, q_min=-90, q_max=90, p=55, vm=1.02, cost=Thermal(0.03, 24)),
            *extra,
        ],
    )


def feeder(*extra):
    """A substation with 4 MW of its own, and a chain of five buses with 0.2 MW each."""
    return Network(
        buses=[Bus(1, reference=True, p_load=4), *(Bus(k, p_load=0.2, q_load=0.05) for k in range(2, 7))],
        branches=[Branch(k, k, k + 1, r=0.01, x=0.02) for k in range(1, 6)],
        generators=[Generator(1, 1, p_max=20, q_min=-10, q_max=10, p=5, vm=1.02, cost=Thermal(beta=50)), *extra],
        base_mva=10,
    )


def ring(base_mva, *extra):
    """8 kW on a 400 V ring of 7 kVA cables."""
    ohms, scale = [0.18, 0.3, 0.28, 0.35], base_mva / 0.4**2
    return Network(
        buses=[Bus(1, reference=True), *(Bus(k, p_load=p, q_load=p / 4) for k, p in ((2, 3e-3), (3, 3e-3), (4, 2e-3)))],
        branches=[Branch(k, k, k % 4 + 1, r=r * scale, x=r * scale / 5, rating=7e-3) for k, r in enumerate(ohms, 1)],
        generators=[Generator(1, 1, p_max=0.1, q_min=-0.1, q_max=0.1, cost=Thermal(beta=200)), *extra],
        base_mva=base_mva,
    )


def by_pypower(network, *, out=(), slack=(1,), pv=()):
    """Voltage magnitudes, outputs, and MVA at each branch's worse end. Ids must be 1, 2, 3, ..."""
    bus = [
        [b.id, 3 if b.id in slack else 2 if b.id in pv else 1, b.p_load, b.q_load, 0, b.b_shunt, 1, 1, b.va, 1, 1, 2, 0]
        for b in network.buses
    ]
    gen = [[g.bus, g.p, g.q, 1e3, -1e3, g.vm, 1, g.in_service, 1e3, 0, *[0] * 11] for g in network.generators]
    branch = [
        [b.from_bus, b.to_bus, b.r, b.x, b.b, 0, 0, 0, b.tap, b.shift, b.id not in out, -360, 360]
        for b in network.branches
    ]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    case = {"version": "2", "baseMVA": network.base_mva} | {
        name: np.array(rows, float) for name, rows in tables.items()
    }
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))
    assert converged
    flows = solved["branch"]
    mva = np.maximum(np.hypot(flows[:, 13], flows[:, 14]), np.hypot(flows[:, 15], flows[:, 16]))
    return solved["bus"][:, 7], solved["gen"][:, 1] + 1j * solved["gen"][:, 2], mva
