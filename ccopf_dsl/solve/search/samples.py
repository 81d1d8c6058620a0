"""Samples join the search by constraint generation, and the risk is spent where it saves most.

A scan lets every state of every sample respond to the dispatch. For each limit, only the few states that pass it
furthest then join the problem. Giving up those samples would ease that limit up to the next worst one, and the limit's
multiplier says what that is worth. So the search chooses some samples to give up, solves, and chooses again.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np
from attrs import define, evolve, field

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.describe.objectives import COSTS
from ccopf_dsl.describe.uncertainty import UncertaintyDescription
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.results.state import Move
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.loading import first_limits
from ccopf_dsl.solve.prices import with_duals
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import NOT_KEPT, Response, determined_by_flow
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.acting import adjusted, obeying
from ccopf_dsl.solve.search.actions import fired
from ccopf_dsl.solve.search.discrete import Solved
from ccopf_dsl.solve.search.loop import minimise

_NO_LIMIT = -1
"""In place of a limit's number, for a state that fails without passing any: it collapses, or breaks its rule."""


@define
class _Limit:
    """How far each sample passes one limit, in the state where that is furthest."""

    excess: Floats
    state: Ints
    """The position of that state; 0 if the sample has never passed the limit."""
    level: float = 0.0
    """The excess that the last solve had to remove. Later scans count on from there, so that all are comparable."""
    prices: dict[float, float] = field(factory=dict)
    """The limit's multiplier at each level that has been tried."""

    def costs(self) -> Floats:
        """For each sample, what it costs to secure it and all that pass this limit by less."""
        order = np.argsort(self.excess)
        levels, prices = zip(*sorted(self.prices.items() or [(0.0, 1.0)]), strict=True)
        steps, costs = np.diff(self.excess[order], prepend=0.0), np.empty(len(order))
        costs[order] = np.cumsum(steps * np.interp(self.excess[order] - steps / 2, levels, prices))
        return costs


@define
class Samples:
    """What the search knows of the samples."""

    uncertainty: UncertaintyDescription
    forecast: list[int]
    """The forecast's states that have to be secured. The same are scanned in each sample."""
    limits: dict[int, _Limit] = field(factory=dict)
    paying: set[int] = field(factory=set)
    """The states that have paid a penalty or shed load. Each adds to the objective, so all join the problem."""
    scans: int = 0
    responses: Mapping[int, Response] = field(factory=dict)
    """The responses to the last answer that the check could not repeat by a power flow."""

    def secured(self, start: Solved) -> Solved:
        """Secures the samples, from the forecast's optimum. The base state's objective decides which to give up."""
        solved = self.settled(start, start.run.options.risk_scans * bool(self.uncertainty.risk))
        if start.run.forest.studies[0].objective != "expected-cost" or start.run.budget.spent():
            return solved
        solved = solved._replace(run=solved.run.on(costed=_costed(solved.run)))
        return self.settled(self._solved(solved, solved, self._kept(solved), anew=False))

    def settled(self, start: Solved, choosing: int = 0) -> Solved:
        """Solves until a scan adds nothing. The first `choosing` scans also choose the samples to give up."""
        solved, best, options, budget = start, None, start.run.options, start.run.budget
        for number in count():
            began, found = budget.elapsed(), self._scan(solved)
            # The check takes about as long as a scan, and has to fit in the time limit too.
            budget.reserved = max(budget.reserved, 1.5 * (budget.elapsed() - began))
            responses, kept, tried = self._read(solved, found), self._kept(solved), solved
            failing = {solved.run.forest.sample_of(k) for k, one in found.items() if not one.passes}
            within = self.uncertainty.allows(self.uncertainty.weights[list(failing)].sum())
            if within and self._paying(solved, kept) <= {*solved.run.problem.states}:
                if best is None or solved.best.beats(best[0].best, options.violation_tolerance):
                    best = solved, responses
                if solved is start or number >= choosing:
                    break
            if budget.spent() or number >= options.most_scans:
                break
            if number or not choosing:
                tried = self._solved(start, solved, kept, anew=False)
            if number < choosing:
                tried = self._rechosen(start, tried, first=not number)
            gain = not best or tried.best.beats(best[0].best, options.violation_tolerance, 10 * options.cost_tolerance)
            if tried is solved or not gain:
                break
            solved = tried
        solved, self.responses = best or (solved, responses)
        return solved

    def _scan(self, solved: Solved) -> dict[int, Response]:
        self.scans += 1
        scans = solved.run.each_sample(_scanned, solved.best, self.forecast, "trying samples")
        return {k: one for found in scans for k, one in found.items()}

    def _read(self, solved: Solved, found: Mapping[int, Response]) -> dict[int, Response]:
        """Records a scan's excesses by limit, and returns the responses whose points were kept."""
        forest, size = solved.run.forest, len(self.uncertainty)
        self.paying |= {k for k, one in found.items() if one.cost}
        self.limits.pop(_NO_LIMIT, None)
        for limit in self.limits.values():
            np.minimum(limit.excess, limit.level, out=limit.excess)
        for k, one in ((k, one) for k, one in found.items() if not one.passes):
            numbers, sample = _either_end(forest[0].grid, one.limits[~one.priced]), forest.sample_of(k)
            for number, excess in zip(numbers or [_NO_LIMIT], one.excess[~one.priced].tolist() or [1.0], strict=True):
                if number not in self.limits:
                    self.limits[number] = _Limit(np.zeros(size), np.zeros(size, int))
                if (limit := self.limits[number]).level + excess > limit.excess[sample]:
                    limit.excess[sample], limit.state[sample] = limit.level + excess, k
        return {k: one for k, one in found.items() if one.point and len(one.point.vm)}

    def _kept(self, solved: Solved) -> Mask:
        return ~np.isin(np.arange(len(self.uncertainty)), solved.run.problem.at_risk)

    def _paying(self, solved: Solved, kept: Mask) -> set[int]:
        return {k for k in self.paying if kept[solved.run.forest.sample_of(k)]}

    def _rechosen(self, start: Solved, solved: Solved, *, first: bool) -> Solved:
        """Tries a few choices of samples to give up, each using the multipliers found so far, and returns the best."""
        best, options, seen = None if first else solved, start.run.options, {solved.run.problem.at_risk} - {()}
        for _ in range(options.patience):
            costs = [one.costs() if number != _NO_LIMIT else 1e12 * one.excess for number, one in self.limits.items()]
            kept = _worth_keeping(np.reshape(costs, (-1, len(self.uncertainty))), self.uncertainty)
            if (choice := tuple(np.flatnonzero(~kept).tolist())) in seen or (best and start.run.budget.spent()):
                break
            seen.add(choice)
            solved = self._solved(start, solved, kept, anew=True)
            best = solved if best is None or solved.best.beats(best.best, options.violation_tolerance) else best
        assert best is not None
        for limit in self.limits.values():
            limit.level = float(limit.excess[self._kept(best)].max(initial=0.0))
        return best

    def _solved(self, start: Solved, last: Solved, kept: Mask, *, anew: bool) -> Solved:
        """Solves with the worst states of the `kept` samples. Of the `last` states, `anew` keeps only the model's."""
        run, forest = last.run, last.run.forest
        before = {k for k, _ in last.model.cuts} | last.model.explicit if anew else run.problem.states
        states = {k for k in before if forest.sample_of(k) >= 0 and kept[forest.sample_of(k)]}
        states |= {*self.forecast, *self._paying(last, kept), *run.problem.costed}
        # Where many samples nearly tie, a few more states cost less than another scan.
        most = run.options.samples_per_limit * min(self.scans, 4) ** 2
        for limit in self.limits.values():
            worst = limit.state[np.argsort(-limit.excess * kept, kind="stable")[:most]]
            states |= {k for k in worst.tolist() if k and kept[forest.sample_of(k)]}
            limit.level = float(limit.excess[kept].max(initial=0.0))
        states |= forest.ancestors(states)
        run = run.on(states=sorted(states), at_risk=tuple(np.flatnonzero(~kept).tolist()))
        if states == {*last.run.problem.states} and last is not start:
            return last if run.problem.at_risk == last.run.problem.at_risk else last._replace(run=run)
        # Cuts make a good warm start. An extensive form does not, nor does a price that a hopeless sample has raised.
        warm = bool(last.model.cuts) and not last.best.infeasibility
        model = evolve(last.model, explicit=last.model.explicit & states) if warm else None
        known = (last if warm else start).best
        if not warm:
            run = evolve(run, forest=start.run.forest)
        run, first = fired(run, responded(run, known, run.problem.states))
        found, model, _ = minimise(run, first, model)
        if found is None:
            return last
        run, found, model = obeying(Solved(run, found, model)) or Solved(run, found, model)
        prices = _multipliers(run, found) if self.uncertainty.risk else {}
        for number, limit in self.limits.items():
            limit.prices[limit.level] = prices.get(number, 0.0)
        return Solved(run, found, model)


def sample_responses(run: Run, at: Candidate, forecast: Sequence[int], *, every: bool) -> tuple[Run, Candidate]:
    """One sample's responses, in a run from `Run.each_sample`. The sample repeats the `forecast`'s states.

    Unless `every` state is asked for, leaves that a power flow determines are left for the check to solve.
    The run comes back with the actions that the sample's states take.
    """
    forest, (own,) = run.forest, run.problem.states
    states = [own, *(own + k for k in forecast)]
    run = run.on(states=states)
    if not every and determined_by_flow(forest[own]):
        states = [k for k in states if k == own or forest[k].has_children or not determined_by_flow(forest[k])]
    run, at = adjusted(run, responded(run, at, states, optimise=True), tidy=False)
    if not every and forest.studies[0].objective == "expected-cost" and forest[own].has_recourse and at.point(own):
        # The sample's cost is in the objective, so it takes the cheapest of the equally secure responses.
        cheapest = minimise(run.on(given_up=at.bases, costed={own: forest[own].weight}), at).best
        if cheapest and cheapest.compare_faults(at, run.options.violation_tolerance) <= 0:
            at = evolve(at, responses=cheapest.responses)
    return run, at


def _scanned(run: Run, at: Candidate, forecast: list[int]) -> dict[int, Response]:
    """One sample's responses that fail or pay, and with their points, those that no power flow repeats."""
    known, (run, at) = run.forest.decisions, sample_responses(run, at, forecast, every=True)
    # Actions that were decided here are not sent back, and a point is useless without them. The check finds both again.
    same = all(run.forest.decisions[k].actions == known[k].actions for k in at.responses)
    own = {k for k, one in at.responses.items() if same and one.point and not one.by_flow}
    own |= run.forest.ancestors(own)
    found = {k: evolve(at.responses[k], point=at.responses[k].point and NOT_KEPT) for k in at.unsettled}
    # The states below a collapsed one have nothing to add.
    return {k: one for k, one in found.items() if at.point(run.forest[k].parent)} | at.only(own).responses  # type: ignore[operator]


def _worth_keeping(costs: Floats, uncertainty: UncertaintyDescription) -> Mask:
    """The samples to keep, chosen greedily. `costs` has a row for each limit, which costs as its costliest kept sample.

    All samples start given up. Those that add least for their weight are taken back, until the risk allows the rest.
    """
    weights, order = uncertainty.weights, np.argsort(-costs, axis=1, kind="stable")
    # A limit costs at least this, even if the whole risk is spent on it.
    first_kept = np.argmin(uncertainty.allows(np.cumsum(weights[order], axis=1)), axis=1, keepdims=True)
    paid, left = np.take_along_axis(costs, np.take_along_axis(order, first_kept, 1), 1), np.arange(len(weights))
    while not uncertainty.allows(weights[left].sum()):
        added = np.maximum(costs[:, left] - paid, 0).sum(axis=0) / weights[left]
        surplus = (weights[left].sum() - uncertainty.risk) / weights[left].mean()
        back = np.argsort(added, kind="stable")[: max(int(surplus / 20), 1)]
        paid, left = np.maximum(paid, costs[:, left[back]].max(axis=1, keepdims=True)), np.delete(left, back)
    return ~np.isin(np.arange(len(weights)), left)


def _either_end(grid: Grid, limits: Ints) -> list[int]:
    """The numbers of these limits, with one number for both ends of a branch."""
    first, branches = first_limits(grid)["rating"], len(grid.tap)
    return [one - branches * (first + branches <= one < first + 2 * branches) for one in limits.tolist()]


def _multipliers(run: Run, at: Candidate) -> dict[int, float]:
    """By limit, the sum of its multipliers over all the samples' states."""
    attempt = at.attempt if at.attempt is None or at.attempt.duals else with_duals(run.optimiser, at.attempt)
    grid, found = run.forest[0].grid, defaultdict[int, float](float)
    starts = first_limits(grid)
    for label, block, positions in attempt.form.constraints if attempt and attempt.duals else ():
        if label.family.name in starts and grid.study.locate(label.state)[0] is not None:
            places = grid.unit_bus[label.elements] if label.family.table == "units" else label.elements
            for place, price in zip(places.tolist(), abs(attempt.duals[block][positions]).tolist(), strict=True):  # type: ignore[union-attr, index]
                found[starts[label.family.name] + place] += price
    return found


def _costed(run: Run) -> dict[int, float]:
    """The samples whose own states carry the expected cost, with their shares of it. Each has to be explicit.

    If there are too many, they are ranked by their shortage of power, and each stands for its neighbours.
    """
    forest, study = run.forest, run.forest.studies[0]
    kept = [top for number, top in enumerate(forest.samples) if number not in run.problem.at_risk]
    weights = np.array([study.weight(study.samples[forest.sample_of(top)]) for top in kept])
    if len(kept) <= (most := max(run.options.explicit_size // forest.buses, 10)):
        return dict(zip(kept, weights.tolist(), strict=True))
    grids = (forest[0].grid.in_sample(forest.sample_of(top)) for top in kept)
    order = np.argsort(
        [grid.load.real.sum() - grid.p_max[np.isfinite(grid.p_max)].sum() for grid in grids], kind="stable"
    )
    middles = np.searchsorted(weights[order].cumsum(), (np.arange(most) + 0.5) / most * weights.sum())
    chosen, counts = np.unique(order[middles], return_counts=True)
    run.optimiser.notices.append(
        f"the search weighed the expected cost in {len(chosen)} samples that stand for all; the objective has all"
    )
    return {kept[k]: share for k, share in zip(chosen.tolist(), (counts / most * weights.sum()).tolist(), strict=True)}


def against(run: Run, forecast: Candidate, best: Candidate) -> tuple[float | None, tuple[Move, ...]]:
    """The cost of the dispatch for the `forecast` alone, if it is comparable, and the plants that `best` curtails."""
    grid, study = run.forest[0].grid, run.forest.studies[0]
    plants, less = study.samples[0].plants, (forecast.bases[0].p - best.bases[0].p) * grid.base_mva
    moves = map(Move, plants, less[study.network.tables.generators.rows(plants)].tolist())
    comparable = study.objective in COSTS and not any(
        one.cost for one in (*forecast.responses.values(), *best.responses.values())
    )
    comparable &= not (forecast.failing or study.weight(None) or study.shedding)
    curtailed = tuple(one for one in moves if one.amount > 100 * run.tolerance * grid.base_mva)
    return forecast.objective if comparable else None, curtailed
