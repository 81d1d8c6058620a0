"""Strategies for whole networks and studies, each drawn around a point that is known to be secure.

An idle standby generator is added where an outage would collapse the network. To make a strict rule possible, more are
added where an outage takes a flow away, and the load is then lightened. Outages change the cost by 0.01% or more in
about three studies of four.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from attrs import evolve
from hypothesis import assume
from hypothesis import strategies as st

from ccopf_dsl.describe.costs import Cost, Thermal
from ccopf_dsl.describe.coupling import SamePhasors
from ccopf_dsl.describe.limits import Expression, flow, output, reactive_output, voltage
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.errors import refuse
from ccopf_dsl.study import Study
from ccopf_dsl.testing import parts
from ccopf_dsl.testing.additions import SETTINGS, Addition, addition_kinds, with_additions
from ccopf_dsl.testing.congestion import last_outages, raises_a_flow, with_exposed_units_cheapest
from ccopf_dsl.testing.fences import Wish, fenced
from ccopf_dsl.testing.parts import OUTAGE_KINDS, OutageKind
from ccopf_dsl.testing.script import noted
from ccopf_dsl.testing.sketches import ROOM, Sketch, seldom, sketches, steps
from ccopf_dsl.testing.witness import secured

Rules: TypeAlias = Coupling | st.SearchStrategy[Coupling] | Callable[[Network], st.SearchStrategy[Coupling]]

_SETTINGS: dict[str, st.SearchStrategy[Any]] = {
    "flow_limit": seldom("mva", st.just("current")),
    "emergency_rating": seldom(1.0, st.sampled_from([1.2, "B", "C", 0.9])),
    "emergency_voltage": seldom(0.0, st.just(0.02)),
    "islands": seldom("drop", st.just("skip"), 8),
}


def networks(
    *,
    min_buses: int = 2,
    max_buses: int = 10,
    costs: st.SearchStrategy[Cost] | None = None,
    max_islands: int = 2,
    max_dc_lines: int = 1,
) -> st.SearchStrategy[Network]:
    """Networks whose own set-points are a steady state within every limit, so that their OPF has a solution.

    They are meshed grids or radial feeders, down to low voltage, with taps, phase shifts, shunts, islands, several
    references, units that hold no voltage, condensers, controllable loads, embedded generation, elements out of
    service, and ids that are rows, gapped numbers or text. `costs` is a strategy, by default `costs()`.
    """
    drawn = _sketches("networks", min_buses, max_buses, costs, max_islands, max_dc_lines, ())
    return drawn.map(_network).map(noted)


def studies(
    *,
    coupling: Rules | None = None,
    outages: OutageKind | Iterable[OutageKind] = OUTAGE_KINDS,
    min_outages: int = 1,
    max_outages: int = 3,
    max_limits: int = 2,
    min_buses: int = 2,
    max_buses: int = 10,
    costs: st.SearchStrategy[Cost] | None = None,
    max_islands: int = 2,
    max_dc_lines: int = 1,
    additions: bool | Addition | Iterable[Addition] = False,
    **settings: Any,
) -> st.SearchStrategy[Study]:
    """Studies whose network's own set-points are a secure dispatch, at the cost that `study.check()` gives.

    `coupling` is a rule (your own, too), a strategy of rules, or a function from the network to such a
    strategy; by default any rule is drawn, and some contingencies get their own. `outages` names the
    kinds to draw from. `max_limits` caps the users' limits. `additions` names what each study also has, of
    "objective", "controls", "shedding" and "penalty"; True draws any mix. `settings` fix what is otherwise drawn:
    those four, `corrective`, `steps`, `flow_limit`, `emergency_rating`, `emergency_voltage` and `islands`.
    The rest is as in `networks`.
    """
    kinds, added = parts.outage_kinds("studies", outages), addition_kinds(additions)
    further = {name: settings.pop(name) for name in SETTINGS if name in settings}
    refuse(
        [
            *need_range("studies", "outages", min_outages, max_outages, 0),
            *need_range("studies", "limits", 0, max_limits, 0),
            *(f"studies: there is no option {name!r}; see help(studies)" for name in settings if name not in _SETTINGS),
        ]
    )
    drawn = _sketches("studies", min_buses, max_buses, costs, max_islands, max_dc_lines, kinds)
    fixed = st.fixed_dictionaries(_SETTINGS | {name: st.just(value) for name, value in settings.items()})
    known = _known(drawn, coupling, kinds, (min_outages, max_outages), max_limits, fixed)
    if not additions and not further:
        return known.map(lambda pair: noted(pair[0]))
    return st.tuples(known, added).flatmap(lambda one: with_additions(*one[0], one[1], further)).map(noted)


def flat_start(network: Network) -> Network:
    """The same problem with its set-points wiped, so that a solver cannot start from the known point.

    The objective "change" counts from the set-points, so a study that has it needs them.
    """
    others = next((bus.va for bus in network.buses if bus.reference), 0.0)
    return network.replace(
        buses=[bus.replace(vm=1.0, va=bus.va if bus.reference else others) for bus in network.buses],
        generators=[unit.replace(p=0.0, q=0.0, vm=1.0) for unit in network.generators],
        dc_lines=[line.replace(p=0.0, vm_from=1.0, vm_to=1.0) for line in network.dc_lines],
    )


def need_range(owner: str, name: str, low: int, high: int, least: int) -> Iterable[str]:
    if not (isinstance(low, int) and isinstance(high, int) and least <= low <= high):
        yield f"{owner}: {name} range from {low!r} to {high!r}; give whole numbers in rising order, {least} or more"


def _sketches(
    owner: str,
    low: int,
    high: int,
    costs: st.SearchStrategy[Cost] | None,
    islands: int,
    lines: int,
    kinds: tuple[OutageKind, ...],
) -> st.SearchStrategy[Sketch]:
    refuse(
        [
            *need_range(owner, "buses", low, high, 2),
            *need_range(owner, "islands", 1, islands, 1),
            *need_range(owner, "DC lines", 0, lines, 0),
        ]
    )
    meshed = "branch" in kinds
    # A feeder has no outage of kind "branch", and may have none of kind "reference".
    feeders = not (meshed and set(kinds) <= {"branch", "reference"})
    # Hypothesis likes to repeat a value, and with one cost for all, congestion would cost nothing.
    competitors = st.tuples(*map(_thermal_from, (15, 35))) if costs is None else st.tuples(costs, costs)
    costs = parts.costs() if costs is None else costs
    return sketches(low, high, costs, islands, lines, meshed, feeders, competitors if kinds else None)


def _thermal_from(least: int) -> st.SearchStrategy[Cost]:
    return st.builds(Thermal, steps(0, 50, 1000), steps(least, least + 15))


def _network(sketch: Sketch) -> Network:
    return fenced(sketch, *secured(sketch, Study(sketch.network)), ()).network


@st.composite
def _known(
    draw: st.DrawFn,
    drawn: st.SearchStrategy[Sketch],
    coupling: Rules | None,
    kinds: tuple[OutageKind, ...],
    count: tuple[int, int],
    max_limits: int,
    settings: st.SearchStrategy[dict[str, Any]],
) -> tuple[Study, float]:
    """A study, and the size of its powers."""
    sketch = draw(drawn)
    if kinds == ("reference",):
        sketch = _with_reference_at_source(sketch)
    network = sketch.network
    rules = _rules(coupling, network)
    rule = draw(rules)
    own = seldom(None, rules, 5) if coupling is None else st.none()
    listed = draw(st.lists(st.tuples(parts.outages(network, kinds), own), min_size=count[0], max_size=count[1]))
    if sketch.congested and listed and (last := draw(last_outages(network, kinds))):
        others = [pair for pair in listed if pair[0] != last or len(listed) <= count[0]]
        listed = [*others[: count[1] - 1], (last, None)]
    study = Study(network, _distinct(listed, count[0]), rule, **draw(settings))
    wishes = draw(seldom([], st.lists(_wishes(network), max_size=max_limits)))
    study, known = secured(sketch, study)
    if sketch.congested:
        # Under a given rule, or without branch outages, there may be no better study to wait for.
        if coupling is None and "branch" in kinds and listed and not isinstance(rule, SamePhasors):
            assume(raises_a_flow(known, sketch.mva))
        study = with_exposed_units_cheapest(study, known)
    return fenced(sketch, study, known, wishes), sketch.mva


def _with_reference_at_source(sketch: Sketch) -> Sketch:
    sources = {unit.bus for unit in sketch.network.generators if unit.in_service}
    if any(bus.reference and bus.id in sources for bus in sketch.network.buses):
        return sketch
    first = sketch.network.generators[0].bus
    buses = [bus.replace(reference=bus.id == first) for bus in sketch.network.buses]
    return evolve(sketch, network=sketch.network.replace(buses=buses))


def _rules(coupling: Rules | None, network: Network) -> st.SearchStrategy[Coupling]:
    if isinstance(coupling, Coupling):
        return st.just(coupling)
    return coupling if isinstance(coupling, st.SearchStrategy) else (coupling or parts.couplings)(network)


def _distinct(listed: list[tuple[Outage, Coupling | None]], least: int) -> list[Outage]:
    """A repeat is kept only for a rule of its own or to make up the number. It needs a name, or it is refused."""
    seen: set[object] = set()
    outages: list[Outage] = []
    for k, (outage, rule) in enumerate(listed, 1):
        if outage.events in seen and rule is None and len(outages) + len(listed) - k >= least:
            continue
        outages.append(outage.replace(coupling=rule, name=f"contingency {k}" if outage.events in seen else ""))
        seen.add(outage.events)
    return outages


def _wishes(network: Network) -> st.SearchStrategy[Wish]:
    buses, branches, generators = (st.sampled_from(table.ids) for table in network.tables[:3])
    powers = st.one_of(
        st.builds(output, generators),
        st.builds(flow, branches, end=st.sampled_from(["from", "to"])),
        st.builds(reactive_output, generators),
    )
    terms = st.lists(st.tuples(st.sampled_from([1.0, -1.0, 0.5]), powers), min_size=1, max_size=3)
    sums = terms.map(lambda pairs: Expression([term for factor, one in pairs for term in (factor * one).terms]))
    sides, states = st.sampled_from(["at_most", "at_least", "both"]), st.sampled_from(["all", "base", "emergency"])
    return st.builds(Wish, sums | st.builds(voltage, buses), sides, states, ROOM)
