"""Results go to standard output, and all else to standard error. Neither can fail, or steer the terminal."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from ccopf_dsl.errors import CcopfError, InputError, Notice
from ccopf_dsl.present.layout import plain

_told: set[str] = set()


def show(text: str) -> None:
    """Print text whose lines are already plain."""
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        pass  # The reader has seen enough, as `head` does.
    except OSError as error:
        raise InputError(f"standard output cannot be written ({error.strerror})") from None


def tell(line: str) -> None:
    with contextlib.suppress(OSError):
        _write(sys.stderr, plain(line))


def notice(text: object) -> None:
    """Each notice is told once, however many results repeat it."""
    if str(text) not in _told:
        _told.add(str(text))
        tell(f"notice: {text}")


def warned(message: object, category: type[Warning]) -> None:
    """A library's warning says nothing of the study. NumPy's overflows in a diverging power flow are even expected."""
    if issubclass(category, Notice):
        notice(message)
    elif not issubclass(category, RuntimeWarning | DeprecationWarning | FutureWarning):
        tell(f"{category.__name__}: {message}")


def refusal(error: CcopfError) -> None:
    if isinstance(error, InputError):
        error = InputError([plain(finding.message) for finding in error.findings])
    for line in str(error).split("\n"):
        tell(f"ccopf: {line}")


@contextlib.contextmanager
def notices_shown() -> Iterator[None]:
    """Our own warnings become notices, without the line of source that Python would add."""
    _told.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = lambda message, category, *_, **__: warned(message, category)
        yield


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # Python flushes once more as it exits, and would fail again.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
