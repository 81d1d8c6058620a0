"""Why a study is insecure: which outages cannot be secured even alone, and which only conflict with others."""

from collections import defaultdict

from attrs import evolve

from ccopf_dsl.results.state import Alone
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.loop import minimise
from ccopf_dsl.solve.tuning import ROUGHLY

_LARGEST_GROUP = 64


def diagnose(run: Run, at: Candidate) -> dict[int, Alone]:
    """For each failing state, whether some dispatch secures it alone. A state whose trial stalled is left out."""
    known = run.known
    doubtful = [k for k in at.failing if k not in known.securable and k not in known.unsecurable]
    known.unsecurable.update(k for k in doubtful if _has_no_steady_state(run, at, k))
    run.alone(_trials, at, _alike(run, at, [k for k in doubtful if k not in known.unsecurable]))
    told = (k for k in at.failing if k in known.securable or k in known.unsecurable)
    return {k: "securable" if k in known.securable else "not securable" for k in told}


def unsecurable(run: Run, start: Candidate) -> set[int]:
    """The states that cannot be secured even alone.

    A few rounds with all the failing states together show most of them to be securable, which spares their trials.
    """
    if run.optimiser.formulation.takes_cuts and len(start.failing) > run.options.patience:
        options = evolve(run.options, most_rounds=run.options.patience + 1, extensive_size=0, explicit_size=0)
        states = sorted({*start.failing, *run.forest.ancestors(start.failing)})
        minimise(evolve(run.on(states=states, cost_weight=0.0), options=options), start.only(states))
    return {k for k, verdict in diagnose(run, start).items() if verdict == "not securable"}


def _has_no_steady_state(run: Run, at: Candidate, k: int) -> bool:
    lost = run.forest[k].energised.unsupplied.any() or not run.known.steady.get(k, True)
    return at.responses[k].point is None and bool(lost)


def _alike(run: Run, at: Candidate, positions: list[int]) -> list[list[int]]:
    """The states in groups that pass the same limit furthest, so that one dispatch may well secure a whole group."""
    groups = defaultdict(list)
    for k in positions:
        response = at.responses[k]
        limit = response.limits[response.excess.argmax()] if len(response.limits) else -1 - k
        groups[run.forest.base_of(k), limit].append(k)
    return [group[k : k + _LARGEST_GROUP] for group in groups.values() for k in range(0, len(group), _LARGEST_GROUP)]


def _trials(run: Run, at: Candidate) -> None:
    """Tries each state alone, the worst first. A dispatch that secures one state is also tried on the rest."""
    known, options = run.known, run.options
    # A study may have hundreds of trials, so each can afford a smaller extensive form than the study itself.
    run = evolve(run, options=evolve(options, violation_tolerance=ROUGHLY, extensive_size=options.extensive_size // 4))
    for k in at.failing:
        if k in known.securable or run.budget.spent():
            continue
        states, steady = sorted({k, *run.forest.ancestors([k])}), known.steady.get(k)
        start = at.only(states)
        if at.responses[k].point is None and steady:
            start = responded(run, Candidate(dict.fromkeys(at.bases, steady)), states)
        best, _, converged = minimise(run.on(states=states), start)
        if best is not None and best.responses[k].point and at.responses[k].point is None:
            known.steady[k] = best.bases[run.forest.base_of(k)]
        if best is not None and k in known.securable:
            left = [other for other in at.failing if other not in known.securable | known.unsecurable]
            responded(run, Candidate(best.bases), sorted({*left, *run.forest.ancestors(left)}))
        elif converged:
            known.unsecurable.add(k)
