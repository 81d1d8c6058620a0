"""The recourse of states that fail or pay a penalty, with their parent fixed.

Each step linearises a few limits, solves a small quadratic program, and confirms its proposal by a power flow.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import define, evolve, field

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.states import State
from ccopf_dsl.kernels.least_excess import least_excess
from ccopf_dsl.solve.corrective import highest_price
from ccopf_dsl.solve.loading import FAMILIES, Loading, family_of, first_limits, reserve
from ccopf_dsl.solve.mismatch import PenaltySegments
from ccopf_dsl.solve.powerflow.batch import Flow, OutageFlows
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.recourse import Recourse, bounded_by_recourse, free_voltages, redispatches
from ccopf_dsl.solve.responses import Response, responses_to
from ccopf_dsl.solve.sensitivity import Piece, Sensitivity
from ccopf_dsl.solve.tuning import BATCH, LONGEST_MOVE, NEAR, NOISE

_STEPS = 8
_OF_THE_COST, _OF_THE_MERIT, _OF_THE_INFEASIBILITY = 1e-3, 1e-4, 3e-3
"""A step has to predict a gain of at least these shares. A state that still fails gets a corrective solve later."""
_FAR = 0.5
"""A correction has stalled if its last step still predicted a gain of more than this share of its merit."""
_BINDING = NEAR / 50
_MOST_LIMITS = 80
"""With more limits in play than this, a sparse optimisation of the state's own equations is quicker."""
_DAMPING, _MOST_DAMPING = 1e-3, 1e3
_SHORTEST = 0.02


def _most_limits(grid: Grid) -> int:
    """A gradient takes time in proportion to the network's size. Mending the worst limits mends most of the others."""
    return min(max(BATCH // grid.size, 8), _MOST_LIMITS)


def moved_responses(flows: OutageFlows, regulation: Sequence[Regulation], tolerance: float) -> list[Response]:
    """Power flows with the new voltage set-points held or, where that does better, given up at a reactive limit."""
    responses = responses_to(flows, regulation, tolerance, thorough=False)
    again = {k: free_voltages(one.state) for k, one in enumerate(regulation) if not responses[k].settled}
    switched = {k: evolve(regulation[k], switching=regulation[k].switching | at) for k, at in again.items() if at.any()}
    for k, found in zip(switched, responses_to(flows, list(switched.values()), tolerance, thorough=False), strict=True):
        responses[k] = min(responses[k], found, key=lambda one: _merit(regulation[k].state, one))
    return responses


def limits_to_linearise(flows: OutageFlows, state: State, recourse: Recourse, wanted: Ints) -> Ints:
    """The `wanted` limits and the binding ones, except those that are simple bounds on the recourse."""
    grid = flows.system.grid
    starts = first_limits(grid)
    loading = Loading(flows.system.at(recourse.point).of(state), flows.point, [state], [Flow(recourse.point)])
    _, limits, excess = loading.passed(-_BINDING, [name for name in FAMILIES if name not in ("p", "tie_p")])
    # A regulator that switches keeps to its limits by itself.
    switching = starts["q"] + np.flatnonzero(state.coupling.switching[state.energised.plants.target])
    limits = limits[np.argsort(-excess, kind="stable")]
    limits = limits[~np.isin(limits, np.r_[switching, bounded_by_recourse(grid, recourse)])][: _most_limits(grid)]
    by_recourse = redispatches(grid, state) or reserve(grid, state, recourse.point) < LONGEST_MOVE
    slack = starts["tie_p"] + state.energised.slack_buses[: None if by_recourse else 0]
    return np.union1d(np.r_[slack, limits], np.setdiff1d(wanted, bounded_by_recourse(grid, recourse)))


@define
class _Correction:
    """The progress of one state's correction."""

    state: State
    best: Response
    damping: float = _DAMPING
    caution: float = 0.0
    """The share of the excess by which a step aims inside the limits, so that its own error does not undo it."""
    predicted: float = 0.0
    """The reduction of the merit that the last step predicted."""
    length: float = 1.0
    """The share of a proposed step that is taken. It is halved after a step that collapses."""
    enough: float = 0.0
    """The least reduction of the state's cost that is worth a step."""
    watched: Ints = field(factory=lambda: np.zeros(0, int))
    """Limits that an earlier step passed, the latest first."""

    def watch(self, trial: Response) -> bool:
        """Notes the limits that a trial passes, and says whether a few were new. A wild trial passes thousands."""
        most = _most_limits(self.state.grid)
        known = np.r_[self.watched, np.setdiff1d(self.best.worst(most).limits, self.watched)]
        fresh = np.setdiff1d(trial.worst(most).limits, known)
        self.watched = np.r_[fresh, known][: 2 * most]
        return 0 < len(fresh) < most

    @property
    def done(self) -> bool:
        return self.best.passes and self.best.cost <= self.enough


def corrected(
    flows: OutageFlows,
    states: Sequence[State],
    responses: Sequence[Response],
    tolerance: float,
    negligible: float,
    *,
    on_steps: bool,
    steps: int = _STEPS,
) -> list[Response]:
    """The best responses found from these. With `on_steps`, stepped settings stay as these have them.

    A state that passes is left as it is once it can gain no more than `negligible` × its weight.
    """
    caution = 0.1 * (steps >= _STEPS)
    corrections = [
        _Correction(state, response, caution=caution, enough=negligible * state.weight)
        for state, response in zip(states, responses, strict=True)
    ]
    going = [one for one in corrections if one.best.point is not None and not one.done]
    # A mismatch is so expensive that it is worth more steps.
    for _ in range(steps * (3 if "balance" in flows.system.grid.prices else 1)):
        if not going:
            break
        proposals = [
            found for group in _groups(flows, going, on_steps) for found in _proposals(flows, group, tolerance)
        ]
        going = []
        trials = moved_responses(flows, [regulation for _, regulation, _ in proposals], tolerance)
        for (one, _, predicted), trial in zip(proposals, trials, strict=True):
            one.predicted = predicted / one.length
            if trial.point is None and "balance" in flows.system.grid.prices:
                # No gradient warns of a collapse, but a shorter step shows the voltages that fall on the way there.
                one.length, one.damping = one.length / 2, 6 * one.damping
                going += [one] * (one.length > _SHORTEST)
                continue
            before, one.length = _merit(one.state, one.best), min(2 * one.length, 1.0)
            gain = before - _merit(one.state, trial)
            news, one.caution = one.watch(trial) and gain > -3 * predicted, one.caution / 3
            one.damping *= (
                1 / 3 if gain > 0.7 * predicted else 1 if gain > 0.25 * predicted or news else 6 if gain > 0 else 20
            )
            one.best = trial if gain > 0 or trial.settled else one.best
            if not one.done and one.damping < _MOST_DAMPING:
                going.append(one)
    stalled = {id(one) for one in going} | {
        id(one) for one in corrections if one.damping >= _MOST_DAMPING or one.length <= _SHORTEST
    }
    return [
        evolve(one.best, stalled=True)
        if id(one) in stalled and one.predicted > _FAR * _merit(one.state, one.best)
        else one.best
        for one in corrections
    ]


def _price_of_infeasibility(state: State) -> float:
    """Higher where the balance has a price, since mending a voltage takes far more mismatch than its own excess."""
    return (1e4 if "balance" in state.grid.prices else 1e2) * highest_price(state) or 1.0


def _merit(state: State, response: Response) -> float:
    return np.inf if response.point is None else response.infeasibility + response.cost / _price_of_infeasibility(state)


_Linearised = tuple[_Correction, Recourse, Ints]


def _groups(flows: OutageFlows, corrections: Sequence[_Correction], on_steps: bool) -> Iterator[list[_Linearised]]:
    """Each state with its recourse and the limits to linearise, in groups whose derivatives fit in the cache."""
    grid, group, rows = flows.system.grid, list[_Linearised](), 0
    for one in corrections:
        assert one.best.point is not None
        recourse = Recourse.of(one.state, flows.point, one.best.point, on_steps=on_steps)
        limits = limits_to_linearise(
            flows, one.state, recourse, np.r_[one.best.worst(_most_limits(grid)).limits, one.watched]
        )
        if "balance" in grid.prices:
            # With no limit in play, the lowest voltage still shows how much of the mismatch can go.
            group.append((one, recourse, limits if len(limits) else np.array([np.nanargmin(recourse.point.vm)])))
        elif len(recourse.at) and len(limits) and (len(limits) <= _MOST_LIMITS or one.best.passes):
            group.append((one, recourse, limits))
        if (rows := rows + len(limits)) * grid.size > BATCH:
            yield group
            group, rows = [], 0
    yield group


def _proposals(
    flows: OutageFlows, group: Sequence[_Linearised], tolerance: float
) -> Iterator[tuple[_Correction, Regulation, float]]:
    """The next power flow of each state, and the predicted reduction of its merit; none where that is too small."""
    pieces = [Piece.of(flows, one.state, one.best.point, recourse) for one, recourse, _ in group if one.best.point]
    for system, members in flows.by_circuit([piece.regulation for piece in pieces]):
        of = np.repeat(np.arange(len(members)), [len(group[k][2]) for k in members])
        limits = np.concatenate([group[k][2] for k in members])
        rows = Sensitivity(flows, system, [pieces[k] for k in members], of, limits, np.zeros(len(of), bool))
        slopes = rows.by_set_points()
        for number, k in enumerate(members):
            (one, recourse, _), own = group[k], np.flatnonzero((of == number) & rows.regular)
            sides = rows.value[own], rows.lower[own], rows.upper[own]
            segments = PenaltySegments.of(flows, one.state, recourse.point, rows.adjoint[own], sides)
            both = np.c_[slopes[np.ix_(own, recourse.at)], rows.adjoint[own] @ segments.placement]
            step, predicted = _step(flows, one, recourse, segments, limits[own], both, sides, tolerance)
            enough = max(one.enough, _OF_THE_COST * one.best.cost) if one.enough and one.best.passes else 0.0
            enough = enough / _price_of_infeasibility(one.state) + _OF_THE_INFEASIBILITY * one.best.infeasibility
            if predicted > max(_OF_THE_MERIT * _merit(one.state, one.best), enough):
                values, bought = np.split(np.r_[recourse.now, segments.now] + one.length * step, [len(recourse.now)])
                regulation = recourse.regulation(one.state, flows.point, values)
                yield one, evolve(regulation, mismatch=segments.mismatch(bought)), one.length * predicted


def _step(
    flows: OutageFlows,
    one: _Correction,
    recourse: Recourse,
    segments: PenaltySegments,
    limits: Ints,
    slopes: Floats,
    sides: tuple[Floats, Floats, Floats],
    tolerance: float,
) -> tuple[Floats, float]:
    """The change of the recourse and then of the segments, and the predicted reduction of the merit."""
    grid, scale, (value, lower, upper) = flows.system.grid, _price_of_infeasibility(one.state), sides
    family, now = family_of(grid, limits), np.maximum(np.maximum(value - upper, lower - value), 0)
    # A check has no later round to take back a margin that a passing state pays for.
    inside = tolerance / 2 * bool(one.enough or not one.best.passes)
    margin = np.minimum(inside + one.caution * np.minimum(now, NEAR), (upper - lower) / 4)
    # The program has a row for each side of a limit that is within reach, and for each kink of its price.
    parts, paying = [], 0.0
    for sign, excess, other in ((1, value - upper, lower - value), (-1, lower - value, value - upper)):
        for number in np.unique(family).tolist():
            at = np.flatnonzero((family == number) & np.isfinite(excess) & ((excess >= other) | (excess > -2 * NEAR)))
            tariff, weight = grid.prices.get(FAMILIES[number]), one.state.weight / scale
            for kink, rise in zip(tariff.kinks, tariff.rises * weight, strict=True) if tariff else [(0.0, 1.0)]:
                if rise and len(at):
                    paying = max(paying, rise * bool(tariff and (excess[at] > kink).any()))
                    parts.append(
                        (
                            sign * slopes[at],
                            excess[at] - kink,
                            np.full(len(at), rise),
                            margin[at] * (not tariff or "balance" not in grid.prices),
                        )
                    )
    # A set-point at a soft limit gets a second variable, for the part beyond that limit, at the limit's price.
    (least, most), side, scaling = recourse.room(grid, flows.point), recourse.soft, grid.scaling[recourse.at]
    within, soft = np.clip(recourse.now, least, most), np.flatnonzero(side)
    beyond = np.where(side > 0, recourse.most - most, least - recourse.least)[soft]
    past, of = abs(recourse.now - within)[soft], np.r_[np.arange(len(side)), soft]
    sign, reach = np.r_[np.ones(len(side)), side[soft]], LONGEST_MOVE / scaling[of] ** 2
    least, most = (
        np.maximum(np.r_[least - within, -past], -reach),
        np.minimum(np.r_[most - within, beyond - past], reach),
    )
    price = np.r_[recourse.price, recourse.fine[soft]] / scale + np.r_[0 * side, recourse.fine[soft] == 0]
    ones, count = np.ones(len(segments.now)), len(side) + len(segments.now)
    least, most = np.r_[least, -segments.now], np.r_[most, segments.most - segments.now]
    price, scaling = np.r_[price, segments.price / scale], np.r_[scaling, ones]
    of, sign = np.r_[of, len(side) : count].astype(int), np.r_[sign, ones]
    if not parts or not (free := most - least > NOISE).any():
        return np.zeros(count), 0.0
    slopes, excess, weights, margin = map(np.concatenate, zip(*parts, strict=True))
    slopes, price, of, sign = slopes[:, of[free]] * sign[free], price[free], of[free], sign[free]
    # Free variables get more damping, or a high penalty would push them to their bounds for a slight slope.
    cheapest = min(weights.min(), abs(price[price != 0]).min(initial=1))
    damping = one.damping * np.where(price != 0, cheapest, max(cheapest, paying)) * scaling[of] ** 2
    step = least_excess(slopes, excess + margin, weights, price, damping, least[free], most[free])
    gain = weights @ (np.maximum(excess, 0) - np.maximum(excess + slopes @ step, 0)) - price @ step
    return np.bincount(of, sign * step, count), float(gain)
