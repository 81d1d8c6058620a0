"""From an optimum with continuous controls to one with each on a step."""

from collections.abc import Callable

import numpy as np

from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.solve.run import Candidate, Pins, Run
from ccopf_dsl.solve.tuning import COST_GAIN, EXTENSIVE_SIZE, PATIENCE

Search = Callable[[Point], Candidate | None]
"""The search again from a base point, with the run's pins."""


def on_steps(run: Run, continuous: Candidate, search: Search) -> Candidate | None:
    """All settings go to their nearest steps; if that costs security, or another try is cheap, a few at a time."""
    settings = run.settings
    best, pinned = _finished(run, continuous, _nearest(run, continuous.point), search), run.pinned
    as_secure = best is not None and best.compare_faults(continuous) <= 0
    small = run.expanded.grid.size * (len(continuous.responses) + 1) <= EXTENSIVE_SIZE
    if best is not None and as_secure and not (small and continuous.beats(best, margin=COST_GAIN)):
        return best

    current, pins = continuous, {one.name: np.full(len(one.given), np.nan) for one in settings}
    run.corrective_steps = None
    for left in range(PATIENCE, 0, -1):
        tries = []
        for chosen in _next_pins(run, current.point, pins, left):
            run.pinned = chosen
            if not run.optimiser.budget.spent() and (found := search(current.point)):
                tries.append((found, chosen))
        if tries:
            current, pins = tries[-1] if tries[-1][0].beats(tries[0][0]) else tries[0]
    complete = not any((one.stepped & np.isnan(pins[one.name])).any() for one in settings)
    corrective = run.expanded.grid.has_corrective_steps
    dived = (_finished(run, current, pins, search) if corrective else current) if complete else None
    if dived is not None and (best is None or dived.beats(best)):
        best, pinned = dived, pins
    # Where the case's own settings are on steps, controls must not do worse than those.
    run.pinned, run.corrective_steps = _nearest(run, run.set_points()), {}
    own = None if run.optimiser.budget.spent() else search(continuous.point)
    if own is not None and (best is None or own.beats(best)):
        best, pinned = own, run.pinned
    run.pinned = pinned
    return best


def _finished(run: Run, near: Candidate, pins: Pins, search: Search) -> Candidate | None:
    """With these base settings, and each corrective one on the step nearest to where this candidate has it."""
    run.pinned = pins
    run.corrective_steps = {k: one.point for k, one in near.responses.items() if one.point and not one.by_flow}
    return search(near.point)


def _nearest(run: Run, point: Point) -> Pins:
    return {one.name: one.steps_around(point[one.name])[0] for one in run.settings}


def _next_pins(run: Run, point: Point, pins: Pins, left: int) -> list[Pins]:
    """The pins with one of `left` batches more, the nearest to their steps: on those steps, and on the far side."""
    settings = run.settings
    now, done = (np.concatenate([values[one.name] for one in settings]) for values in (point, pins))
    near, far = (
        np.concatenate(side) for side in zip(*(one.steps_around(point[one.name]) for one in settings), strict=True)
    )
    free = np.flatnonzero(np.isnan(done) & ~np.isnan(near))
    distance = abs(now - near)[free] / np.maximum(abs(far - near)[free], 1e-12) * (far != near)[free]
    batch = free[np.argsort(distance, kind="stable")][: -(-len(free) // left)]
    edges, choices = np.cumsum([len(one.given) for one in settings])[:-1], []
    for side in (near, far)[: (len(batch) > 0) + int((far != near)[batch].any())]:
        chosen = done.copy()
        chosen[batch] = side[batch]
        choices.append({one.name: values for one, values in zip(settings, np.split(chosen, edges), strict=True)})
    return choices
