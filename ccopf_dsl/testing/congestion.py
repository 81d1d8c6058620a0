"""Makes outages matter: the cheapest units become those whose output an outage makes hardest to carry."""

from collections.abc import Sequence

import numpy as np
from hypothesis import strategies as st

from ccopf_dsl.describe.costs import Cost
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage, n_minus_1
from ccopf_dsl.study import Study
from ccopf_dsl.testing.parts import OutageKind
from ccopf_dsl.testing.witness import Known


def last_outages(network: Network, kinds: Sequence[OutageKind]) -> st.SearchStrategy[Outage | None]:
    """One branch or, less often, one generator, if `kinds` allow. Larger outages often leave no choice of dispatch."""
    branches = n_minus_1(network, islanding=False) if "branch" in kinds else []
    units = n_minus_1(network, "generators", where=lambda unit: unit.p_max > 0) if "generator" in kinds else []
    if not (branches or units):
        return st.none()
    return st.sampled_from([branches or units] * 7 + [units or branches]).flatmap(st.sampled_from)


def raises_a_flow(known: Sequence[Known], mva: float) -> bool:
    """Whether some outage adds enough to a flow for its rating to matter. `mva` is the size of the network's powers."""
    return any((one.flows.loading > known[0].flows.loading + 0.005 * mva).any() for one in known)


def with_exposed_units_cheapest(study: Study, known: Sequence[Known]) -> Study:
    """The study with the same costs, dealt out anew among its generators. No cost bears on what is secure.

    The units that outages stop come first. The rest follow by how far the last outage advances their bus's angle,
    which is in proportion to how much of their output the lost branch would have carried.
    """
    network, base, last = study.network, known[0], known[-1]
    units = list(network.generators)
    rows = [k for k, unit in enumerate(units) if base.state.running[k] and unit.p_max > 0]
    if not rows:
        return study
    at_bus = network.tables.generators.linked("bus", network.tables.buses)
    advance = np.nan_to_num(last.at.va - base.at.va).round(6)[at_bus]
    stopped = ~np.array([one.state.running for one in known])
    exposed = sorted(rows, key=lambda k: (stopped[-1, k], stopped[:, k].any(), advance[k]), reverse=True)
    usual = float(np.mean([abs(units[k].p) for k in rows]))

    def dearness(cost: Cost | None) -> float:
        return round(cost(2 * usual) - cost(usual), 9) if cost else 0.0

    for k, cost in zip(exposed, sorted((units[k].cost for k in rows), key=dearness), strict=True):
        units[k] = units[k].replace(cost=cost)
    return study.replace(network=network.replace(generators=units))
