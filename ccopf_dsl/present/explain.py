"""Why a result is what it is: what breaks or binds, and what to do next."""

from collections import defaultdict

from ccopf_dsl.present import summary, wording
from ccopf_dsl.present.layout import Text, columns, joined, section
from ccopf_dsl.present.result import Result
from ccopf_dsl.present.state import StateResult
from ccopf_dsl.verify.violation import Violation

MOST_OUTAGES = 10
_MOST_VIOLATIONS = 3
_MOST_LIMITS = 5

_GROUPS = {
    "proven not securable": "proven impossible to secure, even alone",
    "not securable": "not secured even alone, by a local search",
    "securable": "securable alone, so in conflict with others",
    None: "not tried alone",
}


def explanation(result: Result, most: int) -> Text:
    return joined([*_findings(result, most), summary.losses(result), summary.notices(result), _next_steps(result)])


def account(result: Result) -> Text:
    """The summary and the explanation as one text, without the notices: what the command line prints."""
    tables = [summary.dispatch(result), summary.states(result), summary.losses(result)]
    return joined([*_findings(result, MOST_OUTAGES), *tables, _next_steps(result)])


def _findings(result: Result, most: int) -> list[list[str]]:
    failing = wording.failing_states(result)
    optimised = not wording.is_check(result)
    ranked = [line for rank, state in enumerate(failing[:most], 1) for line in _outage(rank, state, optimised)]
    return [
        summary.verdict(result),
        summary.base_violations(result, most),
        section("Failing outages, the worst first", ranked, len(failing) - most),
        _groups(failing) if optimised and len(failing) > 1 else [],
        _recurring(failing),
        summary.binding(result, max(most // 2, 1)),
    ]


def _outage(rank: int, state: StateResult, optimised: bool) -> list[str]:
    severity = f"{wording.number(sum(v.per_unit for v in state.violations))} p.u." if state.solved else "collapsed"
    title = f"{rank:>3}. {state.name} ({severity})" + (f": {wording.alone_text(state)}" if optimised else "")
    lines = [wording.violation_text(one) for one in state.violations[:_MOST_VIOLATIONS]]
    if (more := len(state.violations) - len(lines)) > 0:
        lines.append(f"... and {wording.counted(more, 'smaller violation')}")
    return [title, *(f"       {line}" for line in lines or ["no steady state was found"])]


def _groups(failing: list[StateResult]) -> list[str]:
    groups = {words: [state.name for state in failing if state.alone == alone] for alone, words in _GROUPS.items()}
    rows = [(f"{len(names):,}", f"{words}: {wording.listed(names)}") for words, names in groups.items() if names]
    return section("Each failing outage by itself", columns(rows, "><"))


def _recurring(failing: list[StateResult]) -> list[str]:
    """One weak element often explains hundreds of failing outages."""
    broken: dict[tuple[str, str], list[Violation]] = defaultdict(list)
    for state in failing:
        for violation in state.violations:
            broken[violation.element, violation.kind].append(violation)
    often = sorted((same for same in broken.values() if len(same) > 1), key=len, reverse=True)
    rows = []
    for same in often[:_MOST_LIMITS]:
        worst = max(same, key=lambda violation: violation.per_unit)
        limit = f"{worst.element}, {wording.limit_name(worst.kind)}"
        rows.append((limit, f"{len(same):,} outages", f"by up to {wording.number(worst.amount)} {worst.unit}"))
    return section("Limits that break most often", columns(rows, "<><"), len(often) - len(rows))


def _next_steps(result: Result) -> list[str]:
    return section("What to do next", [f"  - {step}" for step in wording.next_steps(result)])
