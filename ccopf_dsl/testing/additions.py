"""Strategies that give a known study another objective, controls, shedding or a penalty.

Each only widens the choice or changes what is best, so the set-points stay a secure dispatch.

The "objective" is losses, change, or the least or greatest of a voltage or of a sum of outputs and flows. Controls are
held or corrective, with equal, unequal or no steps. Shedding has prices below and above the cost of generation.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from hypothesis import assume
from hypothesis import strategies as st

from ccopf_dsl.describe.costs import PiecewiseLinear
from ccopf_dsl.describe.limits import Expression, flow, output, voltage
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.objectives import Objective, Penalty, Price, Shedding, maximize, minimize
from ccopf_dsl.describe.values import as_tuple, need_choice
from ccopf_dsl.errors import refuse
from ccopf_dsl.study import Study
from ccopf_dsl.testing.sketches import seldom

Addition: TypeAlias = Literal["objective", "controls", "shedding", "penalty"]
ADDITIONS: tuple[Addition, ...] = get_args(Addition)
SETTINGS = (*ADDITIONS, "corrective", "steps")


class _Equipment(NamedTuple):
    table: str
    name: str
    field: str
    step: float
    """A usual one; for a shunt, per unit of the size of the network's powers."""


_EQUIPMENT = {
    "taps": _Equipment("branches", "tap", "tap", 0.0125),
    "shifts": _Equipment("branches", "shift", "shift", 1.0),
    "shunts": _Equipment("buses", "shunt", "b_shunt", 0.04),
}
# In steps from the case's own setting.
_REACH = st.sampled_from([2, 4, 1, 0, 1.5])
# From below the cost of generation, where paying is the cheaper way, to far above it.
_PRICE = st.sampled_from([1000.0, 100.0, 20.0, 2.0])
_WEIGHT = st.sampled_from([1.0, 0.1, 3.0])


def addition_kinds(additions: bool | Addition | Iterable[Addition]) -> st.SearchStrategy[tuple[Addition, ...]]:
    if additions is True:
        return st.tuples(*[st.booleans()] * len(ADDITIONS)).map(
            lambda taken: tuple(kind for kind, take in zip(ADDITIONS, taken, strict=True) if take)
        )
    chosen = () if additions is False else as_tuple(additions)
    refuse(finding for kind in chosen for finding in need_choice("studies", "an addition", kind, ADDITIONS))
    return st.just(chosen)


@st.composite
def with_additions(
    draw: st.DrawFn, study: Study, mva: float, kinds: tuple[Addition, ...], fixed: Mapping[str, Any]
) -> Study:
    """`mva` is the size of the network's powers. A setting in `fixed` is not drawn."""
    network, outages, chosen = study.network, study.contingencies, dict(fixed)
    prices = {"objective": _objectives(network), "shedding": _sheddings(), "penalty": _penalties(mva)}
    chosen |= {kind: draw(one) for kind, one in prices.items() if kind in kinds and kind not in fixed}
    assume(chosen.get("objective") != "change" or _dispatched(network))
    if "controls" not in fixed:
        some = draw(_some(list(_EQUIPMENT))) if "controls" in kinds else []
        chosen["controls"] = list(dict.fromkeys([*some, *as_tuple(fixed.get("corrective"))]))
    if controls := as_tuple(chosen["controls"]):
        for equipment in (_EQUIPMENT[name] for name in controls if name in list(_EQUIPMENT)):
            network = draw(_ranged(network, equipment, mva))
        drawn = {"corrective": seldom([], _some(list(controls)), 2), "steps": seldom(True, st.just(False), 5)}
        chosen |= {name: draw(one) for name, one in drawn.items() if name not in fixed}
    if chosen.get("shedding") or chosen.get("penalty"):
        outages = tuple(one.replace(weight=draw(seldom(None, _WEIGHT))) for one in outages)
    return study.replace(network=network, contingencies=outages, **chosen)


def _some(choices: list[Any]) -> st.SearchStrategy[list[Any]]:
    return st.lists(st.sampled_from(choices), min_size=1, max_size=3, unique=True)


def _in_service(elements: Iterable[Any]) -> list[Any]:
    return [one.id for one in elements if one.in_service]


def _dispatched(network: Network) -> bool:
    return any(unit.p for unit in network.generators if unit.in_service)


def _objectives(network: Network) -> st.SearchStrategy[Objective]:
    """Reactive power is left out: two units at a bus can trade it without end."""
    buses, branches, generators = map(_in_service, (network.buses, network.branches, network.generators))
    powers = [*map(output, generators), *map(flow, branches), *(flow(id, end="to") for id in branches)]
    terms = st.tuples(st.sampled_from([1.0, -0.5]), st.sampled_from(powers))
    sums = st.lists(terms, min_size=1, max_size=2).map(
        lambda pairs: Expression([term for factor, one in pairs for term in (factor * one).terms])
    )
    quantities = sums | st.sampled_from(buses).map(voltage)
    named: list[Objective] = ["losses", "change"] if _dispatched(network) else ["losses"]
    return st.one_of(st.sampled_from(named), quantities.map(minimize) | quantities.map(maximize))


def _sheddings() -> st.SearchStrategy[Shedding]:
    return st.builds(Shedding, _PRICE, st.sampled_from(["both", "after", "before"]))


def _penalties(mva: float) -> st.SearchStrategy[Penalty]:
    # A p.u. of voltage or a radian moves about ten times the network's power.
    prices = {
        "flow": _prices(1, mva / 50),
        "balance": _prices(1, mva / 50),
        "voltage": _prices(10 * mva, 0.01),
        "angle": _prices(mva / 5, 0.5),
    }
    priced = _some(list(prices)).flatmap(lambda names: st.fixed_dictionaries({name: prices[name] for name in names}))
    return st.builds(lambda given, weight: Penalty(**given, base_weight=weight), priced, seldom(None, _WEIGHT))


def _prices(scale: float, kink: float) -> st.SearchStrategy[Price]:
    def curve(price: float) -> PiecewiseLinear:
        return PiecewiseLinear([(0, 0), (kink, price * kink), (2 * kink, 6 * price * kink)])

    numbers = _PRICE.map(lambda price: price * scale)
    return numbers | numbers.map(curve)


@st.composite
def _ranged(draw: st.DrawFn, network: Network, equipment: _Equipment, mva: float) -> Network:
    """The network with a range around the setting of a few elements, the first of them in service."""
    table, name, field, step = equipment
    step *= mva if name == "shunt" else 1
    elements = {one.id: one for one in getattr(network, table)}
    first = draw(st.sampled_from(_in_service(elements.values())))
    for id in dict.fromkeys([first, *draw(st.lists(st.sampled_from(list(elements)), max_size=2))]):
        given = getattr(elements[id], field)
        below, above = draw(_REACH), draw(_REACH)
        span = min(round(given - below * step, 12), given), max(round(given + above * step, 12), given)
        # The known secure point has the case's own setting, so that must be on a step.
        sizes: list[Any] = [None, step if below == int(below) else None]
        sizes.append(tuple(round(count * step, 12) for count in (below, above / 4, 3 * above / 4) if count) or None)
        stepped = {f"{name}_step": draw(st.sampled_from(sizes))}
        elements[id] = elements[id].replace(**{f"{name}_range": span}, **stepped)
    return network.replace(**{table: list(elements.values())})
