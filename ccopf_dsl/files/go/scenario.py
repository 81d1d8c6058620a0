"""A scenario's four files, and the problem that the competition poses on them."""

from typing import Any

from ccopf_dsl.describe.costs import PiecewiseLinear
from ccopf_dsl.describe.coupling import SameDispatch
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.objectives import Penalty
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.files.go.folder import scenario_files
from ccopf_dsl.files.go.network import read_scored_raw
from ccopf_dsl.files.psse import read_con, read_inl, read_rop
from ccopf_dsl.files.text import FilePath, briefly

_PRICE = PiecewiseLinear([(0, 0), (2, 2_000), (52, 252_000), (53, 1_252_000)])


def read_network(folder: FilePath) -> Network:
    files = scenario_files(folder)
    network = read_rop(files.rop, read_scored_raw(files.raw).network, competition=True)
    return read_inl(files.inl, network, competition=True)


def read_outages(folder: FilePath, network: Network) -> tuple[Outage, ...]:
    return read_con(scenario_files(folder).con, network, competition=True)


def problem(folder: FilePath) -> dict[str, Any]:
    """The fields of its `Study`."""
    network = read_network(folder)
    outages = read_outages(folder, network)
    shunts = ["shunts"] if any(bus.shunt_range and bus.in_service for bus in network.buses) else []
    said = (
        f"{folder} is read as a scenario of the GO Competition, Challenge 1: "
        "ratings and the balance of buses may be broken at its prices, and the objective is its score"
    )
    return {
        "network": network.replace(notices=[briefly(folder, said), *network.notices]),
        "contingencies": [outage.replace(weight=0.5 / len(outages)) for outage in outages],
        "coupling": SameDispatch(balance="participation", voltage="switch", areas="affected"),
        "flow_limit": "mixed",
        "emergency_rating": "C",
        "islands": "keep",
        "controls": shunts,
        "corrective": shunts,
        "penalty": Penalty(flow=_PRICE, balance=_PRICE, base_weight=0.5),
    }
