"""Under a corrective rule a state is still a power flow: that of its parent's set-points plus its own *recourse*.

The recourse is a move of each set-point that the rule leaves free: outputs, voltages, controls and shed load.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.active_set import due_shares
from ccopf_dsl.solve.loading import first_limits
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.tuning import LONGEST_MOVE, NEAR, NOISE

_AT_LIMIT = 100 * NOISE
# A unit at the end of its range keeps this tiny share of the imbalance, in case every unit is at its end.
_LAST_RESORT = 1e-4


def bounded_by_recourse(grid: Grid, recourse: "Recourse") -> Ints:
    """The limits, numbered as in `loading`, that are bounds on the recourse, and so need no cut."""
    starts, free = first_limits(grid), np.zeros(len(grid.scaling))
    free[recourse.at] = 1
    at = grid.point(free)
    buses = {
        "vm": at.vm,
        "tie_vm": at.vm,
        "p": grid.per_bus(at.p),
        "q": grid.per_bus(at.q) * (grid.per_bus(recourse.holding) == 0),
    }
    return np.concatenate([starts[name] + np.flatnonzero(where) for name, where in buses.items()])


def redispatches(grid: Grid, state: State) -> bool:
    """Whether the rule leaves outputs to choose, rather than saying who balances."""
    return bool((_free_outputs(grid, state) & ~state.energised.slack_units).any())


def fits_recourse(state: State) -> bool:
    """Whether each coupling constraint is kept by a power flow, is a bound on the recourse, or can be a cut."""
    coupling, energised = state.coupling, state.energised
    if coupling.sharing.any() and not (np.isinf(coupling.reach["p"]) == coupling.sharing)[energised.running].all():
        return False
    return bool(np.isinf(coupling.reach["va"]).all() and np.isinf(coupling.reach["q"][energised.pv_units]).all())


def free_voltages(state: State) -> Mask:
    return state.energised.pv_buses & (state.coupling.reach["vm"] > 0) & ~state.coupling.switching


def _free_outputs(grid: Grid, state: State) -> Mask:
    coupling = state.coupling
    return (
        state.energised.running
        & (coupling.reach["p"] > 0)
        & ~coupling.sharing
        & grid.is_generator
        & ~grid.fixed_power_factor
    )


def rebalanced(regulation: Regulation, base: Point, weight: Floats | None = None) -> Regulation:
    """With the imbalance spread over the units that may move: by `weight`, or else by their reach."""
    grid, state = regulation.grid, regulation.state
    if not redispatches(grid, state) or len(state.energised.further_slack_buses):
        return regulation
    free, reach = _free_outputs(grid, state) & ~grid.is_store, state.coupling.reach["p"]
    lowest, highest = state.limits["p"] if state.stops else (grid.p_min, grid.p_max)
    lower, upper = (
        np.maximum(lowest, base.p - reach),
        np.minimum(highest, base.p + np.where(state.only_falling, 0, reach)),
    )
    share = np.clip(upper - lower, 0, abs(base.p).sum()) * free
    return evolve(regulation, governors=np.array([share if weight is None else share * weight, lower, upper]))


@frozen(eq=False)
class Recourse:
    """The set-points that one state may change, as positions `at` in `Grid.vector`, and where its response has them.

    A PV bus moves its voltage or, while it is near a reactive limit, its reactive output. So the limits that bind most
    often are bounds on the recourse, and need no cut.
    """

    at: Ints
    now: Floats
    least: Floats
    most: Floats
    """Each move from the parent's set-point, and its range: what the rule allows, within a trust region."""
    lower: Floats
    upper: Floats
    """The set-points' own limits."""
    soft: Floats
    """−1 or +1 where a set-point has reached its lower or upper limit, and may pass it as a violation."""
    price: Floats
    """What a p.u. of each adds to the objective."""
    fine: Floats
    """What a p.u. past a soft limit adds to the objective, if that limit has a price."""
    stays: Mask
    """The set-points that stay at their limit when the parent changes. The others keep their move."""
    holding: Mask
    """The units that hold their voltage."""
    values: Floats
    """The set-points themselves."""
    point: Point
    on_steps: bool
    gives_way: Floats
    """For a kink variable, the direction in which its voltage or output gives way at the limit. Otherwise 0."""

    @classmethod
    def of(cls, state: State, base: Point, point: Point, *, on_steps: bool) -> "Recourse":
        """`base` is the parent's point. `on_steps` fixes each stepped setting on its nearest step."""
        grid, coupling, energised, voltages = state.grid, state.coupling, state.energised, free_voltages(state)
        plants, rooms = energised.plants, grid.reactive_room(point.q, energised.pv_units)
        limited = plants.present & voltages[plants.target] & (np.minimum(*rooms) < NEAR / 5)
        limited[energised.slack_buses] = False
        let_go = energised.pv_units & limited[grid.unit_bus]
        reactive = energised.running & ~energised.pv_units & (coupling.reach["q"] > 0) & ~grid.fixed_power_factor
        free = {
            "va": np.zeros(grid.size, bool),
            "vm": voltages & (plants.total(plants.present & ~limited) > 0),
            "p": _free_outputs(grid, state) & redispatches(grid, state),
            "q": let_go | (reactive & (grid.q_max > grid.q_min)),
        } | {one.name: state.present(one) & one.corrective for one in grid.settings}
        none = {name: np.zeros(len(mask), bool) for name, mask in free.items()}
        at = np.flatnonzero(np.concatenate([free[name] for name in grid.quantities]))

        def chosen(arrays: Mapping[str, Floats | Mask]) -> Floats:
            return np.concatenate([arrays.get(name, none[name]) for name in grid.quantities])[at]

        values, before, reach = grid.vector(point)[at], grid.vector(base)[at], chosen(coupling.reach)
        lower, upper = (chosen({name: ends[side] for name, ends in state.limits.items()}) for side in (0, 1))
        rise = np.where(chosen({"p": state.only_falling}), 0.0, reach)
        now, shed = np.clip(values - before, -reach, rise), chosen({"shed": free["shed"]} if "shed" in free else {})
        least, most, values = np.where(shed, 0.0, -reach), rise, before + now
        longest = LONGEST_MOVE / grid.scaling[at] ** 2
        least, most = np.maximum(least, now - longest), np.minimum(most, now + longest)
        stepped = chosen({one.name: one.stepped & on_steps for one in grid.settings})
        if stepped.any():
            least[stepped] = most[stepped] = (grid.vector(_on_steps(state, base, point))[at] - before)[stepped]
        at_limit, settings = (
            np.minimum(values - lower, upper - values) < _AT_LIMIT,
            chosen({one.name: free[one.name] for one in grid.settings}),
        )
        # Only the unit that balances can be driven past its range of output.
        firm = settings | chosen({"p": ~energised.slack_units})
        soft, weight = np.where(values - lower < upper - values, -1.0, 1.0) * (at_limit & ~firm), state.weight
        price = shed * (weight * grid.prices["shed"].rises[0] if shed.any() else 0.0)
        found = cls(
            at=at,
            now=now,
            least=least,
            most=most,
            lower=lower,
            upper=upper,
            soft=soft,
            price=price,
            fine=chosen({"vm": free["vm"]}) * (weight * grid.prices["vm"].rises[0] if "vm" in grid.prices else 0.0),
            stays=chosen({"q": let_go}) | (at_limit & (abs(now) > _AT_LIMIT)),
            holding=energised.pv_units & ~let_go,
            values=values,
            point=point,
            on_steps=on_steps,
            gives_way=np.zeros(len(at)),
        )
        if not coupling.tolls:
            return found
        # A regulator that has let go moves its voltage by its reactive output, and so pays for that.
        by_q = let_go * coupling.tolls.get("vm", np.zeros(grid.size))[grid.unit_bus] / grid.quantities["vm"].scaling
        return found._split(weight * chosen(coupling.tolls | {"q": coupling.tolls.get("q", 0.0) + by_q}))

    def _split(self, toll: Floats) -> "Recourse":
        """A move that costs either way becomes two, a rise and a fall, each with a linear price."""
        of = np.r_[np.arange(len(toll)), np.flatnonzero(toll)]
        sign, before = np.r_[np.sign(toll), np.full(len(of) - len(toll), -1)], (self.values - self.now)[of]
        names = "at", "now", "least", "most", "lower", "upper", "soft", "price", "fine", "stays", "gives_way"
        own = {name: getattr(self, name)[of] for name in names}
        ends = np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf)
        own |= {name: np.clip(own[name], *ends) for name in ("now", "least", "most")}
        # If the parent is beyond one of this state's limits, only the move towards that limit has to reach it.
        own["lower"] = np.where(sign < 0, np.minimum(own["lower"], before), own["lower"])
        own["upper"] = np.where(sign > 0, np.maximum(own["upper"], before), own["upper"])
        own |= {"price": own["price"] + sign * toll[of], "stays": own["stays"] & ((own["now"] != 0) | (sign == 0))}
        return evolve(self, values=before + own["now"], **own)

    @classmethod
    def at_kinks(cls, state: State, base: Point, point: Point, at: Ints) -> "Recourse":
        """The kink variables of a state with no recourse: these voltages and outputs may give way at a limit."""
        grid, holding, none = state.grid, state.energised.pv_units, np.zeros(len(at))
        buses, units = at[at < 2 * grid.size] - grid.size, at[at >= 2 * grid.size] - 2 * grid.size
        above, below = grid.reactive_room(point.q, holding)
        values, due = grid.vector(point)[at], due_shares(state, base, point)[units]
        now, direction = (
            values - grid.vector(base)[at],
            np.r_[np.where(above < below, -1, 1)[buses], np.where(due < 0, 1, -1)],
        )
        furthest = np.r_[(now + NEAR * direction)[: len(buses)], due]
        least, most, unlimited = np.minimum(furthest, 0), np.maximum(furthest, 0), np.full(len(buses), np.inf)
        moves = (
            at,
            np.clip(now, least, most),
            least,
            most,
            np.r_[-unlimited, grid.p_min[units]],
            np.r_[unlimited, grid.p_max[units]],
        )
        return cls(*moves, none, none, none, none > 0, holding, values, point, on_steps=False, gives_way=direction)

    def room(self, grid: Grid, base: Point) -> tuple[Floats, Floats]:
        """The least and the most that each move can be from this point of the parent, within its set-point's limits."""
        before = grid.vector(base)[self.at]
        return np.clip(self.lower - before, self.least, self.most), np.clip(self.upper - before, self.least, self.most)

    def excess(self, grid: Grid, base: Point, moves: Floats) -> Floats:
        values = grid.vector(base)[self.at] + moves
        return abs(values - np.clip(values, self.lower, self.upper))

    def carried(self, grid: Grid, base: Point) -> Floats:
        """The same recourse as moves from another point of the parent. Set-points that `stay` keep their values."""
        before = grid.vector(base)[self.at]
        values = np.where(self.stays, self.values, before + self.now)
        return np.clip(values, np.minimum(self.lower, self.values), np.maximum(self.upper, self.values)) - before

    def regulation(self, state: State, base: Point, moves: Floats) -> Regulation:
        """The power flow that makes these moves, as far as their room allows."""
        grid, start, (least, most) = state.grid, self.point, self.room(state.grid, base)
        plain = Regulation.after(grid, state, base)
        moves = np.clip(moves, np.where(self.soft < 0, self.least, least), np.where(self.soft > 0, self.most, most))
        # An interior point stops just short of every bound.
        ends = [least, most, self.least, self.most]
        moves = np.select([abs(moves - end) < NOISE for end in ends], ends, moves)
        vector, inside = np.concatenate([plain.scheduled[name] for name in grid.quantities]), np.zeros(len(base.p))
        vector[self.at] = grid.vector(base)[self.at]
        np.add.at(vector, self.at, moves)
        scheduled = _on_steps(state, base, grid.point(vector)) if self.on_steps else grid.point(vector)
        vm = np.where(state.energised.plants.total(grid.per_bus(self.holding)) > 0, scheduled.vm, start.vm)
        outputs = self.at - 2 * grid.size
        own = (outputs >= 0) & (outputs < len(inside))
        with np.errstate(invalid="ignore"):
            share = np.fmin(abs(moves - np.array(ends)).min(axis=0) / (most - least + NOISE), 0.5)
        np.maximum.at(inside, outputs[own], share[own])
        # The last response is a good start, but the angles of the slack buses are set-points, and follow the parent.
        va, slack = start.va.copy(), state.energised.slack_buses
        va[slack] = scheduled.va[slack]
        regulation = evolve(plain, scheduled=evolve(scheduled, vm=vm, va=va), holding=self.holding)
        return rebalanced(regulation, base, inside + _LAST_RESORT)


class Proposal(NamedTuple):
    """New values for a state's recourse."""

    recourse: Recourse
    moves: Floats
    mismatch: Floats | None = None

    def regulation(self, state: State, parent: Point) -> Regulation:
        return evolve(self.recourse.regulation(state, parent, self.moves), mismatch=self.mismatch)


def _on_steps(state: State, parent: Point, point: Point) -> Point:
    """With each corrective setting that differs from the parent's on its nearest step."""
    settings = dict(point.settings)
    for one in (one for one in state.grid.settings if one.corrective):
        moved = one.stepped & (abs(point[one.name] - parent[one.name]) > NOISE)
        settings[one.name] = np.where(moved, one.steps_around(point[one.name])[0], point[one.name])
    return evolve(point, settings=settings)
