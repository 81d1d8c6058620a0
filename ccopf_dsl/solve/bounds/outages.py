"""Bounds for a whole study, from a convex relaxation of the outages that matter."""

import math
from typing import Literal

from ccopf_dsl.formulate.form import ExtensiveForm
from ccopf_dsl.formulate.problem import whole_study
from ccopf_dsl.solve.prices import pressing_states
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.course import Found
from ccopf_dsl.solve.tree import Forest

Relaxation = Literal["soc", "sdp"]

# Buses × states that each relaxation solves in reasonable time. Leaving outages out still gives a bound.
_LARGEST = {"soc": 6000, "sdp": 700}
_MOST_PROOFS = 10


def bound_study(run: Run, found: Found, kind: Relaxation) -> None:
    """Raise `found.bound`, and prove of single outages what the search only found."""
    from ccopf_dsl.solve.bounds.certify import lower_bound

    forest, budget, notices = run.forest, run.budget, run.optimiser.notices
    chosen = _that_matter(run, found, max(_LARGEST[kind] // forest.buses - 1, 1))
    budget.report(f"solving the {kind.upper()} relaxation")
    certificate = lower_bound(_form(forest, chosen), kind, budget)
    if certificate.bound is None:
        notices.append(f"the {kind.upper()} relaxation gave no bound: {certificate.note}")
    else:
        if found.bound is None or not found.proved_by or certificate.bound >= found.bound:
            found.bound, found.proved_by = certificate.bound, f"the {kind.upper()} relaxation"
        if found.best is not None and len(chosen) < len(found.best.responses):
            notices.append(f"the relaxation holds the {len(chosen)} outages that matter most, which is still a bound")
    if certificate.bound == math.inf:
        for k in [k for k, verdict in found.alone.items() if verdict == "not securable"][:_MOST_PROOFS]:
            if chosen == [k] or lower_bound(_form(forest, [k]), kind, budget).bound == math.inf:
                found.alone[k] = "proven not securable"


def _that_matter(run: Run, found: Found, most: int) -> list[int]:
    if found.best is None or found.best.attempt is None:
        return []
    if len(found.best.responses) <= most:
        return list(found.best.responses)
    position = {state.name: state.position for state in run.forest.tree().states}
    bound = [position[name] for name in pressing_states(found.best.attempt) if name in position]
    return list(dict.fromkeys(found.best.failing + bound))[:most]


def _form(forest: Forest, positions: list[int]) -> ExtensiveForm:
    return whole_study(forest.tree().grid, [forest[k] for k in sorted({*positions, *forest.ancestors(positions)})])
