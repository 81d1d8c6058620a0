"""The least redispatch or, failing that, the least shedding: an optimisation of the one state, within every limit."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.actions import Allowed, Released
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.objectives import Shedding
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State, base_state, outage_states
from ccopf_dsl.formulate.options import Softness, StateOptions
from ccopf_dsl.formulate.problem import redispatch_form
from ccopf_dsl.results.state import Action, Verdict
from ccopf_dsl.solve.active_set import active_set_at, descend
from ccopf_dsl.solve.conclusion import operating
from ccopf_dsl.solve.optimiser import Optimiser
from ccopf_dsl.solve.remedies.finding import Cure, Finding, Trouble
from ccopf_dsl.verify.check import Verifier

# What a p.u. of each counts as, in p.u. of redispatch. Cheaper voltages would all move, only to shift the losses.
_VOLTAGE, _REACTIVE, _SHED, _VIOLATION = 0.3, 0.02, 1e3, 1e6


class Redispatcher:
    """Works on the same study with every limit hard, the allowed generators released, and load free to be shed."""

    def __init__(self, study: Description, allowed: Allowed, tolerance: float) -> None:
        self._sheds, self._allowed, self._tolerance = study.shedding is not None, allowed, tolerance
        when = "after" if study.shedding is None or study.shedding.when == "after" else "both"
        islands = "drop" if study.islands == "keep" else study.islands
        study = study.replace(shedding=Shedding(price=_SHED, when=when), penalty=None, islands=islands)  # type: ignore[arg-type]
        self._grid, self._verifier = Grid.of(study), Verifier(study, tolerance)
        self._base = base_state(self._grid)
        self._rules = {id(rule): Released(rule, allowed.redispatch) for rule in map(study.rule, study.contingencies)}
        self._units = np.r_[allowed.redispatch, np.zeros((~self._grid.is_generator).sum(), bool)]

    def cure(self, optimiser: Optimiser, base: Point, trouble: Trouble, outage: Outage) -> Finding:
        grid, allowed = self._grid, self._allowed
        if not (allowed.redispatch.any() or allowed.shed.any()):
            return Finding(None)
        outage = evolve(outage, coupling=self._rules[id(grid.study.rule(outage))], weight=1.0)
        (state,) = outage_states(grid, self._base, [outage])
        if state.energised.sourceless.any():
            return Finding(None)
        base = evolve(base, settings={"shed": np.zeros(grid.size), **base.settings})
        flow = trouble.flow.point and evolve(trouble.flow.point, settings=base.settings)
        # Outputs count from where the grid's own response leaves them, and voltages from their set-points.
        now = evolve(base, p=flow.p) if flow and trouble.state.tied.determined else base

        def least(start: Point, shedding: Mask) -> Cure | None:
            point = self._optimised(optimiser, base, now, state, start, shedding)
            return None if point is None else self._checked(outage, trouble.state, state, base, now, point)

        cure = least(flow or base, allowed.shed) or (least(base, allowed.shed) if flow else None)
        movable = np.minimum(grid.p_max - grid.p_min, grid.consumption.sum())[self._units].sum() * grid.base_mva
        # Only so little shedding can be cheaper, at its price, than a redispatch that avoids it.
        if allowed.shed.any() and (cure is None or 0 < cure.checked.shed_load < movable / _SHED):
            cure = least(flow or base, np.zeros(grid.size, bool)) or cure
        tried = ["redispatch with voltage set-points"] * bool(allowed.redispatch.any())
        if cure is None:
            return Finding(None, (*tried, *["shedding load"] * bool(allowed.shed.any())))
        return Finding(cure, tuple(tried) if any(one.action == "shed" for one in cure.actions) else ())

    def _optimised(
        self, optimiser: Optimiser, base: Point, now: Point, state: State, start: Point, shedding: Mask
    ) -> Point | None:
        grid, energised, parent = self._grid, state.energised, StateOptions(self._base, base)
        held = np.zeros(grid.size)
        held[energised.plants.target[grid.unit_bus[self._units & energised.pv_units]]] = _VOLTAGE
        weights = {"p": self._units * 1.0, "q": (self._units & ~energised.pv_units) * _REACTIVE, "vm": held}
        weights = {name: weight * grid.base_mva for name, weight in weights.items()}
        pinned = {**base.settings, "shed": np.where(shedding, np.nan, base["shed"])}
        # The first piece of a piecewise tie may hold no secure point, so there the limits are soft on the way.
        softness = Softness(limits=_VIOLATION * grid.base_mva if state.tied.piecewise else None)
        options = StateOptions(state, start, softness, active_set_at(grid, state, base, start), pinned=pinned)
        attempt, _ = descend([options], lambda one: optimiser.run(redispatch_form(grid, parent, one[0], now, weights)))
        # A point at which time ran out may be secure, but it is not the least.
        return attempt.points[1] if attempt.feasible and (attempt.converged or not optimiser.budget.spent()) else None

    def _checked(self, outage: Outage, own: State, state: State, base: Point, now: Point, point: Point) -> Cure | None:
        grid = self._grid
        # An interior point leaves a trace of shedding at every bus.
        shed = np.where(point["shed"] - base["shed"] > self._tolerance / 10, point["shed"], base["shed"])
        point = evolve(point, settings={**point.settings, "shed": np.minimum(shed, point["shed"]).clip(0)})
        checked = self._verifier.after(outage, operating(grid, base), at := operating(grid, point))
        actions = tuple(self._actions(own, state, base, now, point))
        if checked.verdict != Verdict.SECURE or not actions:
            return None
        sheds = self._sheds or any(one.action == "shed" for one in actions)
        return Cure(checked, at if sheds else evolve(at, shed=np.zeros(0)), actions)

    def _actions(self, own: State, state: State, base: Point, now: Point, point: Point) -> Iterator[Action]:
        """Of each kind the largest first."""
        grid, energised, tables, mva = self._grid, state.energised, self._grid.study.network.tables, self._grid.base_mva
        units, held, least = self._units & energised.running, energised.plants.target[grid.unit_bus], self._tolerance
        room = np.where(point.vm[held] < base.vm[held], grid.q_max - point.q, point.q - grid.q_min)
        # A regulator that gives way at its reactive limit needs no new set-point.
        yields = own.tied.switching & (np.bincount(held, np.where(energised.pv_units, room, 0), grid.size) < least)
        load = state.demand(grid).sheddable
        changes: list[tuple[str, Mask, Floats, Floats, float]] = [
            ("shed", energised.live, load - base["shed"], load - point["shed"], mva),
            ("output", units, now.p, point.p, mva),
            ("voltage", units & energised.pv_units & ~yields[held], base.vm[held], point.vm[held], 1.0),
            ("reactive", units & ~energised.pv_units & ~grid.fixed_power_factor, base.q, point.q, mva),
        ]
        for name, where, before, after, scale in changes:
            ids, size = (tables.buses if name == "shed" else tables.generators).ids, abs(after - before)
            rows = np.flatnonzero(where & (size > least / 10))
            for row in rows[np.argsort(-size[rows], kind="stable")].tolist():
                yield Action(name, ids[row], float(before[row] * scale), float(after[row] * scale))
