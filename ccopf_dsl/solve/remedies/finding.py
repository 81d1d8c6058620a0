"""What the search for one outage's remedy starts from, and what it finds."""

from typing import NamedTuple

from ccopf_dsl.describe.actions import Action
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.verify.check import CheckedState
from ccopf_dsl.verify.operating import Operating


class Trouble(NamedTuple):
    """An outage that fails, or that only loses load."""

    state: State
    flow: Response
    """Its power flow, with no corrective action."""
    fails: bool
    lost_load: float


class Cure(NamedTuple):
    """Steps that the check has replayed, and the secure state that they lead to."""

    checked: CheckedState
    at: Operating
    actions: tuple[Action, ...]


class Finding(NamedTuple):
    cure: Cure | None
    tried: tuple[str, ...] = ()
