"""A small redispatch or, failing that, the least shedding: an optimisation of the one state, within every limit.

The first solve minimises the weighted sum of the changes. That leaves many small ones, so further solves make each
change cost more the smaller it was (iteratively reweighted L1), which gathers them into a few.

Changes count from where the rule's own response leaves each generator. After a collapse, or under a corrective rule,
they count from the state before the outage.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.actions import SHED_PRICE, Allowed, RemedyRules, resolution, with_hard_limits
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point, Range
from ccopf_dsl.expand.states import State, base_state, outage_states
from ccopf_dsl.formulate.form import NONE, ExtensiveForm
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.formulate.problem import response_form
from ccopf_dsl.solve.active_set import active_set_at, descend
from ccopf_dsl.solve.decisions import by_preference, restricted
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.remedies.finding import Cure, Finding
from ccopf_dsl.solve.remedies.steps import Steps
from ccopf_dsl.solve.switchings import Trouble
from ccopf_dsl.verify.check import Verifier
from ccopf_dsl.verify.remedy import RemedyCheck

# What a p.u. of each change counts as, in p.u. of redispatch.
_WEIGHTS = {"p": 1.0, "vm": 0.5, "q": 0.1}
_SHED, _VIOLATION = 1e3, 1e6
# In p.u. A change of voltage this large counts twice as much, and one of twice the size three times.
_LARGE_VOLTAGE_STEP = 0.02
# One more step counts as this share of all the changes; and as at least this much, in p.u. of redispatch.
_STEP_SHARE, _LEAST_STEP = 0.03, 0.002
_MOST_REWEIGHTINGS, _FEW_STEPS = 2, 2
# Fewer and smaller steps are worth at most this share more shedding at each bus.
_MORE_SHEDDING = 0.01


class _Problem(NamedTuple):
    optimiser: Optimiser
    state: State
    """After the outage, with the allowed generators released from the study's rule."""
    steps: Steps


class Redispatcher:
    def __init__(self, verifier: Verifier, allowed: Allowed, tolerance: float) -> None:
        study, self.check = verifier.study, RemedyCheck(verifier, allowed, tolerance)
        self._allowed, self._tolerance = allowed, tolerance
        self._rules, self._grid = RemedyRules(study, allowed), Grid.of(with_hard_limits(study))
        self._base, self._system, self._sheds = base_state(self._grid), System(self._grid), study.shedding is not None
        self._released = np.r_[allowed.redispatch, np.zeros((~self._grid.is_generator).sum(), bool)]

    def cure(self, optimiser: Optimiser, parent: Point, trouble: Trouble) -> Finding:
        grid, allowed, outage = self._grid, self._allowed, trouble.state.outage
        assert outage is not None
        if not (allowed.redispatch.any() or allowed.shed.any()):
            return Finding(None)
        outages = self._rules.released(outage), self._rules.unattended(outage)
        state, unattended = outage_states(grid, self._base, outages)
        if state.energised.unsupplied.any():
            return Finding(None)
        # The form needs a number at a bus that is dead in the parent state, though nothing depends on it.
        voltages = {"vm": np.nan_to_num(parent.vm, nan=1.0), "va": np.nan_to_num(parent.va)}
        parent = trouble.state.carried(parent)
        parent = evolve(parent, settings={"shed": np.zeros(grid.size), **parent.settings}, **voltages)
        flow = trouble.flow.point and evolve(trouble.flow.point, settings=parent.settings)
        # Outputs count from where the grid's own response leaves them, and voltages from their set-points.
        own_response = flow is not None and trouble.state.coupling.determined
        start = (
            evolve(parent, p=np.where(state.energised.running, flow.p, parent.p)) if flow and own_response else parent
        )
        problem = _Problem(
            optimiser, state, Steps(self._system, self._base, unattended, start, self._released, self._tolerance)
        )

        cure = self._least(problem, outage, flow or parent, allowed.shed)
        cure = cure or (self._least(problem, outage, parent, allowed.shed) if flow else None)
        movable = np.minimum(grid.p_max - grid.p_min, grid.consumption.sum())[self._released].sum() * grid.base_mva
        # A little shedding may have been cheaper than the redispatch that avoids it, so that case is tried with none.
        if allowed.shed.any() and (cure is None or 0 < cure.checked.shed_load < 2 * movable / _SHED):
            cure = self._least(problem, outage, flow or parent, np.zeros(grid.size, bool)) or cure
        tried = ["redispatch with voltage set-points"] * bool(allowed.redispatch.any())
        if cure is None:
            return Finding(None, (*tried, *["shedding load"] * bool(allowed.shed.any())))
        if any(one.action == "shed" for one in cure.actions):
            return Finding(cure, tuple(tried))
        return Finding(cure if self._sheds else cure._replace(at=evolve(cure.at, shed=np.zeros(0))))

    def _least(self, problem: _Problem, outage: Outage, guess: Point, shedding: Mask) -> Cure | None:
        """The cure with the fewest steps that the check accepts, among the solves that start at this `guess`."""
        # Of two points with equally many steps, the later solve has the smaller steps.
        points = [*self._points(problem, guess, shedding)][::-1]
        if points and problem.state.coupling.units is not None:
            units = by_preference(problem.state, (points[0].p - problem.steps.start.p).round(6))
            points += self._points(problem._replace(state=restricted(problem.state, units)), guess, shedding)
        points.sort(key=lambda point: len(problem.steps.to(point)))
        return next(filter(None, (problem.steps.confirmed(self.check, outage, point) for point in points)), None)

    def _points(self, problem: _Problem, guess: Point, shedding: Mask) -> Iterator[Point]:
        steps, shed_before = problem.steps, problem.steps.start["shed"]
        weights, origin = self._weights(problem, guess)
        point = self._optimised(problem, guess, origin, weights | {"shed": shedding * (_SHED - SHED_PRICE)}, shedding)
        if point is None:
            return
        yield point
        more = point["shed"] - shed_before
        shedding, (lower, upper) = more > self._tolerance / 10, problem.state.limits["shed"]
        capped = Range(lower, np.minimum(upper, point["shed"] + _MORE_SHEDDING * more))
        problem = problem._replace(state=evolve(problem.state, limits=problem.state.limits | {"shed": capped}))
        for _ in range(_MOST_REWEIGHTINGS):
            if (count := len(steps.to(point))) <= _FEW_STEPS:
                return
            weights, origin = self._weights(problem, point)
            sizes = {name: weight * np.nan_to_num(abs(point[name] - origin[name])) for name, weight in weights.items()}
            charge = max(_STEP_SHARE * sum(size.sum() for size in sizes.values()), _LEAST_STEP)
            weights = {name: weight * (1 + charge / (sizes[name] + charge / 20)) for name, weight in weights.items()}
            if (point := self._optimised(self._with_margins(problem, point), point, origin, weights, shedding)) is None:
                return
            yield point
            if len(steps.to(point)) >= count:
                return

    def _with_margins(self, problem: _Problem, near: Point) -> _Problem:
        """A regulator that gets a new set-point keeps a little inside its reactive limits, to allow for rounding."""
        grid, state = self._grid, problem.state
        ends, admittance = np.r_[grid.topology.f, grid.topology.t], np.tile(state.closed / abs(grid.impedance), 2)
        target, (lower, upper) = state.energised.plants.target[grid.unit_bus], state.limits["q"]
        moved = abs(near.vm - problem.steps.start.vm)[target] > self._tolerance / 10
        moved &= state.energised.pv_units & ~problem.steps.unattended.coupling.switching[target]
        swing = resolution(grid.study.network, "voltage") / 2 * np.bincount(ends, admittance, grid.size)[grid.unit_bus]
        margin = moved * np.minimum(swing, (upper - lower) / 100)
        return problem._replace(state=evolve(state, limits=state.limits | {"q": Range(lower + margin, upper - margin)}))

    def _weights(self, problem: _Problem, near: Point) -> tuple[dict[str, Floats], Point]:
        """The weight of each change that would be a step, and the point that the changes count from."""
        grid, energised, start = self._grid, problem.state.energised, problem.steps.start
        target, movable = energised.plants.target[grid.unit_bus], problem.steps.movable(near)
        # A regulator that has given way takes no step as long as it stays at its reactive limit.
        saturated = problem.steps.saturated(near)[target] & energised.pv_units
        regulated = np.bincount(target, movable["voltage"], grid.size) > 0
        free = (problem.state.coupling.reach["vm"] > 0) & ~problem.state.coupling.switching
        masks = {"p": movable["output"], "vm": regulated & free, "q": movable["reactive"] | (saturated & free[target])}
        weights = {name: mask * _WEIGHTS[name] for name, mask in masks.items()}
        return weights, evolve(start, q=np.where(saturated, near.q, start.q))

    def _optimised(
        self, problem: _Problem, guess: Point, origin: Point, weights: dict[str, Floats], shedding: Mask
    ) -> Point | None:
        grid, (optimiser, state, steps) = self._grid, problem
        # The case may give a unit with no reactive range another output. The form holds such a unit at its parent's.
        fixed = self._released & (grid.q_min == grid.q_max)
        parent = StateOptions(self._base, evolve(origin, q=np.where(fixed, grid.q_min, origin.q)))
        pinned = {**steps.start.settings, "shed": np.where(shedding, np.nan, steps.start["shed"])}
        # The first piece of a piecewise constraint may hold no secure point, so there the limits are soft on the way.
        softness = Softness(limits=_VIOLATION * grid.base_mva if state.coupling.piecewise else None)
        tolls = {name: weight * grid.base_mva for name, weight in weights.items()}
        state = evolve(state, coupled_by=evolve(state.coupling, tolls=tolls))
        options = StateOptions(state, guess, softness, active_set_at(state, steps.start, guess), pinned=pinned)

        def form(one: StateOptions) -> ExtensiveForm:
            return _with_quadratic_voltages(response_form(grid, parent, one, 1.0), origin, weights["vm"] > 0)

        attempt = descend([options], lambda states: optimiser.run(form(states[0])))
        secure = attempt.feasible and attempt.x[attempt.form.violation > 0].max(initial=0) <= self._tolerance
        # A point at which time ran out may be secure, but it is not the least.
        return attempt.points[1] if secure and (attempt.converged or not optimiser.budget.spent()) else None


def _with_quadratic_voltages(form: ExtensiveForm, origin: Point, buses: Mask) -> ExtensiveForm:
    """With a linear cost alone, a set-point would cross its whole range to save a little redispatch."""
    columns, costs = form.states[1]["vm"], form.costs.copy()
    at = np.flatnonzero(buses & (columns != NONE))
    weight = _WEIGHTS["vm"] * form.grid.base_mva / _LARGE_VOLTAGE_STEP
    costs[:3, columns[at]] += weight * np.array([origin.vm[at] ** 2, -2 * origin.vm[at], np.ones(len(at))])
    return evolve(form, costs=costs)
