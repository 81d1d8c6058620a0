"""The step of screening: one solve of the master problem, and the outage power flows at its answer.

The master problem is the base state, a few whole states, and a row for each limit of the others that matters.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.options import StateOptions
from ccopf_dsl.formulate.requirements.cuts import move_columns
from ccopf_dsl.solve.active_set import descend
from ccopf_dsl.solve.corrective import SOFT, loosened
from ccopf_dsl.solve.optimiser import Attempt
from ccopf_dsl.solve.responses import determined_by_flow
from ccopf_dsl.solve.run import Candidate, Run
from ccopf_dsl.solve.screening.cuts import NO_ROWS, Key, Linearisation, by_period, linearised, worst_per_limit
from ccopf_dsl.solve.tuning import (
    EXTENSIVE_SIZE,
    LEAST_DAMPING,
    MOST_ROWS,
    NEAR,
    PATIENCE,
    PIECE_WEIGHT,
    ROWS_PER_LIMIT,
    TIE_WEIGHT,
    VIOLATION_GAIN,
    WHOLE_BUSES,
)
from ccopf_dsl.solve.yielding import let_yield

_PROMOTED = 8
"""States at first, and as many again later. The worst few decide the dispatch, and rows then serve the others."""


@frozen(eq=False)
class Step:
    start: Candidate
    trial: Candidate
    keys: list[Key]
    predicted: Floats
    errors: Floats
    """For each row: the excess that it predicted, and how much more there is."""
    predicted_violation: float
    """Of the rows and the whole states together."""
    priced_error: float
    """What the errors of the rows that have a price add to the objective."""
    hoped: float
    """The master problem's objective, without its proximal term."""
    move: Floats
    """Of the set-points, in terms of the power that they shift."""


class Master:
    """The states at `by_rows` enter as rows, and those at `whole` as copies of the network."""

    def __init__(self, run: Run, by_rows: Sequence[int], whole: Sequence[int], rows: dict[Key, int]) -> None:
        self.run, self.by_rows, self.whole = run, by_rows, list(whole)
        self.in_play = [*by_rows, *whole]
        """Other states' responses are only first guesses."""
        self.rows = rows
        """The limits that have a row, and for how many rounds each has been idle."""
        self.counts: dict[int, float] = {}
        """For states that stand in for others, how many."""
        self.states_per_limit, self.cost_weight = ROWS_PER_LIMIT, 1.0
        self.dear = run.expanded.grid.size * (len(by_rows) + len(whole)) > 10 * EXTENSIVE_SIZE
        self.gain = VIOLATION_GAIN * (10 if self.dear else 1)
        """The share of the violation that is not worth having. Where a round is dear, it has to gain more."""
        self._last: tuple[float, Attempt] | None = None
        grid, base = run.expanded.grid, run.expanded.base
        held = {name: base.present(quantity) for name, quantity in grid.quantities.items()} | {
            "vm": base.energised.pv_buses,
            "q": np.zeros(len(grid.unit_bus), bool),
        }
        self._leverage = np.concatenate(
            [grid.quantities[name].leverage * np.tile(at, run.periods) for name, at in held.items()]
        )

    def step(self, current: Candidate, price: float, proximal_weight: float) -> Step | None:
        """None if the solver gave no point."""
        run, grid = self.run, self.run.expanded.grid
        parts = self._linearised(current)
        cuts = {period: one.cuts for period, one in parts.items()}
        here = np.concatenate([grid.vector(current.point), *(one.moves.now for one in cuts.values())])
        leverage = np.concatenate([self._leverage, *(grid.leverage[one.moves.at] for one in cuts.values())])
        weights = proximal_weight + LEAST_DAMPING * price * (np.arange(len(here)) >= len(self._leverage))
        states = [run.base(current.point), *(self._whole_state(k, current) for k in self.whole)]

        hoped: dict[Attempt, float] = {}

        def solve(chosen: Sequence[StateOptions]) -> Attempt:
            form = run.form(chosen, cuts, cost_weight=self.cost_weight, price=price)
            columns = np.concatenate([*form.base.columns.values(), *move_columns(form)])
            form = evolve(form, allowance=self.gain / 2 * price * form.violation)
            near = self._last[1] if self._last and self._last[0] == price else None
            # Where violations stay, each step changes the multipliers too much for the last ones to help.
            near = near if near and near.violation <= run.tolerance else None
            self._last = price, run.optimiser.run(_near(form, columns, here, weights * leverage**2), near)
            hoped[self._last[1]] = form.objective(self._last[1].x)
            return self._last[1]

        # The power flows at the answer move the active sets too.
        attempt = descend(states, solve, VIOLATION_GAIN, most=1)[0]
        if not attempt.feasible or run.optimiser.budget.spent():
            return None
        let_yield(run, attempt)
        point, forecasts = attempt.form.base.point(attempt.x), [NO_ROWS]
        for one, columns in zip(parts.values(), move_columns(attempt.form), strict=True):
            forecasts.append(one.forecast(run.around(one.keys[0][0], point)[1], attempt.x[columns]))
        proposals = {k: proposal for one in forecasts for k, proposal in one.proposals.items()}
        trial = run.assess(attempt, list(current.responses), self.whole, proposals)
        keys = [key for one in parts.values() for key in one.keys]
        predicted, prices = (np.concatenate([one[field] for one in forecasts]) for field in (0, 1))
        errors = np.maximum(trial.excesses(keys) - np.maximum(predicted, 0), 0)
        violation = sum(one.violation for one in forecasts) + sum(trial.responses[k].strain for k in self.whole)
        move = (grid.vector(trial.point) - grid.vector(current.point)) * self._leverage
        return Step(
            current,
            trial,
            keys,
            predicted,
            errors * (prices == 0),
            violation,
            float(errors @ prices),
            hoped[attempt],
            move,
        )

    def promote(self, current: Candidate) -> bool:
        """Takes in whole the worst states that fail even with their moves, since their rows are many and dense."""
        grid, states = self.run.expanded.grid, self.run.expanded.states
        room = min(WHOLE_BUSES // grid.size, _PROMOTED) * self.run.periods * (2 if self.whole else 1) - len(self.whole)
        failing = (k for k in current.only(self.by_rows).failing if current.responses[k].point is not None)
        chosen = [k for k in failing if not determined_by_flow(grid, states[k])][: max(room, 0)]
        leaving = set(chosen)
        self.by_rows, self.whole = [k for k in self.by_rows if k not in leaving], self.whole + chosen
        for key in [key for key in self.rows if key[0] in leaving]:
            del self.rows[key]
        return bool(chosen)

    def heed(self, candidate: Candidate) -> int:
        """Gives a row to each limit that these responses pass, and says how many had none."""
        responses = candidate.only(self.by_rows).responses
        most, fresh = MOST_ROWS * self.run.periods, []
        known = by_period(self.run, self.rows)
        for period, own in by_period(self.run, responses.items()).items():
            fresh += worst_per_limit(dict(own), known[period], self.states_per_limit, self.run.tolerance / 10)
        self.rows.update(dict.fromkeys(fresh[: max(most - len(self.rows), most // 50)], 0))
        return len(fresh)

    def retire(self, step: Step) -> None:
        """A row leaves once it has been far inside its limit for a few rounds."""
        for key, excess in zip(step.keys, step.predicted.tolist(), strict=True):
            self.rows[key] = self.rows[key] + 1 if excess < -NEAR else 0
            if self.rows[key] >= PATIENCE - 1:
                del self.rows[key]

    def _linearised(self, current: Candidate) -> dict[int, Linearisation]:
        responses = {k: current.responses[k] for k in self.by_rows if k in current.responses}
        self.heed(current)
        parts = linearised(self.run, current.point, responses, self.rows, self.counts)
        self.rows.update({key: 0 for one in parts.values() for key in one.keys if key not in self.rows})
        return parts

    def _whole_state(self, k: int, current: Candidate) -> StateOptions:
        options, response = self.run.state(k, current, SOFT), current.responses[k]
        if response.point is None:
            options = loosened(options)
        elif response.untied and not options.state.tied.determined:
            options = evolve(options, softness=evolve(SOFT, ties=TIE_WEIGHT))
        if determined_by_flow(self.run.expanded.grid, options.state):
            # Its power flow has the last word, so the piece need not be kept exactly.
            options = evolve(options, softness=evolve(options.softness, pieces=PIECE_WEIGHT))
        return options


def _near(form: ExtensiveForm, columns: Ints, here: Floats, weight: Floats) -> ExtensiveForm:
    """The form with a proximal term: a cost on moving the set-points away from where the rows are accurate."""
    costs = form.costs.copy()
    at = np.flatnonzero((columns != NONE) & (weight > 0))
    costs[:3, columns[at]] += weight[at] * np.array([here[at] ** 2, -2 * here[at], np.ones(len(at))])
    return evolve(form, costs=costs)
