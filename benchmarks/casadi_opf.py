"""The peer: a polar AC OPF written in CasADi, and solved by its bundled Ipopt with default options.

It shares no equations with the product, starts from the case's own set-points, and has exact
derivatives from CasADi's scalar expression graphs, its fastest kind. Only Ipopt's solve is timed.
Run `python benchmarks/casadi_opf.py CASE.m [BRANCH ...]`.
"""

import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ccopf_dsl import Network, read_network


class Answer(NamedTuple):
    cost: float
    seconds: float
    """Wall time of the solve alone, without building the model or its derivatives."""
    iterations: int
    converged: bool


class Model:
    """Variables and constraints with their bounds, in the order that they were added."""

    def __init__(self) -> None:
        self.parts: dict[str, list[Any]] = {key: [] for key in ("x", "x0", "lbx", "ubx", "g", "lbg", "ubg")}

    def variables(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> ca.SX:
        x = ca.SX.sym("x", len(start))
        for key, value in zip(("x", "x0", "lbx", "ubx"), (x, np.clip(start, lower, upper), lower, upper), strict=True):
            self.parts[key].append(value)
        return x

    def require(self, lower: Any, rows: ca.SX, upper: Any) -> None:
        self.parts["g"].append(rows)
        self.parts["lbg"].append(np.broadcast_to(lower, rows.numel()))
        self.parts["ubg"].append(np.broadcast_to(upper, rows.numel()))

    def minimise(self, cost: ca.SX) -> Answer:
        problem = {"x": ca.vertcat(*self.parts["x"]), "f": cost, "g": ca.vertcat(*self.parts["g"])}
        solver = ca.nlpsol("opf", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
        numbers = {key: np.concatenate(self.parts[key]) for key in ("x0", "lbx", "ubx", "lbg", "ubg")}
        started = time.perf_counter()
        found = solver(**numbers)
        seconds, stats = time.perf_counter() - started, solver.stats()
        return Answer(float(found["f"]), seconds, stats["iter_count"], stats["success"])


def solve(
    network: Network, outages: Sequence[int] = (), emergency_rating: float = 1.0, emergency_voltage: float = 0.0
) -> Answer:
    """The plain OPF or, with the ids of branches whose loss islands nothing, the same-dispatch extensive form.

    The network has polynomial costs, no DC line, and every bus in service.
    """
    buses, branches, generators, _ = network.tables
    model, mva, on = Model(), network.base_mva, generators.flags("in_service")
    at, reference = buses.rows(generators.values("bus"))[on], buses.flags("reference")
    outputs = {name: [generators[name + end][on] / mva for end in ("", "_min", "_max")] for name in "pq"}
    angle, free = np.radians(buses["va"]), np.where(reference, 0, np.inf)

    def add_state(vm: ca.SX, p: ca.SX, closed: np.ndarray, rating: float) -> None:
        va, q = model.variables(angle, angle - free, angle + free), model.variables(*outputs["q"])
        drawn_p, drawn_q = add_branches(model, network, closed, vm, va, rating)
        supply = incidence(at, len(buses))
        model.require(0, supply @ p - drawn_p - (buses["p_load"] + buses["g_shunt"] * vm**2) / mva, 0)
        model.require(0, supply @ q - drawn_q - (buses["q_load"] - buses["b_shunt"] * vm**2) / mva, 0)

    def partly_new(base: ca.SX, own: np.ndarray, *start_and_bounds: np.ndarray) -> ca.SX:
        mixed = ca.SX(base)
        mixed[np.flatnonzero(own)] = model.variables(*(values[own] for values in start_and_bounds))
        return mixed

    vm, p = model.variables(buses["vm"], buses["vm_min"], buses["vm_max"]), model.variables(*outputs["p"])
    add_state(vm, p, branches.flags("in_service"), 1.0)
    band = buses["vm_min"] - emergency_voltage, buses["vm_max"] + emergency_voltage
    for row in branches.rows(outages):
        vm_after = partly_new(vm, ~np.isin(np.arange(len(buses)), at), buses["vm"], *band)
        closed = branches.flags("in_service") & (np.arange(len(branches)) != row)
        add_state(vm_after, partly_new(p, reference[at], *outputs["p"]), closed, emergency_rating)

    costs = [generator.cost.coefficients for generator in network.generators if generator.in_service]
    terms = (c * (mva * p[unit]) ** k for unit, cost in enumerate(costs) for k, c in enumerate(reversed(cost)))
    return model.minimise(sum(terms))


def add_branches(
    model: Model, network: Network, closed: np.ndarray, vm: ca.SX, va: ca.SX, rating_factor: float
) -> tuple[ca.SX, ca.SX]:
    """Limit the closed branches, and return the active and reactive power that they draw from each bus."""
    buses, branches, _, _ = network.tables
    f, t = (buses.rows(branches.values(end))[closed] for end in ("from_bus", "to_bus"))
    r, x, charging, tap, rating = (branches[name][closed] for name in ("r", "x", "b", "tap", "rating"))
    shift, lowest, highest = (np.radians(branches[name][closed]) for name in ("shift", "angle_min", "angle_max"))
    g, b, rated = r / (r**2 + x**2), -x / (r**2 + x**2), np.flatnonzero(np.isfinite(rating))

    across = va[f] - va[t]
    limited = np.flatnonzero(np.isfinite(lowest) | np.isfinite(highest))
    model.require(lowest[limited], across[limited], highest[limited])
    inner = vm[f] / tap
    cos, sin = inner * vm[t] * ca.cos(across - shift), inner * vm[t] * ca.sin(across - shift)
    drawn_p = drawn_q = 0
    for bus, square, turn in ((f, inner**2, sin), (t, vm[t] ** 2, -sin)):
        p, q = g * square - g * cos - b * turn, -(b + charging / 2) * square + b * cos - g * turn
        model.require(-np.inf, (p**2 + q**2)[rated], (rating_factor * rating[rated] / network.base_mva) ** 2)
        drawn_p, drawn_q = drawn_p + incidence(bus, len(buses)) @ p, drawn_q + incidence(bus, len(buses)) @ q
    return drawn_p, drawn_q


def incidence(bus: np.ndarray, size: int) -> ca.DM:
    return ca.DM(sparse.csc_matrix((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape=(size, len(bus))))


def main(case: str, *outages: str) -> None:
    network = read_network(case)
    answer = solve(network, [int(branch) for branch in outages])
    cost = f"{answer.cost:.2f}" if answer.converged else "did not converge"
    print("| Case | Outages | Cost, $/h | Iterations | Ipopt, s |\n|---|--:|--:|--:|--:|")
    print(f"| {network.name} | {len(outages)} | {cost} | {answer.iterations} | {answer.seconds:.2f} |")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
