"""What every pool offers."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol


class Pool(Protocol):
    patience: float
    """Seconds without an answer, after which this process does the work itself."""

    @property
    def ready(self) -> bool:
        """Whether any worker can take work yet."""

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Has task(the expanded study, *arguments) run. Neither this nor cancelling the future ever waits."""

    def abandon(self) -> None:
        """Stops the work that has already begun, if it can."""

    def close(self) -> None:
        """Does not wait for any work."""
