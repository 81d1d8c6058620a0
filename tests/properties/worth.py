"""A study's objective, as the manual words it."""

import numpy as np
from properties.roles import drawn_at


def sense(study):
    """The factor that makes less of the objective better."""
    return -1 if getattr(study.objective, "sense", "") == "maximize" else 1


def weight(study, outage):
    if outage:
        return outage.weight or 1 / len(study.contingencies)
    return (study.penalty and study.penalty.base_weight) or 0


def prices_in(study, outage):
    """Of the limits that this state may pass."""
    names = ("flow", "balance", "voltage", "angle") if study.penalty and weight(study, outage) else ()
    return {name: getattr(study.penalty, name) for name in names if getattr(study.penalty, name)}


def price_of(price, excess):
    """A curve goes on at its last slope."""
    x, y = np.array(getattr(price, "points", [(0, 0), (1, price)]), float).T
    return np.interp(excess, x, y) + max(excess - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])


def whole_objective(snapshots):
    """The base state is the first."""
    base, study = snapshots[0], snapshots[0].study
    price = study.shedding.price if study.shedding else 0
    paid = price * sum(base.shed[bus] for bus in base.vm)
    for one in snapshots:
        further = sum(one.shed[bus] - base.shed[bus] for bus in one.vm)
        paid += weight(study, one.outage) * (price * further + one.penalty)
    return _of_base_state(base) + sense(study) * paid


def _of_base_state(base):
    goal, outputs = base.study.objective, [(unit, base.s[unit.id]) for unit in base.running]
    if goal == "losses":
        served = sum(drawn_at(bus, base.vm[bus.id]).real for bus in base.circuit.buses if bus.id in base.vm)
        return sum(s.real for _, s in outputs) - served
    if goal == "change":
        return sum(abs(s.real - unit.p) for unit, s in outputs)
    if goal == "cost":
        links = sum(link.cost(-base.dc[link.id][0].real) for link in base.links if link.cost)
        return links + sum(unit.cost(s.real) + (unit.q_cost(s.imag) if unit.q_cost else 0) for unit, s in outputs)
    return base.value(goal.expression)
