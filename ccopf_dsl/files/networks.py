"""Reading a network of any format."""

from collections.abc import Mapping
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.files.matpower.network import with_load_rule
from ccopf_dsl.files.matpower.read import from_pypower, read_m


def read_network(source: Any, *, constant_power_factor: bool = False) -> Network:
    """Read a MATPOWER case."""
    network = from_pypower(source) if isinstance(source, Mapping) else read_m(source)
    return with_load_rule(network, network.name, constant_power_factor)
