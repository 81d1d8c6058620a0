"""One switching action: the best of the candidates that pass their power flow is checked."""

import numpy as np

from ccopf_dsl.describe.actions import Action, Allowed
from ccopf_dsl.describe.values import Id
from ccopf_dsl.solve.operating import operating
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.remedies.finding import Cure, Finding
from ccopf_dsl.solve.responses import Response
from ccopf_dsl.solve.switchings import Trouble, closings_of, openings_of, switchings
from ccopf_dsl.solve.tree import Tree
from ccopf_dsl.verify.remedy import RemedyCheck

_MOST_CHECKED = 12


def switched(
    tree: Tree, flows: OutageFlows, trouble: Trouble, allowed: Allowed, check: RemedyCheck, tolerance: float
) -> tuple[Finding, list[Action]]:
    """The secure action that loses least load, and then leaves the lowest loading and the highest voltage.

    With it come the actions that lessen the trouble, the best first.
    """
    grid, outage, found = tree.grid, trouble.state.outage, switchings(tree, flows, trouble, allowed, tolerance)
    assert outage is not None
    passing = [(action, one.point) for action, one in found.items() if one.settled and one.point]
    passing.sort(key=lambda pair: grid.consumption[np.isnan(pair[1].vm)].sum())
    before, cures = operating(flows.base, flows.point), []
    for action, point in passing[:_MOST_CHECKED]:
        checked = check.replayed(outage, before, [action], at := operating(trouble.state, point))
        if checked and (trouble.fails or checked.lost_load < trouble.lost_load):
            cures.append(Cure(checked, at, (action,)))
    if cures:
        return Finding(min(cures, key=_rank)), []
    possible = {"close": len(closings_of(tree, trouble, allowed)), "open": len(openings_of(tree, trouble, allowed))}
    attempts = {verb: [(action.id, one) for action, one in found.items() if action.action == verb] for verb in possible}
    helpful = sorted(
        (action for action, one in found.items() if one.rank < trouble.flow.rank), key=lambda one: found[one].rank
    )
    return Finding(None, tuple(_tried(verb, each, possible[verb]) for verb, each in attempts.items() if each)), helpful


def _rank(cure: Cure) -> tuple[float, ...]:
    return round(cure.checked.lost_load, 9), round(cure.checked.worst_loading or 0), -np.nanmin(cure.at.vm)


def _tried(verb: str, attempts: list[tuple[Id, Response]], possible: int) -> str:
    (id, best), count = min(attempts, key=lambda pair: pair[1].rank), len(attempts)
    doing, broken = "closing" if verb == "close" else "opening", len(best.limits)
    left = "no steady state" if best.point is None else f"{broken:,} limit{'s' * (broken != 1)} broken"
    left = "the load cut off" if best.settled else left
    if possible == 1:
        return f"{doing} branch {id}, which leaves {left}"
    which = f"each of {count:,}" if count == possible else f"the {count:,} most promising of {possible:,}"
    return f"{doing} {which} branches, of which the best{f', {id},' * (best.point is not None)} leaves {left}"
