"""Secures many outages by solving the master problem again and again, with its rows made anew at each answer."""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats
from ccopf_dsl.formulate.builder import stack
from ccopf_dsl.formulate.member import Member
from ccopf_dsl.solve.modes import descend
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import SOFT, loosened
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.cuts import Key, Model, linearised, pulled, set_points, worst_per_limit
from ccopf_dsl.solve.stacked import PENALTY_LADDER, Stacked, priced_at

_log = logging.getLogger(__name__)

_ROUNDS = 100
_MOST_ROWS = 8000
# A row leaves once it has been this far inside its limit (p.u.) for this many rounds.
_FAR, _IDLE_ROUNDS = 0.05, 3
# Relative gains in cost, and in violation, that are not worth another round; the latter by how dear a round is.
_COST_GAIN = 2e-6
_SMALL_STUDY, _SMALL_GAIN, _LARGE_GAIN = 10_000, 1e-4, 1e-3
_PATIENCE = 4
# In multiples of the price of violation.
_STRONGEST_PULL = 3.0


class _Round(NamedTuple):
    trial: Candidate
    best: Candidate
    hoped: float
    """The violation that the master problem expected of the trial."""


class Sequential:
    """The states at `positions` enter as rows, and those at `whole` as copies of the network."""

    def __init__(self, run: Run, positions: Sequence[int], whole: Sequence[int], rows: dict[Key, int]) -> None:
        self.run, self.positions, self.whole = run, positions, list(whole)
        self.rows = rows
        """The limits in the master problem, and for how many rounds each has been idle."""
        self.gain = _SMALL_GAIN if run.scene.grid.size * len(positions) <= _SMALL_STUDY else _LARGE_GAIN
        self.states_per_limit = 3
        self.given_up: list[int] = []
        """Whole states that found no steady state beside the others, and have left the master problem."""
        self.unruly: list[int] = []
        """States so near collapse that their rows mislead, however short the step."""
        self.pull = 0.0
        """Rows lack some of their states' curvature, and a pull toward the last point stands in for that."""

    def solve(self, start: Candidate) -> Candidate:
        """The price of violation rises for as long as that lessens it."""
        best, scale = start, self.run.dearest(start.point)
        for rung, step in enumerate(PENALTY_LADDER):
            before = best
            for done in self._rounds(best, step * scale):
                best = done.best
                # A higher price is not worth more rounds if it holds out no hope of less violation.
                if rung and done.hoped > self._violation(before) * (1 - self.gain):
                    return best
            if self.unruly or not self._violation(best):
                break
            self.pull *= 100
        return best

    def can_secure(self, start: Candidate) -> bool | None:
        """Whether these states can be secured, in as few rounds as it takes to tell; None if they do not."""
        for done in self._rounds(start, PENALTY_LADDER[1] * self.run.dearest(start.point)):
            left = self._violation(done.trial)
            if not left:
                return True
            if done.hoped > self.run.tolerance and abs(left - done.hoped) < 0.1 * done.hoped:
                return False
        return None

    def _rounds(self, start: Candidate, penalty: float) -> Iterator[_Round]:
        run, budget = self.run, self.run.optimiser.budget
        current, best, stale = start, start, 0
        last_step, last_error = 0 * set_points(run.scene.base, start.point), np.inf
        for number in range(1, _ROUNDS):
            if budget.spent() or stale >= _PATIENCE:
                return
            model = self._model(current, penalty)
            budget.report(f"round {number}: {len(current.failing)} outages fail, {len(model.keys)} limits in play")
            trial = self._trial(current, model)
            if trial is None or trial.collapsed > current.collapsed:
                _log.debug("step refused: %s", "no point" if trial is None else "more states collapse")
                self.pull, stale = max(10 * self.pull, 1e-4 * penalty), stale + 1
                continue
            predicted = model.excess(trial.point)
            errors = np.maximum(trial.excesses(model.keys) - np.maximum(predicted, 0), 0)
            error = errors.sum()
            step = set_points(run.scene.base, trial.point) - set_points(run.scene.base, current.point)
            before, after = self._violation(best), self._violation(trial)
            hoped = model.violation(trial.point) + sum(trial.responses[k].violation for k in self.whole)
            _log.debug(
                "%.1f s, %d rows, pull %.1e: cost %.3f, violation %.6f (hoped %.6f), error %.1e, %d fail, %d collapse",
                *(budget.elapsed(), len(model.keys), self.pull / penalty, trial.cost, after, hoped, error),
                *(len(trial.failing), trial.collapsed),
            )
            best = best if self._in_play(best).beats(self._in_play(trial)) else trial
            yield _Round(trial, best, hoped)

            if lost := [k for k in self.whole if trial.responses[k].point is None]:
                # Even at the highest price these found no steady state, and would only distort the rest.
                self.whole, self.given_up = [k for k in self.whole if k not in lost], self.given_up + lost
                current, stale = trial, 0
                continue
            if self.pull > _STRONGEST_PULL * penalty and error > self.gain * after:
                by_state = np.bincount([k for k, _ in model.keys], errors)
                self.unruly = np.flatnonzero(by_state > 0.1 * error).tolist() or [int(by_state.argmax())]
                return
            lasting = hoped > run.tolerance
            if lasting:
                if abs(after - hoped) <= self.gain / 2 * after and before - after <= self.gain * after:
                    return
                # Where violations stay, each one counts, and not just the worst of its limit.
                self.states_per_limit *= 2
            elif not after and abs(trial.cost - current.cost) <= _COST_GAIN * (abs(trial.cost) + 1):
                return
            stale = stale + 1 if lasting and after > before * (1 - self.gain) else 0
            if not lasting:
                self._retire(model, predicted)
            # A step that added violation is no direction to go on in.
            heading = 0 * last_step if lasting and after > before else last_step
            self._adapt(step, heading, error, last_error, penalty if lasting else penalty / 1e3)
            current, last_step, last_error = trial, step, error

    def _model(self, current: Candidate, penalty: float) -> Model:
        responses = {k: current.responses[k] for k in self.positions}
        fresh = worst_per_limit(responses, self.rows, self.states_per_limit, self.run.tolerance / 10)
        self.rows.update(dict.fromkeys(fresh[: max(_MOST_ROWS - len(self.rows), _MOST_ROWS // 50)], 0))
        return linearised(self.run, current.point, responses, self.rows, penalty)

    def _trial(self, current: Candidate, model: Model) -> Candidate | None:
        run, whole = self.run, Stacked(self.run, self.whole, current)
        members = [whole.base]
        for k in self.whole:
            member = whole.member(k, SOFT)
            sound = current.responses[k].point is not None and current.responses[k].untied <= run.tolerance
            members.append(priced_at(member if sound else loosened(member), model.cuts.penalty))

        def solve(chosen: Sequence[Member]) -> Attempt:
            master = pulled(stack(run.scene.grid, chosen, cuts=model.cuts), current.point, self.pull)
            return run.optimiser.run(master)

        attempt = descend(members, solve)[0]
        if not attempt.feasible or run.optimiser.budget.spent():
            return None
        return run.assess(attempt, list(current.responses), self.whole)

    def _in_play(self, candidate: Candidate) -> Candidate:
        """Without the states that are not in this problem, whose responses are only first guesses."""
        return evolve(
            candidate, responses={k: candidate.responses[k] for k in (*self.positions, *self.whole, *self.given_up)}
        )

    def _violation(self, candidate: Candidate) -> float:
        responses = (candidate.responses[k] for k in (*self.positions, *self.whole, *self.given_up))
        return sum(response.violation for response in responses if not response.passes(self.run.tolerance))

    def _retire(self, model: Model, predicted: Floats) -> None:
        for key, excess in zip(model.keys, predicted.tolist(), strict=True):
            self.rows[key] = self.rows[key] + 1 if excess < -_FAR else 0
            if self.rows[key] >= _IDLE_ROUNDS:
                del self.rows[key]

    def _adapt(self, step: Floats, last_step: Floats, error: float, last_error: float, price: float) -> None:
        """Less pull while the steps keep their direction; more while the rows' errors do not shrink."""
        length, last_length = np.linalg.norm(step), np.linalg.norm(last_step)
        if step @ last_step > 0.7 * length * last_length and length > 0.3 * last_length:
            self.pull /= 3
        elif error > max(0.5 * last_error, self.run.tolerance / 4):
            self.pull = max(3 * self.pull, float(price * error / (length**2 + 1e-12)))
