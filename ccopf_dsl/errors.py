"""The errors that a user can mend. The command line prints them and exits with status 2."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any

from attrs import frozen

MOST_FINDINGS = 1000
"""Reading and checking stop here, so that a file that is wrong throughout is refused soon."""
_MOST_SHOWN = 50


class CcopfError(Exception):
    """Base of every error that this package raises on purpose."""


@frozen
class Finding:
    """One fault in the input. `table` and `row` (0-based) let a reader add the file's line."""

    message: str
    table: str | None = None
    row: int | None = None


class InputError(CcopfError, ValueError):
    """Bad input, with every finding at once, one per line."""

    def __init__(self, findings: str | Iterable[str | Finding]) -> None:
        found = [findings] if isinstance(findings, str) else findings
        self.findings = tuple(Finding(f) if isinstance(f, str) else f for f in found)
        lines = [f.message for f in self.findings[:_MOST_SHOWN]]
        if len(self.findings) > _MOST_SHOWN:
            lines.append(f"... and {len(self.findings) - _MOST_SHOWN} more findings")
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.findings,)


class BackendError(CcopfError):
    """A backend or optional package is missing, unlicensed, or cannot express the study."""


class Notice(UserWarning):
    """Something that a reader assumed or left out, where its result has no `notices` to say so."""


def notify(message: str) -> None:
    """Warn with a `Notice`, at the line of the user's own code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("ccopf_dsl."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, Notice, stacklevel=level)


def install_line(extra: str) -> str:
    """By path, since the package's name would fetch whatever an index holds under it."""
    return f'in the clone of ccopf-dsl, run: pip install ".[{extra}]"'


def refuse(findings: Iterable[str | Finding]) -> None:
    """Raise all the findings as one `InputError`, if there are any."""
    if found := list(findings):
        raise InputError(found)
