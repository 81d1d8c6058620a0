"""Strategies for twins: other ways to write down the same study, which must have the same answer.

States and users' limits keep their names. A rule, control or device of your own is passed on as it is.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from math import hypot, inf
from random import Random
from typing import Any, TypeVar

import attrs
from hypothesis import strategies as st

from ccopf_dsl.describe.changes import GeneratorChange
from ccopf_dsl.describe.choices import Freedom, Switching
from ccopf_dsl.describe.controls import BUILT_IN
from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Polynomial, PVBattery
from ccopf_dsl.describe.coupling import Redispatch, SameDispatch, SameVoltages
from ccopf_dsl.describe.elements import Branch, Bus, Capability, Generator
from ccopf_dsl.describe.inventory import Inventory
from ccopf_dsl.describe.limits import Expression, Magnitude, Term
from ccopf_dsl.describe.network import Network, per_unit_mva
from ccopf_dsl.describe.nodes import BASE, parent_of
from ccopf_dsl.describe.objectives import Goal
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.schemes import Loading, Scheme
from ccopf_dsl.describe.stages import Stage
from ccopf_dsl.describe.ties import AllOf, Coupling
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.study import Study
from ccopf_dsl.testing.script import noted

T = TypeVar("T")
Original = TypeVar("Original", Network, Study)

# One seed stands for all of a twin's choices, since Hypothesis cannot hold a choice for each row of a large network.
_CHANCE = st.integers(0, 2**32).map(Random)
_ENDS = ("from_bus", "to_bus")


def another_base(subject: Original) -> st.SearchStrategy[Original]:
    """The network or study on a base MVA of 0.01 to 100 times its own."""
    return _twins("another_base", subject, _another_base, st.sampled_from([100, 0.01, 7, 0.3]))


def renumbered(subject: Original) -> st.SearchStrategy[Original]:
    """The network or study with new ids, both numbers and text. Rows keep their order, which matches old to new."""
    return _twins("renumbered", subject, _renumbered, _CHANCE)


def reordered(subject: Original) -> st.SearchStrategy[Original]:
    """The network or study with the rows of every table shuffled, and its outages and limits too."""
    return _twins("reordered", subject, _reordered, _CHANCE)


def reversed_lines(subject: Original) -> st.SearchStrategy[Original]:
    """The network or study with some branches turned round, transformers included, but none that can be adjusted."""
    return _twins("reversed_lines", subject, _reversed_lines, _CHANCE)


def split_unit(subject: Original) -> st.SearchStrategy[Original]:
    """The network or study with one generator as two halves, which go out together. Its costs must be convex."""
    return _twins("split_unit", subject, _split_unit, _CHANCE)


def split_bus(subject: Original) -> st.SearchStrategy[Original]:
    """The network or study with a bus's load, shunt and some branches on a second bar, the last row of the buses.

    The coupler between the bars has a little impedance, which moves each flow by about a ten-thousandth.
    """
    return _twins("split_bus", subject, _split_bus, _CHANCE)


def _twins(
    owner: str, subject: Original, twin: Callable[[Study, T], Study], choices: st.SearchStrategy[T]
) -> st.SearchStrategy[Original]:
    if not isinstance(subject, Network | Study):
        raise InputError(f"{owner}: {subject!r:.60} is neither a Network nor a Study; give one of those")
    study = subject if isinstance(subject, Study) else Study(subject)
    twins: st.SearchStrategy[Any] = choices.map(lambda choice: twin(study, choice))
    return (twins if study is subject else twins.map(lambda one: one.network)).map(noted)


def _rewritten(
    study: Study,
    network: Network,
    outage: Callable[[Outage], Outage] = lambda outage: outage,
    rule: Callable[[Coupling], Coupling] = lambda rule: rule,
    term: Callable[[Term], list[Term]] = lambda term: [term],
) -> Study:
    """The study on another network, with these changes to every outage, rule and term that names an element."""

    def rules(given: Coupling) -> Coupling:
        return AllOf(map(rule, given.rules)) if isinstance(given, AllOf) else rule(given)

    def terms(given: Expression) -> Expression:
        return Expression([new for old in given.terms for new in term(old)], given.constant)

    def outages(given: Iterable[Outage]) -> list[Outage]:
        return [outage(one).replace(name=one.label, coupling=one.coupling and rules(one.coupling)) for one in given]

    def scheme(one: Scheme) -> Scheme:
        subject, linear = one.when.subject, terms(one.when.expression)
        subject = (
            Loading(linear.terms[0].element)
            if isinstance(subject, Loading)
            else abs(linear)
            if isinstance(subject, Magnitude)
            else linear
        )
        after = one.after and [own if isinstance(own, str) else outage(own) for own in one.after]
        return one.replace(when=attrs.evolve(one.when, subject=subject), do=outage(one.do), after=after)

    def stages(given: Iterable[Stage]) -> list[Stage]:
        return [one.replace(coupling=rules(one.coupling), schemes=map(scheme, one.schemes)) for one in given]

    goal = study.objective
    return study.replace(
        network=network,
        contingencies=outages(study.contingencies),
        then=outages(study.then),
        stages=stages(study.stages),
        then_stages=stages(study.then_stages),
        coupling=rules(study.coupling),
        limits=[one.replace(expression=terms(one.expression), name=one.label) for one in study.limits],
        objective=goal.replace(expression=terms(goal.expression)) if isinstance(goal, Goal) else goal,
    )


def _scaled(element: object, factor: float, names: str) -> dict[str, float]:
    return {name: getattr(element, name) * factor for name in names.split()}


def _shuffled(items: Iterable[T], chance: Random) -> list[T]:
    """Never in the order given, if there is another."""
    given = list(items)
    shuffled = chance.sample(given, len(given))
    return shuffled[::-1] if shuffled == given else shuffled


def _unused(name: str, taken: Container[Id]) -> str:
    return _unused(f"{name}'", taken) if name in taken else name


def _known_by_id(study: Study, table: str) -> set[Id]:
    """The elements that a user's own control or device acts on. It may know them by id, so they stay as they are."""
    own = (one for one in study.controlled() if one.control not in BUILT_IN.values())
    at = ({"buses": one.bus, "generators": one.generator}.get(table) for one in study.devices)
    return {id for one in own if one.control.table == table for id in one.ids} | {id for id in at if id is not None}


def _another_base(study: Study, factor: float) -> Study:
    network = study.network
    branches = [
        one.replace(**_scaled(one, factor, "r x"), **_scaled(one, 1 / factor, "b g_from b_from g_to b_to"))
        for one in network.branches
    ]
    return study.replace(network=network.replace(base_mva=network.base_mva * factor, branches=branches))


def _renumbered(study: Study, chance: Random) -> Study:
    network, new = study.network, dict[str, dict[Id, Id]]()
    for table in network.tables:
        # No old id is used again, so a user's own rule that names one fails, and cannot mean another element.
        first = 1000 + max((id for id in table.ids if isinstance(id, int)), default=0)
        order = enumerate(_shuffled(table.ids, chance), first)
        new[table.name] = {old: _unused(f"no. {k}", table.position) if k % 2 else k for k, old in order}
        new[table.name] |= {id: id for id in _known_by_id(study, table.name)}
    buses, branches, units = new["buses"], new["branches"], new["generators"]

    def element(one: Any, ids: Mapping[Id, Id]) -> Any:
        at = {name: getattr(one, name, None) for name in ("bus", "regulated_bus", "busbar", "section", *_ENDS)}
        if isinstance(one, Bus) and one.loads:
            one = one.replace(loads=[load.replace(section=buses.get(load.section)) for load in one.loads])  # type: ignore[arg-type]
        return one.replace(id=ids[one.id], **{name: buses[bus] for name, bus in at.items() if bus is not None})

    def outage(one: Outage) -> Outage:
        return one.replace(
            branch=[branches[id] for id in one.branches],
            circuit=[branches[id] for id in one.circuits],
            generator=[units[id] for id in one.generators],
            bus=[buses[id] for id in one.buses],
            dc_line=[new["dc_lines"][id] for id in one.dc_lines],
            close=[branches[id] for id in one.closes],
            change=[
                own.replace(id=units[own.id]) if isinstance(own, GeneratorChange) else own.replace(bus=buses[own.bus])
                for own in one.changes
            ],
        )

    def rule(one: Coupling) -> Coupling:
        if isinstance(one, SameVoltages) and one.buses:
            return one.replace(buses=[buses[id] for id in one.buses])
        if isinstance(one, Switching) and one.branches:
            return one.replace(branches=[branches[id] for id in one.branches])
        if isinstance(one, Redispatch) and isinstance(one.price, tuple):
            one = one.replace(price={units[id]: price for id, price in one.price})
        return _by_generator(one, lambda id, value: {units[id]: value})

    def term(one: Term) -> list[Term]:
        ids = {"p": units, "q": units, "vm": buses}.get(one.measure, branches)
        return [attrs.evolve(one, element=ids[one.element])]

    tables = {table.name: [element(one, new[table.name]) for one in table.elements] for table in network.tables}
    # The inventory serves the files that go with the network, and those use the old ids.
    return _rewritten(study, network.replace(**tables, inventory=Inventory()), outage, rule, term)


def _by_generator(rule: Coupling, entries: Callable[[Id, float], dict[Id, float]]) -> Coupling:
    """The rule with each figure that it gives by generator replaced by these entries."""
    name = "balance" if isinstance(rule, SameDispatch) else "mw" if isinstance(rule, Redispatch) else ""
    if not isinstance(given := getattr(rule, name, None), tuple):
        return rule
    return rule.replace(**{name: [entry for pair in given for entry in entries(*pair).items()]})


def _reordered(study: Study, chance: Random) -> Study:
    first = [one for one in study.contingencies if parent_of(one) == BASE]
    later = [one for one in study.contingencies if parent_of(one) != BASE]  # Each must follow its parent.
    return study.replace(
        network=study.network.replace(**{t.name: _shuffled(t.elements, chance) for t in study.network.tables}),
        contingencies=_shuffled(first, chance) + later,
        limits=_shuffled(study.limits, chance),
    )


def _reversed_lines(study: Study, chance: Random) -> Study:
    """A tap that moves would have to move the impedance that is referred across it, so such branches stay."""
    network, kept = study.network, _known_by_id(study, "branches")
    kept |= {one.id for one in network.branches if network.bus(one.to_bus).busbar == one.from_bus}
    able = [one.id for one in network.branches if not (one.tap_range or one.shift_range or one.id in kept)]
    chosen = set(chance.sample(able, chance.randint(1, len(able)))) if able else set()

    def term(one: Term) -> list[Term]:
        if one.measure in ("p_from", "p_to") and one.element in chosen:
            return [attrs.evolve(one, measure="p_to" if one.measure == "p_from" else "p_from")]
        return [one]

    branches = [_turned(one) if one.id in chosen else one for one in network.branches]
    return _rewritten(study, network.replace(branches=branches), term=term)


def _turned(branch: Branch) -> Branch:
    """A transformer's impedance and shunts are referred to its other side."""
    ratio, idle = branch.tap**2, branch.idle_shunts
    shunts = {"b": branch.b, "g_from": branch.g_to, "b_from": branch.b_to, "g_to": branch.g_from, "b_to": branch.b_from}
    return branch.replace(
        from_bus=branch.to_bus,
        to_bus=branch.from_bus,
        tap=1 / branch.tap,
        shift=0.0 - branch.shift,
        angle_min=-branch.angle_max,
        angle_max=-branch.angle_min,
        current_scale=branch.current_scale[::-1],
        idle_shunts=idle and (*idle[2:], *idle[:2]),
        **_scaled(branch, ratio, "r x"),
        **{name: value / ratio for name, value in shunts.items()},
    )


def _split_unit(study: Study, chance: Random) -> Study:
    counted = (one.units is not None or one.priced for one in map(Freedom.of, study.rules))
    if any(counted) or study.schemes or any(one.generator_changes for one in study.nodes):
        return study  # Two halves would be two actions.
    network = study.network
    # Units of unlimited capacity share an imbalance equally, so two halves would take more than the whole.
    unlimited = {one.id for one in network.generators if one.p_max == one.s_max == inf}
    kept = _known_by_id(study, "generators") | (unlimited if len(unlimited) > 1 else set())
    able = [one for one in network.generators if _has_convex_costs(one) and one.id not in kept]
    if not able:
        return study
    unit = chance.choice(able)
    half = unit.replace(
        **_scaled(unit, 0.5, "p q p_min p_max q_min q_max s_max ramp participation"),
        cost=_half_cost(unit.cost),
        q_cost=_half_cost(unit.q_cost),
        capability=unit.capability and Capability(*(value / 2 for value in attrs.astuple(unit.capability))),
        energy=unit.energy and tuple(mwh / 2 for mwh in unit.energy),
    )
    other = half.replace(id=_unused("other half", network.tables.generators.ids), unit="")

    def outage(one: Outage) -> Outage:
        return one.replace(generator=[*one.generators, other.id]) if unit.id in one.generators else one

    def rule(one: Coupling) -> Coupling:
        if isinstance(one, Redispatch) and not isinstance(one.mw, tuple | None):
            one = one.replace(mw=dict.fromkeys(network.tables.generators.ids, one.mw))
        return _by_generator(one, lambda id, mw: {id: mw / 2, other.id: mw / 2} if id == unit.id else {id: mw})

    def term(one: Term) -> list[Term]:
        is_split = one.measure in ("p", "q") and one.element == unit.id
        return [one, attrs.evolve(one, element=other.id)] if is_split else [one]

    generators = [new for one in network.generators for new in ((half, other) if one is unit else (one,))]
    return _rewritten(study, network.replace(generators=generators), outage, rule, term)


def _has_convex_costs(unit: Generator) -> bool:
    """Otherwise two halves could cost less than the whole, by sharing its output unevenly."""
    return all(
        coefficient == 0 or (coefficient > 0 and (order % 2 == 0 or least >= 0))
        for cost, least in ((unit.cost, unit.p_min), (unit.q_cost, unit.q_min))
        for order, coefficient in enumerate(getattr(cost, "coefficients", ())[-3::-1], 2)
    )


def _half_cost(cost: Cost | None) -> Cost | None:
    if isinstance(cost, PiecewiseLinear):
        return PiecewiseLinear([(p / 2, price / 2) for p, price in cost.points])
    if isinstance(cost, Polynomial):
        return Polynomial([c * 2.0 ** (k - 1) for k, c in enumerate(cost.coefficients[::-1])][::-1])
    available = _scaled(cost, 0.5, "low high") if isinstance(cost, PVBattery) else {}
    return cost and cost.replace(alpha=2 * cost.alpha, gamma=cost.gamma / 2, **available)


def _split_bus(study: Study, chance: Random) -> Study:
    network, kept = study.network, _known_by_id(study, "buses")
    kept |= {getattr(one, end) for one in network.branches if one.idle_shunts for end in _ENDS}
    kept |= {id for one in network.buses if one.busbar is not None for id in (one.id, one.busbar)}
    if remote := {one.regulated_bus for one in network.generators if one.regulated_bus is not None}:
        # A second bar would be a way round a regulated bus, by which a unit could regulate another beyond it.
        kept |= remote | {one.bus for one in network.generators}
        kept |= {getattr(one, end) for one in network.dc_lines for end in _ENDS}
    able = [one for one in network.buses if one.in_service and not one.star_point and one.id not in kept]
    if not able:
        return study
    bus = chance.choice(able)
    limits = {name: getattr(bus, name) for name in ("vm_min", "vm_max", "emergency_vm_min", "emergency_vm_max")}
    place = {name: getattr(bus, name) for name in ("reference", "vm", "va", "base_kv", "area", "zone", "name")}
    first = Bus(bus.id, **limits, **place)
    unlimited = dict(zip(limits, (0.0, inf, None, None), strict=True))
    second = bus.replace(id=_unused("second bar", network.tables.buses.ids), reference=False, name="", **unlimited)

    def moved(branch: Branch) -> Branch:
        ends = [end for end in _ENDS if getattr(branch, end) == bus.id and chance.random() < 0.5]
        return branch.replace(**dict.fromkeys(ends, second.id)) if ends else branch

    def outage(one: Outage) -> Outage:
        changes = [
            change.replace(bus=second.id) if getattr(change, "bus", None) == bus.id else change
            for change in one.changes
        ]
        return one.replace(bus=[*one.buses, *[second.id] * (bus.id in one.buses)], change=changes)

    least = min(filter(None, (hypot(one.r, one.x) for one in network.branches)), default=inf)
    x = min(1e-4 * least, 1e-5 * network.base_mva / per_unit_mva(network))
    coupler = Branch(_unused("coupler", network.tables.branches.ids), bus.id, second.id, x=x)
    buses = [*(first if one is bus else one for one in network.buses), second]
    return _rewritten(study, network.replace(buses=buses, branches=[*map(moved, network.branches), coupler]), outage)
