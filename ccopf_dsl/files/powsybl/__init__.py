"""CGMES, XIIDM and UCTE files. pypowsybl parses them, and this package converts its tables."""

import io
import logging
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import BackendError, InputError, install_line
from ccopf_dsl.files.formats import POWSYBL_FILES
from ccopf_dsl.files.lookup import located
from ccopf_dsl.files.powsybl import branches, injections
from ccopf_dsl.files.powsybl.draft import Draft
from ccopf_dsl.files.text import MOST_BYTES, FilePath, as_path, briefly, read_bytes, read_text, shorten

_PROFILES = "a CGMES model is one folder or .zip with its EQ, TP, SSH and boundary files"
_NOISE = ("'opf' extra", "Data extension is empty", "Location of boundaries")
"""PowSyBl's warnings that are about its own installation."""


def from_powsybl(grid: Any) -> Network:
    """The network of a `pypowsybl.network.Network`, which is left as it is. Every element keeps its id."""
    if grid.get_validation_level().name == "EQUIPMENT" or grid.get_buses().empty:
        raise InputError(f"the network lacks its buses or its set-points; {_PROFILES}")
    per_unit, grid.per_unit = grid.per_unit, False
    try:
        draft = Draft(grid)
        branches.add_branches(draft)
        injections.add_injections(draft)
        return draft.network()
    finally:
        grid.per_unit = per_unit


def read_powsybl(path: FilePath) -> Network:
    """The network in an IIDM or UCTE file, or in a folder or .zip of CGMES files.

    A notice counts PowSyBl's warnings. After `logging.basicConfig()`, they are all printed.
    """
    file, notices, log = as_path(path), list[str](), logging.getLogger("powsybl")
    files = dict(_unpacked(file, notices))
    level, said = log.level, BufferingHandler(10**9)
    log.addHandler(said)
    log.setLevel(logging.WARNING)
    try:
        grid = _load(file, files)
        messages = dict.fromkeys(record.getMessage() for record in said.buffer)
        warnings = [text for text in messages if not text.startswith(_NOISE)]
        network = from_powsybl(grid)
    except InputError as error:
        raise InputError(located(error.findings, path, {})) from None
    finally:
        log.removeHandler(said)
        log.setLevel(level)
    if warnings:
        count, first = f"{len(warnings):,} warning{'s' * (len(warnings) > 1)}", shorten(warnings[0], 160)
        notices.append(f"{path}: PowSyBl repaired or left out some data, with {count} such as: {first}")
    notices += [f"{path}: {notice}" for notice in network.notices]
    return network.replace(name=file.stem, notices=[briefly(path, notice) for notice in notices])


def _load(file: Path, files: dict[str, bytes]) -> Any:
    try:
        import pypowsybl
    except ImportError:
        raise BackendError(f"{file}: reading this needs pypowsybl; {install_line('powsybl')}") from None
    # PowSyBl goes by the suffix, and would also read whatever lies beside the file under a like name.
    with tempfile.TemporaryDirectory() as folder:
        if len(files) == 1:
            ((name, content),) = files.items()
            (copy := Path(folder, f"case{Path(name).suffix.lower()}")).write_bytes(content)
        elif others := [name for name in files if not name.lower().endswith(".xml")]:
            raise InputError(f"it holds several networks, such as {shorten(others[0])}; give one of them")
        else:
            with zipfile.ZipFile(copy := Path(folder, "case.zip"), "w") as archive:
                for name, content in files.items():
                    archive.writestr(f"{name[:-4]}.xml", content)
        try:
            return pypowsybl.network.load(copy)
        except pypowsybl.PyPowsyblError as error:
            cause = shorten(" ".join(str(error).replace(folder, "").split()), 200)
            way_out = _PROFILES if copy.suffix in (".zip", ".xml") else "check the file and its suffix"
            raise InputError(f"PowSyBl cannot read it ({cause}); {way_out}") from None


def _unpacked(file: Path, notices: list[str]) -> Iterator[tuple[str, bytes]]:
    """Each network file by its name. The profiles of a CGMES model often come zipped one by one."""
    if file.suffix.lower() in (".uct", ".ucte"):
        yield "case.uct", read_text(file, notices).encode()
        return
    given = sorted(one for one in file.iterdir() if _is_wanted(one.name)) if file.is_dir() else [file]
    waiting, size = [(one.name, read_bytes(one), 0) for one in given], 0
    for name, content, depth in waiting:
        if not name.lower().endswith(".zip"):
            yield name, content
        elif depth < 2:
            try:
                with zipfile.ZipFile(io.BytesIO(content)) as archive:
                    members = [one for one in archive.infolist() if _is_wanted(Path(one.filename).name)]
                    if (size := size + sum(one.file_size for one in members)) > MOST_BYTES:
                        way_out = "load it with pypowsybl, and give read_network that network"
                        raise InputError(f"{file}: it unpacks to more than {MOST_BYTES >> 20} MB; {way_out}")
                    waiting += [(Path(one.filename).name, archive.read(one), depth + 1) for one in members]
            except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError) as error:
                raise InputError(f"{file}: {shorten(name)} cannot be unpacked ({error}); zip it again") from None


def _is_wanted(name: str) -> bool:
    """macOS adds a hidden file beside each."""
    return Path(name).suffix.lower() in POWSYBL_FILES and not name.startswith(".")
