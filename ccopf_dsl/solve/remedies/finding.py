"""What the search for one outage's remedy finds."""

from typing import NamedTuple

from ccopf_dsl.describe.actions import Action
from ccopf_dsl.verify.check import CheckedState
from ccopf_dsl.verify.operating import Operating


class Cure(NamedTuple):
    """Steps that the check has replayed, and the secure state that they lead to."""

    checked: CheckedState
    at: Operating
    actions: tuple[Action, ...]


class Finding(NamedTuple):
    cure: Cure | None
    tried: tuple[str, ...] = ()
