"""Reading and writing a network of any format."""

from collections.abc import Mapping
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.formats import NETWORK_COPIES, NETWORK_FILES, NETWORK_OBJECTS, is_cgmes_folder, reader, reader_for
from ccopf_dsl.files.matpower.loads import with_load_rule
from ccopf_dsl.files.matpower.write import write_m
from ccopf_dsl.files.output import refuse_overwrite
from ccopf_dsl.files.text import FilePath, as_path


def read_network(
    source: FilePath | Mapping[str, Any] | Network,
    *,
    costs: FilePath | None = None,
    participation: FilePath | None = None,
    droops: FilePath | None = None,
    constant_power_factor: bool = False,
) -> Network:
    """Read a `.m`, `.mat`, `.raw`, `.rawx` or pandapower `.json` file, a PYPOWER dictionary or a pandapower network.

    With pypowsybl, also read IIDM (`.xiidm`), UCTE (`.uct`), CGMES (a `.zip` or a folder), or a network of pypowsybl's.
    Any other folder is a scenario of the GO Competition, with its costs and participation factors.

    `costs` is a PSS/E `.rop` file. An `.inl` file is `participation` if its field 6 is a factor, as in the GO
    Competition, and `droops` if it is a governor's droop, as in PSS/E. `constant_power_factor` ties the
    reactive power of dispatchable loads to their active power, as MATPOWER does. Whatever is
    approximated or left out is in the network's `notices`.
    """
    if participation is not None and droops is not None:
        raise InputError(f"participation factors come from both {participation} and {droops}; give one file")
    network = _read(source)
    if costs is not None:
        network = reader("psse:read_rop")(costs, network)
    if participation is not None:
        network = reader("psse:read_inl")(participation, network)
    if droops is not None:
        network = reader("psse:read_droops")(droops, network)
    return with_load_rule(network, constant_power_factor)


def write_network(network: Network, path: FilePath, *, original: FilePath | None = None) -> None:
    """Write a MATPOWER `.m` case, which `read_network` reads back equal, or a PSS/E `.raw` file of version 33.

    Given the `original` file that the network was read from (`.raw`, `.rawx` or pandapower's `.json`), write a copy
    of it in which only what the network has changed or gained differs. A `Notice` names whatever a file cannot hold.
    """
    if not isinstance(network, Network):
        raise InputError(f"write_network: the network is a {type(network).__name__}; give a Network")
    suffix = as_path(path).suffix.lower()
    if suffix == ".m":
        write_m(network, as_path(path))
        return
    if suffix not in NETWORK_COPIES:
        raise InputError(f"cannot write {path}; give a name that ends in .m or {' or '.join(NETWORK_COPIES)}")
    if suffix != ".raw" if original is None else as_path(original).suffix.lower() != suffix:
        way_out = "give it as original=, or write a new .m or .raw file without original="
        raise InputError(f"{path}: this is written as a copy of the network's own {suffix} file; {way_out}")
    refuse_overwrite([path], [original])
    reader(NETWORK_COPIES[suffix])(network, path, original)


def _read(source: Any) -> Network:
    if isinstance(source, Network):
        return source
    kinds = [kind.__name__ for kind in type(source).__mro__] + ["dict"] * isinstance(source, Mapping)
    kinds.append(type(source).__module__.partition(".")[0])
    known = next((NETWORK_OBJECTS[kind] for kind in kinds if kind in NETWORK_OBJECTS), None)
    if not known and as_path(source).is_dir():
        known = "powsybl:read_powsybl" if is_cgmes_folder(source) else "go.scenario:read_network"
    network: Network = (reader(known) if known else reader_for(source, NETWORK_FILES, "a network"))(source)
    return network
