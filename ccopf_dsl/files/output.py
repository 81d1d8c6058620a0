"""Writing files: whole or not at all, and never over an input."""

import contextlib
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.text import FilePath, as_path


def write_atomically(path: FilePath, data: str | bytes) -> None:
    """Write `data` (text as UTF-8), so that the file holds either its old content or all of the new.

    Missing folders are created. A link is followed, and a file that is replaced keeps its permissions.
    """
    file = as_path(path)
    content = data.encode("utf-8", "backslashreplace") if isinstance(data, str) else data
    try:
        if file.is_dir():
            raise InputError(f"{file}: this is a folder; give the name of a file to write")
        if file.exists() and not file.is_file():
            file.write_bytes(content)  # A pipe or a device, such as /dev/stdout, must not be replaced.
        else:
            _replace(Path(os.path.realpath(file)), content)
    except OSError as error:
        raise InputError(f"{file}: the file cannot be written ({error.strerror}); choose another place") from None


def _replace(target: Path, content: bytes) -> None:
    if not target.parent.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
    if target.exists():
        target.open("ab").close()  # Renaming alone would get past a read-only file.
    draft = target.with_name(f".ccopf-{os.urandom(8).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def refuse_overwrite(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse outputs that are an input or each other, under any name or link. `None` entries are ignored."""
    taken = {_identity(path): f"the input {path}" for path in inputs if path is not None}
    findings = []
    for path in outputs:
        if path is not None:
            identity = _identity(path)
            if identity in taken:
                findings.append(f"{path}: writing here would overwrite {taken[identity]}; choose another name")
            taken.setdefault(identity, f"the other output {path}")
    refuse(findings)


def _identity(path: FilePath) -> object:
    file = os.path.realpath(as_path(path))
    with contextlib.suppress(OSError):
        status = Path(file).stat()
        if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
            return object()  # A device or a pipe takes any number of writers.
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.normcase(file)
