"""What links the periods of a schedule. Arrays are by period and then by unit; energy is in p.u. times hours."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.describe.limits import Expression, Limit
from ccopf_dsl.expand.linear import linear_form
from ccopf_dsl.expand.links import Links
from ccopf_dsl.formulate.builder import Soft, Terms
from ccopf_dsl.formulate.form import NONE, ExtensiveForm, Label
from ccopf_dsl.formulate.linked import LinkedBuilder
from ccopf_dsl.formulate.options import Softness
from ccopf_dsl.formulate.requirements.cuts import Cuts
from ccopf_dsl.formulate.requirements.limits import linear_terms

DIRECTION = "direction"
"""The discrete choice that makes a store only charge (+1) or only discharge (−1) in a period."""
_BLAME = 0.1
"""The weight of a ramp's or a total's violation, relative to a period's own limits.

It is small, so that an infeasible schedule is reported as breaking the ramp or the total.
"""


def ramps(model: LinkedBuilder, links: Links, overruns: Mapping[str, Floats]) -> None:
    """|P − P of the period before| ≤ ramp × the hours between them."""
    (p, scale), mva = _outputs(model, links.ramped), model.grid.base_mva
    each, reach = np.arange(p.size).reshape(p.shape), links.intervals[:, None] * links.ramp / mva
    reach[0, np.isnan(links.before)] = np.inf
    given = (np.arange(len(p))[:, None] == 0) * np.nan_to_num(links.before) / mva
    terms = _flat([(each, p, scale), (each[1:], p[:-1], -scale[:-1])])
    label = _label(model, "ramp", links.ramped, len(p))
    _limit(model, label, terms, (given - reach).ravel(), (given + reach).ravel(), overruns)


def totals(model: LinkedBuilder, links: Links, overruns: Mapping[str, Floats]) -> None:
    """Limits on sums over the periods. Each sum is divided by its `total_scale`, which makes it a mean in p.u."""
    for k, limit in enumerate(links.totals):
        expression, scale, terms = limit.expression, total_scale(limit, links, model.grid.base_mva), Terms()
        on_base = cache(lambda mva, own=Expression(expression.terms): linear_form(model.grid.study, own, mva))  # noqa: B008
        for (base, *_), hours in zip(model.periods, links.hours, strict=True):
            row = on_base(base.state.grid.base_mva)
            entries = linear_terms(model, base, row, np.zeros(1, int))
            terms += [(at, columns, factors * row.scale * hours / scale) for at, columns, factors in entries]
        constant = expression.constant + (expression.hourly or 0.0) * links.hours.sum()
        lower, upper = (np.array([(bound - constant) / scale]) for bound in limit.bounds())
        _limit(model, _label(model, f"total_{k}", np.zeros(1, int), 1), terms, lower, upper, overruns)


def total_scale(limit: Limit, links: Links, mva: float) -> float:
    return float(links.hours.sum() * limit.expression.size * (1.0 if limit.expression.unit == "p.u." else mva))


def _limit(
    model: LinkedBuilder, label: Label, terms: Terms, lower: Floats, upper: Floats, overruns: Mapping[str, Floats]
) -> None:
    """A limit that links periods.

    It is soft while the search looks for the least violation. Afterwards it is hard, but wider by that violation.
    """
    name, soft = f"overrun_{label.family.name}", not overruns and model.states[0].options.softness != Softness()
    excess, eased = model.excess(label, Soft(_BLAME) if soft else None, "overrun_{}"), overruns.get(name, 0.0)
    model.cost(excess[excess != NONE], _BLAME, base=False)
    model.rows(label, terms, lower - eased, upper + eased, excess)


def overruns_at(form: ExtensiveForm, x: Floats, tolerance: float) -> dict[str, Floats]:
    """The violation of each ramp and total at x, plus a margin. Empty if there is none."""
    found = {label.family.name: x[at] for label, at in form.variables if label.family.name.startswith("overrun_")}
    return {
        name: (own + 10 * tolerance) * (own > tolerance / 2)
        for name, own in found.items()
        if (own > tolerance / 2).any()
    }


def stored_energy(model: LinkedBuilder, links: Links) -> Ints:
    """P = discharge − charge, and the energy changes by hours × (gain × charge − drain × discharge), less its losses.

    A smooth program cannot forbid doing both at once, so where that would pay, the search chooses a direction.
    Returns the columns of the energy at the start, and then at each period's end.
    """
    (p, scale), mva, hours = _outputs(model, links.stores), model.grid.base_mva, links.hours[:, None]
    each, start = np.arange(p.size).reshape(p.shape), np.where(p == NONE, 0.0, model.start[p] * scale * mva)

    def variables(name: str, mw: Floats, lower: Floats | float, upper: Floats) -> Ints:
        figures = (np.broadcast_to(values, mw.shape).ravel() / mva for values in (mw, lower, upper))
        return model.variables(_label(model, name, links.stores, len(mw)), *figures).reshape(mw.shape)

    def equal(name: str, terms: Terms) -> None:
        model.rows(_label(model, name, links.stores, len(p)), _flat(terms), 0.0, 0.0)

    taken, given, cyclic = np.maximum(-start, 0), np.maximum(start, 0), np.flatnonzero(links.cyclic)
    direction = np.array([base.options.pinned.get(DIRECTION, 0 * links.gain) for base, *_ in model.periods])
    charge = variables("charge", taken, 0.0, np.where(direction < 0, 0.0, links.most_charge))
    discharge = variables("discharge", given, 0.0, np.where(direction > 0, 0.0, links.most_discharge))
    levels = links.energy(taken, given, np.nan_to_num(links.initial))
    levels[:, cyclic] -= levels[:, cyclic].min(axis=0)
    least = np.vstack([np.nan_to_num(links.initial), np.zeros(p[1:].shape), links.final])
    most = np.vstack([np.fmin(links.initial, links.capacity), 0 * p[1:] + links.capacity, links.most_final])
    energy = variables("energy", levels, least, most)
    equal("store_output", [(each, p, scale), (each, discharge, -1.0), (each, charge, 1.0)])
    change: Terms = [(each, charge, -hours * links.gain), (each, discharge, hours * links.drain)]
    equal("store_energy", [(each, energy[1:], 1.0), (each, energy[:-1], -links.kept), *change])
    model.differences(
        _label(model, "store_cycle", links.stores[cyclic], 1), energy[-1, cyclic], energy[0, cyclic], 0, 0
    )
    return energy


def start_levels(form: ExtensiveForm, x: Floats) -> Floats:
    """The MWh in each store before the first period."""
    return x[form.columns("energy")].reshape(len(form.parts) + 1, -1)[0] * form.grid.base_mva


def link_rows(form: ExtensiveForm) -> Ints:
    """The rows that join one period to another."""
    own = (at for label, _, at in form.constraints if label.state == "schedule" and label.family.name != "backup")
    return np.concatenate(list(own))


def backup(model: LinkedBuilder, links: Links, energy: Ints, cuts: Mapping[int, Cuts]) -> None:
    """A store that changes its output after an outage needs the energy, or the free capacity, to sustain that.

    This holds at the start and at the end of the period.
    """
    mva = model.grid.base_mva
    for t, part in enumerate(model.parts):
        k, *output = _moved(model, links, t, cuts)
        each, hours, room = np.arange(len(k)), links.backup_hours[k] * part.grid.base_mva / mva, links.capacity[k] / mva
        for held in energy[t : t + 2, k] if len(k) else ():
            for factor, lower, upper in ((links.drain, 0.0, np.inf), (links.gain, -np.inf, room)):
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
    """The units' variables in each period's base state, and the factors that convert them to the model's MVA base."""
    scale = np.array([[part.grid.base_mva / model.grid.base_mva] for part in model.parts])
    return np.array([states[0]["p"][units] for states in model.periods]), scale


def _flat(terms: Terms) -> Terms:
    return [tuple(values.ravel() for values in np.broadcast_arrays(*term)) for term in terms]  # type: ignore[misc]


def _label(model: LinkedBuilder, name: str, units: Ints, periods: int) -> Label:
    return Label("schedule", model.grid.quantities["p"].called(name), np.tile(units, periods))
