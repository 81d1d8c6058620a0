"""From a relaxed optimum to one with every discrete choice made, by diving: fix some choices, and search again.

A kind of choice is a function that lists its open `Choices`, and a requirement that obeys `Problem.fixed`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.choices import Choices, steps
from ccopf_dsl.solve.search.loop import minimise
from ccopf_dsl.solve.search.master import Model, affordable
from ccopf_dsl.solve.search.stores import better_directions, directions

KINDS = (steps, directions)


class Solved(NamedTuple):
    run: Run
    """With the choices that have been made."""
    best: Candidate
    model: Model


def decided(relaxed: Solved) -> Solved | None:
    """Rounds every choice to its nearest value, and tries other values if that costs anything. None if all fail."""
    if not _open(relaxed):
        return relaxed
    run, options = relaxed.run, relaxed.run.options
    start, tolerance = relaxed._replace(run=run.on(on_steps=True)), options.violation_tolerance
    best = _dive(start, ["nearest"])
    if best is not None and not relaxed.best.beats(best.best, tolerance, margin=options.cost_tolerance):
        return best
    tries = [best, _dive(start, ["suggested"])]
    as_secure = best is not None and best.best.compare_faults(relaxed.best, tolerance) <= 0
    if not as_secure or (affordable(run, relaxed.model.explicit) and not relaxed.model.cuts):
        tries.append(_dive(start, ["nearest", "second"], batches=options.patience))
    return _redirected(relaxed, [one for one in tries if one])


def _redirected(relaxed: Solved, tries: list[Solved]) -> Solved | None:
    """The best of these tries, after further ones with the stores' directions that Benders decomposition proposes."""
    for _ in range(relaxed.run.options.most_rounds // 10):
        if (best := _best(tries)) is None or not (
            choices := better_directions(relaxed.best, [one[:2] for one in tries], best.best)
        ):
            break
        if (trial := _dive(_fixing(best, choices, [one.nearest for one in choices]), ["nearest"])) is None:
            break
        tries.append(trial)
    return _best(tries)


def _dive(solved: Solved | None, values: Sequence[str], batches: int = 1) -> Solved | None:
    """Fixes the open choices in batches, the clearest first. `values` names the `Choices` fields to try."""
    while solved is not None and (choices := _open(solved)):
        doubts = np.concatenate([one.doubt for one in choices])
        doubts = np.sort(doubts[~np.isnan(doubts)])
        most, batches = doubts[(len(doubts) - 1) // batches], max(batches - 1, 1)
        batch = [[np.where(one.doubt <= most, getattr(one, name), np.nan) for one in choices] for name in values]
        distinct = {np.concatenate(arrays).tobytes(): arrays for arrays in batch}.values()
        solved = _best([_fixing(solved, choices, arrays) for arrays in distinct])
    return solved


def _open(solved: Solved) -> list[Choices]:
    found = (one for kind in KINDS for one in kind(solved.run, solved.best))
    return [one for one in found if not np.isnan(one.nearest).all()]


def _fixing(solved: Solved, choices: Sequence[Choices], values: Sequence[np.ndarray]) -> Solved | None:
    fixed = {base: dict(own) for base, own in solved.run.problem.fixed.items()}
    for one, new in zip(choices, values, strict=True):
        own = fixed.setdefault(one.base, {})
        own[one.name] = np.where(np.isnan(new), own.get(one.name, np.nan), new)
    run = solved.run.on(fixed=fixed)
    best, model, _ = minimise(run, solved.best, solved.model)
    return Solved(run, best, model) if best else None


def _best(tries: Sequence[Solved | None]) -> Solved | None:
    """The best of the tries. The first wins a draw."""
    best = None
    for one in filter(None, tries):
        best = one if best is None or one.best.beats(best.best, one.run.options.violation_tolerance) else best
    return best
