"""The one place where a file becomes text, however it was saved."""

import codecs
import os
import stat
from pathlib import Path
from typing import TypeAlias

from ccopf_dsl.errors import InputError, notify

FilePath: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 256 * 2**20
"""The largest file, packed or unpacked. A case of 82,000 buses has 22 MB."""

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The five bytes that Windows-1252 leaves undefined keep their Latin-1 meaning, as they do on Windows.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(os.fspath(path)):
        raise InputError(f"{shorten(repr(path))} is not the path of a file; give text or a Path")
    return Path(os.path.expanduser(os.fsdecode(path)))  # noqa: PTH111 (Path's own raises for an unknown user)


def briefly(path: FilePath, notice: str) -> str:
    """A notice that starts with `path`, without the folders: it goes into results and reports that others read."""
    file = str(path).partition(", sheet ")[0]
    return (Path(file).name or file) + notice.removeprefix(file) if notice.startswith(file) else notice


def read_bytes(path: FilePath) -> bytes:
    """The content of a file of at most `MOST_BYTES`."""
    file = as_path(path)
    try:
        status = file.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{file}: this is a folder; give a file in it")
        with file.open("rb") as stream:
            # A pipe or a device has no size, so the read is bounded too.
            data = b"" if status.st_size > MOST_BYTES else stream.read(status.st_size or MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{file}: there is no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{file}: the file cannot be read ({error.strerror})") from None
    if max(status.st_size, len(data)) > MOST_BYTES:
        raise InputError(f"{file}: the file is larger than the limit of {MOST_BYTES >> 20} MB")
    return data


def read_text(path: FilePath, notices: list[str] | None = None) -> str:
    """The text of a file, with every line ending in a line feed. Split it with `.split("\\n")`.

    A code page has to be guessed. That is said in `notices` if given, and otherwise in a `Notice` warning.
    """
    data = read_bytes(path)
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            cause = f"byte {error.start + 1} is not {error.encoding.upper()}, as the file's start is"
            raise InputError(f"{path}: {cause}; save it again as UTF-8") from None
        text = _decode_windows(data)
        guess = "the text is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8"
        guess = briefly(path, f"{path}: {guess}")
        if notices is None:
            notify(guess)
        else:
            notices.append(guess)
    # DOS editors end a file with Ctrl-Z, and a file saved twice may have two marks.
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: this is binary data (a NUL), not text; check the file and its suffix")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def read_exactly(path: FilePath) -> tuple[str, str]:
    """The text with its mark and line ends, and the encoding that, with "surrogateescape", gives its bytes again."""
    read_text(path, [])
    data = read_bytes(path)
    encoding = (_marked_encoding(data) or "utf-8").removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    return data.decode(encoding, "surrogateescape"), encoding


def _decode_windows(data: bytes) -> str:
    """All of it as Windows-1252; or only the stray bytes, if most of what is not ASCII is UTF-8."""
    valid = data.decode("utf-8", "ignore")
    stray, accented = len(data) - len(valid.encode()), len(valid) - len(valid.encode("ascii", "ignore"))
    return data.decode("utf-8" if accented > stray else "ascii", "surrogateescape").translate(_WINDOWS)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def shorten(text: str, most: int = 60) -> str:
    """A piece of a user's file, fit to be shown in a one-line message."""
    shown = text if len(text) <= most else text[: most - 3] + "..."
    return "".join(c if c.isprintable() else " " if c == "\t" else repr(c)[1:-1] for c in shown)
