"""What links the periods of a schedule. Arrays are by period and then by unit; energy is in p.u. times hours."""

from collections.abc import Mapping

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.links import Links
from ccopf_dsl.formulate.builder import Terms
from ccopf_dsl.formulate.form import NONE, Label
from ccopf_dsl.formulate.linked import LinkedBuilder
from ccopf_dsl.formulate.requirements.cuts import Cuts

DIRECTION = "direction"
"""The discrete choice that makes a store only charge (+1) or only discharge (−1) in a period."""


def ramps(model: LinkedBuilder, links: Links) -> None:
    """|P − P of the period before| ≤ ramp."""
    p, scale = _outputs(model, links.ramped)
    each, reach = np.arange(len(links.ramped)), links.ramp / model.grid.base_mva
    for t in range(1, len(p)):
        label = _label(model, "ramp", links.ramped, 1)._replace(state=f"period {t}")
        model.rows(label, [(each, p[t], scale[t]), (each, p[t - 1], -scale[t - 1])], -reach, reach)


def stored_energy(model: LinkedBuilder, links: Links) -> Ints:
    """P = discharge − charge, and the energy changes by hours × (gain × charge − drain × discharge).

    A smooth program cannot forbid doing both at once, so where that would pay, the search chooses a direction.
    Returns the columns of the energy at each period's end.
    """
    (p, scale), mva = _outputs(model, links.stores), model.grid.base_mva
    each, start = np.arange(p.size).reshape(p.shape), np.where(p == NONE, 0.0, model.start[p] * scale * mva)

    def variables(name: str, mw: Floats, lower: Floats | float, upper: Floats) -> Ints:
        figures = (np.broadcast_to(values, p.shape).ravel() / mva for values in (mw, lower, upper))
        return model.variables(_label(model, name, links.stores, len(p)), *figures).reshape(p.shape)

    def equal(name: str, terms: Terms, value: Floats) -> None:
        model.rows(_label(model, name, links.stores, len(p)), _flat(terms), value.ravel(), value.ravel())

    taken, given, first = np.maximum(-start, 0), np.maximum(start, 0), np.arange(len(p))[:, None] == 0
    direction = np.array([base.options.pinned.get(DIRECTION, 0 * links.gain) for base, *_ in model.periods])
    charge = variables("charge", taken, 0.0, np.where(direction < 0, 0.0, links.most_charge))
    discharge = variables("discharge", given, 0.0, np.where(direction > 0, 0.0, links.most_discharge))
    energy = variables("energy", links.energy(taken, given), first[::-1] * links.final, links.capacity)
    equal("store_output", [(each, p, scale), (each, discharge, -1.0), (each, charge, 1.0)], 0.0 * p)
    change: Terms = [(each, charge, -links.hours * links.gain), (each, discharge, links.hours * links.drain)]
    equal("store_energy", [(each, energy, 1.0), (each[1:], energy[:-1], -1.0), *change], first * links.initial / mva)
    return energy


def backup(model: LinkedBuilder, links: Links, energy: Ints, cuts: Mapping[int, Cuts]) -> None:
    """A store that moves after an outage has the energy, or the room, to go on so; at both ends of the period."""
    mva = model.grid.base_mva
    for t, part in enumerate(model.parts):
        k, *output = _moved(model, links, t, cuts)
        each, hours = np.arange(len(k)), links.backup_hours[k] * part.grid.base_mva / mva
        before = (energy[t - 1, k], 0.0) if t else (np.full(len(k), NONE), links.initial[k] / mva)
        for held, given in (before, (energy[t, k], 0.0)):
            room = links.capacity[k] / mva - given
            for factor, lower, upper in ((links.drain, -given, np.inf), (links.gain, -np.inf, room)):
                terms: Terms = [(each, held, 1.0), *((each, columns, -hours * factor[k]) for columns in output)]
                model.rows(_label(model, "backup", links.stores[k], 1), terms, lower, upper)


def _moved(model: LinkedBuilder, links: Links, t: int, cuts: Mapping[int, Cuts]) -> Ints:
    """Each store that moves in a state of this period, and two columns whose sum is its output there."""
    (base, *states), found = model.periods[t], [np.zeros((3, 0), int)]
    before = base["p"][links.stores]
    for after in (state["p"][links.stores] for state in states):
        k = np.flatnonzero((after != NONE) & (after != before))
        found.append(np.array([k, after[k], np.full(len(k), NONE)]))
    for parent in (one for one in (base, *states) if one.of_cuts):
        at, outputs = cuts[parent.state.position].recourse.at, parent["p"][links.stores]
        move, k = np.nonzero(np.concatenate(list(parent.columns.values()))[at, None] == outputs)
        found.append(np.array([k, outputs[k], parent.of_cuts["recourse"][move]]))
    moved = np.hstack(found)
    return moved[:, links.backup_hours[moved[0]] > 0]


def _outputs(model: LinkedBuilder, units: Ints) -> tuple[Ints, Floats]:
    """The units' columns in each base state, and what turns them to the model's own base."""
    scale = np.array([[part.grid.base_mva / model.grid.base_mva] for part in model.parts])
    return np.array([states[0]["p"][units] for states in model.periods]), scale


def _flat(terms: Terms) -> Terms:
    return [tuple(values.ravel() for values in np.broadcast_arrays(*term)) for term in terms]  # type: ignore[misc]


def _label(model: LinkedBuilder, name: str, units: Ints, periods: int) -> Label:
    return Label("schedule", model.grid.quantities["p"].called(name), np.tile(units, periods))
