"""Finds backends by name, through the entry-point group `ccopf_dsl.backends`."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from ccopf_dsl.describe.values import suggestion
from ccopf_dsl.errors import BackendError, CcopfError
from ccopf_dsl.solve.backend import Backend

BUILT_IN = "extended"


class BrokenBackendError(BackendError):
    """A backend's own code failed before it was given anything to solve."""


@contextmanager
def starting(name: str) -> Iterator[None]:
    """A plug-in, or a library under it, may raise anything as it starts, or even exit."""
    try:
        yield
    except (Exception, SystemExit) as error:
        fault = " ".join(f"{type(error).__name__}: {error}".split())
        raise BrokenBackendError(
            f'backend "{name}": it cannot be loaded ({fault}); reinstall its package, or use another backend'
        ) from error


@cache
def _entries() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group="ccopf_dsl.backends")}


def backend_names() -> list[str]:
    """Every registered backend, usable or not, the built-in one first."""
    return sorted(_entries(), key=lambda name: (name != BUILT_IN, name))


def named_backend(text: str) -> Backend:
    """The backend called "NAME" or "NAME:ARGUMENT", which may still be missing a package or a licence."""
    name, _, argument = text.partition(":")
    if name not in _entries():
        way_out = suggestion(name, backend_names()) if _entries() else "install ccopf-dsl with pip to register them"
        raise BackendError(f"there is no backend {name!r}; {way_out}")
    with starting(name):
        kind = _entries()[name].load()
        parameters = inspect.signature(kind).parameters.values()
    if argument and not any(p.kind == p.POSITIONAL_OR_KEYWORD and p.annotation in (str, "str") for p in parameters):
        raise BackendError(f'backend "{name}" takes nothing after a colon, but got {argument!r}; use "{name}"')
    with starting(name):
        try:
            backend = kind(argument) if argument else kind()
        except CcopfError as error:
            if not argument:
                raise
            refused = error
        else:
            if not isinstance(backend, Backend):
                raise TypeError(f"{_entries()[name].value} is no subclass of ccopf_dsl.extend.Backend")
            return backend
    raise refused  # The argument is at fault, and the package is not.


def usable_backend(choice: str | Backend) -> Backend:
    backend = named_backend(choice) if isinstance(choice, str) else choice
    if not isinstance(backend, Backend):
        raise BackendError(f"{choice!r} is no backend; give a Backend object, or one of {', '.join(backend_names())}")
    with starting(backend.name):
        reason = backend.missing()
    if reason:
        raise BackendError(said_by(backend, reason))
    return backend


def said_by(backend: Backend, reason: str) -> str:
    return reason if reason.startswith("backend ") else f'backend "{backend.name}": {reason}'
