"""Reading an outage list of any format, and the list of what is monitored."""

from typing import TypeVar

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.formats import OUTAGE_FILES, reader, reader_for
from ccopf_dsl.files.text import FilePath, as_path

_Study = TypeVar("_Study", bound=Description)


def read_contingencies(
    path: FilePath, network: Network, *, subsystems: FilePath | None = None, skip_invalid: bool = False
) -> list[Outage]:
    """Read the outages of `network` from a `.csv`, `.xlsx` or PSS/E `.con` file, or a MATPOWER change table.

    `subsystems` is the `.sub` file of a `.con` file: by default, the one beside it. With `skip_invalid`, a
    contingency that does not fit the network is passed over. That, and whatever else is assumed or left out, is
    said in a `Notice` warning. A folder is a scenario of the GO Competition.
    """
    if not isinstance(network, Network):
        raise InputError(
            f"read_contingencies: the second argument is a {type(network).__name__}; give a path, then a Network"
        )
    if as_path(path).is_dir():
        return list(reader("go.scenario:read_outages")(path, network))
    own = {"subsystems": subsystems} if as_path(path).suffix.lower() == ".con" else {}
    return list(reader_for(path, OUTAGE_FILES, "an outage list")(path, network, skip_invalid=skip_invalid, **own))


def read_monitored(
    path: FilePath, study: _Study, *, subsystems: FilePath | None = None, skip_invalid: bool = False
) -> _Study:
    """The study with the limits of a PSS/E `.mon` file: its branches' ratings, its voltages and its interfaces.

    What it does not monitor has no limit, and the network's `notices` say so.
    """
    if not isinstance(study, Description):
        raise InputError(f"read_monitored: the second argument is a {type(study).__name__}; give a path, then a Study")
    network, limits = reader("psse.mon:read_mon")(path, study.network, subsystems, skip_invalid)
    return study.replace(network=network, limits=[*study.limits, *limits])
