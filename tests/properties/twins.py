"""Other ways to write down the same study. Each draws its own choices, and says what became of every bus."""

from math import inf

import attrs
from hypothesis import strategies as st
from properties.roles import judged_mva

from ccopf_dsl import Branch, Bus, Capability, PiecewiseLinear, Polynomial


def _same_buses(study, network, **changes):
    return study.replace(network=network, **changes), {bus.id: bus.id for bus in study.network.buses}


def _scaled(element, factor, names):
    return {name: getattr(element, name) * factor for name in names.split()}


def _changed(elements, old, *new):
    return [one for element in elements for one in (new if element is old else [element])]


def another_base(study, draw):
    network, factor = study.network, draw(st.sampled_from([100, 0.01, 7, 0.3]))
    branches = [
        b.replace(**_scaled(b, factor, "r x"), **_scaled(b, 1 / factor, "b g_from b_from g_to b_to"))
        for b in network.branches
    ]
    return _same_buses(study, network.replace(base_mva=network.base_mva * factor, branches=branches))


def renumbered(study, draw):
    def new_ids(elements):
        order = draw(st.permutations([one.id for one in elements]))
        return {old: f"no. {k}" if k % 2 else 1000 - k for k, old in enumerate(order)}

    network = study.network
    buses, branches, units = map(new_ids, (network.buses, network.branches, network.generators))

    def ends(line):
        return line.replace(from_bus=buses[line.from_bus], to_bus=buses[line.to_bus])

    network = network.replace(
        buses=[bus.replace(id=buses[bus.id]) for bus in network.buses],
        branches=[ends(branch).replace(id=branches[branch.id]) for branch in network.branches],
        generators=[unit.replace(id=units[unit.id], bus=buses[unit.bus]) for unit in network.generators],
        dc_lines=[ends(line) for line in network.dc_lines],
    )
    outages = [
        one.replace(branch=map(branches.get, one.branches), generator=map(units.get, one.generators), name=one.label)
        for one in study.contingencies
    ]
    return study.replace(network=network, contingencies=outages), buses


def reordered(study, draw):
    tables = ("buses", "branches", "generators", "dc_lines")
    network = study.network.replace(**{t: draw(st.permutations(getattr(study.network, t)[::-1])) for t in tables})
    return _same_buses(study, network, contingencies=study.contingencies[::-1])


def reversed_lines(study, draw):
    """A transformer's impedance and shunts are referred to its other side."""

    def turned(b):
        ratio = b.tap**2
        shunts = {"b": b.b, "g_from": b.g_to, "b_from": b.b_to, "g_to": b.g_from, "b_to": b.b_from}
        return b.replace(
            from_bus=b.to_bus,
            to_bus=b.from_bus,
            tap=1 / b.tap,
            shift=-b.shift,
            angle_min=-b.angle_max,
            angle_max=-b.angle_min,
            **_scaled(b, ratio, "r x"),
            **{name: value / ratio for name, value in shunts.items()},
        )

    chosen = draw(st.sets(st.sampled_from(study.network.tables.branches.ids), min_size=1))
    branches = [turned(b) if b.id in chosen else b for b in study.network.branches]
    return _same_buses(study, study.network.replace(branches=branches))


def _half_cost(cost):
    if isinstance(cost, PiecewiseLinear):
        return PiecewiseLinear([(p / 2, price / 2) for p, price in cost.points])
    return cost and Polynomial([c * 2.0 ** (k - 1) for k, c in enumerate(cost.coefficients[::-1])][::-1])


def split_unit(study, draw):
    """Two halves, which go out together."""
    unit = draw(st.sampled_from(study.network.generators))
    half = unit.replace(
        **_scaled(unit, 0.5, "p q p_min p_max q_min q_max ramp participation"),
        cost=_half_cost(unit.cost),
        q_cost=_half_cost(unit.q_cost),
        capability=unit.capability and Capability(*(value / 2 for value in attrs.astuple(unit.capability))),
    )
    generators = _changed(study.network.generators, unit, half, half.replace(id="other half"))
    outages = [
        one.replace(generator=[*one.generators, "other half"], name=one.label) if unit.id in one.generators else one
        for one in study.contingencies
    ]
    return _same_buses(study, study.network.replace(generators=generators), contingencies=outages)


def split_bus(study, draw):
    """The load, the shunt and some branches move to a second bar, behind a coupler of next to no impedance."""
    network = study.network
    bus = draw(st.sampled_from(network.buses))
    taken = _scaled(bus, 1, "p_load q_load p_embedded g_shunt b_shunt")
    bar = Bus("second bar", vm=bus.vm, va=bus.va, vm_min=0, vm_max=inf, **taken)

    def moved(branch):
        ends = [end for end in ("from_bus", "to_bus") if getattr(branch, end) == bus.id and not draw(st.booleans())]
        return branch.replace(**dict.fromkeys(ends, bar.id))

    x = min(1e-4 * min(b.x for b in network.branches), 1e-5 * network.base_mva / judged_mva(network))
    network = network.replace(
        buses=_changed(network.buses, bus, bus.replace(**dict.fromkeys(taken, 0)), bar),
        branches=[*map(moved, network.branches), Branch("coupler", bus.id, bar.id, x=x)],
    )
    return _same_buses(study, network)


TWINS = [another_base, renumbered, reordered, reversed_lines, split_unit, split_bus]
