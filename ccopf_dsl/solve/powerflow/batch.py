"""Many outage power flows at once, on the factors of the base state's Jacobian.

An outage changes that Jacobian in a few slots only, so the Woodbury identity gives each state its own
first Newton step; Broyden's updates take it from there. A slot is pinned by a huge diagonal entry,
which makes a lost generator or a dead bus one more such change. Governors and regulators act within each step.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ccopf_dsl.arrays import Complexes, Floats, Ints, Mask
from ccopf_dsl.expand.quantities import Point
from ccopf_dsl.expand.states import State
from ccopf_dsl.solve.powerflow.governors import Governors
from ccopf_dsl.solve.powerflow.newton import newton, switched
from ccopf_dsl.solve.powerflow.regulation import Regulation
from ccopf_dsl.solve.powerflow.switching import ReactiveSensitivity, Switching
from ccopf_dsl.solve.powerflow.system import System
from ccopf_dsl.solve.powerflow.triangular import ManySolver

_ITERATIONS = 25
_MOST_SLOTS = 32
_MISMATCH = 1 / 200
_PINNING = 1e7


class OutageFlows:
    """Power flows around one base point."""

    def __init__(self, system: System, base: State, point: Point) -> None:
        system = system.at(point)
        self.system, self.base, self.point, n = system, base, point, system.grid.size
        self.x = np.r_[np.nan_to_num(point.va), np.nan_to_num(point.vm, nan=1.0)]
        flows = system.flows(self.x[n:], self.x[:n], base.opened)
        self.jacobian, self.drawn = flows.jacobian(), system.drawn(flows, self.x[n:])
        self.fixed = Regulation.after(system.grid, base, point).fixed()
        self.pinning = _PINNING * np.tile(1 + abs(system.admittance.diagonal()), 2)
        self.solvers: tuple[ManySolver, ManySolver] | None = None
        with suppress(RuntimeError, np.linalg.LinAlgError):
            exact = ManySolver(system.factor(flows, self.x[n:], None, self.pinning * self.fixed))
            self.solvers = exact, exact.single()

    @cached_property
    def reactive(self) -> ReactiveSensitivity:
        assert self.solvers is not None
        return ReactiveSensitivity.of(self.solvers[0], self.base.energised.pv_buses, self.pinning)

    def solve(self, states: Sequence[State], tolerance: float, switching: Sequence[Mask]) -> list[Point | None]:
        """Each state, well within the `tolerance`; None where no steady state is found.

        Its `switching` buses give up their voltage at a reactive limit, and the other PV buses hold it.
        """
        # Most outages leave the same units running, and share all that follows from that.
        shared = {id(state.energised): state for state in states}
        alike = {key: Regulation.after(self.system.grid, state, self.point) for key, state in shared.items()}
        regulation = [alike[id(state.energised)].of(state) for state in states]
        changes = [self._change(one) for one in regulation]
        quick = [k for k, one in enumerate(regulation) if len(changes[k][2]) <= _MOST_SLOTS and self._ordinary(one)]
        points: list[Point | None] = [None] * len(states)
        if quick and self.solvers is not None:
            with np.errstate(all="ignore"):
                batch = _Batch(self, *([values[k] for k in quick] for values in (regulation, changes, switching)))  # type: ignore[arg-type]
                for k, point in zip(quick, batch.run(tolerance * _MISMATCH), strict=True):
                    points[k] = point
        return [
            point or self._alone(one, buses) for point, one, buses in zip(points, regulation, switching, strict=True)
        ]

    def _alone(self, regulation: Regulation, switching: Mask) -> Point | None:
        held = newton(self.system, regulation, self.point)
        return switched(self.system, regulation, switching, held) if switching.any() else held

    def _change(self, regulation: Regulation) -> tuple[Ints, Mask, Ints]:
        """The branch ends that leave the Jacobian, the slots that are pinned in it, and the slots that change."""
        state, ends = regulation.state, self.system.ends
        live, pinned = state.energised.live, regulation.fixed()
        out = ends.both(state.opened)
        if live is not self.base.energised.live and not live[ends.near[out]].all():
            # A dead piece is only cut loose, and pinned where it hung; within, it stays as it was.
            out = out[live[ends.near[out]] | live[ends.far[out]]]
            inner = ~live
            inner[ends.near[out]] = False
            pinned = np.where(np.tile(inner, 2), self.fixed, pinned)
        return out, pinned, np.union1d(self.system.end_indices[:, out], np.flatnonzero(pinned != self.fixed))

    def _ordinary(self, regulation: Regulation) -> bool:
        energised = regulation.state.energised
        if len(energised.plants.remote) or len(self.base.energised.plants.remote):
            return False
        if regulation.state.changes is not None:
            return False
        if energised.sourceless.any() or (energised.slack_units & ~regulation.grid.is_generator).any():
            return False
        several = len(energised.anchors) > 1 and regulation.shared
        return not several or len(np.unique(self.base.energised.island[energised.anchors])) == len(energised.anchors)


class _Batch:
    """Arrays have a row per slot and a column per state that is still iterating."""

    def __init__(
        self,
        around: OutageFlows,
        regulation: list[Regulation],
        changes: list[tuple[Ints, Mask, Ints]],
        switching: list[Mask],
    ) -> None:
        assert around.solvers is not None
        self.around, self.system, self.regulation, (exact, self.solver) = (
            around,
            around.system,
            regulation,
            around.solvers,
        )
        count = len(regulation)
        self.free = np.ascontiguousarray(~np.array([one.fixed() for one in regulation]).T, dtype=np.float32)
        self.x = np.repeat(around.x[:, None], count, axis=1)
        self.injected = np.array([one.injected() for one in regulation]).T.copy()
        self.active = np.arange(count)
        out = [ends for ends, *_ in changes]
        self.out_ends, self.out_state = np.concatenate(out), np.repeat(self.active, [len(ends) for ends in out])

        # Padding repeats slot 0, with no change to the Jacobian there.
        rank = max(1, *(len(slots) for *_, slots in changes))
        self.slots, change = np.zeros((count, rank), int), np.zeros((count, rank, rank))
        for k, (ends, pinned, own) in enumerate(changes):
            self.slots[k, : len(own)] = own
            at, each = np.searchsorted(own, self.system.end_indices[:, ends]), np.arange(len(own))
            change[k, each, each] = around.pinning[own] * (pinned[own].astype(float) - around.fixed[own])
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

        self.governors = Governors(around.base, regulation) if any(one.shared for one in regulation) else None
        self.switching: Switching | None = None
        if any(buses.any() for buses in switching):
            base = around.reactive
            left = (base.pinning[:, None] * inverse[base.slots]).T[column].transpose(0, 2, 1) @ self.correction
            self.switching = Switching(base, regulation, switching, left, base.response[self.slots].astype(float))

    def run(self, allowed: float) -> list[Point | None]:
        n = self.system.grid.size
        weight = (1 / np.maximum(self.system.tolerance, allowed)[:, None]).astype(np.float32)
        points: list[Point | None] = [None] * len(self.regulation)
        steps: list[Floats] = []
        lengths: list[Floats] = []
        for _ in range(_ITERATIONS):
            drawn = self._drawn(first=not steps)
            mismatch = self._mismatch(drawn)
            worst, q = (abs(mismatch) * weight).max(axis=0), np.zeros((len(self.active), 0))
            if (switching := self.switching) is not None:
                q, slots = drawn.imag[switching.base.buses].T, switching.base.slots
                worst = np.maximum(worst, (abs(switching.residual(self.x[slots].T, q)) * weight[slots].T).max(axis=1))
            if len(done := np.flatnonzero(worst <= 1)):
                for k, x, power in zip(self.active[done], self.x.T[done], drawn.T[done], strict=True):
                    points[k] = self.regulation[k].point(x[n:], x[:n], power) if x[n:].min() > 0 else None
            going = (worst > 1) & (worst < 1e14)
            if not going.any():
                break
            if not going.all():
                self._keep(going)
                mismatch, q = mismatch.compress(going, axis=1), q[going]
                steps, lengths = [s.compress(going, axis=1) for s in steps], [size[going] for size in lengths]
            step = self._step(mismatch, q)
            for earlier, later, length in zip(steps, steps[1:], lengths, strict=False):
                step += later * (_dot(earlier, step) / length)
            if steps:
                step /= 1 - _dot(steps[-1], step) / lengths[-1]
            steps.append(step)
            lengths.append(_dot(step, step))
            self.x -= step
        return points

    def _drawn(self, *, first: bool) -> Complexes:
        system, n, out, column = self.system, self.system.grid.size, self.system.ends[self.out_ends], self.out_state
        if first:
            drawn = np.repeat(self.around.drawn[:, None], len(self.active), axis=1)
            np.subtract.at(drawn, (out.near, column), out.at(self.around.x[n:], self.around.x[:n]).power())
            return drawn
        voltage = np.empty((n, len(self.active)), complex)
        np.multiply(self.x[n:], np.cos(self.x[:n]), out=voltage.real)
        np.multiply(self.x[n:], np.sin(self.x[:n]), out=voltage.imag)
        current = system.admittance @ voltage
        np.subtract.at(
            current, (out.near, column), out.yff * voltage[out.near, column] + out.yft * voltage[out.far, column]
        )
        voltage *= np.conjugate(current, out=current)
        voltage += system.load[:, None]
        return voltage

    def _mismatch(self, drawn: Complexes) -> Floats:
        n, mismatch = self.system.grid.size, np.empty(self.x.shape, np.float32)
        if self.governors is None:
            np.subtract(drawn.real, self.injected[:n], out=mismatch[:n])
        else:
            lacking = drawn.real - self.injected[:n]
            lacking[self.governors.buses] -= self.governors.pick_up(lacking)
            mismatch[:n] = lacking
        np.subtract(drawn.imag, self.injected[n:], out=mismatch[n:])
        mismatch *= self.free
        return mismatch

    def _step(self, mismatch: Floats, q: Floats) -> Floats:
        step = self._solved(mismatch)
        if self.switching is None:
            step *= self.free
            return step
        base = self.switching.base
        moves = self.switching.moves(self.x[base.slots].T, q + step[base.slots].T * base.pinning).T
        mismatch[base.slots] -= base.pinning[:, None] * moves
        step = self._solved(mismatch)
        step *= self.free
        step[base.slots] -= moves
        return step

    def _solved(self, right: Floats) -> Floats:
        step = self.solver.solve(right)
        local = step[self.slots, np.arange(len(self.active))[:, None]]
        weights = np.einsum("kij,kj->ki", self.correction, local).astype(np.float32)
        step -= np.matmul(weights[:, None, :], self.inverse)[:, 0].T
        return step

    def _keep(self, going: Mask) -> None:
        self.x, self.free, self.injected = (a.compress(going, axis=1) for a in (self.x, self.free, self.injected))
        self.active, self.slots = self.active[going], self.slots[going]
        self.inverse, self.correction = self.inverse[going], self.correction[going]
        kept = going[self.out_state]
        self.out_ends, self.out_state = self.out_ends[kept], (np.cumsum(going) - 1)[self.out_state[kept]]
        for part in (self.governors, self.switching):
            if part is not None:
                part.keep(going)


def _dot(a: Floats, b: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->j", a, b)
    return products


def _solve_each(matrices: Floats, right: Floats) -> Floats:
    """A singular one gives NaN, which sends its state on to full Newton."""
    singular = ~(abs(np.linalg.det(matrices)) > 0)
    matrices[singular], right[singular] = np.eye(matrices.shape[1]), np.nan
    return np.linalg.solve(matrices, right)
