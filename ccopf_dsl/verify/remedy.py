"""A remedy's steps, replayed as they are printed: its state must be the one that they lead to, and be secure."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from ccopf_dsl.describe.actions import Action, Allowed, RemedyRules, resolution, switched_by, with_hard_limits
from ccopf_dsl.describe.choices import Freedom
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.verify.check import CheckedState, Verdict, Verifier
from ccopf_dsl.verify.gauge import Gauge
from ccopf_dsl.verify.operating import Operating
from ccopf_dsl.verify.ties import held_buses


class RemedyCheck:
    """`verifier` is the study's own."""

    def __init__(self, verifier: Verifier, allowed: Allowed, tolerance: float) -> None:
        study = verifier.study
        self._own, self._hard = verifier, Verifier(with_hard_limits(study), tolerance)
        self._rules, self._gauge = RemedyRules(study, allowed), Gauge(study.network, tolerance)
        self._released = np.r_[allowed.redispatch, np.zeros(2 * len(study.network.dc_lines), bool)]

    def replayed(self, outage: Outage, start: Operating, steps: Sequence[Action], at: Operating) -> CheckedState | None:
        """The remedy's state, if the `steps` lead from the set-points of `start` to `at`, and that is secure."""
        if len(steps) == 1 and steps[0].action in ("open", "close"):
            checked = self._own.after(switched_by(outage, steps[0]), start, at)
            return evolve(checked, parent=outage.label) if checked.verdict == Verdict.SECURE else None
        start = start if len(start.shed) else evolve(start, shed=np.zeros(len(start.vm)))
        if not steps or (ordered := self._set_points(outage, start, steps)) is None:
            return None
        at = evolve(at, shed=ordered.shed)
        # Nothing moves but by a step or by itself, and generators that may not be redispatched keep the study's rule.
        followed = self._hard.after(self._rules.unattended(outage), ordered, at)
        checked = self._hard.after(self._rules.released(outage), start, at)
        # The reference bus takes what rounding leaves over, and no more.
        running = self._hard.islands.after(outage).running
        left_over = abs(at.p - ordered.p)[self._released & running].max(initial=0)
        allowed = max(resolution(self._hard.study.network, "output"), self._gauge.allowed("MW"))
        most, outputs = (
            Freedom.of(self._hard.study.rule(self._rules.released(outage))).units,
            [one.action for one in steps].count("output"),
        )
        if most is not None and outputs > most:
            return None
        secure = followed.verdict == checked.verdict == Verdict.SECURE and left_over <= allowed
        return evolve(checked, parent=outage.label) if secure else None

    def _set_points(self, outage: Outage, start: Operating, steps: Sequence[Action]) -> Operating | None:
        """After the steps; None if one of them is on something that is out, or misstates where it starts."""
        circuit, state = self._hard.circuit.under(outage), self._hard.islands.after(outage)
        (buses, _, generators, _), held = circuit.tables, held_buses(circuit, state)
        before = {"output": start.p, "reactive": start.q, "voltage": start.vm, "shed": circuit.consumption - start.shed}
        after = {name: values.copy() for name, values in before.items()}
        for step in steps:
            if step.action == "shed":
                present, row = state.live, buses.position[step.id]
            else:
                present, row = (
                    state.regulating if step.action == "voltage" else state.running,
                    generators.position[step.id],
                )
            at, unit = (held[row], "p.u.") if step.action == "voltage" else (row, "MW")
            if not (present[row] and abs(step.before - before[step.action][at]) <= self._gauge.allowed(unit)):
                return None
            after[step.action][at] = step.after
        shed = start.shed + (before["shed"] - after["shed"])
        return evolve(start, p=after["output"], q=after["reactive"], vm=after["voltage"], shed=shed)
