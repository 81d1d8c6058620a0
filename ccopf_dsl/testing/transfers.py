"""Transfers to test a study with, and an assertion on their answers."""

from hypothesis import assume
from hypothesis import strategies as st

from ccopf_dsl.describe.network import per_unit_mva
from ccopf_dsl.describe.outages import is_in_service
from ccopf_dsl.describe.topology import Topology
from ccopf_dsl.describe.values import Id
from ccopf_dsl.present.transfer import Transfer
from ccopf_dsl.study import Study
from ccopf_dsl.transfers import broken, newly


@st.composite
def transfer_sides(draw: st.DrawFn, study: Study) -> tuple[Study, list[Id], list[Id]]:
    """The arguments of a `transfer`: the study, and two groups of generators of one island."""
    network, topology = study.network, Topology.of(study.network)
    island = dict(zip(network.tables.buses.ids, topology.islands(topology.closed).tolist(), strict=True))
    units = [one for one in draw(st.permutations(network.generators)) if is_in_service(network, one)]
    ids = [one.id for one in units if island[one.bus] == island[units[0].bus] and one.p_min > -float("inf")]
    assume(len(ids) > 1)
    cut = draw(st.integers(1, len(ids) - 1))
    return study, ids[:cut], ids[cut:]


def assert_transfer(found: Transfer, study: Study, *, steps: int = 4) -> None:
    """Checks of the whole `study` find nothing new in `steps` up to `found.mw`, and its state fails just beyond it."""
    __tracebackhide__ = True
    before = broken(study.check())
    levels = [found.mw * k / steps for k in range(1, steps + 1)] + [found.mw + per_unit_mva(study.network) / 1000] * (
        found.state is not None
    )
    for mw in levels:
        new = newly(broken(study.replace(network=found.network_at(mw)).check()), before)
        if new and mw <= found.mw:
            raise AssertionError(f"{found.mw:g} MW is too much: at {mw:g} MW, {next(iter(new))} is broken")
        if mw > found.mw and not any(state == found.state for state, _, _ in new):
            raise AssertionError(f"{found.mw:g} MW is not the most: state {found.state} still holds at {mw:g} MW")
