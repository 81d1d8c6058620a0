"""Reading a network of any format."""

from collections.abc import Mapping
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.files.formats import NETWORK_FILES, NETWORK_OBJECTS, reader, reader_for
from ccopf_dsl.files.matpower.loads import with_load_rule
from ccopf_dsl.files.text import FilePath


def read_network(
    source: FilePath | Mapping[str, Any] | Network,
    *,
    costs: FilePath | None = None,
    participation: FilePath | None = None,
    constant_power_factor: bool = False,
) -> Network:
    """Read a `.m`, `.mat`, `.raw` or pandapower `.json` file, a PYPOWER dictionary or a pandapower network.

    `costs` is a PSS/E `.rop` file, and `participation` an `.inl` file. `constant_power_factor` ties the
    reactive power of dispatchable loads to their active power, as MATPOWER does. Whatever is
    approximated or left out is in the network's `notices`.
    """
    network = _read(source)
    if costs is not None:
        network = reader("psse:read_rop")(costs, network)
    if participation is not None:
        network = reader("psse:read_inl")(participation, network)
    return with_load_rule(network, constant_power_factor)


def _read(source: Any) -> Network:
    if isinstance(source, Network):
        return source
    kinds = [kind.__name__ for kind in type(source).__mro__] + ["dict"] * isinstance(source, Mapping)
    known = next((NETWORK_OBJECTS[kind] for kind in kinds if kind in NETWORK_OBJECTS), None)
    network: Network = (reader(known) if known else reader_for(source, NETWORK_FILES, "a network"))(source)
    return network
