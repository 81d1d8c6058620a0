"""How a post-outage quantity changes with the base state, as a sparse row.

For a state that a power flow fixes, an adjoint solve gives λ with dg = (∇g − λᵀ∇Gₖ)·dy₀, where Gₖ is the
state's power balance and y₀ the base state. That row is dense in the set-points. But the base state obeys
∇G₀·dy₀ = 0, so the row ∇g − λᵀ(∇Gₖ − ∇G₀) says the same. λ fades away from the limit and ∇Gₖ − ∇G₀ away
from the outage, so all but a few branches' terms are negligible, and the row fits in a sparse factor.
It also inherits most of its curvature from the base state's own equations.
"""

import numpy as np
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints, Sparse
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.active_set import active_set_at
from ccopf_dsl.solve.loading import FAMILIES, family_of, family_starts, loading, movable
from ccopf_dsl.solve.powerflow.batch import OutageFlows
from ccopf_dsl.solve.powerflow.newton import at_limits
from ccopf_dsl.solve.powerflow.regulation import Regulation

# A branch's terms are kept if a flow of 1 p.u. on it moves the quantity by this share of the largest such move,
# divided by the square of the number of branches that the row may have.
_NEGLIGIBLE = 1.2
# A change of 1 p.u. in flow comes with about this much change in the level of the voltages.
_VOLTAGE_PER_FLOW = 0.05
_ROWS_AT_ONCE = 24


class Sensitivity:
    """One state's limits, linearised in the base state's `Grid.vector`."""

    def __init__(self, around: OutageFlows, state: State, point: Point, most_branches: int) -> None:
        self.most_branches = most_branches
        self.around, self.system, self.state = around, around.system.of(state), state
        system, grid = self.system, self.system.grid
        self.loading = loading(system, state, point)
        self.vm = np.nan_to_num(point.vm, nan=1.0)
        self.va = np.nan_to_num(point.va)
        flows = system.flows(self.vm, self.va, state.opened)
        self.jacobian = flows.jacobian()
        self.regulation = Regulation.after(grid, state, around.point)
        active_set = active_set_at(grid, state, around.point, point)
        self.follows_p = state.energised.running
        if active_set is not None:
            self.regulation = at_limits(self.regulation, active_set.voltage)
            self.follows_p = self.follows_p & (abs(active_set.output) != 1)
        self.part = self.regulation.outputs(self.regulation.imbalance(system.drawn(flows, self.vm).real))[1]
        self.fixed = self.regulation.fixed()
        self.factor = system.factor(flows, self.vm, self.fixed, plants=self.regulation.plants)

    def rows(self, limits: Ints) -> tuple[Sparse, Complexes]:
        """Slopes and present values. A rating's quantity is complex: the power, or current, at its end."""
        parts = [self._rows(limits[k : k + _ROWS_AT_ONCE]) for k in range(0, len(limits), _ROWS_AT_ONCE)]
        return sparse.vstack([part[0] for part in parts], format="csr"), np.concatenate([part[1] for part in parts])

    def _rows(self, limits: Ints) -> tuple[Sparse, Complexes]:
        system, grid, n = self.system, self.system.grid, self.system.grid.size
        (row, end, weight), by_x, by_p, by_q, values = self._quantities(limits)
        direct = by_x.copy()
        # A rating counts an end's complex power; a user's limit, its real part.
        own = self.jacobian[:, end] * weight
        is_rating = family_of(grid, limits[row]) == FAMILIES.index("rating")
        own = np.where(is_rating, own, own.real) if is_rating.any() else own.real
        np.add.at(by_x, (row, system.end_indices[:, end]), own)
        adjoint = self._adjoint(by_x, by_p, by_q)
        on_p, on_q = adjoint[:, :n], adjoint[:, n:]

        change = self.around.jacobian - self.jacobian
        f, t, half = grid.topology.f, grid.topology.t, len(grid.impedance)
        at_from, at_to = change[:, :half], change[[1, 0, 3, 2], half:]
        p_from, q_from, p_to, q_to = on_p[:, f], on_q[:, f], on_p[:, t], on_q[:, t]
        angle, v_from, v_to = (
            p_from * at_from[k].real + q_from * at_from[k].imag + p_to * at_to[k].real + q_to * at_to[k].imag
            for k in (0, 2, 3)
        )
        most = self.most_branches
        effect = (abs(angle) + abs(v_from - v_to) / 2) * abs(grid.impedance) + abs(v_from + v_to) * _VOLTAGE_PER_FLOW
        floor = np.maximum(effect.max(axis=1), 0.02) * _NEGLIGIBLE / most**2
        if half > most:
            floor = np.maximum(floor, np.partition(effect, -most, axis=1)[:, -most])
        r, b = np.nonzero(effect >= floor[:, None])

        shunt = 2 * (self.around.system.shunt.conj() * self.around.x[n:] - system.shunt.conj() * self.vm)
        direct[:, n:] += _above(on_p * shunt.real + on_q * shunt.imag, floor / _VOLTAGE_PER_FLOW)
        before, bus = self.around.base.energised.running, grid.unit_bus
        by_p = by_p * self.follows_p - _above(on_p[:, bus] * (before & ~self.follows_p), floor)
        follows_q = self.regulation.holding | (self.state.energised.running & ~self.state.energised.pv_units)
        by_q = by_q * follows_q - _above(on_q[:, bus] * (before & ~follows_q), floor)
        by_settings = []
        for setting in grid.settings:
            at_base = self.around.system.by_setting(
                setting, self.around.x[n:], self.around.x[:n], self.around.base.opened
            )
            now = system.by_setting(setting, self.vm, self.va, self.state.opened)
            ends, buses = at_base[0] - now[0], at_base[1] - now[1]
            if setting.table == "buses":
                by_settings.append(_above(on_p * buses.real + on_q * buses.imag, floor * _VOLTAGE_PER_FLOW))
                continue
            terms = on_p[:, system.ends.near] * ends.real + on_q[:, system.ends.near] * ends.imag
            # A branch's setting stands or falls with its other terms, which nearly cancel it.
            by_settings.append((terms[:, :half] + terms[:, half:]) * (effect >= floor[:, None]))
            direct_term = now[0][end] * weight
            np.add.at(
                by_settings[-1],
                (row, end % half),
                np.where(is_rating, direct_term, direct_term.real) if is_rating.any() else direct_term.real,
            )
        matrix = sparse.csr_array(np.hstack([direct, by_p, by_q, *by_settings]))
        rows = np.concatenate([np.tile(r, 4), np.tile(row, 4)])
        columns = np.concatenate([system.end_indices[:, b].ravel(), system.end_indices[:, end].ravel()])
        entries = np.concatenate([angle[r, b], -angle[r, b], v_from[r, b], v_to[r, b], own.ravel()])
        return matrix + sparse.csr_array((entries, (rows, columns)), shape=matrix.shape), values

    def _quantities(self, limits: Ints) -> tuple[tuple[Ints, Ints, Floats], Complexes, Floats, Floats, Complexes]:
        """Each limited quantity as weights on ends' power, on voltages and on outputs; and its value."""
        grid, n, linear = self.system.grid, self.system.grid.size, self.system.grid.linear
        starts = family_starts(grid)
        family = family_of(grid, limits)
        rows = {name: np.flatnonzero(family == k) for k, name in enumerate(FAMILIES)}
        at = {name: limits[rows[name]] - starts[k] for k, name in enumerate(FAMILIES)}
        kind = complex if len(rows["rating"]) else float
        by_x, (by_p, by_q) = np.zeros((len(limits), 2 * n), kind), np.zeros((2, len(limits), len(grid.unit_bus)))
        values = self.loading.value[limits].astype(complex)

        by_x[rows["vm"], n + at["vm"]] = 1
        by_p[rows["p"]], by_q[rows["q"]] = (grid.unit_bus == at[name][:, None] for name in ("p", "q"))
        by_p[rows["p"]] *= movable(self.state, "p")
        by_q[rows["q"]] *= movable(self.state, "q")
        by_x[rows["angle"], grid.topology.f[at["angle"]]], by_x[rows["angle"], grid.topology.t[at["angle"]]] = 1, -1
        near, power = self.system.ends.near[at["rating"]], self.loading.power[at["rating"]]
        level = self.vm[near] if grid.study.flow_limit == "current" else np.ones(len(near))
        values[rows["rating"]] = power / level
        if grid.study.flow_limit == "current" and len(near):
            by_x[rows["rating"], n + near] = -power / level**2
        if grid.study.flow_limit == "mixed" and len(near):
            # A line's overload is |S| − rating·|V|, so the voltage acts along the direction of S.
            along = np.exp(1j * np.angle(power))
            values[rows["rating"]] = along * self.loading.value[limits[rows["rating"]]]
            current = grid.limits_current[at["rating"] % len(grid.tap)]
            by_x[rows["rating"], n + near] = -along * self.loading.upper[limits[rows["rating"]]] * current
        ends = [(rows["rating"], at["rating"], 1 / level)]
        if len(at["linear"]):
            by_p[rows["linear"]], by_q[rows["linear"]] = (
                linear.p[at["linear"]].toarray(),
                linear.q[at["linear"]].toarray(),
            )
            by_x[rows["linear"], n:] = linear.vm[at["linear"]].toarray()
            flows = linear.flow[at["linear"]].tocoo()
            ends.append((rows["linear"][flows.row], flows.col, flows.data))
        row, end, weight = map(np.concatenate, zip(*ends, strict=True))
        return (row, end, weight), by_x, by_p, by_q, values

    def _adjoint(self, by_x: Complexes, by_p: Floats, by_q: Floats) -> Complexes:
        """At a fixed slot, the unknown is what the units there give; elsewhere it is the voltage."""
        grid, energised, n = self.system.grid, self.state.energised, self.system.grid.size
        right = by_x * ~self.fixed
        holding = np.flatnonzero(self.regulation.holding)
        plants, (at, first) = self.regulation.plants, np.unique(grid.unit_bus[holding], return_index=True)
        np.subtract.at(right.T, n + plants.target[at], (by_q[:, holding[first]] * plants.weight[at]).T)
        groups = energised.island if self.regulation.shared else np.arange(n)
        covers = groups[:, None] == groups[energised.slack_buses]
        by_imbalance = (by_p * self.part) @ covers[grid.unit_bus]
        right[:, energised.slack_buses] = -by_imbalance
        adjoint = self._solve(right)
        if self.regulation.shared:
            at_references = np.zeros((1, 2 * n))
            at_references[0, energised.slack_buses] = 1
            spread, parts = self._solve(at_references)[0], grid.per_bus(self.part)[:, None] * covers
            amount = -(by_imbalance + adjoint[:, :n] @ parts) / (spread[:n] @ parts)
            adjoint += np.tile(amount @ covers.T, 2) * spread
        return adjoint

    def _solve(self, right: Complexes) -> Complexes:
        solution = self.factor.solve(right.real.T, transposed=True).T.astype(right.dtype, order="C")
        complex_rows = right.imag.any(axis=1)
        if complex_rows.any():
            solution[complex_rows] += 1j * self.factor.solve(right.imag[complex_rows].T, transposed=True).T
        return solution


def _above(values: Complexes, floor: Floats) -> Complexes:
    return values * (abs(values) >= floor[:, None])
