"""The status of a result, from the verdicts on its states."""

from collections.abc import Sequence

from ccopf_dsl.describe.description import Description
from ccopf_dsl.results.answer import Status
from ccopf_dsl.results.risk import by_sample
from ccopf_dsl.results.state import FAILING, StateResult
from ccopf_dsl.verify.costs import has_price


def status_of(study: Description, states: Sequence[StateResult]) -> Status:
    penalty = study.penalty if study.weight(None) else None
    if not all(has_price(penalty, violation) for violation in states[0].violations):
        return Status.INFEASIBLE
    failing = any(state.verdict in FAILING for state in states[: len(study.nodes) + 1])
    if study.uncertainty is not None:
        # A sample that was not checked may fail too.
        passing = {one.states[0].name for one in by_sample(study, states) if not one.fails}
        failing |= not study.uncertainty.allows(
            sum(study.weight(one) for one in study.samples if one.name not in passing)
        )
    return Status.INSECURE if failing else Status.SECURE
