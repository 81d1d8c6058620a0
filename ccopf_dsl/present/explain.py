"""Why a result is what it is: what breaks or binds, and what to do next."""

from ccopf_dsl.present import causes, fixes, remedies, risk, sheet, shortfall, summary, wording
from ccopf_dsl.present.layout import Text, columns, joined, section
from ccopf_dsl.present.view import Node, View

MOST_OUTAGES = 10
_MOST_VIOLATIONS = 3

_GROUPS = {
    "proven not securable": "proven impossible to secure, even alone",
    "not securable": "not secured even alone, by a local search",
    "securable": "securable alone, so in conflict with others",
    None: wording.UNKNOWN,
    "priced": "with priced violations only",
}


def explanation(view: View, most: int) -> Text:
    parts = summary.settings, summary.corrective_moves, summary.losses, summary.notices, summary.steps
    return joined([*_findings(view, most), *(part(view) for part in parts)])


def account(view: View) -> Text:
    """The summary and the explanation as one text, without the notices: what the command line prints."""
    return joined([*_findings(view, MOST_OUTAGES), *summary.figures(view), summary.losses(view), summary.steps(view)])


def _findings(view: View, most: int) -> list[list[str]]:
    failing = view.listed_failing
    ranked = [line for k, node in enumerate(failing[:most], 1) for line in _outage(view, k, node)]
    return [
        summary.verdict(view),
        fixes.listing(view),
        causes.listing(view),
        summary.base_violations(view, most),
        section("Failing outages, the worst first", ranked, len(failing) - most),
        risk.listing(view, most),
        sheet.listing(view),
        sheet.sequel_listing(view),
        summary.near_ratings(view, most),
        remedies.listing(view, most),
        summary.costliest(view, most),
        [] if view.is_check else _groups(failing),
        summary.shed_load(view, most),
        summary.binding_limits(view, max(most // 2, 1)),
    ]


def _outage(view: View, rank: int, node: Node) -> list[str]:
    """Where the parent breaks limits already, what the outage adds comes first."""
    told = not view.is_check or node.only_priced
    title = f"{rank:>3}. {wording.failing_label(view, node)}" + (f": {wording.alone_text(node)}" if told else "")
    pairs = [(one, node.before(one)) for one in node.shown]
    pairs.sort(key=lambda pair: (node.is_priced(pair[0]), (pair[1].per_unit if pair[1] else 0) - pair[0].per_unit))
    lines = [f"{shortfall.brief(node)}: {shortfall.detail(node)}"] * bool(node.state.shortfall)
    lines += [f"collapsed: {wording.collapse_text(node.state)}"] * (not node.state.solved)
    lines += [
        wording.marked_text(node, one) + (f" ({wording.level_text(old)} before the outage)" if old else "")
        for one, old in pairs[:_MOST_VIOLATIONS]
    ]
    if (more := len(pairs) - _MOST_VIOLATIONS) > 0:
        lines.append(f"... and {wording.counted(more, 'more violation')}")
    return [title, *(f"       {line}" for line in lines)]


def _groups(failing: list[Node]) -> list[str]:
    kinds = {node.name: "priced" if node.only_priced else node.state.alone for node in failing}
    groups = {words: [name for name in kinds if kinds[name] == kind] for kind, words in _GROUPS.items()}
    rows = [(f"{len(names):,}", f"{words}: {wording.listed(names)}") for words, names in groups.items() if names]
    return section("If each were the only outage", columns(rows, "><") if rows[1:] else [])
