"""Strategies for the parts of a study: costs, outages and coupling rules."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from hypothesis import strategies as st

from ccopf_dsl.describe.costs import Cost, PiecewiseLinear, Polynomial, PVBattery, Thermal
from ccopf_dsl.describe.coupling import Automatic, Redispatch, SameDispatch, SamePhasors, SameVoltages
from ccopf_dsl.describe.network import Network, per_unit_mva
from ccopf_dsl.describe.outages import Outage, n_minus_1
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.values import Id, as_tuple, need_choice
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.testing.sketches import steps

OutageKind: TypeAlias = Literal["branch", "generator", "multiple", "islanding", "reference"]
OUTAGE_KINDS: tuple[OutageKind, ...] = get_args(OutageKind)


def _convex_curve(first_slope: float, segments: list[tuple[float, float]]) -> PiecewiseLinear:
    widths = [width for width, _ in segments]
    slopes = accumulate((rise for _, rise in segments[1:]), initial=first_slope)
    rises = (width * slope for width, slope in zip(widths, slopes, strict=True))
    return PiecewiseLinear(zip(accumulate(widths, initial=0.0), accumulate(rises, initial=0.0), strict=True))


_ALPHA, _BETA, _GAMMA = steps(0, 200, 1000), steps(1, 60), steps(0, 100)
_QUADRATIC = st.tuples(_ALPHA, _BETA, _GAMMA)
_COSTS: dict[type, st.SearchStrategy[Cost]] = {
    Thermal: st.builds(Thermal, _ALPHA, _BETA, _GAMMA),
    PVBattery: st.builds(PVBattery, _ALPHA, _BETA, _GAMMA),
    PiecewiseLinear: st.builds(
        _convex_curve, _BETA, st.lists(st.tuples(steps(5, 40), steps(0, 20)), min_size=1, max_size=3)
    ),
    Polynomial: st.builds(
        Polynomial, _QUADRATIC | st.builds(lambda top, rest: (top, 0.0, *rest), steps(1, 9, 10**7), _QUADRATIC)
    ),
}


def costs(*kinds: type) -> st.SearchStrategy[Cost]:
    """Convex costs of these kinds, by default all: `costs(Thermal, PVBattery)`. A `Polynomial` may be quartic."""
    known = ", ".join(kind.__name__ for kind in _COSTS)
    refuse(f"costs: {kind!r} is no kind of cost; choose from {known}" for kind in kinds if kind not in list(_COSTS))
    return st.one_of([_COSTS[kind] for kind in kinds or _COSTS])


def outage_kinds(owner: str, kinds: OutageKind | Iterable[OutageKind]) -> tuple[OutageKind, ...]:
    chosen = as_tuple(kinds)
    refuse(finding for kind in chosen or [None] for finding in need_choice(owner, "kind", kind, OUTAGE_KINDS))
    return chosen


def outages(network: Network, kinds: OutageKind | Iterable[OutageKind] = OUTAGE_KINDS) -> st.SearchStrategy[Outage]:
    """One contingency that can happen on `network`, of any of these kinds:

    "branch" is one branch that cuts no bus off; "generator" is one generator; "multiple" is two or
    three elements at once; "islanding" is a branch that cuts buses off, or every branch of a bus;
    "reference" is every generator at a reference bus.
    """
    chosen = outage_kinds("outages", kinds)
    singles, meshed = n_minus_1(network, "all"), n_minus_1(network, islanding=False)
    branches = [network.branch(one.branches[0]) for one in singles if one.branches]
    generators = [network.generator(one.generators[0]) for one in singles if one.generators]
    at_bus: dict[Id, list[Id]] = {}
    for branch in branches:
        for bus in (branch.from_bus, branch.to_bus):
            at_bus.setdefault(bus, []).append(branch.id)
    bridges = set(singles) - set(meshed)
    at_reference = ([unit.id for unit in generators if unit.bus == bus.id] for bus in network.buses if bus.reference)
    listed: dict[str, Sequence[Outage]] = {
        "branch": meshed,
        "generator": [one for one in singles if one.generators],
        "islanding": [one for one in singles if one.branches and one in bridges]
        + [Outage(branch=ids) for ids in at_bus.values() if len(ids) > 1],
        "reference": [Outage(generator=ids) for ids in at_reference if ids],
    }
    options = {kind: st.sampled_from(found) for kind, found in listed.items() if found}
    if len(singles) > 1:
        options["multiple"] = st.lists(st.sampled_from(singles), min_size=2, max_size=3, unique=True).map(_together)
    if not any(kind in options for kind in chosen):
        raise InputError(f"outages: {network.name} has no outage of kind {' or '.join(chosen)}; ask for another kind")
    return st.one_of([options[kind] for kind in chosen if kind in options])


def _together(singles: list[Outage]) -> Outage:
    return Outage(
        branch=[id for one in singles for id in one.branches],
        circuit=[id for one in singles for id in one.circuits],
        generator=[id for one in singles for id in one.generators],
    )


def couplings(network: Network) -> st.SearchStrategy[Coupling]:
    """Any built-in rule that can apply to `network`, with any of its options, alone or combined."""
    generators = network.tables.generators

    def by_id(values: st.SearchStrategy[float]) -> st.SearchStrategy[Any]:
        return st.dictionaries(st.sampled_from(generators.ids), values, min_size=1) if len(generators) else st.nothing()

    has_capacity = np.isfinite(generators["p_max"][generators.flags("in_service")]).all()
    balances = ["reference", *["capacity"] * bool(has_capacity)]
    balances += ["participation"] * bool(generators["participation"].any())
    dispatch = st.builds(
        SameDispatch, st.sampled_from(balances) | by_id(steps(1, 5)), st.sampled_from(["hold", "free", "switch"])
    )
    mw = st.sampled_from([float(f"{share * per_unit_mva(network):.3g}") for share in (1.0, 0.3, 0.1)])
    moves = [st.builds(Redispatch, mw=mw | by_id(mw))]
    if has_capacity:
        moves.append(st.builds(Redispatch, share=st.sampled_from([0.2, 0.1, 0.02])))
    if generators["ramp"].any():
        moves.append(st.builds(Redispatch, minutes=st.sampled_from([30, 10, 5])))
    buses = st.none() | st.lists(st.sampled_from(network.tables.buses.ids), min_size=1, unique=True)
    voltages = st.builds(SameVoltages, st.sampled_from([1e-4, 1e-3, 0.02]), buses)
    redispatch = st.one_of(moves)
    pairs = st.tuples(redispatch, voltages) | st.tuples(dispatch, redispatch)
    # The first takes no further choice, so that any other rule can shrink to it.
    rules = [
        st.just(SameDispatch()),
        dispatch,
        voltages,
        redispatch,
        st.just(SamePhasors()),
        st.just(Automatic()),
        pairs.map(lambda pair: pair[0] & pair[1]),
    ]
    # `one_of` would flatten the options, and so favour the rule that has most. Preventive rules count twice.
    return st.sampled_from([*range(len(rules)), 1, 5]).flatmap(lambda k: rules[k])
