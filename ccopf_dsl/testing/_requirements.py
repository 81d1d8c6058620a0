"""Imported first, so that a missing package gives one line with the way out."""

from importlib.util import find_spec

from ccopf_dsl.errors import BackendError, install_line


class MissingPackageError(BackendError, ModuleNotFoundError):
    """Also what `pytest.importorskip` and `except ImportError` expect."""


if find_spec("hypothesis") is None:
    raise MissingPackageError(f"ccopf_dsl.testing needs hypothesis; {install_line('testing')}")
