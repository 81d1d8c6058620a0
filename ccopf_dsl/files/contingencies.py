"""Reading an outage list of any format."""

from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.formats import OUTAGE_FILES, reader, reader_for
from ccopf_dsl.files.text import FilePath, as_path


def read_contingencies(path: FilePath, network: Network) -> list[Outage]:
    """Read the outages of `network` from a `.csv`, `.xlsx` or PSS/E `.con` file, or a MATPOWER change table.

    A folder is a scenario of the GO Competition. Whatever is assumed or left out is said in a `Notice` warning.
    """
    if not isinstance(network, Network):
        raise InputError(
            f"read_contingencies: the second argument is a {type(network).__name__}; give a path, then a Network"
        )
    if as_path(path).is_dir():
        return list(reader("go.scenario:read_outages")(path, network))
    return list(reader_for(path, OUTAGE_FILES, "an outage list")(path, network))
