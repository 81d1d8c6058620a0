"""Which states respond in every round. The others respond only when the rounds are stationary."""

from collections import defaultdict

from attrs import evolve

from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.run import Run

_RECOURSE = 20
"""Finding a state's recourse takes about as long as this many power flows."""


def watched(run: Run, complete: Candidate, troubled: set[int], explicit: set[int]) -> Candidate:
    """The watched states: all if that is affordable, else those that have failed or paid, or representatives."""
    responses, options = complete.responses, run.options
    paying = [k for k in complete.unsettled if responses[k].passes and k not in explicit]
    most = options.most_watched * len(run.problem.bases)
    work = sum(1 if one.by_flow else _RECOURSE for one in responses.values()) * run.forest.buses
    if len(paying) <= most and work <= options.scan_size * len(run.problem.bases):
        return complete
    counts = representatives(complete, paying, most)
    kept = troubled.difference(paying).union(counts) if len(paying) <= most else {*complete.failing, *counts, *explicit}
    return evolve(complete.only(sorted(kept | run.forest.ancestors(kept))), counts=counts)


def representatives(at: Candidate, paying: list[int], most: int) -> dict[int, float]:
    """At most about `most` of these states, each with the number of states that it stands for.

    States are grouped by the limit that they pass furthest, and `paying` has the costliest first. The costliest of a
    group stand for themselves. Further down, one state stands for ever more of its neighbours.
    """
    groups, cost = defaultdict(list), {k: at.responses[k].cost for k in paying}
    for k in paying:
        one = at.responses[k]
        groups[int(one.limits[one.excess.argmax()]) if len(one.limits) else -1 - k].append(k)
    growth, counts = 0.0, dict.fromkeys(paying, 1.0)
    while len(counts) > most and growth < 2:
        growth, counts = 2 * growth or 1 / 64, {}
        for group in groups.values():
            first = 0
            while first < len(group):
                neighbours = group[first : first + 1 + int(growth * first)]
                alike = [k for k in neighbours if cost[k] >= cost[neighbours[0]] / (2 + 8 * growth)]
                counts[alike[len(alike) // 2]], first = float(len(alike)), first + len(alike)
    return {k: counts[k] for k in sorted(counts, key=lambda k: counts[k] * cost[k], reverse=True)[: 2 * most]}
