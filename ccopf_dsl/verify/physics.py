"""The AC equations once more, from the circuit itself: an ideal transformer, a series impedance, two shunts.

Nothing here comes from a formulation, so a mistake in one cannot hide itself.
"""

from itertools import zip_longest

import numpy as np
from attrs import frozen
from numpy.polynomial.polynomial import polyval

from ccopf_dsl.arrays import Complexes, Floats
from ccopf_dsl.describe.costs import PiecewiseLinear
from ccopf_dsl.expand.grid import Grid, Point
from ccopf_dsl.expand.states import State


@frozen(eq=False)
class Circuit:
    """What a point implies, per unit. A branch that is open carries 0."""

    s_from: Complexes
    s_to: Complexes
    loading: Floats
    """At the worse end, the quantity that ratings bound: apparent power or current."""
    angle: Floats
    mismatch: Complexes
    """Power that each bus draws beyond what its units inject."""


def circuit(grid: Grid, state: State, point: Point) -> Circuit:
    live, closed, f, t = state.supply.live, state.closed, grid.topology.f, grid.topology.t
    vm, va = np.where(live, point.vm, 1.0), np.where(live, point.va, 0.0)
    voltage = vm * np.cos(va) + 1j * (vm * np.sin(va))
    inner, outer = voltage[f] / grid.ratio, voltage[t]
    series = np.divide(inner - outer, grid.impedance, out=np.zeros(len(f), complex), where=closed)
    s_from = closed * inner * np.conj(series + grid.shunt_from * inner)
    s_to = closed * outer * np.conj(grid.shunt_to * outer - series)

    mismatch = grid.load + vm**2 * np.conj(grid.shunt)
    np.add.at(mismatch, f, s_from)
    np.add.at(mismatch, t, s_to)
    np.subtract.at(mismatch, grid.unit_bus, state.supply.running * (point.p + 1j * point.q))

    if grid.study.flow_limit == "current":
        loading = np.maximum(abs(s_from) / abs(vm[f]), abs(s_to) / abs(vm[t]))
    else:
        loading = np.maximum(abs(s_from), abs(s_to))
    angle = va[f] - va[t]
    if (abs(angle) > np.pi).any():
        angle -= 2 * np.pi * np.round((angle - np.angle(grid.ratio)) / (2 * np.pi))
    return Circuit(s_from, s_to, loading, angle, mismatch * live)


class Tariff:
    """Prices a state's dispatch."""

    def __init__(self, grid: Grid) -> None:
        network, count = grid.study.network, len(grid.unit_bus)
        generators, lines = network.tables.generators, network.tables.dc_lines
        # The quantities are every unit's P and then every unit's Q. A DC line pays for what it takes.
        no_more = [None] * len(lines)
        costs = generators.values("cost") + lines.values("cost") + no_more + generators.values("q_cost") + 2 * no_more
        self._mw = grid.base_mva * np.r_[np.where(grid.is_generator, 1.0, -1.0), np.ones(count)]
        self._unpriced = grid.is_generator & np.array([cost is None for cost in costs[:count]], bool)
        self._piecewise = {k: cost for k, cost in enumerate(costs) if isinstance(cost, PiecewiseLinear)}
        terms = [getattr(cost, "coefficients", ())[::-1] for cost in costs]
        self._terms = np.array([*zip_longest((0.0,), *terms, fillvalue=0.0)], float)[:, 1:]

    def cost(self, state: State, point: Point) -> float | None:
        """In $/h; None if a running generator has no cost."""
        if (self._unpriced & state.supply.running).any():
            return None
        running, mw = np.tile(state.supply.running, 2), np.concatenate([point.p, point.q]) * self._mw
        smooth = polyval(mw, self._terms, tensor=False)[running].sum()
        return float(smooth + sum(cost(mw[k]) for k, cost in self._piecewise.items() if running[k]))
