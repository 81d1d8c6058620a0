"""Results that were stored before loads, condensers and splits had the roles that they have now.

Such a file has no `edition`, and is of the first. Its states are read as they stand, but a large one leaves
most points to a power flow, which must then follow the rules that the result was made with.
"""

from collections.abc import Sequence
from typing import Any

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.profile import Profile

_HAIR = 1e-9  # MW or MVAr


def with_later_keys(data: dict[str, Any]) -> dict[str, Any]:
    reason, backend = str(data["reason"]), data["backend"]
    stopped = "interrupted" if "interrupted" in reason else "time limit" if "time limit" in reason else None
    bounded = data["bound"] is not None or data["proven"] is True
    later = {"lost_generation": 0.0, "shed_load": 0.0, "penalty": 0.0, "starved_buses": []}
    data = data | {"objective": data["cost"], "continuous_objective": None}
    states = [later | state for state in data["states"]]
    solvers = [] if backend == "check" else [backend]
    return data | {
        "edition": 1,
        "solvers": solvers,
        "stopped": stopped,
        "proved_by": "the solver" * bounded,
        "states": states,
    }


def as_first_solved(study: Description, states: Sequence[dict[str, Any]]) -> Description:
    """A study whose power flows are those of the stored states.

    Every generator could balance and hold a voltage, and of a split island the stored `dead_buses` died.
    """
    network = study.network
    buses = [bus.replace(p_embedded=max(-bus.p_load, 0) + _HAIR) for bus in network.buses]
    outages = [
        outage.replace(generator=state["generators_out"], name=state["name"])
        for outage, state in zip(study.contingencies, states[1:], strict=True)
    ]
    generators = [_versatile(generator) for generator in network.generators]
    return study.replace(network=network.replace(buses=buses, generators=generators), contingencies=outages)


def _versatile(unit: Generator) -> Generator:
    p_max = max(unit.p_max, max(unit.p_min, 0) + _HAIR)
    return unit.replace(p_max=p_max, q_max=max(unit.q_max, unit.q_min + _HAIR), holds_voltage=True)


def with_scaled_generation(profile: Profile, network: Network) -> Profile:
    """For a schedule that was stored when the column load scaled embedded generation too: the same in two columns."""
    if not network.tables.buses["p_embedded"].any():
        return profile
    factors = (column._replace(kind="embedded") for column in profile.columns if column.name == "load")
    return profile.replace(columns=(*profile.columns, *factors))
