"""The rounds of screening where the balance has a price. Every state has a response, and only the objective counts.

The rounds go on with a few states that stand in for all that cost. A step is kept if it lowers their objective. When
that no longer pays, every outage is solved again, and those that have come to cost anything join in.
"""

import logging
from collections.abc import Mapping

import numpy as np

from ccopf_dsl.solve.correction import price_of_strain
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import fits_rows
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.headroom import with_headroom
from ccopf_dsl.solve.screening.master import Master, Step
from ccopf_dsl.solve.screening.stand_ins import StandIns
from ccopf_dsl.solve.tuning import COST_GAIN, MOST_KEPT, MOST_ROUNDS, PATIENCE, WHOLE_BUSES

_WORTH_A_ROUND, _WORTH_A_PASS, _WORTH_AN_OPTIMISATION = 2 * COST_GAIN, 10 * COST_GAIN, 500 * COST_GAIN
"""As shares of the objective."""
_OF_THE_GAIN = 0.02
"""Nor is a round worth less than this share of what outages that are not watched added the last time."""

_NEGLIGIBLE = 10 * COST_GAIN
"""The share of the objective that responses may cost more than they need, in all."""
_OF_THE_PRICE = 1e-3
"""Moves mend most violations for nothing, so in a rough response they rank at this share of their price."""
_STANDING = 1e-3
"""In p.u. of the power that a set-point shifts."""

_log = logging.getLogger(__name__)


def descended(run: Run, plain: Attempt) -> Candidate:
    """On a large network, from its plain OPF."""
    grid, states = run.expanded.grid, run.expanded.states
    run.negligible, run.rough, run.by_moves = _NEGLIGIBLE * abs(plain.objective), True, True
    start = run.assess(plain if run.voltages else with_headroom(run, plain), run.kept)
    run.rough, by_rows = False, [k for k in run.kept if fits_rows(grid, states[k])]
    return Descent(Master(run, by_rows, [], {}), start, rough=True).solve() if run.kept else start


class Descent:
    """A `rough` candidate has power flows with no moves. They are far quicker, and show well enough who will cost."""

    def __init__(self, master: Master, start: Candidate, *, rough: bool = False) -> None:
        self.master, self.run, self._current, self._rough = master, master.run, start, rough
        grid, states = self.run.expanded.grid, self.run.expanded.states
        self._price = max(price_of_strain(grid, states[k]) for k in start.responses)
        self._stand_ins = StandIns(grid.size, self._price * _OF_THE_PRICE)
        self._proximal, self._round, self._scale = 0.0, 0, abs(start.attempt.objective) + 1

    def solve(self) -> Candidate:
        master, budget, surprise, stale = self.master, self.run.optimiser.budget, 0.0, 0
        best, worth = None if self._rough else self._current, _WORTH_A_PASS * self._scale
        rough_passes = self._rough * (self.run.expanded.grid.size * len(master.in_play) > MOST_KEPT)
        while stale < PATIENCE - 1 and not budget.spent():
            start, self._proximal = self._watched(), self._proximal / 10
            enough = max(_WORTH_A_ROUND * self._scale, _OF_THE_GAIN * surprise)
            found = start if start.settled and not master.rows else self._rounds(start, enough)
            if found is start:
                best = self._current if best and self._current.beats(best) else best
                break
            was_rough, self._rough = self._rough, rough_passes > 0 and not budget.spent()
            hoped = self._merit(found, master.counts)
            self._current, rough_passes = self._completed(found), rough_passes - 1
            if self._rough:
                continue
            surprise = self._merit(self._current) - hoped
            gain = self._merit(best) - self._merit(self._current) if best and not was_rough else np.inf
            _log.debug("all outages: objective %.3f, %.3f more than predicted", self._current.objective, surprise)
            best = self._current if best is None or self._current.beats(best) else best
            stale = 0 if gain > worth else stale + 1
            if abs(surprise) < worth and gain > -worth:
                break
        if best is None:
            self._rough = False
            best = self._completed(self._current.only(self._sure))
            if self._merit(best) - self._merit(best.only(master.counts), master.counts) > worth and not budget.spent():
                self._current = best
                return self.solve()
        return best

    @property
    def _sure(self) -> list[int]:
        """The states of the current candidate that have their best response already."""
        return [k for k, one in self._current.responses.items() if one.settled or k in self.master.counts]

    def _watched(self) -> Candidate:
        """The stand-ins, at their best responses."""
        master, run, current = self.master, self.run, self._current
        counts = self._stand_ins.chosen(current.only(master.by_rows))
        if self._rough:
            fresh = sorted(counts.keys() - set(self._sure))
            current = self._current = run.candidate(
                current.attempt, current.responses | run.flows(current.point, fresh)
            )
            harmless = [k for k in fresh if current.responses[k].settled]
            self._stand_ins.forget(harmless)
            counts = {k: count for k, count in counts.items() if k not in harmless}
        master.counts = counts | dict.fromkeys(master.whole, 1.0)
        master.rows = {key: idle for key, idle in master.rows.items() if key[0] in master.counts}
        watched = current.only(sorted(master.counts))
        dear = {k: one for k, one in watched.responses.items() if one.cost > _WORTH_AN_OPTIMISATION * self._scale}
        # On a very large network that can take minutes, so it waits until the rounds have done what they can.
        dear = {} if self._rough and run.expanded.grid.size > WHOLE_BUSES else dear
        if better := run.improved(current.point, dear, run.needing_corrective_solve(dear)):
            self._current = run.candidate(current.attempt, current.responses | better)
        return self._current.only(watched.responses)

    def _completed(self, candidate: Candidate) -> Candidate:
        self.run.rough = self._rough
        complete = self.run.completed(candidate, list(self._current.responses))
        self.run.rough = False
        return complete

    def _rounds(self, current: Candidate, enough: float) -> Candidate:
        master, budget, stale = self.master, self.run.optimiser.budget, 0
        for _ in range(MOST_ROUNDS):
            if budget.spent() or stale >= 2 * PATIENCE:
                break
            self._round += 1
            before = self._merit(current, master.counts)
            budget.report(f"round {self._round}: objective about {before:.6g}, {len(master.rows)} limits enforced")
            if (step := master.step(current, self._price, self._proximal)) is None:
                self._proximal, stale = max(10 * self._proximal, 1e-4 * self._price), stale + PATIENCE
                continue
            rowless = current.responses.keys() - master.whole - {k for k, _ in step.keys}
            hoped = before - step.hoped - sum(current.responses[k].cost * master.counts[k] for k in rowless)
            gain = before - self._merit(step.trial, master.counts)
            news = master.heed(step.trial)
            _log.debug(
                "%.1f s, %d states, %d rows and %d more, damping %.1e: from %.3f, %.3f gained of %.3f predicted",
                *(budget.elapsed(), len(master.counts), len(step.keys), news, self._proximal, before, gain, hoped),
            )
            if gain > 0:
                current = step.trial
                master.retire(step)
            # What a step that hardly moves fails to gain is the rows' own error, and no damping mends that.
            if max(hoped, gain) < enough or (gain < enough and not news and abs(step.move).max() < _STANDING):
                break
            stale = 0 if gain > enough else stale + 1
            self._damp(step, gain, hoped, explained=news > 0 and stale < 2)
        return current

    def _damp(self, step: Step, gain: float, hoped: float, *, explained: bool) -> None:
        """The proximal term takes the curvature that would have foretold this step's gain."""
        curvature = (hoped - gain) / (float(step.move @ step.move) + 1e-12)
        if gain > 0.7 * hoped:
            self._proximal /= 3
        elif gain < 0.3 * hoped and not explained:
            self._proximal = float(np.clip(curvature, 2 * self._proximal, 10 * self._proximal or np.inf))

    def _merit(self, candidate: Candidate, weights: Mapping[int, float] | None = None) -> float:
        own = candidate.attempt.form.base_objective(candidate.attempt.x)
        each = candidate.responses.items()
        return own + sum(one.cost * (weights[k] if weights else 1) + self._price * one.strain for k, one in each)
