"""pandapower networks, as objects and as JSON files. Neither needs pandapower itself."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError
from ccopf_dsl.files.lookup import located
from ccopf_dsl.files.output import write_atomically
from ccopf_dsl.files.pandapower.convert import drafted, network_of, source_of
from ccopf_dsl.files.pandapower.dispatch import edits_for
from ccopf_dsl.files.pandapower.edits import Edits
from ccopf_dsl.files.pandapower.readback import announce
from ccopf_dsl.files.pandapower.saved import decode, edited, is_fraction
from ccopf_dsl.files.pandapower.series import Series, add_controllers, series_for
from ccopf_dsl.files.pandapower.source import Cells, Source
from ccopf_dsl.files.text import FilePath, as_path, read_text

__all__ = ["from_pandapower", "read_pandapower_json", "to_pandapower", "write_pandapower_json"]


def from_pandapower(net: Any) -> Network:
    """The network of a `pandapowerNet`, which is left as it is.

    Buses keep their indices. Other ids join table and index: "line_5", "trafo_0", "gen_2", "ext_grid_0".
    """
    source = _source(net)
    return network_of(drafted(source), source.settings.name or "pandapower network")


def read_pandapower_json(path: FilePath) -> Network:
    """The network in a file written by `pandapower.to_json`. No module or class that the file names is loaded."""
    guesses: list[str] = []
    source = decode(read_text(path, guesses), str(path))
    with _in_file(path):
        network = network_of(drafted(source), as_path(path).stem)
    return network.replace(notices=[*guesses, *network.notices]) if guesses else network


def to_pandapower(network: Network, net: Any) -> Any:
    """A copy of the `pandapowerNet` that `network` came from, with its changes. A `Notice` names any that it lacks."""
    edits = edits_for(Edits(_source(net)), network)
    net = _with_cells(net, edits.cells)
    announce(edits, network, _source(net))
    return net


def series_of(periods: Sequence[Network], net: Any) -> Series:
    return series_for(_source(net), periods)[1]


def with_time_series(periods: Sequence[Network], net: Any) -> Any:
    cells, series = series_for(_source(net), periods)
    add_controllers(net := _with_cells(net, cells), series)
    return net


def json_and_series(periods: Sequence[Network], original: FilePath) -> tuple[str, Series]:
    text = read_text(original, [])
    source = decode(text, str(original))
    with _in_file(original):
        cells, series = series_for(source, periods)
    return edited(text, cells, old=source.old), series


def _with_cells(net: Any, changes: Mapping[str, Mapping[int, Cells]]) -> Any:
    import pandas as pd

    net = copy.deepcopy(net)
    for table, rows in changes.items():
        frame = net[table]
        for index, cells in rows.items():
            if index not in frame.index:
                filled = {column: 0.0 for column in frame.columns if column.startswith("const_")}
                filled |= {column: False for column, kind in frame.dtypes.items() if kind.kind == "b"}
                filled |= {column: value for column, value in cells.items() if column in frame or value is not False}
                new = pd.DataFrame([filled], index=[index])
                types = {column: kind for column, kind in frame.dtypes.items() if column in filled}
                columns = list(dict.fromkeys([*frame.columns, *filled]))
                frame = pd.concat([frame, new.astype(types)]) if len(frame) else new.reindex(columns=columns)
                continue
            for column, value in cells.items():
                if column in frame and (value is None or is_fraction(value)) and frame[column].dtype.kind != "f":
                    frame[column] = frame[column].astype(float)
                frame.loc[index, column] = float("nan") if value is None else value
        net[table] = frame
    return net


def write_pandapower_json(network: Network, path: FilePath, original: FilePath) -> None:
    """Write a copy of the file that `network` came from, with its changes. A `Notice` names any that it lacks."""
    text = read_text(original, [])
    source = decode(text, str(original))
    with _in_file(original):
        edits = edits_for(Edits(source), network)
    text = edited(text, edits.cells, old=source.old)
    with _in_file(path):
        announce(edits, network, decode(text, str(path)))
    write_atomically(path, text)


def _source(net: Any) -> Source:
    import pandas as pd

    if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
        raise InputError(f"a {type(net).__name__} without a bus table is no pandapower network")
    tables = {}
    for key, frame in net.items():
        if isinstance(frame, pd.DataFrame) and not key.startswith(("res_", "_")):
            cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
            rows = [dict(zip(frame.columns, row, strict=True)) for row in cells]
            tables[key] = list(zip(frame.index.tolist(), rows, strict=True))
    return source_of(tables, dict(net))


@contextmanager
def _in_file(path: FilePath) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(located(error.findings, path, {})) from None
