"""The polar OPF of the extended network, with exact sparse derivatives."""

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from ccopf_dsl.arrays import Complexes, Floats, Ints
from ccopf_dsl.formulate.ends import Flows
from ccopf_dsl.formulate.pattern import Pattern
from ccopf_dsl.formulate.stack import NONE, Duals, Stack
from ccopf_dsl.formulate.start import cold_start


class Polar:
    """An `Nlp` whose variables are the stack's columns.

    Its rows are, in order: P balance, Q balance, meters, ratings (from ends, then to ends), discs,
    the stack's linear rows, and angle limits. A rating reads (|S|² − cap²) / (2·rating) ≤ 0, whose
    multiplier is a price per p.u. of rating; cap is rating + excess, times |V| for a current limit.
    """

    def __init__(self, stack: Stack) -> None:
        self.stack, self.lower, self.upper, self.warm = stack, stack.lower, stack.upper, stack.warm
        buses, ends, ratings, discs = stack.buses, stack.ends, stack.ratings, stack.discs
        self._curved = np.flatnonzero(stack.costs[2:].any(axis=0))
        self._curves = stack.costs[:, self._curved] * (np.arange(len(stack.costs)) >= 2)[:, None]
        self._constant = stack.costs[0].sum()
        self._balanced = np.flatnonzero(buses.balanced)
        self._fed = np.flatnonzero(buses.balanced[ends.near])
        self._rated = ends.both(ratings.branch)
        self._radius = np.r_[ratings.rating, ratings.rating, discs.radius]
        self._excess = np.r_[ratings.excess, ratings.excess, discs.excess]
        self._soft = np.flatnonzero(self._excess != NONE)

        sizes = [len(self._balanced)] * 2 + [len(stack.meters.end), len(self._radius)]
        self._edges = np.cumsum([0, *sizes])
        self._angle_of, angles, angle_lower, angle_upper = self._angle_rows()
        meters = sparse.eye_array(len(stack.lower), format="csr")[stack.meters.column]
        nothing = sparse.csr_array((len(self._radius), len(stack.lower)))
        blocks = [-buses.p[self._balanced], -buses.q[self._balanced], -meters, nothing, stack.rows, angles]
        self._linear = sparse.vstack(blocks, format="csr")
        load = buses.load[self._balanced]
        equal = np.r_[-load.real, -load.imag, np.zeros(sizes[2])]
        self.row_lower = np.r_[equal, np.full(sizes[3], -np.inf), stack.row_lower, angle_lower]
        self.row_upper = np.r_[equal, np.zeros(sizes[3]), stack.row_upper, angle_upper]

        self._x: Floats | None = None
        self._find_patterns()
        self.start = self._completed(stack.start if stack.warm else self._shed(cold_start(stack)))

    def objective(self, x: Floats) -> float:
        curved = polynomial.polyval(x[self._curved], self._curves, tensor=False).sum()
        return float(self._constant + self.stack.costs[1] @ x + curved)

    def gradient(self, x: Floats) -> Floats:
        gradient: Floats = self.stack.costs[1].copy()
        gradient[self._curved] += polynomial.polyval(x[self._curved], polynomial.polyder(self._curves), tensor=False)
        return gradient

    def constraints(self, x: Floats) -> Floats:
        buses, near = self.stack.buses, self.stack.ends.near
        power = self._evaluate(x)[1]
        size = len(buses.vm)
        drawn = np.bincount(near, power.real, size) + 1j * np.bincount(near, power.imag, size)
        drawn = (drawn + buses.shunt.conj() * x[buses.vm] ** 2)[self._balanced]
        limited, reach, level = self._limited(x)
        overload = (limited.real**2 + limited.imag**2 - (reach * level) ** 2) / (2 * self._radius)
        values: Floats = self._linear @ x
        values[: self._edges[-1]] += np.concatenate(
            [drawn.real, drawn.imag, power.real[self.stack.meters.end], overload]
        )
        return values

    def jacobian(self, x: Floats) -> Floats:
        buses, rated = self.stack.buses, len(self._rated)
        by_angle, by_near, by_far = self._evaluate(x)[0].slopes()
        slopes = np.array([by_angle, -by_angle, by_near, by_far])
        fed = slopes.take(self._fed, axis=1)
        shunt = 2 * (buses.shunt.conj() * x[buses.vm])[self._balanced]
        limited, reach, level = self._limited(x)
        direction = limited.conj() / self._radius
        loading = (direction[:rated] * slopes.take(self._rated, axis=1)).real
        if self.stack.limits_current:
            loading[2] -= (reach**2 * level / self._radius)[:rated]
        return self._jacobian.add(
            fed.real, fed.imag, shunt.real, shunt.imag, slopes[:, self.stack.meters.end].real, loading,
            direction[rated:].real, -direction[rated:].imag, -(reach * level**2 / self._radius)[self._soft],
            self._linear.data,
        )  # fmt: skip

    def hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        stack, rated = self.stack, len(self._rated)
        flows = self._evaluate(x)[0]
        limited, reach, level = self._limited(x)
        bus_weight = self._bus_prices(multipliers).conj()
        limit_weight = multipliers[self._edges[3] : self._edges[4]] / self._radius
        end_weight = bus_weight[stack.ends.near]
        end_weight[stack.meters.end] += multipliers[self._edges[2] : self._edges[3]]
        end_weight[self._rated] += (limit_weight * limited.conj())[:rated]
        tt, ta, tb, aa, ab = flows.curvatures(end_weight)
        bb = np.zeros(len(tt))
        t, a, b = (slope[self._rated] for slope in flows.slopes())
        for total, first, second in ((tt, t, t), (ta, t, a), (tb, t, b), (aa, a, a), (ab, a, b), (bb, b, b)):
            total[self._rated] += limit_weight[:rated] * (first.real * second.real + first.imag * second.imag)
        if stack.limits_current:
            aa[self._rated] -= (limit_weight * reach**2)[:rated]
        cost = polynomial.polyval(x[self._curved], polynomial.polyder(self._curves, 2), tensor=False)
        return self._hessian.add(
            tt, tt, -tt, ta, -ta, tb, -tb, aa, ab, bb, 2 * (bus_weight * stack.buses.shunt.conj()).real,
            weight * cost, limit_weight[rated:], limit_weight[rated:], -(limit_weight * level**2)[self._soft],
            -2 * (limit_weight * reach * level)[self._soft_currents],
        )  # fmt: skip

    def columns(self, x: Floats) -> Floats:
        """The stack's columns at a point of this program."""
        return x

    def duals(self, x: Floats, row_multipliers: Floats, bound_multipliers: Floats) -> Duals:
        edges, rated = self._edges, len(self._rated)
        limits, linear = row_multipliers[edges[3] : edges[4]], row_multipliers[edges[4] :]
        rows = len(self.stack.row_lower)
        return Duals(
            columns=bound_multipliers,
            rows=linear[:rows],
            ratings=(limits * self._limited(x)[2] ** 2)[:rated].reshape(2, -1).sum(axis=0),
            angles=np.bincount(self._angle_of, linear[rows:], len(self.stack.angles.first)).astype(float),
            discs=limits[rated:],
            buses=self._bus_prices(row_multipliers),
        )

    def _bus_prices(self, multipliers: Floats) -> Complexes:
        prices = np.zeros(len(self.stack.buses.vm), complex)
        prices[self._balanced] = multipliers[: self._edges[1]] + 1j * multipliers[self._edges[1] : self._edges[2]]
        return prices

    def _evaluate(self, x: Floats) -> tuple[Flows, Complexes]:
        # Solvers ask for values and derivatives at the same point, one after the other.
        if self._x is None or not np.array_equal(x, self._x):
            flows = self.stack.ends.at(x[self.stack.buses.vm], x[self.stack.buses.va])
            self._x, self._flows = x.copy(), (flows, flows.power())
        return self._flows

    def _limited(self, x: Floats) -> tuple[Complexes, Floats, Floats]:
        """For ratings and discs: the limited power, rating + excess, and the voltage that multiplies that."""
        flows, power = self._evaluate(x)
        discs = self.stack.discs
        reach, level = self._radius.copy(), np.ones(len(self._radius))
        reach[self._soft] += x[self._excess[self._soft]]
        if self.stack.limits_current:
            level[: len(self._rated)] = flows.a[self._rated]
        return np.concatenate([power[self._rated], x[discs.p] + 1j * x[discs.q]]), reach, level

    def _angle_rows(self) -> tuple[Ints, sparse.csr_array, Floats, Floats]:
        """A hard limit is one row; a soft one is a row for each side."""
        angles = self.stack.angles
        soft = angles.excess != NONE
        groups = [
            np.flatnonzero(m) for m in (~soft, soft & np.isfinite(angles.upper), soft & np.isfinite(angles.lower))
        ]
        of, side = np.concatenate(groups), np.repeat([0.0, -1.0, 1.0], [len(group) for group in groups])
        each, sided = np.arange(len(of)), np.flatnonzero(side)
        where = np.r_[each, each, sided], np.r_[angles.first[of], angles.second[of], angles.excess[of[sided]]]
        factors = np.r_[np.ones(len(of)), -np.ones(len(of)), side[sided]]
        matrix = sparse.csr_array((factors, where), shape=(len(of), len(self.lower)))
        lower, upper = np.where(side < 0, -np.inf, angles.lower[of]), np.where(side > 0, np.inf, angles.upper[of])
        return of, matrix, lower, upper

    def _shed(self, x: Floats) -> Floats:
        """Where the power balance is soft, its slacks take up the whole mismatch at x."""
        entries = self._linear[: self._edges[2]].tocoo()
        slack = ~np.isin(entries.col, [np.r_[copy.p, copy.q] for copy in self.stack.copies])
        if slack.any():
            lacking = (self.row_lower - self.constraints(x))[entries.row[slack]]
            x[entries.col[slack]] = np.maximum(lacking / entries.data[slack], 0)
        return x

    def _completed(self, start: Floats) -> Floats:
        """The start, with each meter reading its flow and each excess just large enough for its limit."""
        x, angles = start.copy(), self.stack.angles
        x[self.stack.meters.column] = self._evaluate(x)[1].real[self.stack.meters.end]
        limited, _, level = self._limited(x)
        np.maximum.at(x, self._excess[self._soft], (abs(limited) / level - self._radius)[self._soft])
        soft, across = angles.excess != NONE, x[angles.first] - x[angles.second]
        np.maximum.at(x, angles.excess[soft], np.maximum(across - angles.upper, angles.lower - across)[soft])
        return x

    def _find_patterns(self) -> None:
        """The (row, column) of each array that `jacobian` and `hessian` add up, in the same order."""
        stack, edges = self.stack, self._edges
        buses, ends, discs, rated = stack.buses, stack.ends, stack.discs, len(self._rated)
        columns = np.array([buses.va[ends.near], buses.va[ends.far], buses.vm[ends.near], buses.vm[ends.far]])
        fed_row, bus_row = (np.cumsum(buses.balanced) - 1)[ends.near[self._fed]], np.arange(edges[1])
        limit_row, linear = np.arange(edges[3], edges[4]), self._linear.tocoo()
        excess, bus_vm = self._excess[self._soft], buses.vm[self._balanced]
        self._jacobian = Pattern(
            (fed_row, columns[:, self._fed]), (fed_row + edges[1], columns[:, self._fed]),
            (bus_row, bus_vm), (bus_row + edges[1], bus_vm),
            (np.arange(edges[2], edges[3]), columns[:, stack.meters.end]), (limit_row[:rated], columns[:, self._rated]),
            (limit_row[rated:], discs.p), (limit_row[rated:], discs.q), (limit_row[self._soft], excess),
            (linear.row, linear.col),
        )  # fmt: skip
        i, j, a, b = columns
        self._soft_currents = self._soft[self._soft < rated] if stack.limits_current else self._soft[:0]
        pairs = [
            (i, i), (j, j), (i, j), (i, a), (j, a), (i, b), (j, b), (a, a), (a, b), (b, b), (buses.vm, buses.vm),
            (self._curved, self._curved), (discs.p, discs.p), (discs.q, discs.q), (excess, excess),
            (self._excess[self._soft_currents], a[self._rated[self._soft_currents]]),
        ]  # fmt: skip
        self._hessian = Pattern(*((np.maximum(*pair), np.minimum(*pair)) for pair in pairs))
        self.jacobian_pattern, self.hessian_pattern = self._jacobian.entries, self._hessian.entries
