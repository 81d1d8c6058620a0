"""Runs a scenario script for its `study`."""

import contextlib
import os
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ccopf_dsl.errors import CcopfError, InputError
from ccopf_dsl.files.text import read_bytes
from ccopf_dsl.schedule import Schedule
from ccopf_dsl.study import Study


def scripted_study(script: str, inputs: list[str], schedules: list[Schedule] | None = None) -> Study:
    """The script is not `__main__`, and what it prints is no result. The files that it reads are added to `inputs`."""
    read_bytes(script)
    try:
        with _as_if_run(script), _reads_noted(inputs), contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(script, run_name="ccopf_scenario")
    except (Exception, SystemExit) as error:
        raise InputError(_findings(script, error)) from None
    if schedules is not None and isinstance(schedule := names.get("schedule"), Schedule):
        schedules.append(schedule)
        return schedule.study
    if "study" not in names:
        raise InputError(f"{script}: the script defines no `study`; add study = Study(...) at its top level")
    if not isinstance(names["study"], Study):
        raise InputError(f"{script}: `study` is a {type(names['study']).__name__}; make it a Study")
    return names["study"]


def _findings(script: str, error: BaseException) -> list[str]:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == script]
    faults = [f"{type(error).__name__}: {error}"]
    if isinstance(error, SyntaxError) and error.filename == script:
        lines, faults = [error.lineno], [f"{type(error).__name__}: {error.msg}"]
    elif isinstance(error, SystemExit):
        faults = [f'the script exits with {error.code!r}; put that part under `if __name__ == "__main__":`']
    elif isinstance(error, CcopfError):
        faults = [finding.message for finding in error.findings] if isinstance(error, InputError) else [str(error)]
    place = f"{script}, line {lines[-1]}" if lines and lines[-1] else script
    return [f"{place}: {fault}" for fault in faults]


@contextlib.contextmanager
def _as_if_run(script: str) -> Iterator[None]:
    """As under `python SCRIPT`, it can import its neighbours, and sees none of our arguments."""
    arguments, path = sys.argv, sys.path
    sys.argv, sys.path = [script], [str(Path(script).resolve().parent), *path]
    try:
        yield
    finally:
        sys.argv, sys.path = arguments, path


@contextlib.contextmanager
def _reads_noted(inputs: list[str]) -> Iterator[None]:
    watching = True

    def note(event: str, details: tuple[Any, ...]) -> None:
        if watching and event == "open" and isinstance(details[0], str | Path):
            path, _, flags = details
            if not flags & (os.O_WRONLY | os.O_RDWR) and os.path.isfile(path):  # noqa: PTH113 (this one never raises)
                inputs.append(str(path))

    sys.addaudithook(note)  # Python cannot remove a hook, hence the switch.
    try:
        yield
    finally:
        watching = False
