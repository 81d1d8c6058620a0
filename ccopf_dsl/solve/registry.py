"""Finds backends by name, through the entry-point group `ccopf_dsl.backends`."""

import inspect
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from ccopf_dsl.describe.values import suggestion
from ccopf_dsl.errors import BackendError
from ccopf_dsl.solve.backend import Backend

BUILT_IN = "extended"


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
    try:
        kind = _entries()[name].load()
    except (ImportError, AttributeError) as error:
        raise BackendError(f'backend "{name}" cannot be loaded ({error}); reinstall its package') from error
    parameters = inspect.signature(kind).parameters.values()
    if argument and not any(p.kind == p.POSITIONAL_OR_KEYWORD and p.annotation in (str, "str") for p in parameters):
        raise BackendError(f'backend "{name}" takes nothing after a colon, but got {argument!r}; use "{name}"')
    backend: Backend = kind(argument) if argument else kind()
    return backend


def usable_backend(choice: str | Backend) -> Backend:
    backend = named_backend(choice) if isinstance(choice, str) else choice
    if not isinstance(backend, Backend):
        raise BackendError(f"{choice!r} is no backend; give a Backend object, or one of {', '.join(backend_names())}")
    if reason := backend.missing():
        raise BackendError(said_by(backend, reason))
    return backend


def said_by(backend: Backend, reason: str) -> str:
    return reason if reason.startswith("backend ") else f'backend "{backend.name}": {reason}'
