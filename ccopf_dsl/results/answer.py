"""The checked answer to a study."""

from enum import StrEnum
from functools import cached_property
from typing import Literal

from attrs import frozen

from ccopf_dsl.describe.description import Description
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.objectives import sign_of, unit_of
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.values import listed
from ccopf_dsl.errors import InputError
from ccopf_dsl.results.dispatch import dispatched
from ccopf_dsl.results.prices import Binding, Prices
from ccopf_dsl.results.risk import Risk, Sampled, by_sample, risk_of
from ccopf_dsl.results.state import Move, StateResult, Verdict
from ccopf_dsl.verify.check import facts_of


class Status(StrEnum):
    """What the check found of a whole result. Each equals its text: `result.status == "secure"`."""

    SECURE = "secure"
    """Every solved state passed the check, except in samples that weigh no more than the risk."""
    INSECURE = "insecure"
    """The base state passed and some outage did not, or a priced limit is broken."""
    INFEASIBLE = "infeasible"
    """No base state within limits was found, and `base` is the nearest. From `check`, the case's own is not one."""
    FAILED = "failed"
    """The solver stopped with no usable point."""


@frozen(kw_only=True, unsafe_hash=False, repr=False)
class Answer:
    """The facts of a result, all decided. `ccopf_dsl.Result` adds the ways to show and store them."""

    status: Status
    cost: float | None
    """Of the base state, in $/h. None without a point, or without costs."""
    objective: float | None = None
    """The whole objective in its own unit, with the prices of shed load and of broken limits."""
    continuous_objective: float | None = None
    """Where controls were put on their steps, the objective before that."""
    bound: float | None = None
    """No secure dispatch has a better objective."""
    proven: bool = False
    """Whether it is proven that no secure dispatch exists."""
    proved_by: str = ""
    """The relaxation or global solver behind the bound or the proof. If empty, a bound is only a backend's claim."""
    plain_cost: float | None = None
    """The cost of the plain OPF, with no outages; None for another objective."""
    forecast_cost: float | None = None
    """With samples: the cost of the dispatch that is secure for the forecast alone. None with steps or prices."""
    curtailed: tuple[Move, ...] | None = None
    """With samples: each of their plants that gives less than in that dispatch, and by how many MW."""
    validation: Risk | None = None
    """The `risk` in the samples of `--validate`, to which the dispatch was not fitted."""
    backend: str
    """The backend's name, "check" for a power flow of the case's own set-points, or "monte-carlo"."""
    solvers: tuple[str, ...] = ()
    """Every backend that optimised anything. Power flows and the check are always our own."""
    seconds: float
    tolerance: float
    reason: str = ""
    """Why the run failed or was cut short; otherwise empty."""
    stopped: Literal["time limit", "interrupted"] | None = None
    notices: tuple[str, ...] = ()
    states: tuple[StateResult, ...]
    """The base state, then the contingencies in the order asked. Each state comes after its `parent`.

    The samples follow. A large result holds each sample's own state, its most loaded one, and those that fail, pay or
    take corrective action; `state` gives any of the others.
    """
    prices: Prices | None = None
    binding: tuple[Binding, ...] = ()
    """The limits that the dispatch rests against, the highest shadow price first. Empty if limits had to be broken."""
    study: Description
    edition: int = 2
    """Of the rules for who balances, who holds a voltage and which side of a split lives. Old files have 1."""

    def __repr__(self) -> str:
        facts = [f"{self.cost:z.2f} $/h"] if self.cost is not None else []
        if self.objective is not None and self.study.objective != "cost":
            facts.append(f"objective {self.objective:.6g} {unit_of(self.study.objective)}")
        if self.risk is not None:
            facts.append(f"{sum(one.fails for one in self.samples):,} of {len(self.samples):,} samples fail")
        if outages := [
            state for state in self.states[1 : len(self.study.nodes) + 1] if state.verdict != Verdict.SKIPPED
        ]:
            facts.append(
                f"{sum(state.verdict != Verdict.SECURE for state in outages):,} of {len(outages):,} outages fail"
            )
        for what, amounts in (
            ("cut off", (s.lost_load for s in outages)),
            ("shed", (s.shed_load for s in self.states)),
        ):
            facts += [f"up to {most:.4g} MW {what}"] if (most := max(amounts, default=0.0)) > self.tolerance else []
        only_breaks = self.backend == "check" and self.status == Status.INFEASIBLE and self.base.solved
        broken = ["the base state breaks limits"] * only_breaks
        return f"<{type(self).__name__} of {self.study.network.name!r}: {', '.join([*broken, self.status, *facts])}>"

    @property
    def base(self) -> StateResult:
        """The state with no outage."""
        return self.states[0]

    def state(self, which: str | Outage) -> StateResult:
        """The state with this name, such as "branch:5", or the one after this outage."""
        name = which.label if isinstance(which, Outage) else which
        if isinstance(name, str) and name not in self._by_name and self.study.locate(name)[0] is not None:
            return StateResult(**facts_of(self.base._frames.repeat.checked(name)), frames=self.base._frames)
        if not isinstance(name, str) or name not in self._by_name:
            raise InputError(f"there is no state {name!r}; the states are {listed(list(self._by_name))}")
        return self._by_name[name]

    @cached_property
    def _by_name(self) -> dict[str, StateResult]:
        return {state.name: state for state in self.states}

    @cached_property
    def samples(self) -> list[Sampled]:
        """Each sample that was checked, with its `weight`, its `states`, and whether it `fails`."""
        return by_sample(self.study, self.states)

    @cached_property
    def risk(self) -> Risk | None:
        """The weight of the samples that fail, among those that were checked. None without any."""
        return risk_of(self.samples)

    @property
    def price_of_uncertainty(self) -> float | None:
        """What the dispatch costs beyond the one that is secure for the forecast alone, in $/h."""
        return None if self.cost is None or self.forecast_cost is None else self.cost - self.forecast_cost

    def weight(self, state: str) -> float:
        """How much the shed load and priced violations of the state with this name count in the objective."""
        return self.study.weight_of(self.state(state).name)

    @property
    def total_violation(self) -> float:
        """The sum, over post-outage states, of every excess over a limit, in p.u. and radians."""
        return sum(state.total_violation for state in self.states[1:])

    @property
    def base_penalty(self) -> float:
        """What the base state's priced violations add to the objective."""
        return self.study.weight(None) * self.base.penalty

    @property
    def contingency_penalty(self) -> float:
        """What those after all outages add, each by its weight."""
        return sum(self.contingency_penalties.values(), 0.0)

    @property
    def contingency_penalties(self) -> dict[str, float]:
        """The same by state, the costliest first, for those that add anything."""
        paid = {one.name: self.weight(one.name) * one.penalty for one in self.states[1:] if one.penalty}
        return dict(sorted(paid.items(), key=lambda pair: -pair[1]))

    @property
    def gap(self) -> float | None:
        """The most by which a secure objective can miss the global optimum, as a share of that objective."""
        if self.status != Status.SECURE or self.objective is None or self.bound is None:
            return None
        return max(sign_of(self.study.objective) * (self.objective - self.bound), 0.0) / max(abs(self.objective), 1e-9)

    @property
    def price_of_security(self) -> float | None:
        """What the dispatch costs beyond the plain OPF's, in $/h."""
        return None if self.cost is None or self.plain_cost is None else self.cost - self.plain_cost

    def dispatched_network(self) -> Network:
        """The network with the base state's outputs, voltages, controls and served load, which `check` repeats."""
        if not self.base.solved:
            raise InputError(f"this {self.status} result has no dispatch; test `result.base.solved` first")
        return dispatched(self.study, self.base.operating)
