"""What links the periods of a schedule. Arrays are by period and then by unit; energy is in p.u. times hours."""

from typing import NamedTuple

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.links import Links
from ccopf_dsl.formulate.builder import Terms
from ccopf_dsl.formulate.form import NONE, Label
from ccopf_dsl.formulate.linked import LinkedBuilder


class StoreVariables(NamedTuple):
    charge: Ints
    discharge: Ints
    energy: Ints
    """At the period's end."""
    rows: Ints
    """The linear rows that tie the first two to the store's output."""


def ramps(model: LinkedBuilder, links: Links) -> None:
    """|P − P of the period before| ≤ ramp."""
    p, scale = _outputs(model, links.ramped)
    each, reach = _each(p[1:]), np.tile(links.ramp / model.grid.base_mva, len(p) - 1)
    terms = _flat([(each, p[1:], scale[1:]), (each, p[:-1], -scale[:-1])])
    model.rows(_label(model, "ramp", links.ramped, len(p) - 1), terms, -reach, reach)


def stored_energy(model: LinkedBuilder, links: Links) -> StoreVariables:
    """P = discharge − charge, and the energy changes by hours × (gain × charge − drain × discharge).

    Nothing here forbids doing both at once, which a smooth program cannot say; `solve` chooses where it would pay.
    """
    (p, scale), mva = _outputs(model, links.stores), model.grid.base_mva
    each, start = _each(p), np.where(p == NONE, 0.0, model.start[p] * scale * mva)

    def variables(name: str, mw: Floats, lower: Floats | float, upper: Floats) -> Ints:
        figures = (np.broadcast_to(values, p.shape).ravel() / mva for values in (mw, lower, upper))
        return model.variables(_label(model, name, links.stores, len(p)), *figures).reshape(p.shape)

    def equal(name: str, terms: Terms, value: Floats) -> Ints:
        return model.rows(_label(model, name, links.stores, len(p)), _flat(terms), value.ravel(), value.ravel())[0]

    taken, given, first = np.maximum(-start, 0), np.maximum(start, 0), np.arange(len(p))[:, None] == 0
    charge = variables("charge", taken, 0.0, links.most_charge)
    discharge = variables("discharge", given, 0.0, links.most_discharge)
    energy = variables("energy", links.energy(taken, given), first[::-1] * links.final, links.capacity)
    rows = equal("store_output", [(each, p, scale), (each, discharge, -1.0), (each, charge, 1.0)], 0.0 * p)
    change: Terms = [(each, charge, -links.hours * links.gain), (each, discharge, links.hours * links.drain)]
    equal("store_energy", [(each, energy, 1.0), (each[1:], energy[:-1], -1.0), *change], first * links.initial / mva)
    return StoreVariables(charge, discharge, energy, rows.reshape(p.shape))


def backup(model: LinkedBuilder, links: Links, energy: Ints) -> None:
    """A store that moves after an outage has the energy, or the room, to go on so; at both ends of the period."""
    mva = model.grid.base_mva
    for t, (base, *states) in enumerate(model.periods):
        after = np.array([state["p"][links.stores] for state in states], int).reshape(len(states), len(links.stores))
        state, k = np.nonzero((after != NONE) & (after != base["p"][links.stores]) & (links.backup_hours > 0))
        each, hours = np.arange(len(k)), links.backup_hours[k] * model.parts[t].grid.base_mva / mva
        label = _label(model, "backup", links.stores[k], 1)
        for held, given in (
            (energy[t, k], 0.0),
            (energy[t - 1, k], 0.0) if t else (NONE + 0 * k, links.initial[k] / mva),
        ):
            for factor, lower, upper in (
                (links.drain, -given, np.inf),
                (links.gain, -np.inf, links.capacity[k] / mva - given),
            ):
                model.rows(label, [(each, held, 1.0), (each, after[state, k], -hours * factor[k])], lower, upper)


def _outputs(model: LinkedBuilder, units: Ints) -> tuple[Ints, Floats]:
    """The units' columns in each base state, and what turns them to the model's own base."""
    scale = np.array([[part.grid.base_mva / model.grid.base_mva] for part in model.parts])
    return np.array([states[0]["p"][units] for states in model.periods]), scale


def _each(columns: Ints) -> Ints:
    return np.arange(columns.size).reshape(columns.shape)


def _flat(terms: Terms) -> Terms:
    return [tuple(values.ravel() for values in np.broadcast_arrays(*term)) for term in terms]  # type: ignore[misc]


def _label(model: LinkedBuilder, name: str, units: Ints, periods: int) -> Label:
    return Label("schedule", model.grid.quantities["p"].called(name), np.tile(units, periods))
