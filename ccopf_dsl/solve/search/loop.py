"""The one loop of the search: proximal sequential programming, with constraint generation and an exact penalty.

Each round solves the master problem, and lets the watched states respond to its answer. The step is accepted unless
it does worse than the last few, and its error sets the damping. When the rounds are stationary, every state responds.
The loop then goes on only if there is something new to try. docs/mathematics.md has it as pseudo-code.
"""

import logging
import math
from collections.abc import Iterable
from typing import NamedTuple

from attrs import define, evolve, field

from ccopf_dsl.formulate.form import NONE
from ccopf_dsl.solve.candidate import Candidate
from ccopf_dsl.solve.respond import responded
from ccopf_dsl.solve.responses import determined_by_flow
from ccopf_dsl.solve.run import Run
from ccopf_dsl.solve.search.collapse import rescuable
from ccopf_dsl.solve.search.master import (
    LEAST_DAMPING,
    LEAST_MULTIPLIER,
    Model,
    Start,
    Step,
    add_cuts,
    affordable,
    highest_marginal_cost,
    step,
    takes_cuts,
    takes_nose_cut,
)
from ccopf_dsl.solve.search.watch import watched
from ccopf_dsl.solve.tuning import NEAR, NOISE

_SHORTEST = 1e-3
"""In p.u. A step shorter than this owes its error to something other than its length, so damping cannot mend it."""

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    best: Candidate | None
    model: Model
    converged: bool
    """Whether the last step found what the model predicted. If not, the search only stalled."""


def minimise(run: Run, start: Candidate, model: Model | None = None) -> Outcome:
    """The best candidate for the run's problem, from one that has a response for each of its states.

    The start is normally the optimum without outages. With the `model` of an earlier search it is that search's
    answer, which need not obey this problem's discrete choices.
    """
    search = _Search.of(run, start, model)
    for number in range(1, run.options.most_rounds):
        if run.budget.spent():
            break
        if search.has_work():
            run.budget.report(f"round {number}: {len(search.current.failing)} outages fail")
            if not search.stationary_after(step(run, search.model, search.current)):
                continue
        if not (search.scan() or search.more_explicit_states() or search.higher_price() or search.other_start()):
            return Outcome(search.best, search.model, search.converged)
    search.scan()
    return Outcome(search.best, search.model, converged=False)


@define
class _Search:
    run: Run
    model: Model
    prices: list[float]
    """The prices of infeasibility that have not been used yet."""
    scanned: Candidate
    """The last candidate that had a response for every state."""
    best: Candidate | None
    """The best candidate that had a response for every state."""
    current: Candidate = field(init=False)
    incumbent: Candidate | None = None
    """The best candidate since the last scan. Like `current`, it has responses for the watched states only."""
    recent: list[float] = field(factory=list)
    """The infeasibility of the last few points that were accepted."""
    seen: set[int] = field(factory=set)
    """The states that have failed or paid at some point."""
    errors: dict[int, float] = field(factory=dict)
    """By state, the error of its cuts' predictions over the last few steps."""
    tried: set[int] = field(factory=set)
    """The states that have been explicit, or whose cut showed no way back from collapse."""
    rescued: bool = False
    """Whether a cut against collapse, since dropped, has moved the search away from the plain optimum."""
    price_helps: bool = True
    """False once a higher price has gained nothing near this local optimum."""
    idle_rounds: float = 0
    idle_scans: int = 0
    started: set[Start] = field(factory=set)
    converged: bool = True
    predicted: float = math.inf
    """The infeasibility that the last step expected."""

    @classmethod
    def of(cls, run: Run, start: Candidate, earlier: Model | None) -> "_Search":
        forest, options, states = run.forest, run.options, list(start.responses)
        scale = highest_marginal_cost(run, start)
        prices = [scale * multiple for multiple in options.prices] if run.problem.cost_weight else [1.0]
        model = Model(prices[0], options.cuts_per_limit)
        if not run.problem.cost_weight:
            # With no objective, set-points that affect no limit would drift, so the damping starts above 0.
            model.damping = 1e-3 * (start.infeasibility + len(start.collapsed))
        # Cuts take a fixed time in each period, so a long schedule is better off with a larger extensive form.
        periods = max(len(run.problem.bases) / 4, 1)
        if earlier is not None:
            model = evolve(earlier, damping=0.0, explicit={*earlier.explicit}, cuts={**earlier.cuts}, last=None)
        elif (start.unsettled or run.problem.costed) and (
            affordable(run, states, periods) or not run.optimiser.formulation.takes_cuts
        ):
            model.explicit = {k for k in states if not forest[k].energised.unsupplied.any()}
            model.price = math.inf if run.problem.cost_weight else 1.0
        prices = [price for price in prices if price > model.price or model.price == math.inf]
        model.fragile |= {k for k in start.collapsed if k not in model.explicit and takes_nose_cut(run, k)}
        model.explicit |= {*run.problem.costed}
        search = cls(run, model, prices, start, None if earlier or run.problem.costed else start)
        search.go_on_from(start)
        return search

    def go_on_from(self, candidate: Candidate) -> None:
        self.scanned, self.seen = candidate, self.seen | {*candidate.unsettled}
        self.current = watched(self.run, candidate, self.seen | self.model.explicit, self.model.explicit)
        self.model.cuts = {key: idle for key, idle in self.model.cuts.items() if key[0] in self.current.responses}
        self.incumbent = self.best and self.current
        self.recent, self.idle_rounds = [self.current.infeasibility] if self.best else [], 0

    def has_work(self) -> bool:
        """Whether the master problem would differ from the plain OPF, or there is no candidate yet."""
        responses = self.current.responses
        felt = any(responses[k].point and takes_cuts(self.run, k) for k in self.current.unsettled)
        return bool(
            felt or self.rescued or self.model.fragile or self.model.explicit or self.model.cuts or self.best is None
        )

    def merit(self, candidate: Candidate, share: float = 1.0) -> float:
        """The exact penalty function, at this share of the price."""
        return self.run.problem.cost_weight * candidate.objective + share * self.price * candidate.infeasibility

    @property
    def price(self) -> float:
        return self.prices[0] if self.model.price == math.inf else self.model.price

    def tolerance(self, candidate: Candidate) -> float:
        """A change of the merit that is not worth a round."""
        options, cost = self.run.options, self.run.problem.cost_weight * (1 + abs(candidate.objective))
        faults = candidate.infeasibility + (0 if cost else len(candidate.collapsed))
        return options.cost_tolerance * cost + options.violation_tolerance * self.price * faults

    def improves(self, new: Candidate, old: Candidate | None, by: float = 0.0) -> bool:
        """Fewer collapsed states come first, then being secure, and then the merit."""
        ranks = [(len(one.collapsed), one.infeasibility > 0) for one in (new, old or new)]
        return old is None or (*ranks[0], self.merit(new) + by) < (*ranks[1], self.merit(old))

    # One round.

    def stationary_after(self, found: Step | None) -> bool:
        """Updates the model after a step, takes the step if it is acceptable, and says whether to stop the rounds."""
        model, options = self.model, self.run.options
        if found is None:
            self.converged = False
            return self._without_a_point()
        trial, damping, accepted = found.trial, model.damping, self._accepts(found.trial)
        had_margins = bool(model.fragile and self.run.problem.cost_weight)
        lost, tolerance = set(trial.collapsed).difference(self.current.collapsed), self.tolerance(trial)
        # A secure optimum may lie at the very edge of collapse, which only the state's own equations can follow.
        lasting = found.predicted > self.run.tolerance
        at_edge = [] if lasting or self.current.collapsed else [k for k in self._misled() if k in lost]
        # A collapse is the worst error that a model can make.
        errors = found.errors | {k: 2 * abs(found.reduction) / len(lost) for k in lost if not accepted}
        self._damp(found, sum(errors.values()), accepted)
        self.errors = {k: self.errors.get(k, 0.0) / 2 + errors.get(k, 0.0) for k in self.errors | errors}
        self._give_up(found.hopeless)
        model.fragile = model.fragile.union(k for k in lost if takes_nose_cut(self.run, k)) - model.explicit
        _log.debug(
            "%.1f s, %d explicit, %d cuts, damping %.1e: %s%s",
            *(self.run.budget.elapsed(), len(model.explicit), len(model.cuts), damping / self.price, found),
            "" if accepted else ", refused",
        )

        self.predicted = found.predicted if found.distance < _SHORTEST**2 else math.inf
        # The way to a secure point often leads through worse ones, so such a round counts only half.
        self.idle_rounds += 1 if lasting or not (trial.infeasibility or lost) else 0.5
        if self.improves(trial, self.incumbent, tolerance):
            self.idle_rounds = 0
        if self.improves(trial, self.incumbent):
            self.incumbent = trial
        add_cuts(self.run, model, trial)
        if accepted:
            self._move_to(found)
        if not (lasting or self.current.collapsed):
            # The margin of the cuts against collapse would make a secure dispatch cost more than it has to.
            model.fragile = frozenset()
        if not accepted and self._make_explicit(at_edge, self._without_cuts(trial)):
            return False
        if had_margins and accepted and not (model.fragile or trial.collapsed or lasting):
            self.rescued = True
            return False
        if lasting and self.run.problem.cost_weight and found.error > tolerance:
            # A state that fails even with its recourse has many dense cuts, which cost as much as its own equations.
            failing = (k for k in self._misled() if not trial.responses[k].passes)
            if self._make_explicit([k for k in failing if not determined_by_flow(self.run.forest[k])]):
                return False
        # Where violations last, each of them counts in the merit, and not only the worst of each limit.
        model.cuts_per_limit = min(model.cuts_per_limit * (2 if lasting else 1), options.most_cuts)
        return self._leaves_nothing(found, damping, bool(lost)) or self.idle_rounds >= options.patience

    def _leaves_nothing(self, found: Step, damping: float, lost_states: bool) -> bool:
        """Whether the step found what the model predicted, and the model promises no more."""
        model, trial, tolerance = self.model, found.trial, self.tolerance(found.trial)
        surprise = self.price * abs(trial.infeasibility - found.predicted) + found.errors[NONE]
        accurate = not (lost_states or model.fragile.intersection(trial.collapsed)) and surprise <= tolerance
        accurate &= found.predicted > self.run.tolerance or not trial.infeasibility
        # The proximal term's slope is what a further p.u. in the same direction would gain.
        self.converged = accurate and 2 * damping * found.distance**0.5 <= 5 * tolerance
        # The trial of one outage asks only whether any infeasibility is left.
        told = not trial.failing or (self.converged and found.predicted > found.reduction / 2 > 0)
        if (told and not self.run.problem.cost_weight) or found.distance < (10 * NOISE) ** 2:
            return True
        exact = len(model.explicit) == len(self.run.problem.states) or not (model.cuts or model.fragile or model.near)
        return accurate and ((exact and not damping) or abs(found.reduction) <= tolerance)

    def _accepts(self, trial: Candidate) -> bool:
        """Fewer collapsed states decide. Otherwise it must be no more infeasible than of late, or cheaper."""
        if not self.recent:
            return True
        if len(trial.collapsed) != len(self.current.collapsed):
            return len(trial.collapsed) < len(self.current.collapsed)
        worst = max(self.recent)
        cheaper = self.merit(trial, LEAST_MULTIPLIER) < self.merit(self.current, LEAST_MULTIPLIER)
        return trial.infeasibility <= worst or (cheaper and trial.infeasibility < 10 * max(worst, NEAR))

    def _damp(self, found: Step, error: float, accepted: bool) -> None:
        """Adjusts the damping as a trust region would, by the ratio of the model's error to its predicted reduction."""
        model, curvature = self.model, error / (found.distance + _SHORTEST**2)
        model.radius = min(0.1 * found.distance**0.5, 0.2)
        if not accepted:
            model.damping = max(2 * model.damping, 0.5 * abs(found.reduction) / (found.distance + _SHORTEST**2))
        elif error > 0.6 * abs(found.reduction):
            model.damping = max(2 * model.damping, curvature)
        elif error < 0.25 * found.reduction:
            model.damping /= 3 if error > 0.05 * found.reduction else 10
        model.damping = max(model.damping, 0.0 if self.run.problem.cost_weight else LEAST_DAMPING)

    def _move_to(self, found: Step) -> None:
        trial, memory = found.trial, self.run.options.patience - 1
        self.recent = [*self.recent, trial.infeasibility][-memory:]
        idle = {key: (count + 1) * (key in found.inactive) for key, count in self.model.cuts.items()}
        self.model.cuts = {key: count for key, count in idle.items() if count < memory}
        # A state that stays collapsed, even at the highest price, would only distort the others.
        self.tried |= self.model.explicit
        self.model.explicit -= {*trial.collapsed}
        if self.seen.issuperset(trial.unsettled) and not self.model.fragile:
            kept = self.seen | self.model.explicit | {k for k, _ in self.model.cuts}
            kept |= self.run.forest.ancestors(kept)
            trial = trial.only(k for k in trial.responses if k in kept)
        self.current, self.seen = trial, self.seen | {*trial.unsettled}

    def _give_up(self, collapsed: Iterable[int]) -> None:
        """Drops the cuts that failed to rescue these collapsed states. In a small network they may become explicit."""
        self.model.fragile = self.model.fragile.difference(collapsed)
        if self.run.forest.buses > self.run.options.rescue_buses:
            self.tried.update(collapsed)

    def _without_a_point(self) -> bool:
        """After a solve that gave no point: softens hard limits, or else raises the damping. True means give up."""
        model = self.model
        if model.price == math.inf:
            model.price = self.prices.pop(0)
            model.explicit -= {*self.current.collapsed}
            return False
        model.damping = max(10 * model.damping, 10 * LEAST_DAMPING * model.price)
        self.idle_rounds += self.run.options.patience / 2
        return self.idle_rounds >= self.run.options.patience

    # Reasons to go on when the rounds are stationary.

    def scan(self) -> bool:
        """Lets every state respond to the incumbent, and says whether the watched states had missed anything."""
        run, partial = self.run, self.incumbent
        if partial is None:
            return False
        if run.problem.cost_weight:
            self._give_up(self.model.fragile.intersection(partial.collapsed))
        known = self.scanned if partial.bases is self.scanned.bases else evolve(partial, counts={})
        complete = responded(run, known, run.problem.states, earlier=self.scanned, optimise=True)
        tolerance = 10 * self.tolerance(complete)
        self.idle_scans = 0 if self.improves(complete, self.best, tolerance) else self.idle_scans + 1
        if self.best is None or not self.best.beats(complete, run.options.violation_tolerance):
            self.best = complete
        news = self.improves(partial, complete, tolerance) or self.improves(complete, partial, tolerance)
        _log.debug("all states: objective %.3f, infeasibility %.6f", complete.objective, complete.infeasibility)
        self.go_on_from(complete if news else self.best)
        return news and self.idle_scans < run.options.patience - 1

    def more_explicit_states(self) -> bool:
        """Makes explicit the states that take no cuts, those whose cuts were inaccurate, and collapsed ones."""
        run, model, current = self.run, self.model, self.current
        spent, collapsed = self.idle_scans and model.explicit, [k for k in current.collapsed if self._is_new(k)]
        wanted = [] if self.converged or spent else self._misled()
        if not run.problem.cost_weight:
            wanted += collapsed
        elif not wanted and self._room():
            wanted = rescuable(run, self.scanned, collapsed)
        if not self._make_explicit(wanted, self._without_cuts(current)):
            return False
        self.go_on_from(self.scanned)
        return True

    def _is_new(self, k: int) -> bool:
        return not (k in self.model.explicit or k in self.tried or self.run.forest[k].energised.unsupplied.any())

    def _without_cuts(self, at: Candidate) -> list[int]:
        """The worst few of the states that fail here, and that no cut can stand for."""
        run = self.run
        found = [k for k in at.unsettled if at.responses[k].point and self._is_new(k) and not takes_cuts(run, k)]
        return found[: max(4, run.options.extensive_size // run.forest.buses // 2) * len(run.problem.bases)]

    def _misled(self) -> list[int]:
        """The states whose cuts have caused much of the recent error, the worst first."""
        errors, new = self.errors, self.current.responses.keys() - self.model.explicit - self.tried
        least = 0.1 * sum(errors.values())
        return sorted((k for k in new if errors.get(k, 0) > least), key=lambda k: -errors[k])

    def _room(self) -> int:
        run = self.run
        most = run.options.explicit_size // run.forest.buses * len(run.problem.bases)
        return max(most - sum(takes_cuts(run, k) for k in self.model.explicit), 0)

    def _make_explicit(self, wanted: list[int], needed: Iterable[int] = ()) -> bool:
        chosen = {*needed, *wanted[: self._room()]}
        if chosen:
            _log.debug("explicit: %s", [self.run.forest[k].name for k in chosen])
            self.model.explicit, self.tried = self.model.explicit | chosen, self.tried | chosen
            self.model.damping, self.errors, self.idle_rounds = self.model.damping / 100, {}, 0
        return bool(chosen)

    def higher_price(self) -> bool:
        """Raises the price of infeasibility, if the master problem then predicts clearly less of it."""
        model, current = self.model, self.current
        if not (current.infeasibility and self.prices and self.price_helps and self.has_work()):
            return False
        # Each p.u. less infeasibility costs more than the price. Stop if even 10% more cost would buy next to none.
        if 0.1 * abs(current.objective) < 10 * self.tolerance(current):
            return False
        price, later = self.prices[0], self.prices[1:]
        raised = evolve(model, price=price, damping=model.damping * price / model.price, last=None)
        found, least = step(self.run, raised, current), min(current.infeasibility, self.predicted)
        if found is None or found.predicted > least * (1 - 5 * self.run.options.violation_tolerance):
            self.price_helps = False
            return False
        self.model, self.prices = raised, later
        self.stationary_after(found)
        return True

    def other_start(self) -> bool:
        """Solves a small form from another start: local optima are common, and saturated units give zero gradients."""
        run, model, current = self.run, self.model, self.current
        explicit = model.explicit.union(k for k in current.failing if current.responses[k].point)
        explicit |= run.forest.ancestors(explicit)
        # The cuts of a state with recourse hold only nearby, so a state whose cuts bind becomes explicit instead.
        cuts = {key: idle for key, idle in model.cuts.items() if determined_by_flow(run.forest[key[0]])}
        binding = {key[0] for key in model.cuts.keys() - cuts if model.multipliers.get(key, 0) > 1e-4 * self.price}
        more = explicit.union(sorted(binding)[: self._room()])
        # Only an insecure study gets the mirrored start. A secure study, or a failing trial, gets just the cold one.
        starts: list[Start] = ["mirrored", "cold"]
        for start in starts[(not run.problem.cost_weight) + (not current.failing) :] * run.options.other_starts:
            if start in self.started or not (explicit and affordable(run, more if self.started else explicit)):
                continue
            self.started.add(start)
            model = evolve(self.model, explicit={*more}, cuts={**cuts}, near={}, damping=0.0, last=None)
            found = step(run, model, current, start)
            _log.debug("another start: %s", found)
            if found is not None and self._promises(found):
                self.model, self.recent, self.price_helps = model, [], True
                self.stationary_after(found)
                return True
        return False

    def _promises(self, found: Step) -> bool:
        """Whether to go on from another start. Its prediction counts, since later rounds mend its cuts' errors."""
        trial, current, tolerance = found.trial, self.current, self.tolerance(self.current)
        predicted = self.merit(trial, 0.0) + self.price * found.predicted
        hopeful = len(trial.collapsed) <= len(current.collapsed) and predicted + tolerance < self.merit(current)
        return self.improves(trial, current, tolerance) or bool(hopeful and current.infeasibility)
