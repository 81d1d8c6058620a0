"""Where a scenario's files are."""

from pathlib import Path
from typing import NamedTuple

from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.text import FilePath, as_path

SOLUTION_FILES = ("solution1.txt", "solution2.txt")


class ScenarioFiles(NamedTuple):
    raw: Path
    rop: Path
    inl: Path
    con: Path


def scenario_files(path: FilePath) -> ScenarioFiles:
    """Of each kind, the one file in the folder. Some sets keep what their scenarios share one folder up."""
    folder = as_path(path)
    if not folder.is_dir():
        raise InputError(f"{folder}: this is no folder; give one with case.raw, case.rop, case.inl and case.con")
    found, findings = [], []
    for kind in ScenarioFiles._fields:
        try:
            files = sorted(file for file in folder.iterdir() if file.suffix.lower() == f".{kind}")
        except OSError as error:
            raise InputError(f"{folder}: the folder cannot be read ({error.strerror})") from None
        files = [file for file in files if file.stem.lower() == "case"] or files
        if not files and kind != "raw" and (shared := folder.resolve().parent / f"case.{kind}").is_file():
            files = [shared]
        if not files:
            findings.append(f"{folder}: a folder is read as a GO Competition scenario, and this has no case.{kind}")
        elif len(files) > 1:
            findings.append(f"{folder}: it has {len(files)} .{kind} files; call the scenario's own case.{kind}")
        found += files
    refuse(findings)
    return ScenarioFiles(*found)
