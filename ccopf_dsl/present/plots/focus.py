"""Which state a plot shows, and which of its elements break or rest against a limit."""

from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import Id
from ccopf_dsl.errors import InputError
from ccopf_dsl.present.wording import failing_states, ranked_binding
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult, Verdict


def need_result(result: object) -> None:
    if not isinstance(result, Answer):
        raise InputError(f"a plot needs a Result, not a {type(result).__name__}; give what solve() or check() returns")


def ranked(result: Answer) -> list[StateResult]:
    """The outages, most severe first; those that pass go by shadow price, lost load and then voltage move."""
    places: dict[str, int] = {}
    for place, limit in enumerate(ranked_binding(result)):
        if limit.kind != "coupling":
            places.setdefault(limit.state, place)
    passing = [state for state in result.states[1:] if state.verdict == Verdict.SECURE]
    passing.sort(
        key=lambda state: (places.get(state.name, len(result.binding)), -state.lost_load, -voltage_move(state))
    )
    return [*failing_states(result), *passing, *(s for s in result.states[1:] if s.verdict == Verdict.SKIPPED)]


def voltage_move(state: StateResult) -> float:
    return abs(state.largest_vm_move.amount) if state.largest_vm_move else 0.0


def chosen(result: Answer, which: str | Outage | None) -> StateResult:
    """The state asked for, or else the one that most needs a look and has a steady state to show."""
    need_result(result)
    if which is not None:
        return result.state(which)
    if result.base.verdict != Verdict.SECURE:
        return result.base
    return next((state for state in ranked(result) if state.solved), result.base)


def before_and_after(result: Answer, state: StateResult) -> list[StateResult]:
    """The base state, then `state` if that is another and was solved."""
    if not result.base.solved:
        raise InputError(f"this {result.status} result has no voltages or outputs to plot: {result.reason}")
    return [result.base, state] if state.solved and state is not result.base else [result.base]


def broken(state: StateResult, noun: str, *kinds: str) -> list[Id]:
    """The ids of the buses, branches or generators with a violation of one of these kinds, the worst first."""
    found = (v.id for v in state.violations if v.kind in kinds and v.element == f"{noun} {v.id}")
    return list(dict.fromkeys(found))
