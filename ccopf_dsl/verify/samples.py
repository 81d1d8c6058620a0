"""The check of the states in one sample, on that sample's own network."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from ccopf_dsl.caches import Cache
from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.verify.check import CheckedState, Verifier, largest_moves
from ccopf_dsl.verify.circuit import Circuit
from ccopf_dsl.verify.islands import Energised
from ccopf_dsl.verify.operating import Operating, Stack
from ccopf_dsl.verify.situation import Situation


class SampleVerifier(Verifier):
    """`study` is the forecast's in one sample. The islands, and who can balance them, are as in the forecast."""

    def __init__(self, forecast: Verifier, study: Description) -> None:
        assert study.sample is not None
        self.study, self.circuit, self._sample = study, Circuit(study), study.sample
        self.islands, self._gauge, self._tariff = forecast.islands, forecast._gauge, forecast._tariff
        self._limits, self._situations, self._forecast = {}, Cache(len(study.network.buses)), forecast.circuit.p_max

    def after_stack(
        self, outages: Sequence[Outage], before: Operating | None, solved: Sequence[bool], points: Stack
    ) -> list[CheckedState]:
        """The sample's own state has no siblings, so it comes alone."""
        if before is None or outages[0] is not self._sample:
            return super().after_stack(outages, before, solved, points)
        (own,) = super().after_stack(outages, self._same_shares(before), solved, points)
        if not own.solved:
            return [own]
        # Unlike its rule, its largest move counts from the base state as that was.
        (move,) = largest_moves(self.circuit.tables.generators, self.islands.base.running, points.p - before.p)
        return [evolve(own, largest_p_move=move)]

    def _same_shares(self, before: Operating) -> Operating:
        """The base state, with each plant at the same share of what is available in this sample."""
        generators, base, p, q = self.circuit.tables.generators, self.islands.base, before.p.copy(), before.q.copy()
        rows = generators.rows(self._sample.plants)
        rows = rows[(base.running & ~self._sample.balancing(self.study.network, base.balancing))[rows]]
        shares = np.divide(p[rows], self._forecast[rows], out=np.ones(len(rows)), where=self._forecast[rows] > 0)
        p[rows] = shares * self.circuit.p_max[rows]
        q[rows] += np.nan_to_num(generators["q_per_p"][rows]) * (p - before.p)[rows]
        return evolve(before, p=p, q=q)

    def _situation(self, state: Energised, rule: Coupling, areas: frozenset[int]) -> Situation:
        if rule is self._sample.coupling:
            state = evolve(state, balancing=self._sample.balancing(self.study.network, state.balancing))
        return super()._situation(state, rule, areas)
