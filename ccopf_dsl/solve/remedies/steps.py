"""From an optimised point to steps that an operator can follow: rounded, and confirmed by a power flow."""

from itertools import compress, product
from math import log10

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.actions import Action, resolution
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.operating import operating
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.remedies.finding import Cure
from ccopf_dsl.solve.responses import flow_points
from ccopf_dsl.verify.remedy import RemedyCheck

_QUANTITIES = {"shed": "shed", "output": "p", "voltage": "vm", "reactive": "q"}
# The optimum rests on a limit, which rounding may break. Then a step goes a little further, or gets more decimals.
# These are the further decimals of powers, and of voltages.
_MORE_DECIMALS, _ALL_DECIMALS = [(0, 0), (0, 1), (1, 1), (1, 2), (1, 3), (3, 3)], (5, 5)


@frozen(eq=False)
class Steps:
    """The steps that lead away from the set-points of `start`, after one outage."""

    system: System
    base: State
    unattended: State
    """The outage, under the rule that says what happens by itself."""
    start: Point
    released: Mask
    tolerance: float

    def movable(self, point: Point) -> dict[str, Mask]:
        """By action, the buses or units at which a change from the start to this point takes a step."""
        grid, energised = self.system.grid, self.unattended.energised
        target, generators = energised.plants.target[grid.unit_bus], energised.running & grid.is_generator
        by_itself = (self.unattended.coupling.weight > 0) | (energised.slack_units & ~self.released)
        regulators = generators & energised.pv_units & ~self.saturated(point)[target]
        # Where only some of the units that hold one voltage are released, those get the step.
        named = self.released | (np.bincount(target, regulators & self.released, grid.size) == 0)[target]
        # Plants that hold one voltage together would keep their shares of reactive power, unless told otherwise.
        sets_q = ~energised.pv_units | (regulators & energised.plants.grouped[grid.unit_bus])
        return {
            "shed": energised.live,
            "output": generators & ~by_itself,
            "voltage": regulators & named,
            "reactive": generators & sets_q & ~grid.fixed_power_factor,
        }

    def saturated(self, point: Point) -> Mask:
        """The buses whose regulators have reached a reactive limit here, and let their voltage go by themselves."""
        grid, energised = self.system.grid, self.unattended.energised
        target, sag = energised.plants.target[grid.unit_bus], np.nan_to_num(self.start.vm - point.vm)
        room = np.where(sag[target] > 0, grid.q_max - point.q, point.q - grid.q_min)
        left = np.bincount(target, np.where(energised.pv_units, room, 0), grid.size)
        return self.unattended.coupling.switching & (left < self.tolerance) & (abs(sag) > self.tolerance / 10)

    def to(self, point: Point, more_decimals: tuple[int, int] = (0, 0), further: bool = False) -> list[Action]:
        """The steps to this point, rounded to the nearest figure, or else `further` from the start."""
        grid, state, movable, found = self.system.grid, self.unattended, self.movable(point), []
        tables, target = grid.study.network.tables, state.energised.plants.target[grid.unit_bus]
        for action, name in _QUANTITIES.items():
            at, scale = (target, 1.0) if name == "vm" else (slice(None), grid.base_mva)
            before, after, lower, upper = (
                one[at] * scale for one in (self.start[name], point[name], *state.limits[name])
            )
            decimals = round(-log10(resolution(grid.study.network, action))) + more_decimals[name == "vm"]
            least = max(self.tolerance / 10 * scale, 0 if further else 10.0**-decimals / 2)
            rows = np.flatnonzero(movable[action] & (abs(after - before) > least))
            if action == "shed":
                # The amount is the figure that is printed. The step gives the load before and after it.
                amount, before = (
                    _rounded(0 * before, after - before, decimals, further),
                    state.demand().sheddable * scale - before,
                )
                after = (before - amount).clip(0)
            else:
                after = np.clip(_rounded(before, after, decimals, further), lower, upper)
            ids = (tables.buses if action == "shed" else tables.generators).ids
            found += [Action(action, ids[k], float(before[k]), round(float(after[k]), 12) + 0.0) for k in rows.tolist()]
        return _in_order(found)

    def confirmed(self, check: RemedyCheck, outage: Outage, point: Point) -> Cure | None:
        """The roundest steps towards this point whose power flow the check accepts."""
        grid = self.system.grid
        start = operating(self.unattended, self.start)

        def replayed(steps: list[Action], reached: Point) -> Cure | None:
            at = operating(self.unattended, reached)
            checked = check.replayed(outage, start, steps, at)
            return None if checked is None else Cure(checked, at, tuple(steps))

        balancing, least = self.unattended.energised.slack_units, self.tolerance * grid.base_mva
        references = {("output", id) for id in compress(grid.study.network.tables.generators.ids, balancing)}
        for more, further in product(_MORE_DECIMALS, (False, True)):
            steps = self.to(point, more, further)
            if (flow := self._flow(steps, point)) is not None:
                # The reference bus takes what rounding leaves over, so its step is read from the power flow.
                steps = [one for one in steps if one[:2] not in references]
                steps += [
                    one for one in self.to(flow, more) if one[:2] in references and abs(one.after - one.before) > least
                ]
                if cure := replayed(_in_order(steps), flow):
                    return cure
        # Some states are no plain power flow, such as one whose reference generator has a fixed power factor.
        steps = self.to(point, _ALL_DECIMALS)
        return replayed(steps, evolve(point, settings=self._set_points(steps, point).settings))

    def _set_points(self, steps: list[Action], near: Point) -> Point:
        """The start after these steps. Voltages that nothing holds are those of `near`, as a first guess."""
        grid, energised, start = self.system.grid, self.unattended.energised, self.start
        tables, mva = grid.study.network.tables, grid.base_mva
        p, q, shed = start.p.copy(), start.q.copy(), start["shed"].copy()
        vm = np.where(energised.pv_buses | ~energised.live, start.vm, near.vm)
        for action, id, before, after in steps:
            if action == "shed":
                shed[tables.buses.position[id]] += (before - after) / mva
            elif action == "voltage":
                vm[energised.plants.target[grid.unit_bus[tables.generators.position[id]]]] = after
            else:
                (p if action == "output" else q)[tables.generators.position[id]] = after / mva
        q = np.where(grid.fixed_power_factor & (p != start.p), near.q * p / np.where(near.p == 0, 1, near.p), q)
        return Point(vm, np.where(energised.live, near.va, start.va), p, q, {**start.settings, "shed": shed})

    def _flow(self, steps: list[Action], near: Point) -> Point | None:
        flows = OutageFlows(self.system, self.base, self._set_points(steps, near))
        return flow_points(flows, [self.unattended], self.tolerance)[0]


def _in_order(steps: list[Action]) -> list[Action]:
    """By kind, and the largest of each kind first."""
    return sorted(steps, key=lambda one: (list(_QUANTITIES).index(one.action), -abs(one.after - one.before)))


def _rounded(before: Floats, after: Floats, decimals: int, further: bool) -> Floats:
    nearest = after.round(decimals)
    # A solver's last digits are noise, and no reason to go further.
    short = further & ((after - nearest) * np.sign(after - before) > 10.0**-decimals / 100)
    return np.asarray((nearest + short * np.sign(after - before) * 10.0**-decimals).round(decimals))
