"""Everything that defines a study. `ccopf_dsl.Study` adds the verbs."""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from attrs import field, frozen

from ccopf_dsl.arrays import Floats, Mask
from ccopf_dsl.describe.changes import ShuntChange
from ccopf_dsl.describe.choices import Freedom, WithChanges, misjoined
from ccopf_dsl.describe.conditions import Condition
from ccopf_dsl.describe.controls import BUILT_IN, Control, Controlled, controlled
from ccopf_dsl.describe.controls import findings as control_findings
from ccopf_dsl.describe.coupling import SameDispatch
from ccopf_dsl.describe.devices import Device
from ccopf_dsl.describe.devices import findings as device_findings
from ccopf_dsl.describe.display import MOST_ROWS, given, html_table
from ccopf_dsl.describe.limits import Expression, Limit
from ccopf_dsl.describe.network import Network
from ccopf_dsl.describe.nodes import BASE, parent_of
from ccopf_dsl.describe.objectives import NAMED, Goal, Objective, Penalty, Shedding
from ccopf_dsl.describe.outages import Outage
from ccopf_dsl.describe.profile import Profile
from ccopf_dsl.describe.ratings import need_rating
from ccopf_dsl.describe.schemes import Scheme
from ccopf_dsl.describe.stages import Stage, given_to_stages, nodes_of
from ccopf_dsl.describe.stages import findings as stage_findings
from ccopf_dsl.describe.ties import Coupling
from ccopf_dsl.describe.uncertainty import Sample, UncertaintyDescription, WithPlants
from ccopf_dsl.describe.values import Value, as_tuple, listed, need_choice, need_numbers
from ccopf_dsl.errors import refuse

MOST_OVERLOAD = 1e-3
"""The share of its rating by which a secure branch may pass it, whatever the tolerance."""


def _flattened(given: Any) -> tuple[Any, ...]:
    return tuple(one for group in as_tuple(given) for one in as_tuple(group))


@frozen(repr=False)
class Description(Value):
    network: Network
    contingencies: tuple[Outage, ...] = field(default=(), converter=_flattened)
    coupling: Coupling = field(factory=SameDispatch)
    limits: tuple[Limit, ...] = field(default=(), converter=as_tuple, kw_only=True)
    flow_limit: Literal["mva", "current", "mixed"] = field(default="mva", kw_only=True)
    emergency_rating: str | float = field(default=1.0, kw_only=True)
    emergency_voltage: float = field(default=0.0, kw_only=True)
    islands: Literal["drop", "skip", "keep"] = field(default="drop", kw_only=True)
    unsecurable: Literal["keep", "set-aside"] = field(default="keep", kw_only=True)
    objective: Objective = field(default="cost", kw_only=True)
    controls: tuple[str | Control, ...] = field(default=(), converter=as_tuple, kw_only=True)
    corrective: tuple[str | Control, ...] = field(default=(), converter=as_tuple, kw_only=True)
    steps: bool = field(default=True, kw_only=True)
    shedding: Shedding | None = field(default=None, kw_only=True)
    penalty: Penalty | None = field(default=None, kw_only=True)
    devices: tuple[Device, ...] = field(default=(), converter=as_tuple, kw_only=True)
    stages: tuple[Stage, ...] = field(default=(), converter=as_tuple, kw_only=True)
    then: tuple[Outage, ...] = field(default=(), converter=_flattened, kw_only=True)
    then_stages: tuple[Stage, ...] = field(default=(), converter=as_tuple, kw_only=True)
    uncertainty: UncertaintyDescription | None = field(default=None, kw_only=True)
    sample: Sample | None = field(default=None, init=False)
    """Set only in a copy that `in_sample` has made."""

    def __attrs_post_init__(self) -> None:
        misplaced = [*self._misplaced()]
        refuse(dict.fromkeys([*self._settings(), *(misplaced or self._against_network())]))

    def __repr__(self) -> str:
        options = "".join(f", {name}={text}" for name, text in self._options().items())
        count = len(self.contingencies)
        return f"<{type(self).__name__} of {self.network.name!r}: {count:,} outage{'s' * (count != 1)}{options}>"

    def _repr_html_(self) -> str:
        outages = listed([outage.label for outage in self.contingencies], MOST_ROWS) or "none"
        return html_table("Study", (), [("network", self.network), ("outages", outages), *self._options().items()])

    def _options(self) -> dict[str, str]:
        """Those that are not the default."""
        texts = {name: repr(own) for name, own in given(self).items() if name not in ("network", "contingencies")}
        return {name: text if len(text) <= 80 else f"{text[:77]}..." for name, text in texts.items()}

    @cached_property
    def nodes(self) -> tuple[Outage, ...]:
        """Every state of the forecast but the base state, each after its parent. Each sample has them all again."""
        return tuple(nodes_of(self))

    @cached_property
    def rules(self) -> tuple[Coupling, ...]:
        """Those that couple some state to its parent."""
        return tuple({id(rule): rule for rule in map(self.rule, self.nodes)}.values())

    @cached_property
    def samples(self) -> tuple[Sample, ...]:
        """The own state of each sample."""
        if (given := self.uncertainty) is None:
            return ()
        plants = tuple(
            id for id in self._profile.by_element("gen", self.network) if id in self.network.tables.generators
        )
        own: dict[str, Any] = {"plants": plants, "coupling": WithPlants(given.coupling, plants)}
        return tuple(
            Sample(name=label, weight=w, **own) for label, w in zip(given.labels, given.weights.tolist(), strict=True)
        )

    @cached_property
    def _profile(self) -> Profile:
        assert self.uncertainty is not None
        return self.uncertainty.on(self.network)

    def in_sample(self, number: int) -> Self:
        """The same study on one sample's network, in which the outages follow that `sample` and not the base state."""
        other, own = (
            copy(self),
            {"network": self._profile.applied(self.network, number), "sample": self.samples[number]},
        )
        for name, value in (own | {"nodes": self.nodes, "rules": self.rules}).items():
            object.__setattr__(other, name, value)
        return other

    def path(self, node: Outage) -> tuple[str, str]:
        """The name of the node's state, and that of its parent."""
        name, parent = node.label, parent_of(node)
        if (sample := self.sample) is None or node is sample:
            return name, parent
        return f"{sample.name}/{name}", sample.name if parent == BASE else f"{sample.name}/{parent}"

    def locate(self, name: str) -> tuple[int | None, Outage | None]:
        """The number of the sample that the state with this name is in, and its node. None for what it lacks."""
        nodes, samples = self._named
        if name in samples:
            return samples[name], self.samples[samples[name]]
        for cut in (k for k, letter in enumerate(name) if letter == "/") if samples else ():
            if name[:cut] in samples and name[cut + 1 :] in nodes:
                return samples[name[:cut]], nodes[name[cut + 1 :]]
        return None, nodes.get(name)

    @cached_property
    def _named(self) -> tuple[dict[str, Outage], dict[str, int]]:
        return {one.label: one for one in self.nodes}, {one.name: k for k, one in enumerate(self.samples)}

    @cached_property
    def schemes(self) -> dict[str, Scheme]:
        """Those of all the stages, by name."""
        return {one.name: one for stage in self.stages + self.then_stages for one in stage.schemes}

    @cached_property
    def lists_actions(self) -> bool:
        """Whether its states have `actions`: it has stages or second outages, or a rule that counts or prices them."""
        chosen = (one.switching or one.priced or one.units is not None for one in map(Freedom.of, self.rules))
        return bool(self.stages or self.then or any(chosen))

    def rule(self, outage: Outage) -> Coupling:
        """The coupling rule that applies after `outage`."""
        rule = self.coupling if outage.coupling is None else outage.coupling
        if not (outage.changes and (changes := tuple(outage.generator_changes))):
            return rule
        return self._changed_rules.setdefault((id(rule), changes), WithChanges([rule], changes))

    @cached_property
    def _changed_rules(self) -> dict[object, Coupling]:
        """Each is made once, because others cache by a rule's identity."""
        return {}

    def weight(self, outage: Outage | None) -> float:
        """How much the priced violations after `outage`, or in the base state, count in the objective."""
        if outage is None:
            return (self.penalty and self.penalty.base_weight) or 0.0
        share = self.sample.weight if self.sample is not None and outage is not self.sample else None
        return (outage.weight or 1 / len(self.contingencies)) * (share or 1.0)

    def weight_of(self, name: str) -> float:
        """The same for the state with this name, in any sample."""
        number, node = self.locate(name)
        sample = None if number is None else self.samples[number]
        return self.weight(node) * (self.weight(sample) if sample not in (None, node) else 1.0)

    @property
    def prices_balance(self) -> bool:
        return isinstance(self.penalty, Penalty) and self.penalty.balance is not None

    def limits_current(self) -> Mask:
        """The branches whose rating bounds their current."""
        branches = self.network.tables.branches
        current = np.full(len(branches), self.flow_limit != "mva")
        if self.flow_limit == "mixed":
            current[branches.rows(self.network.transformers)] = False
        return current

    def current_scale(self) -> Floats:
        """What each branch's flow is multiplied by before it meets its rating: a row for each of the two ends."""
        branches = self.network.tables.branches
        if self.flow_limit != "current":
            return np.ones((2, len(branches)))
        return np.array(branches.values("current_scale"), float).reshape(-1, 2).T

    def stops_device(self, outage: Outage) -> bool:
        """Whether it takes out a generator that has a device or a volt-var curve."""
        units = map(self.network.generator, outage.generators)
        return any(unit.volt_var for unit in units) or any(one.generator in outage.generators for one in self.devices)

    def controlled(self) -> list[Controlled]:
        """Each control with its elements and their ranges."""
        corrective = [*self.corrective, *given_to_stages(self)]
        chosen = ((BUILT_IN[one] if isinstance(one, str) else one, one in corrective) for one in self.controls)
        return [controlled(self.network, one, corrective=after, steps=self.steps) for one, after in chosen]

    def _misplaced(self) -> Iterator[str]:
        for name, values, kind, example in (
            ("network", [self.network], Network, "read_network('grid.m') or cases.ieee14()"),
            ("contingencies", self.contingencies, Outage, "Outage(branch=5)"),
            ("then", self.then, Outage, "Outage(branch=5)"),
            ("stages", self.stages, Stage, "Stage('1 min', Automatic(), rating=1.3)"),
            ("then_stages", self.then_stages, Stage, "Stage('1 min', Automatic(), rating=1.3)"),
            ("coupling", [self.coupling], Coupling, "SameDispatch()"),
            ("limits", self.limits, Limit, "output(2) <= 100"),
            ("shedding", [self.shedding], Shedding | None, "Shedding(price=1000)"),
            ("penalty", [self.penalty], Penalty | None, "Penalty(flow=5000)"),
            ("devices", self.devices, Device, "one of your own subclass of ccopf_dsl.extend.Device"),
            ("uncertainty", [self.uncertainty], UncertaintyDescription | None, "Uncertainty('samples.csv')"),
            ("steps", [self.steps], bool, "False"),
        ):
            for value in values:
                if isinstance(value, Condition):
                    yield f"{value!r}: a limit includes its bound; write <= or >=, with flow, output or voltage"
                elif not isinstance(value, kind):
                    yield f"Study: {name} holds {value!r}; give a value such as {example}"

    def _settings(self) -> Iterator[str]:
        yield from need_choice("Study", "flow_limit", self.flow_limit, ("mva", "current", "mixed"))
        yield from need_choice("Study", "islands", self.islands, ("drop", "skip", "keep"))
        if self.islands == "keep" and not self.prices_balance:
            yield "Study: islands='keep' leaves a mismatch at buses that are cut off; give Penalty(balance=...)"
        yield from need_choice("Study", "unsecurable", self.unsecurable, ("keep", "set-aside"))
        yield from need_numbers("Study", 0, emergency_voltage=self.emergency_voltage)
        if isinstance(self.objective, Expression):
            yield f"Study: objective is {self.objective!r}; say which way, as minimize(...) or maximize(...)"
        elif not isinstance(self.objective, Goal):
            yield from need_choice("Study", "objective", self.objective, NAMED)
        if self.uncertainty is None and isinstance(self.objective, str) and self.objective == "expected-cost":
            yield "Study: the objective 'expected-cost' is a mean over samples; give uncertainty= (--samples)"
        yield from need_rating("Study", "emergency_rating", self.emergency_rating)

    def _against_network(self) -> Iterator[str]:
        outages, staged = (*self.contingencies, *self.then), (*self.stages, *self.then_stages)
        rules = {
            id(rule): rule
            for rule in (self.coupling, *(o.coupling for o in outages), *(s.coupling for s in staged))
            if rule
        }
        parts: list[Coupling | Outage | Limit] = [*rules.values(), *outages, *self.limits]
        for part in parts:
            yield from part.findings(self.network)
        yield from control_findings(self.network, self.controls, self.corrective)
        yield from self._scaled_controls()
        yield from self._controlled_circuits()
        yield from device_findings(self.network, self.devices)
        if isinstance(self.objective, Goal):
            yield from self.objective.expression.findings(f"objective {self.objective!r}", self.network)
        if self.uncertainty is not None:
            yield from self.uncertainty.findings(self.network, {BASE, *(outage.label for outage in outages)})
        yield from (fault for rule in rules.values() for fault in misjoined(rule))
        if self.uncertainty and (own := Freedom.of(self.uncertainty.coupling)).switching:
            yield f"Uncertainty: {own.switching!r} cannot follow a sample; give it to the outages' rule or to a stage"
        yield from self._against_stages()
        yield from self._repeats(self.contingencies)
        yield from self._repeats(self.then)

    def _against_stages(self) -> Iterator[str]:
        yield from stage_findings(self)
        for name, own in (("coupling", "coupling"), ("emergency_rating", "rating"), ("emergency_voltage", "voltage")):
            if self.stages and (value := given(self).get(name)) is not None:
                yield f"Study: {name} is {value!r}, but each stage has its own; give it as Stage(..., {own}={value!r})"

    @staticmethod
    def _repeats(outages: tuple[Outage, ...]) -> Iterator[str]:
        for label, count in Counter(outage.label for outage in outages).items():
            if label == "base":
                yield "outage base: that name belongs to the intact network; choose another"
            elif count > 1:
                yield f"outage {label} is listed {count} times; list it once, or give each its own name"
        unnamed: dict[tuple[Any, ...], str] = {}
        for outage in (outage for outage in outages if not outage.name):
            first = unnamed.setdefault(outage.events, outage.label)
            if first != outage.label:
                yield f"outage {outage.label} repeats {first}; list it once"

    def _scaled_controls(self) -> Iterator[str]:
        scaled = [
            (outage, change.bus)
            for outage in (*self.contingencies, *self.then)
            for change in outage.changes
            if isinstance(change, ShuntChange) and change.factor not in (0, 1)
        ]
        if scaled and not any(control_findings(self.network, self.controls, self.corrective)):
            buses = {id for one in self.controlled() if one.control.table == "buses" for id in one.ids}
            for outage, bus in (pair for pair in scaled if pair[1] in buses):
                yield f"outage {outage.label}: a control sets the shunt at bus {bus}; give a factor of 0, or MVAr as b="

    def _controlled_circuits(self) -> Iterator[str]:
        lost = [(outage, id) for outage in (*self.contingencies, *self.then) for id in outage.circuits]
        if lost and not any(control_findings(self.network, self.controls, self.corrective)):
            ids = {
                id for one in self.controlled() if one.control.block(self.network).parameter == "x" for id in one.ids
            }
            for outage, id in (pair for pair in lost if pair[1] in ids):
                yield f"outage {outage.label}: a control sets the x of branch {id}; make each circuit its own branch"
