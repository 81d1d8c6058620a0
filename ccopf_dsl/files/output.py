"""Writing files: whole or not at all, and never over an input."""

import contextlib
import os
import re
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from ccopf_dsl.errors import InputError, refuse
from ccopf_dsl.files.text import FilePath, as_path

_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d{1,9})")
_MOST_LINKS = 40


def write_atomically(path: FilePath, data: str | bytes | Iterable[bytes]) -> None:
    """Write `data` (text as UTF-8, or pieces as they come), so that the file holds its old content or all of the new.

    Missing folders are created. A link is followed, and a file that is replaced keeps its permissions.
    A name for an open stream, such as /dev/stdout, adds to that stream, wherever it leads.
    """
    file = as_path(path)
    content = data.encode("utf-8", "backslashreplace") if isinstance(data, str) else data
    pieces = [content] if isinstance(content, bytes) else content
    try:
        if file.is_dir():
            raise InputError(f"{file}: this is a folder; give the name of a file to write")
        if is_stream(file):
            for piece in pieces:
                add_to_stream(file, piece)
        elif file.exists() and not file.is_file():
            with file.open("wb") as stream:  # A pipe or a device must not be replaced.
                stream.writelines(pieces)
        else:
            _replace(Path(os.path.realpath(file)), pieces)
    except OSError as error:
        raise _unwritable(file, error) from None


def is_stream(file: Path) -> bool:
    """Whether this names a file descriptor, as /dev/stdout, /dev/fd/3 and links to them do."""
    return _descriptor(file) is not None


def add_to_stream(file: Path, content: bytes) -> None:
    """Raises OSError if the stream is not open for writing, even with no content."""
    named = _descriptor(file)
    if named is None or named["process"] not in (None, Path(os.path.realpath("/proc/self")).name):
        with file.open("ab") as stream:
            stream.write(content)
        return
    for printed in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            printed.flush()
    # Opening the name afresh would start at a position of its own, and overwrite or be overwritten.
    number = int(named["number"])
    rest = memoryview(content)[os.write(number, content) :]
    while rest:
        rest = rest[os.write(number, rest) :]


def _descriptor(file: Path) -> re.Match[str] | None:
    """Links are followed one by one, since the last leads past the descriptor to the file behind it."""
    for _ in range(_MOST_LINKS):
        file = Path(os.path.realpath(file.parent), file.name)
        if named := _DESCRIPTOR.fullmatch(file.as_posix()):
            return named
        try:
            file = file.parent / file.readlink()
        except OSError:
            break
    return None


def write_together(files: Iterable[tuple[Path, str]], outdated: Iterable[Path] = ()) -> None:
    """Replace a set of text files, and remove `outdated` ones, so that old and new files are never there at once.

    All are drafted before any is touched. The first file goes first and comes last, so it shows that a set is whole.
    """
    drafts: dict[Path, Path] = {}
    file = Path()
    try:
        for file, text in files:
            if is_stream(file) or (file.exists() and not file.is_file()):
                write_atomically(file, text)
            else:
                target = Path(os.path.realpath(file))
                drafts[_drafted(target, [text.encode("utf-8", "backslashreplace")])] = target
        for file in (*drafts.values(), *outdated):
            file.unlink(missing_ok=True)
        for draft, file in reversed(drafts.items()):
            draft.replace(file)
    except OSError as error:
        raise _unwritable(file, error) from None
    finally:
        for draft in drafts:
            _discard(draft)


def _replace(target: Path, pieces: Iterable[bytes]) -> None:
    draft = _drafted(target, pieces)
    try:
        draft.replace(target)
    finally:
        _discard(draft)


def _drafted(target: Path, pieces: Iterable[bytes]) -> Path:
    """A hidden file beside the target, with its permissions and the new content."""
    if not target.parent.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
    if target.exists():
        target.open("ab").close()  # Renaming alone would get past a read-only file.
    draft = target.with_name(f".ccopf-{os.urandom(8).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            stream.writelines(pieces)
            stream.flush()
            os.fsync(stream.fileno())
    except BaseException:
        _discard(draft)
        raise
    return draft


def _discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()


def _unwritable(file: Path, error: OSError) -> InputError:
    return InputError(f"{file}: the file cannot be written ({error.strerror}); choose another place")


def refuse_overwrite(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse outputs that are an input or each other, under any name or link. `None` entries are ignored."""
    taken = {_identity(path): f"the input {path}" for path in inputs if path is not None}
    findings, streams = [], set()
    for path in outputs:
        if path is not None:
            identity = _identity(path)
            if is_stream(as_path(path)):
                if identity in streams:  # Streams to one file, as after 2>&1, follow each other.
                    continue
                streams.add(identity)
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
