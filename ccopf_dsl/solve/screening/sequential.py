"""Secures many outages by solving the master problem again and again, with its rows made anew at each answer.

Once a round shows no new outage failing, only those that fail or have a row are watched. The end has them all.
"""

import logging
import math
from collections.abc import Iterator
from itertools import islice

from ccopf_dsl.solve.run import Candidate
from ccopf_dsl.solve.screening.damping import Damping
from ccopf_dsl.solve.screening.master import Master, Step
from ccopf_dsl.solve.screening.stopping import Stopping
from ccopf_dsl.solve.tuning import (
    COST_GAIN,
    LEAST_DAMPING,
    MOST_KEPT,
    MOST_ROUNDS,
    NEAR,
    PATIENCE,
    VIOLATION_PRICES,
)

_log = logging.getLogger(__name__)


class Sequential:
    def __init__(self, master: Master, start: Candidate) -> None:
        self.master, self.run, self.best = master, master.run, start
        self.near_collapse: list[int] = []
        self._complete, self._watched = start, set(master.whole)
        self._seen = self._unsettled(start)
        self._damping = Damping(self.run.tolerance)
        self._gain, self._scale = master.gain, self.run.highest_marginal_cost(start)

    def solve(self) -> Candidate:
        """The price of violation rises for as long as that lessens it."""
        for rung, price in enumerate(VIOLATION_PRICES[: 2 if self.master.dear else None]):
            # A higher price is not worth more rounds if it holds out no hope of less violation.
            to_beat = self._violation(self.best) * (1 - 5 * self._gain) if rung else math.inf
            while True:
                hopeful = all(step.predicted_violation <= to_beat for step in self._rounds(price * self._scale))
                if not self._surprised() or self.near_collapse:
                    break
                to_beat = math.inf
            if self.near_collapse or not hopeful or not self._violation(self.best):
                break
            self._damping.weight *= VIOLATION_PRICES[1] / VIOLATION_PRICES[0]
        return self.best

    def probe(self) -> None:
        """A few rounds, which show most of the outages that can be secured to be so."""
        for step in islice(self._rounds_at_any_cost(), PATIENCE):
            if self.run.survived.issuperset(step.trial.failing):
                return

    def can_secure(self) -> bool | None:
        """Whether these states can be secured, in as few rounds as it takes to tell; None if they do not."""
        for step in self._rounds_at_any_cost():
            left, predicted = self._violation(step.trial), step.predicted_violation
            if not left:
                return True
            if predicted > self.run.tolerance and abs(left - predicted) < 0.1 * predicted:
                return False
        return None

    def _rounds_at_any_cost(self) -> Iterator[Step]:
        """With no regard to cost, each step goes just far enough, and does not wander along a limit."""
        self.master.cost_weight, self._damping.weight = 0.0, LEAST_DAMPING
        return self._rounds(1.0)

    def _unsettled(self, candidate: Candidate) -> set[int]:
        return {k for k, response in candidate.only(self.master.in_play).responses.items() if not response.settled}

    def _narrowed(self, candidate: Candidate, more: set[int]) -> Candidate:
        """With the watched states alone, to which `more` are added; unless that would spare too few."""
        watched = self._watched | more | self._unsettled(candidate) | {k for k, _ in self.master.rows}
        if len(watched) >= len(self._complete.responses) / 2:
            return candidate
        self._watched = watched
        return candidate.only(sorted(watched))

    def _surprised(self) -> bool:
        """Brings every outage back into the best candidate, and says whether that calls for more rounds."""
        partial, in_play = self.best, self.master.in_play
        found = self.run.completed(partial, list(self._complete.responses))
        if not self._complete.only(in_play).beats(found.only(in_play)):
            self._complete = found
        self.best, unseen = self._complete, self._unsettled(found) - self._watched - partial.responses.keys()
        self._watched |= unseen
        return bool(unseen) and partial.only(in_play).beats(found.only(in_play), margin=COST_GAIN)

    def _rounds(self, price: float) -> Iterator[Step]:
        master, damping, budget = self.master, self._damping, self.run.optimiser.budget
        current, stopping = self.best, Stopping(self.run.tolerance, self._gain)
        damping.restart()
        if self.run.expanded.grid.size * len(current.responses) > MOST_KEPT * self.run.periods:
            # One pass over so many outages takes longer than all the rounds.
            current = self._narrowed(current, set())
        for number in range(1, MOST_ROUNDS):
            if budget.spent() or stopping.out_of_patience:
                return
            budget.report(f"round {number}: {len(current.failing)} outages fail, {len(master.rows)} limits enforced")
            if master.cost_weight and master.promote(current):
                self._watched.update(master.whole)
                stopping.stale = 0
            step = master.step(current, price, damping.weight)
            if step is None or self._over_a_cliff(step):
                _log.debug("step refused: %s", "no point" if step is None else "over a cliff")
                if step is not None:
                    current = self._narrowed(current, self._unsettled(step.trial))
                damping.refused(price)
                stopping.stale += 1
                continue
            current, before, after = step.trial, self._violation(self.best), self._violation(step.trial)
            self._note(step, damping.weight / price)
            if not self.best.only(master.in_play).beats(current.only(master.in_play)):
                self.best = current
                if len(current.responses) == len(self._complete.responses):
                    self._complete = current
            if (unsettled := self._unsettled(current)) <= self._seen:
                current = self._narrowed(current, set())
            self._seen |= unsettled
            yield step

            if lost := [k for k in master.whole if current.responses[k].point is None]:
                # Even at the highest price these found no steady state, and would only distort the rest.
                master.whole, stopping.stale = [k for k in master.whole if k not in lost], 0
                continue
            exact = not step.keys and not damping.weight and unsettled <= set(master.whole)
            if exact and not any(self.run.expanded.states[k].tied.piecewise for k in master.whole):
                return
            self.near_collapse = stopping.near_collapse(step, after, damping.weight / price)
            if self.near_collapse or stopping.converged(step, before, after):
                return
            if lasting := stopping.lasting(step):
                # Where violations stay, each one counts, and not just the worst of its limit.
                master.states_per_limit *= 2
            else:
                master.retire(step)
            if lasting or not master.cost_weight:
                saving = master.cost_weight * (step.start.objective - step.trial.objective)
                damping.weighed(step, price, saving + price * (self._violation(step.start) - step.predicted_violation))
                damping.weight = max(damping.weight, 0.0 if master.cost_weight else LEAST_DAMPING)
            elif self.run.periods > 1 and after and stopping.gained_nothing(step):
                # Among many periods some step always keeps its direction, and would keep its rows' errors too.
                damping.refused(price)
            else:
                damping.taken(step, price / 1e3)

    def _over_a_cliff(self, step: Step) -> bool:
        """Whether more states collapse; or, once a secure point is known, the violation leaps."""
        leaps = self._violation(step.trial) > 10 * max(self._violation(step.start), NEAR)
        return step.trial.collapsed > step.start.collapsed or (leaps and not self._violation(self.best))

    def _violation(self, candidate: Candidate) -> float:
        return candidate.only(self.master.in_play).strain

    def _note(self, step: Step, damping: float) -> None:
        if _log.isEnabledFor(logging.DEBUG):
            trial = step.trial
            _log.debug(
                "%.1f s, %d rows, damping %.1e: objective %.3f, violation %.6f (predicted %.6f), %d fail, %d collapse",
                *(self.run.optimiser.budget.elapsed(), len(step.keys), damping, trial.objective),
                *(self._violation(trial), step.predicted_violation, len(trial.failing), trial.collapsed),
            )
