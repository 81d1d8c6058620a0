"""Schedules that several tests share, and the exact optimum of a lossless one."""

from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from ccopf_dsl import Branch, Bus, Generator, Network, Storage, Thermal, cases

DAY = Path(__file__).parents[1] / "scenarios" / "day.csv"
SOLAR = cases.ieee14().with_generators(4, cost=Thermal())
BATTERY = Storage("b1", bus=6, energy=120, power=30, charge_efficiency=0.95, discharge_efficiency=0.95, initial=60)


def town(wind=0.0, rating=None):
    """100 MW behind two lossless lines from 60 MW at 30 $/MWh and a wind farm; a peaker at 80 $/MWh is in town."""
    return Network(
        buses=[Bus(1, reference=True), Bus(2, p_load=100)],
        branches=[Branch(k, 1, 2, x=0.01, rating=rating) for k in (1, 2)],
        generators=[
            Generator("coal", 1, p_max=60, cost=Thermal(beta=30)),
            Generator("wind", 1, p_max=200, cost=Thermal(beta=wind)),
            Generator("peaker", 2, p_max=200, cost=Thermal(beta=80)),
        ],
    )


def exact_cost(load, wind, price, store, hours=1.0):
    """Of the town without ratings, as a MILP in coal, wind, peaker, charge, discharge and direction."""
    count = len(load)
    one, none, sums = np.eye(count), np.zeros((count, count)), hours * np.tril(np.ones((count, count)))
    floor = np.r_[np.zeros(count - 1), store.initial if store.final is None else store.final]
    energy = np.hstack([none, none, none, store.charge_efficiency * sums, -sums / store.discharge_efficiency, none])
    rows = [
        LinearConstraint(np.hstack([one, one, one, -one, one, none]), load, load),
        LinearConstraint(energy, floor - store.initial, store.energy - store.initial),
        LinearConstraint(np.hstack([none, none, none, one, none, -store.power * one]), ub=0),
        LinearConstraint(np.hstack([none, none, none, none, one, store.power * one]), ub=store.power),
    ]
    upper = np.repeat([60.0, 0, 200, store.power, store.power, 1], count)
    upper[count : 2 * count] = wind
    costs, whole = np.repeat([30, price, 80, 0, 0, 0], count), np.repeat([0, 0, 0, 0, 0, 1], count)
    return hours * milp(costs, constraints=rows, bounds=Bounds(0, upper), integrality=whole).fun


def assert_conserved(result):
    """Each store's energy follows from its net output alone, and keeps its bounds."""
    for store, found in zip(result.schedule.stores, result.storage, strict=True):
        energy, slack = found.initial, 1e-4 * (store.energy + store.power)
        assert store.initial in (None, found.initial)
        for p, reported, hours in zip(np.nan_to_num(found.p), found.energy, result.durations, strict=True):
            energy *= (1 - store.self_discharge) ** hours
            energy -= hours * (p / store.discharge_efficiency if p > 0 else p * store.charge_efficiency)
            assert abs(energy - reported) <= 1e-9 * (1 + store.energy)
            assert -slack <= energy <= store.energy + slack
        assert energy >= (found.initial if store.final is None else store.final) - slack
