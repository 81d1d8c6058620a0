"""A small dense power flow on the verifier's circuit, so that a known point owes nothing to the solvers under test."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.ties import Share, Tie
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.islands import Energised
from ccopf_dsl.verify.operating import Operating

_MOST_STEPS = 20
_NUDGE = 1e-7


def base_flow(circuit: Circuit, state: Energised, closed: Mask, mva: float) -> Operating | None:
    """The steady state at the network's set-points. One unit balances each island, and DC lines inject no Q."""
    state = evolve(state, regulating=state.regulating & circuit.is_generator)
    buses, _, generators, lines = circuit.tables
    delivered = lines["p"] * (1 - lines["loss1"]) - lines["loss0"]
    p, q = np.r_[generators["p"], -lines["p"], delivered], np.r_[generators["q"], np.zeros(2 * len(lines))]
    units = np.flatnonzero(state.balancing & circuit.is_generator)
    firsts = units[np.unique(state.island[circuit.unit_bus[units]], return_index=True)[1]]
    angles = np.isin(np.arange(len(buses)), circuit.unit_bus[firsts])
    given = Operating(buses["vm"], buses["va"], p, q)
    return _solved(circuit, state, closed, given, np.eye(len(p))[:, firsts], angles, mva)


def outage_flow(
    circuit: Circuit, state: Energised, closed: Mask, base: Operating, ties: Sequence[Tie], mva: float
) -> Operating | None:
    """The steady state with voltages held, balanced as the ties say. No unit stops at a limit."""
    weights = sum((tie.weights for tie in ties if isinstance(tie, Share)), np.zeros(len(base.p)))
    weights = weights * (circuit.p_min < circuit.p_max)
    angles, movers = np.zeros(len(state.live), bool), []
    for island in np.unique(state.island[state.live]):
        slack = np.flatnonzero(state.slack & (state.island == island))
        if any(isinstance(tie, Share) for tie in ties):
            slack = slack[:1]  # Further references keep no angle then, even in an island where no unit has a share.
        angles[slack] = True
        if (shares := weights * (state.island[circuit.unit_bus] == island)).any():
            movers.append(shares / shares.sum())
        else:
            movers += [_balancing_at(circuit, state, bus) for bus in slack.tolist()]
    return _solved(circuit, state, closed, base, np.array(movers).T, angles, mva)


def _balancing_at(circuit: Circuit, state: Energised, bus: int) -> Floats:
    """How every unit moves when this bus injects 1 MW more."""
    here = state.balancing & (circuit.unit_bus == bus)
    if (generators := here & circuit.is_generator).any():
        return generators / np.count_nonzero(generators)
    moves, kept = here / np.count_nonzero(here), 1 - circuit.tables.dc_lines["loss1"]
    sent, received = moves[circuit.sending], moves[circuit.receiving]
    moves[circuit.sending], moves[circuit.receiving] = sent - received / kept, received - sent * kept
    return moves


def _solved(
    circuit: Circuit, state: Energised, closed: Mask, start: Operating, movers: Floats, angles: Mask, mva: float
) -> Operating | None:
    """Each column of `movers` is a way for active power to move, in return for one of the `angles` that stay."""
    live, at_bus, ratio = state.live, circuit.unit_bus, np.full(len(start.p), np.nan)
    ratio[circuit.is_generator] = circuit.tables.generators["q_per_p"]
    holders = np.bincount(at_bus, state.regulating, len(live))
    free_va, free_vm = live & ~angles, live & (holders == 0)
    cuts = np.cumsum([free_va.sum(), free_vm.sum()])

    def point(x: Floats) -> Operating:
        vm, va = np.where(live, start.vm, np.nan), np.where(live, start.va, np.nan)
        va[free_va] += np.degrees(x[: cuts[0]])
        vm[free_vm] += x[cuts[0] : cuts[1]]
        p = start.p * state.running + movers @ x[cuts[1] :] * mva
        return Operating(vm, va, p, np.where(np.isnan(ratio), start.q * state.running, ratio * p))

    def residual(x: Floats) -> Floats:
        short = circuit.flows(point(x), live, closed).mismatch / mva
        return np.concatenate([short.real[live], short.imag[free_vm]])

    x, before = np.zeros(cuts[1] + movers.shape[1]), 0.0
    for _ in range(_MOST_STEPS):
        worst = abs(left := residual(x)).max()
        if worst < 1e-12:
            at = point(x)
            short = circuit.flows(at, live, closed).mismatch.imag / np.maximum(holders, 1)
            return Operating(at.vm, at.va, at.p, at.q + short[at_bus] * state.regulating)
        if not worst < 1e3:
            break
        if worst > before / 10:  # The Jacobian is most of the work, so it is kept while steps gain a digit each.
            slopes = np.array([residual(x + nudge) - left for nudge in _NUDGE * np.eye(len(x))]).T / _NUDGE
        x, before = x - np.linalg.lstsq(slopes, left, rcond=None)[0], worst
    return None
