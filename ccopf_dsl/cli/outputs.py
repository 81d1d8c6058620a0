"""The files that a command writes. They are checked before the work starts, which may take hours."""

import math
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ccopf_dsl.cli import console
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import Network
from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.formats import NETWORK_COPIES, is_cgmes_folder
from ccopf_dsl.files.go.folder import SOLUTION_FILES
from ccopf_dsl.files.lookup import CopyError
from ccopf_dsl.files.networks import write_network
from ccopf_dsl.files.output import add_to_stream, is_stream, refuse_overwrite
from ccopf_dsl.files.text import as_path
from ccopf_dsl.schedule import PANDAPOWER_FILES
from ccopf_dsl.solve.interrupts import budget_of

STANDARD_OUTPUT = "-"


def admit_outputs(options: Namespace, study: Description, inputs: Sequence[str]) -> None:
    json = None if options.json == STANDARD_OUTPUT else options.json
    files = [as_path(path) for path in (json, options.report, options.dispatch) if path is not None]
    options.original = _original(options.dispatch, inputs) if options.dispatch else None
    if options.tables is not None:
        from ccopf_dsl.present.tables import file_names, is_workbook

        place, names = (
            as_path(options.tables),
            file_names(
                study, schedule=options.command == "schedule", remedied=bool(getattr(options, "remedies", False))
            ),
        )
        files += [place] if is_workbook(place) else [place / name for name in names]
    if options.pandapower is not None:
        if as_path(options.case).suffix.lower() != ".json":
            raise InputError(f"--pandapower writes a copy of a net, and {options.case} is none; give its .json as CASE")
        files += [as_path(options.pandapower) / name for name in PANDAPOWER_FILES]
    if options.go_solution is not None:
        if not as_path(options.case).is_dir() or is_cgmes_folder(options.case):
            raise InputError(
                f"--go-solution answers a GO scenario, and {options.case} is none; give its folder as CASE"
            )
        files += [as_path(options.go_solution) / name for name in SOLUTION_FILES]
    admit(files, inputs)


def _original(dispatch: str, inputs: Sequence[str]) -> str | None:
    """The input of which the dispatch is a copy, unless it is a new file."""
    suffix = as_path(dispatch).suffix.lower()
    alike = {os.path.realpath(path): path for path in inputs if as_path(path).suffix.lower() == suffix}
    if suffix in NETWORK_COPIES and len(alike) == 1:
        return alike.popitem()[1]
    if suffix not in (".m", ".raw"):
        way_out = "Give a name that ends in .m or .raw. A .rawx or .json file is written only as a copy of CASE"
        raise InputError(f"--dispatch: cannot write {dispatch}. {way_out}")
    return None


def _write_dispatch(network: Network, path: str, original: str | None) -> None:
    try:
        write_network(network, path, original=original)
    except CopyError as error:
        if as_path(path).suffix.lower() != ".raw":
            raise
        console.notice(f"{path} is a new file, and no copy of {error.findings[0].message.rpartition('; ')[0]}")
        write_network(network, path)


def admit(files: Sequence[Path], inputs: Sequence[str]) -> None:
    """Refuse files that cannot be written, or that would replace an input or each other."""
    refuse_overwrite(files, inputs)
    real = {file: Path(os.path.realpath(file)) for file in files}
    folders = {folder for path in real.values() for folder in path.parents}
    findings = [
        f"{file}: another output needs this as a folder; choose another name" for file in files if real[file] in folders
    ]
    refuse(findings or dict.fromkeys(finding for file in files for finding in _unwritable(file, real[file])))


def _unwritable(file: Path, real: Path) -> Iterator[str]:
    place = file
    try:
        if file.is_dir():
            yield f"{file}: this is a folder; give the name of a file to write"
        elif is_stream(file):
            add_to_stream(file, b"")
        elif file.is_file() or not file.exists():  # Anything else is a pipe or a device.
            if file.exists():
                file.open("ab").close()
            place = next(folder for folder in real.parents if folder.exists())
            tempfile.TemporaryFile(dir=place).close()
    except OSError as error:
        yield f"{place}: nothing can be written here ({error.strerror}); choose another place"


def write_outputs(options: Namespace, result: Any) -> list[str]:
    """Write every output that can be written, and return the findings about the others."""
    writers: list[tuple[str | None, Callable[[str], object]]] = [
        (None if options.json == STANDARD_OUTPUT else options.json, result.save),
        (
            options.dispatch if options.dispatch and result.base.solved else None,
            lambda path: _write_dispatch(result.dispatched_network(), path, options.original),
        ),
        (options.tables, partial(result.write_tables, threshold=options.threshold)),
        (options.report, partial(result.write_report, threshold=options.threshold)),
        (options.pandapower, lambda path: result.write_pandapower(path, options.case)),
        (options.go_solution, lambda path: result.write_go_solution(path, options.case)),
    ]
    findings = []
    # The first Ctrl-C waits, as in a solve, so that it does not cost the answer.
    with budget_of(math.inf):
        for path, write in writers:
            if path is not None:
                try:
                    write(path)
                    console.tell(f"wrote {path}")
                except InputError as error:
                    findings += [finding.message for finding in error.findings]
    if options.dispatch and not result.base.solved:
        console.notice(f"{options.dispatch} is not written, since the result has no dispatch")
    return findings
