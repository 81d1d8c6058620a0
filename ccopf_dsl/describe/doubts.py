"""What is valid in a study, but is seldom meant. Every result repeats these as notices."""

from collections.abc import Iterator

import numpy as np

from ccopf_dsl.describe.costs import PiecewiseLinear
from ccopf_dsl.describe.coupling import Automatic, SameDispatch
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.objectives import COSTS, unit_of
from ccopf_dsl.describe.ratings import is_time, named_ratings
from ccopf_dsl.describe.ties import Aftermath, AllOf, Share, ties_of
from ccopf_dsl.describe.values import listed


def doubts(study: Description) -> Iterator[str]:
    yield from _costs(study)
    yield from _governors(study)
    if study.uncertainty is not None:
        yield from study.uncertainty.doubts(study.network)
    if study.objective not in COSTS and (study.shedding or study.penalty):
        unit = unit_of(study.objective)
        yield f"the objective is in {unit}, so the prices of shedding and penalties count in {unit}, and not in $/h"
    if not study.contingencies:
        if study.uncertainty is not None:
            return
        if study.shedding and study.shedding.when == "after":
            yield "load may be shed only after an outage, and the study has none; use when='before'"
        if study.penalty and not study.penalty.base_weight:
            yield "the penalty applies only after an outage, and the study has none; give it a base_weight"
        return
    for rating in dict.fromkeys([study.emergency_rating, *(one.rating for one in study.stages + study.then_stages)]):
        if isinstance(rating, str):
            limited = any(limit.bounds(rating) != limit.bounds(1.0) for limit in study.limits)
            if np.isnan(named_ratings(study.network.tables.branches, rating)).all() and not limited:
                named = f"that lasts {rating}" if is_time(rating) else rating
                yield f"no branch has a rating {named}, so the normal ratings apply after an outage"
        elif not 1 <= rating <= 5:
            yield f"ratings after an outage are {rating:g} times the normal ones; for 120%, give the factor 1.2"
    if study.emergency_voltage > 0.3:
        yield f"voltage limits are {study.emergency_voltage:g} p.u. wider after an outage; for 5% wider, give 0.05"
    for rule in study.rules:
        yield from rule.doubts()


def _governors(study: Description) -> Iterator[str]:
    network, (buses, _, generators, _) = study.network, study.network.tables
    if not (marked := [id for id in network.inventory.renewables if id in generators]):
        return
    running, live = (
        np.r_[generators.flags("in_service"), np.zeros(2 * len(network.dc_lines), bool)],
        buses.flags("in_service"),
    )
    after = Aftermath(
        network, running, running & False, running & False, live, live, running, areas=frozenset(buses.values("area"))
    )
    parts = (part for rule in study.rules for part in (rule.rules if isinstance(rule, AllOf) else [rule]))
    ties = [tie for part in parts if isinstance(part, Automatic | SameDispatch) for tie in ties_of(part, after)]
    weights = sum((tie.weights for tie in ties if isinstance(tie, Share)), np.zeros(len(running)))
    if sharing := [id for id in marked if weights[generators.position[id]]]:
        yield (
            f"generator {listed(sharing)}: solar or wind by the file, but it would act as a governor after an outage; "
            "unless it can, give it responds=False (--inverter id=renewables,responds=no)"
        )


def _costs(study: Description) -> Iterator[str]:
    network = study.network
    dented = [g.id for g in network.generators if isinstance(g.cost, PiecewiseLinear) and not g.cost.is_convex]
    # A reader has said so already, with the file's lines.
    if dented and not any("not convex" in notice for notice in network.notices):
        yield f"generator {listed(dented)}: the piecewise cost is not convex, so the highest of its lines counts"
