"""Under a corrective rule a state is still a power flow: that of the base state's set-points plus its own *moves*."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.grid import Grid
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.loading import FAMILIES, family_starts
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.tuning import LONGEST_MOVE, NEAR, NOISE

_AT_LIMIT = 100 * NOISE
# A unit at the end of its range still takes this part of a share, for when all are.
_LAST_RESORT = 1e-4


def bounded_by_moves(grid: Grid, moves: "Moves") -> Ints:
    """The limits, numbered as in `loading`, that are those of a move's own set-point and so need no row."""
    starts, free = dict(zip(FAMILIES, family_starts(grid).tolist(), strict=False)), np.zeros(len(grid.leverage))
    free[moves.at] = 1
    at = grid.point(free)
    buses = {
        "vm": at.vm,
        "tie_vm": at.vm,
        "p": grid.per_bus(at.p),
        "q": grid.per_bus(at.q) * (grid.per_bus(moves.holding) == 0),
    }
    return np.concatenate([starts[name] + np.flatnonzero(where) for name, where in buses.items()])


def redispatches(grid: Grid, state: State) -> bool:
    """Whether the rule leaves outputs to choose, rather than saying who balances."""
    return bool((_free_outputs(grid, state) & ~state.energised.slack_units).any())


def fits_moves(state: State) -> bool:
    """Whether each tie is kept by a power flow, bounds a move, or can be a row."""
    ties, energised = state.tied, state.energised
    if ties.sharing.any() and not (np.isinf(ties.reach["p"]) == ties.sharing)[energised.running].all():
        return False
    return bool(np.isinf(ties.reach["va"]).all() and np.isinf(ties.reach["q"][energised.pv_units]).all())


def free_voltages(state: State) -> Mask:
    return state.energised.pv_buses & (state.tied.reach["vm"] > 0) & ~state.tied.switching


def _free_outputs(grid: Grid, state: State) -> Mask:
    ties = state.tied
    return (
        state.energised.running & (ties.reach["p"] > 0) & ~ties.sharing & grid.is_generator & ~grid.fixed_power_factor
    )


def rebalanced(regulation: Regulation, base: Point, weight: Floats | None = None) -> Regulation:
    """With the imbalance spread over the units that may move: by `weight`, or else by their reach."""
    grid, state = regulation.grid, regulation.state
    if not redispatches(grid, state) or len(state.energised.further_slack_buses):
        return regulation
    free, reach = _free_outputs(grid, state) & ~grid.is_store, state.tied.reach["p"]
    lower, upper = np.maximum(grid.p_min, base.p - reach), np.minimum(grid.p_max, base.p + reach)
    share = np.clip(upper - lower, 0, abs(base.p).sum()) * free
    # A unit that is past its limit already goes on as far as its tie allows.
    p = regulation.scheduled.p
    lower, upper = (
        np.where(p < lower - NOISE, base.p - reach, lower),
        np.where(p > upper + NOISE, base.p + reach, upper),
    )
    return evolve(regulation, governors=np.array([share if weight is None else share * weight, lower, upper]))


@frozen(eq=False)
class Moves:
    """The set-points that one state may change, as positions `at` in `Grid.vector`, and where its response has them.

    A PV bus moves its voltage or, while it is near a reactive limit, its reactive output. So the limits that bind most
    often are bounds on moves, and need no row.
    """

    at: Ints
    now: Floats
    least: Floats
    most: Floats
    """The moves from the base state, and how far the ties, and trust in derivatives, let them go."""
    lower: Floats
    upper: Floats
    """The set-points' own limits."""
    soft: Floats
    """−1 or +1 where the lower or the upper limit may be passed, as a violation: mostly one that has been reached."""
    price: Floats
    """What a p.u. of each adds to the objective."""
    fine: Floats
    """And a p.u. past its soft limit, if that has a price."""
    stays: Mask
    """Those that a limit keeps where they are when the base state changes. The others keep their move."""
    holding: Mask
    values: Floats
    point: Point

    @classmethod
    def of(cls, grid: Grid, state: State, base: Point, point: Point, *, on_steps: bool) -> "Moves":
        """`on_steps` leaves stepped settings where they are."""
        ties, energised, voltages = state.tied, state.energised, free_voltages(state)
        rooms = (np.where(energised.pv_units, room, 0) for room in (grid.q_max - point.q, point.q - grid.q_min))
        plants = energised.plants
        limited = plants.present & voltages[plants.target] & (np.minimum(*map(grid.per_bus, rooms)) < NEAR / 5)
        limited[energised.slack_buses] = False
        let_go = energised.pv_units & limited[grid.unit_bus]
        reactive = energised.running & ~energised.pv_units & (ties.reach["q"] > 0) & ~grid.fixed_power_factor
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

        values, before, reach = grid.vector(point)[at], grid.vector(base)[at], chosen(ties.reach)
        lower, upper = (chosen({name: ends[side] for name, ends in state.limits.items()}) for side in (0, 1))
        now, shed = np.clip(values - before, -reach, reach), chosen({"shed": free["shed"]} if "shed" in free else {})
        least, most, values = np.where(shed, 0.0, -reach), reach, before + now
        longest = LONGEST_MOVE / grid.leverage[at] ** 2
        least, most = np.maximum(least, now - longest), np.minimum(most, now + longest)
        stepped = chosen({one.name: one.stepped & on_steps for one in grid.settings})
        least[stepped] = most[stepped] = now[stepped]
        at_limit, settings = (
            np.minimum(values - lower, upper - values) < _AT_LIMIT,
            chosen({one.name: free[one.name] for one in grid.settings}),
        )
        soft = np.where(values - lower < upper - values, -1.0, 1.0) * (at_limit & ~settings)
        # Where reserves run out, units pass their own limits sooner than the tie.
        moved = point.p - base.p
        if abs(lacking := (moved - np.clip(moved, -ties.reach["p"], ties.reach["p"])).sum()) > _AT_LIMIT:
            soft[chosen({"p": free["p"]})] = np.sign(lacking)
        weight = grid.study.weight(state.outage)
        price = shed * (weight * grid.prices["shed"].rises[0] if shed.any() else 0.0)
        return cls(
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
        )

    def room(self, grid: Grid, base: Point) -> tuple[Floats, Floats]:
        """The least and the most that each move can be from this base point, within its set-point's limits."""
        before = grid.vector(base)[self.at]
        return np.clip(self.lower - before, self.least, self.most), np.clip(self.upper - before, self.least, self.most)

    def excess(self, grid: Grid, base: Point, moves: Floats) -> Floats:
        values = grid.vector(base)[self.at] + moves
        return abs(values - np.clip(values, self.lower, self.upper))

    def carried(self, grid: Grid, base: Point) -> Floats:
        """The moves from another base point, if nothing else is chosen."""
        before = grid.vector(base)[self.at]
        values = np.where(self.stays, self.values, before + self.now)
        return np.clip(values, np.minimum(self.lower, self.values), np.maximum(self.upper, self.values)) - before

    def regulation(self, grid: Grid, state: State, base: Point, moves: Floats) -> Regulation:
        """The power flow that makes these moves, as far as their room allows."""
        start, (least, most) = self.point, self.room(grid, base)
        plain = Regulation.after(grid, state, base)
        moves = np.clip(moves, np.where(self.soft < 0, self.least, least), np.where(self.soft > 0, self.most, most))
        # An interior point stops just short of every bound.
        ends = [least, most, self.least, self.most]
        moves = np.select([abs(moves - end) < NOISE for end in ends], ends, moves)
        vector, inside = np.concatenate([plain.scheduled[name] for name in grid.quantities]), np.zeros(len(base.p))
        vector[self.at] += moves
        scheduled = grid.point(vector)
        vm = np.where(state.energised.plants.total(grid.per_bus(self.holding)) > 0, scheduled.vm, start.vm)
        outputs = self.at - 2 * grid.size
        own = (outputs >= 0) & (outputs < len(inside))
        with np.errstate(invalid="ignore"):
            inside[outputs[own]] = np.fmin(abs(moves - np.array(ends)).min(axis=0) / (most - least + NOISE), 0.5)[own]
        regulation = evolve(plain, scheduled=evolve(scheduled, vm=vm, va=start.va), holding=self.holding)
        return rebalanced(regulation, base, inside + _LAST_RESORT)
