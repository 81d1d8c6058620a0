"""Which function reads which format. A new format is a module in this folder and a line here."""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import Any

from ccopf_dsl.errors import InputError
from ccopf_dsl.files.text import FilePath, as_path, read_bytes, shorten

POWSYBL_FILES = (".xiidm", ".iidm", ".jiidm", ".biidm", ".uct", ".ucte", ".xml", ".zip")
NETWORK_FILES = {
    ".m": "matpower.read:read_m",
    ".mat": "matpower.read:read_mat",
    ".raw": "psse:read_raw",
    ".rawx": "psse:read_raw",
    ".json": "pandapower:read_pandapower_json",
    **dict.fromkeys(POWSYBL_FILES, "powsybl:read_powsybl"),
}
NETWORK_COPIES = {
    ".raw": "psse.write:write_raw",
    ".rawx": "psse.write:write_raw",
    ".json": "pandapower:write_pandapower_json",
}
"""Formats that are written as a copy of the user's own file: functions of the network, the path and that file."""
NETWORK_OBJECTS = {
    "pandapowerNet": "pandapower:from_pandapower",
    "pypowsybl": "powsybl:from_powsybl",
    "dict": "matpower.read:from_pypower",
}
"""By the name of the class or of its package, so that no optional package is imported to tell."""
OUTAGE_FILES = {
    ".csv": "lists.delimited:read_csv",
    ".tsv": "lists.delimited:read_csv",
    ".txt": "lists.delimited:read_csv",
    ".xlsx": "lists.workbook:read_xlsx",
    ".m": "lists.changes:read_change_table",
    ".con": "psse:read_con",
}


def is_cgmes_folder(path: FilePath) -> bool:
    """Any other folder is taken for a scenario of the GO Competition."""
    suffixes = {file.suffix.lower() for file in as_path(path).glob("*")}
    return ".raw" not in suffixes and not suffixes.isdisjoint((".xml", ".zip"))


def reader(name: str) -> Callable[..., Any]:
    """The function of that name, imported only now so that the command line starts fast."""
    function: Callable[..., Any] = resolve_name(f"{__package__}.{name}")
    return function


def reader_for(path: FilePath, formats: Mapping[str, str], noun: str) -> Callable[..., Any]:
    suffix = as_path(path).suffix
    if suffix.lower() not in formats:
        read_bytes(path)  # A missing file or a folder is the first thing to mend.
        kind = f"a {shorten(suffix)} file" if suffix else "a file without a suffix"
        raise InputError(f"{path}: {noun} cannot be read from {kind}; save it as one of {', '.join(formats)}")
    return reader(formats[suffix.lower()])
