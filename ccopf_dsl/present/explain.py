"""Why a result is what it is: what breaks or binds, and what to do next."""

from collections.abc import Mapping

from ccopf_dsl.present import causes, fixes, objective, remedies, summary, wording
from ccopf_dsl.present.advice import next_steps
from ccopf_dsl.present.layout import Text, columns, joined, section
from ccopf_dsl.present.names import Names
from ccopf_dsl.results.answer import Answer
from ccopf_dsl.results.state import StateResult
from ccopf_dsl.verify.violation import Violation

_Limit = tuple[str, str]

MOST_OUTAGES = 10
_MOST_VIOLATIONS = 3

_GROUPS = {
    "proven not securable": "proven impossible to secure, even alone",
    "not securable": "not secured even alone, by a local search",
    "securable": "securable alone, so in conflict with others",
    None: "not tried alone",
    "priced": "with priced violations only",
}


def explanation(result: Answer, most: int) -> Text:
    controls = [summary.settings(result), summary.corrective_moves(result)]
    return joined(
        [*_findings(result, most), *controls, summary.losses(result), summary.notices(result), _next_steps(result)]
    )


def account(result: Answer) -> Text:
    """The summary and the explanation as one text, without the notices: what the command line prints."""
    tables = [summary.dispatch, summary.settings, summary.corrective_moves, summary.states, summary.losses]
    return joined([*_findings(result, MOST_OUTAGES), *(table(result) for table in tables), _next_steps(result)])


def _findings(result: Answer, most: int) -> list[list[str]]:
    failing = wording.failing_states(result)
    optimised, names = not wording.is_check(result), Names(result.study)
    before = {(one.element, one.kind): one for one in result.base.violations}
    ranked = [line for k, state in enumerate(failing[:most], 1) for line in _outage(result, names, k, state, before)]
    return [
        summary.verdict(result),
        fixes.listing(result),
        causes.listing(result),
        summary.base_violations(result, most),
        section("Failing outages, the worst first", ranked, len(failing) - most),
        remedies.listing(result, most),
        summary.costliest(result, most),
        _groups(result, failing) if optimised and len(failing) > 1 else [],
        summary.shed_load(result, most),
        summary.binding(result, max(most // 2, 1)),
    ]


def _outage(
    result: Answer, names: Names, rank: int, state: StateResult, before: Mapping[_Limit, Violation]
) -> list[str]:
    """Where the base state breaks limits already, what the outage adds comes first."""
    told = not wording.is_check(result) or objective.only_priced(result, state)
    title = f"{rank:>3}. {names.state(state.name)}" + (f": {wording.alone_text(result, state)}" if told else "")
    pairs = [(one, before.get((one.element, one.kind))) for one in state.violations]
    pairs.sort(key=lambda pair: (pair[1].per_unit if pair[1] else 0) - pair[0].per_unit)
    pairs.sort(key=lambda pair: objective.is_priced(result, state, pair[0]))
    lines = [
        wording.marked_text(result, state, one, names)
        + (f" ({wording.level_text(old)} before the outage)" if old else "")
        for one, old in pairs[:_MOST_VIOLATIONS]
    ]
    if (more := len(state.violations) - len(lines)) > 0:
        lines.append(f"... and {wording.counted(more, 'more violation')}")
    return [title, *(f"       {line}" for line in lines or [f"collapsed: {wording.collapse_text(state)}"])]


def _groups(result: Answer, failing: list[StateResult]) -> list[str]:
    kinds = {state.name: "priced" if objective.only_priced(result, state) else state.alone for state in failing}
    groups = {words: [name for name in kinds if kinds[name] == kind] for kind, words in _GROUPS.items()}
    rows = [(f"{len(names):,}", f"{words}: {wording.listed(names)}") for words, names in groups.items() if names]
    return section("If each were the only outage", columns(rows, "><") if rows[1:] else [])


def _next_steps(result: Answer) -> list[str]:
    return section("What to do next", [f"  - {step}" for step in next_steps(result)])
