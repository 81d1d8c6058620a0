"""pandapower networks, as objects and as JSON files. Neither needs pandapower itself."""

from collections.abc import Mapping
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import located
from ccopf_dsl.files.pandapower.convert import convert
from ccopf_dsl.files.pandapower.saved import decode
from ccopf_dsl.files.pandapower.source import Source
from ccopf_dsl.files.text import FilePath, as_path, read_text

__all__ = ["from_pandapower", "read_pandapower_json"]


def from_pandapower(net: Any) -> Network:
    """The network of a `pandapowerNet`, which is left as it is.

    Buses keep their indices. Other ids join table and index: "line_5", "trafo_0", "gen_2", "ext_grid_0".
    """
    import pandas as pd

    if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
        raise InputError(f"a {type(net).__name__} without a bus table is no pandapower network")
    tables = {}
    for key, frame in net.items():
        if isinstance(frame, pd.DataFrame) and not key.startswith(("res_", "_")):
            cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
            rows = [dict(zip(frame.columns, row, strict=True)) for row in cells]
            tables[key] = list(zip(frame.index.tolist(), rows, strict=True))
    source = Source(tables, dict(net))
    return convert(source, source.settings.name or "pandapower network")


def read_pandapower_json(path: FilePath) -> Network:
    """The network in a file written by `pandapower.to_json`. No module or class that the file names is loaded."""
    guesses: list[str] = []
    source = decode(read_text(path, guesses), str(path))
    try:
        network = convert(source, as_path(path).stem)
    except InputError as error:
        raise InputError(located(error.findings, path, {})) from None
    return network.replace(notices=[*guesses, *network.notices]) if guesses else network
