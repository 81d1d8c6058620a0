"""Many outage power flows at once, on the factors of the base state's Jacobian.

An outage changes that Jacobian in a few slots only, so the Woodbury identity gives each state its own
first Newton step; Broyden's updates take it from there. A slot is fixed by a huge diagonal entry,
which makes a lost generator or a dead bus one more such change.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.newton import newton
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.powerflow.triangular import ManySolver

_ITERATIONS = 20
_MOST_SLOTS = 16
_MISMATCH = 1 / 200
_PINNING = 1e7


class OutageFlows:
    """Power flows around one base point."""

    def __init__(self, system: System, base: State, point: Point) -> None:
        system = system.at(point)
        self.system, self.point, self.running = system, point, base.energised.running
        n, self.opened = system.grid.size, base.opened
        self.x = np.r_[np.nan_to_num(point.va), np.nan_to_num(point.vm, nan=1.0)]
        flows = system.flows(self.x[n:], self.x[:n], base.opened)
        self.jacobian = flows.jacobian()
        self.fixed = Regulation.after(system.grid, base, point).fixed()
        self.stiff = _PINNING * np.tile(1 + abs(system.admittance.diagonal()), 2)
        self.solvers: tuple[ManySolver, ManySolver] | None = None
        with suppress(RuntimeError, np.linalg.LinAlgError):
            exact = ManySolver(system.factor(flows, self.x[n:], None, self.stiff * self.fixed))
            self.solvers = exact, exact.single()

    def solve(self, states: Sequence[State], tolerance: float) -> list[Point | None]:
        """Each state with every voltage held, well within the `tolerance`; None where no steady state is found."""
        regulation = [Regulation.after(self.system.grid, state, self.point) for state in states]
        fixed = np.array([one.fixed() for one in regulation])
        slots = [self._changed(state, mask) for state, mask in zip(states, fixed, strict=True)]
        quick = [k for k, state in enumerate(states) if len(slots[k]) <= _MOST_SLOTS and _ordinary(regulation[k])]
        points: list[Point | None] = [None] * len(states)
        if quick and self.solvers is not None:
            with np.errstate(all="ignore"):
                chosen = [regulation[k] for k in quick]
                batch = _Batch(self, *self.solvers, chosen, fixed[quick].T, [slots[k] for k in quick])
                for k, point in zip(quick, batch.run(tolerance * _MISMATCH), strict=True):
                    points[k] = point
        return [point or newton(self.system, one, self.point) for point, one in zip(points, regulation, strict=True)]

    def _changed(self, state: State, fixed: Mask) -> Ints:
        return np.union1d(self.system.end_indices[:, state.opened], np.flatnonzero(fixed != self.fixed))


def _ordinary(regulation: Regulation) -> bool:
    energised = regulation.state.energised
    return not energised.sourceless.any() and not (energised.slack_units & ~regulation.grid.is_generator).any()


class _Batch:
    """Arrays have a row per slot and a column per state that is still iterating."""

    def __init__(
        self,
        around: OutageFlows,
        exact: ManySolver,
        solver: ManySolver,
        regulation: list[Regulation],
        fixed: Mask,
        slots: list[Ints],
    ) -> None:
        self.system, self.solver, self.regulation = around.system, solver, regulation
        grid, count = around.system.grid, len(regulation)
        self.free = np.ascontiguousarray(~fixed, dtype=np.float32)
        self.x = np.repeat(around.x[:, None], count, axis=1)
        self.injected = np.array(
            [np.r_[grid.per_bus(c.scheduled.p), grid.per_bus(c.scheduled.q)] for c in regulation]
        ).T.copy()
        self.active = np.arange(count)
        out = [self.system.ends.both(one.state.opened) for one in regulation]
        self.out_ends, self.out_state = np.concatenate(out), np.repeat(self.active, [len(ends) for ends in out])

        # Padding repeats slot 0, with no change to the Jacobian there.
        rank = max(1, *map(len, slots))
        self.slots, change = np.zeros((count, rank), int), np.zeros((count, rank, rank))
        for k, (own, ends) in enumerate(zip(slots, out, strict=True)):
            self.slots[k, : len(own)] = own
            at, each = np.searchsorted(own, self.system.end_indices[:, ends]), np.arange(len(own))
            change[k, each, each] = around.stiff[own] * (fixed[own, k].astype(float) - around.fixed[own])
            np.subtract.at(change[k], (at[0], at), around.jacobian[:, ends].real)
            np.subtract.at(change[k], (at[2], at), around.jacobian[:, ends].imag)
        distinct, column = np.unique(self.slots, return_inverse=True)
        column = column.reshape(self.slots.shape)
        units = np.zeros((len(self.x), len(distinct)))
        units[distinct, np.arange(len(distinct))] = 1
        inverse = exact.solve(units)
        self.inverse = np.ascontiguousarray(inverse.T, np.float32)[column]
        local = inverse[self.slots[:, :, None], column[:, None, :]]
        self.correction = _solve_each(np.eye(rank) + change @ local, change)

    def run(self, allowed: float) -> list[Point | None]:
        n = self.system.grid.size
        weight = (1 / np.maximum(self.system.tolerance, allowed)[:, None]).astype(np.float32)
        points: list[Point | None] = [None] * len(self.regulation)
        steps: list[Floats] = []
        lengths: list[Floats] = []
        for _ in range(_ITERATIONS):
            drawn = self._drawn()
            mismatch = self._mismatch(drawn)
            worst = (abs(mismatch) * weight).max(axis=0)
            for k in np.flatnonzero((worst <= 1) & (self.x[n:].min(axis=0) > 0)):
                points[self.active[k]] = self.regulation[self.active[k]].point(
                    self.x[n:, k], self.x[:n, k], drawn[:, k]
                )
            going = (worst > 1) & (worst < 1e14)
            if not going.any():
                break
            if not going.all():
                self._keep(going)
                mismatch = mismatch.compress(going, axis=1)
                steps, lengths = [s.compress(going, axis=1) for s in steps], [size[going] for size in lengths]
            step = self._step(mismatch)
            for earlier, later, length in zip(steps, steps[1:], lengths, strict=False):
                step += later * (_dot(earlier, step) / length)
            if steps:
                step /= 1 - _dot(steps[-1], step) / lengths[-1]
            steps.append(step)
            lengths.append(_dot(step, step))
            self.x -= step
        return points

    def _drawn(self) -> Complexes:
        system, n = self.system, self.system.grid.size
        voltage = np.empty((n, len(self.active)), complex)
        np.multiply(self.x[n:], np.cos(self.x[:n]), out=voltage.real)
        np.multiply(self.x[n:], np.sin(self.x[:n]), out=voltage.imag)
        current = system.admittance @ voltage
        out, column = system.ends[self.out_ends], self.out_state
        np.subtract.at(
            current, (out.near, column), out.yff * voltage[out.near, column] + out.yft * voltage[out.far, column]
        )
        voltage *= np.conjugate(current, out=current)
        voltage += system.load[:, None]
        return voltage

    def _mismatch(self, drawn: Complexes) -> Floats:
        grid = self.system.grid
        for k, regulation in enumerate(self.regulation[state] for state in self.active):
            if regulation.shared:
                self.injected[: grid.size, k] = grid.per_bus(
                    regulation.outputs(regulation.imbalance(drawn[:, k].real))[0]
                )
        mismatch = np.empty(self.x.shape, np.float32)
        np.subtract(drawn.real, self.injected[: grid.size], out=mismatch[: grid.size])
        np.subtract(drawn.imag, self.injected[grid.size :], out=mismatch[grid.size :])
        mismatch *= self.free
        return mismatch

    def _step(self, mismatch: Floats) -> Floats:
        step = self.solver.solve(mismatch)
        local = step[self.slots, np.arange(len(self.active))[:, None]]
        weights = np.einsum("kij,kj->ki", self.correction, local).astype(np.float32)
        step -= np.matmul(weights[:, None, :], self.inverse)[:, 0].T
        step *= self.free
        return step

    def _keep(self, going: Mask) -> None:
        self.x, self.free, self.injected = (a.compress(going, axis=1) for a in (self.x, self.free, self.injected))
        self.active, self.slots = self.active[going], self.slots[going]
        self.inverse, self.correction = self.inverse[going], self.correction[going]
        kept = going[self.out_state]
        self.out_ends, self.out_state = self.out_ends[kept], (np.cumsum(going) - 1)[self.out_state[kept]]


def _dot(a: Floats, b: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->j", a, b)
    return products


def _solve_each(matrices: Floats, right: Floats) -> Floats:
    """A singular one gives NaN, which sends its state on to full Newton."""
    singular = ~(abs(np.linalg.det(matrices)) > 0)
    matrices[singular], right[singular] = np.eye(matrices.shape[1]), np.nan
    return np.linalg.solve(matrices, right)
