"""MATPOWER's rule that a dispatchable load (Pmin < 0 = Pmax) keeps its power factor."""

from math import isfinite

from ccopf_dsl.describe.elements import Generator
from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import refuse

_NOTICE = (
    "dispatchable loads may take any power factor within their limits, as in PGLib;"
    " for MATPOWER's rule, give --constant-power-factor, or constant_power_factor=True to read_network"
)


def is_tied_load(generator: Generator) -> bool:
    """Whether MATPOWER would tie this generator's reactive power to its active power."""
    return generator.p_min < 0 == generator.p_max and bool(generator.q_min or generator.q_max)


def tied_ratio(load: Generator) -> float | None:
    """The Q per P at which MATPOWER holds a load, or None if it refuses the limits."""
    ratio = (load.q_min + load.q_max) / load.p_min
    return ratio if 0 in (load.q_min, load.q_max) and isfinite(ratio) and isfinite(load.p_min) else None


def load_notices(source: str, generators: list[Generator]) -> list[str]:
    ids = [generator.id for generator in generators if _is_free_load(generator)]
    shown = ", ".join(map(str, ids[:5])) + (f" and {len(ids) - 5} more" if ids[5:] else "")
    return [f"{source}: generator{'s' if ids[1:] else ''} {shown}: {_NOTICE}"] if ids else []


def with_load_rule(network: Network, constant_power_factor: bool) -> Network:
    if not constant_power_factor:
        return network
    ratios = {generator.id: tied_ratio(generator) for generator in network.generators if _is_free_load(generator)}
    cause = "a dispatchable load, has no one power factor; give it a finite Pmin, and 0 as either Qmin or Qmax"
    refuse(f"{network.name}: generator {id}, {cause}" for id, ratio in ratios.items() if ratio is None)
    return network.replace(
        generators=[g.replace(q_per_p=ratios[g.id]) if g.id in ratios else g for g in network.generators],
        notices=[notice for notice in network.notices if not notice.endswith(_NOTICE)],
    )


def _is_free_load(generator: Generator) -> bool:
    return generator.in_service and generator.q_per_p is None and is_tied_load(generator)
