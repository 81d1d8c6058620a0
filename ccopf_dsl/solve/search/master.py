"""The master problem, and one step of the search: its optimum, and how the states really respond there.

It minimises objective + price × infeasibility + damping × |change of the set-points|², over the base states, the
explicit states, and cuts that stand for the limits of the other states.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
from attrs import define, evolve, field, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.formulate.form import BOUNDS, NONE, ExtensiveForm
from ccopf_dsl.formulate.options import ActiveSet, StateOptions
from ccopf_dsl.solve.active_set import descend
from ccopf_dsl.solve.backend import OutOfTimeError
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.corrective import highest_price
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import determined_by_flow, fits_cuts, measured
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.cuts import Key, Linearisation, linearised, needed_explicit, worst_per_limit
from ccopf_dsl.solve.search.explicit import Near, explicit
from ccopf_dsl.solve.search.kinks import crossed, without_helpful
from ccopf_dsl.solve.search.noses import nose_of
from ccopf_dsl.solve.tuning import NEAR

LEAST_DAMPING = 1e-5
"""As a share of the price of infeasibility. It keeps a variable that costs nothing from wandering."""
LEAST_MULTIPLIER = 1e-3
"""As a share of the price of infeasibility: the least that mending a broken limit is assumed to cost."""
_HOPELESS = 0.7
"""A collapsed state loses its cut if a step is predicted to leave more than this share of its way to the nose."""

Start = Literal["warm", "cold", "mirrored"]
"""From the current candidate; from scratch; or with the base voltages at the other end of their ranges."""


@define
class Model:
    """What the master problem holds. The loop changes it from round to round."""

    price: float
    """The price of one p.u. of infeasibility. If it is infinite, every limit is hard."""
    cuts_per_limit: int
    damping: float = 0.0
    radius: float = 0.1
    explicit: set[int] = field(factory=set)
    """The states that are in the master problem with their own AC equations."""
    cuts: dict[Key, int] = field(factory=dict)
    """The limits that have a cut, and for how many rounds each has been far from binding."""
    near: Near = field(factory=dict)
    fragile: frozenset[int] = frozenset()
    """The states that have a cut against their collapse."""
    kinks: frozenset[Key] = frozenset()
    """The regulators and governors whose limits the cuts model; see `kinks.py`."""
    multipliers: dict[Key, float] = field(factory=dict)
    """The multipliers of the cuts in the last solve."""
    last: Attempt | None = None
    """An earlier solve whose multipliers are a good start."""


@frozen(eq=False)
class Step:
    trial: Candidate
    predicted: float
    """The infeasibility that the model expected there."""
    reduction: float
    """The predicted reduction of the Lagrangian: the objective, plus each limit's excess times its multiplier."""
    errors: dict[int, float]
    """By state, the part of that reduction that did not come true. Errors in the objective count at state NONE."""
    distance: float
    """The squared change of the set-points, each scaled to the power that it moves."""
    inactive: set[Key]
    """The cuts that are far from binding."""
    hopeless: set[int]
    """The collapsed states that even the model expects to stay far from a steady state."""

    @property
    def error(self) -> float:
        return sum(self.errors.values())

    def __str__(self) -> str:
        trial = self.trial
        return (
            f"{len(trial.responses)} watched, {len(trial.collapsed)} collapsed, objective {trial.objective:.3f}, "
            f"infeasibility {trial.infeasibility:.6f} (predicted {self.predicted:.6f}), "
            f"reduction {self.reduction:.3g}, error {self.error:.3g}, step {self.distance**0.5:.2g}"
        )


def takes_cuts(run: Run, k: int) -> bool:
    return run.optimiser.formulation.takes_cuts and fits_cuts(run.forest[k])


def takes_nose_cut(run: Run, k: int) -> bool:
    """Whether a cut can keep this state from collapse."""
    state = run.forest[k]
    return takes_cuts(run, k) and determined_by_flow(state) and not state.energised.unsupplied.any()


def affordable(run: Run, positions: Iterable[int], times: float = 1.0) -> bool:
    """Whether the extensive form of these states is quick to solve, or at most so many `times` as large."""
    options, forest = run.options, run.forest
    size = len(run.problem.bases) + sum(
        options.piecewise_size if forest[k].coupling.piecewise else 1 for k in positions
    )
    return size * forest.buses <= times * options.extensive_size


def highest_marginal_cost(run: Run, at: Candidate) -> float:
    """The scale of the price of infeasibility, in the objective's unit per p.u."""
    states = map(run.forest.__getitem__, at.responses)
    penalties = [highest_price(state) for state in states if state.grid.prices or state.coupling.tolls]
    if at.attempt is None and not run.problem.costed:
        return max(penalties, default=0.0) or 1.0
    form = at.attempt.form if at.attempt else run.on(given_up={}).form(run.bases(at.bases))
    costs, x = form.base_costs, at.attempt.x if at.attempt else form.start
    marginal = abs(sum(degree * costs[degree] * x ** (degree - 1) for degree in range(1, len(costs))))
    return float(max(np.max(marginal), *penalties, 0.0)) or 1.0


def add_cuts(run: Run, model: Model, at: Candidate) -> None:
    """Gives each limit that this candidate breaks a cut in its worst few states."""
    forest, most = run.forest, run.options.most_cuts * len(run.problem.bases)
    responses = {k: at.responses[k] for k in at.unsettled if k not in model.explicit and takes_cuts(run, k)}
    new = worst_per_limit(forest, responses, model.cuts, model.cuts_per_limit, run.tolerance / 10)
    model.cuts.update(dict.fromkeys(new[: max(most - len(model.cuts), most // 50)], 0))
    model.explicit |= needed_explicit(forest, [*responses, *model.fragile], model.explicit)
    model.cuts = {key: idle for key, idle in model.cuts.items() if key[0] not in model.explicit}


def step(run: Run, model: Model, current: Candidate, start: Start = "warm") -> Step | None:
    """None if the solver gave no point."""
    try:
        add_cuts(run, model, current)
        implicit = current.only(k for k in current.responses if k not in model.explicit and takes_cuts(run, k))
        parts = linearised(run, current, implicit.responses, model.cuts, model.kinks, model.radius, model.fragile)
        recourse = (key for part in parts.values() for key in part.keys if not determined_by_flow(run.forest[key[0]]))
        model.cuts = dict.fromkeys(recourse, 0) | model.cuts
        for parent in parts:
            parts[parent], dropped = without_helpful(parts[parent], model.multipliers)
            model.kinks = model.kinks - dropped
        attempt, undamped, distance = _solved(run, model, current, parts, start)
    except OutOfTimeError:
        return None
    if not attempt.feasible or (run.budget.spent() and parts):
        return None
    model.last = attempt if attempt.violation <= run.tolerance else None
    return _judged(run, model, current, parts, attempt, undamped, distance)


def _solved(
    run: Run, model: Model, current: Candidate, parts: Mapping[int, Linearisation], start: Start
) -> tuple[Attempt, ExtensiveForm, float]:
    """The attempt, the first form without its proximal term, and the length of the step."""
    cuts, price = {parent: part.cuts for parent, part in parts.items()}, _finite(model.price)
    near = model.near if len(model.explicit) < len(run.problem.states) else None
    how = {"hard": model.price == np.inf, "with_cuts": bool(model.cuts)}
    bases = {k: _mirrored(run.forest[k], at) if start == "mirrored" else at for k, at in current.bases.items()}
    states = [*run.bases(bases), *(explicit(run, current, k, near, **how) for k in sorted(model.explicit))]
    if start == "cold":
        states = [evolve(s, start=None, active_set=s.active_set and ActiveSet.unsaturated(s.state)) for s in states]
    forms, rough = list[ExtensiveForm](), not run.problem.cost_weight

    def solve(chosen: Sequence[StateOptions]) -> Attempt:
        forms.append(form := run.form(chosen, cuts, price))
        columns, here, scale, recourse = _set_points(form, current, parts)
        weight = (model.damping + LEAST_DAMPING * price * recourse) * scale**2
        proximal = np.zeros_like(form.costs)
        np.add.at(proximal[:3].T, columns, (weight * np.array([here**2, -2 * here, np.ones(len(here))])).T)
        allowance = (
            run.options.violation_tolerance / 2 * price * form.violation if cuts or rough or model.near else None
        )
        return run.solve(evolve(form, costs=form.costs + proximal, proximal=proximal, allowance=allowance), model.last)

    gain = run.options.violation_tolerance if rough else run.options.cost_tolerance
    attempt = descend(states, solve, gain, most=0 if cuts else run.options.most_rounds)
    columns, here, scale, recourse = _set_points(attempt.form, current, parts)
    return attempt, forms[0], float((((attempt.x[columns] - here) * scale * ~recourse) ** 2).sum())


def _mirrored(state: State, point: Point) -> Point:
    middle = np.add(*state.limits["vm"]) / 2
    return evolve(point, vm=np.where(np.isfinite(middle), 2 * middle - point.vm, point.vm))


def _set_points(
    form: ExtensiveForm, current: Candidate, parts: Mapping[int, Linearisation]
) -> tuple[Ints, Floats, Floats, Floats]:
    """The columns that the proximal term holds back, their present values, their scales, and which are recourse."""
    found = []
    for one in form.states:
        state, grid, point = one.state, one.state.grid, current.point(one.state.position)
        # A leaf's recourse often costs nothing, and a solver takes long to settle where the objective is flat.
        if leaf := one.parent is not None and state.position not in parts:
            point = None if determined_by_flow(state) or one.options.softness.near == np.inf else one.options.start
        if point is None:
            continue
        held = {name: at != NONE for name, at in one.columns.items()}
        held |= {"vm": state.energised.pv_buses, "q": held["q"] & False, "va": held["va"] & False}
        at = np.flatnonzero(np.concatenate(list(held.values())))
        found.append(
            (
                np.concatenate(list(one.columns.values()))[at],
                grid.vector(point)[at],
                grid.scaling[at],
                np.full(len(at), leaf),
            )
        )
        if state.position in parts:
            free = parts[state.position].cuts.recourse
            found.append((one.of_cuts["recourse"], free.now, grid.scaling[free.at], free.at >= 0))
    return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]


def _judged(
    run: Run,
    model: Model,
    current: Candidate,
    parts: Mapping[int, Linearisation],
    attempt: Attempt,
    first: ExtensiveForm,
    distance: float,
) -> Step:
    """Compares the model's predictions with the states' real responses, and updates its multipliers and kinks."""
    form, x, price, forest = attempt.form, attempt.x, _finite(model.price), run.forest
    before = {k: part.forecast(current.point(k), part.cuts.recourse.now) for k, part in parts.items()}
    after = {k: part.forecast(form.of(k).point(x), x[form.of(k).of_cuts["recourse"]]) for k, part in parts.items()}
    proposals = {k: proposal for one in after.values() for k, proposal in one.proposals.items()}
    trial = responded(
        run, evolve(Candidate.of(attempt), counts=current.counts), list(current.responses), proposals, earlier=current
    )

    start = first.completed(first.start)
    saving = first.objective(start) - price * first.violation @ start
    saving -= form.objective(x) - price * form.violation @ x - form.damping_cost(x)
    saving *= run.problem.cost_weight
    reduction, predicted, inactive, fragile, hopeless = saving, 0.0, set[Key](), set[int](), set[int]()
    errors: dict[int, float] = defaultdict(float)
    errors[NONE] = max(float(saving - run.problem.cost_weight * (current.objective - trial.objective)), 0.0)
    for parent, part in parts.items():
        old, new, columns = before[parent], after[parent], form.of(parent).of_cuts["excess"]
        was, expected, counted = part.worst(old.excess), part.worst(new.excess), part.counted
        # The price of a cut's excess is shared between the cut's own multiplier and that of the excess's bound.
        multipliers = price + attempt.duals[BOUNDS][columns] if attempt.duals else price * (expected > 0)
        multipliers = np.clip(multipliers, 0 if run.problem.cost_weight else price, price)
        model.multipliers = model.multipliers | dict(
            zip(part.keys, (multipliers * (new.excess >= expected)).tolist(), strict=True)
        )
        least = -1.0 if run.problem.cost_weight else 0.0
        reduction += multipliers @ ((np.maximum(was, least) - np.maximum(expected, least)) * counted) + price * (
            old.past_bounds - new.past_bounds
        )
        noses = part.cuts.ids % 2**32 == nose_of(part.grid)
        for cut in np.flatnonzero(noses).tolist():
            k = part.keys[cut][0]
            (fragile if current.responses[k].point or expected[cut] < _HOPELESS * was[cut] else hopeless).add(k)
        predicted += np.maximum(expected, 0) @ (counted & ~noses) + new.past_bounds
        wrong = np.maximum(part.worst(part.excesses(trial.responses)) - np.maximum(expected, 0), 0) * counted
        wrong *= np.maximum(multipliers, LEAST_MULTIPLIER * price)
        for cut in np.flatnonzero(wrong).tolist():
            errors[part.keys[cut][0]] += wrong[cut]
        inactive.update(part.keys[cut] for cut in np.flatnonzero(expected < -NEAR).tolist())
    for k in model.explicit:
        state, point = forest[k], form.of(k).point(x)
        own = measured(forest.tree(k).system, state, form.of(state.parent).point(x), point, run.tolerance)
        if trial.responses[k].point is not None:
            reduction += price * (current.responses[k].infeasibility - own.infeasibility)
            errors[k] += price * max(trial.responses[k].infeasibility - own.infeasibility, 0.0)
            predicted += own.infeasibility
    model.fragile = frozenset(fragile)
    model.kinks = model.kinks.union(crossed(run, current, trial, errors, model.radius))
    return Step(trial, float(predicted), float(reduction), errors, distance, inactive, hopeless)


def _finite(price: float) -> float:
    """With every limit hard, the price multiplies nothing."""
    return 1.0 if price == np.inf else price
