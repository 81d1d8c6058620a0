"""Full Newton power flow of one state, and the switching of buses at their reactive limits."""

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Ints, Mask
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import Factor, System

_ITERATIONS = 40
_SWITCHINGS = 40
_LARGEST_ANGLE_STEP, _LARGEST_VOLTAGE_STEP = 1.5, 0.3
_MARGIN = 1e-8


def newton(system: System, regulation: Regulation, start: Point) -> Point | None:
    """The steady state that a damped Newton's method reaches from `start`, if it reaches one."""
    grid, energised, system = regulation.grid, regulation.state.energised, system.of(regulation.state)
    if energised.sourceless.any():
        return None
    from_ends, to_ends = grid.dc_ends
    for _ in range(_ITERATIONS):
        point = _newton(system, regulation, start)
        if point is None or not energised.slack_units[from_ends].any():
            return point
        # A DC line that balances an island changes what it draws from another, which must then be solved again.
        kept = 1 - grid.study.network.tables.dc_lines["loss1"]
        moved, p = point.p - regulation.scheduled.p, regulation.scheduled.p.copy()
        sent = np.where(energised.slack_units[from_ends], moved[from_ends] - moved[to_ends] / kept, 0.0)
        if abs(sent).max() < _MARGIN:
            return point
        p[from_ends] += sent
        p[to_ends] -= sent * kept
        regulation, start = evolve(regulation, scheduled=evolve(regulation.scheduled, p=p)), point
    return None


def _newton(system: System, regulation: Regulation, start: Point) -> Point | None:
    grid, state, n = regulation.grid, regulation.state, regulation.grid.size
    fixed, slack_buses = regulation.fixed(), state.energised.slack_buses
    x = np.r_[np.nan_to_num(start.va), np.nan_to_num(np.where(fixed[n:], regulation.scheduled.vm, start.vm), nan=1.0)]
    q, shared = grid.per_bus(regulation.scheduled.q), regulation.shared
    p, part = grid.per_bus(regulation.scheduled.p), np.zeros(n)
    step: Floats
    step, length, size = np.zeros(2 * n), 1.0, np.inf
    for _ in range(_ITERATIONS):
        trial = x - length * step
        flows = system.flows(trial[n:], trial[:n], state.opened)
        drawn = system.drawn(flows, trial[n:])
        if shared:
            p, part = map(grid.per_bus, regulation.outputs(regulation.imbalance(drawn.real)))
        mismatch = np.r_[drawn.real - p, drawn.imag - q]
        counted = regulation.unmet(mismatch)
        if (abs(counted) <= system.tolerance).all():
            return regulation.point(trial[n:], trial[:n], drawn) if trial[n:].min() > 0 else None
        if not np.linalg.norm(counted) < size:
            length /= 3
            if length < 1e-3:
                return None
            continue
        x, size = trial, float(np.linalg.norm(counted))
        try:
            factor = system.factor(flows, x[n:], fixed, regulation.plants)
        except RuntimeError:
            return None
        step = factor.solve(mismatch)
        if shared:
            step = _rebalanced(factor, step, part, state.energised.island, slack_buses)
        step[fixed] = 0
        across = abs(step[system.ends.near] - step[system.ends.far]).max(initial=0)
        length = 1 / max(1.0, across / _LARGEST_ANGLE_STEP, abs(step[n:]).max() / _LARGEST_VOLTAGE_STEP)
    return None


def _rebalanced(factor: Factor, step: Floats, part: Floats, island: Ints, slack_buses: Ints) -> Floats:
    """The step when the change in losses goes to the sharing buses, and not to the reference."""
    spread = factor.solve(np.r_[part, np.zeros(len(part))])
    amount = np.zeros(island.max() + 1)
    amount[island[slack_buses]] = step[slack_buses] / spread[slack_buses]
    return step - np.tile(amount[island], 2) * spread


def switched(
    system: System, regulation: Regulation, switching: Mask, held: Point | None, mode: Ints | None = None
) -> Point | None:
    """The steady state when the plants that regulate these buses give up their voltage at a reactive limit.

    `held` is the one with every voltage held, if there is one; or else the one with the plants in this `mode`.
    """
    grid, holding, scheduled, plants = regulation.grid, regulation.holding, regulation.scheduled, regulation.plants
    system = system.of(regulation.state)
    lowest, highest = (grid.per_bus(np.where(holding, limit, 0)) for limit in (grid.q_min, grid.q_max))
    mode, point, seen = np.zeros(grid.size, int) if mode is None else mode, held, set()
    switching, target = switching[plants.target] & plants.present, plants.target
    if held is None:
        # Set-points may be out of reach altogether, as on a resistive feeder. Then start with the buses let go.
        loose = switching & ~np.isin(np.arange(grid.size), regulation.state.energised.slack_buses)
        if not loose.any():
            return None
        point = newton(system, evolve(regulation, holding=holding & ~loose[grid.unit_bus]), scheduled)
        if point is not None:
            sagged = (point.vm < scheduled.vm)[target]
            mode = np.where(sagged, np.isfinite(highest) * 1, np.isfinite(lowest) * -1) * loose
            point = newton(system, at_limits(regulation, mode), point)
    stiffness = system.stiffness
    for _ in range(_SWITCHINGS):
        if point is None:
            return None
        # A drift in voltage counts as the reactive power that it stands for.
        q, moved = grid.per_bus(point.q * holding), (point.vm - scheduled.vm)[target] * stiffness
        if plants.grouped.any():
            # While another plant holds the voltage, one leaves its limit when its part falls within it.
            behind = plants.behind(q - grid.per_bus(scheduled.q * holding), mode == 0)
            moved = np.where(plants.total(plants.present & (mode == 0))[target] > 0, -behind, moved)
        wrong = np.where(switching, np.where(mode == 0, np.maximum(q - highest, lowest - q), mode * moved), 0)
        wrong[(mode != 0) & (lowest == highest)] = 0
        change = wrong > _MARGIN
        if not change.any():
            return point
        wanted = np.where(mode == 0, np.where(q > highest, 1, -1), 0)
        if mode.tobytes() in seen:
            # The switching has come full circle. Go on by one bus, the most wrong first, to a mode not yet seen.
            buses = np.flatnonzero(change | (mode != 0))
            singles = (np.arange(grid.size) == bus for bus in buses[np.argsort(-wrong[buses], kind="stable")])
            change = next((one for one in singles if np.where(one, wanted, mode).tobytes() not in seen), change)
        seen.add(mode.tobytes())
        for chosen in (change, np.arange(grid.size) == wrong.argmax()):
            tried = np.where(chosen, wanted, mode)
            found = newton(system, at_limits(regulation, tried), point)
            if found is not None:
                break
        mode, point = tried, found
    return None


def at_limits(regulation: Regulation, mode: Ints) -> Regulation:
    """The same controls, with the units of each bus in mode ±1 at their Qmax or Qmin."""
    grid = regulation.grid
    side = mode[grid.unit_bus] * regulation.holding
    q = np.select([side > 0, side < 0], [grid.q_max, grid.q_min], regulation.scheduled.q)
    return evolve(regulation, scheduled=evolve(regulation.scheduled, q=q), holding=regulation.holding & (side == 0))
